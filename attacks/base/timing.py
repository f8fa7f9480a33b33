"""When an attack is active, and the values that it draws per run."""

from collections.abc import Sequence

import numpy as np

from testbed import Attack, Batch, ConfigError, Events, Intruder, NotApplicable, Simulation
from testbed.model import Noise
from testbed.toolkit import Bools, Count, Floats, NonNegative, Positive, Real, below, exact, settings

_ROUNDING = 1e-13
"""A state that misses a level by this share has reached it, as with a guard."""


@settings
class Between:
    """A value that each run draws anew, uniformly between two ends. In a config it is `{low: 20, high: 40}`.

    Args:
        low: The lowest value, in the unit of the setting that it stands for.
        high: The highest.

    Examples:
        A bias whose size and start differ from run to run:

        >>> from attacks import Between, Bias
        >>> Bias(size=Between(low=0.5, high=1), start={"low": 20, "high": 40}).start
        Between(low=20.0, high=40.0)
    """

    low: Real
    high: Real

    def __post_init__(self) -> None:
        if self.low > self.high:
            raise ConfigError("high", f"should be at least low, which is {self.low:g}")


@settings
class Trigger:
    """A start or an end that waits for something to happen in the true plant.

    Give either `event`, or `state` with `above`, `below` or both.

    Args:
        event: The name of an event, observable or not.
        count: Which occurrence of the event to wait for, from 1.
        state: The name of a state. It fires at the first sample at which that is within the levels.
        above: The state must be at least this, in its unit.
        below: The state must be at most this.
        after: Further seconds to wait from then on.

    Examples:
        >>> from attacks import Bias, Trigger
        >>> Bias(start=Trigger(event="sensor_1", after=2), end=Trigger(state="position", above=60)).end.above
        60.0
    """

    event: str | None = None
    count: Count = 1
    state: str | None = None
    above: Real | None = None
    below: Real | None = None
    after: NonNegative = 0.0

    def __post_init__(self) -> None:
        if (self.event is None) == (self.state is None):
            raise ConfigError("", "a trigger needs either event or state")
        if (self.state is None) != (self.above is None and self.below is None):
            raise ConfigError("", "a state needs above or below, and an event takes neither")
        if self.state is not None and self.count > 1:
            raise ConfigError("count", "applies to an event only")
        if self.above is not None and self.below is not None and self.above > self.below:
            raise ConfigError("below", f"should be at least above, which is {self.above:g}")


Amount = Real | Between
"""The type of a setting that is a number, or a `Between` from which each run draws one. `drawn` reads it."""
When = NonNegative | Between | Trigger
"""The type of a start or an end: seconds, a `Between` of seconds, or a `Trigger`."""


def drawn(amount: float | Between, batch: Batch, key: str) -> Floats:
    """Give each run its value of a setting that may be a `Between`.

    Args:
        amount: The setting.
        batch: The runs.
        key: The setting's name, which also names its random stream.

    Returns:
        The values (runs,).
    """
    if not isinstance(amount, Between):
        return np.full(batch.size, amount)
    spread = Noise([(amount.high - amount.low) / 2], "uniform")
    return (amount.high + amount.low) / 2 + batch.stream(key).noise(spread)[:, 0]


@settings
class Timed(Attack):
    """The base class of attacks that act within a window of time. All built-in ones but `Combined` have it.

    `start` and `end` are each seconds, a `Between` from which each run draws them, or a `Trigger`. An attack
    acts only at the plant's samples. A subclass's `launch` returns a `TimedIntruder`.

    Args:
        start: The first instant of the attack.
        end: The first instant without it; by default never. A trigger here counts from the start on.
        duration: Seconds that it lasts at most.
        every: Seconds after which it comes back for another `duration`, until `end`.
    """

    start: When = 0.0
    end: When | None = None
    duration: Positive | None = None
    every: Positive | None = None

    def __post_init__(self) -> None:
        for key in ("start", "end"):
            if isinstance(when := getattr(self, key), Between) and when.low < 0:
                raise ConfigError(f"{key}.low", f"should not be negative, not {when.low:g}")
        if (latest := _latest(self.end)) < np.inf and exact(latest) <= exact(_earliest(self.start)):
            raise ConfigError("end", f"should come after the start at {_earliest(self.start):g} s")
        if self.every is not None and self.duration is not None and exact(self.every) < exact(self.duration):
            raise ConfigError("every", f"should be at least the duration of {self.duration:g} s")

    def time_limits(self, horizon: float) -> tuple[float, float, float]:
        """When the attack can act within a run, as an `Offset` states it.

        Args:
            horizon: The length of a run, in seconds.

        Returns:
            The earliest start, the latest start, and for how long an attack that starts at the earliest can
            stay active, all in seconds.
        """
        earliest, latest, stop = _earliest(self.start), _latest(self.start), _latest(self.end)
        return earliest, min(latest, horizon), min(min(stop, horizon) - earliest, self.duration or np.inf)


class TimedIntruder(Intruder):
    """The base class of intruders that know whether their `Timed` attack is active.

    `observe` keeps the attributes below up to date, so call it first if you override it. A run in which the
    attack is never active at a sample has no start, and so counts as not attacked.

    Args:
        attack: The settings.
        batch: The runs to attack.

    Attributes:
        active: (runs,) of bool: whether the attack acts at this sample.
        opening: (runs,) of bool: whether it has just begun to, or come back.
        closing: (runs,) of bool: whether it has just ceased to.
        elapsed: (runs,): the seconds since `started`, where it is active.
        sampling: The times of the plant's samples.
    """

    attacked_sensors: Sequence[int] | None = ()
    once = False
    """Whether it acts only at the first sample of its window, each time that this opens."""
    switches = False
    """Whether it forces or blocks changes of mode. A plant whose modes are no switches is then refused."""

    def __init__(self, attack: Timed, batch: Batch) -> None:
        super().__init__(batch)
        self.sampling = sampling = batch.model.sampling
        if sampling.span(earliest := _earliest(attack.start)) > sampling.span(batch.horizon):
            raise ConfigError("start", f"{earliest:g} s is after the horizon of {batch.horizon:g} s")
        if attack.every is not None and attack.duration is None:
            raise ConfigError("every", "needs a duration")
        self._duration = sampling.span(attack.duration or np.inf)
        self._every = attack.every and sampling.span(attack.every)
        self._start, self._end = _Moment(attack.start, batch, "start"), _Moment(attack.end, batch, "end")
        self._never: Bools = np.zeros(batch.size, dtype=bool)
        self.active = self.opening = self.closing = self._never
        self.elapsed: Floats = np.zeros(batch.size)
        self._burst, self._hit = np.full((2, batch.size), -1.0)
        self._steady_until = -np.inf

    def inspect(self, truth: Simulation) -> None:
        if self.switches and not truth.switchable:
            raise NotApplicable("modes that can be switched; here they follow from the state alone")

    def observe(self, time: float, truth: Simulation, events: Events) -> None:
        self.elapsed = time - self._start.time
        if time < self._steady_until:
            self.opening = self.closing = self._never
            return
        self._start.watch(time, truth, events, None)
        self._end.watch(time, truth, events, self._start.time)
        start, end = self._start.time, self._end.time
        self.elapsed = time - start
        slack = self.sampling.slack(time)
        within, burst = self.elapsed + slack, np.zeros_like(start)
        if self._every is not None:
            burst, within = np.divmod(within, self._every)
        active = (time >= start) & (time < end) & (within < max(self._duration, 2 * slack))
        if self.once:
            active &= burst != self._hit
            self._hit[active] = burst[active]
        self.opening = active & (~self.active | (burst != self._burst))
        self.closing = self.active & ~active
        self.active, self._burst = active, burst
        self.started = np.where(active, start, self.started)
        if self._start.known and self._end.known and self._every is None and not (self.once and active.any()):
            edges = np.concatenate([start, end, start[active] + self._duration])
            self._steady_until = float(edges[edges >= time].min(initial=np.inf)) - self.sampling.shortest / 2


class _Moment:
    """A start or an end in each run; inf while its trigger has not fired."""

    def __init__(self, when: When | None, batch: Batch, key: str) -> None:
        self._trigger = trigger = when if isinstance(when, Trigger) else None
        self.known = trigger is None
        fixed = np.inf if when is None or isinstance(when, Trigger) else when
        self._sampling = sampling = batch.model.sampling
        self.time = sampling.tidy(
            drawn(fixed if isinstance(fixed, Between) else sampling.span(fixed), batch, key)
        )
        self._after = sampling.span(trigger.after) if trigger else 0.0
        self._seen = np.zeros(batch.size, dtype=int)
        if trigger is not None and trigger.event is not None:
            with below(f"{key}.event"):
                self._index = batch.model.event_index(trigger.event)
        elif trigger is not None:
            with below(f"{key}.state"):
                self._index = batch.model.state_index(str(trigger.state))

    def watch(self, time: float, truth: Simulation, events: Events, since: Floats | None) -> None:
        """Only what happens strictly after `since` counts."""
        trigger = self._trigger
        if trigger is None or self.known:
            return
        if trigger.state is not None:
            x = truth.state[:, self._index]
            fires = np.isinf(self.time) if since is None else np.isinf(self.time) & (since < time)
            if trigger.above is not None:
                fires &= x >= trigger.above - _ROUNDING * abs(trigger.above)
            if trigger.below is not None:
                fires &= x <= trigger.below + _ROUNDING * abs(trigger.below)
            if fires.any():
                self.time[fires] = self._sampling.tidy(time + self._after)
        elif len(events):
            matching = events.where(events.event == self._index)
            for run, at in zip(matching.run, self._sampling.tidy(matching.time), strict=True):
                if since is None or since[run] < at:
                    self._seen[run] += 1
                    if self._seen[run] == trigger.count:
                        self.time[run] = self._sampling.tidy(at + self._after)
        self.known = bool(np.isfinite(self.time).all())


def _earliest(when: When | None) -> float:
    if isinstance(when, Trigger):
        return when.after
    return when.low if isinstance(when, Between) else when or 0.0


def _latest(when: When | None) -> float:
    if when is None or isinstance(when, Trigger):
        return np.inf
    return when.high if isinstance(when, Between) else when
