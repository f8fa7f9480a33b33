"""The learned detectors give the same alarms and diagnoses in any units and order."""

from dataclasses import replace

import numpy as np
import pytest

from testbed.detectors import Pca, Var
from testbed.engine.contracts.events import NO_EVENTS
from testbed.engine.contracts.observation import Observation
from testbed.engine.contracts.training import Training
from testbed.model import Mode, Noise, Opaque, Signal
from tests.support import batch_of, scalar
from tests.units import InUnits, Units

pytestmark = pytest.mark.slow

SIGNALS = {
    "two": lambda a, b, c: [a, a + 0.3 * b],
    "far from zero": lambda a, b, c: [5e5 + 0.01 * a, a + 0.3 * b, c],
    "constant": lambda a, b, c: [a, a + 0.3 * b, 0 * a + 0.7, 0 * a + 3, 0 * a - 0.1, 0 * a],
}


def drawn(name, rng, runs):
    return np.stack(SIGNALS[name](*rng.normal(size=(3, runs, 60))), axis=2)


def model_of(sensors):
    base = scalar()
    return replace(
        base,
        modes=[Mode(1, "", Opaque(), base.modes[0].invariant)],
        sensors=[Signal(f"y{i}") for i in range(sensors)],
        C=np.zeros((sensors, 1)),
        sensor_noise=Noise(np.zeros(sensors)),
    )


def fitted(detector, model, values):
    return detector.fit(Training(model, np.arange(60.0), values, values[:, :, :0], NO_EVENTS, 0))


def alarms(monitor, values):
    verdicts = (
        monitor.step(Observation(k, y, y[:, :0], NO_EVENTS)) for k, y in enumerate(values.swapaxes(0, 1))
    )
    return [
        np.where(v.score > monitor.threshold, np.take(monitor.diagnoses, v.diagnosis), "") for v in verdicts
    ]


@pytest.mark.parametrize("detector", [Pca(), Pca(statistic="q"), Pca(components=2, statistic="t2"), Var()])
@pytest.mark.parametrize("name", SIGNALS)
def test_alarms_and_diagnoses_are_the_same_in_any_units(detector, name):
    rng = np.random.default_rng(0)
    training, values = drawn(name, rng, 10), drawn(name, rng, 12)
    model = model_of(sensors := values.shape[2])
    for run in range(12):  # each run has a step on one sensor
        values[run, 30:, run % sensors] += 6 * training[:, :, run % sensors].std().round(9) or 1e-3
    plain = alarms(fitted(detector, model, training).watch(batch_of(model, 12)), values)
    assert np.any(np.array(plain) != "")
    for seed in range(4):
        units = Units(model, seed)
        twin = InUnits(fitted(detector, units.model(model), units.y(training)), seed)
        np.testing.assert_array_equal(alarms(twin.watch(batch_of(model, 12)), values), plain)


def test_a_signal_far_from_zero_is_watched_as_closely_as_one_near_it():
    rng, model = np.random.default_rng(1), model_of(2)
    training, values = drawn("two", rng, 10), drawn("two", rng, 5)
    values[:, 30:, 0] += 3
    near, far = (
        alarms(fitted(Var(), model, training + at).watch(batch_of(model, 5)), values + at)
        for at in np.array([[0, 0], [1e10, 0]])
    )
    assert np.all(near[-1] == "y0")
    np.testing.assert_array_equal(far, near)
