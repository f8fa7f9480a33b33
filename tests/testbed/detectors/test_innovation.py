import numpy as np
import pytest
from scipy import stats

from attacks import Bias
from plants import TrainGate
from testbed import Observation
from testbed.detectors import Chi2, Cusum
from testbed.engine.contracts.events import NO_EVENTS
from testbed.estimation import HybridKalmanFilter
from tests.support import ModelPlant, oven, scalar, simulate

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("h", "shift", "expected"), [(4, 0, 167.7), (5, 0, 465.4), (4, 1, 8.38), (5, 1, 10.38)]
)
def test_cusum_has_the_tabulated_run_lengths(h, shift, expected):
    attack, horizon = (Bias(size=shift), 200) if shift else (None, 14 * expected)
    runs = simulate(ModelPlant(scalar()), attack, [Cusum(h=h)], runs=4000, horizon=horizon, traces=0).runs
    lengths = runs.first_alarm + 1
    assert lengths.notna().all()
    assert abs(lengths.mean() - expected) < 3.5 * lengths.sem()


@pytest.mark.parametrize("plant", [TrainGate(noise_kind="gaussian"), ModelPlant(oven("gaussian"))])
def test_chi2_alarms_at_its_nominal_rate(plant):
    trace = simulate(plant, None, [Chi2(alpha=0.01)], runs=300, traces=300, horizon=100).traces
    alarms = trace["chi2.alarm"][trace.time > 10]  # the oven starts in the middle of its initial box
    assert stats.binomtest(int(alarms.sum()), len(alarms), 0.01).pvalue > 0.001


def test_the_filter_agrees_with_the_textbook_form_when_samples_are_missing():
    model, rng = TrainGate().model(), np.random.default_rng(3)
    A, B = model.modes[0].flow.A, model.modes[0].flow.B
    Q, R = np.diag(model.process_noise.variance), np.diag(model.sensor_noise.variance)
    ours, x, P = HybridKalmanFilter(model, 1), np.zeros(2), np.zeros((2, 2))
    for k in range(60):
        y, u, there = rng.normal(size=2), rng.random(1), rng.random(2) < 0.7
        z = ours.step(Observation(k / 10, np.where(there, y, np.nan)[None], u[None], NO_EVENTS))
        C = np.eye(2)[there]
        e, S = y[there] - C @ x, C @ (P + R) @ C.T
        assert np.nansum(z**2) == pytest.approx(e @ np.linalg.solve(S, e))
        K = P @ C.T @ np.linalg.inv(S)
        x, P = A @ (x + K @ e) + B @ u, A @ (P - K @ C @ P) @ A.T + Q
