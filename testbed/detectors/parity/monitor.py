"""Algorithm 3: follow the diagnoser along every arc whose residual is consistent, and alarm if none is.

Assumes discrete-time affine modes, parameters within their intervals, noise within its bounds, and steps as
the model's transitions describe them. It relies on no guard, invariant, initial state or dwell time.
A continuous-time model is sampled first, and that does rely on them.

Promises, for both thresholds: no false alarm, and the true mode among those reported. The adaptive threshold
never raises its first alarm later than the fixed one.
"""

import contextlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import field
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from testbed.detectors.deadlines import premises
from testbed.detectors.parity.analysis import findings
from testbed.detectors.parity.diagnoser import HIGHEST_ORDER, design
from testbed.detectors.parity.guarantee import certain_faults, guarantee
from testbed.detectors.parity.history import History, by_window
from testbed.detectors.parity.isolation import isolate
from testbed.detectors.parity.threshold import Residuals
from testbed.engine.contracts.assumptions import Assumption
from testbed.engine.contracts.batch import Batch
from testbed.engine.contracts.detector import Detector, Monitor, Verdict
from testbed.engine.contracts.finding import Finding
from testbed.engine.contracts.guarantee import Guarantee, Offset
from testbed.engine.contracts.observation import Observation
from testbed.errors import ConfigError, NotApplicable, unknown
from testbed.estimation.discretisation import Sampled, discretise
from testbed.estimation.state_bounds import safe_states
from testbed.jit import Bools, Floats, Ints
from testbed.model import AffineMap, Model
from testbed.model.automaton import names
from testbed.settings import Count, NonNegative, settings

_TIE = 1 + 1e-12
"""Scores within this factor are equal."""


@settings
class Parity(Detector):
    """
    order      the steps in a window, rho; by default the fewest that give every relation
    threshold  the zonotope of each sample, or for each residual the highest bound of that zonotope
    peaks      for the fixed threshold: the largest magnitude of a state, disturbance or command, by name
    isolation  the samples, from an alarm on, after which the fault is named; by default order + 3

    The score is the factor by which the threshold must grow for some mode to be consistent. The diagnosis is
    the faulty sensor or actuator, or an impossible event. The trace has the fault's size as `fault_size`.
    """

    in_order: ClassVar[bool] = True

    order: Annotated[Count, Field(le=HIGHEST_ORDER)] | None = None
    threshold: Literal["adaptive", "fixed"] = "adaptive"
    peaks: dict[str, NonNegative] = field(default_factory=dict)
    isolation: Annotated[Count, Field(le=1000)] | None = None

    def __post_init__(self) -> None:
        if self.peaks and self.threshold != "fixed":
            raise ConfigError("peaks", "has a meaning only for the fixed threshold")

    def watch(self, batch: Batch) -> Monitor:
        return _Monitor(batch, self)

    def analysis(self, model: Model) -> Sequence[Finding]:
        found = findings(model, self.order)
        with contextlib.suppress(NotApplicable):
            model = _discrete(model)
        return [*found, *certain_faults(model, self.order, self._peaks(model))]

    def relies_on(self, model: Model) -> Collection[Assumption]:
        discrete = _discrete(model)
        return ("invariants", "ranges") if isinstance(discrete, Sampled) and discrete.conditional else ()

    def guarantee(self, model: Model, offset: Offset) -> Guarantee:
        model = _discrete(model)
        premises(model, offset)  # the guarantee's own assumptions include them
        return guarantee(model, self.order, self._peaks(model), offset)

    def _peaks(self, model: Model) -> Floats | None:
        return peaks_of(model, self.peaks) if self.threshold == "fixed" else None


def _discrete(model: Model) -> Model:
    """A discrete-time model keeps its parameters, which the adaptive threshold bounds more tightly."""
    return model if all(isinstance(mode.flow, AffineMap) for mode in model.modes) else discretise(model)


def peaks_of(model: Model, given: Mapping[str, float]) -> Floats:
    """The largest |(x, d, u, 1)|, from `given` or else from the model; 0 where neither has a bound."""
    signals = names([*model.states, *model.disturbances, *model.inputs])
    for name in given:
        if name not in signals:
            raise ConfigError(f"peaks.{name}", unknown("signal", name, signals))
    boxes = (safe_states(model), model.disturbance_range, model.input_range)
    stated = np.nan_to_num(np.concatenate([np.maximum(-box.lower, box.upper) for box in boxes]), posinf=0.0)
    return np.array([*(given.get(name, peak) for name, peak in zip(signals, stated, strict=True)), 1.0])


class _Monitor(Monitor):
    def __init__(self, batch: Batch, options: Parity) -> None:
        model, runs = _discrete(batch.model), batch.size
        self._diagnoser = diagnoser = design(model, options.order)
        self._faults = len(model.sensors) + len(model.inputs)
        self.diagnoses = (*names([*model.sensors, *model.inputs]), *model.events)
        self._peaks = options._peaks(model)
        self._highest: dict[int, Floats] = {}
        self._patience = options.isolation or diagnoser.order + 3
        self._history = History(self._patience + 2 * diagnoser.order)
        self._nodes = np.zeros((runs, len(diagnoser.states)), dtype=bool)
        self._nodes[:, 0] = True
        self._diagnosis, self._size = np.full(runs, -1), np.full(runs, np.nan)
        self._sample = 0
        self._due, self._alarmed = np.full(runs, -1), np.full(runs, -np.inf)

    def step(self, seen: Observation) -> Verdict:
        runs = len(self._nodes)
        labels = self._diagnoser.read(seen.events, runs)
        self._history.add(seen.measured, seen.command, labels, self._nodes)
        score, impossible = self._advance(labels) if self._sample else (np.zeros(runs), labels != 0)
        self._restart(np.flatnonzero(impossible), labels)
        score[impossible | np.isinf(seen.measured).any(axis=1)] = np.inf
        self._diagnose(score > self.threshold)
        if impossible.any():
            self._diagnosis[seen.events.run] = np.where(
                impossible[seen.events.run],
                self._faults + seen.events.event,
                self._diagnosis[seen.events.run],
            )
            self._size[impossible], self._due[impossible] = np.nan, -1
        self._sample += 1
        modes = self._nodes @ self._diagnoser.members
        return Verdict(score, diagnosis=self._diagnosis, modes=modes, extras={"fault_size": self._size})

    def _advance(self, labels: Ints) -> tuple[Floats, Bools]:
        """Each run's score, and whether no arc has its events. At an alarm it keeps its modes, and adds
        those that fit best."""
        diagnoser = self._diagnoser
        run, node = np.nonzero(self._nodes)
        owner, arcs = diagnoser.leaving(node, labels[run])
        run, scores, best = run[owner], np.empty(len(arcs)), np.full(len(labels), np.inf)
        data: dict[int, Floats] = {}
        for window, pairs, distinct, position in by_window(diagnoser.window[arcs], run):
            threshold, order = diagnoser.threshold(window), len(diagnoser.windows[window])
            if order not in data:
                data[order] = self._history.data(order)
            residuals = threshold.residuals(data[order][distinct])
            if self._peaks is not None:
                found = self._fixed(window, distinct, residuals, self._peaks)
            else:
                found = _ratio(residuals.values, residuals.hull)  # never above the exact factor
                if (open_ := (found <= 1) | (found <= best[distinct] * _TIE)).any():
                    found[open_] = np.maximum(found[open_], threshold.growth(residuals, open_))
            scores[pairs], best[distinct] = found[position], np.minimum(best[distinct], found)
        taken = np.where(best[run] > 1, diagnoser.stays[arcs] | (scores <= best[run] * _TIE), scores <= 1)
        self._nodes = np.zeros_like(self._nodes)
        self._nodes[run[taken], diagnoser.target[arcs[taken]]] = True
        return best, np.bincount(run, minlength=len(labels)) == 0

    def _fixed(self, window: int, runs: Ints, residuals: Residuals, peaks: Floats) -> Floats:
        """A signal that passes its peak raises the threshold for good, which keeps it sound."""
        if window not in self._highest:
            highest = self._diagnoser.threshold(window).highest(peaks)
            self._highest[window] = np.tile(highest, (len(self._nodes), 1))
        before = self._highest[window][runs]
        bound = np.maximum(before, residuals.hull)
        found = _ratio(residuals.values, bound)
        self._highest[window][runs] = np.where((found <= 1)[:, None] & (bound < np.inf), bound, before)
        return found

    def _restart(self, runs: Ints, labels: Ints) -> None:
        """After impossible events: wherever they can lead from any state, or else anywhere."""
        if len(runs):
            self._nodes = self._nodes.copy()
        for label in np.unique(labels[runs]):
            targets = self._diagnoser.target[self._diagnoser.label == label]
            nodes = np.isin(np.arange(self._nodes.shape[1]), targets) | (len(targets) == 0)
            self._nodes[runs[labels[runs] == label]] = nodes

    def _diagnose(self, alarm: Bools) -> None:
        """A diagnosis stands until an alarm that follows a quiet spell as long as an isolation."""
        now = self._sample
        if alarm.any():
            fresh = alarm & (now - self._alarmed > self._patience)
            self._diagnosis[fresh], self._size[fresh], self._alarmed[alarm] = -1, np.nan, now
            self._due[alarm & (self._diagnosis < 0) & (self._due < now)] = now + self._patience - 1
        if len(runs := np.flatnonzero(self._due == now)):
            found = isolate(self._diagnoser, self._history, runs, -self._patience, self._faults)
            self._diagnosis[runs], self._size[runs] = found


def _ratio(values: Floats, bounds: Floats) -> Floats:
    return (np.abs(values) / bounds).max(axis=1, initial=0.0)
