"""Before its first packet, a link holds what it would have carried with the plant at its start."""

import numpy as np
import pytest

from attacks import DenialOfService
from plants import AffinePlant
from testbed import Link
from tests.support import simulate


def heater(**keys):
    """25 W hold 25 degrees. The middle of the range, 1000 W, adds 2 degrees a second."""
    keys = {"x0": 25, "noise": 0.05, "control": {"setpoint": 25, "kp": 20, "offset": 25}} | keys
    return AffinePlant(
        time="continuous",
        period=1,
        horizon=30,
        states=["T"],
        inputs={"P": {"range": [0, 2000]}},
        dynamics={"T": "-0.01*(T - 20) + 0.002*P"},
        safe="T <= 28",
        **keys,
    )


@pytest.mark.parametrize("link", [Link(delay=2), Link(loss=0.5), Link(jitter=3)])
def test_an_actuator_starts_from_the_command_at_rest(link):
    results = simulate(heater(), links={"P": link}, runs=50, traces=50)
    assert results.summary.harm_rate[0] == 0
    assert results.traces["applied.P"].between(23, 27).all()


def test_so_does_one_that_is_jammed_from_the_start():
    assert (simulate(heater(), DenialOfService(signal="P"), runs=2).traces["applied.P"] == 25).all()


def test_without_a_controller_it_rests_at_the_middle():
    assert (
        simulate(heater(control=None), links={"P": Link(delay=2)}, runs=1).traces["applied.P"] == 1000
    ).all()


def test_a_sensor_starts_from_a_reading_of_its_own_run():
    plant = heater(x0={"T": [0, 24]})
    first = simulate(plant, links={"T": Link(delay=3)}, runs=20, traces=20).traces.query("time == 0")
    error = 25 - (first["command.P"] - 25) / 20 - first["true.T"]
    assert error.abs().min() > 0 and error.abs().max() <= 0.05


def test_the_second_controller_leaves_the_first_its_state():
    plant = heater(x0=20, noise=0, control={"setpoint": 25, "ki": 1, "kp": 2})
    rows = simulate(plant, links={"P": Link(delay=2)}, runs=1).traces
    assert rows["command.P"][0] == 10 and rows["command.P"][1] == pytest.approx(15, abs=0.1)
    np.testing.assert_array_equal(rows["applied.P"][:4], [10, 10, 10, rows["command.P"][1]])
