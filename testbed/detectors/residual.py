"""The residual test on the steady-state Kalman filter."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from testbed.detectors.filter_response import after_start, filter_relies_on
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
from testbed.estimation.discretisation import discretise, mismatch_of
from testbed.estimation.rounding import padding
from testbed.estimation.steady import SteadyStateFilter, Theta, steady_gains
from testbed.estimation.ties import TIE, by_name
from testbed.jit import Extent, Floats, Ints, extent, kernel
from testbed.model import Model
from testbed.model.automaton import names
from testbed.model.cache import per_model
from testbed.settings import settings


@settings
class Residual(Detector):
    """The residual test: alarms when a reading is further from the estimate than noise can explain.

    A `SteadyStateFilter` gives the residual `r = y - C x`. The alarm is raised when `|r| > |C| theta + v` on
    some sensor, where `v` is its noise bound. The score is the largest residual, each scaled as if its limit
    were the largest steady one, and the diagnosis is that sensor.

    Choose it as a first detector for sudden attacks under bounded noise. It can miss an attack that grows so
    slowly that the filter follows it; on a plant with events, `Guard` and `Conflict` can catch those.

    It assumes affine modes without resets or disturbances, whose switches show in observable events. With the
    certified theta it raises no false alarm while the noise keeps its bounds. It states a guarantee.

    Args:
        theta: The bound on the settled estimation error. `"certified"` is the worst case within the noise
            bounds. `"nominal"` is the model's typical value, or the certified one if it states none. Or give
            one number for all states, or one for each, in the states' units.

    Examples:
        A bias of 1 m on the train's position is found at once:

        >>> import testbed
        >>> from attacks import Bias
        >>> from plants import TrainGate
        >>> from testbed.detectors import Residual
        >>> setup = dict(plant=TrainGate(), attack=Bias(size=1, start=1), runs=2, horizon=2)
        >>> runs = testbed.Study(**setup, detectors=[Residual()]).run(workers=1).runs
        >>> runs.first_alarm.tolist()
        [1.0, 1.0]
    """

    in_order: ClassVar[bool] = True

    theta: Theta = "nominal"

    def watch(self, batch: Batch) -> Monitor:
        return _Monitor(batch, self.theta)

    def relies_on(self, model: Model) -> tuple[Assumption, ...]:
        return filter_relies_on(model)

    def guarantee(self, model: Model, offset: Offset) -> Guarantee:
        return _guarantee(discretise(model), offset, self.theta)

    def analysis(self, model: Model) -> Sequence[Finding]:
        model = discretise(model)
        theta = steady_gains(model, "certified").theta.max(axis=0)
        errors = ", ".join(
            f"{s.name} {t:.3g} {s.unit}".strip() for s, t in zip(model.states, theta, strict=True)
        )
        more = " A switch between two samples adds to that for a while." * bool(mismatch_of(model).any())
        return [
            Finding("Stability", f"The settled Kalman filter errs by at most: {errors}.{more}", promises=True)
        ]


@per_model
def _guarantee(model: Model, offset: Offset, theta: Theta) -> Guarantee:
    """The residual is the response to the offset plus a share of the noise, which the certified error bounds
    whatever the threshold. An alarm is certain once the response exceeds that share plus the limit."""

    def enough(gain: Floats, noise: Floats, limit: Floats) -> Floats:
        return np.divide(limit + noise, gain, out=np.full_like(gain, np.inf), where=gain > 0).min(axis=1)

    return after_start(model, offset, theta, enough)


class _Monitor(Monitor):
    def __init__(self, batch: Batch, theta: Theta) -> None:
        model = discretise(batch.model)
        self._filter = SteadyStateFilter(model, batch.size, theta)
        self._C, self._order = np.abs(model.C), by_name(model.sensors)
        limits = steady_gains(model, theta).theta @ self._C.T + model.sensor_noise.bound
        self.threshold = float(np.maximum(limits, padding(model).sensors).max())
        self._sizes = [extent(size) for size in model.C.shape]
        self.diagnoses = names(model.sensors)
        x = self._filter.x
        self._extras = {f"estimate.{name}": x[:, i] for i, name in enumerate(names(model.states))}

    def step(self, seen: Observation) -> Verdict:
        residual, steady = self._filter.step(seen), self._filter
        limits = steady.theta, self._C, steady.sensor_error
        score, sensor = np.zeros(len(residual)), np.zeros(len(residual), dtype=np.int64)
        _largest(residual, *limits, self._order, self.threshold, score, sensor, *self._sizes)
        return Verdict(score, diagnosis=sensor, extras=self._extras)


@kernel
def _largest(
    residual: Floats,
    theta: Floats,
    C: Floats,
    v: Floats,
    order: Ints,
    scale: float,
    score: Floats,
    sensor: Ints,
    outputs: Extent,
    states: Extent,
) -> None:
    """Set `score`, which starts at zero, and the `sensor` that it belongs to."""
    assert residual.shape[1] == len(outputs) and theta.shape[1] == len(states)
    for k in range(len(order)):
        j = np.uint64(order[k])
        for r in range(len(residual)):
            limit, largest, where = v[j], score[r], sensor[r]
            for i in range(len(states)):
                limit += C[j, i] * theta[r, i]
            ratio = abs(residual[r, j]) / limit
            sensor[r] = np.int64(j) if ratio > TIE * largest else where
            score[r] = ratio if ratio > largest else largest
    for r in range(len(residual)):
        largest, where = score[r], sensor[r]
        score[r], sensor[r] = largest * scale, where if largest > 1 else -1
