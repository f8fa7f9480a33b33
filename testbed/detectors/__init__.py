"""The built-in detectors. Each is built from a plant's model, and refuses a model that it does not fit."""

from testbed.detectors.conflict import Conflict
from testbed.detectors.event_observer import EventObserver
from testbed.detectors.event_sequence import EventSequence
from testbed.detectors.guard import Guard
from testbed.detectors.innovation import Chi2, Cusum
from testbed.detectors.interval_bank import IntervalBank
from testbed.detectors.parity import Parity
from testbed.detectors.residual import Residual
from testbed.detectors.trivial import Always, Random

__all__ = [
    "Always",
    "Chi2",
    "Conflict",
    "Cusum",
    "EventObserver",
    "EventSequence",
    "Guard",
    "IntervalBank",
    "Parity",
    "Random",
    "Residual",
]
