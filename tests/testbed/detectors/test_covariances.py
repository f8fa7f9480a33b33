"""Full covariances, windows and shared covariances in the filter of an affine model."""

import tracemalloc

import numpy as np
import pytest
from scipy import linalg, stats

import testbed
from attacks import Bias, UnderThreshold
from plants import AffinePlant
from testbed import Link, Observation
from testbed.detectors import Chi2, Cusum, Residual
from testbed.engine.contracts.events import NO_EVENTS
from testbed.estimation import HybridKalmanFilter, KalmanFilter, discretise
from testbed.estimation.hybrid import covariances
from testbed.estimation.steady import steady_gains
from testbed.model import AffineMap, Box, Mode, Model, Noise, Signal
from tests.support import ModelPlant, assert_same_rows, batch_of, oven, scalar, simulate
from tests.units import InUnits

pytestmark = pytest.mark.slow

A = np.array([[0.84, 0.23], [-0.47, 0.12]])
Q = np.array([[0.45, -0.11], [-0.11, 0.2]])
C = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
R = np.array([[1.0, 0.9, -0.3], [0.9, 1.0, -0.2], [-0.3, -0.2, 0.5]])


def linear(A=A, C=C, Q=Q, R=R, B=None):
    return Model(
        period=1.0,
        states=[Signal(f"x{i}") for i in range(len(A))],
        sensors=[Signal(f"y{i}") for i in range(len(C))],
        inputs=[] if B is None else [Signal("u")],
        input_range=Box.everywhere(0 if B is None else 1),
        C=C,
        modes=[Mode(1, "only", AffineMap(A, B), Box.everywhere(len(A)))],
        initial=Box.around(np.zeros(len(A))),
        initial_modes=[1],
        process_noise=Noise.gaussian(Q),
        sensor_noise=Noise.gaussian(R),
    )


def assert_nominal(alarms):
    interval = stats.binomtest(int(alarms.sum()), len(alarms)).proportion_ci(0.999)
    assert interval.low < 0.05 < interval.high


@pytest.mark.parametrize("rank", [3, 1])
def test_correlated_sensors_with_missing_values_agree_with_the_textbook(rank):
    rng = np.random.default_rng(rank)
    root, rows, noise = rng.normal(size=(3, rank)), rng.normal(size=(3, 4)), np.eye(4) + 0.5
    flow, sensors, x, P = rng.normal(size=(4, 4)) / 2, root @ root.T, np.zeros(4), np.zeros((4, 4))
    ours, plain = HybridKalmanFilter(linear(flow, rows, noise, sensors), 1), KalmanFilter([x], P)
    for k in range(30):
        there = (rng.random(3) < 0.7) & (k > 0)
        y = np.where(there, rng.normal(size=3), np.nan)[None]
        e, S = (y[0] - rows @ x)[there], (rows @ P @ rows.T + sensors)[np.ix_(there, there)]
        expected = np.linalg.solve(np.linalg.cholesky(S), e)
        for z in (ours.step(Observation(k, y, np.zeros((1, 0)), NO_EVENTS)), plain.update(y, rows, sensors)):
            assert z[0, there] == pytest.approx(expected, rel=1e-6)
        K = P @ rows[there].T @ np.linalg.inv(S)
        x, P = flow @ (x + K @ e), flow @ (P - K @ S @ K.T) @ flow.T + noise
        plain.predict(flow, noise)


SPRING = {
    "time": "continuous",
    "period": 0.7,
    "states": ["x", "v"],
    "A": [[0, 1], [-4, -0.5]],
    "noise_covariance": [[1e-3, -2e-3], [-2e-3, 1e-2]],
    "process_noise_covariance": [[0, 0], [0, 2]],
}


@pytest.mark.parametrize(
    ("plant", "link"),
    [
        (ModelPlant(linear()), Link()),
        (ModelPlant(linear()), Link(loss=0.3, quantum=0.5)),
        (ModelPlant(linear(Q=[[1, 2], [2, 4]], R=np.outer([1, -1, 2], [1, -1, 2]))), Link()),
        (ModelPlant(linear(C=[[1, 0], [2, 0]], R=[[1, 2], [2, 4]])), Link(loss=0.1)),  # one sensor, twice
        (AffinePlant(**SPRING), Link()),
    ],
)
def test_chi2_keeps_its_nominal_rate(plant, link):
    trace = simulate(
        plant, None, [Chi2(alpha=0.05)], runs=300, traces=300, horizon=50, links={"sensors": link}
    ).traces
    assert_nominal(trace["chi2.alarm"][(trace["chi2.score"] > 0) & (trace.time > 0)])


def test_white_noise_is_sampled_as_by_van_loan():
    flow, white = np.array(SPRING["A"]), np.array(SPRING["process_noise_covariance"])
    block = linalg.expm(0.7 * np.block([[-flow, white], [0 * flow, flow.T]]))
    sampled = discretise(AffinePlant(**SPRING).model())
    assert sampled.process_noise.covariance == pytest.approx(block[2:, 2:].T @ block[:2, 2:])


def test_the_steady_gain_is_that_of_the_full_covariances():
    P = linalg.solve_discrete_are(A.T, C.T, Q, R)
    gain = steady_gains(linear(), "certified").K[0]
    assert gain == pytest.approx(P @ C.T @ np.linalg.inv(C @ P @ C.T + R), rel=1e-6)


def test_gaussian_noise_has_no_guarantee_and_no_worst_case():
    study = testbed.Study(
        plant=ModelPlant(linear()), attack=Bias(size=50), detectors=[Residual()], runs=2, horizon=3
    )
    assert study.run(workers=1).summary.guarantee.isna().all()
    with pytest.raises(testbed.ConfigError, match="unbounded"):
        testbed.worst_missed(study, workers=1)


@pytest.mark.parametrize("sensor", ["y0", "y1", "y2"])
def test_cusum_names_the_biased_one_of_correlated_sensors(sensor):
    attack = Bias(signal=sensor, size=2.5, start=5)
    runs = simulate(ModelPlant(linear(Q=Q / 100)), attack, [Cusum()], runs=100, horizon=30).runs
    assert (runs.diagnosis == sensor).mean() > 0.9


def test_scores_do_not_depend_on_units_or_order():
    detectors = {"chi2": Chi2(window=3), "cusum": Cusum()}
    detectors |= {f"other_{name}": InUnits(each, seed=1) for name, each in detectors.items()}
    links = {"sensors": Link(loss=0.2)}
    trace = simulate(ModelPlant(linear()), Bias(start=9), detectors, runs=3, horizon=20, links=links).traces
    for name in ("chi2", "cusum"):
        assert trace[f"other_{name}.score"].to_numpy() == pytest.approx(trace[f"{name}.score"], rel=1e-8)


def test_a_window_sums_the_latest_samples_and_forgets_a_huge_one():
    monitor = Chi2(alpha=0.05, window=3).watch(batch_of(scalar()))
    values = [1e9, 2, np.nan, 1, 3, 2]
    scores = [
        monitor.step(Observation(k, np.array([[y]]), np.zeros((1, 0)), NO_EVENTS)).score[0]
        for k, y in enumerate(values)
    ]
    assert monitor.threshold == pytest.approx(7.815, rel=1e-4)
    assert scores[0] == pytest.approx(1e18 * 7.815 / 3.841, rel=1e-3)
    assert scores[3:] == pytest.approx([5 * 7.815 / 5.991, 10 * 7.815 / 5.991, 14], rel=1e-3)


def test_a_window_keeps_the_rate_while_it_fills_and_with_missing_values():
    keys = {"runs": 3000, "traces": 3000, "horizon": 7, "links": {"sensors": Link(loss=0.2)}}
    trace = simulate(ModelPlant(linear()), None, [Chi2(alpha=0.05, window=5)], **keys).traces
    for time in (1, 3, 7):
        assert_nominal(trace["chi2.alarm"][trace.time == time])


class Predictor(testbed.Controller):
    """The feedback of Murguia and Ruths, on the steady one-step prediction."""

    def __init__(self, runs):
        P = linalg.solve_discrete_are(A.T, C[:1].T, Q, [[1.0]])
        self.gain, self.x = A @ P[:, 0] / (P[0, 0] + 1), np.zeros((runs, 2))

    def command(self, seen):
        u = self.x @ [[-1.85], [-0.96]]
        self.x = self.x @ A.T + u * [0.07, 0.23] + (seen.measured - self.x[:, :1]) * self.gain
        return u


class Regulated(ModelPlant):
    def controller(self, batch):
        return Predictor(batch.size)


@pytest.mark.parametrize(("window", "level"), [(1, 3.8415), (4, 9.4877)])
def test_under_threshold_shifts_the_mean_state_as_murguia_and_ruths_derive(window, level):
    model = linear(C=C[:1], R=[[1.0]], B=[[0.07], [0.23]])
    attack = UnderThreshold(detector="chi2", alpha=0.05, window=window, margin=1)
    keys = {"runs": 1, "horizon": 100}
    trace = simulate(Regulated(model, mode=1), attack, [Chi2(alpha=0.05, window=window)], **keys).traces
    assert not trace["chi2.alarm"].any()
    assert trace["chi2.score"][window:].to_numpy() == pytest.approx(level, rel=1e-4)
    # The readings no longer depend on the noise, so the last command is the steady one.
    shift = np.linalg.solve(np.eye(2) - A, np.array([0.07, 0.23]) * trace["command.u"].iloc[-1])
    assert shift == pytest.approx(np.array([-0.6073, -0.0207]) * np.sqrt(level / window / 3.8415), abs=1e-4)


@pytest.mark.parametrize("model", [oven(), oven(initial_modes=[1, 2]), scalar(a=2.0, w=1.0, v=1.0), linear()])
def test_runs_that_part_have_the_rows_of_runs_alone(model):
    """They part at a switch, at a lost value, when they start late, and when a state outgrows its noise."""
    keys = {"runs": 7, "traces": 7, "horizon": 60, "links": {"sensors": Link(loss=0.02)}}
    assert_same_rows(
        *(simulate(ModelPlant(model), None, [Chi2(), Cusum()], batch=size, **keys) for size in (1, 7))
    )


def test_runs_share_one_covariance_until_they_part(monkeypatch):
    n, runs = 60, 400
    model = linear(np.eye(n) / 2, np.eye(n)[:12], np.eye(n), np.eye(12))
    y, u = np.random.default_rng(0).normal(size=(runs, 12)), np.zeros((runs, 0))
    HybridKalmanFilter(model, runs).step(Observation(0, y, u, NO_EVENTS))  # compiles
    tracemalloc.start()
    kalman = HybridKalmanFilter(model, runs)
    for k in range(3):
        kalman.step(Observation(k, y, u, NO_EVENTS))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < runs * n * n * 8 / 5
    monkeypatch.setattr(covariances, "MOST_BYTES", 100 * n * n * 8)
    with pytest.raises(MemoryError, match="Set batch=100 or less"):
        kalman.step(Observation(3, np.where(y > 0, y, np.nan), u, NO_EVENTS))
