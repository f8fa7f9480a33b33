"""Algorithm 3: follow the diagnoser along every arc whose residual is consistent, and alarm if none is."""

import contextlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import field
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from testbed.detectors.deadlines import step_assumptions
from testbed.detectors.parity.analysis import findings
from testbed.detectors.parity.diagnoser import HIGHEST_ORDER, design
from testbed.detectors.parity.guarantee import certain_faults, guarantee
from testbed.detectors.parity.history import History, by_window
from testbed.detectors.parity.isolation import isolate
from testbed.detectors.parity.threshold import Residuals
from testbed.engine.contracts import (
    Assumption,
    Batch,
    Detector,
    Finding,
    Guarantee,
    Monitor,
    Observation,
    Offset,
    Verdict,
)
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
    """The parity-space diagnoser: alarms when no mode explains the last few samples, and names the fault.

    It combines the readings and commands of a short window so that the unknown state cancels out. What is
    left, the residual, is held against a threshold that bounds the effect of noise and uncertain parameters.
    The score is the factor by which the threshold must grow for some mode to be consistent. The diagnosis is
    the faulty sensor or actuator, or an impossible event. The trace has the fault's estimated size as
    `fault_size`, in that signal's unit.

    Choose it when parameters are known only within intervals, when the plant switches unobserved, or when you
    need to know which signal is wrong. Its window is short, so it can miss a slow drift.

    It assumes affine modes, parameters within their intervals, noise within its bounds, and steps as the
    model's transitions describe them. In discrete time it relies on no guard, invariant, initial state or
    dwell time. A continuous-time model goes through `testbed.estimation.discretise`, which does rely on them.
    With either threshold it raises no false alarm, and the true mode is among those that it reports. The
    adaptive threshold never raises its first alarm later than the fixed one. It states a guarantee.

    Args:
        order: The steps in a window, in samples, at most 32. By default the fewest that give every relation.
        threshold: `"adaptive"` follows the size of the signals at each sample. `"fixed"` is, for each
            residual, the highest value of the adaptive one.
        peaks: For the fixed threshold, the largest magnitude of a state, disturbance or command, by name and
            in its unit. By default they come from the model.
        isolation: The samples, from an alarm on, after which the fault is named. By default `order + 3`.

    Examples:
        A level sensor of the sewer reads 0.5 m too low:

        >>> import testbed
        >>> from attacks import Bias
        >>> from plants import Sewer
        >>> from testbed.detectors import Parity
        >>> setup = dict(plant=Sewer(), attack=Bias(signal="L39", size=-0.5, start=3600), runs=1)
        >>> runs = testbed.Study(**setup, detectors=[Parity()]).run(workers=1).runs
        >>> runs.diagnosis.tolist()
        ['L39']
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
        step_assumptions(model, offset)  # the guarantee's own assumptions include them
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
