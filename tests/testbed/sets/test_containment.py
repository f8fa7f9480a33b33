import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from testbed.sets.containment import growth

pytestmark = pytest.mark.slow

seeds = st.integers(0, 2**32 - 1)
quick = settings(max_examples=100, derandomize=True, deadline=None)


def ours(G, point, radii=None):
    radii = np.ones(G.shape[1]) if radii is None else radii
    return growth(np.ascontiguousarray(G)[None], radii[None], np.asarray(point, dtype=float)[None])[0]


def oracle(G, point, radii):
    """min t subject to G b = point and |b| <= t radii."""
    m, bounded = G.shape[1], np.isfinite(radii)
    sides = np.vstack([np.c_[sign * np.eye(m), -radii][bounded] for sign in (1, -1)])
    bounds = [(None, None)] * m + [(0, None)]
    result = linprog(np.eye(m + 1)[m], sides, np.zeros(len(sides)), np.c_[G, 0 * point], point, bounds)
    assert result.status in (0, 2)
    return result.fun if result.status == 0 else np.inf


@quick
@given(seeds)
def test_it_agrees_with_linprog_on_degenerate_flat_and_unbounded_sets(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 8), rng.integers(1, 16)
    rank = rng.integers(1, n + 1)
    G = (rng.integers(-2, 3, (n, rank)) @ rng.integers(-1, 2, (rank, m))).astype(float)
    radii = rng.choice([0.0, 0.3, 1.0, 2.0, np.inf], m, p=[0.1, 0.3, 0.3, 0.2, 0.1])
    for point in (G @ rng.integers(-2, 3, m), G @ rng.normal(size=m), rng.normal(size=n)):
        assert ours(G, point, radii) == pytest.approx(oracle(G, point, radii), rel=1e-7, abs=1e-9)


@quick
@given(seeds, st.sampled_from([1e-3, 1e-6, 1e-9]))
def test_squashing_turning_and_changing_units_change_nothing(seed, thickness):
    """The oracle sees the round set, where it is reliable."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 6)
    G, point = rng.normal(size=(n, n + 4)), 3 * rng.normal(size=n)
    turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
    M = 10.0 ** rng.integers(-8, 9, (n, 1)) * turn * np.r_[thickness, np.ones(n - 1)]
    assert ours(M @ G, M @ point) == pytest.approx(oracle(G, point, np.ones(n + 4)), rel=1e-13 / thickness)


@quick
@given(seeds)
def test_a_vertex_is_on_the_boundary(seed):
    rng = np.random.default_rng(seed)
    G = rng.normal(size=(rng.integers(1, 30), rng.integers(1, 90)))
    assert ours(G, G @ np.sign(rng.normal(size=len(G)) @ G)) == pytest.approx(1, rel=1e-10)


def test_a_point_just_off_a_segment_is_outside():
    segment = np.array([[1.0, 2.0], [1.0, 2.0]])
    assert ours(segment, [1.5, 1.5]) == pytest.approx(0.5)
    assert ours(segment, [1.5, 1.5 + 1e-10]) == np.inf
    assert (ours(0 * segment, [0, 0]), ours(0 * segment, [0, 1e-30])) == (0, np.inf)


@quick
@given(seeds)
def test_each_row_and_each_unbounded_direction_may_have_its_own_unit(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 7), rng.integers(2, 12)
    G, radii = rng.integers(-2, 3, (n, m)).astype(float), rng.choice([0.0, 0.3, 1.0, np.inf], m)
    point, rows, columns = rng.normal(size=n), 10 ** rng.uniform(-9, 9, n), 10 ** rng.uniform(-9, 9, m)
    found = ours(rows[:, None] * G * columns, rows * point, radii / columns)
    assert found == pytest.approx(oracle(G, point, radii), rel=1e-7, abs=1e-9)
