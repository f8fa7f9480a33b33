import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from testbed.engine.random import Stream
from testbed.model import Noise


def draws(kind, runs=1000, size=400):
    return Stream(1, "test", np.arange(runs)).noise(Noise(np.full(size, 3.0), kind))


def test_the_generator_is_numpys_sfc64():
    stream = Stream(5, "x", np.array([17]))
    reference = np.random.SFC64()
    reference.state = reference.state | {"state": {"state": stream._state[:, 0].copy()}}
    expected = (reference.random_raw(50).view(np.int64) >> 11) * 2.0**-53 + 0.5
    assert stream.uniform(50)[0].tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("kind", "law"),
    [("gaussian", stats.norm()), ("cut_gaussian", stats.truncnorm(-3, 3)), ("uniform", stats.uniform(-3, 6))],
)
def test_noise_follows_its_law_and_states_its_variance(kind, law):
    assert stats.kstest(draws(kind).ravel(), law.cdf).pvalue > 0.001
    assert Noise([3.0], kind).variance[0] == pytest.approx(law.var())


@pytest.mark.parametrize("level", [2.0, 3.0, 3.7, 4.2])
def test_gaussian_tails(level):
    sample = draws("gaussian", size=4000)
    assert (
        stats.binomtest(int((abs(sample) > level).sum()), sample.size, 2 * stats.norm.sf(level)).pvalue
        > 0.001
    )


def test_bounded_kinds():
    assert abs(draws("cut_gaussian")).max() < 3
    assert set(np.unique(draws("corners"))) == {-3.0, 3.0}
    assert abs(draws("corners").mean()) < 0.02
    assert not draws("none").any()
    stream, noise = Stream(0, "x", np.arange(100)), Noise([1.0, 2.0], "held_corner")
    first = stream.noise(noise)
    assert (first == stream.noise(noise)).all()
    assert {tuple(row) for row in first} == {(1, 2), (1, -2), (-1, 2), (-1, -2)}


@given(st.integers(0, 2**70), st.integers(0, 10**9), st.integers(0, 6))
def test_a_run_draws_the_same_in_any_batch(seed, run, before):
    alone = Stream(seed, "x", np.array([run + before]))
    among = Stream(seed, "x", np.arange(run, run + 7))
    for _ in range(3):
        assert (alone.normal(30)[0] == among.normal(30)[before]).all()


def test_runs_seeds_and_names_are_uncorrelated():
    runs = np.arange(100_001)
    base = Stream(0, "a", runs).normal()[:, 0]
    others = [np.roll(base, 1), Stream(1, "a", runs).normal()[:, 0], Stream(0, "b", runs).normal()[:, 0]]
    assert abs(np.corrcoef([base, *others])[0, 1:]).max() < 4 / len(runs) ** 0.5
