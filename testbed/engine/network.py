"""The network between sensors, controller and actuators."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from testbed.engine.contracts import Batch, Link
from testbed.jit import Floats, any_nan
from testbed.model.sampling import periods


@dataclass(slots=True)
class _Packets:
    """One sample of one signal in every run. `arrival` is inf once a packet is delivered or lost."""

    taken: float
    values: Floats
    arrival: Floats


class _Channel:
    """The link of one signal."""

    def __init__(self, link: Link, batch: Batch) -> None:
        self._link = link
        self._stream = batch.stream("link")
        self._flying: deque[_Packets] = deque()
        self._sampling = sampling = batch.model.sampling
        self._early = min(1e-6, sampling.shortest / 1000) if link.jitter else 0.0
        """Seconds by which a packet with jitter may miss a sample and still count. Seeded rows rest on it."""
        self._due = 0

    def send(self, time: float, values: Floats) -> Floats:
        """Returns what will arrive of `values`, with NaN for what will not."""
        link = self._link
        if link.period is not None:
            now = math.floor((time + self._sampling.slack(time)) / link.period)
            if now < self._due:
                return np.full(len(values), np.nan)
            self._due = now + 1
        chance, jitter = self._stream.uniform(2).T  # always both, so that sweeps over a link stay paired
        if link.quantum:
            values = np.round(values / link.quantum) * link.quantum
        values = np.where(chance < (link.loss or 0.0), np.nan, values)
        arrival = time + (link.delay or 0.0) + (link.jitter or 0.0) * jitter
        self._flying.append(_Packets(time, values, np.where(np.isnan(values), np.inf, arrival)))
        return values

    def receive(self, time: float, values: Floats, taken: Floats) -> None:
        """Write the newest packet that has arrived since the last call, and when it was taken."""
        values[:] = taken[:] = np.nan
        now = time + max(self._sampling.slack(time), self._early)
        for packets in self._flying:
            here = packets.arrival <= now
            values[here], taken[here], packets.arrival[here] = packets.values[here], packets.taken, np.inf
        while self._flying and self._flying[0].taken + self._link.latency <= time:
            self._flying.popleft()


class Network:
    """The links of all sensors, or of all actuators. Arrays are (runs, signals), and new at each call.

    arrived    the newest value that arrived at this sample, or NaN
    age        the seconds since that value was taken
    held       the latest value known, which a packet that has been overtaken does not replace
    held_age   the same for it; inf before the first packet
    surviving  this sample's own values as they will arrive, or NaN
    """

    def __init__(self, signals: Sequence[str], batch: Batch, at_rest: Callable[[], Floats]) -> None:
        """`at_rest` gives what is held before the first packet. It is called only if that is needed."""
        links = {i: batch.links[name] for i, name in enumerate(signals) if name in batch.links}
        self._channels = {i: _Channel(link, batch.part(signals[i])) for i, link in links.items()}
        self._sampling = batch.model.sampling
        self.latency = max((link.latency for link in links.values()), default=0.0)
        self.held: Floats = np.zeros((batch.size, len(signals)))
        self._at_rest = at_rest
        self._fresh = np.zeros_like(self.held)
        self._fresh.setflags(write=False)
        self.arrived = self.surviving = self.held
        self.age = self.held_age = self._fresh
        self._held_taken: Floats | float = -np.inf

    @property
    def ideal(self) -> bool:
        return not self._channels

    def carry(self, time: float, values: Floats) -> None:
        """Send `values`, in which NaN is a suppressed packet, and receive what is due."""
        if self.ideal and not any_nan(values):
            values.setflags(write=False)
            self.arrived = self.held = self.surviving = values
            self.age = self.held_age = self._fresh
            self._held_taken = time
            return
        self.surviving, self.arrived = values.copy(), values.copy()
        taken = np.where(np.isnan(values), np.nan, time)
        for i, channel in self._channels.items():
            self.surviving[:, i] = channel.send(time, values[:, i])
            channel.receive(time, self.arrived[:, i], taken[:, i])
        newer = taken > self._held_taken
        if time == 0 and not newer.all():
            self.held = self._at_rest()
        self.held = np.where(newer, self.arrived, self.held)
        self._held_taken = np.where(newer, taken, self._held_taken)
        self.age, self.held_age = time - taken, time - self._held_taken
        for array in (self.arrived, self.held, self.surviving, self.age, self.held_age):
            array.setflags(write=False)

    def lag(self, horizon: float) -> int:
        """After how many further samples every packet of a sample has arrived."""
        sampling = self._sampling
        if not self.latency or sampling.regular:
            return math.ceil(periods(self.latency, sampling.shortest))
        times = sampling.times(horizon)
        return int(
            (np.searchsorted(times, sampling.tidy(times + self.latency)) - np.arange(len(times))).max()
        )
