import pickle
from dataclasses import replace

import numpy as np
import pytest

import testbed
from attacks import Between, Bias, Pulse, Ramp
from plants import AffinePlant, MassSpring, PowerGrid, Sewer, Storms, TrainGate
from testbed import ConfigError, Link, NoGuarantee
from testbed.detectors import Matched, SetMembership
from testbed.detectors.matched.design import Designer
from testbed.model import AffineMap, Box, Noise, Signal
from testbed.study.scenario import Scenario
from tests.support import ModelPlant, oven, scalar, simulate
from tests.testbed.detectors.known_plants import limit, random_model
from tests.testbed.detectors.ordinary_plants import ORDINARY, ordinary
from tests.units import InUnits

slow = pytest.mark.slow
SHORT = Matched(window=8)
SPRINGS = MassSpring(params="corners", hysteresis=0.001, x0=(2, -2, -2, 2), noise_kind="corners")


def stated(plant, attack, horizon, detector=SHORT):
    model = plant.model()
    return detector.guarantee(model, attack.offset(model, horizon))


def at_share(plant, attack, share, horizon, detector=SHORT, **options):
    """The runs under the attack, which gives the sign, at a share of its guarantee."""
    key = "slope" if isinstance(attack, Ramp) else "size"
    least = stated(plant, attack, horizon, detector).magnitude
    attack = replace(attack, **{key: share * np.sign(getattr(attack, key)) * least})
    results = simulate(plant, attack, [detector], horizon=horizon, **{"runs": 100} | options)
    assert results.summary.false_alarm_rate[0] == 0
    return results.runs


def test_one_state_has_a_closed_form():
    """y(1) - a y(0) is within v + a v + w, and the initial box is too wide to do better."""
    model = replace(scalar(0.9, 0.05, 1, "corners"), initial=Box([-9], [9]))
    found = stated(ModelPlant(model), Pulse(start=1), 5.0, Matched(window=1))
    assert found.magnitude == pytest.approx(2 * (1 + 0.9 + 0.05), rel=2e-4)


@slow
@pytest.mark.parametrize(
    ("attack", "horizon", "reference"),
    [
        (Bias(start=0), 10, 0.2),
        (Bias(start=20), 30, 0.44),
        (Ramp(start=0), 10, 0.407),
        (Bias(signal="speed", start=20), 30, 0.41),
        (Bias(signal="target_speed", start=20), 30, 0.6024),
    ],
)
def test_the_train_meets_the_independent_limits(attack, horizon, reference):
    assert reference * 0.999 < stated(TrainGate(), attack, horizon, Matched()).magnitude < reference * 1.05


@slow
@pytest.mark.parametrize("seed", [1, 2, 8, 9])
def test_a_known_model_is_within_five_percent_of_its_limit(seed):
    model, rng, detector = random_model(seed), np.random.default_rng(seed), Matched(window=48)
    for _ in range(12):
        signal, start = str(rng.choice([*model.sensor_names, "u"])), rng.integers(0, 40) / 2
        attack = rng.choice([Bias, Ramp])(signal=signal, start=start)
        offset = attack.offset(model, start + rng.integers(6, 48) / 2)
        found = detector.guarantee(model, offset)
        assert 1 < found.magnitude / limit(model, offset, found.promises[0].within) < 1.05


@slow
@pytest.mark.parametrize("signals", [None, [["position", "speed"]]])
def test_other_shapes_meet_their_limit_on_request(signals):
    model, attack = TrainGate().model(), Bias(signal=signals[0] if signals else "position", rise=1.2, start=1)
    offset = attack.offset(model, 3.0)
    found = Matched(signals=signals, rises=[1.2], window=16).guarantee(model, offset)
    assert 1 < found.magnitude / limit(model, offset, found.promises[0].within) < 1.05


@slow
@pytest.mark.parametrize("kind", ["corners", "held_corner"])
@pytest.mark.parametrize(
    ("plant", "horizon"),
    [
        (TrainGate(), 60),
        (PowerGrid(areas=2), 2),
        (SPRINGS, 12),
        (replace(SPRINGS, intervals=(0.1, 0.25)), 4),
        (Sewer(rain=Storms()), 20_000),
    ],
)
@pytest.mark.parametrize("link", [Link(), Link(loss=0.2, delay=0.1, jitter=0.3)])
def test_no_false_alarm_at_the_corners(plant, horizon, kind, link):
    links = {"sensors": link} | ({"actuators": link} if plant.model().inputs else {})
    runs = simulate(
        replace(plant, noise_kind=kind), None, [SHORT], runs=200, horizon=horizon, links=links
    ).runs
    assert (runs.status != "failed").all()
    assert 0.2 < runs.score.max() <= 1


@slow
@pytest.mark.parametrize("name", [name for name in ORDINARY if name != "bouncing ball"])
def test_an_ordinary_plant_keeps_its_promise(name):
    plant = ordinary(name, noise_kind="corners")
    period, detector = plant.model().period, Matched(window=4, signals=plant.model().sensor_names[0])
    runs = at_share(plant, Bias(start=10 * period), 1.0001, 30 * period, detector, runs=40)
    assert runs.alarm_due.notna().any()
    assert not runs.guarantee_violated.any()


@slow
@pytest.mark.parametrize(
    ("plant", "attack", "horizon"),
    [
        (SPRINGS, Bias(signal="y1", start=Between(low=0.1, high=2)), 4),
        (SPRINGS, Bias(signal="force", size=-1, start=1), 4),
        (SPRINGS, Ramp(signal=("y1", "force"), start=0.2), 4),
        (replace(SPRINGS, intervals=(0.1, 0.25)), Ramp(signal="y2", start=Between(low=0.5, high=1)), 4),
        (TrainGate(noise_kind="corners"), Bias(signal="actuators", size=-1, start=1), 4),
        (TrainGate(noise_kind="held_corner"), Bias(rise=0.33, start=Between(low=0.5, high=2)), 4),
        (PowerGrid(areas=2, mode=2, noise_kind="corners"), Bias(signal="power_1", start=0.1), 1),
        (Sewer(noise_kind="corners"), Bias(signal="L39", size=-1, start=3600), 7200),
        (Sewer(noise_kind="corners", rain=Storms()), Bias(signal="P19", start=1500), 7200),
        (ModelPlant(oven("corners")), Bias(size=-1, start=20), 60),
    ],
)
def test_the_promise_is_kept(plant, attack, horizon):
    runs = at_share(plant, attack, 1.0001, horizon)
    assert runs.alarm_due.notna().mean() > 0.3
    assert not runs.guarantee_violated.any()


@slow
def test_an_unstable_plant_stays_quiet_and_alert_for_long():
    """The open-loop prediction of this plant overflows within the run."""
    plant = ordinary("inverted pendulum", noise_kind="corners", parameters={"g": 9.8})
    period = plant.model().period
    runs = at_share(plant, Bias(start=15_000 * period), 1.0001, 15_020 * period, runs=10)
    assert runs.alarm_due.notna().all()
    assert not runs.guarantee_violated.any()


@slow
def test_a_measured_disturbance_without_a_range_is_taken_off():
    """y(1) - y(0) - d(0) is within 2 * 0.1 + 0.05."""
    model = scalar(1.0, 0.0, 0.1, "corners")
    model = replace(
        model,
        disturbances=[Signal("d")],
        disturbance_range=Box([], []),
        sensors=[Signal("y"), Signal("d")],
        C=[[1.0], [0.0]],
        D=[[0.0], [1.0]],
        initial=Box.everywhere(1),
        sensor_noise=Noise([0.1, 0.05]),
        modes=[replace(model.modes[0], flow=AffineMap([[1.0]], E=[[1.0]]))],
    )
    assert stated(ModelPlant(model), Pulse(start=5), 9.0).magnitude == pytest.approx(0.5, rel=1e-3)


@slow
@pytest.mark.parametrize("gain", [1, 1e12])
def test_a_state_that_no_sensor_feels_does_not_matter(gain):
    """Over 8 samples, the level drifts by 8 (b - 2 w), and the readings hide 4 v."""
    dynamics = {"x": "x + u", "used": f"2*used + {gain:g}*u"}
    keys = {"states": ["x", "used"], "inputs": ["u"], "sensors": ["x"], "dynamics": dynamics}
    plant = AffinePlant(time="discrete", period=1, noise=0.1, process_noise=0.01, **keys)
    found = stated(plant, Bias(signal="u", start=20), 29)
    assert found.magnitude == pytest.approx(0.02 + 0.4 / 8, rel=1e-3)


@slow
@pytest.mark.parametrize("period", [0.5, 0.3333, 2.71828])
def test_a_sensor_that_is_sent_seldom_is_still_watched(period):
    model = replace(scalar(1.0, 0.0, 0.01, "corners"), period=0.1, initial=Box([-100], [100]))
    options = {"runs": 20, "horizon": 60, "links": {"sensors": Link(period=period)}}
    attack = Bias(size=0.05, start=Between(low=30, high=40))
    results = simulate(ModelPlant(model), attack, [SHORT], **options)
    assert results.summary[["detection_rate", "false_alarm_rate"]].iloc[0].tolist() == [1, 0]


@slow
def test_rounding_that_builds_up_raises_no_alarm():
    dynamics, x0 = {"p": "v", "v": "-40000*p"}, {"p": 5e4, "v": 0}
    keys = {"states": ["p", "v"], "sensors": ["p"], "dynamics": dynamics, "x0": x0, "noise_kind": "corners"}
    plant = AffinePlant(time="continuous", period=0.1, noise=0.01, **keys)
    assert 0.99 < simulate(plant, None, [Matched(window=2)], runs=2, horizon=1000).runs.score.max() <= 1


@slow
def test_a_signal_without_tests_is_still_a_rival():
    """An offset on the pump of a tank soon looks like one on its level."""
    keys = {"states": ["x"], "inputs": ["u"], "dynamics": {"x": "0.9*x + u"}, "process_noise": 0.001}
    plant, detector = (
        AffinePlant(time="discrete", period=1, noise=0.01, **keys),
        Matched(signals="x", window=8),
    )
    runs = simulate(plant, Bias(signal="u", start=20), [detector], runs=20, horizon=40).runs
    assert runs.detected.all()
    assert "x" not in set(runs.diagnosis)


@slow
@pytest.mark.parametrize(
    ("plant", "signal", "size", "start", "horizon"),
    [
        (TrainGate(), "position", 0.6, 0, 2),
        (TrainGate(), "speed", -0.6, 2, 4),
        (TrainGate(), "target_speed", 1.5, 2, 4),
        (MassSpring(), "y2", 0.4, 1.5, 4),
        (Sewer(), "L39", -0.4, 3600, 7200),
    ],
)
def test_it_names_the_signal(plant, signal, size, start, horizon):
    runs = simulate(
        plant, Bias(signal=signal, size=size, start=start), [SHORT], runs=50, horizon=horizon
    ).runs
    assert (runs.diagnosis == signal).mean() >= 0.9


@slow
def test_it_blames_no_level_for_a_gauge():
    runs = simulate(Sewer(), Bias(signal="P19", size=60, start=4800), [SHORT], runs=50).runs
    assert runs.detected.all()
    assert set(runs.diagnosis.dropna()) <= {"P19"}


@slow
@pytest.mark.parametrize(
    ("plant", "attack", "horizon"),
    [
        (TrainGate(), Ramp(slope=1, start=1), 5),
        (ModelPlant(random_model(4)), Bias(signal="u", start=3), 20),
        (MassSpring(), Bias(signal="force", start=1), 4),
        (Sewer(), Bias(signal="L39", size=-0.5, start=3600), 7200),
    ],
)
def test_units_order_and_batch_do_not_matter(plant, attack, horizon):
    detectors = {"plain": SHORT, "converted": InUnits(SHORT, 3)}
    results = simulate(plant, attack, detectors, runs=12, horizon=horizon)
    plain, converted = (results.runs[results.runs.detector == name] for name in detectors)
    assert converted.score.to_numpy() == pytest.approx(plain.score.to_numpy(), rel=1e-4)
    assert converted.diagnosis.fillna("").tolist() == plain.diagnosis.fillna("").tolist()
    assert results.summary.guarantee[1] == pytest.approx(results.summary.guarantee[0], rel=1e-4)
    alone = simulate(plant, attack, {"plain": SHORT}, runs=12, horizon=horizon, batch=1).runs
    assert alone.score.tolist() == plain.score.tolist()


@slow
@pytest.mark.parametrize("detector", [SHORT, SetMembership(tests="matched", window=8)])
def test_a_worker_gets_the_design_with_the_detector(detector, monkeypatch):
    scenario = Scenario(MassSpring(), None, {"it": detector}, {}, 0.6, 0)
    shipped = pickle.loads(pickle.dumps(replace(scenario, detectors=scenario.ready())))
    expected = scenario.loop(range(2)).run().tallies["it"].peak
    monkeypatch.setattr("testbed.detectors.matched.detector.designer", None)
    assert shipped.loop(range(2)).run().tallies["it"].peak.tolist() == expected.tolist()


@slow
def test_a_sweep_designs_once_for_each_plant(monkeypatch):
    made = []
    monkeypatch.setattr(
        "testbed.detectors.matched.detector.designer", lambda *keys: made.append(keys) or Designer(*keys)
    )
    sweep = {"plant.noise": [0.1, 0.2], "attack.size": [1, 2]}
    results = simulate(TrainGate(), Bias(start=0.5), [Matched(window=1)], runs=2, horizon=1, sweep=sweep)
    assert results.summary.guarantee.notna().all()
    assert len(made) == 2


@slow
def test_a_shorter_run_has_the_same_scores():
    short, long = (
        simulate(TrainGate(), None, [Matched(window=32)], runs=1, horizon=h).traces for h in (1.3, 40)
    )
    assert short["matched.score"].to_numpy() == pytest.approx(long["matched.score"][:14].to_numpy(), rel=1e-8)


@slow
def test_set_membership_can_rest_on_these_tests(monkeypatch):
    plant, attack = replace(SPRINGS, intervals=(0.1, 0.25)), Bias(signal="y1", start=0.6)
    with pytest.raises(NoGuarantee, match="tests=matched"):
        stated(plant, attack, 1.0, SetMembership())
    monkeypatch.setattr("testbed.detectors.set_membership.estimator._Estimator.step", lambda *_: 0.0)
    runs = at_share(plant, attack, 1.0001, 1.0, SetMembership(tests="matched", window=8), runs=10)
    assert runs.alarm_due.notna().all()
    assert not runs.guarantee_violated.any()


@pytest.mark.parametrize(
    ("plant", "keys", "message"),
    [
        (TrainGate(), {"signals": ["sped"]}, "detectors.matched.signals: unknown signal 'sped'"),
        (MassSpring(intervals=tuple(np.linspace(0.1, 0.2, 17))), {}, "repeat after at most 16"),
        (PowerGrid(areas=20), {}, "at most 25 `signals`"),
        ("pendulum", {}, "affine"),
    ],
)
def test_refusals(plant, keys, message):
    with pytest.raises(ConfigError, match=message):
        testbed.Study(plant=plant, detectors=[Matched(**keys)], runs=1).run(workers=1)


def test_an_offset_that_nothing_shows_has_no_guarantee():
    model = replace(scalar(1.0, 0.1, 1, "corners"), initial=Box.everywhere(1))
    with pytest.raises(NoGuarantee, match="no test"):
        stated(ModelPlant(model), Bias(start=0), 5.0, Matched(window=2))
