"""Bounds on the errors that are known before a run, for any commands in range and any switching.

Each is the lesser of two `Response`s: a long one of the whole model, and a shorter one that takes each corner
of the initial box and each part of the constant parameters' box on its own.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import product

import numpy as np

from testbed.estimation.dynamics import UncertainAffine
from testbed.estimation.enclosure.deviation import Sums, deviation
from testbed.estimation.enclosure.response import Response, System
from testbed.estimation.enclosure.variants import Variants, around
from testbed.jit import Bools, Floats, Ints
from testbed.model import Box, Model
from testbed.sets.intervals import HUGE, PAD, VAST, peak
from testbed.sets.matrices import paths, spectral_radius

_MOST_PARTS, _MOST_CUTS, _MOST_CORNERED = 81, 8, 4
"""Parts of the parameters' box, parts of one interval, and states whose corners are taken one by one."""
_FEWEST_CELLS, _MOST_CELLS = 64, 4096
_PRODUCTS, _ENTRIES = 1.5e9, 4e6
"""What one set of responses may cost, in products and in numbers kept."""
_TURN, _MOST_SUBSTEPS = 0.07, 8
"""A cell is so short that the fastest motion turns by this many radians, within a limit per sample."""


class Advance:
    """Bounds the errors that `outputs` describes. A state that `claimed` bounds can be anywhere in it.

    box     of z at time 0, and for its inputs at all times
    used    (z,): the entries on which the bounds depend
    claims  whether any of those is bounded by `claimed`
    """

    def __init__(self, model: Model, variants: Variants, outputs: Sums, claimed: Box) -> None:
        self._model, self._variants, self._outputs = model, variants, outputs
        n, links, start = len(model.states), variants.links, around(model, model.initial)
        pinned = np.isfinite(claimed.radius)
        links = links & ~pinned[:, None]
        feeds, endless = paths(links[:, :n].astype(float)), np.isinf(start.radius)
        sources = (endless[:n] | variants.jumps.any(axis=0) | links[:, n:] @ endless[n:]) & ~pinned
        needed = outputs.rows[:, :n].any(axis=0) @ feeds
        self._free: Bools = needed & ~pinned & ~(feeds @ sources)
        self.used = np.any([*outputs.rows, *links[self._free]], axis=0)
        self.claims = bool((self.used[:n] & pinned).any())
        states = (
            np.where(self._free, getattr(model.initial, s), getattr(claimed, s)) for s in ("lower", "upper")
        )
        self.box = around(model, Box(*states))
        self._known = np.isfinite(self.box.radius)
        self._lost: Bools = outputs.errors((outputs.rows != 0) @ np.where(self._known, 0.0, 1.0)) > 0
        self._gains: dict[bytes, Floats] = {}
        self._intervals = np.array(model.intervals or [model.period])
        fastest = max(spectral_radius(f.nominal[:, :n] * self._free[:, None]) for f in variants.each)
        substeps = min(max(math.ceil(fastest * self._intervals.mean() / _TURN - 1e-6), 1), _MOST_SUBSTEPS)
        self._cell = float(self._intervals.mean() / (substeps if variants.continuous else 1))

    @cached_property
    def table(self) -> Floats:
        """(samples, outputs), of which the last holds for ever."""
        return self._table(self.box.center, np.where(self._known, self.box.radius, 0.0), self._responses)

    def pushed(self, direction: Floats, low: Floats, high: Floats) -> Floats:
        """(samples, outputs): what an offset of `direction` times a level between `low` and `high` adds.

        Under the same switching and commands, the state is the sum of a run without it and a run from rest.
        """
        offset = np.zeros(len(self.box))
        offset[-1 - len(direction) : -1] = direction
        if (key := offset.tobytes()) not in self._gains:  # of any level between -1 and 1, at any time
            self._gains[key] = self._table(0 * offset, abs(offset), self._responses[:1]).max(axis=0)
        gains = np.minimum(self._gains[key], VAST)
        if not self._free.any():
            return self._finished(np.outer(high, gains))
        found, phases = np.outer(np.maximum.accumulate(high), gains), len(self._intervals)
        for cells, responses in self._responses:
            first, last = self._cells_of(min(len(high), cells + 2 * phases), range(phases))
            if steps := np.count_nonzero(last < cells):
                least, most = np.full(last[steps - 1] + 1, np.inf), np.zeros(last[steps - 1] + 1)
                for j, during in enumerate(map(slice, first, last + 1)):
                    least[during] = np.minimum(least[during], low[j])
                    most[during] = np.maximum(most[during], high[j])
                by_cell = np.max([each.pushed(offset, least, most) for each in responses], axis=0)
                found[:steps] = np.minimum(found[:steps], _by_sample(by_cell, first[:steps], last[:steps]))
        return self._finished(found)

    def _table(self, center: Floats, radius: Floats, sets: list[tuple[int, list[Response]]]) -> Floats:
        if not sets:
            sizes = peak(self._outputs.rows, center - radius, center + radius)
            return self._finished(self._outputs.errors(sizes)[None])
        tables = []
        for position, (cells, responses) in enumerate(sets):
            starts, rest = self._corners(center, radius) if position else (center[:, None], radius)
            by_cell = np.max([each.bounds(starts, rest) for each in responses], axis=0)
            first, last = self._cells_of(cells + len(self._intervals), range(1))
            first, last = first[last < cells], last[last < cells]
            after = by_cell[:, last[-1] if len(last) else 0 :].max(axis=1)
            tables.append(np.vstack([_by_sample(by_cell[:, :-1], first, last), after]))
        samples = np.arange(max(map(len, tables)))
        return self._finished(np.min([table.take(samples, axis=0, mode="clip") for table in tables], axis=0))

    def _finished(self, table: Floats) -> Floats:
        return np.where(self._lost | ~(table < HUGE), np.inf, table * (1 + 10 * PAD))

    @cached_property
    def _responses(self) -> list[tuple[int, list[Response]]]:
        """Sets, each with its number of cells. The largest bound within a set holds for the model."""
        if not self._free.any():
            return []
        whole, parts = self._system({}, 1), [self._system(*part) for part in self._parts()]
        corners = self._corners(self.box.center, np.where(self._known, self.box.radius, 0.0))[0].shape[1]
        sets = [([whole], 1), (parts, corners)] if len(parts) * corners > 1 else [([whole], 1)]
        seconds, found = self._cell if self._variants.continuous else None, []
        for systems, starts in sets:
            rows = len(systems) * (len(whole.sums.rows) + len(self._outputs.rows))
            by_time = math.sqrt(2 * _PRODUCTS / (rows * starts * max(whole.channels.shape[1], 1)))
            most = min(by_time, _ENTRIES / (rows * len(self.box)), _MOST_CELLS)
            cells = max(2 ** math.floor(math.log2(most)), _FEWEST_CELLS)
            found.append((cells, [Response(system, self._outputs, seconds, cells) for system in systems]))
        return found

    def _parts(self) -> Iterator[tuple[dict[str, float], int]]:
        """The middle of each part of the constant parameters' box (-1 to 1), and the parts per interval.

        Little is gained by cutting a parameter that some mode lacks, since the modes are taken together.
        """
        free, flows = self._free, self._variants.each[: self._variants.flows]
        moving = [{p for p, term in flow.terms.items() if term[free, : len(free)].any()} for flow in flows]
        names = [p.name for p in self._model.parameters if all(p.name in m for m in moving) and not p.varying]
        cuts = max(k for k in range(1, _MOST_CUTS + 1) if k ** len(names) <= _MOST_PARTS)
        for middles in product((2 * np.arange(cuts) + 1) / cuts - 1, repeat=len(names)):
            yield dict(zip(names, middles, strict=True)), cuts

    def _system(self, middles: dict[str, float], cuts: int) -> System:
        """The dynamics of the free states, within one part of the parameters' box."""
        variants, free, size = self._variants, self._free[:, None], len(self.box)
        each = [
            UncertainAffine(
                free * (flow.nominal + sum(middles.get(p, 0.0) * term for p, term in flow.terms.items())),
                {p: free * term / (cuts if p in middles else 1) for p, term in flow.terms.items()},
            )
            for flow in variants.each
        ]
        names, inputs = self._model.state_names, len(self._model.inputs)
        found = deviation(each, variants.flows, self.box.center, names, inputs, mixed=variants.mixed)
        states, given = np.eye(size, len(free)), np.append(~self._free, np.ones(size - len(free), dtype=bool))
        matrix = states @ found.middle + np.diag(given & (not variants.continuous))
        noise = states @ (free * variants.noise * variants.bound)
        return System(matrix, given, states @ found.channels, found.sums(joined=True), noise)

    def _corners(self, center: Floats, radius: Floats) -> tuple[Floats, Floats]:
        """Starts as columns, and the radius that is left. The largest error comes from a corner."""
        wide = np.flatnonzero(self._free & (radius[: len(self._free)] > 0))
        if len(wide) > _MOST_CORNERED:
            return center[:, None], radius
        signs = np.array(list(product((1.0, -1.0), repeat=len(wide))))
        if len(wide) and not center[self.used].any():  # opposite corners then give the same
            signs = signs[: len(signs) // 2]
        starts, rest = np.tile(center, (len(signs), 1)), radius.copy()
        starts[:, wide] += signs * radius[wide]
        rest[wide] = 0.0
        return starts.T, rest

    def _cells_of(self, steps: int, phases: range) -> tuple[Ints, Ints]:
        """The first and the last cell that each step can touch, if step 0 has any of these phases."""
        lengths = self._intervals / self._cell
        times = np.array([np.append(0.0, np.resize(np.roll(lengths, -p), steps).cumsum()) for p in phases])
        first = np.floor(times.min(axis=0)[:-1] + 1e-7).astype(np.int64)
        return first, np.maximum(np.ceil(times.max(axis=0)[1:] - 1e-7).astype(np.int64) - 1, first)


def _by_sample(by_cell: Floats, first: Ints, last: Ints) -> Floats:
    """(samples, outputs): the largest in each step's cells."""
    found = by_cell[:, first]
    for further in range(1, (last - first).max(initial=0) + 1):
        found = np.maximum(found, by_cell[:, np.minimum(first + further, last)])
    return found.T
