"""From training runs to rows of numbers, and from held-out runs to a threshold."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from testbed.engine.contracts import NO_EVENTS, Assumption, Batch, Detector, Monitor, Observation, Training
from testbed.errors import ConfigError, NotApplicable
from testbed.estimation.ties import by_name
from testbed.jit import Floats
from testbed.model import Model
from testbed.model.automaton import names
from testbed.model.scales import scales
from testbed.sets.intervals import VAST
from testbed.settings import NonNegative

Alpha = Annotated[NonNegative, Field(lt=1)] | None
"""The share of held-out samples that lie above the threshold. By default none of several runs does, so that
about one run in their number plus one has a false alarm; of a single recording, 1% do."""

_HELD_OUT = 0.3


class Learner(Detector):
    """A detector that `fit` replaces by a `Fitted` one."""

    in_order: ClassVar[bool] = True

    def relies_on(self, model: Model) -> tuple[Assumption, ...]:
        return ()

    def watch(self, batch: Batch) -> Monitor:
        raise ConfigError("", "has not been fitted; a study does that")


class Fitted(Detector):
    in_order: ClassVar[bool] = True

    def __init__(self, monitor: Callable[[int], Monitor]) -> None:
        self._monitor = monitor

    def relies_on(self, model: Model) -> tuple[Assumption, ...]:
        return ()

    def watch(self, batch: Batch) -> Monitor:
        return self._monitor(batch.size)


class Scaler:
    """Turns sensors and commands into standard scores.

    Training values are rounded to the sensors' resolution, and the variance of that rounding is a floor under
    every other. So a signal that was constant in training may change by a step of its resolution, and without
    one any change is an anomaly. A signal that training never saw is ignored.
    """

    def __init__(self, training: Training) -> None:
        model = training.model
        if not model.sensors:
            raise NotApplicable("at least one sensor")
        self.names = names([*model.sensors, *model.inputs])
        self.order = by_name([*model.sensors, *model.inputs])
        self.sensors = len(model.sensors)
        self._quantum = np.concatenate([model.resolution, np.zeros(len(model.inputs))])
        values = self._rounded(training).reshape(-1, len(self.names))
        self._unseen = np.count_nonzero(~np.isnan(values), axis=0) == 0
        if self._unseen[: self.sensors].all():
            raise NotApplicable("training runs in which a sensor delivers values")
        values[:, self._unseen] = 0.0
        self.mean = np.nanmean(values, axis=0)
        variance, size = np.nanvar(values, axis=0), np.abs(self.mean)
        constant = np.nanmax(values, axis=0) - np.nanmin(values, axis=0) <= 1e-13 * size
        natural = scales(model, bare=1e-12)
        least = 1e-9 * np.where(size > 0, size, np.concatenate([natural.sensors, natural.inputs]))
        floor = self._quantum**2 / 12 + np.minimum(least**2, np.where(constant, np.inf, 1e-6 * variance))
        self.scale = np.sqrt(variance + floor)
        self.floor: Floats = np.maximum(floor / self.scale**2, 1e-9)
        """The least variance of each standard score."""
        steps = np.diff(training.time)
        self.longest_step = 1.5 * float(np.quantile(steps, 0.9)) if len(steps) else np.inf
        """Samples that are further apart have a gap between them."""

    def now(self, seen: Observation) -> Floats:
        """(runs, signals), NaN where a sensor is missing."""
        return self._standard(np.hstack([seen.measured, seen.command]))

    def runs(self, training: Training) -> Floats:
        """(runs, samples, signals), with a missing sample in each gap."""
        gaps = np.flatnonzero(np.diff(training.time) > self.longest_step) + 1
        return np.insert(self._standard(self._rounded(training)), gaps, np.nan, axis=1)

    def replayed(self, training: Training) -> Iterator[Observation]:
        """The samples of `training` as a monitor would see them."""
        values = self._rounded(training)
        for k, time in enumerate(training.time):
            yield Observation(time, values[:, k, : self.sensors], values[:, k, self.sensors :], NO_EVENTS)

    def _standard(self, values: Floats) -> Floats:
        return np.where(self._unseen, 0.0, np.clip((values - self.mean) / self.scale, -VAST, VAST))

    def _rounded(self, training: Training) -> Floats:
        values = np.concatenate([training.measured, training.command], axis=2)
        coarse, quantum = self._quantum > 0, self._quantum[self._quantum > 0]
        values[..., coarse] = np.round(values[..., coarse] / quantum) * quantum
        return np.where(np.isinf(values), np.nan, values)


def split(training: Training) -> tuple[Training, Training]:
    """What to fit on, and what to set the threshold on: the validation data if there is any, else the last
    30% of the runs, or of a single run."""
    if training.validation is not None:
        return training, training.validation
    runs, samples = training.measured.shape[:2]
    cut = (runs if runs > 1 else samples) - math.ceil(_HELD_OUT * (runs if runs > 1 else samples))

    def part(span: slice) -> Training:
        where = (span, slice(None)) if runs > 1 else (slice(None), span)
        return replace(
            training,
            time=training.time[where[1]],
            measured=training.measured[where],
            command=training.command[where],
        )

    return part(slice(cut)), part(slice(cut, None))


def windows(values: Floats, length: int, least: int) -> Floats:
    """Rows of `length` consecutive samples, oldest first. If gaps leave fewer than `least` whole rows, or
    under a tenth of all, they are bridged by straight lines."""

    def whole(series: Floats) -> Floats:
        if series.shape[1] < length:
            return np.zeros((0, length * series.shape[2]))
        rows = np.concatenate(
            [series[:, k : series.shape[1] - length + 1 + k] for k in range(length)], axis=2
        )
        return rows[~np.isnan(rows).any(axis=2)]

    rows = whole(values)
    if len(rows) < max(least, values.shape[0] * values.shape[1] / 10):
        bridged, samples = values.copy(), np.arange(values.shape[1])
        for series in (run[:, j] for run in bridged for j in range(values.shape[2])):
            if (there := ~np.isnan(series)).any():
                series[:] = np.interp(samples, samples[there], series[there], np.nan, np.nan)
        rows = whole(bridged)
    if len(rows) < least:
        raise NotApplicable(f"at least {least} samples to fit on, and the training data gives {len(rows)}")
    return rows


def limit(scores: Floats, held_out: Training, alpha: float | None) -> float:
    """The threshold for the held-out `scores` (samples, runs)."""
    judged = np.sort(scores[~np.isnan(held_out.measured).all(axis=2).T])
    if not len(judged):
        raise NotApplicable("held-out training data in which a sensor delivers values")
    share = (0.0 if scores.shape[1] > 1 else 0.01) if alpha is None else alpha
    return float(judged[max(math.ceil(round(len(judged) * (1 - share), 9)), 1) - 1])
