"""The controllers that a study can put in the place of the plant's own, and the base classes for yours.

| Name on the command line | Class |
| --- | --- |
| `own`, the default | `Own` |
| `pid` | `Pid` |
| `lqg` | `Lqg` |
| `relay` | `Relay` |
| `linear` | `Linear` |

Write your own as a `SampleController`, for one run at a time, or as a `ControlLaw`, for a whole batch.
"""

from testbed.controllers.linear import Linear
from testbed.controllers.lqg import Lqg
from testbed.controllers.pid import Pid
from testbed.controllers.relay import Relay
from testbed.engine.contracts import ControlLaw, Own, SampleController

__all__ = ["ControlLaw", "Linear", "Lqg", "Own", "Pid", "Relay", "SampleController"]
