"""The most that a residual, chi-square or CUSUM test lets through.

The attacker runs a replica of the detector on all that the operator gets. At each sample it replaces the
attacked sensors by the replica's prediction plus s times a direction, with the largest s that keeps the score
within `margin` times the threshold. That is the largest at this sample; it does not plan ahead.

With all sensors attacked, s = 0 leaves nothing to alarm on, so such an s exists. Otherwise the other sensors
may pass the level whatever s is, and more often than without the attack, as it biases their prediction.
Then s makes the score as small as it can. `limit` caps s, and with it that bias.
"""

from dataclasses import fields, replace
from typing import Literal

import numpy as np

from attacks.base import Between, Names, Timed, TimedIntruder, drawn
from testbed import Batch, ConfigError, Detector, Events, Intruder, NotApplicable, Observation
from testbed.detectors import Chi2, Cusum, Residual
from testbed.estimation import Theta
from testbed.toolkit import Count, Floats, NonNegative, Positive, Real, scales, settings

from .linear import NEGLIGIBLE, positions
from .replicas import replica_of

_ROUNDING = 2e-15
"""The rounding error of one step of the replica, as a share of the values."""
_DETECTORS: dict[str, type[Residual | Chi2 | Cusum]] = {"residual": Residual, "chi2": Chi2, "cusum": Cusum}


@settings
class UnderThreshold(Timed):
    """Pushes sensors as far as a residual, chi-square or CUSUM test allows without an alarm.

    The attacker runs a copy of the detector, so give it the detector's settings. At each sample it sends the
    copy's prediction plus the largest multiple of `direction` that keeps the score below the threshold. With
    all sensors attacked, it causes no alarm while it lasts. With fewer, the others may give it away.

    Nothing is injected at a sample whose score does not depend on the values, such as one that starts the
    filter. At the end of the attack the true values return, and that jump is not stealthy.

    `start`, `end`, `duration` and `every` say when it acts; see `attacks.base.Timed`.

    Args:
        detector: The test to stay under: "residual", "chi2" or "cusum".
        theta: The setting of `testbed.detectors.Residual`, with its default.
        alpha: The setting of `testbed.detectors.Chi2`, with its default.
        window: Likewise. Each sample takes an even share of what the window allows.
        k: The setting of `testbed.detectors.Cusum`, with its default.
        h: Likewise.
        margin: The share of the threshold to use: a number or a `Between`.
        signal: The attacked sensors; by default all.
        direction: One weight per attacked sensor, in their units; a sensor with the weight 0 shows the
            prediction. Or one number, whose sign moves each sensor in proportion to its noise.
        limit: The most by which a sensor may lead its prediction, in its unit.
    """

    detector: Literal["residual", "chi2", "cusum"] = "residual"
    theta: Theta | None = None
    alpha: Positive | None = None
    k: NonNegative | None = None
    h: Positive | None = None
    margin: Positive | Between = 0.99
    signal: Names | None = None
    direction: Real | tuple[Real, ...] = 1.0
    limit: Positive | None = None
    window: Count | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._target()
        if isinstance(self.margin, Between) and self.margin.low <= 0:
            raise ConfigError("margin.low", f"should be greater than 0, not {self.margin.low:g}")
        if not np.any(self.direction):
            raise ConfigError("direction", "should have a weight that is not 0")

    def launch(self, batch: Batch) -> Intruder:
        return _Shadow(self, batch)

    def _against(self, detector: Detector) -> "UnderThreshold | None":
        """The same attack with the settings of this detector, if it is one of the three."""
        for name, kind in _DETECTORS.items():
            if type(detector) is kind:
                keys = (field.name for other in _DETECTORS.values() for field in fields(other))
                own = {key: getattr(detector, key, None) for key in keys if hasattr(self, key)}
                return replace(self, **own | {"detector": name})  # type: ignore[arg-type]
        return None

    def _target(self) -> Residual | Chi2 | Cusum:
        given = {}
        for name, kind in _DETECTORS.items():
            for key in (field.name for field in fields(kind)):
                if (value := getattr(self, key, None)) is not None:
                    if name != self.detector:
                        raise ConfigError(key, f"is a key of {name}, but detector is {self.detector}")
                    given[key] = value
        return _DETECTORS[self.detector](**given)


class _Shadow(TimedIntruder):
    def __init__(self, attack: UnderThreshold, batch: Batch) -> None:
        super().__init__(attack, batch)
        model = batch.model
        self._replica = replica_of(attack._target(), batch)
        for name in model.sensor_names:
            if (link := batch.links.get(name)) and (link.loss or link.quantum or link.period):
                raise NotApplicable(
                    f"to know what the detector receives, so no loss, quantum or period on the link of {name}"
                )
        self._attacked = positions("signal", attack.signal, "sensor", model.sensors)
        self.attacked_sensors = self._attacked.tolist()
        if isinstance(attack.direction, tuple) and len(attack.direction) != len(self._attacked):
            wanted = f"one number, or one per attacked sensor ({len(self._attacked)})"
            raise ConfigError("direction", f"should be {wanted}, not {len(attack.direction)} values")
        self._direction, self._scale = np.zeros(len(model.sensors)), scales(model).sensors
        each = isinstance(attack.direction, tuple)
        weights = np.multiply(attack.direction, 1.0 if each else self._scale[self._attacked])
        self._direction[self._attacked] = weights / np.abs(weights).max()
        self._margin = drawn(attack.margin, batch, "margin")
        self._limit = attack.limit or np.inf
        self._events = Events.joined([])
        self._command = np.zeros((batch.size, len(model.inputs)))
        self._last: Observation | None = None

    def _scale_threshold(self, factors: Floats) -> None:
        """Stay under a threshold that is, in each run, this many times the detector's own."""
        self._margin = self._margin * factors

    def _start_at(self, times: Floats) -> None:
        """Begin at these times (runs,), or never at inf, in place of a fixed `start`."""
        self._start.time = times

    def events(self, time: float, events: Events) -> Events:
        self._events = events
        return events

    def sensors(self, time: float, y: Floats) -> None:
        if self._last is not None:  # only now is the last sample's command known
            self._replica.step(replace(self._last, command=self._command))
        seen = Observation(time, y.copy(), self._command, self._events)
        if self.active.any():
            self._falsify(seen)
            y[:] = seen.measured
        self._last = seen

    def actuators(self, time: float, u: Floats) -> None:
        self._command = u.copy()

    def _falsify(self, seen: Observation) -> None:
        replica, y = self._replica, seen.measured
        base = y.copy()
        base[:, self._attacked] = replica.prediction(replace(seen, measured=y * np.nan))[:, self._attacked]
        base[np.isnan(y)] = np.nan
        # A probe as large as the values is not lost in their rounding.
        size = np.fmax.reduce(np.abs(base) / self._scale, axis=1, initial=10.0)
        probe = size / np.abs(self._direction / self._scale).max()
        margin = self._margin * (1 - np.clip(_ROUNDING * size, NEGLIGIBLE, 1e-3))
        moved = replace(seen, measured=base + probe[:, None] * self._direction)
        s = probe * replica.largest(replace(seen, measured=base), moved, margin)
        false = base + np.minimum(s, self._limit)[:, None] * self._direction
        np.copyto(y, false, where=(self.active & np.isfinite(s))[:, None])
