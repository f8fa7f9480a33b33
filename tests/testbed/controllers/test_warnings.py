"""Settings that would give a plausible figure which means something else."""

import control
import pytest

import testbed
from plants import AffinePlant
from testbed import Link
from testbed.controllers import Linear, Lqg, Own, Pid
from tests.support import simulate

pytestmark = pytest.mark.slow
OWN = {"control": {"setpoint": 2, "kp": 4}}


def tank(**keys):
    shared = {"time": "discrete", "period": 1, "states": ["h"], "inputs": ["u"], "A": 0.9, "B": 1}
    return AffinePlant(**shared | {"noise": 0.02, "process_noise": 0.01} | keys)


def warned(plant, controller, **keys):
    results = simulate(plant, None, [], controller=controller, runs=1, horizon=2, **keys)
    return [problem.headline for problem in results.kind.problems(results)]


@pytest.mark.parametrize(
    ("plant", "controller", "keys", "words"),
    [
        ({}, None, {"sweep": {"controller": [Pid(kp=1, state_weight=1), Lqg()]}}, "different weights"),
        ({"process_noise": 0}, Lqg(), {}, "may ignore h"),
        ({}, Lqg(), {"links": {"u": Link(loss=0.5)}}, "not optimal with loss"),
        ({}, Pid(), {}, "has no gain"),
        (OWN, Lqg(), {}, "own set point is not"),
        (OWN, Own(state_weight=1), {}, "own set point is not"),
        (OWN, Lqg(reference=2), {"sweep": {"plant.control.kp": [1, 2]}}, "may have no effect"),
    ],
)
def test_a_warning(plant, controller, keys, words):
    (headline,) = warned(tank(**plant), controller, **keys)
    assert words in headline


def test_no_warning_where_all_is_given():
    same = {"reference": 2, "state_weight": 1, "input_weight": 1}
    assert (
        warned(tank(**OWN), None, sweep={"controller": [Own(**same), Pid(kp=1, **same), Lqg(**same)]}) == []
    )
    assert warned(tank(**OWN), None) == warned(tank(), Lqg()) == []


def test_a_system_is_wired_by_its_labels():
    plant = tank(
        states=["a", "b"], inputs=["u", "v"], A=[[0.9, 0], [0, 0.5]], B=[[1, 0], [0, 1]], x0=[1, 2], noise=0
    )
    gain = control.ss([], [], [], [[0.1, 0], [0, 0.8]], dt=1, inputs=["b", "a"], outputs=["v", "u"])
    results = simulate(plant, None, [], controller=Linear(system=gain), runs=1, horizon=2)
    assert results.traces[["command.u", "command.v"]].iloc[0].tolist() == [-0.8, -0.2]
    assert testbed.load(results.folder).replay().matches


def test_swept_names_do_not_drop_settings_in_silence():
    with pytest.raises(testbed.ConfigError, match="names would drop the settings of the study's controller"):
        testbed.Study(plant=tank(), controller=Lqg(reference=3), sweep={"controller": ["lqg", "pid"]})
