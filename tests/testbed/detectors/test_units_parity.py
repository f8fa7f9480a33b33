"""The parity diagnoser gives the same results in any units and in any order of the signals."""

from dataclasses import replace

import numpy as np
import pytest

from attacks import Bias, Ramp
from plants import AffinePlant, Sewer, TrainGate
from testbed import DiscreteSimulation, Link, NoGuarantee, NotApplicable
from testbed.detectors import Parity
from testbed.model import AffineMap, Box, Mode, Model, Noise, Parameter, Signal
from tests.support import ModelPlant, oven, simulate
from tests.units import InUnits, Units

pytestmark = pytest.mark.slow

BOTH = {"adaptive": Parity(), "fixed": Parity(threshold="fixed")}


def tangle(seed, sensors, noise=0.01, kind="corners", uncertain=0.01):
    """Three coupled states with a command and two uncertain parameters. Some signals have no noise."""
    rng = np.random.default_rng(seed)

    def flow(size, **terms):
        return AffineMap(*(size * rng.uniform(-1, 1, shape) for shape in ((3, 3), (3, 1), 3)), terms=terms)

    return Model(
        period=1,
        states=[Signal(f"x{i}") for i in range(3)],
        sensors=[Signal(f"y{i}") for i in range(sensors)],
        inputs=[Signal("u")],
        input_range=Box([0], [2]),
        C=rng.normal(size=(sensors, 3)) * (np.eye(sensors, 3) + (rng.random((sensors, 3)) < 0.6)),
        modes=[Mode(1, "", flow(0.3, p=flow(1), q=flow(1)), Box.everywhere(3))],
        parameters=[Parameter(name, -uncertain, uncertain) for name in "pq"],
        initial=Box.around([1, -1, 0.5], 0.5),
        initial_modes=[1],
        process_noise=Noise(noise * np.array([1, 0, 0.3]), kind),
        sensor_noise=Noise(noise * np.array([1, 0.5, 2, 0, 1])[:sensors], kind),
    )


class Extreme(ModelPlant):
    """Its parameters are at their highest."""

    def simulation(self, batch):
        model = batch.model
        return DiscreteSimulation(batch, model.initial.center, 1, [p.high for p in model.parameters])


CASES = {
    "sewer": (Sewer(noise_kind="corners"), Bias(signal="L41", start=3600, size=1), 7200),
    "train": (TrainGate(noise_kind="held_corner"), Bias(signal="speed", start=1, size=0.3), 3),
    "oven": (ModelPlant(oven("corners")), Bias(signal="air", start=15, size=0.6), 30),
    "spare sensors": (Extreme(tangle(0, 5)), Bias(signal="y1", start=8, size=0.2), 20),
    "few sensors": (Extreme(tangle(1, 2, kind="held_corner")), Bias(signal="y0", start=8, size=0.3), 20),
    "no noise": (Extreme(tangle(2, 4, 0, uncertain=0)), Bias(signal="y2", start=8, size=1e-6), 20),
}


@pytest.mark.parametrize("loss", [0, 0.15])
@pytest.mark.parametrize("case", CASES)
def test_alarms_modes_and_diagnoses(case, loss):
    plant, attack, horizon = CASES[case]
    others = {f"{name}{seed}": InUnits(one, seed) for name, one in BOTH.items() for seed in range(3)}
    options = {"runs": 8, "traces": 8, "horizon": horizon, "links": {"sensors": Link(loss=loss)}}
    traces = simulate(plant, attack, BOTH | others, **options).traces
    assert traces["adaptive.alarm"].any()
    for name in others:
        assert not traces[f"{name}.alarm"][traces.time < attack.start].any()
        for column in ("alarm", "modes", "diagnosis"):
            ours, plain = (traces[f"{which}.{column}"].map(str).tolist() for which in (name, name[:-1]))
            assert ours == plain, (name, column)
        np.testing.assert_allclose(traces[f"{name}.score"], traces[f"{name[:-1]}.score"], 1e-5, 1e-4)


def stated(detector, model, attack, horizon):
    try:
        found = detector.guarantee(model, attack.offset(model, horizon))
    except NoGuarantee:
        return np.inf, ()
    return found.magnitude, found.promises


@pytest.mark.parametrize("detector", BOTH)
@pytest.mark.parametrize("case", CASES)
def test_guarantees(case, detector):
    plant, attack, horizon = CASES[case]
    model, detector = plant.model(), BOTH[detector]
    attacks = [attack, *(Ramp(signal=u.name, start=attack.start) for u in model.inputs)]
    assert stated(detector, model, attack, horizon)[0] < np.inf
    for seed, each in enumerate(attacks * 2):
        magnitude, promises = stated(detector, model, each, horizon)
        expected = (pytest.approx(magnitude, rel=1e-6, abs=0), promises)
        assert stated(InUnits(detector, seed), model, each, horizon) == expected


def test_the_names_of_unlike_sensors_do_not_matter():
    model, attack = tangle(0, 5), Bias(signal="y2", start=8)
    renamed = replace(model, sensors=model.sensors[::-1])
    for detector in BOTH.values():
        assert stated(detector, renamed, attack, 20) == stated(detector, model, attack, 20)


@pytest.mark.parametrize("case", ["sewer", "oven", "spare sensors", "few sensors"])
def test_rank_tests(case):
    def ranks(model):
        found = Parity().analysis(model)
        k = [finding.topic for finding in found].index("Fault signatures")
        return [finding.statement for finding in found[:k]], [row[:2] for row in found[k].table]

    model = CASES[case][0].model()
    assert ranks(Units(model, 0).model(model)) == ranks(model)


@pytest.mark.parametrize("seed", range(4))
def test_a_state_that_no_sensor_shows_cannot_be_read_in_any_unit(seed):
    """It may move the other state by any amount, so nothing can be tested."""
    flow = AffineMap(0.5 * np.eye(2), terms={"p": AffineMap([[0, 10.0 ** (-5 * seed)], [0, 0]])})
    modes = [Mode(1, "", flow, Box.everywhere(2))]
    model = oven(modes=modes, transitions=[], parameters=[Parameter("p", -1, 1)])
    with pytest.raises(NotApplicable, match="free of unknown states"):
        simulate(ModelPlant(model), None, [Parity()], runs=1)


@pytest.mark.parametrize("kind", ["corners", "held_corner"])
def test_a_small_difference_of_large_states_raises_no_alarm(kind):
    model = oven(
        C=[[0.3, -0.3]],
        modes=[Mode(1, "", AffineMap(0.9 * np.eye(2), c=[5e4, 5e4]), Box.everywhere(2))],
        transitions=[],
        unsafe=[],
        initial=Box.around([5e5, 5e5]),
        process_noise=Noise([1e-3, 1e-3], kind),
        sensor_noise=Noise([1e-3], kind),
    )
    detectors = {"plain": Parity(), "other": InUnits(Parity(), 0)}
    assert not simulate(ModelPlant(model), None, detectors, runs=20, horizon=40).runs.false_alarm.any()


def vessel(time, bar, metre, second):
    """A pressure of 5 bar that is measured to 1e-7 bar, and a level that is fed by a hidden one."""
    rates = np.array([[-0.1, 0, 0], [0, -0.2, 0.3 * metre], [0, 0, -0.4]])
    A, step = (rates / second, 1 / second) if time == "continuous" else (np.eye(3) + rates, 1)
    return AffinePlant(
        time=time,
        period=second,
        horizon=30 * second,
        states=["p", "h", "feed"],
        sensors=["p", "h"],
        A=A,
        c=[0.5 * bar * step, 0, 0.4 * step],
        C=np.eye(2, 3),
        x0={"p": 5 * bar, "h": metre, "feed": 1},
        noise={"p": 1e-7 * bar, "h": 0.01 * metre},
        process_noise={"p": 0, "h": 0.001 * metre * step, "feed": 0},
        noise_kind="corners",
    )


@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_a_plant_file_in_other_units_and_periods(time):
    def results(bar, metre, second):
        plant = vessel(time, bar, metre, second)
        bias = Bias(signal="h", start=7 * second, size=0.02 * metre)
        ramp = Ramp(signal="h", start=7 * second, duration=11 * second)
        traces = simulate(plant, bias, [Parity()], runs=10, traces=10).traces
        size, slope = (stated(Parity(), plant.model(), attack, plant.horizon)[0] for attack in (bias, ramp))
        return traces["parity.alarm"].tolist(), pytest.approx([size / metre, slope * second / metre])

    alarms, magnitudes = results(1, 1, 1)
    assert any(alarms) and not any(alarms[:7]) and np.isfinite(magnitudes.expected).all()
    for units in [(1e5, 1e-9, 1e-7), (1e-9, 1e9, 1 / 30), (1e9, 1e-3, 86400)]:
        found = results(*units)
        assert (found[0], found[1].expected) == (alarms, magnitudes)
