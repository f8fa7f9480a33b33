"""Filters, discretisation and bounds on the state, for writing a detector, an attack or a controller.

| To get | Use |
| --- | --- |
| An estimate and white innovations for a plant's model | `HybridKalmanFilter` |
| An estimate with a worst-case bound on its error | `SteadyStateFilter` |
| The modes that the observed events allow | `ModeObserver` |
| A Kalman filter on matrices of your own | `KalmanFilter` |
| A model's equations and their Jacobians, nonlinear ones too | `Linearisation` |
| A discrete-time model, or its matrices | `discretise`, `zero_order_hold` |
| Where the state can be without any measurement | `reachable_states` |

Each filter works on a batch. The first axis of its arrays is the run, and no run affects another.
"""

from typing import TYPE_CHECKING

from testbed.lazy import on_first_use

if TYPE_CHECKING:
    from testbed.estimation.discretisation import discretise, zero_order_hold
    from testbed.estimation.hybrid import HybridKalmanFilter
    from testbed.estimation.kalman import KalmanFilter
    from testbed.estimation.linearisation import Linearisation
    from testbed.estimation.modes import ModeObserver
    from testbed.estimation.state_bounds import reachable_states
    from testbed.estimation.steady import SteadyStateFilter, Theta
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "HybridKalmanFilter",
    "KalmanFilter",
    "Linearisation",
    "ModeObserver",
    "SteadyStateFilter",
    "Theta",
    "discretise",
    "reachable_states",
    "zero_order_hold",
]
