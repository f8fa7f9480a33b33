from dataclasses import replace

import numpy as np
import pytest

from plants import MassSpring, PowerGrid, Sewer, SwitchingServer, TrainGate
from testbed.model import AffineFlow, AffineMap, Box, Mode, Model, Noise, Opaque, Signal
from testbed.model.scales import scales
from tests.support import oven
from tests.units import Units


def chain(flow, w=(0, 0, 0), v=0.0, **changes):
    model = Model(
        period=0.5,
        states=[Signal(name) for name in "abc"],
        sensors=[Signal("y")],
        C=[[2.0, 0, 0]],
        modes=[Mode(1, "only", flow, Box.everywhere(3))],
        initial=Box.around([0, 0, 0]),
        initial_modes=[1],
        process_noise=Noise(w),
        sensor_noise=Noise([v]),
    )
    return replace(model, **changes)


A = [[0.5, 4.0, 0], [0, 0.5, 0], [0, 0, 0.5]]
MODELS = [
    *(plant().model() for plant in (MassSpring, PowerGrid, Sewer, SwitchingServer, TrainGate)),
    oven(),
    oven(process_noise=Noise([0, 0]), sensor_noise=Noise([0])),
    chain(AffineMap(A, c=[0, 1, 2])),
    chain(Opaque(), v=0.1, initial=Box([0, -1, 3], [0, 1, 3])),
]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("seed", range(3))
def test_each_scale_converts_as_its_unit_does(model, seed):
    units = Units(model, seed)
    changes = (units.x, units.y, units.u, units.d)
    for change, plain, converted in zip(changes, scales(model), scales(units.model(model)), strict=True):
        assert np.all((plain > 0) & (plain < np.inf))
        if change is not units.u or model.input_range.radius.any():  # else no command has any effect
            np.testing.assert_allclose(converted, change(plain), rtol=1e-12)


def test_noise_spreads_through_the_sensors_and_the_dynamics_and_not_beyond():
    assert scales(chain(AffineMap(A, c=[0, 0, 7]), v=0.1)).states.tolist() == [0.05, 0.0125, 7]
    assert scales(chain(AffineFlow(A), w=(0, 2, 6))).states.tolist() == [2, 1, 3]


def test_signals_without_any_scale_keep_their_ratios():
    found = scales(chain(AffineMap(A)))
    assert found.states.tolist() == [1, 0.25, 1]
    assert found.sensors.tolist() == [2]
