from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from attacks import Between, Bias, Pulse, Ramp
from plants import PowerGrid
from testbed.detectors import IntervalBank
from testbed.engine.contracts.guarantee import NoGuarantee
from testbed.model import AffineMap, Box, Mode, Model, Noise, Parameter, Signal
from tests.support import ModelPlant, scalar, simulate

pytestmark = pytest.mark.slow

GRID = PowerGrid().model()


def stated(model, attack, horizon, **keys):
    return IntervalBank(**keys).guarantee(model, attack.offset(model, horizon))


def run(plant, attack, share, horizon, runs=24, **keys):
    """The attack, which gives the sign, at a share of its guarantee."""
    key = "slope" if isinstance(attack, Ramp) else "size"
    magnitude = share * getattr(attack, key) * stated(plant.model(), attack, horizon, **keys).magnitude
    bank = IntervalBank(learning=False, **keys)
    return simulate(plant, replace(attack, **{key: magnitude}), [bank], runs=runs, horizon=horizon).runs


def assert_kept(runs):
    assert runs.alarm_due.notna().mean() > 0.5
    assert not runs.guarantee_violated.any()


def tanks(kind, leak):
    """The pump's tank has no sensor, the other's reads backwards, and the leak is known within 2 %."""

    def flow(a):
        term = AffineMap([[0, 0], [0, -1]], [[0], [0]])
        return AffineMap([[0.5, 0], [0.4, a]], [[1], [0]], [0.1, 0], terms={"leak": term})

    model = Model(
        period=1.0,
        states=[Signal("upper"), Signal("lower")],
        sensors=[Signal("level")],
        inputs=[Signal("pump")],
        input_range=Box.around([0.3]),
        C=[[0, -2]],
        modes=[Mode(1, "", flow(1.0), Box.everywhere(2)), Mode(2, "", flow(0.98), Box.everywhere(2))],
        parameters=[Parameter("leak", 0.49, 0.51)],
        initial=Box([0, 0], [1, 1]),
        initial_modes=[1, 2],
        process_noise=Noise([0.01, 0.01], kind),
        sensor_noise=Noise([0.1], kind),
    )
    return _Known(model, leak)


class _Known(ModelPlant):
    def __init__(self, model, leak):
        super().__init__(model)
        modes = [replace(mode, flow=mode.flow.at({"leak": leak})) for mode in model.modes]
        self._truth = ModelPlant(replace(model, modes=modes, parameters=()), [1, 0], 2)

    def simulation(self, batch):
        return self._truth.simulation(replace(batch, model=self._truth.model()))


@pytest.mark.parametrize(
    ("signal", "start", "modes", "expected"),
    [
        ("angle_1", 0.0, None, 1 + 0.2),  # the first box and the strip
        ("angle_1", 0.5, None, 0.2 + 0.2 + 0.01 * 0.2 + 0.002),
        ("frequency_1", 0.5, None, 0.2 + 0.99 * 0.2 + 0.01 * 3 + 0.002),  # two lines of a false mode
        ("frequency_1", 0.5, [1], 0.2 + 0.99 * 0.2 + 0.01 * 3 * 0.4 + 0.002),
    ],
)
def test_a_pulse_on_a_sensor_must_pass_the_predicted_box(signal, start, modes, expected):
    model = replace(GRID, initial_modes=modes or GRID.initial_modes)
    found = stated(model, Pulse(signal=signal, start=start), 1.0)
    assert found.magnitude == pytest.approx(expected, rel=1e-4) and found.magnitude > expected
    assert found.promises[0].within == 0


def test_a_power_must_outweigh_noise_damping_and_the_lines_of_a_false_mode():
    """The upper end's excess falls from 0.2 towards 0.2 + 3 - size, and must get below -0.2."""
    found = stated(GRID, Bias(signal="power_1", start=0.1), 2.2)
    left = 0.99 ** round(found.promises[0].within / 0.01)
    assert found.magnitude == pytest.approx(3 + 0.4 / (1 - left), rel=1e-4)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(-1.5, 1.5), st.floats(0.01, 1), st.floats(0.01, 1))
def test_one_state_has_a_closed_form(a, w, v):
    found = stated(scalar(a, w, v, "corners"), Pulse(start=2), 5.0)
    assert found.magnitude == pytest.approx(2 * (v + abs(a) * v + w), rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "mode", "attack", "alarm"),
    [
        ("corners", 1, Bias(signal="angle_2", size=-1, start=Between(low=0.005, high=0.2)), "both"),
        ("held_corner", 2, Bias(signal="frequency_1", start=0), "both"),
        ("held_corner", 1, Bias(signal="power_1", size=-1, start=0.01), "both"),
        ("corners", 5, Bias(signal="power_3", start=0.1), "data"),
        ("held_corner", 3, Ramp(signal="angle_1", slope=1, start=0.105), "data"),
        ("held_corner", 1, Bias(signal=("angle_1", "power_2"), rise=0.2, start=0.1), "both"),
    ],
)
def test_the_grid_keeps_the_promise(kind, mode, attack, alarm):
    assert_kept(run(PowerGrid(noise_kind=kind, mode=mode), attack, 1.0001, 0.4, alarm=alarm))


@pytest.mark.parametrize(
    ("kind", "leak", "sign", "start"),
    [("corners", 0.49, 1, 0), ("held_corner", 0.51, -1, Between(low=1, high=8))],
)
@pytest.mark.parametrize("signal", ["level", "pump"])
def test_uncertain_tanks_keep_the_promise(kind, leak, sign, signal, start):
    for attack in (Bias(signal=signal, size=sign, start=start), Ramp(signal=signal, slope=sign, start=start)):
        assert_kept(run(tanks(kind, leak), replace(attack, duration=12), 1.0001, 20.0))


def test_just_below_the_guarantee_some_alarms_are_late():
    """The noise must be at one end before the step and at the other with it."""
    runs = run(PowerGrid(noise_kind="corners"), Pulse(signal="angle_1", start=0.01), 0.995, 0.015, runs=400)
    assert runs.delay.isna().any() and runs.delay.notna().mean() > 0.75


@pytest.mark.parametrize(
    ("attack", "keys", "reason"),
    [(Bias(), {"alarm": "mode"}, "alarm=mode"), (Pulse(signal="power_1"), {}, "any size")],
)
def test_refusals(attack, keys, reason):
    with pytest.raises(NoGuarantee, match=reason):
        stated(GRID, attack, 1.0, **keys)


def test_a_range_of_starts_gets_the_worst_of_them():
    model = tanks("corners", 0.5).model()
    each = [stated(model, Pulse(start=start), 9.0).magnitude for start in (1, 2, 3)]
    together = stated(model, Pulse(start=Between(low=0.5, high=3)), 9.0).magnitude
    assert np.ptp(each) > 0.1 and max(each) <= together * (1 + 1e-6) < 1.1 * max(each)
