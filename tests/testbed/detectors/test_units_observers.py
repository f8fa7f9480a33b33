"""No alarm, diagnosis or guarantee of the observers depends on units or on the order of the signals."""

from dataclasses import replace

import numpy as np
import pytest

import testbed
from attacks import Between, Bias, UnderThreshold
from plants import AffinePlant, TrainGate
from testbed.detectors import Chi2, Conflict, Cusum, Guard, Residual
from testbed.engine.contracts.events import NO_EVENTS
from testbed.engine.contracts.guarantee import NoGuarantee, Offset
from testbed.model import AffineFlow, AffineMap, Box, Mode, Noise, Parameter, Polyhedron, Signal, Transition
from tests.support import ModelPlant, batch_of, oven, simulate
from tests.testbed.detectors.test_sampled import Flowing, lagging, stepping, tanks, thermostat
from tests.units import Change, InUnits, Units

pytestmark = pytest.mark.slow

SOUND = {"residual": Residual(theta="certified"), "conflict": Conflict(), "guard": Guard()}
DETECTORS = SOUND | {"chi2": Chi2(), "cusum": Cusum()}


def pair(kind, A, w, v, C=((1, 0), (0, 1)), c=(0, 0), x0=(0, 0), radius=0.0):
    """Two states in one mode."""
    return oven(
        sensors=[Signal(name) for name in ("y", "b", "m")[: len(C)]],
        C=C,
        modes=[Mode(1, "", AffineMap(A, c=c), Box.around(x0, 50))],
        transitions=[],
        unsafe=[],
        initial=Box.around(x0, radius),
        process_noise=Noise(w, kind),
        sensor_noise=Noise(v, kind),
    )


def shifted(model, by):
    """The same plant with `by` added to each state."""
    shift = np.full(len(model.states), by)

    def moved(box):
        return Box(box.lower + by, box.upper + by)

    def flow(f):
        return type(f)(f.A, c=f.c - f.A @ shift + shift * isinstance(f, AffineMap))

    return replace(
        model,
        modes=[replace(m, flow=flow(m.flow), invariant=moved(m.invariant)) for m in model.modes],
        transitions=[
            replace(t, guard=t.guard.preimage(np.eye(len(shift)), -shift)) for t in model.transitions
        ],
        initial=moved(model.initial),
        unsafe=[],
    )


def slanted(kind):
    """The guards and the one sensor weigh both states, and nothing bounds the states."""
    row = np.array([1.0, 0.03])
    switches = [
        Transition(1, 2, "off", Polyhedron.at_least(row, 23)),
        Transition(2, 1, "on", Polyhedron.at_most(row, 18)),
    ]
    return oven(kind, C=[0.7 * row], transitions=switches)


APART, COUPLED = np.diag([0.9, 0.95]), [[0.9, 0.3], [-0.1, 0.8]]
PLANTS = {
    "oven": lambda kind: ModelPlant(oven(kind)),
    "slanted": lambda kind: ModelPlant(slanted(kind)),
    "far oven": lambda kind: ModelPlant(shifted(oven(kind), 5e5)),
    "still oven": lambda kind: ModelPlant(oven(process_noise=Noise([0, 0]), sensor_noise=Noise([0]))),
    "apart": lambda kind: ModelPlant(pair(kind, APART, [0.01, 0], [0.05, 0.01], c=[0.5, 0.1], x0=[5, 2])),
    "exact sensor": lambda kind: ModelPlant(pair(kind, COUPLED, [0.02, 0.02], [0.1, 0], c=[1, 0])),
    "redundant": lambda kind: ModelPlant(
        pair(kind, COUPLED, [0.05, 0], [0.1, 0.02, 0.3], C=[[1, 0], [1, 1], [0, 2]], radius=1.0)
    ),
    "start as wide as the noise": lambda kind: ModelPlant(
        pair(kind, COUPLED, [0.01, 0.01], [0.1, 0.1], x0=[20, 3], radius=0.1)
    ),
    "thermostat": lambda kind: Flowing(thermostat(kind, 0.005)),
    "lagging": lambda kind: Flowing(lagging(kind)),
    "tanks": lambda kind: Flowing(tanks(kind, 0.001)),
    "stepping": lambda kind: stepping(kind, 0.11),
    "train": lambda kind: TrainGate(noise_kind=kind),
}


def applicable(model, detectors):
    found = {}
    for name, detector in detectors.items():
        try:
            detector.watch(batch_of(model))
            found[name] = detector
        except testbed.NotApplicable:
            pass
    return found


def in_units(model, detectors, seeds):
    """Each detector that applies, and the same in other units, where just those must apply."""
    plain = applicable(model, detectors)
    assert plain
    twins = {f"{name}_{seed}": InUnits(each, seed) for name, each in detectors.items() for seed in seeds}
    twins = applicable(model, twins)
    assert set(twins) == {f"{name}_{seed}" for name in plain for seed in seeds}
    return plain | twins


def assert_twins_agree(runs):
    rows = {name: part.reset_index(drop=True) for name, part in runs.groupby("detector", observed=True)}
    for name, twin in rows.items():
        for column in ("first_alarm", "diagnosis"):
            assert twin[column].equals(rows[name.split("_")[0]][column]), (name, column)


def magnitude(detector, model, sensor, rise=0.0, start=20, lasts=80):
    key, period = "slope" if rise == np.inf else "size", model.period
    offset = Offset(key, "", 1, (sensor,), (), rise * period, start * period, start * period, lasts * period)
    try:
        return detector.guarantee(model, offset).magnitude
    except (NoGuarantee, testbed.NotApplicable):
        return np.inf


@pytest.mark.parametrize("name", PLANTS)
def test_alarms_are_the_same_in_any_units_and_none_is_false(name):
    plant = PLANTS[name]("corners")
    model = plant.model()
    size = Between(low=0, high=12 * (model.sensor_noise.bound[0] or 0.1))
    attack = Bias(signal=model.sensors[0].name, size=size, start=30 * model.period)
    horizon = (600 if name == "train" else 80) * model.period
    results = simulate(plant, attack, in_units(model, DETECTORS, (0, 3)), runs=12, horizon=horizon)
    assert_twins_agree(results.runs)
    assert_twins_agree(results.attack_free)
    assert results.runs.first_alarm.notna().any()
    assert (
        results.attack_free[results.attack_free.detector.str.startswith(tuple(SOUND))]
        .first_alarm.isna()
        .all()
    )


@pytest.mark.parametrize("name", PLANTS)
def test_guarantees_convert_with_the_unit(name):
    model, found = PLANTS[name]("corners").model(), []
    for detector in SOUND.values():
        for rise in (0.0, np.inf):
            options = (model, model.sensors[0].name, rise, 20, 700 if name == "train" else 80)
            found.append(magnitude(detector, *options))
            assert magnitude(InUnits(detector, 3), *options) == pytest.approx(found[-1], rel=1e-5, abs=0)
    assert np.isfinite(found).any()


@pytest.mark.parametrize("kind", ["corners", "held_corner"])
@pytest.mark.parametrize("name", ["far oven", "still oven", "apart", "redundant", "lagging"])
def test_a_bias_just_above_the_guarantee_is_caught_in_other_units(name, kind):
    plant = PLANTS[name](kind)
    model = Units(plant.model(), 5).model(plant.model())
    plant, sensor, start = type(plant)(model), model.sensors[0].name, 20 * model.period
    sizes = {key: magnitude(detector, model, sensor) for key, detector in SOUND.items()}
    assert np.isfinite(sizes["residual"])
    for key in (key for key in sizes if np.isfinite(sizes[key])):
        attack = Bias(signal=sensor, size=1.001 * sizes[key], start=start)
        results = simulate(plant, attack, [SOUND[key]], runs=16, horizon=100 * model.period)
        assert results.runs.first_alarm.notna().all() and results.attack_free.first_alarm.isna().all()


@pytest.mark.parametrize("time", ["discrete", "continuous"])
@pytest.mark.parametrize("bar", [1.0, 1e5])
def test_a_pressure_in_pascal_does_not_blind_the_test_on_a_level(tmp_path, time, bar):
    p, h = (0.9, 0.95) if time == "discrete" else (-0.1, -0.05)
    (path := tmp_path / "plant.yaml").write_text(f"""
        time: {time}
        period: 1
        states: {{p: "", h: m}}
        dynamics: {{p: {p}*p + {0.5 * bar}, h: {h}*h + 0.1}}
        x0: {{p: {5 * bar}, h: 2}}
        noise: {{p: {0.05 * bar}, h: 0.01}}
        process_noise: {{p: {0.01 * bar}}}
    """)
    attack, detectors = Bias(signal="h", size=0.5, start=20), [Residual(), Chi2(), Cusum()]
    summary = simulate(AffinePlant.read(path), attack, detectors, runs=10, horizon=30).summary
    assert summary.detection_rate.tolist() == [1, 1, 1]
    assert summary.guarantee[0] == pytest.approx(2 * 0.01, rel=1e-3)  # the level is known, but for its noise


def restated(model, second):
    """With time in another unit, the guards' rows multiplied, and each parameter in another unit."""

    def flow(f, share=1.0):
        terms = {name: flow(term, 1e7) for name, term in f.terms.items()}
        return AffineFlow(*(share * part / second for part in (f.A, f.B, f.c, f.E)), terms)

    rows = zip(model.transitions, (3e-9, 7e8), strict=False)
    return replace(
        model,
        period=model.period * second,
        modes=[replace(m, flow=flow(m.flow)) for m in model.modes],
        transitions=[replace(t, guard=Polyhedron(k * t.guard.H, k * t.guard.h)) for t, k in rows],
        parameters=[Parameter(p.name, p.low / 1e7, p.high / 1e7) for p in model.parameters],
        process_noise=Noise(model.process_noise.bound / second, model.process_noise.kind),
    )


@pytest.mark.parametrize("second", [2e-7, 1 / 15, 86400])
@pytest.mark.parametrize("name", ["thermostat", "lagging"])
def test_guarantees_do_not_depend_on_the_unit_of_time_of_a_guard_or_of_a_parameter(name, second):
    model = PLANTS[name]("corners").model()
    for detector in SOUND.values():
        for rise, per in ((0.0, 1.0), (3, 1.0), (np.inf, second)):
            plain, other = (
                magnitude(detector, m, m.sensors[0].name, rise) for m in (model, restated(model, second))
            )
            assert other * per == pytest.approx(plain, rel=1e-6)
    assert np.isfinite(magnitude(Guard(), model, model.sensors[0].name))


def test_a_large_offset_leaves_the_guarantees_as_they_are():
    for detector in SOUND.values():
        near, far = (magnitude(detector, model, "air") for model in (oven(), shifted(oven(), 5e5)))
        assert far == pytest.approx(near, rel=1e-4) and np.isfinite(near)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_model_without_any_scale_alarms_on_a_bias_and_not_on_rounding(unit):
    model = replace(
        tanks("none"),
        input_range=Box.everywhere(2),
        parameters=[],
        modes=[Mode(1, "", AffineFlow(-np.eye(4) / 7, np.eye(4, 2) / 3), Box.everywhere(4))],
        initial=Box.around(np.zeros(4)),
        process_noise=Noise([0] * 4),
        sensor_noise=Noise([0] * 2),
    )

    class Steady(testbed.Controller):
        def command(self, seen):
            return np.full_like(seen.measured, unit)

    class Driven(Flowing):
        def controller(self, batch):
            return Steady()

    attack, detectors = Bias(signal="y", size=1e-3 * unit, start=100), [Residual(), Chi2(), Cusum()]
    results = simulate(Driven(model), attack, detectors, runs=1, horizon=200)
    assert results.runs.first_alarm.tolist() == [100] * 3 and results.attack_free.first_alarm.isna().all()


def test_theta_takes_one_value_per_state_in_its_unit():
    model = pair("corners", APART, [0.01, 0.01], [0.05, 0.01])
    assert Residual(theta=(0.1, 2.0)).watch(batch_of(model)).threshold == pytest.approx(2.01)
    with pytest.raises(testbed.ConfigError, match=r"theta.*one per state \(2\)"):
        Residual(theta=(1, 2, 3)).watch(batch_of(model))


@pytest.mark.parametrize("name", ["residual", "chi2", "cusum"])
@pytest.mark.parametrize("signal", [None, "b"])
def test_under_threshold_injects_the_same_in_any_units(name, signal):
    model, offsets = PLANTS["redundant"]("corners").model(), []
    units = Units(model, 1, reorder=False)
    units.y = Change(np.arange(3), np.array([1e9, 1e-9, 3.0]))
    for each, factor in ((model, 1.0), (units.model(model), units.y.factor)):
        intruder = UnderThreshold(detector=name, signal=signal, start=5).launch(batch_of(each))
        sent = np.random.default_rng(0).uniform(-0.01, 0.01, (20, 1, 3)) * factor
        for time, y in enumerate(sent):
            intruder.observe(time, None, NO_EVENTS)
            intruder.sensors(time, y)
        offsets.append(sent / factor)
    assert np.abs(offsets[0]).max() > 0.02
    np.testing.assert_allclose(offsets[1], offsets[0], rtol=1e-6)
