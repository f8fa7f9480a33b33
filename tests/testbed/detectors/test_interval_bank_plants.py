"""The bank on continuous-time plants, on those that switch by themselves, and on states without a sensor."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

from attacks import Bias, Ramp
from testbed import Events, Link, NoGuarantee, NotApplicable, Observation
from testbed.detectors import IntervalBank
from testbed.detectors.interval_bank.steps import steps
from testbed.model import AffineFlow, Box, Mode, Model, Noise, Parameter, Reset, Signal, Transition
from tests.support import batch_of, simulate
from tests.testbed.detectors.ordinary_plants import ORDINARY, ordinary
from tests.units import InUnits

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The attack on .* feeds no controller")]

SAMPLES = 120
RESET = ["bouncing ball", "batch tank, discrete"]


def study(plant, attack=None, runs=8, **options):
    options = {
        "detectors": {"b": IntervalBank(refine=True)},
        "horizon": SAMPLES * plant.model().period,
        **options,
    }
    results = simulate(plant, attack, runs=runs, **options)
    assert (results.runs.status == "ok").all(), results.runs.error[0]
    return results


def assert_sound_and_finite(plant, **options):
    results = study(plant, traces=8, **options)
    trace = results.traces.dropna(subset="b.modes")
    assert len(trace) > 7 * SAMPLES and trace["b.score"].max() <= 1
    for x in plant.model().state_names:
        lower, upper = trace[f"b.lower.{x}"], trace[f"b.upper.{x}"]
        assert trace[f"true.{x}"].between(lower, upper).all() and np.isfinite(upper - lower).all(), x
    assert all(mode in modes for mode, modes in zip(trace["mode"], trace["b.modes"], strict=True))
    assert len(results.events) or not plant.model().transitions
    return trace


@pytest.mark.parametrize("name", ORDINARY)
def test_the_truth_stays_inside_at_the_corners_and_over_bad_links(name):
    plant = ordinary(name, draw="corners", noise_kind="held_corner")
    assert_sound_and_finite(plant)
    period, inputs = plant.model().period, plant.model().inputs
    links = {"sensors": Link(loss=0.3, jitter=1.5 * period)} | (
        {"actuators": Link(loss=0.2)} if inputs else {}
    )
    assert_sound_and_finite(ordinary(name, draw="corners", noise_kind="corners"), links=links)


@pytest.mark.parametrize("name", ["servo", "oscillator", "two masses", "thermostat", "bouncing ball"])
def test_rounding_alone_raises_no_alarm(name):
    assert_sound_and_finite(ordinary(name, noise=0, process_noise=0))


@pytest.mark.parametrize("name", ORDINARY)
def test_ten_noise_bounds_are_detected_in_any_units(name):
    plant = ordinary(name)
    model, bank = plant.model(), IntervalBank(refine=True)
    attack = Bias(
        signal=model.sensor_names[0], size=10 * model.sensor_noise.bound[0], start=60 * model.period
    )
    results = study(plant, attack, runs=4, traces=4, detectors={"a": bank, "b": InUnits(bank, 1)})
    assert results.runs.detected.all()
    before = results.traces[results.traces.time < attack.start]
    for x in model.state_names:
        a, b = (before[f"{each}.upper.{x}"] - before[f"{each}.lower.{x}"] for each in "ab")
        assert np.allclose(a, b, rtol=1e-5, atol=1e-6 * a.max()), x


@pytest.mark.parametrize(
    ("name", "kind", "signal"),
    [
        *((name, Bias, None) for name in ORDINARY if name not in RESET),
        ("tank", Ramp, "level"),
        ("inverted pendulum", Bias, "torque"),
        ("two tanks", Bias, "pump"),
        ("tank with a relief valve", Bias, "feed"),
    ],
)
def test_the_guarantee_holds_at_the_corners(name, kind, signal):
    turn = ORDINARY.index(name)
    plant = ordinary(name, draw="corners", noise_kind=("corners", "held_corner")[turn % 2])
    model, key = plant.model(), "size" if kind is Bias else "slope"
    attack = kind(signal=signal or model.sensor_names[0], start=10 * model.period, **{key: 1.0})
    magnitude = (
        IntervalBank(refine=True).guarantee(model, attack.offset(model, SAMPLES * model.period)).magnitude
    )
    runs = study(plant, replace(attack, **{key: (-1) ** (turn // 2) * 1.0001 * magnitude}), runs=32).runs
    assert runs.alarm_due.notna().all() and not runs.guarantee_violated.any()


def test_a_tank_has_the_guarantee_of_its_closed_form():
    model, a = ordinary("tank").model(), np.exp(-0.05)
    stated = IntervalBank(refine=True).guarantee(model, Bias(start=5, duration=0.5).offset(model, 10.0))
    assert stated.magnitude == pytest.approx(2 * (0.02 + a * 0.02 + 0.002 * (1 - a) / 0.05), rel=1e-4)


def test_two_positions_bound_a_speed():
    """It is their difference over the period, which is off by 2 * 0.01 / 0.1, plus one step of noise."""
    trace = assert_sound_and_finite(ordinary("cart, discrete", noise_kind="none"))
    assert (trace["b.upper.v"] - trace["b.lower.v"])[trace.time > 0].max() <= 2 * (0.2 + 0.005) * (1 + 1e-6)


def test_the_zero_of_a_unit_does_not_matter():
    def width(zero):
        keys = {"parameters": {"a": [0.01, 0.03]}, "dynamics": {"T": f"-a*(T - {zero})"}, "x0": zero + 5}
        plant = ordinary("tank", states=["T"], inputs={}, control=None, noise=1, noise_kind="none", **keys)
        trace = assert_sound_and_finite(plant)
        return (trace["b.upper.T"] - trace["b.lower.T"]).to_numpy()

    assert width(293) == pytest.approx(width(20), abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_a_step_holds_any_switching_with_any_parameter(seed):
    """Against SciPy's exponential. Three switches fall within the step, and for odd seeds one is a reset."""
    rng, n = np.random.default_rng(seed), 1 + seed % 3

    def drawn(size):
        return [size * rng.normal(size=shape) for shape in ((n, n), (n, 1), n)]

    shared, reset = drawn(1.0), Reset(*drawn(1.0)[::2]) if seed % 2 else None
    flows = [
        AffineFlow(*map(np.add, shared, drawn(0.2)), terms={"p": AffineFlow(*drawn(0.1))}) for _ in range(2)
    ]
    model = Model(
        period=0.3,
        states=[Signal(f"x{i}") for i in range(n)],
        sensors=[Signal("y")],
        inputs=[Signal("u")],
        input_range=Box.everywhere(1),
        C=np.eye(1, n),
        modes=[Mode(q + 1, "", flow, Box.everywhere(n)) for q, flow in enumerate(flows)],
        transitions=[Transition(1, 2, "there", reset=reset), Transition(2, 1, "back")],
        parameters=[Parameter("p", -1, 1)],
        initial=Box.around(rng.normal(size=n)),
        initial_modes=[1],
        process_noise=Noise(np.full(n, 0.1)),
        sensor_noise=Noise([0.1]),
    )
    middle, spread, origin, w = steps(model, np.zeros((2, n, 0)))
    shares = []
    for _ in range(40):
        start, noise = np.append(3 * rng.normal(size=n + 1), 1.0), rng.choice([-0.1, 0.1], n)
        z, p = start.copy(), rng.choice([-1.0, 1.0])
        for piece, seconds in enumerate(0.3 * rng.dirichlet([0.2] * 4)):
            flow = flows[piece % 2].at({"p": p})
            z = (
                expm(np.pad(np.column_stack([flow.A, flow.B, flow.c + noise]), [(0, 2), (0, 0)]) * seconds)
                @ z
            )
            if reset and piece == 0:
                z[:n] = reset.A @ z[:n] + reset.c
        k = 3 if reset else 2
        shares.append(abs(z[:n] - middle[k] @ start) / (spread[k] @ abs(start - np.pad(origin, (0, 2))) + w))
    assert 0.2 < np.max(shares) <= 1


def readings(model, values, events):
    """The verdicts on one run, with the names of the events by sample."""
    monitor = IntervalBank(patience=5).watch(batch_of(model))
    for k, value in enumerate(values):
        found = np.array([model.event_index(name) for name in events.get(k, [])], np.int64)
        seen = Events(0 * found, found, np.full(len(found), k * model.period))
        verdict = monitor.step(Observation(k * model.period, np.array([[value]]), np.zeros((1, 0)), seen))
    return verdict, monitor.diagnoses[verdict.diagnosis[0]] if verdict.diagnosis[0] >= 0 else None


def test_a_switch_without_its_event_is_named():
    """The heater goes off at the first sample with its event, and comes on again unseen at the tenth."""
    model = ordinary("thermostat", x0=22, noise=0.01).model()
    cooling = 10 + 12 * np.exp(-0.01 * np.arange(11))
    values = [*cooling, *(30 + (cooling[-1] - 30) * np.exp(-0.01 * np.arange(1, 10)))]
    calm = readings(model, values[:11], {1: ["off"]})[0]
    assert calm.score[0] <= 1 and calm.modes.tolist() == [[False, True]]
    verdict, diagnosis = readings(model, values, {1: ["off"]})
    assert verdict.score[0] > 1 and diagnosis == "mode 1" and verdict.modes.tolist() == [[True, False]]
    assert readings(model, values, {1: ["off"], 11: ["on"]})[0].score[0] <= 1


def test_an_impossible_event_raises_the_alarm():
    model = ordinary("thermostat").model()
    assert [readings(model, [20, 20], {1: [event]})[0].score[0] > 1 for event in ("on", "off")] == [
        True,
        False,
    ]


def test_after_two_resets_in_a_step_the_readings_bound_the_state_again():
    model = ordinary("bouncing ball", x0=0).model()
    heights = [0, *(5 * t - 9.81 / 2 * t**2 for t in 0.02 * np.arange(4))]
    events = {1: list(model.events) * 2}
    lost, found = (readings(model, heights[:samples], events)[0] for samples in (2, 5))
    assert lost.upper[0, 1] == np.inf and found.score[0] <= 1
    assert 3 < found.lower[0, 1] < 5 - 9.81 * 0.06 < found.upper[0, 1] < 6


@pytest.mark.parametrize("keys", [{"noise_kind": "gaussian"}, {"noise_covariance": 1e-4, "noise": 0}])
def test_gaussian_noise_gets_no_promise(keys):
    runs = study(ordinary("tank", process_noise=0, **keys), Bias(size=1, start=5), runs=2).runs
    assert runs.detected.all() and runs.alarm_due.isna().all()


def test_refusals():
    ball, tank = ordinary("bouncing ball").model(), ordinary("tank").model()
    with pytest.raises(NoGuarantee, match="reset"):
        IntervalBank(refine=True).guarantee(ball, Bias().offset(ball, 1.0))
    for model, reason in [
        (replace(ball, transitions=[replace(ball.transitions[0], observable=False)]), "event at each reset"),
        (replace(tank, intervals=[1, 2]), "regular sampling"),
        (replace(tank, process_noise=Noise.gaussian([[1.0]], density=True)), "white noise"),
        (replace(ordinary("mass, spring and damper").model(), period=500), "shorten the period"),
    ]:
        with pytest.raises(NotApplicable, match=reason):
            IntervalBank(refine=True).watch(batch_of(model))


def room(flow="0.02 - 0.001*T", keys=None, **transition):
    modes = {"heat": {"dynamics": {"T": flow}}, "cool": {"dynamics": {"T": "-0.001*T"}}}
    switches = [{"from": "heat", "to": "cool", **transition}, {"from": "cool", "to": "heat", "after": 73}]
    keys = {"modes": modes, "transitions": switches, "x0": 10, "noise_kind": "corners", **(keys or {})}
    return ordinary("thermostat without events", **keys)


@pytest.mark.parametrize(
    "switch", [{"after": 125}, {"after": 4, "observable": False}, {"guard": "T*T >= 121"}]
)
def test_timers_and_curved_guards_are_known_by_their_events(switch):
    assert set(assert_sound_and_finite(room(**switch))["mode"]) == {1, 2}


@pytest.mark.parametrize(
    "plant",
    [
        {"flow": "0.02 - 0.001*sqrt(T)"},
        {"keys": {"sensors": {"y": {"reads": "sqrt(T)"}}}},
        {"reset": {"T": "sqrt(T)"}},
    ],
)
def test_nonlinear_equations_are_refused(plant):
    model, bank = room(after=125, **plant).model(), IntervalBank(refine=True)
    with pytest.raises(NotApplicable, match=r"affine|linear"):
        bank.watch(batch_of(model))
    with pytest.raises(NotApplicable):
        bank.analysis(model)
    with pytest.raises((NotApplicable, NoGuarantee)):
        bank.guarantee(model, Bias().offset(model, 100.0))
