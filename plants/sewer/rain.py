"""Sources of rain. The sewer knows a source through `Rain` alone."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, Field

from testbed import Batch, ConfigError
from testbed.model import Noise
from testbed.toolkit import Component, Floats, Ints, NonNegative, Share, settings, unknown

Intensity = Annotated[NonNegative, Field(le=10_000)]
"""In mm/h. The limit is far above any real rain."""
Seconds = Annotated[NonNegative, Field(le=1_000_000_000)]


class Rain(Component, ABC):
    """The settings of a source of rain."""

    def check(self, gauges: Sequence[str]) -> None:
        """Raise a `ConfigError` unless this source has rain for all of `gauges`, which are names."""

    def heaviest(self, gauges: Sequence[str]) -> Floats:
        """Bound the rain. Guarantees rest on that.

        Args:
            gauges: The names of the plant's rain gauges.

        Returns:
            (gauges,): an intensity in mm/h that no sample of any run exceeds.
        """
        return np.full(len(gauges), np.inf)

    def lasts(self) -> float:
        """Give the seconds that a run should last to see all of the rain, or 0 if it sets no such time."""
        return 0.0

    def remarks(self) -> Sequence[str]:
        """List what a reader of the results must be told about the rain."""
        return ()

    @abstractmethod
    def fall(self, batch: Batch, gauges: Sequence[str]) -> Iterator[Floats]:
        """Let it rain on a batch of runs.

        Args:
            batch: The runs, with the random streams of the rain.
            gauges: The names of the plant's rain gauges.

        Returns:
            For each sample, without end: the mean intensity in mm/h from it to the next, as (runs, gauges),
            or as (gauges,) if it is the same in every run.
        """


def _plausible(value: object) -> object:
    if isinstance(value, str) or not isinstance(value, Iterable | Rain):
        raise ValueError("should be a list of intensities, one list per gauge, or {_target_: plants.Storms}")
    return value


Source = Annotated[
    tuple[Intensity, ...] | dict[str, tuple[Intensity, ...]] | Rain, BeforeValidator(_plausible)
]


class Series(Rain):
    """One value per sample, for all gauges or for each by name; then it is dry."""

    def __init__(self, values: Sequence[float] | Mapping[str, Sequence[float]]) -> None:
        self._values = values

    def check(self, gauges: Sequence[str]) -> None:
        if isinstance(self._values, Mapping):
            for name in self._values:
                if name not in gauges:
                    raise ConfigError(name, unknown("gauge", name, gauges))
            for name in gauges:
                if name not in self._values:
                    raise ConfigError(name, "needs a series as well; [] keeps it dry")

    def heaviest(self, gauges: Sequence[str]) -> Floats:
        return np.array([max(values, default=0.0) for values in self._series(gauges)], dtype=float)

    def fall(self, batch: Batch, gauges: Sequence[str]) -> Iterator[Floats]:
        series = self._series(gauges)
        for k in itertools.count():
            yield np.array([values[k] if k < len(values) else 0.0 for values in series], dtype=float)

    def _series(self, gauges: Sequence[str]) -> list[Sequence[float]]:
        return [self._values[name] if isinstance(self._values, Mapping) else self._values for name in gauges]


@settings
class Storms(Rain):
    """Random rain for `Sewer`: dry spells and storms in turn, different in each run.

    A storm's intensity is a triangle in time, with its top at 20% to 60% of the duration. All gauges see the
    same storm, each with a strength and a delay of its own. A sample holds the triangle's exact mean over the
    period, so a storm of peak p and duration T leaves the depth p T / 2. The defaults are heavy showers that
    take the published network through its modes; they are fitted to no climate.

    Every draw is uniform within its range, which is a pair (lowest, highest).

    Args:
        peak: The range of a storm's highest intensity, in mm/h.
        duration: The range of its length, in seconds; at least 60.
        dry: The range of the dry spell before it, in seconds.
        spread: The share by which the peak at a gauge may differ from the storm's.
        lag: The most seconds by which the storm may be late at a gauge.

    Examples:
        >>> from plants import Sewer, Storms
        >>> Sewer(rain=Storms(peak=(10, 40), spread=0.25)).model().disturbance_range.upper.tolist()
        [50.0, 50.0]
    """

    peak: tuple[Intensity, Intensity] = (20.0, 160.0)
    duration: tuple[Seconds, Seconds] = (1800.0, 5400.0)
    dry: tuple[Seconds, Seconds] = (0.0, 3600.0)
    spread: Share = 0.3
    lag: Seconds = 600.0

    def __post_init__(self) -> None:
        for key in ("peak", "duration", "dry"):
            low, high = getattr(self, key)
            if low > high:
                raise ConfigError(key, f"should be [lowest, highest], not [{low:g}, {high:g}]")
        if self.duration[0] < 60:
            raise ConfigError("duration", f"should be at least 60 s, not {self.duration[0]:g}")

    def heaviest(self, gauges: Sequence[str]) -> Floats:
        """Storms never overlap, and a mean is at most the peak."""
        return np.full(len(gauges), self.peak[1] * (1 + self.spread))

    def fall(self, batch: Batch, gauges: Sequence[str]) -> Iterator[Floats]:
        sky, period = _Sky(self, batch, len(gauges)), batch.model.period
        for k in itertools.count():
            start, end = k * period, (k + 1) * period
            total = sky.between(slice(None), start, end)
            while len(runs := np.flatnonzero(sky.over < end)):
                sky.renew(runs)
                total[runs] += sky.between(runs, start, end)
            yield total / period


class _Sky:
    """The current or coming storm of each run, and the time at which it is `over` at every gauge."""

    def __init__(self, storms: Storms, batch: Batch, gauges: int) -> None:
        ranges = [storms.dry, storms.duration, (0.2, 0.6), storms.peak]
        ranges += [(1 - storms.spread, 1 + storms.spread), (0.0, storms.lag)] * gauges
        low, high = np.array(ranges).T
        self._middle, self._scatter = (low + high) / 2, Noise((high - low) / 2, "uniform")
        self._stream = batch.stream("storms")
        self.over = np.zeros(batch.size)
        self._begin, self._peak = np.zeros((2, batch.size, gauges))
        self._rise, self._decline = np.zeros((2, batch.size, 1))
        self.renew(np.arange(batch.size))

    def renew(self, runs: Ints) -> None:
        drawn = self._middle + self._stream.noise(self._scatter, runs)
        dry, duration, top, peak = drawn[:, :4].T[:, :, None]
        strength, lag = drawn[:, 4::2], drawn[:, 5::2]
        self._begin[runs], self._peak[runs] = self.over[runs, None] + dry + lag, peak * strength
        self._rise[runs], self._decline[runs] = top * duration, (1 - top) * duration
        self.over[runs] += (dry + duration)[:, 0] + lag.max(axis=1, initial=0.0)

    def between(self, runs: Ints | slice, start: float, end: float) -> Floats:
        """The integral of the intensity, as (runs, gauges)."""
        begin, rise, decline = self._begin[runs], self._rise[runs], self._decline[runs]
        a, b = (np.clip(time - begin, 0, rise) for time in (start, end))
        c, d = (np.clip(begin + rise + decline - time, 0, decline) for time in (start, end))
        return self._peak[runs] * ((b * b - a * a) / rise + (c * c - d * d) / decline) / 2
