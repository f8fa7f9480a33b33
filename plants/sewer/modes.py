"""The modes of a sewer, derived from its tanks, and how a step relates to them.

The mode at a sample says which tanks are at their limit at that sample, that is, which spilled during the
step that ended there. Its number is 1 plus 2^j for each such tank, the j-th (from 0) of those that can spill.

A mode's flow is the paper's (Table 3), and describes a step that begins and ends in that mode: a full tank's
row is its limit, and the tank below it gets the constant coupling * limit. For any step, from mode p to q:

- Each level becomes min(its row in mode 1, its limit).
- If no tank begins to spill, the step follows the flow of q exactly, also out of a spill.
- If one does, the step may follow no single flow: that tank's row is the limit, but the tank below still gets
  the lower level from before. Each row is then the row of q, or of the mode of the tanks that are full in
  both p and q. Within a sample the transitions that end spills come first, so that mode lies on their path.
  Each transition's `early` states this: every level at the end of a spill, the tank's own at its beginning.

Limits are uncertain like every other coefficient. A flow is linear in its parameters, so coupling * limit
is a parameter of its own, with the range of that product. (Table 4 gives it the share of one factor, which
does not hold where both factors err the same way.)
"""

from collections.abc import Iterator, Sequence

import numpy as np

from testbed.model import AffineMap, Box, Mode, Parameter, Polyhedron, Reset, Transition
from testbed.toolkit import Floats

from .tanks import COEFFICIENTS, COUPLING, GAIN, LIMIT, RETENTION, Network

MM_PER_HOUR = 1 / 3.6e6
"""In m/s."""
_ROUNDING = 1e-9


class Automaton:
    """The parts of the model of a network whose coefficients are known up to the share `uncertainty`."""

    def __init__(self, network: Network, uncertainty: float) -> None:
        self._network = network
        self._low, self._high = network.nominal * (1 - uncertainty), network.nominal * (1 + uncertainty)
        self._size, self._spilling = len(network.levels), network.spilling
        self._positions = range(2 ** len(self._spilling))

    def parameters(self) -> list[Parameter]:
        found, low, high = [], self._low, self._high
        for i, into in enumerate(self._network.into):
            present = (True, into >= 0, self._network.gauge[i] >= 0, i in self._spilling)
            ranges = {COEFFICIENTS[k]: (low[k, i], high[k, i]) for k in range(4) if present[k]}
            if present[COUPLING] and present[LIMIT]:
                ranges["full_coupling"] = low[COUPLING, i] * low[LIMIT, i], high[COUPLING, i] * high[LIMIT, i]
            found += [Parameter(self._name(i, key), float(a), float(b)) for key, (a, b) in ranges.items()]
        return found

    def highest(self, start: Sequence[float], rain: Floats, noise: float) -> Floats:
        """Levels that the tanks never exceed: each one's limit, or its balance under the heaviest `rain`."""
        high, inflow, levels = self._high, np.full(self._size, float(noise)), self._high[LIMIT].copy()
        for i, (into, gauge) in enumerate(zip(self._network.into, self._network.gauge, strict=True)):
            if gauge >= 0:
                inflow[i] += high[GAIN, i] * MM_PER_HOUR * rain[gauge]
            if high[RETENTION, i] < 1:
                balance = inflow[i] / (1 - high[RETENTION, i])
                levels[i] = min(levels[i], max(start[i], balance) * (1 + _ROUNDING))
            if into >= 0:
                inflow[into] += high[COUPLING, i] * levels[i]
        return levels

    def modes(self, highest: Floats) -> list[Mode]:
        return [self._mode(position, highest) for position in self._positions]

    def transitions(self) -> list[Transition]:
        """For each mode in turn, one transition per tank that can spill."""
        return [self._transition(p, bit) for p in self._positions for bit in range(len(self._spilling))]

    def _mode(self, position: int, levels: Floats) -> Mode:
        full = [i for bit, i in enumerate(self._spilling) if position >> bit & 1]
        names = ", ".join(self._network.levels[i] for i in full)
        name = f"{names} {'spills' if len(full) == 1 else 'spill'}" if full else "no spill"
        flow = self._blank()
        flow.terms = dict(self._terms(full))
        lowest, highest = np.zeros(self._size), levels.copy()
        lowest[full], highest[full] = self._low[LIMIT, full], self._high[LIMIT, full]
        return Mode(position + 1, name, flow, Box(lowest, highest))

    def _terms(self, full: list[int]) -> Iterator[tuple[str, AffineMap]]:
        for i, (into, gauge) in enumerate(zip(self._network.into, self._network.gauge, strict=True)):
            if i in full:
                yield self._name(i, COEFFICIENTS[LIMIT]), self._term("c", i)
            else:
                yield self._name(i, COEFFICIENTS[RETENTION]), self._term("A", (i, i))
                if gauge >= 0:
                    yield self._name(i, COEFFICIENTS[GAIN]), self._term("E", (i, gauge), MM_PER_HOUR)
            if into >= 0 and into not in full:
                if i in full:
                    yield self._name(i, "full_coupling"), self._term("c", into)
                else:
                    yield self._name(i, COEFFICIENTS[COUPLING]), self._term("A", (into, i))

    def _transition(self, position: int, bit: int) -> Transition:
        """A spill ends with the rain, which is no condition on the state. It begins at the limit, which makes
        a guard only if the limit is known exactly."""
        i, ends = self._spilling[bit], position >> bit & 1
        guard = reset = None
        if not ends and (limit := self._low[LIMIT, i]) == self._high[LIMIT, i]:
            axis: Floats = np.eye(self._size)[i]
            guard, reset = Polyhedron.at_least(axis, limit), Reset(np.diag(1 - axis), limit * axis)
        event = f"{self._network.levels[i]}_spill_{'ends' if ends else 'begins'}"
        early = tuple(self._network.levels) if ends else (self._network.levels[i],)
        return Transition(position + 1, (position ^ 1 << bit) + 1, event, guard, False, reset, early)

    def _name(self, tank: int, key: str) -> str:
        return f"{self._network.levels[tank]}.{key}"

    def _blank(self) -> AffineMap:
        n = self._size
        return AffineMap(np.zeros((n, n)), E=np.zeros((n, len(self._network.gauges))))

    def _term(self, matrix: str, entry: int | tuple[int, int], weight: float = 1.0) -> AffineMap:
        term = self._blank()
        getattr(term, matrix)[entry] = weight
        return term
