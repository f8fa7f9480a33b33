"""Every way in which a discrete-time affine model can get from one sample to the next.

The nominal part and the terms of a step are the centre (15) and the radii (16) of its parameter box.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from testbed.estimation.discretisation import mismatch_of
from testbed.estimation.dynamics import UncertainAffine, affine_maps
from testbed.jit import Floats
from testbed.model import Model, Reset, Transition


class Move(NamedTuple):
    """One step out of a mode: its observable events, its dynamics, and the mode that it ends in."""

    events: tuple[int, ...]
    signature: int
    target: int


_Way = tuple[int, tuple[int, ...], int, tuple[int, ...], bool]
"""Part of a step: the mode reached, each row's kind, the reset, the events, and whether the step's dynamics
are still one mode's."""


class Steps:
    """Steps with the same dynamics share a signature, which indexes this object.

    moves   for each mode, what can happen in one step
    steady  for each mode, the signature of a step without a transition
    """

    def __init__(self, model: Model) -> None:
        flows = affine_maps(model)
        self._model, n = model, len(model.states)
        self._modes = [UncertainAffine.of(model, flow) for flow in flows]
        first: dict[object, int] = {}
        self._rows = [
            tuple(first.setdefault(_row_key(step, i), q) for i in range(n))
            for q, step in enumerate(self._modes)
        ]
        """For each mode and state, the first mode that has the same row."""
        self._resets = [Reset(np.eye(n), np.zeros(n))]
        self._reset_keys = {_reset_key(self._resets[0]): 0}
        self._composed: dict[tuple[int, Transition], int] = {}
        self._leaving: list[list[tuple[Transition, int, set[int]]]] = [[] for _ in flows]
        for t in model.transitions:
            early = {model.state_index(name) for name in t.early}
            self._leaving[model.mode_index(t.source)].append((t, model.mode_index(t.target), early))
        self._mismatch = mismatch_of(model)
        between = bool(self._mismatch.any())
        found: dict[tuple[tuple[int, ...], int, bool], int] = {}
        self.steady = [found.setdefault((rows, 0, False), len(found)) for rows in self._rows]
        self.moves = [
            {
                Move(
                    events,
                    found.setdefault((rows, reset, between and self._rows[target] != rows), len(found)),
                    target,
                )
                for target, rows, reset, events, _ in self._ways(q)
            }
            for q in range(len(flows))
        ]
        self._signatures = list(found)

    def possible(self) -> list[UncertainAffine]:
        """The steps that some move takes."""
        return [self[s] for s in sorted({move.signature for moves in self.moves for move in moves})]

    def __getitem__(self, signature: int) -> UncertainAffine:
        rows, reset, crossed = self._signatures[signature]
        nominal = np.array([self._modes[q].nominal[i] for i, q in enumerate(rows)])
        terms: dict[str, Floats] = {}
        for i, q in enumerate(rows):
            for name, term in self._modes[q].terms.items():
                if term[i].any():
                    terms.setdefault(name, np.zeros_like(nominal))[i] = term[i]
        for i in np.flatnonzero(self._mismatch * crossed).tolist():  # the dynamics change within the step
            terms.setdefault(f"mismatch {i}", np.zeros_like(nominal))[i, -1] = self._mismatch[i]
        return UncertainAffine(nominal, terms, self._resets[reset] if reset else None)

    def _ways(self, start: int) -> Iterator[_Way]:
        """Breadth first through the transitions that can share a step; any other one ends it."""
        level: list[_Way] = [(start, self._rows[start], 0, (), True)]
        visited = {start}
        while level:
            following: dict[_Way, None] = {}
            for way in level:
                yield way
                for transition, target, early in self._leaving[way[0]]:
                    if not early or target == way[0] == start:
                        yield self._after(way, transition, target, early)
                    elif target not in visited and (way[4] or len(early) < len(way[1])):
                        following[self._after(way, transition, target, early)] = None
            level = list(following)
            visited.update(way[0] for way in level)

    def _after(self, way: _Way, transition: Transition, target: int, early: set[int]) -> _Way:
        _, rows, reset, events, _ = way
        rows = tuple(self._rows[target][i] if i in early else row for i, row in enumerate(rows))
        if (jump := transition.reset) is not None:
            if (reset, transition) not in self._composed:
                both = Reset(jump.A @ self._resets[reset].A, jump.A @ self._resets[reset].c + jump.c)
                position = self._reset_keys.setdefault(_reset_key(both), len(self._resets))
                self._resets += [both] * (position == len(self._resets))
                self._composed[reset, transition] = position
            reset = self._composed[reset, transition]
        if transition.observable:
            events = (*events, self._model.event_index(transition.event))
        return target, rows, reset, events, len(early) == len(rows)


def _row_key(step: UncertainAffine, i: int) -> object:
    terms = tuple((name, *term[i]) for name, term in step.terms.items() if term[i].any())
    return i, tuple(step.nominal[i]), terms


def _reset_key(reset: Reset) -> tuple[float, ...]:
    return (*reset.A.ravel(), *reset.c)
