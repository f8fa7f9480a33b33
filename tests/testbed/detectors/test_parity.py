from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st

import testbed
from attacks import Bias, InsertEvent
from plants import MassSpring, PowerGrid, Sewer, Storms, SwitchingServer, TJunction, TrainGate
from testbed import ConfigError, Link, NotApplicable
from testbed.detectors import Parity
from testbed.detectors.parity.analysis import alike, exact_steps, isolability
from testbed.detectors.parity.diagnoser import design
from testbed.detectors.parity.relations import Relations
from testbed.engine.contracts.events import NO_EVENTS
from testbed.model import AffineMap, Box, Mode, Model, Noise, Parameter, Reset, Signal
from tests.support import ModelPlant, batch_of, oven, scalar, simulate

pytestmark = pytest.mark.slow

BOTH = {"adaptive": Parity(), "fixed": Parity(threshold="fixed")}
ALL = BOTH | {"longer": Parity(order=3)}
P19, L39 = Bias(signal="P19", start=4800, size=100), Bias(signal="L39", start=3600, size=-0.5)


def assert_sound(plant, detectors=ALL, runs=40, **options):
    """No alarm, and the true mode always reported. Returns the traces."""
    results = simulate(plant, None, detectors, runs=runs, traces=runs, **options)
    assert (results.runs["status"] == "ok").all() and not results.runs["false_alarm"].any()
    for name in detectors:
        judged = results.traces.dropna(subset=f"{name}.modes")
        assert len(judged) > runs
        assert all(mode in modes for mode, modes in zip(judged["mode"], judged[f"{name}.modes"], strict=True))
    return results.traces


def network(size):
    """Two branches that join in the last tank but one."""
    tanks = [
        {
            "name": f"T{i}",
            "retention": 0.8,
            "coupling": 0.15,
            "gauge": f"G{i % 2}",
            "gain": 2e4,
            "limit": 1 + i / 2,
        }
        for i in range(size - 1)
    ]
    tanks[0]["into"] = f"T{max(size - 2, 1)}"
    return [*tanks, {"name": f"T{size - 1}", "retention": 0.9}]


def hidden_oven():
    """Its switches are unobservable, and one resets the heater."""
    off, on = (replace(t, observable=False) for t in oven().transitions)
    return oven("corners", transitions=[replace(off, reset=Reset([[1, 0], [0, 0.5]], [0, 3])), on])


def scores(detector, model, measured, commands=None):
    """(samples, runs) for measurements of shape (samples, runs, sensors)."""
    monitor = detector.watch(batch_of(model, runs=measured.shape[1]))
    commands = np.zeros((*measured.shape[:2], 0)) if commands is None else commands
    seen = (
        testbed.Observation(k, y, u, NO_EVENTS)
        for k, (y, u) in enumerate(zip(measured, commands, strict=True))
    )
    return np.array([monitor.step(sample).score for sample in seen])


def test_the_sensitivity_matrices_are_table_5():
    model = Sewer().model()
    delayed = [
        [[-1.13e4, 0, -0.787, 0, 0], [0, -4.51e4, -0.165, -0.826, 0], [0, 0, 0, -0.0352, -0.94]],
        [[0, 0, 0, 0, 0], [0, -4.51e4, 0, -0.826, 0], [0, 0, 0, -0.0352, -0.94]],
        [[-1.13e4, 0, -0.787, 0, 0], [0, 0, 0, 0, 0], [0, 0, 0, 0, -0.94]],
        [[0, 0, 0, 0, 0], [0, 0, 0, 0, 0], [0, 0, 0, 0, -0.94]],
    ]
    for step, published in zip(exact_steps(model), delayed, strict=True):
        ours = Relations(model, [step]).sensitivity[:, :, [3, 4, 0, 1, 2]] * [3.6e6, 3.6e6, 1, 1, 1]
        np.testing.assert_allclose(ours, [np.eye(3, 5, 2), published], rtol=3e-3, atol=0)


def test_one_sensor_gives_the_characteristic_polynomial():
    model = oven()
    assert design(model, None).order == 2
    for mode, step in zip(model.modes, exact_steps(model), strict=True):
        np.testing.assert_allclose(Relations(model, [step] * 2).sensitivity.ravel(), np.poly(mode.flow.A))


def test_the_threshold_of_a_scalar_plant_in_closed_form():
    flow = AffineMap([[0.0]], terms={"a": AffineMap([[1.0]])})
    model = scalar(w=0.05, v=0.1, kind="corners")
    model = replace(model, modes=[replace(model.modes[0], flow=flow)], parameters=[Parameter("a", 0.4, 0.6)])
    y = np.array([2.0, 1.3]).reshape(2, 1, 1)
    noise = 0.05 + 0.1 + 0.6 * 0.1
    assert scores(Parity(), model, y)[1, 0] == pytest.approx(0.3 / (noise + 0.1 * 2))
    fixed = Parity(threshold="fixed", peaks={"x": 10})
    assert scores(fixed, model, y)[1, 0] == pytest.approx(0.3 / (noise + 0.1 * 10.1))


def test_a_shared_parameter_makes_a_flat_zonotope_that_no_box_can_match():
    flow = AffineMap(np.zeros((2, 2)), terms={"a": AffineMap(np.eye(2))})
    model = oven(
        sensors=[Signal("a"), Signal("b")],
        C=np.eye(2),
        modes=[Mode(1, "", flow, Box.everywhere(2))],
        transitions=[],
        parameters=[Parameter("a", 0.4, 0.6)],
        process_noise=Noise([0, 0]),
        sensor_noise=Noise([0, 0]),
    )
    y = np.array([[[1, 2]] * 3, [[0.6, 1.2], [0.55, 1.1001], [0.61, 1.22]]])
    assert (scores(Parity(), model, y)[1] > 1).tolist() == [False, True, True]
    assert (scores(BOTH["fixed"], model, y)[1] > 1).tolist() == [False, False, True]


@pytest.mark.parametrize("kind", ["corners", "held_corner"])
@pytest.mark.parametrize(
    "keys",
    [
        {"rain_scale": 1.6},
        {"rain": Storms(), "rain_scale": 3, "process_noise": 0.02},
        {"rain": Storms(), "uncertainty": 0, "noise": 0, "gauge_noise": 0},
    ],
)
def test_it_is_sound_on_the_sewer(kind, keys):
    assert set(assert_sound(Sewer(noise_kind=kind, **keys), horizon=9000)["mode"]) >= {1, 3, 4}


@pytest.mark.parametrize("size", [2, 5])
def test_it_is_sound_on_other_networks(size):
    plant = Sewer(tanks=network(size), rain=Storms(), noise_kind="corners")
    assert assert_sound(plant, BOTH)["mode"].max() == 2 ** (size - 1)


def test_it_needs_no_invariant_in_discrete_time():
    model = oven("corners")
    model = replace(model, modes=[replace(m, invariant=Box([18.5, -1], [20, 41])) for m in model.modes])
    assert not Parity().relies_on(model)
    traces = simulate(ModelPlant(model), None, BOTH, runs=3, traces=3, horizon=40).traces
    assert traces["true.air"].max() > 21 and not traces.filter(like=".alarm").any(axis=None)


def test_it_is_sound_over_bad_links():
    links = {"sensors": Link(loss=0.2, delay=300, quantum=0.05)}
    assert_sound(Sewer(noise_kind="corners", rain_scale=1.6), links=links)
    links = {"sensors": Link(loss=0.2, quantum=0.1), "actuators": Link(delay=0.2, loss=0.3)}
    assert_sound(TrainGate(noise_kind="corners", x0=(43, 1)), links=links, horizon=6, runs=10)


@pytest.mark.parametrize("model", [oven("corners"), oven("held_corner"), hidden_oven()])
def test_it_is_sound_across_the_switches_of_the_oven(model):
    traces = assert_sound(ModelPlant(model), runs=10, horizon=60)
    assert set(traces["mode"]) == {1, 2}
    assert (traces["adaptive.modes"].map(len) == 1).any()


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 2**32 - 1))
def test_it_is_sound_on_random_uncertain_plants(seed):
    """Fewer sensors than states, a command and a measured disturbance; everything at a corner."""
    rng, runs = np.random.default_rng(seed), 30
    n = rng.integers(2, 5)
    shown = rng.integers(1, n)

    def flow(scale, **terms):
        A, B, c, E = (scale * rng.normal(size=shape) for shape in ((n, n), (n, 1), n, (n, 1)))
        return AffineMap(A / n**0.5, B, c, E, terms)

    def corners(*shape):
        return rng.choice([-1.0, 1.0], shape)

    dynamics = flow(0.8, held=flow(1), varying=flow(1))
    model = Model(
        period=1,
        states=[Signal(f"x{i}") for i in range(n)],
        sensors=[Signal(f"y{i}") for i in range(shown + 1)],
        inputs=[Signal("u")],
        input_range=Box([-1], [1]),
        disturbances=[Signal("d")],
        C=np.vstack([rng.normal(size=(shown, n)), np.zeros(n)]),
        D=np.eye(shown + 1)[:, -1:],
        modes=[Mode(1, "", dynamics, Box.everywhere(n))],
        parameters=[Parameter("held", 0, 0.002), Parameter("varying", -0.001, 0.001, varying=True)],
        initial=Box.everywhere(n),
        initial_modes=[1],
        process_noise=Noise([1e-4] * n),
        sensor_noise=Noise([1e-4] * (shown + 1)),
    )
    x, held, (u, d), y = rng.normal(size=(runs, n)), 0.001 + 0.001 * corners(runs), corners(2, 9, runs, 1), []
    for k in range(9):
        y.append(x @ model.C.T + d[k] @ model.D.T + 1e-4 * corners(runs, shown + 1))
        for r in range(runs):
            f = dynamics.at({"held": held[r], "varying": 0.001 * corners()})
            x[r] = f.A @ x[r] + f.B @ u[k, r] + f.E @ d[k, r] + f.c + 1e-4 * corners(n)
    y = np.array(y)
    y[:, :10][rng.random(y[:, :10].shape) < 0.1] = np.nan
    try:
        adaptive, fixed = (scores(detector, model, y, u) for detector in BOTH.values())
    except NotApplicable:  # so nearly unobservable that the parameters' errors hide the state
        reject()
    assert adaptive.max() <= 1 and (fixed <= adaptive * (1 + 1e-9)).all()
    y[-1, :, :-1] += 1e3
    assert (scores(Parity(), model, y, u)[-1, 10:] > 1).all()


def test_modes_are_recognised_and_ambiguous_only_near_a_switch():
    traces = simulate(Sewer(noise_kind="none"), None, BOTH, runs=1).traces.set_index("time")
    modes = traces["adaptive.modes"].map(list)
    assert [modes[time] for time in (1200, 3000, 6000)] == [[1], [3], [1]]
    assert modes[4200] == [1, 3]


@pytest.mark.parametrize(
    ("plant", "fault", "horizon"),
    [
        (Sewer(), P19, 7200),
        (Sewer(), L39, 7200),
        (Sewer(), Bias(signal="P16", start=5100, size=50), 7200),
        (Sewer(), Bias(signal="L47", start=600, size=1e30), 3000),
        (TrainGate(), Bias(signal="position", start=1, size=1), 2),
        (TrainGate(), Bias(signal="speed", start=1, size=-1), 2),
        (TrainGate(), Bias(signal="target_speed", start=1, size=20), 2),
        (ModelPlant(oven()), Bias(signal="air", start=10, size=2), 20),
    ],
)
def test_it_names_the_fault_and_its_size(plant, fault, horizon):
    results = simulate(plant, fault, [Parity()], runs=40, traces=40, horizon=horizon)
    assert (results.runs["diagnosis"] == fault.signal).mean() >= 0.95
    assert results.traces.groupby("run")["parity.fault_size"].first().median() == pytest.approx(
        fault.size, rel=0.1
    )


def test_faults_that_cannot_be_told_apart_get_no_name():
    twins = [Signal("u"), Signal("twin")]
    flow = AffineMap([[0.5]], B=[[1, 1]])
    modes = [Mode(1, "", flow, Box.everywhere(1))]
    model = replace(
        scalar(v=0.01, kind="corners"), modes=modes, inputs=twins, input_range=Box([0, 0], [0, 0])
    )
    runs = simulate(ModelPlant(model), Bias(signal="u", start=5, size=1), [Parity()], runs=5, horizon=20).runs
    assert runs["detected"].all() and runs["diagnosis"].isna().all()


def test_a_gauge_fault_is_hidden_while_its_tank_spills():
    plant = Sewer(rain=[150.0] * 30)
    assert not simulate(plant, Bias(signal="P16", start=3000, size=100), BOTH, runs=10).runs["detected"].any()


def test_the_adaptive_threshold_is_never_later_and_often_earlier():
    fault = Bias(signal="L41", start=600, size=0.3)
    runs = simulate(Sewer(), fault, BOTH, runs=60).runs
    alarms = runs.pivot(index="run", columns="detector", values="first_alarm").fillna(np.inf)
    assert (alarms["adaptive"] <= alarms["fixed"]).all()
    assert (alarms["adaptive"] < alarms["fixed"]).mean() > 0.5


def test_an_impossible_event_is_named():
    runs = simulate(TrainGate(), InsertEvent(event="sensor_2", start=1), [Parity()], runs=2, horizon=2).runs
    assert runs["diagnosis"].tolist() == ["sensor_2"] * 2


@pytest.mark.parametrize("detector", BOTH.values())
@pytest.mark.parametrize("value", [np.inf, -1e308, 1e30])
def test_it_alarms_at_wild_values_and_recovers(detector, value):
    y = np.zeros((12, 1, 5))
    y[3, 0, 1] = value
    found = scores(detector, Sewer().model(), y)[:, 0]
    assert found[3] > 1 and not np.isnan(found).any() and (found[5:] <= 1).all()


def test_rows_do_not_depend_on_the_batch():
    plant, links = Sewer(rain=Storms(), noise_kind="corners"), {"sensors": Link(loss=0.1)}
    whole, parts = (simulate(plant, L39, BOTH, runs=6, traces=6, links=links, batch=size) for size in (6, 1))
    assert whole.runs.equals(parts.runs)
    assert whole.traces["adaptive.fault_size"].equals(parts.traces["adaptive.fault_size"])


def test_the_diagnoser_merges_modes_that_nothing_tells_apart():
    model = TrainGate().model()
    assert design(model, None).states == [{0}, {1}, {2}]
    first, second = model.transitions
    hidden = replace(model, transitions=[replace(first, observable=False), second])
    assert design(hidden, None).states == [{0}, {0, 1}, {2}]


@pytest.mark.parametrize(
    ("model", "classes"),
    [
        (Sewer().model(), [[0], [1], [2], [3]]),
        (TrainGate().model(), [[0, 1, 2]]),
        (MassSpring().model(), [[0], [1, 2]]),
        (oven(), [[0], [1]]),
    ],
)
def test_discernibility(model, classes):
    assert alike(model, exact_steps(model)) == classes
    assert {finding.topic for finding in Parity().analysis(model)} == {"Discernibility", "Fault signatures"}


def test_isolability_follows_table_5():
    model = Sewer().model()
    found = [isolability(Relations(model, [step]).sensitivity) for step in exact_steps(model)]
    assert [mode.rank for mode in found] == [3] * 4
    assert [mode.hidden for mode in found] == [[], [3], [4], [3, 4]]
    assert found[0].aligned == [] and found[2].aligned == [(0, 3)]


@pytest.mark.parametrize("plant", [MassSpring(), PowerGrid(), SwitchingServer(), TJunction()])
def test_it_refuses_other_dynamics(plant):
    with pytest.raises(NotApplicable, match=r"discrete-time affine|observable event|without disturbances"):
        Parity().watch(batch_of(plant.model()))


def test_bad_keys_are_named():
    with pytest.raises(ConfigError, match=r"order: .* 2 gives all"):
        Parity(order=1).watch(batch_of(oven()))
    with pytest.raises(ConfigError, match=r"peaks\.P91"):
        Parity(threshold="fixed", peaks={"P91": 1}).watch(batch_of(Sewer().model()))
    with pytest.raises(ConfigError, match="only for the fixed"):
        Parity(peaks={"P19": 1})
    with pytest.raises(ConfigError, match=r"transitions\.0\.early"):
        oven(transitions=[replace(oven().transitions[0], early=["water"])])
