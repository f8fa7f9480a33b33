"""The discrete observer: which modes are possible, given the observable events so far."""

import copy
from collections.abc import Iterable
from typing import Self

import numpy as np

from testbed.estimation.observations import Events
from testbed.jit import Bools, Ints, kernel
from testbed.kernels.sparing import sparing
from testbed.model import Model
from testbed.model.cache import per_model

Estimate = frozenset[int]


class DiscreteObserver:
    """The subset construction, equation (10) of the conflict paper, closed over unobservable transitions.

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


@per_model
def discrete_observer(model: Model) -> DiscreteObserver:
    return DiscreteObserver(model)


class ModeObserver:
    """Keeps the set of modes that are possible, given the observable events so far.

    It reads no measurement, so it applies to any model. The true mode is in the set as long as events arrive
    in order and none is lost or forged. After an event that no possible mode can emit, it starts again from
    the modes to which that event can lead.

    Args:
        model: The plant's model.
        runs: The number of runs in the batch.

    Attributes:
        modes: Whether each mode is possible, (runs, modes), in the order of `model.modes`.
        impossible: For each run, the position in `model.events` of an impossible event in the latest step, or
            -1 if there was none.

    Examples:
        The train of the second run passes the first track sensor:

        >>> import numpy as np
        >>> from plants import TrainGate
        >>> from testbed import Events
        >>> from testbed.estimation import ModeObserver
        >>> observer = ModeObserver(TrainGate().model(), runs=2)
        >>> observer.step(Events(run=np.array([1]), event=np.array([0]), time=np.array([47.0])))
        >>> observer.modes.tolist()
        [[True, False, False], [False, True, False]]
    """

    def __init__(self, model: Model, runs: int) -> None:
        self.automaton = discrete_observer(model)
        # Positions in `automaton.estimates`, now and one sample ago
        self.estimate = self.before = np.full(runs, self.automaton.initial)
        self.impossible = self._none = np.full(runs, -1)
        self.modes = self.automaton.members[self.estimate]

    def copy(self) -> Self:
        """An observer whose steps leave this one as it is."""
        twin = copy.copy(self)
        twin.modes = self.modes.copy()
        return twin

    def step(self, events: Events) -> None:
        """Take in the events of one sample.

        Args:
            events: The observable events since the sample before, such as `seen.events`.
        """
        self.before, self.impossible = self.estimate, self._none
        if len(events.run):
            self.estimate, self.impossible = self.estimate.copy(), self._none.copy()
            follow = sparing(_follow, len(events.run))
            follow(self.automaton.following, events.run, events.event, self.estimate, self.impossible)
            self.modes[events.run] = self.automaton.members[self.estimate[events.run]]


@kernel
def _follow(following: Ints, runs: Ints, events: Ints, estimate: Ints, impossible: Ints) -> None:
    for k in range(len(runs)):
        run, event = runs[k], events[k]
        successor = following[estimate[run], event]
        if successor < 0:
            impossible[run] = event
            successor = max(following[0, event], 0)
        estimate[run] = successor
