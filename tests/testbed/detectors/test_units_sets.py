"""The two detectors that keep sets give the same results in any units and any order of the signals."""

from dataclasses import replace

import numpy as np
import pytest

import testbed
from attacks import Bias, Breaker, Policy, Ramp
from plants import AffinePlant, MassSpring, PowerGrid, TrainGate
from testbed.detectors import IntervalBank, SetMembership
from testbed.detectors.interval_bank.analysis import width_limits
from testbed.detectors.interval_bank.observers import NO_ATTACK
from testbed.detectors.interval_bank.system import system
from testbed.detectors.set_membership.design import design
from testbed.detectors.set_membership.discernibility import composite
from testbed.engine.contracts.guarantee import NoGuarantee
from testbed.model import AffineFlow, AffineMap, Box, Mode, Noise, Parameter, Polyhedron, Signal
from tests.support import ModelPlant, oven, scalar, simulate
from tests.testbed.detectors.test_discernibility import two_modes
from tests.testbed.detectors.test_interval_bank import pendulum
from tests.testbed.detectors.test_interval_bank_guarantee import tanks
from tests.testbed.detectors.test_set_membership import BOTH, Flowing, ball, thermostat
from tests.units import Change, Units

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The attack on .* feeds no controller")]


class AllUnits(Units):
    """Also time, the parameters and each guard. A channel adds one value to an actuator and a sensor, and all
    channels have one policy, so those signals share a unit, and so do the arguments."""

    def __init__(self, model, seed):
        super().__init__(model, seed)
        self._rng = rng = np.random.default_rng([seed, 1])
        self.time = (1e-7, 1 / 30, 86400.0)[seed % 3] / min(model.intervals or [model.period])
        self.p = Change.drawn(rng, len(model.parameters), 9, True)
        self.argument, self.data = 10 ** rng.uniform(-9, 9, 2)
        for channel in model.channels:
            for change, kind, name, factor in (
                (self.x, model.states, channel.argument, self.argument),
                (self.u, model.inputs, channel.actuator, self.data),
                (self.y, model.sensors, channel.sensor, self.data),
            ):
                change.factor[[signal.name == name for signal in change.signals(kind)]] = factor
            self.factor |= {channel.actuator: self.data, channel.sensor: self.data}
        self._rows = 10 ** rng.uniform(-9, 9, len(model.transitions))

    def model(self, model):
        model = super().model(model)
        parameters = list(zip(self.p.signals(model.parameters), self.p.factor, strict=True))
        rate = 1 / self.time if isinstance(model.modes[0].flow, AffineFlow) else 1.0

        def flow(old, factor):
            if not isinstance(old, AffineFlow | AffineMap):
                return old
            terms = {
                p.name: flow(old.terms[p.name], factor / f) for p, f in parameters if p.name in old.terms
            }
            return type(old)(old.A * factor, old.B * factor, old.c * factor, old.E * factor, terms)

        return replace(
            model,
            period=model.period * self.time,
            intervals=model.intervals and [step * self.time for step in model.intervals],
            modes=[replace(mode, flow=flow(mode.flow, rate)) for mode in model.modes],
            parameters=[replace(p, low=p.low * f, high=p.high * f) for p, f in parameters],
            process_noise=Noise(model.process_noise.bound * rate, model.process_noise.kind),
            transitions=[
                replace(t, guard=t.guard and Polyhedron(t.guard.H * f, t.guard.h * f))
                for t, f in zip(model.transitions, self._rows, strict=True)
            ],
        )

    def detector(self, detector):
        if not isinstance(detector, IntervalBank):
            return detector
        return replace(
            detector,
            policy=lambda x: x / self.argument * np.sin(x / self.argument),
            gain=self.data,
            reach=detector.reach * self.argument,
            lipschitz=detector.lipschitz * self.data / self.argument,
        )


class Restated(testbed.Detector):
    """`detector` in AllUnits, with its bounds converted back."""

    in_order = True

    def __init__(self, detector, seed):
        self._detector, self._seed = detector, seed

    def watch(self, batch):
        units = AllUnits(batch.model, self._seed)
        return _Restating(
            units.detector(self._detector).watch(replace(batch, model=units.model(batch.model))), units
        )


class _Restating(testbed.Monitor):
    def __init__(self, monitor, units):
        self._monitor, self._units, self.diagnoses = monitor, units, monitor.diagnoses

    def step(self, seen):
        units = self._units
        measured, command = units.y(seen.measured), units.u(seen.command)
        verdict = self._monitor.step(
            replace(seen, time=seen.time * units.time, measured=measured, command=command)
        )
        return replace(verdict, lower=units.x.back(verdict.lower), upper=units.x.back(verdict.upper))


def mixed(time, kind="corners", **changes):
    """Sensors that mix the states, two of them alike, a state that none shows, and an unrelated pressure."""
    rest = "" if time == "continuous" else "{} + "
    rates = {
        "b": "-k*(b - a) + 0.2*u",
        "a": "0.1*(b - a) - 0.05*a",
        "hidden": "0.3*a - 0.5*hidden",
        "p": "5e4 - 0.1*p",
    }
    keys = {
        "time": time,
        "period": 1,
        "states": list(rates),
        "inputs": {"u": {"range": [-1, 1]}},
        "sensors": {
            name: {"reads": reads}
            for name, reads in {"sum": "a + 3*b", "gap": "a - b", "again": "0.7*b - 0.7*a", "pa": "p"}.items()
        },
        "parameters": {"k": [0.19, 0.21]},
        "dynamics": {x: rest.format(x) + rate for x, rate in rates.items()},
        "control": {"kp": {"u": {"sum": 0.3}}, "setpoint": {"sum": 1}},
        "x0": {"a": [0, 1], "b": [-1, 0], "hidden": 0, "p": [5e5 - 0.01, 5e5 + 0.01]},
        "draw": "corners",
        "noise": {"sum": 0.05, "gap": 0.02, "again": 0.03, "pa": 0.01},
        "process_noise": {"b": 0.01, "p": 0.001},
        "noise_kind": kind,
    }
    return AffinePlant(**keys | changes)


SPRINGS = MassSpring(params="corners", noise_kind="corners", hysteresis=0.001)
QUIET = {"noise": 0, "process_noise": 0, "x0": {"a": [0, 1], "b": [-1, 0], "hidden": 0, "p": [4e5, 6e5]}}
ESTIMATED = {
    "springs": (MassSpring(noise_kind="held_corner"), Bias(signal="y2", size=0.1, start=3.3), 4.0),
    "uneven": (replace(SPRINGS, intervals=(0.05, 0.4)), Bias(signal="y1", size=1, start=1), 1.5),
    "train": (TrainGate(noise_kind="corners"), Bias(signal="speed", size=0.3, start=1), 1.5),
    "ball": (Flowing(ball(), [1, 0]), Bias(size=0.3, start=1), 1.3),
    "thermostat": (Flowing(thermostat(), [20, 3]), Bias(size=0.3, start=2), 2.3),
    "oven": (ModelPlant(oven("held_corner")), Bias(size=0.5, start=20), 24.0),
    "continuous": (mixed("continuous"), Bias(signal="pa", size=0.1, start=8), 11.0),
    "discrete": (mixed("discrete", "held_corner"), Bias(signal="gap", size=0.2, start=8), 11.0),
    "quiet": (mixed("discrete", **QUIET), Bias(signal="again", size=1e-3, start=8), 11.0),
}
OBSERVED = {
    "policy": (PowerGrid(noise_kind="corners"), Policy(), 0.5),
    "breaker": (PowerGrid(noise_kind="held_corner"), Breaker(start=0.2), 1.0),
    "pendulum": (pendulum("corners"), Bias(signal="torque", size=30, start=0.5), 1.0),
    "tanks": (tanks("corners", 0.49), Bias(signal="level", size=2, start=8), 11.0),
    "discrete": ESTIMATED["discrete"],
    "quiet": ESTIMATED["quiet"],
}


def assert_same_in_any_units(detector, plant, attack, horizon, seeds):
    others = {f"in{seed}": Restated(detector, seed) for seed in seeds}
    results = simulate(plant, attack, {"plain": detector, **others}, runs=2, traces=2, horizon=horizon)
    assert results.runs.error.isna().all() and results.runs.detected.all()
    assert not results.runs.false_alarm.any()
    trace, noisy = results.traces, plant.model().sensor_noise.bound.all()
    for name in others:
        for column in trace.filter(regex=r"^plain\.(alarm|diagnosis|modes)"):
            assert trace[column].astype(str).equals(trace[column.replace("plain", name)].astype(str)), column
        if noisy:
            np.testing.assert_allclose(trace[f"{name}.score"], trace["plain.score"], 1e-5, 1e-5)
        for state in plant.model().states:
            plain, other = (
                trace[[f"{n}.lower.{state.name}", f"{n}.upper.{state.name}"]] for n in ("plain", name)
            )
            widths = np.nan_to_num(np.diff(plain), posinf=0)
            assert np.isclose(other, plain, 1e-9, 1e-5 * widths + 1e-9).all(), state


@pytest.mark.parametrize("variant", BOTH)
@pytest.mark.parametrize("name", ESTIMATED)
def test_set_membership(name, variant):
    assert_same_in_any_units(BOTH[variant], *ESTIMATED[name], [len(name)])


@pytest.mark.parametrize("name", OBSERVED)
def test_interval_bank(name):
    assert_same_in_any_units(IntervalBank(patience=10), *OBSERVED[name], range(3))


def promised(detector, model, offset):
    try:
        found = detector.guarantee(model, offset)
    except NoGuarantee:
        return np.inf, 0.0
    return found.magnitude, found.promises[0].within


@pytest.mark.parametrize(
    ("detector", "name"),
    [
        *((SetMembership(), name) for name in ("springs", "train", "oven", "continuous", "quiet")),
        *((IntervalBank(), name) for name in ("policy", "pendulum", "tanks", "discrete", "quiet")),
    ],
)
def test_guarantees_convert(detector, name):
    model = (ESTIMATED | OBSERVED)[name][0].model()
    units, stated = AllUnits(model, len(name)), 0
    other, time = units.model(model), units.time
    for signal in (model.sensors[0], model.sensors[-1], *model.inputs[:1]):
        for attack, per in ((Bias, 1.0), (Ramp, time)):
            offsets = (
                attack(signal=signal.name, start=3 * m.period).offset(m, 30 * m.period)
                for m in (model, other)
            )
            plain, restated = map(promised, [detector] * 2, (model, other), offsets)
            assert restated[0] * per / units.factor[signal.name] == pytest.approx(plain[0], rel=1e-5, abs=0)
            assert restated[1] / time == pytest.approx(plain[1])
            stated += plain[0] < np.inf
    assert stated >= 2


@pytest.mark.parametrize("detector", [SetMembership(), IntervalBank()], ids=["sets", "bank"])
@pytest.mark.parametrize(("p", "h"), [(1e5, 1), (1e9, 1e-9), (1e-9, 1e9)])
def test_a_level_keeps_its_closed_form_beside_any_pressure(detector, p, h):
    """From one sample to the next a step can hide in the noise of both: 2 (v + 0.95 v)."""
    plant = AffinePlant(
        time="discrete",
        period=1,
        states=["p", "h"],
        A=[[0.9, 0], [0, 0.95]],
        c=[0.5 * p, 0.1 * h],
        x0={"p": 5 * p, "h": [0, 4 * h]},
        noise={"p": 0.05 * p, "h": 0.01 * h},
        process_noise={"p": 0.01 * p},
        noise_kind="corners",
    )
    attack = Bias(signal="h", size=0.0391 * h, start=1, duration=1)
    model = plant.model()
    assert detector.guarantee(model, attack.offset(model, 5.0)).magnitude / h == pytest.approx(
        0.039, rel=1e-3
    )
    runs = simulate(plant, attack, [detector], runs=12, horizon=5).runs
    assert (runs.delay == 0).all() and not runs.false_alarm.any()


@pytest.mark.parametrize("detector", [SetMembership(), IntervalBank()], ids=["sets", "bank"])
def test_a_large_offset_costs_little(detector):
    flow = AffineMap([[0.9]], c=[5e4])
    model = replace(
        scalar(v=0.01), modes=[Mode(1, "", flow, Box.everywhere(1))], initial=Box.around([5e5], 1)
    )
    found = detector.guarantee(model, Bias(start=1, duration=1).offset(model, 5.0))
    assert 0.038 < found.magnitude < 1.1 * 0.038


@pytest.mark.parametrize("kind", ["corners", "held_corner"])
@pytest.mark.parametrize("unit", [1e-9, 3.7e8])
def test_a_switched_plant_written_in_other_units_raises_no_false_alarm(unit, kind):
    """Each invariant ends at a guard, whose row has a factor of its own, so the two differ by rounding."""
    low, high = 18 * unit, 22 * unit
    plant = AffinePlant(
        time="continuous",
        period=1e-7,
        states=["T"],
        modes={
            name: {"A": [[-1e5]], "c": [1e5 * rest * unit], "invariant": f"{low!r} <= T <= {high!r}"}
            for name, rest in (("heat", 50), ("cool", -10))
        },
        transitions=[
            {
                "from": "heat",
                "to": "cool",
                "guard": f"0.3*T >= {0.3 * high * (1 + 4e-16)!r}",
                "event": "stop",
            },
            {"from": "cool", "to": "heat", "guard": f"7*T <= {7 * low * (1 - 4e-16)!r}", "event": "start"},
        ],
        x0={"T": 20 * unit},
        noise=0.1 * unit,
        noise_kind=kind,
    )
    results = simulate(plant, detectors=BOTH, runs=2, traces=2, horizon=4e-6)
    assert results.traces["mode"].nunique() == 2 and results.runs.error.isna().all()
    assert not results.traces.filter(like=".alarm").any(axis=None)


def test_two_noiseless_sensors_of_a_small_difference_raise_no_false_alarm():
    plant = AffinePlant(
        time="discrete",
        period=1,
        states=["a", "b"],
        A=[[0.999, 0], [0, 0.999]],
        C=[[1, -1], [0.3, -0.3]],
        sensors=["one", "other"],
        x0={"a": [5e5, 5e5 + 0.01], "b": 5e5},
    )
    results = simulate(plant, detectors={**BOTH, "bank": IntervalBank()}, runs=3, traces=3, horizon=10)
    assert results.runs.error.isna().all() and not results.traces.filter(like=".alarm").any(axis=None)


@pytest.mark.parametrize("seed", range(3))
def test_whether_the_dynamics_are_too_fast_depends_on_no_unit(seed):
    slow, fast = (replace(thermostat(), period=period) for period in (4999.0, 5001.0))
    assert design(AllUnits(slow, seed).model(slow)).reachability.rate
    with pytest.raises(testbed.NotApplicable, match="slower dynamics"):
        design(AllUnits(fast, seed).model(fast))


@pytest.mark.parametrize("seed", range(3))
def test_rounding_does_not_make_modes_discernible(seed):
    """The modes differ in how fast two tanks level out, and the sensor reads their sum."""
    exchange = np.array([[-1, 1], [1, -1]])
    terms = {"leak": AffineFlow(-np.eye(2))}
    one, other = (AffineFlow(k * exchange, terms=terms) for k in (0.3, 0.7))
    for C, discernible in (([[1, 1]], False), ([[1, 0]], True)):
        model = two_modes(one, other, C, parameters=[Parameter("leak", 0.1, 0.2)])
        found = composite(AllUnits(model, seed).model(model), 1, 2)
        assert found.identifiable == (found.separating is not None) == discernible


@pytest.mark.parametrize("seed", range(3))
def test_the_banks_analysis_converts(seed):
    """The sum and the gap give both states within 0.2. The third ends within 0.3 x 0.2 / (1 - 0.5)."""
    flow = AffineMap([[0.9, 0.1, 0], [0, 0.8, 0], [0.3, 0, 0.5]])
    model = two_modes(flow, flow, [[1, 1, 0]])
    sensors = {"sensors": [Signal("sum"), Signal("gap")], "sensor_noise": Noise([0.1, 0.1])}
    model = replace(model, C=[[1, 1, 0], [1, -1, 0]], **sensors)
    units = AllUnits(model, seed)
    assert units.x.back(width_limits(system(units.model(model)), 0, NO_ATTACK)) == pytest.approx(
        [0.2, 0.2, 0.12]
    )
    plain, restated = ([f.statement for f in IntervalBank().analysis(m)] for m in (model, units.model(model)))
    assert plain == restated and "holds in every mode" in plain[0]
