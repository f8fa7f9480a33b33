"""Attacks that pass off old values as fresh ones."""

from collections import deque
from dataclasses import replace

import numpy as np

from attacks.base import Falsifier, SignalAttack, When
from testbed import Batch, ConfigError, Intruder
from testbed.toolkit import Floats, Positive, periods, settings


@settings
class Freeze(SignalAttack):
    """Holds sensors or actuators at the value of the attack's first sample.

    `start`, `end`, `duration` and `every` say when it acts; see `attacks.base.Timed`.

    Args:
        signal: A sensor or an actuator, a list of them, or all "sensors" or "actuators"; by default the first
            sensor.
    """

    def launch(self, batch: Batch) -> Intruder:
        return _Freezer(self, batch)


@settings
class Delay(SignalAttack):
    """Passes off old values of sensors or actuators as fresh ones.

    It gives the latest value that is at least `delay` old, or else the run's first.

    `start`, `end`, `duration` and `every` say when it acts; see `attacks.base.Timed`.

    Args:
        signal: A sensor or an actuator, a list of them, or all "sensors" or "actuators"; by default the first
            sensor.
        delay: In seconds; by default 10 samples.
    """

    delay: Positive | None = None

    def launch(self, batch: Batch) -> Intruder:
        return _Delayer(self, batch)


@settings
class Replay(SignalAttack):
    """Records sensors or actuators before the attack, and then plays the recording in a loop.

    `end`, `duration` and `every` say how long it acts; see `attacks.base.Timed`.

    Args:
        signal: A sensor or an actuator, a list of them, or all "sensors" or "actuators"; by default the first
            sensor.
        start: Seconds above 0, a `Between` or a `Trigger`; by default half of the horizon.
        length: The seconds before the start that are played, or as much of them as there is; by default a
            quarter of the horizon.
    """

    start: When | None = None  # type: ignore[assignment]
    length: Positive | None = None

    def launch(self, batch: Batch) -> Intruder:
        if self.start == 0:
            raise ConfigError("start", "should be later than 0, so that there is something to replay")
        return _Player(replace(self, start=batch.horizon / 2) if self.start is None else self, batch)


class _Freezer(Falsifier):
    def __init__(self, attack: Freeze, batch: Batch) -> None:
        super().__init__(attack, batch)
        self._frozen = {signal: np.zeros(batch.size) for signal in self.signals}

    def falsify(self, time: float, signal: str, values: Floats) -> Floats:
        np.copyto(self._frozen[signal], values, where=self.opening)
        return self._frozen[signal]


class _Delayer(Falsifier):
    remembers = True

    def __init__(self, attack: Delay, batch: Batch) -> None:
        super().__init__(attack, batch)
        self._delay = self.sampling.span(attack.delay or 10 * batch.model.period)
        self._past: dict[str, deque[tuple[float, Floats]]] = {signal: deque() for signal in self.signals}

    def falsify(self, time: float, signal: str, values: Floats) -> Floats:
        past = self._past[signal]
        past.append((time, values.copy()))
        while len(past) > 1 and past[1][0] <= time - self._delay + self.sampling.slack(time):
            past.popleft()
        return past[0][1]


class _Player(Falsifier):
    """Each run has a ring of samples, which stops turning at the attack's first sample."""

    remembers = True

    def __init__(self, attack: Replay, batch: Batch) -> None:
        super().__init__(attack, batch)
        seconds = min(attack.length or batch.horizon / 4, batch.horizon)
        samples = max(round(periods(seconds, batch.model.period)), 1)
        self._runs = np.arange(batch.size)
        self._tapes = {signal: np.zeros((samples, batch.size)) for signal in self.signals}
        self._counts = {signal: np.zeros((2, batch.size), dtype=int) for signal in self.signals}

    def falsify(self, time: float, signal: str, values: Floats) -> Floats:
        tape, (recorded, played) = self._tapes[signal], self._counts[signal]
        recording = (self.started > time) | (recorded == 0)
        tape[recorded[recording] % len(tape), recording] = values[recording]
        recorded += recording
        kept = np.minimum(recorded, len(tape))
        position = (recorded - kept + played % kept) % len(tape)
        played += self.active
        return tape[position, self._runs]
