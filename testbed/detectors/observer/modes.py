"""The discrete observer: which modes are possible, given the observable events so far."""

import copy
from collections.abc import Iterable
from typing import Self

import numpy as np

from testbed.engine.contracts.events import Events
from testbed.jit import Bools, Ints, kernel
from testbed.model import Model

Estimate = frozenset[int]


class DiscreteObserver:
    """The subset construction of equation (10), with unobservable transitions closed over.

    estimates  the sets of mode numbers that can arise: first that of no knowledge, then the initial one
    members    (estimates, modes): the same as flags
    following  (estimates, events): the next estimate, or -1 if the event is impossible
    """

    UNKNOWN = 0

    def __init__(self, model: Model) -> None:
        self._model = model
        self.estimates: list[Estimate] = [frozenset(model.mode_numbers)]
        self.initial = self._position(self._closure(model.initial_modes))
        rows = []
        for estimate in self.estimates:  # grows while it is walked
            successors = (self._after(estimate, event) for event in model.events)
            rows.append([self._position(successor) if successor else -1 for successor in successors])
        self.following: Ints = np.array(rows, dtype=np.int64).reshape(len(rows), len(model.events))
        self.members: Bools = np.array([[q in e for q in model.mode_numbers] for e in self.estimates])

    @property
    def current_state_observable(self) -> bool:
        """Whether, from an unknown mode, a bounded number of events always reveals the current one."""
        return self.settles(self.members.sum(axis=1) == 1, self.UNKNOWN)

    def settles(self, good: Bools, start: int) -> bool:
        """Whether the estimate is `good` for ever after a bounded number of events from `start`. That
        fails if another can follow a cycle, or is a dead end."""
        successors = [set(row[row >= 0].tolist()) for row in self.following]
        late = self.reachable(start)
        while (later := {j for i in late for j in successors[i] or {i}}) != late:
            late = later
        return all(good[i] for i in late)

    def reachable(self, start: int) -> set[int]:
        found = {start}
        while (more := found | set(self.following[list(found)].ravel().tolist()) - {-1}) != found:
            found = more
        return found

    def _after(self, estimate: Estimate, event: str) -> Estimate:
        taken = (t for t in self._model.transitions if t.observable and t.event == event)
        return self._closure(t.target for t in taken if t.source in estimate)

    def _closure(self, modes: Iterable[int]) -> Estimate:
        found = frozenset(modes)
        hidden = [t for t in self._model.transitions if not t.observable]
        while (more := found | {t.target for t in hidden if t.source in found}) != found:
            found = more
        return found

    def _position(self, estimate: Estimate) -> int:
        if estimate not in self.estimates:
            self.estimates.append(estimate)
        return self.estimates.index(estimate)


class ModeTracker:
    """The discrete observer at work on a batch. After an impossible event it starts again from there.

    estimate    (runs,): positions in `observer.estimates`
    before      (runs,): the same, one sample ago
    modes       (runs, modes)
    impossible  (runs,): the impossible event of this sample, or -1
    """

    def __init__(self, observer: DiscreteObserver, runs: int) -> None:
        self.observer = observer
        self.estimate = self.before = np.full(runs, observer.initial)
        self.impossible = self._none = np.full(runs, -1)
        self.modes = observer.members[self.estimate]

    def fork(self) -> Self:
        """A copy whose steps leave this one as it is."""
        twin = copy.copy(self)
        twin.modes = self.modes.copy()
        return twin

    def step(self, events: Events) -> None:
        self.before, self.impossible = self.estimate, self._none
        if len(events):
            self.estimate, self.impossible = self.estimate.copy(), self._none.copy()
            _follow(self.observer.following, events.run, events.event, self.estimate, self.impossible)
            self.modes[events.run] = self.observer.members[self.estimate[events.run]]


@kernel
def _follow(following: Ints, runs: Ints, events: Ints, estimate: Ints, impossible: Ints) -> None:
    for run, event in zip(runs, events):  # noqa: B905 (Numba has no strict zip)
        successor = following[estimate[run], event]
        if successor < 0:
            impossible[run] = event
            successor = max(following[0, event], 0)
        estimate[run] = successor
