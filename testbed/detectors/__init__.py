"""The built-in detectors. Each is built from a plant's model, or learns from its attack-free runs.

| You have | Try |
| --- | --- |
| A linear model | `Residual`, `Chi2`, `Cusum` |
| Bounded noise, and a need for the strongest guarantee | `Matched` |
| Modes with observable events | `Guard`, `Conflict`, `EventSequence` |
| Uncertain parameters or hidden switches | `Parity`, `SetMembership` |
| An attacker who can switch the mode | `IntervalBank` |
| A fixed cycle of queues, and only the times of its events | `EventObserver` |
| No model | `Pca`, `Var`, `Estimator` |
| A need for a baseline | `Always`, `Random` |
"""

from typing import TYPE_CHECKING

from testbed.lazy import on_first_use

if TYPE_CHECKING:
    from testbed.detectors.conflict import Conflict
    from testbed.detectors.event_observer import EventObserver
    from testbed.detectors.event_sequence import EventSequence
    from testbed.detectors.guard import Guard
    from testbed.detectors.innovation import Chi2, Cusum
    from testbed.detectors.interval_bank import IntervalBank
    from testbed.detectors.learned import Estimator, Pca, Var
    from testbed.detectors.matched import Matched
    from testbed.detectors.parity import Parity
    from testbed.detectors.residual import Residual
    from testbed.detectors.set_membership import SetMembership
    from testbed.detectors.trivial import Always, Random
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "Always",
    "Chi2",
    "Conflict",
    "Cusum",
    "Estimator",
    "EventObserver",
    "EventSequence",
    "Guard",
    "IntervalBank",
    "Matched",
    "Parity",
    "Pca",
    "Random",
    "Residual",
    "SetMembership",
    "Var",
]
