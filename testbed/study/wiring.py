"""Warnings about how a loop is wired, where that would make its results easy to misread."""

import numpy as np

from testbed.engine.attack import Intruder
from testbed.engine.events import NO_EVENTS
from testbed.engine.loop import Loop
from testbed.engine.observation import Observation
from testbed.errors import USER_FAULTS
from testbed.model.scales import scales

_OFFSETS = 1.25 ** np.arange(-10, 110)
"""In units of a sensor's noise: from a tenth to over 1e10, in steps that do not skip a band of readings."""
_NEARLY = 0.02


class Doubts:
    """Collects the warnings of the points that share a baseline, and so a plant and a controller."""

    def __init__(self) -> None:
        self._found: dict[int, list[str]] = {}
        self._tried: dict[int, set[int]] = {}

    def of(self, baseline: int) -> list[str]:
        return self._found[baseline]

    def examine(self, baseline: int, loop: Loop) -> None:
        if baseline not in self._found:
            self._found[baseline], self._tried[baseline] = _odd_period(loop), set()
        new = sorted(set(_attacked(loop)) - self._tried[baseline]) if loop.model.unsafe else []
        self._tried[baseline].update(new)
        if unused := [loop.model.sensors[i].name for i in new if not _moves_a_command(loop, i)]:
            self._found[baseline].append(
                f"The attack on {', '.join(unused)} feeds no controller. No command depends on "
                f"{'these readings' if unused[1:] else 'this reading'}, and modes switch on the true state. "
                "So a lack of harm does not show that the plant withstands the attack."
            )


def _odd_period(loop: Loop) -> list[str]:
    ratio, period = loop.control_ratio, loop.model.period
    if not (round(ratio) and 0 < abs(ratio - round(ratio)) < _NEARLY):
        return []
    return [
        f"The controller's period is {float(ratio):.8g} sample periods, not {round(ratio)}. So it works on "
        f"older readings, and its commands wait for the next sample. For a whole number, set it to "
        f"{round(ratio) * period:.12g} s."
    ]


def _attacked(loop: Loop) -> list[int]:
    """An attack that names none but can falsify sensors has them all, as far as anyone can tell."""
    intruder, kind = loop.intruder, type(loop.intruder)
    only_sensors = kind.sensors is not Intruder.sensors and kind.actuators is Intruder.actuators
    if not intruder.attacked_sensors and only_sensors and loop.fresh_controller(loop.runs) is None:
        return list(range(len(loop.model.sensors)))
    return list(intruder.attacked_sensors)


def _moves_a_command(loop: Loop, sensor: int) -> bool:
    """Three copies of the controller get the reading at rest, and that with ever larger offsets to either
    side, at times spread over the run."""
    try:
        if (controller := loop.fresh_controller(np.repeat(loop.runs, 3))) is None:
            return False
        rest = np.repeat(loop.reading_at_rest(), 3, axis=0)
        unit = scales(loop.model).sensors[sensor] * np.array([0.0, 1.0, -1.0])
        command = np.tile(loop.model.input_range.center, (3, 1))
        for time, offset in zip(np.linspace(0, loop.scenario.horizon, len(_OFFSETS)), _OFFSETS, strict=True):
            y = rest.copy()
            y[:, sensor] += offset * unit
            with np.errstate(all="ignore"):
                command = np.array(controller.command(Observation(float(time), y, command, NO_EVENTS, 0 * y)))
            if (command != command[0]).any():
                return True
    except USER_FAULTS:  # it has noticed the reading, or will fail in the runs too
        return True
    return False
