"""The search, against closed forms, the linear program and the detectors' guarantees."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import testbed
from attacks import Bias, Ramp, Trigger
from plants import AffinePlant, MassSpring, PowerGrid, Sewer, SwitchingServer, TJunction, TrainGate
from testbed import Link, NoGuarantee, NotApplicable, Promise, detectors
from testbed.limits import find
from testbed.limits.problem import Problem
from testbed.limits.steered import SENSORS
from testbed.model import Box, Noise, Opaque
from tests.support import batch_of, oven, scalar
from tests.testbed.limits.cases import (
    Open,
    V,
    W,
    assert_alike,
    first_order,
    integrator,
    limit,
    random_model,
    setup_of,
)
from tests.units import Units

slow = pytest.mark.slow
JITTER = {"rates": 0.02, "stamps": 0.05}


def assert_near(pair, truth, share=0.98):
    assert not pair.exact and share * truth < pair.magnitude <= truth * (1 + 1e-9)


def test_the_two_runs_may_differ_in_their_parameters():
    """x settles at 1 / (1 - a), which is anywhere from 2 to 2.5."""
    plant = first_order(0, dynamics={"x": "a*x + 1 + u"}, parameters={"a": [0.5, 0.6]}, process_noise=0, x0=2)
    pair = limit(plant, Bias(signal="u", start=30), 60)
    # The attacked run, with a = 0.5, may lie 2 V below its twin before the attack and 2 V above it after.
    assert_near(pair, 4 * V * 0.5)
    assert_alike(pair, setup_of(plant, Bias(signal="u", start=30), 60))


def test_an_invariant_limits_both_runs():
    plant = first_order(1, control=None, invariant="-0.03 <= x <= 0.03")
    assert_near(limit(plant, Bias(start=20), 30, within=0), 2 * V + 0.06)


@slow
def test_an_event_limits_how_far_the_runs_are_apart():
    """Both trains pass the sensor in one step, which is at most 0.13 m long."""
    plant, attack = TrainGate(x0=(38, 1), slow_zone=(70, 75)), Bias(start=2)
    pair = limit(plant, attack, 10, promises=[Promise(event="sensor_1")])
    assert_near(pair, 2 * V + 0.13, share=0.93)
    assert_alike(pair, setup_of(plant, attack, 10))


@slow
def test_a_start_may_wait_for_an_event():
    plant, attack = TrainGate(x0=(44, 1)), Bias(start=Trigger(event="sensor_1", after=2))
    assert_near(limit(plant, attack, 6, within=0), 0.44)


@slow
def test_a_link_that_rounds_hides_more():
    plant, attack, links = first_order(0), Bias(start=3), {"x": Link(quantum=0.5)}
    pair = limit(plant, attack, 6, links=links)
    # The attack-free run reads 0, and the attacked one just fails to reach the next step.
    assert_near(pair, 0.25 + V + W)
    assert_alike(pair, setup_of(plant, attack, 6, links))


@slow
@pytest.mark.parametrize("seed", range(6))
def test_it_comes_near_the_linear_program(seed, monkeypatch):
    plant, attack = (
        Open(random_model(seed, flowing=seed % 2)),
        Bias(signal="u" if seed % 3 else "y0", start=3),
    )
    exact = limit(plant, attack, 7)
    monkeypatch.setattr(find, "affine_pair", lambda *_: (None, False))
    assert_near(limit(plant, attack, 7), exact.magnitude * (1 + 2e-6), share=0.95)


@slow
def test_it_holds_an_unstable_plant_together():
    plant = first_order(1.5, dynamics={"x": "1.5*x + 0.001*sin(x) + u/2"})
    pair = limit(plant, Bias(start=100), 300)
    assert_near(pair, 2 * V + 2 * W / 0.5)
    assert_alike(pair, setup_of(plant, Bias(start=100), 300))


@slow
def test_an_unstable_plant_starts_from_the_linearised_pair():
    plant = integrator({"x": "1.5*x + u + 1e-9*sin(x)"}, control={"kp": 1.2})
    assert_near(limit(plant, Bias(signal="u", start=10), 120, 100), V + 2 * W)


@slow
def test_a_state_that_nothing_feels_does_not_lower_the_ceiling():
    plant = integrator({"x": "x + u + 1e-9*sin(x)", "z": "z + 1e9*u"})
    pair = limit(plant, Bias(signal="u", start=10), 15)
    assert not pair.ceiling
    assert_near(pair, 2 * W + 4 * V / 5)


@slow
def test_an_end_may_wait_for_a_state():
    """The noise can raise z to its level by the sample at 12 s."""
    attack = Bias(signal="u", start=10, end=Trigger(state="z", above=11.5 * W))
    assert_near(limit(integrator({"x": "x + u", "z": "z"}), attack, 40), 2 * W + 4 * V / 2)


@slow
def test_a_short_search_finds_the_start_from_which_the_junction_hides_any_slowdown():
    assert limit(TJunction(), Bias(signal="slowdown", start=10), 60, 50, effort=0.25).ceiling


@slow
def test_it_does_not_depend_on_units_and_finds_the_same_again():
    model, attack = oven(), Bias(start=6)
    pair, units = limit(Open(model), attack, 12), Units(model, 1, reorder=False)
    assert limit(Open(model), attack, 12).table().equals(pair.table())
    other = limit(Open(units.model(model)), attack, 12)
    assert other.magnitude / units.factor["air"] == pytest.approx(pair.magnitude, rel=0.01)


@slow
def test_the_sewers_rain_is_free_within_its_range():
    """One run is dry and the other has the heaviest rain, 91 mm/h. Each gauge errs by 1."""
    promises = [Promise(modes=frozenset({1, 3}))]
    assert_near(limit(Sewer(), Bias(signal="P19", start=4800), 7200, promises=promises), 93)


@slow
def test_the_junctions_sensor_of_the_outflow_sets_its_limit():
    """Each run's rate of 8 errs by 2%, and its sensor by 0.1."""
    plant, attack = TJunction(jitter=JITTER, period=2), Bias(signal="slowdown", start=60)
    pair = limit(plant, attack, 200)
    assert_near(pair, 2 * 0.02 + 2 * 0.1 / 8)
    assert_alike(pair, setup_of(plant, attack, 200))


@slow
def test_a_longer_search_finds_no_more_on_the_mass_spring():
    plant, attack = MassSpring(hysteresis=0.001), Bias(signal="force", start=1.5)
    quick, long = (limit(plant, attack, 6, within=1.05, effort=effort) for effort in (0.5, 2))
    assert quick.magnitude == pytest.approx(long.magnitude, rel=0.005)


@slow
def test_a_plant_that_chatters_in_some_runs_still_has_a_limit():
    assert limit(MassSpring(), Bias(signal="force", start=1.5), 3).magnitude > 0.5


class Private(testbed.Simulation):
    """It keeps its true state elsewhere, so writing to `state` would only falsify one reading."""

    def __init__(self, batch):
        super().__init__(batch, [0.0], 1)
        self._x = self.state.copy()

    def advance(self, start, end, u):
        self._x *= 0.5
        self.state = self._x.copy()


@pytest.mark.parametrize("opaque", [False, True])
def test_a_start_that_the_simulation_ignores_is_not_used(opaque):
    model = replace(scalar(0.5, v=V, kind="uniform"), initial=Box([-1], [1]))
    plant = Open(replace(model, modes=[replace(model.modes[0], flow=Opaque())]) if opaque else model)
    plant.simulation = Private
    assert_near(limit(plant, Bias(), 3, within=0), 2 * V)


@slow
@pytest.mark.parametrize(("bound", "opaque"), [(W, False), (3 * W, False), (3 * W, True)])
def test_a_simulation_that_draws_beyond_its_model_is_named(bound, opaque):
    class Wide(testbed.Simulation):
        def __init__(self, batch):
            super().__init__(batch, [0.0], 1)
            self._stream = batch.stream("w")

        def advance(self, start, end, u):
            self.state += self._stream.noise(Noise([bound]))

    model = scalar(1, w=W, v=V, kind="uniform")
    plant = Open(replace(model, modes=[replace(model.modes[0], flow=Opaque())]) if opaque else model)
    plant.simulation = Wide
    pair = limit(plant, Bias(start=2), 3, within=0)
    if opaque or bound == W:
        assert pair.unchecked == opaque
    else:
        assert "the plant Open leaves its model" in pair and "the model allows 0.01" in pair


def test_runs_that_differ_are_no_pair():
    plant, attack = first_order(0.5), Bias(start=3)
    pair = limit(plant, attack, 6)
    problem = Problem(setup_of(plant, attack, 6), attack.offset(plant.model(), 6), None, False)
    assert problem.verified(pair.magnitude, pair.attacked, pair.attack_free)
    assert not problem.verified(pair.magnitude * (1 + 1e-5), pair.attacked, pair.attack_free)
    quiet, loud = {SENSORS: np.zeros((1, 1, 1))}, {SENSORS: np.array([0, 0, 0, -3.0])[None, :, None]}
    assert not problem.verified(3 * V, loud, quiet)


SOUND = [
    getattr(detectors, name)
    for name in detectors.__all__
    if getattr(detectors, name).guarantee is not testbed.Detector.guarantee
]
THERMOSTAT = AffinePlant.read(Path(__file__).parents[3] / "examples/models/thermostat.yaml")
CASES = {
    "train, ramp": (TrainGate(), Ramp(), 40, 0.00904 / 1.5),
    "train, bias": (TrainGate(x0=(35, 1)), Bias(start=4, size=-1), 14, 0.33 / 1.5),
    "grid, power": (PowerGrid(), Bias(signal="power_1", start=1), 3.5, 1.3),
    "grid, angle": (PowerGrid(), Bias(signal="angle_1", start=1), 2, 0.4),
    "sewer": (Sewer(), Bias(signal="L39", start=3600, size=-1), 7200, 0.25),
    "server": (SwitchingServer(jitter=JITTER), Bias(signal="slowdown", start=20), 100, 0.1127 / 1.5),
    "junction": (TJunction(jitter=JITTER), Bias(signal="slowdown", start=100), 1000, 0.0649),
    "mass-spring": (MassSpring(hysteresis=0.001), Bias(signal="force", start=1.5), 6, 0.3),
    "thermostat": (THERMOSTAT, Bias(start=10 * THERMOSTAT.model().period), 30 * THERMOSTAT.model().period, 0),
    "oven": (Open(oven()), Bias(start=5), 20, 0.2),
} | {
    f"random {seed}": (Open(random_model(seed, seed % 2, rich=False)), attack(signal=signal, start=3), 20, 0)
    for seed, (attack, signal) in enumerate([(Bias, "y0"), (Ramp, "y0"), (Bias, "u")] * 3)
}


@slow
@pytest.mark.parametrize("case", CASES)
def test_no_guarantee_is_below_the_limit(case):
    plant, attack, horizon, least = CASES[case]
    model, pairs = plant.model(), {}
    for kind in SOUND:
        keys = {detectors.Residual: {"theta": "certified"}, detectors.Matched: {"window": 128}}
        detector = kind(**keys.get(kind, {}))
        try:
            detector.watch(batch_of(model, horizon=horizon))
            guarantee = detector.guarantee(model, attack.offset(model, horizon))
        except (NoGuarantee, NotApplicable):
            continue
        promises = tuple(guarantee.promises)
        if promises not in pairs:
            pairs[promises] = limit(plant, attack, horizon, promises=promises)
        if isinstance(pair := pairs[promises], str):
            assert "deadline" in pair
            continue
        print(case, kind.__name__, guarantee.magnitude, pair.magnitude)
        assert least < pair.magnitude <= guarantee.magnitude, kind
        for loop in assert_alike(pair, setup_of(plant, attack, horizon, detectors={"d": detector})):
            assert not loop.trace.samples()["d.alarm"].to_numpy().any(), kind
    assert any(not isinstance(pair, str) for pair in pairs.values())


@slow
def test_a_search_that_finds_nothing_gives_no_number():
    plant = integrator({"x": "0.5*x + u + 0.1*sin(x)"}, noise=0, process_noise=0, x0=1)
    assert "no attack was found that hides" in limit(plant, Bias(signal="u", start=3), 8)
