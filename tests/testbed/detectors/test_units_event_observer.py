"""The event observer gives the same results in any units of the queues, the timer and time."""

from dataclasses import replace

import numpy as np
import pytest

from attacks import Bias
from plants import Queues, SwitchingServer, TJunction
from testbed.detectors import EventObserver
from testbed.detectors.event_observer.design import design, steady_tolerances
from tests.support import simulate
from tests.testbed.detectors.test_event_observer import JITTER, assert_sound, queues, ring, watched
from tests.units import InUnits, Units

pytestmark = pytest.mark.slow

PLANTS = {
    "server": SwitchingServer(jitter=JITTER, noise_kind="corners", capacity=12, period=0.5),
    "junction": TJunction(jitter=JITTER, noise_kind="held_corner", capacity=200, period=5),
    "exact": SwitchingServer(capacity=12, period=0.5),
    "tandem": Queues(
        arrival_rates=[1, 0.4, 0.2],
        service_rates=[6, 9, 7],
        setup_times=[1, 0, 2],
        routing="tandem",
        visible=[2],
        capacity=20,
        jitter=JITTER,
        noise_kind="corners",
        period=0.5,
    ),
}


def slowdown(plant):
    return Bias(signal="slowdown", start=120 * plant.period, size=0.1)


@pytest.mark.parametrize("name", PLANTS)
def test_units_and_order_of_the_signals(name):
    plant, others = PLANTS[name], {f"other{seed}": InUnits(EventObserver(), seed) for seed in range(3)}
    attack, horizon, model = slowdown(plant), 300 * plant.period, plant.model()
    detectors = {"plain": EventObserver(), **others}
    traces = simulate(plant, attack, detectors, runs=3, traces=3, horizon=horizon).traces
    offset = attack.offset(model, horizon)
    assert traces["plain.alarm"].any() and not traces["plain.alarm"][traces.time < attack.start].any()
    for other, detector in others.items():
        for column in ("alarm", "diagnosis", "modes"):
            assert traces[f"{other}.{column}"].map(str).equals(traces[f"plain.{column}"].map(str))
        for column in ("score", "lower", "upper", "predicted"):
            ours, plain = (traces.filter(like=f"{which}.{column}") for which in (other, "plain"))
            np.testing.assert_allclose(ours, plain, rtol=1e-6, atol=1e-6)
        magnitude = EventObserver().guarantee(model, offset).magnitude
        assert detector.guarantee(model, offset).magnitude == pytest.approx(magnitude, rel=1e-6)


def restated(plant, second, job):
    jitter = plant.jitter and replace(plant.jitter, stamps=plant.jitter.stamps * second)
    return replace(
        plant,
        arrival_rates=np.multiply(plant.arrival_rates, job / second),
        service_rates=np.multiply(plant.service_rates, job / second),
        setup_times=np.multiply(plant.setup_times, second),
        capacity=plant.capacity * job,
        period=plant.period * second,
        jitter=jitter,
    )


@pytest.mark.parametrize(
    ("name", "seconds"), [("server", (2e-7, 1 / 15, 2 * 86400)), ("exact", (1e-6, 1e-3, 1e5))]
)
def test_the_unit_of_time(name, seconds):
    """Without jitter, the guarantee is the allowance for rounding, which goes by powers of ten."""

    def results(second, job):
        plant = restated(PLANTS[name], second, job)
        attack, horizon, model = slowdown(plant), 300 * plant.period, plant.model()
        trace = watched(plant, attack, runs=3, horizon=horizon)[1]
        assert_sound(trace[trace.time < attack.start])
        found = EventObserver().guarantee(model, attack.offset(model, horizon))
        within = found.promises[0].within
        assert within <= float(found.by.split()[1]) <= 1.1 * within
        return trace.alarm.tolist(), queues(trace, "upper") / job, [found.magnitude, within / second]

    alarms, upper, guarantee = results(1, 1)
    for units in zip(seconds, (1e9, 1e-9, 1e-6), strict=True):
        found = results(*units)
        assert found[0] == alarms
        np.testing.assert_allclose(found[1], upper, rtol=1e-4, atol=1e-4)
        np.testing.assert_allclose(found[2], guarantee, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_gains_that_are_not_positive_convert_with_the_queues(seed):
    model = ring([[-5, 1, 2], [0.5, -7, 1], [2, 0.3, -9]])
    units = Units(model, seed)
    plain, other = design(model).gains, design(units.model(model)).gains
    assert not plain.positive and other.settling == plain.settling is not None
    L = np.insert(other.L, units.x.order.tolist().index(3), 0.0, axis=1)
    np.testing.assert_allclose(units.x.back(L)[:, :3], plain.L, atol=1e-9)
    np.testing.assert_allclose(steady_tolerances(units.model(model)), steady_tolerances(model), rtol=1e-5)
