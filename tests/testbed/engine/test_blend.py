"""A blended run has the law of an ordinary one, and stays near the runs that it is made of."""

import numpy as np
import pytest
from scipy import stats

from testbed.engine.random import Blend, Stream
from testbed.model import Noise

RUNS = np.arange(4000)


def blended(weights, name="noise"):
    numbers = RUNS[:, None] + len(RUNS) * np.arange(len(weights))
    return Blend(numbers, np.tile(weights, (len(RUNS), 1)))(1, name, RUNS)


def two_noises(kind):
    noise = Noise.gaussian([[4, -1.8], [-1.8, 1]]) if kind == "correlated" else Noise([2.0, 1e-9], kind)
    return lambda stream: stream.noise(noise)


DRAWS = {"uniform()": lambda stream: stream.uniform(2), "normal()": lambda stream: stream.normal(2)} | {
    kind: two_noises(kind)
    for kind in ("cut_gaussian", "uniform", "corners", "held_corner", "gaussian", "correlated", "none")
}


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_every_draw_has_the_law_of_an_ordinary_one(draw):
    def features(stream):
        first, second = draw(stream), draw(stream)
        return [*first.T, first[:, 0] * first[:, 1], first[:, 0] * second[:, 0]]

    ours, theirs = features(blended([0.6, 0.0, 0.48, 0.64])), features(Stream(2, "noise", RUNS))
    for one, other in zip(ours, theirs, strict=True):
        assert stats.ks_2samp(one, other, method="asymp").pvalue > 1e-3


@pytest.mark.parametrize(
    ("kind", "law"), [("cut_gaussian", stats.truncnorm(-3, 3)), ("uniform", stats.uniform(-3, 6))]
)
def test_bounded_noise_is_the_quantile_of_the_normal_and_keeps_its_bound(kind, law):
    z = blended([0.6, 0.8]).normal()
    assert blended([0.6, 0.8]).noise(Noise([3.0], kind)) == pytest.approx(law.ppf(stats.norm.cdf(z)))
    assert np.abs(blended([1e3]).noise(Noise([3.0], kind))).max() <= 3 and blended([1e3]).uniform().max() < 1


def test_a_blend_is_the_weighted_sum_of_ordinary_runs():
    parts = [Stream(1, "noise", RUNS + k * len(RUNS)).normal(3) for k in range(2)]
    assert blended([0.6, 0.8]).normal(3) == pytest.approx(0.6 * parts[0] + 0.8 * parts[1])


def test_a_run_that_does_not_draw_keeps_its_place():
    noise, every = Noise([3.0], "gaussian"), blended([0.6, 0.8])
    first, second = every.noise(noise), every.noise(noise)
    some = blended([0.6, 0.8])
    assert some.noise(noise, np.array([5, 2, 5])).tolist() == [*first[[5, 2]].tolist(), second[5].tolist()]
    assert some.noise(noise)[[1, 2]].tolist() == [first[1].tolist(), second[2].tolist()]
