import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from testbed import Batch, ConfigError, ContinuousSimulation, NotApplicable, TestbedError
from testbed.model import (
    AffineFlow,
    Box,
    Mode,
    Model,
    Noise,
    Parameter,
    Polyhedron,
    Reset,
    Signal,
    Transition,
)
from tests.support import batch_of, oven

at_least, at_most = Polyhedron.at_least, Polyhedron.at_most
CIRCLE = AffineFlow([[0, 1], [-1, 0]])
"""From (0, 1), the state is (sin t, cos t)."""


def automaton(flows, transitions=(), **changes):
    n = len(flows[0].A)
    model = Model(
        period=1.0,
        states=[Signal(f"x{i}") for i in range(n)],
        sensors=[Signal("y")],
        C=np.eye(n)[:1],
        modes=[Mode(q, str(q), flow, Box.everywhere(n)) for q, flow in enumerate(flows)],
        transitions=transitions,
        initial=Box.everywhere(n),
        initial_modes=[0],
        process_noise=Noise(np.zeros(n)),
        sensor_noise=Noise([0.0]),
        **{
            key: changes.pop(key)
            for key in ("inputs", "input_range", "parameters", "disturbances")
            if key in changes
        },
    )
    return replace(model, **changes)


def drift(*rates):
    return AffineFlow(np.zeros((len(rates), len(rates))), c=rates)


def across(weights, level):
    """Mode 1 above a hyperplane, mode 0 below."""
    return [
        Transition(0, 1, "up", at_least(weights, level)),
        Transition(1, 0, "down", at_most(weights, level)),
    ]


def ball(restitution, guard):
    bounce = Transition(0, 0, "bounce", guard, reset=Reset([[1, 0], [0, -restitution]], [0, 0]))
    return automaton([AffineFlow([[0, 1], [0, 0]], c=[0, -9.81])], [bounce])


def start(model, x0, runs=1):
    return ContinuousSimulation(batch_of(model, runs), x0, 0)


def follow(truth, *instants):
    """The names and times of the events from the first instant to the last."""
    for now, then in pairwise(instants):
        truth.advance(now, then, np.zeros((len(truth.state), 0)))
    events, _ = truth.collect()
    return [truth.model.events[e] for e in events.event], events.time


def exactly(values, error=1e-10):
    return pytest.approx(np.array(values, dtype=float), abs=error, rel=0)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 10**6), st.integers(1, 5), st.floats(0.001, 3))
def test_the_flow_is_the_matrix_exponential(seed, n, span):
    random = np.random.default_rng(seed)
    base, term = (AffineFlow(*(random.normal(size=s) for s in [(n, n), (n, 2), n, (n, 1)])) for _ in range(2))
    flow = AffineFlow(base.A, base.B, base.c, base.E, {"p": term})
    model = automaton(
        [flow],
        inputs=[Signal("a"), Signal("b")],
        input_range=Box.everywhere(2),
        disturbances=[Signal("d")],
        parameters=[Parameter("unused", 0, 1), Parameter("p", -1, 1)],
        process_noise=Noise(np.full(n, 0.1), "corners"),
    )
    batch = batch_of(model, 3)
    x0, u, d, p = (random.uniform(-1, 1, (3, size)) for size in (n, 2, 1, 2))
    truth = ContinuousSimulation(batch, x0, 0, p)
    truth.disturbance[:] = d
    truth.advance(2.0, 2.0 + span, u)
    w = batch.stream("process noise").noise(model.process_noise)
    for r in range(3):
        f = flow.at({"p": p[r, 1]})
        M = np.vstack([np.column_stack([f.A, f.B @ u[r] + f.E @ d[r] + f.c + w[r]]), np.zeros(n + 1)])
        expected = (expm(M * span) @ [*x0[r], 1])[:n]
        assert truth.state[r] == exactly(expected, 1e-11 * max(1, *abs(expected)))


def test_two_crossings_within_one_sample():
    names, times = follow(start(automaton([CIRCLE] * 2, across([1, 0], 0.5)), [0, 1]), 0, 3)
    assert names == ["up", "down"]
    assert times == exactly([np.pi / 6, 5 * np.pi / 6])


@pytest.mark.parametrize("depth", [1e-2, 1e-6, 1e-11])
def test_a_grazing_excursion_is_found_and_a_near_miss_is_not(depth):
    _, times = follow(start(automaton([CIRCLE] * 2, across([1, 0], 1 - depth)), [0, 1]), 0, 2)
    half = np.arccos(1 - depth)
    assert times == exactly([np.pi / 2 - half, np.pi / 2 + half], 1e-14 / half)
    assert follow(start(automaton([CIRCLE] * 2, across([1, 0], 1 + depth)), [0, 1]), 0, 2)[0] == []


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.integers(1, 19), min_size=1, max_size=5, unique=True))
def test_every_zero_of_a_polynomial_within_one_step(twentieths):
    zeros = np.sort(twentieths) / 20
    path = np.polynomial.Polynomial.fromroots(zeros) * (-1) ** (len(zeros) + 1)
    n = len(zeros) + 1
    model = automaton([AffineFlow(np.eye(n, k=1))] * 2, across(np.eye(n)[0], 0))
    _, times = follow(start(model, [path.deriv(k)(0) for k in range(n)]), 0, 1)
    assert times == exactly(zeros, 1e-9)


def test_a_fast_oscillator_in_awkward_units():
    """The plain norm of A is 1e8. The runs have more events than the kernel logs in one go."""
    w = 1e4
    truth = start(automaton([AffineFlow([[0, 1], [-(w**2), 0]])] * 2, across([1, 0], 0.5)), [0, w], runs=8)
    _, times = follow(truth, 0, 1)
    expected = (2 * np.pi * np.arange(2000)[:, None] + [np.pi / 6, 5 * np.pi / 6]).ravel() / w
    assert times == exactly(np.tile(expected[expected < 1], 8))
    assert truth.state[:, 0] == exactly([np.sin(w)] * 8, 1e-9)


def test_stiff_dynamics():
    """The first state follows the second, which is exp(-t), with a lag of 10 microseconds."""
    k = 1e5
    truth = start(automaton([AffineFlow([[-k, k], [0, -1]])] * 2, across([-1, 0], -0.5)), [k / (k - 1), 1])
    assert follow(truth, 0, 1)[1] == exactly([np.log(2 * k / (k - 1))])
    assert truth.state[0] == exactly(np.array([k / (k - 1), 1]) / np.e)


@pytest.mark.parametrize(
    ("box", "entry"),
    [
        (Box([1, 1.5], [2, 3]), [1.5]),
        (Box([1, 1.999999], [2, 3]), [1.999999]),
        (Box([1, 2.000001], [2, 3]), []),
        (Box([1.25, 0], [1.25, 3]), [1.25]),
        (Box([3, 0], [3, 9]), [3]),
    ],
)
def test_all_rows_of_a_guard_hold_at_once(box, entry):
    model = automaton([drift(1, 1)] * 2, [Transition(0, 1, "in", Polyhedron.of(box))])
    assert follow(start(model, [0, 0]), 0, 3, 6)[1] == exactly(entry)


def test_one_equality_serves_as_the_guard_in_both_directions():
    plane = at_least([1, 0], 0.5) & at_most([1, 0], 0.5)
    model = automaton([CIRCLE] * 2, [Transition(0, 1, "up", plane), Transition(1, 0, "down", plane)])
    assert follow(start(model, [0, 1]), 0, 1, 2, 3)[1] == exactly([np.pi / 6, 5 * np.pi / 6])


def test_the_earliest_guard_wins_and_then_the_first_listed():
    levels = {"late": at_least([1], 0.8), "first": at_least([3], 2.1), "second": at_least([1], 0.7)}
    model = automaton([drift(1)] * 2, [Transition(0, 1, name, guard) for name, guard in levels.items()])
    assert follow(start(model, [0]), 0, 1)[0] == ["first"]


@pytest.mark.parametrize(
    ("flows", "x0", "level", "times"),
    [
        ([drift(1), drift(1)], 0.3, 0.3, [0]),
        ([drift(-1), drift(-1)], 0.3, 0.3, []),
        ([drift(0), drift(0)], 0.3, 0.3, []),
        ([drift(0), drift(0)], 0.4, 0.3, [0]),
        ([drift(0.7), drift(0)], -1 / 3, 0, [1 / 2.1]),
        ([drift(7e5), drift(1e-6)], -1e5, 0, [1 / 7]),
        ([AffineFlow([[-30]], c=[9]), drift(0)], 0, 0.3, []),
        ([AffineFlow([[-300]]), drift(0)], -1, 0, []),
    ],
    ids=["enters", "leaves", "rests", "inside", "stops on it", "crawls on", "tends to it", "underflows"],
)
def test_on_a_shared_boundary(flows, x0, level, times):
    assert follow(start(automaton(flows, across([1], level)), [x0]), *range(6))[1] == exactly(times)


def test_a_crossing_at_a_sample_belongs_to_that_sample():
    tick = Transition(0, 0, "tick", at_least([1], 0.3), reset=Reset([[0]], [0]))
    truth = start(automaton([drift(1)], [tick]), [0])
    counts = [len(follow(truth, k / 10, (k + 1) / 10)[0]) for k in range(60)]
    assert counts == [0, 0, 1] * 20


def test_a_reset_into_a_guard_switches_again_at_once():
    jump = Transition(0, 1, "jump", at_least([1], 1), reset=Reset([[2]], [3]))
    truth = start(
        automaton([drift(1), drift(9), drift(-1)], [jump, Transition(1, 2, "on", at_least([1], 4))]), [0]
    )
    names, times = follow(truth, 0, 3)
    assert (names, times, truth.state[0]) == (["jump", "on"], exactly([1, 1]), exactly([3]))


FLOORS = [at_most([1, 0], 0), at_most([1, 0], 0) & at_most([0, 1], 0)]
FALL = np.sqrt(2 / 9.81)


@pytest.mark.parametrize("floor", FLOORS)
def test_a_bouncing_ball_follows_its_closed_form(floor):
    truth = start(ball(0.8, floor), [1, 0])
    _, times = follow(truth, 0, 0.3, 1.7, 4.0)
    expected = FALL * (9 - 8 * 0.8 ** np.arange(40))
    assert times == exactly(expected[expected < 4])
    speed, flight = 9.81 * FALL * 0.8 ** len(times), 4 - expected[len(times) - 1]
    assert truth.state[0] == exactly([speed * flight - 9.81 * flight**2 / 2, speed - 9.81 * flight])


@pytest.mark.parametrize("height", [0, 5])
@pytest.mark.parametrize("falling_only", [False, True])
@pytest.mark.parametrize("restitution", [0, 0.5, 0.95])
def test_zeno_behaviour_is_an_error_at_its_limit_time(restitution, falling_only, height):
    floor = at_most([1, 0], height) & at_most([0, 1], 0) if falling_only else at_most([1, 0], height)
    with pytest.raises(TestbedError, match=r"Zeno") as error:
        follow(start(ball(restitution, floor), [height + 1, 0]), *range(30))
    time = re.search(r"at (\S+) s in run 0, by 'bounce' \(mode 0 to 0\)", str(error.value))[1]
    assert float(time) == pytest.approx(FALL * (1 + restitution) / (1 - restitution), abs=1e-4)


def test_a_sliding_mode_is_an_error_that_names_its_run():
    batch = Batch(automaton([drift(1), drift(-1)], across([1], 0)), 10, np.arange(40, 43), 0)
    message = r"at 0\.250000 s in run 41, by 'up' \(mode 0 to 1\), 'down' \(mode 1 to 0\)"
    with pytest.raises(TestbedError, match=message):
        follow(ContinuousSimulation(batch, [[-5], [-0.25], [-5]], 0), 0, 1)


def test_too_narrow_a_hysteresis_is_an_error():
    relay = [Transition(0, 1, "up", at_least([1], 1e-7)), Transition(1, 0, "down", at_most([1], 0))]
    with pytest.raises(TestbedError, match=r"chatters at 0\.001000 s.*10,000 times"):
        follow(start(automaton([drift(1), drift(-1)], relay), [0]), 0, 1)


def test_a_run_that_is_over_cannot_chatter():
    model = automaton([drift(1, 1), drift(-1, 1)], across([1, 0], 2.5), domain=Box([-9, -9], [9, 1.5]))
    assert follow(start(model, [0, 0]), *range(5))[0] == []


def test_blocking_holds_a_forced_mode_until_it_is_lifted():
    truth = start(automaton([drift(-1), drift(-2)], across([1], 0)), [-1], runs=2)
    truth.force(np.arange(2), 1, 0.0)
    truth.blocked[0, 1] = True
    names, times = follow(truth, 0, 1, 2)
    assert (names, times) == (["up", "up", "down"], exactly([0, 0, 0]))
    assert (truth.mode.tolist(), truth.state[:, 0]) == ([1, 0], exactly([-5, -3]))
    truth.blocked[:] = False
    assert follow(truth, 2, 3) == (["down"], exactly([2]))


def test_forcing_at_every_sample_is_no_chatter():
    truth = start(automaton([drift(-1), drift(-2)], across([1], 0)), [-1])
    for k in range(150):
        truth.force(np.arange(1), 1, k)
        assert follow(truth, k, k + 1) == (["up", "down"], exactly([k, k]))


def test_what_cannot_be_simulated_is_refused_at_the_start():
    with pytest.raises(NotApplicable, match="continuous-time"):
        ContinuousSimulation(batch_of(oven()), [19, 20], 1)
    with pytest.raises(ConfigError, match="mode 0 is too fast"):
        start(automaton([AffineFlow([[-1e12]])]), [1])
    batch = batch_of(automaton([drift(1)], parameters=[Parameter("p", 0, 1)]), 2)
    for values in ([1, 2], [[1]] * 3, [np.nan]):
        with pytest.raises(ConfigError, match="parameters"):
            ContinuousSimulation(batch, [0], 0, values)
