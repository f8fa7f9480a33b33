from dataclasses import replace

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from plants import MassSpring
from testbed.detectors.set_membership.discernibility import S, composite, findings, written
from testbed.model import AffineFlow, Box, Mode, Noise, Parameter, Signal
from tests.support import scalar

pytestmark = pytest.mark.slow


def two_modes(one, other, C, **changes):
    n = len(one.A)
    return replace(
        scalar(),
        states=[Signal(f"x{i}") for i in range(n)],
        C=C,
        modes=[Mode(1, "", one, Box.everywhere(n)), Mode(2, "", other, Box.everywhere(n))],
        initial=Box.everywhere(n),
        process_noise=Noise(np.zeros(n)),
        **changes,
    )


def test_the_mass_springs_relations_are_those_of_newtons_law():
    p1, p2, p3, p4, p5, p6 = sympy.symbols("p1:7")
    found = composite(MassSpring().model(), 0, 1)
    expected = [
        {("y1", 2): 1, ("y1", 1): S * (p2 + p4), ("y1", 0): p1 + p3, ("y2", 1): -p6, ("y2", 0): -p5},
        {("y2", 2): 1, ("y2", 1): p6, ("y2", 0): p5, ("y1", 1): -S * p4, ("y1", 0): -p3},
    ]
    assert found.relations == [{term: sympy.expand(c) for term, c in r.items()} for r in expected]
    assert found.identifiable and found.separating == ("y1", 1)
    assert "same dynamics, but their invariants are disjoint" in findings(MassSpring().model())[2].statement


@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_one_sensors_relation_is_the_transfer_function(seed):
    from scipy.signal import ss2tf

    rng = np.random.default_rng(seed)
    A, B, C = (rng.integers(-99, 100, shape) / 10 for shape in ((2, 3, 3), (3, 1), (1, 3)))
    model = two_modes(
        AffineFlow(A[0], B), AffineFlow(A[1], B), C, inputs=[Signal("u")], input_range=Box([0], [1])
    )
    (relation,) = composite(model, 1, 2).relations
    for s in (1, 2):
        (numerator,), denominator = ss2tf(A[s - 1], B, C, 0)
        ours = [float(sympy.S(relation.get((name, k), 0)).subs(S, s)) for name in "yu" for k in (3, 2, 1, 0)]
        assert ours == pytest.approx([*denominator, *-numerator], abs=1e-6)


def test_a_heater_shows_in_the_constant_term():
    found = composite(two_modes(AffineFlow([[-0.5]]), AffineFlow([[-0.5]], c=[3]), [[1]]), 1, 2)
    assert found.identifiable and written(found.relations[0]) == "y' + 1/2 y - 3*(s - 1) = 0"


def test_a_change_that_no_sensor_sees_is_not_discernible():
    model = two_modes(AffineFlow([[-1, 0], [1, -1]]), AffineFlow([[-1, 0], [1, -2]]), [[1, 0]])
    assert not composite(model, 1, 2).identifiable


@pytest.mark.parametrize(("high", "apart"), [(1.9, True), (2.1, False)])
def test_overlapping_parameter_intervals_need_known_parameters(high, apart):
    slow, fast = (AffineFlow([[a]], terms={"p": AffineFlow([[-1]])}) for a in (0, -1))
    found = composite(two_modes(slow, fast, [[1]], parameters=[Parameter("p", 1, high)]), 1, 2)
    assert found.identifiable and (found.separating is not None) == apart
