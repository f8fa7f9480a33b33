"""The model-based detectors on continuous-time and uncertain plants."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import testbed
from attacks import Between, Bias, UnderThreshold
from testbed.detectors import Chi2, Conflict, Cusum, Guard, Parity, Residual
from testbed.engine.contracts.events import NO_EVENTS
from testbed.engine.simulators.continuous import ContinuousSimulation
from testbed.estimation.discretisation import discretise
from testbed.estimation.dynamics import UncertainAffine
from testbed.estimation.flow_bounds import displacement
from testbed.estimation.steady import SteadyStateFilter
from testbed.model import (
    AffineFlow,
    AffineMap,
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
from tests.support import batch_of, oven, scalar, simulate

pytestmark = pytest.mark.slow

FREE = Box.everywhere(1)
SWITCHES = [
    Transition(1, 2, "off", Polyhedron.at_least([1], 22)),
    Transition(2, 1, "on", Polyhedron.at_most([1], 18)),
]


def thermostat(kind="corners", doubt=0.0, invariants=(FREE, FREE), **changes):
    """x' = -a (x - 10) + 2 while heating, with a = 0.1 +- doubt."""
    terms = {"a": AffineFlow([[-1]], c=[10])}
    model = replace(
        scalar(w=0.02, v=0.05, kind=kind, x0=20),
        period=0.5,
        parameters=[Parameter("a", 0.1 - doubt, 0.1 + doubt)],
        modes=[Mode(q + 1, "", AffineFlow([[0]], c=[2 - 2 * q], terms=terms), invariants[q]) for q in (0, 1)],
        transitions=SWITCHES,
    )
    return replace(model, **changes)


def lagging(kind):
    """The heater has no sensor, so the air overshoots each guard; the two modes differ in A too."""
    flows = AffineFlow([[-0.05, 0.04], [0, -0.3]], c=[0, 12]), AffineFlow([[-0.06, 0.04], [0, -0.5]])
    return oven(kind, modes=[Mode(q + 1, "", flows[q], Box.everywhere(2)) for q in (0, 1)], period=0.5)


def tanks(kind, doubt=0.0, limit=3.0):
    """Johansson's quadruple tank at its minimum-phase point, with a doubt about the first outflow."""
    A = np.diag([-1 / 62, -1 / 90, -1 / 23, -1 / 30]) + np.diag([1 / 23, 1 / 30], 2)
    B = np.array([[0.0833, 0], [0, 0.0628], [0, 0.0479], [0.0312, 0]])
    terms = {"leak": AffineFlow(np.diag([-1, 0, 0, 0]), 0 * B)}
    return Model(
        period=2.0,
        states=[Signal(f"h{i}") for i in range(4)],
        sensors=[Signal("y"), Signal("y2")],
        inputs=[Signal("u1"), Signal("u2")],
        input_range=Box.around([0, 0], limit),
        C=0.5 * np.eye(2, 4),
        parameters=[Parameter("leak", -doubt, doubt)],
        modes=[Mode(1, "", AffineFlow(A, B, terms=terms), Box.everywhere(4))],
        initial=Box.around([1, -1, 0, 0], 0.1),
        initial_modes=[1],
        process_noise=Noise([0.005] * 4, kind),
        sensor_noise=Noise([0.02] * 2, kind),
    )


def spinning(kind):
    """An oscillator that turns by 1.5 rad per sample, so the held noise of one state reaches both."""
    mode = Mode(1, "", AffineFlow([[-0.1, 1.5], [-1.5, -0.1]]), Box.around([0, 0], 100))
    sensors, initial = [Signal("y"), Signal("y2")], Box.around([0, 0])
    noises = {"process_noise": Noise([0.0, 1.0], kind), "sensor_noise": Noise([0.05] * 2, kind)}
    return oven(modes=[mode], transitions=[], sensors=sensors, C=np.eye(2), initial=initial, **noises)


class Flowing(testbed.Plant):
    """The runs take the corners of the initial box and of the parameters in turn."""

    def __init__(self, model):
        self._model = model

    def model(self):
        return self._model

    def simulation(self, batch):
        model, n = self._model, len(self._model.states)
        sides = [
            *zip(model.initial.lower, model.initial.upper, strict=True),
            *((p.low, p.high) for p in model.parameters),
        ]
        corners = np.array(list(itertools.product(*sides)))
        rows = corners[batch.numbers % len(corners)]
        return ContinuousSimulation(batch, rows[:, :n], model.initial_modes[0], rows[:, n:])

    def controller(self, batch):
        return Pi(self._model.input_range) if self._model.inputs else None


class Pi(testbed.Controller):
    def __init__(self, limits):
        self._limits, self._sum = limits, 0.0

    def command(self, seen):
        error = 2 - seen.measured
        self._sum = self._sum + error
        return np.clip(3 * error + 0.2 * self._sum, self._limits.lower, self._limits.upper)


class Stepping(Flowing):
    """A discrete-time plant with its one parameter at `value`."""

    def __init__(self, model, value):
        self._model, self._value = model, value

    def simulation(self, batch):
        modes = [replace(m, flow=m.flow.at({"a": self._value})) for m in self._model.modes]
        return testbed.DiscreteSimulation(replace(batch, model=replace(self._model, modes=modes)), [20], 1)


def stepping(kind, value):
    terms, boxes = {"a": AffineMap([[-0.5]], c=[5])}, (Box([17], [22]), Box([18], [23]))
    modes = [Mode(q + 1, "", AffineMap([[1]], c=[1 - q], terms=terms), boxes[q]) for q in (0, 1)]
    return Stepping(thermostat(kind, 0.01, modes=modes), value)


PLANTS = {
    "thermostat": lambda kind: Flowing(thermostat(kind)),
    "uncertain": lambda kind: Flowing(thermostat(kind, 0.01, (Box([-np.inf], [22]), Box([18], [np.inf])))),
    "starts in a guard": lambda kind: Flowing(thermostat(kind, initial=Box([21.9], [25]))),
    "lagging": lambda kind: Flowing(lagging(kind)),
    "tanks": lambda kind: Flowing(tanks(kind, 0.001)),
    "spinning": lambda kind: Flowing(spinning(kind)),
    "discrete low": lambda kind: stepping(kind, 0.09),
    "discrete high": lambda kind: stepping(kind, 0.11),
}
KINDS = ["corners", "held_corner"]


def sound(model):
    found = {"residual": Residual(), "conflict": Conflict(), "parity": Parity()}
    return found | ({"guard": Guard()} if model.transitions else {})


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", PLANTS)
def test_no_false_alarm_and_the_state_within_the_bounds(name, kind):
    plant = PLANTS[name](kind)
    model, links = plant.model(), {"sensors": testbed.Link(loss=0.2)} if kind == "corners" else {}
    results = simulate(plant, None, sound(model), runs=32, traces=32, horizon=60 * model.period, links=links)
    assert not results.runs.false_alarm.any()
    trace = results.traces
    assert trace["mode"].nunique() == len(model.modes)
    for state in model.states:
        lower, upper = (trace[f"conflict.{side}.{state.name}"] for side in ("lower", "upper"))
        assert trace[f"true.{state.name}"].between(lower, upper).all() and np.isfinite(upper).all()


@pytest.mark.parametrize(("kind", "sign"), list(zip(KINDS, (1, -1), strict=True)))
@pytest.mark.parametrize("name", ["thermostat", "uncertain", "lagging", "tanks", "discrete high"])
def test_guarantees_are_kept(name, kind, sign):
    plant = PLANTS[name](kind)
    model = plant.model()
    attack = Bias(signal=model.sensors[0].name, size=sign, start=Between(low=2, high=5))
    for detector in sound(model).values():
        size = 1.001 * sign * detector.guarantee(model, attack.offset(model, 20)).magnitude
        runs = simulate(plant, replace(attack, size=size), [detector], runs=32, horizon=20).runs
        assert runs.alarm_due.notna().sum() >= 16 and not runs.guarantee_violated.any(), detector


def test_the_thermostat_in_closed_form():
    model, gain = discretise(thermostat(doubt=0.01)), (1 - np.exp(-0.05)) / 0.1
    assert model.modes[0].flow.A[0, 0] == pytest.approx(np.exp(-0.05))
    assert model.modes[0].flow.c == pytest.approx([3 * gain])
    assert model.process_noise.bound == pytest.approx([gain * (0.02 + 0.01 * 12)], rel=1e-3)
    assert model.mismatch == pytest.approx([2 * gain])


def test_only_a_switch_raises_the_bound():
    heating = replace(thermostat(), transitions=[])
    assert Residual().watch(batch_of(thermostat())).threshold == Residual().watch(batch_of(heating)).threshold


@pytest.mark.parametrize("model", [tanks("gaussian", limit=np.inf), spinning("gaussian")])
def test_chi2_has_its_nominal_rate(model):
    plant = Flowing(replace(model, initial=Box.around(model.initial.center)))
    trace = simulate(plant, None, [Chi2(alpha=0.05)], runs=200, traces=200, horizon=100 * model.period).traces
    rate = (trace["chi2.score"][trace.time > 0] > -2 * np.log(0.05)).mean()
    assert rate == pytest.approx(0.05, abs=4 * np.sqrt(0.05 * 0.95 / 20_000))


@pytest.mark.parametrize("detector", [Residual(), Chi2(), Cusum()])
@pytest.mark.parametrize("model", [thermostat("cut_gaussian"), tanks("cut_gaussian", limit=np.inf)])
def test_under_threshold_stays_just_under(model, detector):
    attack = UnderThreshold(detector=type(detector).__name__.lower(), start=5)
    results = simulate(Flowing(model), attack, {"d": detector}, runs=4, traces=4, horizon=30)
    scores = results.traces.query("time >= 5")["d.score"]
    np.testing.assert_allclose(scores, 0.99 * detector.watch(batch_of(model)).threshold, rtol=1e-6)


def test_conflict_needs_no_range_of_commands_without_guards():
    model = tanks("corners", limit=np.inf)
    model = replace(model, modes=[replace(model.modes[0], invariant=Box.around(np.zeros(4), 20))])
    attack = Bias(signal="u1", size=1, start=10)
    size = 1.001 * Conflict().guarantee(model, attack.offset(model, 200)).magnitude
    runs = simulate(Flowing(model), replace(attack, size=size), [Conflict()], runs=8, horizon=200).runs
    assert runs.alarm_due.notna().all() and not runs.guarantee_violated.any()


@pytest.mark.parametrize("detector", [Residual(), Conflict(), Parity()])
def test_no_guarantee_for_an_actuator_of_an_uncertain_plant(detector):
    model = tanks("corners", 0.001)
    with pytest.raises(testbed.NoGuarantee, match="actuator"):
        detector.guarantee(model, Bias(signal="u1", size=1, start=10).offset(model, 100))


@pytest.mark.parametrize("detector", [Residual(), Conflict(), Guard(), Parity()])
@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (tanks("corners", 0.001, np.inf), "that an uncertain parameter multiplies"),
        (thermostat(period=6.0), "at most once per sample"),
        (thermostat(intervals=[0.5, 0.4]), "regular sampling"),
        (thermostat(transitions=[replace(t, observable=False) for t in SWITCHES]), "an observable event"),
        (thermostat(transitions=[replace(t, reset=Reset([[0]], [20])) for t in SWITCHES]), "not reset"),
        (thermostat(transitions=[replace(t, guard=None) for t in SWITCHES]), "a guard on each"),
    ],
)
def test_what_has_no_bound_is_refused(model, reason, detector):
    with pytest.raises(testbed.NotApplicable, match=reason):
        detector.watch(batch_of(model))


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.integers(0, 10_000))
def test_a_move_holds_every_trajectory(seed):
    rng = np.random.default_rng(seed)
    A, term = rng.normal(size=(2, 2, 2)) * (rng.random((2, 2, 2)) < 0.7)
    flow = AffineFlow(A, c=3 * rng.normal(size=2), terms={"p": AffineFlow(term)})
    model = replace(spinning("corners"), parameters=[Parameter("p", -0.1, 0.1)])
    move = displacement(model, UncertainAffine.of(model, flow), Box([1, -1], [1.1, -0.9]), 1.0)
    for x, y, p, w, t in itertools.product((1, 1.1), (-1, -0.9), (-0.1, 0.1), (-1, 1), (0.2, 0.6, 1.0)):
        rates = np.vstack([np.column_stack([A + p * term, np.add(flow.c, [0, w])]), np.zeros(3)])
        moved = (expm(rates * t) @ [x, y, 1])[:2] - [x, y]
        assert np.all((move.lower - 1e-9 <= moved) & (moved <= move.upper + 1e-9))


def test_theta_zero_is_bridged_like_any_other_number():
    model = replace(spinning("corners"), process_noise=Noise([0.1, 0.1]))

    def after_a_gap(theta):
        steady = SteadyStateFilter(model, 1, theta)
        for y in ([0.0, 0.0], [0.0, np.nan]):
            steady.step(testbed.Observation(0.0, np.array([y]), np.zeros((1, 0)), NO_EVENTS))
        return steady.theta

    np.testing.assert_allclose(after_a_gap(0.0), after_a_gap(1e-12), atol=1e-11)
