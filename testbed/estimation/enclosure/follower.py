"""The known part and the terms of each step, from a run's own commands, events and measurements."""

import numpy as np

from testbed.estimation.enclosure.design import Design
from testbed.estimation.enclosure.observer import Observer
from testbed.estimation.enclosure.switching import Course, Switching
from testbed.estimation.observations import Observation, require_shapes
from testbed.jit import Bools, Floats, apply
from testbed.sets.intervals import PAD, VAST
from testbed.sets.matrices import paths

_UNBOUNDED = 1e15
"""In typical sizes. A larger term comes from a state of which nothing is known."""


class Follower:
    """Takes every sample of a batch in order. Its terms are never above those known in advance."""

    def __init__(self, design: Design, advance: Floats, runs: int) -> None:
        """`advance` has the terms by step, of which the last hold for ever."""
        self._design, self._advance, self._runs, self._sample = design, advance, runs, 0
        model, middle, n = design.model, design.deviation.middle, len(design.model.states)
        self._sums = sums = design.deviation.sums(joined=False)
        self._A, self._E = middle[:, :n].copy(), middle[:, n : n + len(model.disturbances)].copy()
        self._switching = Switching(
            model, design.told, design.variants, self._A, design.deviation.drives, runs
        )
        self._command = np.zeros((runs, len(model.inputs)))
        self._on_states, self._on_disturbances = sums.rows[:, :n], sums.rows[:, n : n + self._E.shape[1]]
        self._observer = Observer(model, runs) if sums.rows[:, : n + self._E.shape[1]].any() else None
        self._feeds = paths(design.variants.links[:, :n].astype(float)).astype(float)
        self._closures = [
            sums.closure(abs(self._on_states) @ step.reach @ abs(design.deviation.channels))
            for step in (design.steps if design.variants.continuous and len(sums.rows) else ())
        ]

    def step(self, seen: Observation) -> tuple[Floats, Floats]:
        """`known` (runs, states) and the terms (runs, t) of the step that ended at this sample, or zeros at
        the first. The terms hold in a run without an attack. `known` does not depend on the measurements."""
        model = self._design.model
        require_shapes(seen, self._runs, len(model.sensors), len(model.inputs))
        with np.errstate(over="ignore", invalid="ignore"):
            known, terms = self._ended(seen)
            if self._observer:
                self._observer.correct(seen.measured)
        self._command, self._sample = seen.command, self._sample + 1
        return known, terms

    def _ended(self, seen: Observation) -> tuple[Floats, Floats]:
        design, observer = self._design, self._observer
        phase = (self._sample - 1) % len(design.steps)
        step, seconds = design.steps[phase], design.intervals[phase]
        course = self._switching.step(self._command, seen.events, step.gain, seconds, seen.time)
        if not self._sample or not len(design.typical):
            return course.known if self._sample else 0 * course.drive, np.zeros(
                (self._runs, len(design.typical))
            )
        jumped = self._switching.jumped(seen.events)
        timing = np.minimum(design.model.stamp_noise.bound * course.switched[:, design.timed], VAST)
        terms = np.hstack([self._errors(phase, course, jumped), timing, VAST * jumped[:, design.jumping]])
        advance = self._advance[min(self._sample, len(self._advance)) - 1]
        terms = np.fmin(terms * (1 + 10 * PAD), np.minimum(advance, VAST))
        if observer:
            G, E = abs(design.G[phase]), step.gain @ self._E
            error = apply(G @ design.spread, terms) + G @ design.fixed + apply(abs(E), observer.doubt)
            observer.predict(step.transition, course.known + apply(E, observer.disturbance), error)
        return course.known, np.where(terms > _UNBOUNDED * design.unit, advance, terms)

    def _errors(self, phase: int, course: Course, jumped: Bools) -> Floats:
        """(runs, channels)."""
        sums, observer, design = self._sums, self._observer, self._design
        if not len(sums.channel):
            return np.zeros((self._runs, 0))
        x = observer.center if observer else np.zeros_like(course.drive)
        d = observer.disturbance if observer else np.zeros((self._runs, self._E.shape[1]))
        z = np.hstack([x, d, self._command, np.zeros_like(self._command), np.ones((self._runs, 1))])
        sizes = abs(apply(sums.rows, z))
        if observer:
            sizes += observer.widths(self._on_states)
            if design.variants.continuous:
                sizes = self._within(phase, course, jumped, z, sizes)
            sizes += apply(abs(self._on_disturbances), observer.doubt)
        sizes += PAD * apply(abs(sums.rows), abs(z))
        errors = sums.largest(
            (apply(sums.weights, np.fmin(sizes, VAST)) * course.possible[:, sums.variant]).T
        ).T
        return apply(self._closures[phase], np.ascontiguousarray(errors)) if self._closures else errors

    def _within(self, phase: int, course: Course, jumped: Bools, z: Floats, first: Floats) -> Floats:
        """The largest sizes over a step in continuous time, from the `first` ones, without the errors."""
        observer, rows, variants = self._observer, self._on_states, self._design.variants
        assert observer is not None
        step, z = self._design.steps[phase], z.copy()
        rate = apply(self._A, observer.center) + apply(self._E, observer.disturbance) + course.drive
        z[:, : len(self._A)] += apply(step.gain, rate)
        last = abs(apply(self._sums.rows, z)) + observer.widths(rows @ step.transition)
        inputs = apply(abs(self._E), observer.doubt) + abs(variants.noise) @ variants.bound + course.change
        moved = apply(step.bend, abs(rate) + observer.widths(self._A)) + apply(step.reach, inputs)
        if jumped.any():
            moved += observer.anywhere * (apply(self._feeds, jumped.astype(float)) > 0)
        return np.maximum(first, last) + apply(abs(rows), moved)
