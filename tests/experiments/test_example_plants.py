"""The packaged example plants. docs/built_in/examples.md runs their experiments."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

from attacks import Bias
from experiments.job import Job
from plants import AffinePlant
from tests.support import simulate

pytestmark = pytest.mark.slow


def study(*words):
    return Job.compose(words, None).study


@pytest.mark.parametrize(("name", "horizon"), [("pendulum", 6), ("reactor", 600), ("platoon", 30)])
def test_chi_square_keeps_its_nominal_rate(name, horizon):
    words = ["attack=none", "detectors=chi2", "detectors.chi2.alpha=0.05", "runs=100", "traces=100"]
    alarms = study(f"experiment={name}", *words, f"horizon={horizon}").run(workers=1).traces["chi2.alarm"]
    assert len(alarms) > 30_000 and stats.binomtest(int(alarms.sum()), len(alarms), 0.05).pvalue > 0.001


def test_the_pendulum_follows_lagranges_equations():
    def rates(_, state):
        (_, v, angle, rate), M, m, length = state, 1.0, 0.2, 0.5
        inertia = [[M + m, m * length * np.cos(angle)], [np.cos(angle), length]]
        forces = [3 + m * length * rate**2 * np.sin(angle), 9.81 * np.sin(angle)]
        (a, alpha) = np.linalg.solve(inertia, forces)
        return v, a, rate, alpha

    keys = study("plant=pendulum").config()["plant"] | {
        "x0": {"angle": 0.3},
        "process_noise_covariance": None,
    }
    del keys["_target_"]
    trace = simulate(AffinePlant(**keys), Bias(signal="force", size=3), [], runs=1, horizon=2).traces
    exact = solve_ivp(rates, (0, 2), [0, 0, 0.3, 0], t_eval=trace.time, rtol=1e-11, atol=1e-12).y.T
    assert trace[["true.x", "true.v", "true.angle", "true.rate"]].to_numpy() == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("choice", ["experiment=thermostat", "plant=thermostat"])
def test_a_thermostat_that_reads_far_too_cold_overheats_the_room(choice):
    """With the heater always on, T = 30 - 10 exp(-t / 1000) passes 24 after 1000 ln(10 / 6) = 511 s."""
    words = ["attack=bias", "attack.size=-100", "attack.start=0", "attack.rise=0", "plant.x0=20", "runs=5"]
    assert study(choice, *words).run(workers=1).runs.unsafe_at.between(510, 530).all()
