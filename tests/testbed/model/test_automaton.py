import pytest

from testbed import ConfigError
from testbed.model import AffineMap, Box, Mode, Noise, Polyhedron, Signal, Transition
from tests.support import oven


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"C": [[1, 0, 0]]}, r"C: should have the shape \(1, 2\)"),
        ({"period": 0}, "period: "),
        ({"states": [Signal("a"), Signal("a")]}, "states: 'a' appears 2 times"),
        ({"sensor_noise": Noise([1, 1])}, "sensor_noise: "),
        ({"initial_modes": [7]}, "initial_modes: unknown mode '7'"),
        ({"transitions": [Transition(1, 3, "x")]}, "transitions.0: unknown mode '3'"),
        ({"transitions": [Transition(1, 2, "x", Polyhedron([1], 0))]}, "transitions.0.guard: "),
        ({"modes": [Mode(1, "", AffineMap([[1, 0], [0, float("nan")]]), Box.everywhere(2))]}, "modes.1.A: "),
    ],
)
def test_an_inconsistent_model_is_refused_by_key(change, message):
    with pytest.raises(ConfigError, match=message):
        oven(**change)
