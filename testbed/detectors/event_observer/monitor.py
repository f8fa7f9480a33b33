"""The event observer as a detector, for a model of the class (3) with Assumptions 2.1 to 2.6 and 4.1."""

import warnings
from collections.abc import Collection, Sequence

import numpy as np

from testbed.detectors.event_observer.design import Design, design, findings, verdict_on_gains
from testbed.detectors.event_observer.guarantee import guarantee
from testbed.detectors.event_observer.observer import Guess, Observer
from testbed.detectors.event_observer.timing import KINDS, Timing
from testbed.engine.contracts import (
    Assumption,
    Batch,
    Detector,
    Finding,
    Guarantee,
    Monitor,
    Observation,
    Offset,
    Verdict,
)
from testbed.errors import ConfigError, NotApplicable, unknown
from testbed.model import Model
from testbed.model.cache import per_model
from testbed.settings import NonNegative, Whole, settings


@settings
class Preset:
    """A start for plants that have this mode and this number of queues."""

    start: NonNegative
    mode: Whole
    x0: tuple[NonNegative, ...]


@settings
class EventObserver(Detector):
    """Estimates unmeasured queues from the times of a few events, and alarms if one is early or late.

    It keeps a window for the time of the next observable event. The score is an event's distance from the
    middle of its window, in tolerances. The diagnosis is `early`, `late`, `overdue` or `impossible`, and the
    event.

    Choose it for a plant that repeats a fixed cycle, such as a server or a traffic light, against attacks
    that change its pace or tamper with its events. It reads no sensor, so it misses attacks on sensors.

    It assumes a fixed cycle of modes in which the states change at constant rates, each mode ended by one
    state reaching zero, and that each observable event comes with the first sample after it. While the start,
    the rates and the timestamps keep the model's bounds, it raises no false alarm, and its bounds and modes
    hold the truth. It states a guarantee for attacks on actuators.

    The arguments are a first guess, which may be wrong, and so move the estimate alone. Alarms and bounds run
    from time 0, on what the model knows of the start.

    Args:
        start: The time at which the estimate starts, in seconds. By default 0.
        mode: The number of the mode that is believed to begin then. By default the plant's first.
        x0: The queues then, in their units. By default the middle of what they can be at time 0.
        preset: Other defaults for these three, as a mapping with all three keys. It is passed over on a plant
            that does not have that mode and that number of queues.

    Examples:
        A server that is slowed by a tenth:

        >>> import testbed
        >>> from attacks import Bias
        >>> from plants import SwitchingServer
        >>> from testbed.detectors import EventObserver
        >>> setup = dict(plant=SwitchingServer(), attack=Bias(signal="slowdown", size=0.1), runs=1)
        >>> runs = testbed.Study(**setup, detectors=[EventObserver()]).run(workers=1).runs
        >>> runs.detected.tolist()
        [True]
    """

    start: NonNegative | None = None
    mode: Whole | None = None
    x0: tuple[NonNegative, ...] | None = None
    preset: Preset | None = None

    def watch(self, batch: Batch) -> Monitor:
        found = _usable(batch.model)
        if self.start is not None and self.start > batch.horizon + batch.model.sampling.slack(batch.horizon):
            raise ConfigError("start", f"{self.start:g} s is after the horizon of {batch.horizon:g} s")
        return _Monitor(batch, found, self._guess(batch.model, found))

    def analysis(self, model: Model) -> Sequence[Finding]:
        return list(findings(model))

    def relies_on(self, model: Model) -> Collection[Assumption]:
        return ["ranges"]

    def guarantee(self, model: Model, offset: Offset) -> Guarantee:
        return guarantee(model, _usable(model), offset)

    def _guess(self, model: Model, found: Design) -> Guess:
        low, high = (np.delete(end, found.cycle.timer) for end in (found.initial.lower, found.initial.upper))
        default = self.preset
        if default is None or default.mode not in found.numbers or len(default.x0) != len(low):
            middle = np.where(np.isfinite(high), (low + high) / 2, low)
            default = Preset(start=0.0, mode=model.initial_modes[0], x0=tuple(middle.tolist()))
        mode = default.mode if self.mode is None else self.mode
        x0 = default.x0 if self.x0 is None else self.x0
        if mode not in found.numbers:
            raise ConfigError("mode", unknown("mode", mode, found.numbers))
        if len(x0) != len(low):
            raise ConfigError("x0", f"should have one entry for each of {', '.join(found.queues)}")
        start = default.start if self.start is None else self.start
        return Guess(model.sampling.span(start), found.numbers.index(mode), np.array(x0, dtype=float))


@per_model
def _usable(model: Model) -> Design:
    found = design(model)
    if not found.converges:
        raise NotApplicable("queues that the times of visible events reveal (assumption 4.1)")
    if found.gains.settling is None:
        warnings.warn_explicit(verdict_on_gains(found), UserWarning, "event_observer", 0)
    return found


class _Monitor(Monitor):
    def __init__(self, batch: Batch, found: Design, guess: Guess) -> None:
        model, cycle = batch.model, found.cycle
        self._noise = float(model.stamp_noise.bound[0])
        self._timing = Timing(cycle, found.initial, found.first, self._noise, found.rounding, batch.size)
        observer = Observer(cycle, found.gains, np.array(found.numbers), guess, found.first, batch.size)
        self._observer, self._previous, self._order = observer, 0.0, np.argsort(cycle.modes)
        visible = np.flatnonzero(cycle.observable)
        self._position = np.full(len(model.events) + 1, -1)
        self._position[cycle.events[visible]] = visible
        labels = [*(model.events[event] for event in cycle.events[visible]), "event"]
        self.diagnoses = [f"{kind} {label}" for label in labels for kind in KINDS]
        self._label = len(KINDS) * np.append(np.cumsum(cycle.observable) - 1, len(visible))
        self._extras = {
            **{f"estimate.{name}": observer.queues[:, i] for i, name in enumerate(found.queues)},
            f"estimate.{model.states[cycle.timer].name}": observer.timer,
            "observer_mode": observer.mode,
            "predicted": observer.predicted,
            "earliest": self._timing.window[0],
            "latest": self._timing.window[1],
        }

    def step(self, seen: Observation) -> Verdict:
        timing, time, previous = self._timing, float(seen.time), self._previous
        runs, events, stamps = seen.events.run, self._position[seen.events.event], seen.events.time
        timing.step(previous, time, runs, events, stamps)
        if len(runs):  # an absurd timestamp has raised its alarm, and would ruin the estimate for good
            stamps = np.fmax(np.fmin(stamps, time + self._noise), previous - self._noise)
        self._observer.step(time, runs, events, stamps)
        self._previous = time
        return Verdict(
            timing.score,
            diagnosis=np.where(timing.kind < 0, -1, self._label[timing.event] + timing.kind),
            modes=timing.modes[:, self._order],
            lower=timing.lower,
            upper=timing.upper,
            extras=self._extras,
        )
