"""The three conflicts between the estimated state and the estimated mode.

The paper's initial set X is the box x^ +- (|r| + v). Conflict A is a volume above prod (2 theta + 4 v). A
state that the sensors do not show has the radius theta in X. At the sample of an event the mode is still the
one being left, as in the paper. Where several modes are possible, each must be in conflict.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from testbed.detectors.conflict.analysis import findings, theorem_lines
from testbed.detectors.conflict.guarantee import guarantee
from testbed.detectors.conflict.reach import LONGEST_DELTA, Reach, design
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
from testbed.errors import NotApplicable
from testbed.estimation.discretisation import discretise
from testbed.estimation.filter_model import filter_model
from testbed.estimation.rounding import padding
from testbed.estimation.steady import SteadyStateFilter, Theta
from testbed.jit import Bools, Floats, Ints, kernel
from testbed.model import Model
from testbed.settings import Whole, settings


@settings
class Conflict(Detector):
    """Conflict-driven detection: alarms when the estimated state contradicts the estimated mode.

    The events give the mode, and a `SteadyStateFilter` gives a box that holds the true state in an
    attack-free run. The diagnosis names the conflicts that hold:

    - A: the box is larger than noise can make it.
    - B: the box lies outside the mode's invariant.
    - C: all that can be reached from the box in `delta` steps lies outside that invariant.

    The score is the largest of three ratios that pass 1 at their conflict: the box's volume over its limit,
    and for B and C the factor by which the box must grow to end the conflict.

    Choose it for a hybrid plant whose modes have tight invariants, against attacks that grow too slowly for
    `Residual`. Compare it with the simpler `Guard`.

    It assumes affine modes without resets or disturbances, whose switches show in observable events, and a
    state and commands that keep the model's invariants and range. With the defaults it raises no false alarm
    while the noise keeps its bounds. It states a guarantee.

    Args:
        theta: The bound on the settled estimation error, as for `Residual`: `"certified"`, `"nominal"`, or
            numbers in the states' units.
        reach: The reach set of conflict C: `"exact"`, the paper's norm `"ball"`, or `"noise_free"`, which is
            the exact one without process noise and can raise false alarms.
        delta: The steps that conflict C looks ahead, in samples, in every mode with a guard. By default they
            are computed from the model. A given number can raise false alarms.

    Examples:
        The train's position drifts by 0.02 m/s, which only the second detector notices:

        >>> import testbed
        >>> from attacks import Ramp
        >>> from plants import TrainGate
        >>> from testbed.detectors import Conflict, Residual
        >>> setup = dict(plant=TrainGate(), attack=Ramp(slope=0.02), runs=1, horizon=200)
        >>> runs = testbed.Study(**setup, detectors=[Residual(), Conflict()]).run(workers=1).runs
        >>> runs.detector[runs.detected].tolist()
        ['conflict']
    """

    in_order: ClassVar[bool] = True

    theta: Theta = "certified"
    reach: Reach = "exact"
    delta: Annotated[Whole, Field(le=LONGEST_DELTA)] | None = None

    def watch(self, batch: Batch) -> Monitor:
        return _Monitor(batch, self)

    def relies_on(self, model: Model) -> tuple[Assumption, ...]:
        return ("invariants", "ranges")

    def guarantee(self, model: Model, offset: Offset) -> Guarantee:
        model = discretise(model)
        found = guarantee(model, offset, self.theta, self.reach, self.delta)
        return replace(found, details=(*found.details, *theorem_lines(model, offset, self.reach, self.delta)))

    def analysis(self, model: Model) -> Sequence[Finding]:
        return list(findings(discretise(model), self.theta, self.reach, self.delta))


class _Monitor(Monitor):
    diagnoses = tuple(f"conflict {names}" for names in ("A", "B", "A+B", "C", "A+C", "B+C", "A+B+C"))

    def __init__(self, batch: Batch, options: Conflict) -> None:
        model = discretise(batch.model)
        self._filter = SteadyStateFilter(model, batch.size, options.theta)
        system, tests = filter_model(model), design(model, options.reach, options.delta)
        if not len(tests.limit):
            raise NotApplicable("modes with invariants")
        self._lower, self._upper = (np.empty((batch.size, len(batch.model.states))) for _ in range(2))
        self._sensors = system.C, system.v, system.readout, padding(model).sensors
        self._tests, self._radius = tests[:4], np.empty(len(model.states))
        self._dwell = np.full(batch.size, -1)

    def step(self, seen: Observation) -> Verdict:
        self._filter.step(seen)
        estimates, observer = self._filter.estimates, self._filter.mode_observer
        modes, box = (observer.automaton.members, observer.before, self._dwell), (self._lower, self._upper)
        self._dwell += 1
        score, diagnosis = np.empty(len(self._dwell)), np.empty_like(self._dwell)
        state = estimates.x, estimates.residual, estimates.theta, estimates.padding, estimates.steps
        given = *self._sensors, *self._tests, *state, *modes, *box
        _conflicts(*given, self._radius, score, diagnosis)
        if len(seen.events):
            self._dwell[observer.estimate != observer.before] = 0
        return Verdict(score, diagnosis=diagnosis, modes=observer.modes, lower=self._lower, upper=self._upper)


@kernel
def _conflicts(
    C: Floats,
    v: Floats,
    readout: Floats,
    padding: Floats,
    g: Floats,
    limit: Floats,
    slack: Floats,
    rows: Ints,
    x: Floats,
    residual: Floats,
    theta: Floats,
    padded: Floats,
    steps: Ints,
    members: Bools,
    estimate: Ints,
    dwell: Ints,
    lower: Floats,
    upper: Floats,
    radius: Floats,
    score: Floats,
    diagnosis: Ints,
) -> None:
    """Sets the box, `score` and `diagnosis`. `radius` is room for one run's."""
    n = x.shape[1]
    for r in range(len(x)):
        if steps[r] < 0:
            score[r], diagnosis[r] = 0.0, -1
            for i in range(n):
                lower[r, i], upper[r, i] = -np.inf, np.inf
            continue
        volume, present = 1.0, False
        for j in range(len(v)):
            if not np.isnan(residual[r, j]):
                widest = 2 * v[j] + padding[j]
                for i in range(n):
                    widest += abs(C[j, i]) * theta[r, i]
                volume *= max(abs(residual[r, j]) + v[j], padding[j]) / widest
                present = True
        for i in range(n):
            offset, noise, shown = 0.0, padded[r, i], False
            for j in range(len(v)):
                if readout[i, j] != 0.0:
                    offset += readout[i, j] * residual[r, j]
                    noise += abs(readout[i, j]) * v[j]
                    shown = True
            radius[i] = abs(offset) + noise if shown and not np.isnan(offset) else theta[r, i]
            lower[r, i], upper[r, i] = x[r, i] - radius[i], x[r, i] + radius[i]
        now = ahead = np.inf
        for q in range(members.shape[1]):
            if not members[estimate[r], q]:
                continue
            b = c = 0.0
            for row in range(rows[q, 0], rows[q, 2]):
                excess = -limit[row] - slack[row] * dwell[r]
                for i in range(n):
                    excess += g[row, i] * x[r, i]
                if excess > 0:
                    width = 0.0
                    for i in range(n):
                        width += abs(g[row, i]) * (radius[i] + padded[r, i])
                    if row < rows[q, 1]:
                        b = max(b, excess / width)
                    else:
                        c = max(c, excess / width)
            if max(b, c) < max(now, ahead):
                now, ahead = b, c
        volume *= present
        score[r] = max(volume, now, ahead)
        diagnosis[r] = (volume > 1) + 2 * (now > 1) + 4 * (ahead > 1) - 1
