"""What a pair is sought for, and the test that it must pass."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from testbed.engine.contracts import Guarantee, Link, Offset, Promise, links_by_signal
from testbed.engine.loop import LoopSetup
from testbed.jit import Bools, Floats
from testbed.limits.pair import Pair
from testbed.limits.staircase import LARGE
from testbed.limits.steered import DIRECT, Choices, NoLimit, Steered
from testbed.model import Model
from testbed.model.claims import unbounded_noise
from testbed.model.equations.program import program, typical_slopes
from testbed.model.scales import _weights, scales

SLIVER = 1e-6
"""The share of each noise bound that a pair leaves unused. It covers the two runs' rounding errors."""
ROUNDING = 1e-9
"""By which share of its natural scale a signal without noise may differ between them."""
_LAST_BITS = 64 * float(np.finfo(float).eps)
"""By which share of the largest reading so far any may differ, however small its noise."""


class Problem:
    """
    setup    without detectors; its only guarantee holds the promises
    quanta   (sensors,): the step to which each one's link rounds, or 0
    rests    whether a link can be late with its first packet, and the reading at rest that then stands in
             can differ between runs
    ends     the range of the attack's end, if it draws that
    waits    whether its end waits for something in the run
    """

    def __init__(
        self,
        setup: LoopSetup,
        offset: Offset,
        promises: Sequence[Promise] | None,
        as_configured: bool,
        on_arrival: bool = False,
        above: float = 0.0,
    ) -> None:
        guarantees = {} if promises is None else {"": Guarantee(0.0, tuple(promises), "")}
        self.setup = replace(setup, detectors={}, guarantees=guarantees, stop_at_harm=False)
        self.offset, self.promises, self.as_configured = offset, promises, as_configured
        self.on_arrival, self._above = on_arrival, above
        end = getattr(setup.attack, "end", None)
        self.ends = (end.low, end.high) if end is not None and hasattr(end, "high") else None
        self.waits = not (self.ends or end is None or isinstance(end, int | float))
        self.model = model = setup.plant.model()
        if (reason := unbounded_noise(model)) is not None:
            raise NoLimit(reason)
        if setup.plant.recorded() is not None:
            raise NoLimit("a recording cannot be simulated with other noise")
        if (breach := setup.plant.breach()) is not None:
            raise NoLimit(breach)
        self.scales, self.times = scales(model), model.sampling.times(setup.horizon)
        self.links = links = links_by_signal(setup.links, model)
        self.quanta = np.array([links.get(name, Link()).quantum or 0.0 for name in model.sensor_names])
        waits = any(link.latency or link.loss for link in links.values())
        self.rests = waits and bool(model.initial.radius.any() or model.D.any() or model.modes[0].readings)
        self.on_sensors, self.on_actuators = offset.on_sensors(model), offset.on_actuators(model)

    def sample(self, time: float) -> int:
        """The number of the first sample at or after `time`."""
        return int(np.searchsorted(self.times, time))

    def natural_magnitude(self, time: float) -> float:
        """At which the offset reaches the natural scale of a signal by `time`."""
        inputs = np.maximum(self.scales.inputs, _noticed(self.model) / LARGE)
        scales = [*self.scales.sensors[self.on_sensors != 0], *inputs[self.on_actuators != 0]]
        return float(min(scales) / self.offset.profile(max(time - self.offset.earliest, self.model.period)))

    def large(self, least: float = 0.0) -> list[float]:
        """The magnitudes that stand for any size, in the order in which to try them."""
        widths = 2 * self.model.input_range.radius[self.on_actuators != 0]
        whole = widths[np.isfinite(widths)].max(initial=0.0) / self.offset.profile(self.times[-1] or 1.0)
        usual = float(max(LARGE * self.natural_magnitude(0.0), whole, least))
        return [2 * self._above, usual] if 2 * self._above > usual else [usual]

    def steady(self, ranged: bool) -> bool:
        """Whether the clock alone says when the attack starts and when an alarm is due."""
        modes = set(self.model.mode_numbers)
        timed = all(p.event is None and modes <= (p.modes or modes) for p in self.promises or ())
        timed &= not (self.waits and self.promises is None)
        return timed and (ranged or self.offset.earliest == self.offset.latest)

    def sent(self, samples: int) -> Bools:
        """(samples, sensors): the readings that must agree if the last sample is the deadline. These are all
        that are sent, whichever get lost, unless they come `_too_late`."""
        return self._sent[:samples] & ~self._too_late(samples)

    def _too_late(self, samples: int) -> Bools:
        links = (self.links.get(name, Link()) for name in self.model.sensor_names)
        times, delays = (
            self.times[:samples],
            np.array([(link.delay or 0.0) * self.on_arrival for link in links]),
        )
        return np.asarray(times[:, None] + delays > times[-1] + self.model.sampling.slack(times[-1]))

    @cached_property
    def _sent(self) -> Bools:
        times, sent = self.times, np.ones((len(self.times), len(self.quanta)), dtype=bool)
        for i, name in enumerate(self.model.sensor_names):
            if name in self.links and (period := self.links[name].period):
                slack = np.array([self.model.sampling.slack(time) for time in times])
                sent[1:, i] = np.diff(np.floor((times + slack) / period)) > 0
        return sent

    def meeting(self, attacked: Floats, attack_free: Floats) -> Floats:
        """What both runs measure, given their readings (..., sensors) without noise: the midpoint, or behind
        a link that rounds, the step nearest to it that the attack-free run can reach."""
        middle, quanta = (attacked + attack_free) / 2, self.quanta
        if not np.count_nonzero(quanta):
            return middle
        reach, step = (1 - 2 * SLIVER) * self.model.sensor_noise.bound, np.where(quanta > 0, quanta, 1.0)
        reached = np.clip(middle, attack_free - reach, attack_free + reach)
        return np.where(quanta > 0, np.round(reached / step) * step, middle)

    def verified(self, magnitude: float, attacked: Choices, attack_free: Choices) -> Pair | None:
        """Simulates each run on its own, as it is stored. There is no pair if they differ by the deadline,
        or leave the model."""
        pair = Pair.from_table(Pair(magnitude, self.offset.sign, 0.0, 0.0, attacked, attack_free).table())
        shares = [v for run in (attacked, attack_free) for name, v in run.items() if name not in DIRECT]
        if not all((np.abs(values) <= 1).all() for values in shares):
            return None
        first = pair.loop(self.setup, attacked=True)
        clock = Deadlines(self, first)
        seen = [_observed(first) for _ in iter(clock.step, False)]
        if not np.isfinite(deadline := float(clock.due[0])):
            return None
        seen, second = seen[: self.sample(deadline) + 1], pair.loop(self.setup, attacked=False)
        other = [_observed(second) for _ in seen if second.step()]
        for loop in (first, second):
            if loop.status.last_sample[0] < deadline or loop.status.left_at()[0] <= deadline:
                return None
        if not self._agree(seen, other):
            return None
        silent = any(s.switched_off and np.any(attacked.get(name, 0)) for name, s in first.streams.items())
        plain = not silent and not any(name in attacked for name in DIRECT)
        return replace(pair, start=float(first.intruder.started[0]), deadline=deadline, as_configured=plain)

    def _agree(self, one: list["_Seen"], other: list["_Seen"]) -> bool:
        model = self.model
        if [seen.events for seen in one] != [seen.events for seen in other]:
            return False
        y, u, stamps = (
            np.array([np.concatenate([getattr(seen, name) for seen in run]) for run in (one, other)])
            for name in ("measured", "commands", "stamps")
        )
        bound, stamp = model.sensor_noise.bound, model.stamp_noise.bound[0]
        room = np.where(bound > 0, SLIVER * bound, ROUNDING * self.scales.sensors)
        room = np.fmax(room, _LAST_BITS * np.fmax.accumulate(np.abs(y[1]), axis=0))
        room[self._too_late(len(one))] = np.inf
        slack = SLIVER * np.tile(self.scales.inputs, 2) + ROUNDING * np.abs(u[0]).max(axis=0)
        return bool(
            ((np.abs(y[0] - y[1]) <= room) | (np.isnan(y[0]) & np.isnan(y[1]))).all()
            and (np.abs(u[0] - u[1]) <= slack).all()
            and (np.abs(stamps[0] - stamps[1]) <= (SLIVER * stamp or ROUNDING * model.period)).all()
        )


class Deadlines:
    """Steps a loop until the deadline of each of its first `runs` is known."""

    def __init__(self, problem: Problem, loop: Steered, runs: int = 1) -> None:
        self._problem, self._loop, self._runs = problem, loop, runs
        self._last, self._acting = np.full(runs, np.inf), np.zeros(runs, dtype=bool)

    @property
    def due(self) -> Floats:
        """(runs,), and inf where there is none. Without promises it is the last sample that the attack
        reaches, which for an actuator is the one after its last offset."""
        if self._problem.promises is None:
            return self._last
        due = self._loop.referees[""].due[: self._runs]
        return np.where(due <= self._loop.status.last_sample[: self._runs], due, np.inf)

    def step(self) -> bool:
        loop, runs = self._loop, self._runs
        if self._problem.promises is not None:
            return not loop.referees[""].finished(loop.status.alive[:runs]) and loop.step()
        if going := loop.step():
            before, self._acting = self._acting, ~np.isnan(loop.intruder.magnitude()[:runs])
            reached = self._acting | before if self._problem.offset.actuators else self._acting
            self._last[reached & loop.status.alive[:runs]] = loop.time
        return going


def _noticed(model: Model) -> Floats:
    """(inputs,): about the least of each that soon shows in a reading, or 0 if none does. An input's natural
    scale can be far smaller, since it may come from a state that the sensors hardly feel."""
    n, modes = len(model.states), range(len(model.modes))
    weights = np.max([_weights(model, q) for q in modes], axis=0)
    C = (
        typical_slopes(program(model).sensors, modes, model).max(axis=0)
        if model.modes[0].readings
        else model.C
    )
    felt = (np.abs(C) / scales(model).sensors[:, None]).max(axis=0, initial=0.0)
    with np.errstate(all="ignore"):
        for _ in range(n):
            felt = np.fmax(felt, (felt[:, None] * weights[:, :n]).max(axis=0))
        return np.asarray(np.nan_to_num(1 / (felt @ weights[:, n : n + len(model.inputs)]), posinf=0.0))


def shares_of(noise: Floats, bound: Floats) -> Floats:
    """(1, draws, signals), for one run. A reading that is not sent may ask for more than the bound allows."""
    shares = np.divide(noise, bound, out=np.zeros_like(noise), where=bound > 0)
    return np.clip(shares, SLIVER - 1, 1 - SLIVER)[None]


class _Seen(NamedTuple):
    measured: Floats
    commands: Floats
    events: list[int]
    stamps: Floats


def _observed(loop: Steered) -> _Seen:
    return _Seen(*loop.observed(), loop._events.event.tolist(), loop._events.time)
