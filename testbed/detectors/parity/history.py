"""The latest samples of a batch, as the windows that the relations read."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from testbed.jit import Bools, Floats, Ints
from testbed.sets.intervals import VAST


class History:
    """Each entry is one sample; -1 is the latest.

    labels  (runs,): the observable events of the step that ended there
    nodes   (runs, nodes): where the diagnoser was before that step
    """

    def __init__(self, length: int) -> None:
        self._measured: deque[Floats] = deque(maxlen=length)
        self._commands: deque[Floats] = deque(maxlen=length)
        self.labels: deque[Ints] = deque(maxlen=length)
        self.nodes: deque[Bools] = deque(maxlen=length)

    def __len__(self) -> int:
        return len(self.labels)

    def add(self, measured: Floats, command: Floats, labels: Ints, nodes: Bools) -> None:
        self._measured.append(np.clip(measured, -VAST, VAST))
        self._commands.append(np.clip(command, -VAST, VAST))
        self.labels.append(labels)
        self.nodes.append(nodes)

    def data(self, order: int, end: int = -1) -> Floats:
        """(runs, data): the row (Y, U, 1) of the window that ends at `end`. Before time 0 all is missing."""
        samples, unseen = range(end - order, end + 1), np.full_like(self._measured[0], np.nan)
        Y = [self._measured[k] if k >= -len(self) else unseen for k in samples]
        U = [self._commands[max(k, -len(self))] for k in samples[:-1]]
        return np.hstack([*Y, *U, np.ones((len(unseen), 1))])


def by_window(windows: Ints, runs: Ints) -> Iterator[tuple[int, Ints, Ints, Ints]]:
    """Group pairs of a window and a run, so that each is evaluated once. Yields a window, the positions of
    its pairs, their distinct runs, and each pair's position among those."""
    order = np.argsort(windows, kind="stable")
    for pairs in np.split(order, np.flatnonzero(np.diff(windows[order])) + 1) if len(order) else ():
        yield int(windows[pairs[0]]), pairs, *np.unique(runs[pairs], return_inverse=True)
