"""Attacks on the observable events. The plant still switches; only what the operator hears changes."""

import numpy as np

from attacks.base import Amount, Between, Names, Timed, TimedIntruder, chosen, drawn
from testbed import Batch, ConfigError, Events, Intruder, NotApplicable
from testbed.model import Noise
from testbed.toolkit import Bools, Share, settings


@settings
class DropEvents(Timed):
    """Keeps observable events from reaching the operator. The plant still switches.

    `start`, `end`, `duration` and `every` say when it acts; see `attacks.base.Timed`.

    Args:
        event: The name of an event, or a list of them; by default all observable ones.
        probability: That each is suppressed.
    """

    event: Names | None = None
    probability: Share = 1.0

    def launch(self, batch: Batch) -> Intruder:
        return _Dropper(self, batch)


@settings
class DelayEvents(Timed):
    """Delivers observable events late, with a timestamp to match. The plant still switches on time.

    `start`, `end`, `duration` and `every` say when it acts; see `attacks.base.Timed`.

    Args:
        event: The name of an event, or a list of them; by default all observable ones.
        delay: In seconds: a number or a `Between`.
    """

    event: Names | None = None
    delay: Amount = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if (least := self.delay.low if isinstance(self.delay, Between) else self.delay) < 0:
            raise ConfigError("delay", f"should not be negative, not {least:g}")

    def launch(self, batch: Batch) -> Intruder:
        return _Postponer(self, batch)


@settings
class InsertEvent(Timed):
    """Reports an event that has not happened: at the attack's first sample, and each time that it comes back.

    `start`, `end`, `duration` and `every` say when it acts; see `attacks.base.Timed`.

    Args:
        event: The event's name; by default the first observable one.
    """

    event: str | None = None

    def launch(self, batch: Batch) -> Intruder:
        return _Forger(self, batch)


class _Listener(TimedIntruder):
    def __init__(self, attack: Timed, event: Names | None, batch: Batch) -> None:
        super().__init__(attack, batch)
        observable = batch.model.observable_events
        if not observable:
            raise NotApplicable("observable events")
        listed = observable if event is None else chosen("event", event, "observable event", observable)
        self.targets = np.array([batch.model.event_index(name) for name in listed])

    def hits(self, events: Events) -> Bools:
        """Which of the events that are due at this sample the attack gets hold of."""
        return self.active[events.run] & np.isin(events.event, self.targets)


class _Dropper(_Listener):
    def __init__(self, attack: DropEvents, batch: Batch) -> None:
        super().__init__(attack, attack.event, batch)
        self._stream, self._probability = batch.stream("loss"), attack.probability

    def events(self, time: float, events: Events) -> Events:
        if not len(events):
            return events
        chance = (self._stream.noise(Noise([1.0], "uniform"), events.run)[:, 0] + 1) / 2
        return events.where(~(self.hits(events) & (chance < self._probability)))


class _Postponer(_Listener):
    def __init__(self, attack: DelayEvents, batch: Batch) -> None:
        super().__init__(attack, attack.event, batch)
        delay = attack.delay if isinstance(attack.delay, Between) else self.sampling.span(attack.delay)
        self._delay = drawn(delay, batch, "delay")
        self._held = Events.joined([])

    def events(self, time: float, events: Events) -> Events:
        if not len(events) and not len(self._held):
            return events
        hits = self.hits(events)
        taken = events.where(hits)
        held = Events.joined(
            [self._held, Events(taken.run, taken.event, taken.time + self._delay[taken.run])]
        )
        due = held.time <= time + self.sampling.slack(time)
        self._held, released, passing = held.where(~due), held.where(due), events.where(~hits)
        both = Events.joined([released, passing])
        # Runs with nothing released keep their order, even where jitter has crossed their timestamps.
        order = np.argsort(np.where(np.isin(both.run, released.run), both.time, 0.0), kind="stable")
        return Events(both.run[order], both.event[order], both.time[order])


class _Forger(_Listener):
    def __init__(self, attack: InsertEvent, batch: Batch) -> None:
        super().__init__(attack, attack.event, batch)

    def events(self, time: float, events: Events) -> Events:
        runs = np.flatnonzero(self.opening)
        return Events.joined(
            [events, Events(runs, np.full(len(runs), self.targets[0]), np.full(len(runs), time))]
        )
