"""Noise with a covariance: its checks, its draws, and white noise over a sample."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

from testbed import ConfigError, NotApplicable
from testbed.engine.random import Stream
from testbed.estimation.discretisation import held_covariance
from testbed.model import Noise
from tests.support import scalar


def drawn(noise, runs=20_000):
    return Stream(0, "noise", np.arange(runs)).noise(noise)


@pytest.mark.parametrize("rank", [4, 2, 1])
def test_draws_have_the_covariance_and_its_rank_in_any_units(rank):
    rng = np.random.default_rng(rank)
    root, unit = rng.normal(size=(4, rank)), 10.0 ** rng.uniform(-30, 30, 4)
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    values = drawn(Noise.gaussian(root @ root.T * np.outer(unit, unit))) / unit
    assert np.cov(values.T) == pytest.approx(root @ root.T, abs=0.04)
    assert np.abs(values @ linalg.null_space(root.T)).max(initial=0) < 1e-12
    assert values[:9] == pytest.approx(drawn(Noise.gaussian(root @ root.T), 9), abs=1e-10)


def test_a_diagonal_covariance_draws_as_its_bounds_do():
    assert (drawn(Noise.gaussian(np.diag([4.0, 0.0])), 9) == drawn(Noise([6, 0], "gaussian"), 9)).all()


def test_rounding_adds_to_the_variances_alone():
    noise = Noise.gaussian([[4.0, -1.0], [-1.0, 1.0]]).rounded([6.0, 0.0])
    assert noise.covariance == pytest.approx(np.array([[7, -1], [-1, 1]]))


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
@pytest.mark.parametrize(
    ("matrix", "problem"),
    [
        ([1, 2], "square"),
        ([[np.nan]], "finite"),
        ([[1, 0], [0, -1e-30]], "row 2 has"),
        ([[1, 0.5], [0.4, 1]], "symmetric"),
        ([[0, 1e-30], [1e-30, 1]], "at most 0"),
        ([[1, -0.6, -0.6], [-0.6, 1, -0.6], [-0.6, -0.6, 1]], "eigenvalue -0.2"),
    ],
)
def test_what_is_no_covariance_is_refused(matrix, problem, unit):
    with pytest.raises(ConfigError, match=problem):
        Noise.gaussian(unit * np.array(matrix))


@pytest.mark.parametrize("seed", range(5))
def test_a_held_noise_gives_van_loans_covariance_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A, root, unit = rng.normal(size=(3, 3)), rng.normal(size=(3, 1)), 10.0 ** rng.uniform(-9, 9, 3)
    block = linalg.expm(np.block([[-A, root @ root.T], [0 * A, A.T]]))
    G = np.linalg.solve(A, linalg.expm(A) - np.eye(3))
    held = held_covariance(A * unit[:, None] / unit, root @ root.T * np.outer(unit, unit), 1.0)
    assert G @ (held / np.outer(unit, unit)) @ G.T == pytest.approx(block[3:, 3:].T @ block[:3, 3:])


@pytest.mark.parametrize("key", ["process_noise", "sensor_noise", "stamp_noise"])
def test_only_a_flow_takes_a_density(key):
    with pytest.raises(ConfigError, match="not a density"):
        replace(scalar(), **{key: Noise.gaussian([[1.0]], density=True)})


def test_a_stiff_mode_has_its_stationary_variance():
    assert held_covariance(np.array([[-1e6]]), np.eye(1), 1.0) / 1e12 == pytest.approx(1 / 2e6)


def test_no_held_noise_moves_an_oscillator_over_its_own_period():
    with pytest.raises(NotApplicable, match="undamped oscillation"):
        held_covariance(np.array([[0.0, 1], [-1, 0]]), np.eye(2), 2 * np.pi)
