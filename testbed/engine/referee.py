"""Holds a guarantee against the truth of each run."""

import numpy as np

from testbed.engine.contracts import Events, Guarantee, Intruder
from testbed.jit import Bools, Floats, Ints
from testbed.model import Model


class Referee:
    """Finds the sample by which an alarm is first promised, whatever the attack's magnitude.

    due        (runs,): that sample's time, or inf
    magnitude  (runs,): the attack's absolute magnitude, or NaN before it starts
    """

    def __init__(self, guarantee: Guarantee, model: Model, runs: int) -> None:
        self.guarantee = guarantee
        self.due: Floats = np.full(runs, np.inf)
        self.magnitude: Floats = np.full(runs, np.nan)
        promises = guarantee.promises
        self._events = [None if p.event is None else model.event_index(p.event) for p in promises]
        self._allowed = [np.isin(model.mode_numbers, list(p.modes or model.mode_numbers)) for p in promises]
        self._deadlines = np.full((len(promises), runs), np.inf)
        self._passed = np.zeros((len(promises), runs), dtype=bool)
        self._open = np.ones(runs, dtype=bool)
        self._mode: Ints | None = None
        self._finished, self._earliest = False, np.inf  # no deadline lies before it
        self._sampling = model.sampling

    def finished(self, alive: Bools) -> bool:
        """Whether no alarm can still fall due in the first runs of the batch, of which these go on."""
        return not np.count_nonzero(self._open[: len(alive)] & alive)

    def step(self, time: float, intruder: Intruder, mode: Ints, events: Events) -> None:
        if self._finished:
            return
        before, self._mode = mode if self._mode is None else self._mode, mode.copy()
        magnitude, elapsed = intruder.magnitude(), time - intruder.started
        self._open &= (elapsed < 0) | ~np.isnan(magnitude)  # an attack that has paused is promised nothing
        watched = self._open & (elapsed >= 0)
        np.abs(magnitude, out=self.magnitude, where=watched)
        slack = 2 * self._sampling.slack(time)
        for k, promise in enumerate(self.guarantee.promises):
            if promise.event is not None and promise.modes is None and not len(events):
                continue
            deadline, allowed = self._deadlines[k], self._allowed[k]
            if promise.event is None:
                late = elapsed >= promise.after - slack
                triggered = late & ~self._passed[k]
                self._passed[k] = late & (not promise.recurring)
            else:
                triggered = np.zeros(len(mode), dtype=bool)
                if len(events):
                    since = events.time - intruder.started[events.run]
                    triggered[
                        events.run[(events.event == self._events[k]) & (since >= promise.after - slack)]
                    ] = True
            if promise.modes is not None:
                triggered &= allowed[before] & allowed[mode]
                deadline[~allowed[mode]] = np.inf
            if np.count_nonzero(triggered):
                deadline[triggered & np.isinf(deadline)] = time + promise.within
                self._earliest = min(self._earliest, time + promise.within)
        if self._earliest <= time + slack:
            reached = watched & (self._deadlines <= time + slack).any(axis=0)
            self.due[reached] = time
            self._open &= ~reached
        self._finished = not np.count_nonzero(self._open)
