"""The diagnoser automaton of section 6, built before any run.

Its states are sets of modes. A step shows its observable events, and its signature: the dynamics that it
followed, which the residuals reveal. The subset construction over both gives a deterministic automaton.
Where uncertainty leaves several signatures consistent, a run is in several of its states at once.

A window needs the signatures of the last rho steps, so the automaton is unrolled: a node is a state with the
rho - 1 signatures that led to it. The faulty states are the pairs of a node and a fault; they have the same
arcs, and `isolation` walks them.
"""

from collections import defaultdict
from collections.abc import Hashable
from typing import Generic, TypeVar

import numpy as np

from testbed.detectors.parity.relations import Relations, least_order
from testbed.detectors.parity.steps import Steps
from testbed.detectors.parity.threshold import Threshold
from testbed.engine.contracts import Events
from testbed.errors import ConfigError, NotApplicable
from testbed.jit import Bools, Ints
from testbed.model import Model
from testbed.model.cache import per_model

HIGHEST_ORDER, MOST_ARCS = 32, 200_000

T = TypeVar("T", bound=Hashable)


class _Numbered(Generic[T]):
    """Items in the order of their first appearance."""

    def __init__(self) -> None:
        self.items: list[T] = []
        self.numbers: dict[T, int] = {}

    def __call__(self, item: T) -> int:
        if item not in self.numbers:
            self.numbers[item] = len(self.items)
            self.items.append(item)
        return self.numbers[item]


class Diagnoser:
    """Node 0 is the initial one, and label 0 is a step without an observable event.

    states   for each node, the positions of its modes
    members  (nodes, modes): the same as flags
    labels   the sequences of observable events that one step can show
    windows  the sequences of signatures that a window can have
    source, label, window, target  (arcs,), sorted by source
    stays    (arcs,): whether the two ends have a mode in common
    """

    def __init__(self, model: Model, order: int | None) -> None:
        self._model, self.steps = model, Steps(model)
        if not model.sensors:
            raise NotApplicable("at least one sensor")
        steady = [self.steps[signature] for signature in dict.fromkeys(self.steps.steady)]
        least = least_order(model, steady, HIGHEST_ORDER)
        if not any(Relations(model, [step] * least).testable for step in steady):
            raise NotApplicable(
                "a relation between its signals that is free of unknown states and disturbances"
            )
        self.order = least if order is None else order
        if not any(Relations(model, [step] * self.order).testable for step in steady):
            raise ConfigError("order", f"gives no parity relation for this plant; {least} gives all")
        self._build()
        self._thresholds: dict[int, Threshold] = {}

    def _build(self) -> None:
        model = self._model
        nodes = _Numbered[tuple[frozenset[int], tuple[int, ...]]]()
        labels, windows = _Numbered[tuple[int, ...]](), _Numbered[tuple[int, ...]]()
        labels(())
        nodes((frozenset(map(model.mode_index, model.initial_modes)), ()))
        arcs = []
        for source, (state, past) in enumerate(nodes.items):  # grows while it is walked
            reached = defaultdict(set)
            for mode in state:
                for move in self.steps.moves[mode]:
                    reached[move.events, move.signature].add(move.target)
            for (events, signature), modes in sorted(reached.items()):
                window = (*past, signature)
                target = nodes((frozenset(modes), window[len(window) == self.order :]))
                arcs.append((source, labels(events), windows(window), target, bool(state & modes)))
            if len(arcs) > MOST_ARCS:
                raise NotApplicable(f"a diagnoser of at most {MOST_ARCS} arcs: fewer modes, or a lower order")
        self.states = [state for state, _ in nodes.items]
        self.members: Bools = np.array(
            [[q in state for q in range(len(model.modes))] for state in self.states]
        )
        self.labels, self.windows = labels.numbers, windows.items
        self.source, self.label, self.window, self.target, stays = np.array(arcs, dtype=np.int64).T.copy()
        self.stays: Bools = stays > 0
        self._first = np.searchsorted(self.source, np.arange(len(self.states) + 1))

    def threshold(self, window: int) -> Threshold:
        """Made on first use, since a large network meets few of its windows."""
        if window not in self._thresholds:
            steps = [self.steps[signature] for signature in self.windows[window]]
            self._thresholds[window] = Threshold(Relations(self._model, steps))
        return self._thresholds[window]

    def read(self, events: Events, runs: int) -> Ints:
        """(runs,): each run's label, or -1 for events that no step can show."""
        found, shown = np.zeros(runs, dtype=np.int64), defaultdict(list)
        for run, event in zip(events.run.tolist(), events.event.tolist(), strict=True):
            shown[run].append(event)
        for run, sequence in shown.items():
            found[run] = self.labels.get(tuple(sequence), -1)
        return found

    def leaving(self, nodes: Ints, labels: Ints) -> tuple[Ints, Ints]:
        """The arcs out of each of `nodes` that bear its label, as (positions in `nodes`, arcs)."""
        counts = self._first[nodes + 1] - self._first[nodes]
        owner = np.repeat(np.arange(len(nodes)), counts)
        arcs = np.arange(len(owner)) + (self._first[nodes + 1] - np.cumsum(counts))[owner]
        fits = self.label[arcs] == labels[owner]
        return owner[fits], arcs[fits]


@per_model
def design(model: Model, order: int | None) -> Diagnoser:
    return Diagnoser(model, order)
