from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import testbed
from attacks import Bias
from plants import MassSpring, TrainGate
from testbed.detectors import SetMembership
from testbed.engine.contracts.events import NO_EVENTS
from testbed.engine.contracts.observation import Observation
from testbed.engine.simulators.continuous import Chatter
from testbed.errors import NotApplicable
from testbed.model import (
    AffineFlow,
    Box,
    Mode,
    Model,
    Noise,
    Parameter,
    Polyhedron,
    Reset,
    Signal,
    Transition,
)
from tests.support import ModelPlant, batch_of, oven, scalar, simulate

pytestmark = pytest.mark.slow

BOTH = {"tight": SetMembership(), "paper": SetMembership(correction="zonotope", merge_after=0)}
ANYWHERE = Box.everywhere(2)


class Flowing(testbed.Plant):
    """Simulates a continuous-time model with its parameters at corners, under a square wave of commands."""

    def __init__(self, model, x0, mode=0):
        self._model, self._x0, self._mode = model, x0, mode

    def model(self):
        return self._model

    def simulation(self, batch):
        low, high = np.array([(p.low, p.high) for p in self._model.parameters]).reshape(-1, 2).T
        values = np.where(batch.stream("corners").uniform(len(low) + 1)[:, 1:] < 0.5, low, high)
        return testbed.ContinuousSimulation(batch, self._x0, self._mode, values)

    def controller(self, batch):
        return SquareWave(batch.size) if self._model.inputs else None


class SquareWave(testbed.Controller):
    def __init__(self, runs):
        self._runs = runs

    def command(self, seen):
        return np.full((self._runs, 1), np.sign(np.sin(5 * seen.time)))


def planar(modes, transitions, initial, noise=0.02, kind="corners", **more):
    """Two states, of which the first is measured."""
    model = {
        "period": 0.1,
        "states": [Signal("a"), Signal("b")],
        "sensors": [Signal("y")],
        "C": [[1.0, 0.0]],
        "initial_modes": [mode.number for mode in modes],
        "process_noise": Noise([0.0, noise], kind),
        "sensor_noise": Noise([noise], kind),
    }
    return Model(modes=modes, transitions=transitions, initial=initial, **model | more)


def ball(kind="corners"):
    """Height and speed, with uncertain gravity. A bounce keeps 90% of the speed."""
    falling = AffineFlow([[0, 1], [0, 0]], terms={"g": AffineFlow(np.zeros((2, 2)), c=[0, -1])})
    bounce = Reset([[1, 0], [0, -0.9]], [0, 0])
    return planar(
        [Mode(0, "flying", falling, Box([0, -np.inf], [np.inf, np.inf]))],
        [Transition(0, 0, "bounce", Polyhedron(np.eye(2), [0, 0]), observable=False, reset=bounce)],
        Box([0, -3], [8, 3]),
        kind=kind,
        parameters=[Parameter("g", 9.5, 10.1)],
    )


def thermostat(gap=2.0, kind="corners"):
    """A temperature and the time since the last switch. Only the motion tells the modes apart."""
    A, restart = [[-0.1, 0], [0, 0]], Reset([[1, 0], [0, 0]], [0, 0])
    return planar(
        [Mode(0, "on", AffineFlow(A, c=[4, 1]), ANYWHERE), Mode(1, "off", AffineFlow(A, c=[0, 1]), ANYWHERE)],
        [
            Transition(0, 1, "stop", Polyhedron.at_least([2, 0], 40 + gap), False, restart),
            Transition(1, 0, "start", Polyhedron.at_most([2, 0], 40 - gap), False, restart),
        ],
        Box([15, 0], [25, 5]),
        kind=kind,
    )


def sound_trace(plant, detectors=BOTH, runs=2, may_fail=False, **options):
    """The trace of attack-free runs, in all of which the estimates must hold the truth."""
    results = simulate(plant, detectors=detectors, runs=runs, traces=runs, **options)
    if may_fail:
        assume(not results.runs["error"].eq("no finite enclosure of the state could be proved").any())
    assert results.runs["error"].isna().all()
    trace = results.traces
    for name in detectors:
        judged = trace[trace[f"{name}.modes"].notna()]
        assert len(judged) > 0.9 * len(trace)
        assert not judged[f"{name}.alarm"].any()
        assert all(mode in modes for mode, modes in zip(judged["mode"], judged[f"{name}.modes"], strict=True))
        for state in plant.model().states:
            low, high = (judged[f"{name}.{side}.{state.name}"] for side in ("lower", "upper"))
            assert judged[f"true.{state.name}"].between(low, high).all()
            assert np.isfinite(high - low).all()
    return trace


def width(trace, name, state):
    return trace[f"{name}.upper.{state}"] - trace[f"{name}.lower.{state}"]


def test_the_published_scenario_is_estimated_tightly():
    trace = sound_trace(MassSpring(), runs=3)
    late = trace[trace["time"] >= 2]
    assert width(late, "tight", "x2").mean() < 0.15 < width(late, "paper", "x2").mean() < 0.5
    assert (trace["tight.modes"].map(len) == 1).mean() >= 0.5
    assert trace["tight.modes"].iloc[0].tolist() == [0, 1, 2]


def test_twice_the_noise():
    trace = sound_trace(MassSpring(noise=0.05), {"tight": SetMembership()}, runs=1)
    assert width(trace[trace["time"] >= 2], "tight", "x2").mean() < 0.28


@pytest.mark.parametrize(
    "keys",
    [
        {"noise_kind": "corners"},
        {"noise_kind": "held_corner", "process_noise": 0.02},
        {"noise_kind": "corners", "intervals": (0.05, 0.4, 0.15), "x0": (-2, 2, 2, -2)},
        {"noise": 0},
    ],
)
def test_sound_with_noise_and_parameters_at_their_corners(keys):
    sound_trace(MassSpring(params="corners", hysteresis=0.001, **keys), horizon=4.5)


def test_sound_over_poor_links():
    link = testbed.Link(loss=0.3, delay=0.2, jitter=0.2, quantum=0.02)
    sound_trace(MassSpring(noise_kind="corners"), links={"sensors": link})


@pytest.mark.parametrize("kind", ["corners", "held_corner"])
def test_the_speed_of_a_ball_is_learnt_again_after_each_bounce(kind):
    trace = sound_trace(Flowing(ball(kind), [5, 0]), horizon=6)
    landing = (trace["true.b"] < -5) & (trace["time"] > 2)
    assert trace.loc[landing, "time"].max() > 5
    assert width(trace[landing], "tight", "b").median() < 0.5


def test_modes_are_told_apart_by_their_dynamics_and_a_reset_reveals_a_hidden_state():
    trace = sound_trace(Flowing(thermostat(), [20, 3]), horizon=5)
    for name in BOTH:
        assert (trace[f"{name}.modes"].map(len) == 1).mean() > 0.8
        assert width(trace, name, "b").iloc[0] > 4.9
        assert width(trace, name, "b").iloc[-1] < 0.2


def test_many_switches_between_two_samples():
    plant = Flowing(thermostat(gap=0.02), [20, 0])
    assert len(simulate(plant, runs=1, horizon=1).events) > 5 * 10
    sound_trace(plant, horizon=1)


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.integers(0, 2**32 - 1))
def test_sound_on_random_automata_with_commands_and_resets(seed):
    random = np.random.default_rng(seed)

    def flow(size, **more):
        A, B, c = (size * random.normal(size=shape) for shape in ((2, 2), (2, 1), 2))
        return AffineFlow(A - size * np.eye(2), B, c, **more)

    normal = random.normal(size=2)
    along = np.array([-normal[1], normal[0]]) / np.linalg.norm(normal)
    slip = Reset(np.eye(2) - 0.5 * np.outer(along, along), 0.2 * along) if seed % 2 else None
    model = planar(
        [Mode(q, "", flow(1, terms={"p": flow(0.3), "q": flow(0.3)}), ANYWHERE) for q in range(2)],
        [
            Transition(0, 1, "up", Polyhedron.at_least(normal, 0.05), False, slip),
            Transition(1, 0, "down", Polyhedron.at_most(normal, -0.05), False),
        ],
        Box.around([0, 0], 1),
        C=random.normal(size=(1, 2)),
        inputs=[Signal("u")],
        input_range=Box([-1], [1]),
        parameters=[Parameter("p", -0.2, 0.3), Parameter("q", 0.5, 0.6)],
    )
    detectors = {name: replace(each, window=6, merge_after=1) for name, each in BOTH.items()}
    try:
        sound_trace(Flowing(model, random.uniform(-1, 1, 2)), detectors, 1, slip is not None, horizon=1.5)
    except Chatter:
        assume(False)


@pytest.mark.parametrize("kind", ["corners", "held_corner"])
def test_sound_in_discrete_time(kind):
    cooled = Reset([[1, 0], [0, 0.5]], [0, 1])
    stop, start = oven().transitions
    model = oven(kind, initial_modes=[1, 2], transitions=[replace(stop, reset=cooled), start])
    trace = sound_trace(ModelPlant(model), horizon=60)
    assert set(trace["mode"]) == {1, 2}
    assert (trace["tight.modes"].map(len) == 1).mean() > 0.7


def test_sound_on_the_train():
    sound_trace(TrainGate(noise_kind="held_corner"), runs=1, horizon=20)


def watched(model, detector, values):
    monitor = detector.watch(batch_of(model))
    seen = (Observation(float(k), np.array([[y]]), np.zeros((1, 0)), NO_EVENTS) for k, y in enumerate(values))
    return [monitor.step(each) for each in seen]


@pytest.mark.parametrize("name", BOTH)
def test_a_constant_lies_in_the_intersection_of_its_strips(name):
    model = replace(scalar(a=1, v=1, kind="uniform"), initial=Box([-5], [5]))
    first, second, missing, third = watched(model, BOTH[name], [0.5, -1.0, np.nan, 1.25])
    assert (first.lower.item(), first.upper.item()) == pytest.approx((-0.5, 1.5))
    assert (missing.lower.item(), missing.upper.item()) == pytest.approx((-0.5, 0), abs=1e-7)
    scores = [verdict.score.item() for verdict in (first, second, missing, third)]
    assert scores == pytest.approx([0.5 / 6, 1.5 / 2, 0, 1.5 / 1.25])
    assert third.lower.item() < 1.25 < third.upper.item()


@pytest.mark.parametrize("size", [0.2, 1e6, 1e308])
def test_a_bias_empties_the_set_and_the_estimator_starts_again(size):
    attack = Bias(signal="y1", size=size, start=3, end=4)
    results = simulate(MassSpring(noise_kind="uniform"), attack, BOTH, runs=1, horizon=7.5)
    assert (results.runs["delay"] == 0).all()
    last = results.traces.iloc[-1]
    for name in BOTH:
        assert np.isfinite(results.traces[f"{name}.score"]).all()
        assert not last[f"{name}.alarm"]
        assert last["true.x2"] - 0.5 < last[f"{name}.lower.x2"] < last["true.x2"] < last[f"{name}.upper.x2"]


def test_a_parameter_outside_its_interval_is_detected():
    plant = MassSpring(params=(1.6, 0.135, 0.92, 0.12, 0.77, 0.7), hysteresis=0.001)
    assert simulate(plant, detectors=[SetMembership()], runs=1, horizon=5).runs["first_alarm"].item() < 5


def test_a_set_beyond_any_bound_fails_the_run_instead_of_keeping_quiet():
    model = replace(scalar(a=1e25, v=1, kind="uniform"), initial=Box([-1], [1]))
    last = watched(model, SetMembership(), [np.nan] * 5)[-1]
    assert (last.lower.item(), last.upper.item()) == (-np.inf, np.inf)
    assert np.isnan(last.score.item())


def test_runs_do_not_depend_on_their_batch():
    one, three = (simulate(MassSpring(), detectors=BOTH, runs=3, horizon=3, batch=k).traces for k in (1, 3))
    assert one.select_dtypes(float).equals(three.select_dtypes(float))


@pytest.mark.parametrize(
    ("model", "need"),
    [
        (replace(ball(), parameters=[Parameter("g", 9, 10, varying=True)]), "constant over a run"),
        (replace(ball(), parameters=[Parameter("g", 9, np.inf)]), "finite interval"),
        (replace(ball(), initial=ANYWHERE), "bounded set of initial"),
        (replace(thermostat(), period=1e4), "slower dynamics"),
        (oven(transitions=[Transition(1, 2, "off")]), "a guard on every transition"),
        (oven(modes=[oven().modes[0], replace(thermostat().modes[0], number=2)]), "all in continuous"),
        (
            planar(
                [Mode(0, "", AffineFlow(np.eye(2), E=[[1], [0]]), ANYWHERE)],
                [],
                Box.around([0, 0]),
                disturbances=[Signal("wind")],
            ),
            "without disturbances",
        ),
    ],
)
def test_refuses_what_it_cannot_cover(model, need):
    with pytest.raises(NotApplicable, match=need):
        SetMembership().watch(batch_of(model))
