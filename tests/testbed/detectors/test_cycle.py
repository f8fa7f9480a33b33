from dataclasses import replace

import numpy as np
import pytest

from plants import SwitchingServer, TJunction, TrainGate
from testbed import NotApplicable
from testbed.detectors.event_observer.cycle import read_cycle
from testbed.model import (
    AffineFlow,
    AffineMap,
    Box,
    Mode,
    Model,
    Noise,
    Polyhedron,
    Reset,
    Signal,
    Transition,
)


def tank(f=((2, -1), (-3, 0)), k=(1, 0), alpha=(0, 4), observable=(True, True)):
    """A tank that fills for 4 s and is pumped dry. Its timer is the second state, and resets add to it."""
    numbers = [10 * (q + 1) for q in range(len(f))]
    return Model(
        period=1.0,
        states=[Signal("level"), Signal("clock")],
        sensors=[Signal("y")],
        C=[[0, 0]],
        modes=[
            Mode(q, "", AffineFlow(np.zeros((2, 2)), c=c), Box.everywhere(2))
            for q, c in zip(numbers, f, strict=True)
        ],
        transitions=[
            Transition(
                q,
                numbers[(i + 1) % len(f)],
                f"end_{q}",
                Polyhedron.at_most(2 * np.eye(2)[k[i]], 0),
                observable[i],
                Reset(np.eye(2), [0, alpha[i]]),
            )
            for i, q in enumerate(numbers)
        ],
        initial=Box.around([0, 4]),
        initial_modes=[10],
        process_noise=Noise([0, 0]),
        sensor_noise=Noise([0]),
    )


def with_exit(**changes):
    first, second = tank().transitions
    return replace(tank(), transitions=[first, replace(second, **changes)])


def with_flow(flow):
    first, second = tank().modes
    return replace(tank(), modes=[first, replace(second, flow=flow)])


def test_the_server_is_that_of_section_2_1():
    cycle = read_cycle(SwitchingServer().model())
    assert cycle.f.tolist() == [[-1, 1, 0], [0, 1 - 4, 4], [-1, 1, 0], [0, 1, -3]]
    assert (cycle.k + 1).tolist() == [1, 2, 1, 3]
    assert cycle.alpha.tolist() == [0, 1, 0, 2]
    assert cycle.visible.tolist() == [False, False, False, True]
    assert cycle.observable.tolist() == [False, False, True, True]
    assert cycle.B[:, :, 0].tolist() == [[0, 0, 0], [0, 4, -4], [0, 0, 0], [0, 0, 3]]
    assert not cycle.spread.any()


def test_the_junction_is_that_of_section_5_in_whatever_order_its_modes_are_listed():
    model = TJunction().model()
    modes = [model.modes[i] for i in (0, 3, 1, 5, 4, 2)]
    model = replace(model, modes=modes, transitions=model.transitions[::-1])
    cycle = read_cycle(model)
    assert [model.mode_numbers[i] for i in cycle.modes] == [1, 2, 3, 4, 5, 6]
    assert cycle.f[::2].tolist() == [[-1, 1, 2, 3]] * 3
    assert cycle.f[1::2].tolist() == [[0, 1 - 8, 2, 3], [0, 1, 2 - 10, 3], [0, 1, 2, 3 - 12]]
    assert (cycle.k + 1).tolist() == [1, 2, 1, 3, 1, 4]
    assert cycle.alpha.tolist() == [0, 10, 0, 15, 0, 5]
    assert np.flatnonzero(cycle.visible).tolist() == [1]
    assert [model.events[e] for e in cycle.events[cycle.observable]] == ["ready_1", "cleared_1"]


def test_intervals_follow_from_parameters_and_commands():
    model = SwitchingServer(jitter=0.1).model()
    cycle = read_cycle(model)
    assert cycle.f_low[1] == pytest.approx([0, 0.9 - 4.4, 3.6])
    assert cycle.f_high[1] == pytest.approx([0, 1.1 - 3.6, 4.4])
    commanded = read_cycle(replace(model, input_range=Box([0], [0.2])))
    assert commanded.f_low[3] == pytest.approx([0, 0.9, -3.3])
    assert commanded.f_high[3] == pytest.approx([0, 1.1, -3 * 0.7])


def test_the_timer_may_be_any_state():
    cycle = read_cycle(tank())
    assert (cycle.timer, cycle.k.tolist(), cycle.alpha.tolist()) == (1, [1, 0], [0, 4])


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (tank(f=[(2, -1), (0, 0)]), r"assumption 2\.1.*mode 20, level"),
        (tank(f=[(-2, -1), (-3, 0)]), r"assumption 2\.1.*mode 10, level"),
        (replace(tank(), process_noise=Noise([2.5, 0])), r"assumption 2\.1.*-0\.5 to 4\.5"),
        (tank([(2, -1), (-3, 0), (2, -2), (-3, 0)], (1, 0) * 2, (0, 4) * 2, [True] * 4), r"2\.2.*mode 30"),
        (tank(f=[(2, -1), (-3, 1)]), r"assumption 2\.2.*mode 20, clock"),
        (tank(alpha=(1, 4)), r"assumption 2\.3.*after mode 10"),
        (tank(alpha=(1, 0), k=(1, 1), f=[(2, -1)] * 2), r"assumption 2\.3.*after mode 20"),
        (with_exit(target=20), "one fixed cycle"),
        (tank([(2, -1), (1, -1), (-3, 0)], (1, 1, 0), (1, 0, 4), [True] * 3), r"assumption 2\.5.*mode 10"),
        (tank(observable=(False, False)), r"assumption 2\.6"),
        (tank(observable=(True, False)), r"assumption 2\.6"),
        (TrainGate().model(), "one fixed cycle"),
        (with_flow(AffineMap(np.zeros((2, 2)), c=[-3, 0])), "constant drift.*mode 20"),
        (with_flow(AffineFlow(-np.eye(2), c=[-3, 0])), "constant drift.*mode 20"),
        (replace(tank(), process_noise=Noise([0.1, 0], "gaussian")), "bounds on"),
        (with_exit(guard=None), "falls to zero"),
        (with_exit(guard=Polyhedron.at_most([1, 0], 1)), "falls to zero"),
        (with_exit(guard=Polyhedron.at_least([1, 0], 0)), "falls to zero"),
        (with_exit(reset=Reset(np.eye(2), [1, 4])), "one timer"),
        (with_exit(reset=Reset([[1, 0], [1, 1]], [0, 4])), "one timer"),
        (with_exit(event="end_10"), "name of its own"),
    ],
)
def test_a_model_outside_the_class_is_refused_with_the_reason(model, reason):
    with pytest.raises(NotApplicable, match=reason):
        read_cycle(model)


def test_a_cycle_without_a_setup_is_refused():
    model = SwitchingServer().model()
    exits = [replace(t, target=6 - t.source, reset=None) for t in model.transitions[1::2]]
    with pytest.raises(NotApplicable, match=r"assumption 2\.4"):
        read_cycle(replace(model, modes=model.modes[1::2], transitions=exits, initial_modes=[2]))
