"""`chi2`, `cusum` and the attacks on them, where the filter is the extended one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import testbed
from attacks import Bias, Covert, UnderThreshold
from plants import AffinePlant
from testbed import Events, Link, NotApplicable, Observation
from testbed.detectors import Chi2, Cusum
from testbed.estimation import HybridKalmanFilter
from testbed.model import Noise
from tests.support import assert_same_rows, simulate

pytestmark = pytest.mark.slow

PENDULUM = {
    "time": "continuous",
    "period": 0.05,
    "states": ["angle", "speed"],
    "inputs": ["torque"],
    "dynamics": {"angle": "speed", "speed": "-9.81*sin(angle) - 0.1*speed + torque"},
    "sensors": {"y": {"reads": "angle"}},
    "x0": {"angle": [1.8, 2.2], "speed": [-0.3, 0.3]},
    "noise_covariance": 1e-4,
    "process_noise_covariance": [0, 0.01],
}
REACTOR = {
    "time": "continuous",
    "period": 0.05,
    "states": ["c", "T"],
    "inputs": {"cooling": {"range": [280, 310]}},
    "dynamics": {
        "c": "1 - c - 7.2e10*exp(-8750/T)*c",
        "T": "350 - T + 209*7.2e10*exp(-8750/T)*c + 2.09*(cooling - T)",
    },
    "sensors": {"y": {"reads": "T"}},
    "x0": {"c": [0.8, 0.9], "T": [320, 326]},
    "noise_covariance": 0.04,
    "process_noise_covariance": [[1e-4, 5e-3], [5e-3, 1.0]],
}
TANKS = {
    "time": "discrete",
    "period": 1,
    "states": ["upper", "lower"],
    "inputs": {"pump": {"range": [0, 2]}},
    "dynamics": {
        "upper": "upper + 0.1*pump - 0.1*sqrt(upper)",
        "lower": "lower + 0.1*sqrt(upper) - 0.08*sqrt(lower)",
    },
    "sensors": {"outflow": {"reads": "sqrt(upper)"}, "level": {"reads": "lower"}},
    "x0": {"upper": [0.3, 6], "lower": [1, 2]},
    "noise_covariance": [[1e-4, 1.2e-4], [1.2e-4, 4e-4]],
    "process_noise_covariance": 1e-4,
}
BALL = {
    "time": "continuous",
    "period": 0.1,
    "states": ["h", "v"],
    "inputs": ["lift"],
    "dynamics": {"h": "v", "v": "lift - 9.81"},
    "modes": {"air": {}},
    "transitions": [{"from": "air", "to": "air", "guard": "h <= 0 and v <= 0", "reset": {"v": "-0.97*v"}}],
    "x0": {"h": [0.8, 1.2]},
    "noise_covariance": 1e-4,
    "process_noise_covariance": [0, 0.01],
}
DRAG = BALL | {
    "dynamics": {"h": "v", "v": "lift - 9.81 - 0.01*v*abs(v)"},
    "transitions": [BALL["transitions"][0] | {"reset": {"v": "-v + 0.005*v*abs(v)"}}],
}
THERMOSTAT = {
    "time": "continuous",
    "period": 1,
    "states": ["T"],
    "inputs": ["fan"],
    "modes": {"on": {"dynamics": {"T": "3 - 0.1*T + fan"}}, "off": {"dynamics": {"T": "-0.05*T + fan"}}},
    "transitions": [
        {"from": "on", "to": "off", "guard": "T >= 22"},
        {"from": "off", "to": "on", "guard": "T <= 18"},
    ],
    "x0": {"T": [19, 21]},
    "noise_covariance": 1e-4,
    "process_noise_covariance": 1e-3,
}
GEARS = {
    "time": "discrete",
    "period": 1,
    "states": ["x"],
    "inputs": ["u"],
    "dynamics": {"x": "0.9*x + 0.5 + u"},
    "modes": {"low": {}, "high": {"sensors": {"x": "x^2/4"}}},
    "transitions": [
        {"from": "low", "to": "high", "guard": "x >= 3", "reset": {"x": "2*sqrt(x)"}},
        {"from": "high", "to": "low", "after": 3, "reset": {"x": "x/2"}},
    ],
    "x0": {"x": [1, 2]},
    "noise_covariance": 1e-3,
    "process_noise_covariance": 1e-3,
}
PLANTS = {
    "pendulum": PENDULUM,
    "pendulum without process noise": PENDULUM | {"process_noise_covariance": 0},
    "pendulum of uncertain length": PENDULUM
    | {"parameters": {"g": [9, 11]}, "dynamics": {"angle": "speed", "speed": "torque - g*sin(angle)"}},
    "pendulum seen from above": PENDULUM
    | {"sensors": {"y": {"reads": "sin(angle)"}}, "x0": {"angle": [-0.8, 0.8], "speed": [-1, 1]}},
    "reactor": REACTOR,
    "tanks": TANKS,
    "ball": BALL,
    "ball with drag": DRAG,
    "thermostat": THERMOSTAT,
    "gears": GEARS,
}


class Stamped(AffinePlant):
    def model(self):
        return replace(super().model(), stamp_noise=Noise([0.009], "gaussian"))


def traces(plant, attack=None, detectors=None, runs=200, samples=60, **options):
    horizon = samples * plant.model().period
    detectors = detectors or [Chi2(alpha=0.05)]
    results = simulate(plant, attack, detectors, runs=runs, traces=runs, horizon=horizon, **options)
    assert (results.runs.status == "ok").all()
    return results.traces, results.events


def assert_nominal(alarms):
    assert len(alarms) > 400
    interval = stats.binomtest(int(alarms.sum()), len(alarms)).proportion_ci(0.999)
    assert interval.low < 0.05 < interval.high


@pytest.mark.parametrize("name", PLANTS)
def test_chi2_keeps_its_nominal_rate(name):
    trace, _ = traces(AffinePlant(**PLANTS[name]), links={"sensors": Link(loss=0.1 * (name == "tanks"))})
    scored = trace[(trace.time > 0) & (trace["chi2.score"] > 0)]
    assert_nominal(scored["chi2.alarm"])


@pytest.mark.parametrize("plant", [AffinePlant(**BALL), AffinePlant(**THERMOSTAT), Stamped(**BALL)])
def test_it_does_so_at_the_samples_that_follow_a_switch(plant):
    trace, events = traces(plant, runs=400)
    period = plant.model().period
    after = set(zip(events.run, np.ceil(events.time / period).astype(int), strict=True))
    samples = zip(trace.run, np.round(trace.time / period).astype(int), strict=True)
    assert_nominal(trace["chi2.alarm"][[sample in after for sample in samples]])


WIDE = {
    "time": "continuous",
    "period": 0.1,
    "states": ["a", "w"],
    "dynamics": {"a": "-0.1*a", "w": "-0.1*w"},
    "sensors": ["a"],
    "x0": {"a": [-1, 1]},
    "noise_covariance": 1e-4,
    "process_noise_covariance": [0, 1e-4],
}
CIRCLE = {"c": {"reads": "cos(a)"}, "s": {"reads": "sin(a)"}}
CLIPPED = WIDE | {
    "dynamics": {"a": "1 - a", "w": "-w"},
    "sensors": {"y": {"reads": "min(a, 1)"}},
    "x0": {"a": 0},
    "process_noise_covariance": 1e-2,
}


@pytest.mark.parametrize(
    ("keys", "loss"),
    [
        *(({"sensors": {"y": {"reads": odd}}}, 0) for odd in ["sin(a)", "tanh(a)", "a^3 + a"]),
        ({"dynamics": {"a": "sin(w)", "w": "-0.1*w"}, "x0": {"w": [-1.2, 1.2]}}, 0),
        ({"dynamics": {"a": "w", "w": "-9.81*sin(a)"}, "x0": {"a": [-1.5, 1.5]}}, 0.3),
        ({"dynamics": {"a": "w", "w": "3 - w"}, "x0": {"a": [-1, 1], "w": 3}, "sensors": CIRCLE}, 0.5),
    ],
)
def test_a_wide_start_raises_no_false_alarms(keys, loss):
    """The nominal rates give about 0.3 alarms in all."""
    plant, links = AffinePlant(**WIDE | keys), {"sensors": Link(loss=loss)}
    runs = simulate(plant, None, [Chi2(), Cusum()], runs=300, horizon=4, links=links).runs
    assert (runs.status == "ok").all() and runs.first_alarm.notna().sum() <= 2


def test_a_sensor_at_its_kink_raises_no_false_alarms_and_still_shows_an_attack():
    attack = Bias(size=1, start=8)
    runs = simulate(AffinePlant(**CLIPPED), attack, [Chi2()], runs=100, horizon=9).runs
    assert runs.first_alarm.to_numpy() == pytest.approx(8)


def test_a_bounce_between_samples_has_its_closed_form():
    """The speed is 0 +- 1, and one held w of the variance q / T acts before and after the bounce."""
    model = AffinePlant(**BALL | {"x0": {"h": 0.01, "v": [-(3**0.5), 3**0.5]}}).model()
    kalman, nothing, e, q, before, after = (
        HybridKalmanFilter(model, 1),
        np.full((1, 2), np.nan),
        0.97,
        0.01,
        0.04,
        0.06,
    )
    kalman.step(Observation(0.0, nothing, np.zeros((1, 1)), Events.joined([])))
    kalman.step(
        Observation(0.1, nothing, np.zeros((1, 1)), Events(np.array([0]), np.array([0]), np.array([before])))
    )
    rebound = e * 9.81 * before
    h = 0.01 - 9.81 * (before**2 + after**2) / 2 + rebound * after
    assert kalman.x[0] == pytest.approx([h, rebound - 9.81 * after])
    of_speed = np.array([before - e * after, -e])
    of_w = np.array([(before**2 + after**2) / 2 - e * before * after, after - e * before])
    # A held w must also push the height, to give a step without a bounce the covariance of white noise.
    of_push = np.array([0.1, 0.0])
    noise = q / 0.1 * np.outer(of_w, of_w) + q * 0.1 / 12 * np.outer(of_push, of_push)
    assert kalman.P[0] == pytest.approx(np.outer(of_speed, of_speed) + noise, rel=1e-9)


@pytest.mark.parametrize("name", ["pendulum", "tanks", "ball with drag", "gears"])
def test_covert_moves_the_plant_unseen(name):
    plant = AffinePlant(**PLANTS[name])
    trace, _ = traces(plant, Covert(size=0.1, start=0), runs=100)
    honest, _ = traces(plant, runs=100)
    state = f"true.{plant.model().state_names[0]}"
    assert (trace[state] - honest[state]).abs().max() > 0.1
    assert_nominal(trace["chi2.alarm"][trace.time > 0])


@pytest.mark.parametrize("name", ["tanks", "ball"])
@pytest.mark.parametrize(
    "keys", [{"detector": "chi2"}, {"detector": "chi2", "window": 4}, {"detector": "cusum"}]
)
def test_under_threshold_holds_the_score_at_its_margin(name, keys):
    plant, kind = AffinePlant(**PLANTS[name]), keys["detector"]
    detector = Cusum() if kind == "cusum" else Chi2(window=keys.get("window", 1))
    trace, _ = traces(plant, UnderThreshold(**keys), [detector], runs=5, samples=20)
    level = 12 if kind == "cusum" else stats.chi2.isf(1e-5, detector.window * len(plant.model().sensors))
    assert not trace[f"{kind}.alarm"].any()
    settled = trace[f"{kind}.score"][trace.time > 4.5 * plant.model().period]
    assert settled.to_numpy() == pytest.approx(0.99 * level, rel=1e-6)


@pytest.mark.parametrize("name", ["tanks", "ball"])
def test_rows_do_not_depend_on_the_batch(name):
    plant = AffinePlant(**PLANTS[name])
    keys = {
        "runs": 5,
        "traces": 5,
        "horizon": 20 * plant.model().period,
        "links": {"sensors": Link(loss=0.2)},
    }
    assert_same_rows(
        *(simulate(plant, Covert(size=0.1), [Chi2(), Cusum()], batch=size, **keys) for size in (1, 5))
    )


def test_scores_do_not_depend_on_units():
    tiny = PENDULUM | {
        "period": 50,
        "dynamics": {"angle": "1e-12*speed", "speed": "-9.81*sin(1e6*angle) - 1e-4*speed + torque"},
        "x0": {"angle": [1.8e-6, 2.2e-6], "speed": [-300, 300]},
        "noise_covariance": 1e-16,
        "process_noise_covariance": [0, 10],
    }
    one, other = (
        traces(AffinePlant(**keys), runs=3)[0]["chi2.score"].to_numpy() for keys in (PENDULUM, tiny)
    )
    assert other == pytest.approx(one, rel=1e-4, abs=1e-5)


LOGARITHM = GEARS | {"modes": None, "transitions": None, "dynamics": {"x": "x - 0.1*log(x) + u"}}


def test_a_reading_that_takes_the_estimate_out_of_the_equations_is_an_alarm():
    attack = Bias(size=-50, start=5)
    runs = simulate(AffinePlant(**LOGARITHM), attack, [Chi2(), Cusum()], runs=3, horizon=20).runs
    assert (runs.status == "ok").all() and (runs.first_alarm == 5).all()


def test_a_filter_that_has_lost_the_plant_says_so():
    plant = AffinePlant(**LOGARITHM | {"control": {"offset": -3}})
    with pytest.warns(testbed.StudyWarning):
        runs = (
            testbed.Study(plant=plant, attack=Bias(signal="u", size=3), detectors=[Chi2()], runs=2)
            .run(workers=1)
            .runs
        )
    assert runs.error.str.contains("lost the plant").all()


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        (BALL | {"transitions": [BALL["transitions"][0] | {"observable": False}]}, "event at each reset"),
        (
            THERMOSTAT | {"transitions": [t | {"observable": False} for t in THERMOSTAT["transitions"]]},
            "'on', 'off' cannot be told apart",
        ),
        (
            BALL
            | {
                "transitions": [
                    *BALL["transitions"],
                    {"from": "air", "to": "air", "guard": "h >= 5", "reset": {"h": 1}},
                ]
            },
            "which reset took place",
        ),
        (LOGARITHM | {"x0": {"x": [-1, 1]}}, "finite value and slope"),
        (
            LOGARITHM
            | {"sensors": {"y": {"reads": "x^2"}}, "dynamics": {"x": "x/2 + u"}, "x0": {"x": [-3, 3]}},
            "curvature made the innovation of y",
        ),
        (PENDULUM | {"noise_covariance": 0, "process_noise_covariance": 0}, "give the sensors noise"),
    ],
)
def test_what_the_filter_cannot_follow_is_refused(keys, reason):
    with pytest.raises(NotApplicable, match=reason):
        simulate(AffinePlant(**keys), None, [Chi2()], runs=1)
