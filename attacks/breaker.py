"""Attacks on the circuit breakers of a network, built from the lines that each mode has open."""

from collections.abc import Callable, Iterable
from typing import Annotated
from weakref import WeakKeyDictionary

import numpy as np
from pydantic import Field

from attacks.base import Between, Timed, TimedIntruder, Trigger, When
from testbed import Batch, ConfigError, Events, Intruder, NotApplicable, Simulation
from testbed.model import Model
from testbed.toolkit import Whole, settings, unknown

Lines = frozenset[tuple[int, int]]
Pair = tuple[Whole, Whole]


@settings
class Breaker(Timed):
    """Opens circuit breakers in a network, such as the tie lines of `plants.PowerGrid`.

    By default it isolates the first node. Afterwards it closes the lines again that were closed before and
    that no other `Breaker` holds open. The plant needs a mode for each set of open lines that can arise.

    `start`, `end`, `duration` and `every` say when it acts; see `attacks.base.Timed`.

    Args:
        node: A node whose lines are all opened, or a list of nodes.
        line: A line to open, as the pair of its nodes, or a list of such pairs.
    """

    node: Whole | Annotated[tuple[Whole, ...], Field(min_length=1)] | None = None
    line: Pair | Annotated[tuple[Pair, ...], Field(min_length=1)] | None = None

    def launch(self, batch: Batch) -> Intruder:
        return _Opener(self, batch)


class _Opener(TimedIntruder):
    switches = True

    def __init__(self, attack: Breaker, batch: Batch) -> None:
        self.lines = _chosen_lines(attack, batch.model)
        super().__init__(attack, batch)
        self.window = _widest_window(attack, self.sampling.span)
        self._key = "node" if attack.line is None else "line"

    def inspect(self, truth: Simulation) -> None:
        super().inspect(truth)
        if all(self.lines <= truth.model.modes[position].open_lines for position in np.unique(truth.mode)):
            raise ConfigError(
                self._key, f"there is nothing to open: the plant starts with {_text(self.lines)}"
            )
        if truth not in _BOARDS:
            _BOARDS[truth] = _Switchboard(truth)
        self._board = _BOARDS[truth]
        self._board.join(self, self._key)

    def observe(self, time: float, truth: Simulation, events: Events) -> None:
        super().observe(time, truth, events)
        if self is self._board.openers[-1]:  # all have seen this sample, so one switch serves them all
            self._board.operate(time, truth)


class _Switchboard:
    """The breakers of one simulation. A line is open while any attack holds it, or if it would be anyway."""

    def __init__(self, truth: Simulation) -> None:
        self.openers: list[_Opener] = []
        self._modes = truth.model.modes
        self._numbers = {mode.open_lines: mode.number for mode in self._modes}
        if len(self._numbers) < len(self._modes):
            raise NotApplicable("modes that differ in their open lines")
        self._own = truth.mode.copy()
        """Each run's mode if no Breaker were active."""
        self._left = truth.mode.copy()
        """Each run's mode after the last `operate`."""
        self._possible = {(self._modes[k].open_lines, 0.0, np.inf) for k in np.unique(truth.mode)}
        """The sets of lines that may be open together, each with the times between which it can happen."""

    def join(self, opener: _Opener, key: str) -> None:
        for lines, first, last in list(self._possible):
            first, last = max(first, opener.window[0]), min(last, opener.window[1])
            if first < last:
                self._number(lines | opener.lines, key)
                self._possible.add((lines | opener.lines, first, last))
        self.openers.append(opener)

    def operate(self, time: float, truth: Simulation) -> None:
        due = truth.mode != self._left  # something else has switched these
        self._own[due] = truth.mode[due]
        for opener in self.openers:
            due |= opener.opening | opener.closing
        if not due.any():
            return
        runs = np.flatnonzero(due)
        cases = np.column_stack([self._own[runs], *(opener.active[runs] for opener in self.openers)])
        for case in np.unique(cases, axis=0):
            held = (opener.lines for opener, active in zip(self.openers, case[1:], strict=True) if active)
            number = self._number(self._modes[case[0]].open_lines.union(*held), "attack")
            truth.force(runs[(cases == case).all(axis=1)], number, time)
        self._left = truth.mode.copy()

    def _number(self, lines: Lines, key: str) -> int:
        if lines not in self._numbers:
            raise ConfigError(key, f"this can leave {_text(lines)}, and the plant has no mode for that")
        return self._numbers[lines]


_BOARDS: WeakKeyDictionary[Simulation, _Switchboard] = WeakKeyDictionary()
"""The parts of a combined attack share nothing but the simulation, so they find each other by it."""


def _chosen_lines(attack: Breaker, model: Model) -> Lines:
    known = sorted({line for mode in model.modes for line in mode.open_lines})
    if not known:
        raise NotApplicable("lines with circuit breakers")
    ends = sorted({node for line in known for node in line})
    nodes = [attack.node] if isinstance(attack.node, int) else attack.node or []
    if attack.node is None and attack.line is None:
        nodes = ends[:1]
    for node in nodes:
        if node not in ends:
            raise ConfigError(
                "node", f"no line ends at node {node}. Choose from: {', '.join(map(str, ends))}."
            )
    pairs = np.sort(np.reshape(attack.line or (), (-1, 2))).tolist()
    lines = [(first, second) for first, second in pairs]
    for line in lines:
        if line not in known:
            raise ConfigError("line", unknown("line", list(line), map(list, known)))
    return frozenset([*lines, *(line for line in known if set(line) & set(nodes))])


def _widest_window(attack: Timed, span: Callable[[float], float]) -> tuple[float, float]:
    """No run is attacked before the first of these times, or from the second on."""
    (first, latest_start), (_, last) = _span(attack.start), _span(attack.end)
    if attack.duration is not None and attack.every is None:
        last = min(last, latest_start + attack.duration)
    return span(first), span(last)


def _span(when: When | None) -> tuple[float, float]:
    if when is None or isinstance(when, Trigger):
        return 0.0, np.inf
    return (when.low, when.high) if isinstance(when, Between) else (when, when)


def _text(lines: Iterable[tuple[int, int]]) -> str:
    return ", ".join(f"{first}-{second}" for first, second in sorted(lines)) + " open"
