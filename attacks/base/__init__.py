"""Base classes for an attack of your own: when it acts, and on which signals.

To change sensors or actuators, derive the settings from `SignalAttack` and the work from `Falsifier`, whose
docstring has an example. For anything else, derive them from `Timed` and `TimedIntruder`.
"""

from .targets import Falsifier, Names, SignalAttack, chosen, columns
from .timing import Amount, Between, Timed, TimedIntruder, Trigger, When, drawn

__all__ = [
    "Amount",
    "Between",
    "Falsifier",
    "Names",
    "SignalAttack",
    "Timed",
    "TimedIntruder",
    "Trigger",
    "When",
    "chosen",
    "columns",
    "drawn",
]
