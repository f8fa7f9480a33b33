"""Many pairs in one batch. Both runs of a pair measure the midpoint of their noise-free readings, so they get
the same commands. They are a real pair if each is within its noise bound of that midpoint."""

from typing import NamedTuple

import numpy as np

from testbed.engine.contracts import Events, Intruder, Simulation
from testbed.jit import Floats, Ints, apply
from testbed.limits.problem import Deadlines, Problem, shares_of
from testbed.limits.steered import AT_REST, PROCESS, SENSORS, STAMPS, Choices, Steered
from testbed.model import Region, Transition
from testbed.model.equations.program import continuous, program
from testbed.model.flows import Opaque

_BEYOND = 0.1
"""The share of a run by which it is followed beyond its deadline, to see how late its twin's event is."""


END = -2
"""In place of an event: the run has left the model's domain. Without promises, that is its deadline."""


class Passage(NamedTuple):
    """An observable event. In discrete time, `time` is where the step crossed the guard."""

    event: int
    sample: int
    time: float
    stamp: float


class Twins(Steered):
    """The first half of the runs is attacked, each with its magnitude; the second half are their twins. The
    setup's attack only says when it acts. With a `gain` (states, states), process noise holds the two
    together, and `choices` is changed to include it. After `follow`:

    readings  (samples, runs, sensors): without noise, and with the offset
    states    (samples, runs, states), in the `modes` (samples, runs)
    profiles  (samples, pairs)
    at_rest   (runs, sensors): the first readings without the offset
    passages  by run
    due       (pairs,): the deadline, or inf
    """

    def __init__(
        self, problem: Problem, magnitudes: Floats, choices: Choices, gain: Floats | None = None
    ) -> None:
        self.pairs = len(magnitudes)
        super().__init__(problem.setup, choices, 2 * self.pairs)
        self._problem, self._gain = problem, gain
        self.intruder = self._coupler = _Coupler(problem, self.intruder, magnitudes)
        self._cancellation = None
        self.passages: list[list[Passage]] = [[] for _ in self.runs]
        self.at_outset = {name for name, stream in self.streams.items() if stream.draws}
        self._history: list[tuple[Floats, Ints]] = []
        self._unreset = self.truth.state.copy()
        flow = self.model.modes[0].flow
        self.stepwise = not isinstance(flow, Opaque) and not continuous(flow)
        if self.stepwise and any(transition.reset for transition in self.model.transitions):
            self._note_resets()

    def follow(self, until: float = np.inf) -> "Twins":
        clock = Deadlines(self._problem, self, self.pairs)
        while (self.sample < 0 or self.time < until) and clock.step():
            pass
        self.due = clock.due.copy()
        for _ in range(int(_BEYOND * self.sample) + 3 if any(self.passages) else 0):
            counts = np.array([len(own) for own in self.passages]).reshape(2, -1)
            if (counts[0] == counts[1]).all() or not self.step():
                break
        self.readings, self.profiles = np.array(self._coupler.readings), np.array(self._coupler.profiles)
        self.states, self.modes = (np.array(part) for part in zip(*self._history, strict=True))
        return self

    def compared_until(self, pair: int) -> float:
        """The deadline, or the twin's `END` before it. It is inf if there is no deadline, or a run fails or
        leaves a range by then."""
        status, runs, due = self.status, [pair, self.pairs + pair], self.due[pair]
        if np.isfinite(due) and any(passage.event == END for passage in self.passages[runs[1]]):
            due = min(due, status.last_sample[runs[1]])
        fine = due <= status.last_sample[runs].min() and due < status.left_at(["ranges"])[runs].min()
        return float(due) if fine else np.inf

    def kept(self, pair: int) -> bool:
        """Whether both runs reach the deadline within the model."""
        status, runs = self.status, [pair, self.pairs + pair]
        return bool(status.last_sample[runs].min() >= self.due[pair] < status.left_at()[runs].min())

    def reading_at_rest(self) -> Floats:
        return np.tile(self.at_rest.reshape(2, self.pairs, -1).mean(axis=0), (2, 1))

    def apart(self, pair: int) -> list[dict[str, Floats]]:
        """The choices of the two runs on their own, with the noise that takes each to what both observe."""
        model, runs = self.model, [pair, self.pairs + pair]
        readings = self.readings[: self._problem.sample(self.due[pair]) + 1, runs]
        errors = self._problem.meeting(readings[:, :1], readings[:, 1:]) - readings
        both = zip(*(self.passages[run] for run in runs), strict=False)
        late = np.array([*((a.stamp - b.stamp) / 2 for a, b in both), 0.0])[:, None]
        found = []
        for side, run in enumerate(runs):
            own = {name: values[run : run + 1].copy() for name, values in self.choices.items()}
            own[SENSORS] = shares_of(errors[:, side], model.sensor_noise.bound)
            own[STAMPS] = shares_of((2 * side - 1) * late, model.stamp_noise.bound)
            if self._problem.rests:
                own[AT_REST] = (self.reading_at_rest() - self.at_rest)[run][None, None]
            if self._gain is not None:  # it may leave its bounds after the deadline
                own[PROCESS] = np.clip(own[PROCESS], -1, 1)
            found.append({name: values for name, values in own.items() if not np.isnan(values).all()})
        return found

    def _move(self, time: float) -> None:
        super()._move(time)
        truth = self.truth
        if not self.sample:
            self.at_rest = truth.outputs()
        if len(events := truth.pending()[0]):
            seen = events.where(self._observable[events.event] & self.status.alive[events.run])
            for run, event, stamp in zip(
                *(a.tolist() for a in (seen.run, seen.event, seen.time)), strict=True
            ):
                crossed = self._crossing(run, event, time) if self.stepwise and self.sample else stamp
                self.passages[run].append(Passage(event, self.sample, crossed, stamp))
        self._history.append((truth.state.copy(), truth.mode.copy()))
        if self._gain is not None and self.sample < self.choices[PROCESS].shape[1]:
            push = apply(self._gain, truth.state[: self.pairs] - truth.state[self.pairs :])
            self.choices[PROCESS][:, self.sample] += np.concatenate([-push, push])

    def _advance(self, time: float) -> None:
        alive = self.status.alive.copy()
        super()._advance(time)
        if self._problem.promises is None and (domain := self.model.domain) is not None and self.sample:
            for run in np.flatnonzero(alive != self.status.alive).tolist():
                x = np.array([self._history[-2][0][run], self.truth.state[run]])
                first, last = np.hstack([domain.lower - x, x - domain.upper])
                if (out := last > 0).any():
                    share = float((first[out] / (first - last)[out]).min())
                    before = self._problem.times[self.sample - 1]
                    self.passages[run].append(
                        Passage(END, self.sample, before + share * (time - before), 0.0)
                    )

    def _note_resets(self) -> None:
        take = self.truth.take

        def noting(runs: Ints, transitions: Ints, time: float) -> None:
            self._unreset[runs] = self.truth.state[runs]
            take(runs, transitions, time)

        vars(self.truth)["take"] = noting

    def _crossing(self, run: int, event: int, time: float) -> float:
        model, (before, modes), share = self.model, self._history[-1], 0.5
        key = (model.mode_numbers[modes[run]], model.events[event])
        for k, transition in enumerate(model.transitions):
            if (transition.source, transition.event) == key and transition.guard is not None:
                after = self._unreset if transition.reset else self.truth.state
                first, last = self._faces(k, transition, np.array([before[run], after[run]]))
                if (entered := (first > 0) & (last < first)).any():
                    share = min(float((first[entered] / (first - last)[entered]).max()), 1.0)
                    break
        return time - (1 - share) * model.period

    def _faces(self, k: int, transition: Transition, x: Floats) -> Floats:
        assert transition.guard is not None
        if isinstance(transition.guard, Region):
            return program(self.model).guards.values(np.full(len(x), k), x)[:, : len(transition.guard.faces)]
        return (x[:, None] * transition.guard.H).sum(axis=2) - transition.guard.h


class _Coupler(Intruder):
    def __init__(self, problem: Problem, timing: Intruder, magnitudes: Floats) -> None:
        self._problem, self._timing, self._magnitudes = problem, timing, magnitudes
        self.started = timing.started
        self.readings: list[Floats] = []
        self.profiles: list[Floats] = []
        self._idle = np.zeros(len(magnitudes))

    def observe(self, time: float, truth: Simulation, events: Events) -> None:
        self._timing.observe(time, truth, events)
        self.started, self._magnitude = self._timing.started, self._timing.magnitude()
        profile = self._idle
        if np.count_nonzero(acting := ~np.isnan(self._magnitude[: len(profile)])):
            elapsed = np.maximum(time - self.started[: len(profile)], 0.0)
            profile = np.where(acting, self._problem.offset.profile(elapsed), 0.0)
        self.profiles.append(profile)
        self._added = (self._magnitudes * profile)[:, None]

    def magnitude(self) -> Floats:
        return self._magnitude

    def sensors(self, time: float, y: Floats) -> None:
        attacked, free = y[: len(self._added)], y[len(self._added) :]
        attacked += self._added * self._problem.on_sensors
        self.readings.append(y.copy())
        attacked[:] = free[:] = self._problem.meeting(attacked, free)

    def actuators(self, time: float, u: Floats) -> None:
        u[: len(self._added)] += self._added * self._problem.on_actuators
