"""Algorithm 2: the single constant fault that explains the residuals best, and its size.

J(f) = sum |r(h) - lambda f|^2 is minimised for each fault, with three additions to the paper:

- lambda is a filter, so lambda f is its response to a step. The step's onset is sought too: one of the
  samples from rho before the alarm up to it, or any earlier one. The sum starts rho samples before the alarm.
- The mode may change meanwhile, so each candidate follows its best few paths through the diagnoser. A
  change costs as much as one window with every residual at its threshold. Were it free, a switch could be
  invented to cancel a fault's onset, which the paper rules out by its Assumptions 1 and 4.
- Each residual is divided by its threshold, so units do not matter, nor does a row that is very uncertain.
"""

import numpy as np

from testbed.detectors.parity.diagnoser import Diagnoser
from testbed.detectors.parity.history import History, by_window
from testbed.jit import Floats, Ints

PATHS = 4
"""How many paths are kept for each fault and onset."""
_LARGEST, _TIE = 1e4, 1e-5
"""A weighted residual stays below the first, so that rounding stays below the second."""


def isolate(
    diagnoser: Diagnoser, history: History, runs: Ints, alarm: int, faults: int
) -> tuple[Ints, Floats]:
    """The fault of each of `runs`, whose alarm was at the history's entry `alarm`, and its size. They are -1
    and NaN where two faults fit equally well, or none fits better than no fault."""
    order = diagnoser.order
    start = max(alarm - order, 1 - len(history))
    onsets = [start - order, *range(alarm - order, alarm + 1)]
    shape = (len(runs), faults, len(onsets))
    starts = np.broadcast_to(history.nodes[start][runs, None, None], (*shape, len(diagnoser.states)))
    *index, node = np.nonzero(starts)
    candidate, sums = np.ravel_multi_index(tuple(index), shape), np.zeros((3, len(node)))
    for sample in range(start, 0):
        owner, arcs = diagnoser.leaving(
            node, history.labels[sample][runs[candidate // (faults * len(onsets))]]
        )
        candidate, node, sums = candidate[owner], diagnoser.target[arcs], sums[:, owner]
        run, fault, onset = np.unravel_index(candidate, shape)
        ages = sample - np.array(onsets)[onset]
        for window, pairs, distinct, position in by_window(diagnoser.window[arcs], runs[run]):
            threshold = diagnoser.threshold(window)
            relations = threshold.relations
            residuals = threshold.residuals(history.data(relations.order, sample)[distinct])
            weight = 1 / (residuals.hull + np.abs(residuals.values) / _LARGEST)
            response = np.cumsum([0 * relations.sensitivity[0], *relations.sensitivity], axis=0)
            lag = np.clip(ages[pairs] + 1, 0, relations.order + 1)
            sums[2, pairs] += len(relations) * ~diagnoser.stays[arcs[pairs]]
            for i in range(len(relations)):
                r = (residuals.values[:, i] * weight[:, i])[position]
                unit = response[lag, i, fault[pairs]] * weight[position, i]
                sums[:, pairs] += unit * unit, unit * r, r * r
        kept = _best(candidate, node, _fit(sums)[0])
        candidate, node, sums = candidate[kept], node[kept], sums[:, kept]
    return _decide(candidate // len(onsets), sums, len(runs), faults)


def _fit(sums: Floats) -> tuple[Floats, Floats]:
    """The least cost and its size, from the sums of lambda^2, lambda r, and r^2 plus the changes."""
    size = sums[1] / np.where(sums[0] > 0, sums[0], np.inf)
    return sums[2] - size * sums[1], size


def _best(candidate: Ints, node: Ints, cost: Floats) -> Ints:
    """The positions of each candidate's cheapest paths, no two of which end in one node."""
    order = np.lexsort((cost, node, candidate))
    order = order[(np.diff(candidate[order], prepend=-1) != 0) | (np.diff(node[order], prepend=-1) != 0)]
    order = order[np.lexsort((cost[order], candidate[order]))]
    return order[np.arange(len(order)) - np.searchsorted(candidate[order], candidate[order]) < PATHS]


def _decide(cell: Ints, sums: Floats, runs: int, faults: int) -> tuple[Ints, Floats]:
    """`cell` is each path's position in (runs, faults)."""
    cost, size = _fit(sums)
    order = np.lexsort((cost, cell))
    first = order[np.diff(cell[order], prepend=-1) != 0]
    costs, sizes = np.full((runs, faults + 1), np.inf), np.full((runs, faults + 1), np.nan)
    where = np.divmod(cell[first], faults)
    costs[where], sizes[where] = cost[first], size[first]
    np.minimum.at(costs[:, -1], cell // faults, sums[2])  # no fault at all
    winner, (lowest, second) = costs.argmin(axis=1), np.sort(costs, axis=1)[:, :2].T
    decided = (second > lowest * (1 + _TIE) + _TIE) & (winner < faults)
    return np.where(decided, winner, -1), np.where(decided, sizes[np.arange(runs), winner], np.nan)
