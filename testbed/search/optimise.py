"""The worst-case search against one detector: differential evolution, and then refinement.

Each generation is one batch with one candidate per run. Differential evolution works on a coarse form of the
noise. The refinement edits the best script down to single samples. To raise the magnitude, it aims a little
above the largest miss, looks for edits that quieten the alarms there, merges the best of them, and tries each
merge on a ladder of magnitudes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import differential_evolution

from testbed.engine.script import Script
from testbed.jit import Floats
from testbed.search.candidates import Candidates, Layout, merged
from testbed.search.scope import Span
from testbed.search.trial import Deadline, Outcome, Trial
from testbed.study.scenario import Scenario

_COARSE_SHARE = 0.25
_FIRST_STEP, _LEAST_STEP, _MOST_STEP = 0.05, 3e-4, 0.3
"""How far the refinement aims above the largest miss, as a share of it."""


@dataclass(frozen=True)
class _Kept:
    candidate: Candidates
    cost: float
    moments: list[float]


class Optimiser:
    """
    best     the candidate with the worst miss, or else the one that came nearest to a miss
    breach   the worst candidate that broke the detector's guarantee
    history  after each generation: the runs so far, and the worst absolute magnitude or harm so far
    """

    def __init__(
        self, scenario: Scenario, layout: Layout, span: Span | None, deadline: Deadline, harm: bool, runs: int
    ) -> None:
        self._scenario, self._layout, self._span, self._deadline = scenario, layout, span, deadline
        self._harm, self._runs = harm, runs
        self._rng = np.random.default_rng(scenario.seed)
        self.best: _Kept
        self.breach: _Kept | None = None
        self.history: list[tuple[int, float]] = []
        self.judged = self.failed = 0
        self.error: str | None = None
        self._worst = -np.inf

    def search(self, generations: int) -> None:
        self._evolve(max(round(_COARSE_SHARE * generations), 1))
        if self._harm:
            self._deepen(generations)
        else:
            self._climb(generations)

    def refine(self, script: Script, magnitude: float, generations: int) -> None:
        """Start from a run that is known to hide an attack of this absolute magnitude. If that lies beyond
        the range, less noise hides the range's end."""
        assert self._span is not None
        far = abs(self._span.far)
        start = self._layout.candidate(script, far / max(magnitude, far))
        least = min(magnitude + 4 * np.spacing(far), far)  # which rounding cannot take below the magnitude
        ladder = least + (far - least) * np.append(0, np.geomspace(1e-4, 1, self._runs - 1))
        self._try(self._at(np.tile(start, (self._runs, 1)), ladder))
        self._climb(generations)

    def _evolve(self, generations: int) -> None:
        reach = self._layout.gene_bounds(None if self._span is None else self._span.stream)
        differential_evolution(
            lambda genes: self._try(self._layout.expanded(genes.T))[0],
            np.column_stack([-reach, reach]),
            init=self._rng.uniform(-reach, reach, (self._runs, len(reach))),
            maxiter=generations - 1,
            tol=0,
            polish=False,
            vectorized=True,
            updating="deferred",
            seed=int(self._rng.integers(2**32)),
        )

    def _deepen(self, generations: int) -> None:
        while len(self.history) < generations:
            self._try(
                self._layout.varied(self.best.candidate, self._runs, self.best.moments, None, self._rng)
            )

    def _climb(self, generations: int) -> None:
        assert self._span is not None
        near, far = abs(self._span.near), abs(self._span.far)
        current, step, moments = self.best.candidate, _FIRST_STEP, self.best.moments
        while len(self.history) + 2 <= generations and not self._at_the_end():
            floor = max(self._worst, near)
            scale = max(floor, far / 1000)
            aim = min(floor + step * scale, far) if self._worst >= near else near
            parent = self._at(current[None], np.array([aim]))[0]
            children = self._layout.varied(parent, self._runs, moments, self._span.stream, self._rng)
            loudness = _loudness(self._try(children)[1])
            ranked = np.argsort(loudness, kind="stable")[:32]
            ranked = ranked[: max(int((loudness[ranked] < loudness[0]).sum()), 1)]
            merges = merged(parent, children[ranked])
            picks = np.unique(np.minimum([0, 1, 3, 7, 31], len(merges) - 1))
            finalists = np.vstack([merges[picks], children[ranked[1:3]]])

            rungs = self._runs // len(finalists)
            spread = (np.arange(rungs - 1) + self._rng.random()) / (rungs - 1)
            rises = step * scale * 0.03 * (max((far - floor) / (step * scale), 1) / 0.03) ** (spread**1.5)
            ladder = np.minimum(np.append(aim, floor + rises), far)
            climbers = self._at(np.repeat(finalists, rungs, axis=0), np.tile(ladder, len(finalists)))
            outcome = self._try(climbers)[1]
            at_aim = _loudness(outcome)[::rungs]
            winner = int(at_aim.argmin())
            if at_aim[winner] == 0 or self._worst >= aim:
                current, step, moments = self.best.candidate, min(2 * step, _MOST_STEP), self.best.moments
                moments = [*moments, *_moments(outcome, int(np.isfinite(outcome.alarm).argmax()))[:1]]
            elif at_aim[winner] < 0.9 * loudness[0] or self._worst < near:
                current, moments = finalists[winner], _moments(outcome, winner * rungs)
            else:
                current, moments = self.best.candidate, _moments(outcome, winner * rungs)
                step = step / 3 if step > 3 * _LEAST_STEP else _FIRST_STEP

    def _at_the_end(self) -> bool:
        assert self._span is not None
        return self._worst >= abs(self._span.far) * (1 - 1e-12)

    def _at(self, candidates: Candidates, magnitudes: Floats) -> Candidates:
        assert self._span is not None
        moved = candidates.copy()
        moved[:, self._layout.position(self._span.stream)] = self._span.share(self._span.sign * magnitudes)
        return moved

    def _try(self, candidates: Candidates) -> tuple[Floats, Outcome]:
        """Simulate a generation and keep its best. Returns each candidate's cost. All are run number 0, so
        they share whatever the script leaves to chance."""
        runs, script = np.zeros(len(candidates), dtype=np.int64), self._layout.script(candidates)
        trial = Trial(self._scenario, runs, script, self._deadline, graded=not self._harm, harm=self._harm)
        outcome = trial.outcome()
        if self._harm:
            value = outcome.harm
            cost = np.where(np.isfinite(value), -np.arcsinh(outcome.severity), 1e3)
            self.judged += int(np.isfinite(value).sum())
        else:
            assert self._span is not None
            size = abs(self._span.value(script[self._span.stream][:, 0, 0].astype(float)))
            value = np.where(outcome.missed, size, -np.inf)
            cost = np.where(outcome.missed, -size / abs(self._span.far), 2 - 1 / (1 + _loudness(outcome)))
            self.judged += int(outcome.judged.sum())
        if outcome.failed.any():
            self.failed += int(outcome.failed.sum())
            self.error = self.error or trial.tally.reason(int(outcome.failed.argmax()))
        k = int(cost.argmin())
        if not self.history or cost[k] < self.best.cost:
            self.best, self._worst = _Kept(candidates[k].copy(), cost[k], _moments(outcome, k)), value[k]
        k = int(np.where(outcome.violated, cost, np.inf).argmin())
        if outcome.violated[k] and (self.breach is None or cost[k] < self.breach.cost):
            self.breach = _Kept(candidates[k].copy(), cost[k], [])
        self.history.append((len(candidates) + (self.history[-1][0] if self.history else 0), self._worst))
        return cost, outcome


def joint_history(optimisers: Sequence[Optimiser]) -> tuple[Floats, Floats]:
    """After each generation of searches that go side by side: all their runs so far, and the worst."""
    steps = range(max(len(each.history) for each in optimisers))
    both = np.array([[each.history[min(k, len(each.history) - 1)] for k in steps] for each in optimisers])
    return both[:, :, 0].sum(axis=0), both[:, :, 1].max(axis=0)


def _loudness(outcome: Outcome) -> Floats:
    return np.where(outcome.missed, 0.0, np.where(outcome.judged, outcome.excess, np.inf))


def _moments(outcome: Outcome, run: int) -> list[float]:
    """The times that decide a run. The alarm is listed twice, since it matters most."""
    alarm = outcome.alarm[run] if outcome.alarm[run] <= outcome.due[run] else np.inf
    times = (alarm, alarm, outcome.due[run], outcome.harm_at[run], outcome.start[run])
    return [float(time) for time in times if np.isfinite(time)] or [0.0]
