import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from testbed.sets import Box, Polyhedron, Zonotope
from testbed.sets.zonotope import facet_normals

pytestmark = pytest.mark.slow


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 6))
def test_facet_normals_decide_disjointness_as_a_linear_program_does(seed, n, count):
    rng = np.random.default_rng(seed)
    generators = rng.normal(size=(n, count))  # flat whenever count < n
    box = Box.around(np.zeros(n), rng.uniform(0, 1, n) * rng.integers(0, 2, n))
    normals = facet_normals(generators, most=10_000)
    for center in rng.normal(size=(5, n)) * 1.5:
        separated = (-Zonotope(center, generators).support(-normals) > box.support(normals)).any()
        bounds = [(-1, 1)] * count + list(zip(box.lower, box.upper, strict=True))
        program = linprog(
            np.zeros(count + n), A_eq=np.hstack([generators, -np.eye(n)]), b_eq=-center, bounds=bounds
        )
        assert separated == (program.status == 2)


def test_the_number_of_normals_is_capped():
    generators = np.random.default_rng(0).normal(size=(6, 40))
    assert 12 <= len(facet_normals(generators, most=400)) <= 400


def test_supports_of_unbounded_and_empty_sets():
    box = Box([0, -np.inf], [2, 3])
    directions = [[1, 0], [-1, 2], [0, -1]]
    assert box.support(directions).tolist() == [2, 6, np.inf]
    assert Polyhedron.of(box).support(directions) == pytest.approx([2, 6, np.inf])
    assert (Polyhedron.of(box) & Polyhedron.at_least([1, 1], 5.1)).empty
    assert not Polyhedron.of(Box.everywhere(2)).empty
