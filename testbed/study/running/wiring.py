"""Warnings about how a loop is wired, where that would make its results easy to misread."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from testbed.engine.contracts import NO_EVENTS, Intruder, Observation
from testbed.engine.contracts.control import Advised, replaces
from testbed.engine.loop import Loop, LoopSetup
from testbed.errors import USER_FAULTS
from testbed.jit import Floats
from testbed.model.scales import scales

_OFFSETS = 1.25 ** np.arange(-10, 110)
"""In units of a sensor's noise: from a tenth to over 1e10, in steps that do not skip a band of readings."""
_NEARLY = 0.02


class Doubts:
    """Collects the warnings of the points that share a baseline, and so a plant and a controller."""

    def __init__(self) -> None:
        self.found: dict[int, list[str]] = {}
        self._weights: tuple[Floats, Floats] | None = None
        self._unused: dict[int, set[int]] = {}
        self._falsified: dict[type, set[int]] = {}

    def examine(self, baseline: int, loop: Loop) -> None:
        if baseline not in self.found:
            self.found[baseline] = [*_odd_period(loop), *_of_control(loop), *self._other_weights(loop)]
        if loop.scenario.attack is None or not loop.model.unsafe or loop.intruder.attacked_sensors == ():
            return
        if baseline not in self._unused:
            self._unused[baseline] = {
                i for i in range(len(loop.model.sensors)) if not _moves_a_command(loop, i)
            }
        if self._unused[baseline] and (hit := self._unused[baseline] & self._attacked(loop)):
            self._unused[baseline] -= hit
            self.found[baseline].append(
                f"The attack on {', '.join(loop.model.sensors[i].name for i in sorted(hit))} feeds no "
                f"controller. No command depends on {'these readings' if len(hit) > 1 else 'this reading'}, "
                "and modes switch on the true state. So a lack of harm does not show that the plant "
                "withstands it."
            )

    def _other_weights(self, loop: Loop) -> list[str]:
        if not (loop.cost and loop.cost.weighted):
            return []
        self._weights = self._weights or loop.cost.weights
        if all(map(np.array_equal, self._weights, loop.cost.weights)):
            return []
        return [
            "The control costs use different weights, so they cannot be compared. A weight that is not given "
            "is 1 for lqg and 0 for the other controllers. Set controller.state_weight and input_weight."
        ]

    def _attacked(self, loop: Loop) -> set[int]:
        if (named := loop.intruder.attacked_sensors) is not None:
            return set(named)
        kind = type(loop.scenario.attack)
        if kind not in self._falsified and type(loop.intruder).sensors is not Intruder.sensors:
            self._falsified[kind] = _falsified(loop.scenario)
        return self._falsified.get(kind, set())


def _odd_period(loop: Loop) -> list[str]:
    ratio, period = loop.control_ratio, loop.model.period
    if not (round(ratio) and 0 < abs(ratio - round(ratio)) < _NEARLY):
        return []
    return [
        f"The controller's period is {float(ratio):.8g} sample periods, not {round(ratio)}. So it works on "
        f"older readings, and its commands wait for the next sample. For a whole number, set it to "
        f"{round(ratio) * period:.12g} s."
    ]


def _of_control(loop: Loop) -> list[str]:
    """Of a study's controller, and of how it is scored."""
    law, found = loop.scenario.controller, loop.cost.warnings(loop.model) if loop.cost else []
    if replaces(law) and isinstance(loop.controller, Advised):
        found += loop.controller.warnings()
    if law is not None and law.reference is None and (loop.cost or replaces(law)):
        own = loop.scenario.plant.controller(loop.control_batch(loop.runs))
        if isinstance(own, Advised) and own.has_set_point():
            found.append(
                "The plant's own set point is not the controller's reference. Without a reference, a "
                "controller in the place of the plant's own steers to zero, and costs are taken about "
                "zero. Set controller.reference."
            )
    return found


def _falsified(scenario: LoopSetup) -> set[int]:
    """The sensors that the attack changes in one run."""
    found: set[int] = set()
    with suppress(*USER_FAULTS):  # the study's own runs will report it
        loop = Loop(replace(scenario, detectors={}, guarantees={}), range(1))
        falsify = loop.intruder.sensors

        def watched(time: float, y: Floats) -> None:
            honest = y.copy()
            falsify(time, y)
            found.update(np.flatnonzero(~np.isnan(honest[0]) & (y[0] != honest[0])).tolist())

        vars(loop.intruder)["sensors"] = watched
        loop.run()
    return found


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
            y.setflags(write=False)  # as in a run; else a controller's kernel is compiled twice
            command.setflags(write=False)
            with np.errstate(all="ignore"):
                command = np.array(controller.command(Observation(float(time), y, command, NO_EVENTS, 0 * y)))
            if (command != command[0]).any():
                return True
    except USER_FAULTS:  # it has noticed the reading, or will fail in the runs too
        return True
    return False
