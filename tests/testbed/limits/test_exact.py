"""The linear program, against published values, closed forms and a dense program."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import linprog

from attacks import Between, Bias, Pulse, Ramp
from plants import AffinePlant, MassSpring, PowerGrid, TrainGate
from testbed import Link, Promise
from testbed.engine.loop import Loop
from testbed.engine.script import Scripted
from testbed.limits import Pair, difference
from testbed.model import AffineFlow, Box
from tests.testbed.limits.cases import (
    Open,
    V,
    W,
    assert_alike,
    first_order,
    integrator,
    limit,
    random_model,
    setup_of,
)
from tests.units import Units

approx = partial(pytest.approx, rel=2e-5)
slow = partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("attack", "horizon", "within", "expected"),
    [
        (Bias(), 10, None, 0.2),
        (Bias(start=20), 30, 0, 0.44),
        (Bias(start=20), 30, None, 0.44),
        (Ramp(), 10, None, 0.407),
        (Ramp(), 30, None, 0.4023),
        (Bias(signal="speed", start=20), 30, None, 0.41),
        (Bias(signal="target_speed", start=20, size=-1), 30, None, 0.6024),
    ],
)
def test_the_train_has_the_reference_values(attack, horizon, within, expected):
    pair = limit(TrainGate(), attack, horizon, within)
    assert pair.exact and not pair.unbounded
    assert pair.magnitude == pytest.approx(expected, abs=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("attack", "within", "expected"),
    [
        (Bias(signal="angle_1", start=5), 0, 0.404),
        (Bias(signal="power_1", start=5), 1.92, 1.404),
        (Bias(signal="power_1", start=5), 5, 1.208),
        (Ramp(signal="angle_1", start=1), 8.19, 0.073),
        (Ramp(signal="frequency_1", start=1), 9.83, 0.0625),
    ],
)
def test_the_linearised_grid_has_the_reference_values(attack, within, expected):
    model = PowerGrid().model()
    flow, names = model.modes[0].flow, model.state_names
    plant = AffinePlant(
        time="discrete",
        period=0.01,
        states=names,
        inputs=model.input_names,
        A=(flow.A + flow.G @ flow.H).tolist(),
        B=flow.B.tolist(),
        x0={name: [-0.5, 0.5] for name in names},
        noise=0.1,
        process_noise=0.001,
    )
    pair = limit(plant, attack, 15, within)
    assert pair.exact and pair.magnitude == pytest.approx(expected, rel=6e-4)


@pytest.mark.parametrize(
    ("plant", "attack", "within", "expected"),
    [
        (first_order(0.5), Bias(start=40), 0, 2 * V + 4 * W),
        (first_order(0.5, noise_kind="none"), Bias(start=40), 0, 2 * V + 4 * W),
        (first_order(1.5), Bias(start=40), 0, 2 * V + 1.5 * 2 * V + 2 * W),
        (first_order(1.5), Bias(start=40), 60, 2 * V + 4 * W),
        (first_order(0.5), Bias(signal="u", start=40), 60, 2 * (2 * W + V)),
        (first_order(0.5, x0={"x": [-1, 1]}), Bias(), 0, 2 * V + 2),
        (first_order(1), Ramp(start=40), 50, 2 * W + 4 * V / 50),
        (first_order(1), Ramp(start=39.75), 0, (4 * V + 2 * W) / 0.25),
        (first_order(1), Bias(start=40, rise=10), 50, 4 * V + 2 * W * 10),
        (first_order(0), Bias(signal=("x", "u"), start=40), 5, (2 * V + 2 * W) / 1.5),
        (first_order(1), Pulse(start=40), None, 4 * V + 2 * W),
        (first_order(1, noise=0), Bias(start=40), 9, 2 * W),
        (first_order(0.5, process_noise=0), Bias(start=40), 9, 2 * V),
        (first_order(0.5, process_noise=1e-12), Bias(start=40), 9, 2 * V),
        (first_order(0.5, noise=0, process_noise=0), Bias(start=40), 9, 0),
    ],
)
def test_a_first_order_plant_has_the_closed_form(plant, attack, within, expected):
    pair = limit(plant, attack, 100, within)
    assert pair.exact and pair.magnitude == approx(expected) and pair.magnitude <= expected
    assert_alike(pair, setup_of(plant, attack, 100))


def dense(model, offset, deadline):
    """The same program over the two runs' own starts and noises, with the states eliminated."""
    times, flow = model.sampling.times(deadline), model.modes[0].flow
    n, d, steps = len(flow.A), len(model.disturbances), len(times)
    profile = offset.profile(times - offset.earliest)
    size = n + steps * (n + d)
    x, pushed, rows = np.eye(n, size), np.zeros(n), []
    for k in range(steps):
        w, rain = np.split(np.eye(n + d, size, n + k * (n + d)), [n])
        y, shift = model.C @ x + model.D @ rain, model.C @ pushed + profile[k] * offset.on_sensors(model)
        rows.append(np.column_stack([y, -y, shift]))
        A, G = flow.A, np.eye(n)
        if isinstance(flow, AffineFlow) and k + 1 < steps:
            step = expm(np.block([[A, G], [0 * G, 0 * G]]) * (times[k + 1] - times[k]))
            A, G = step[:n, :n], step[:n, n:]
        x, pushed = (
            A @ x + G @ (w + flow.E @ rain),
            A @ pushed + profile[k] * G @ flow.B @ offset.on_actuators(model),
        )
    noise, rain = model.process_noise.bound, model.disturbance_range
    lower = [*model.initial.lower, *np.tile([*-noise, *rain.lower], steps)]
    upper = [*model.initial.upper, *np.tile([*noise, *rain.upper], steps)]
    rows, room = np.vstack(rows), np.tile(2 * model.sensor_noise.bound, 2 * steps)
    bounds = [*zip(lower, upper, strict=True)] * 2 + [(0, None)]
    return -linprog(-np.eye(2 * size + 1)[-1], np.vstack([rows, -rows]), room, bounds=bounds).fun


ATTACKS = [partial(Bias, start=3), partial(Ramp, start=2.1), partial(Bias, start=1, rise=2, size=-1)]


@pytest.mark.parametrize("seed", [0, 2, *map(slow, [1, *range(3, 30)])])
def test_random_plants_agree_with_a_dense_program_in_any_units(seed):
    model, signal = random_model(seed, flowing=seed % 2), "u" if seed % 4 > 1 else "y0"
    attack = ATTACKS[seed % 3](signal=signal)
    pair = limit(Open(model), attack, 9)
    assert pair.exact and pair.magnitude == approx(dense(model, attack.offset(model, 9), 9))
    assert_alike(pair, setup_of(Open(model), attack, 9))
    units = Units(model, seed)
    other = limit(Open(units.model(model)), attack, 9)
    assert other.exact and other.magnitude / units.factor[signal] == approx(pair.magnitude)


@pytest.mark.parametrize(
    ("plant", "attack"),
    [
        (first_order(0.5), Bias(signal="u", start=100)),
        (first_order(0.5), Ramp(start=100)),
        (
            first_order(
                1, x0={"x": [-1, 1]}, states=["x", "z"], sensors=["x"], dynamics={"x": "x", "z": "z + u"}
            ),
            Bias(signal="u"),
        ),
    ],
)
def test_an_offset_that_reaches_no_sensor_has_no_bound(plant, attack):
    pair = limit(plant, attack, 100)
    assert pair.unbounded and pair.magnitude > 10 * V
    assert_alike(pair, setup_of(plant, attack, 100))


@pytest.mark.parametrize(
    ("a", "attack", "expected"),
    [
        (0.5, Bias(start=300), 2 * V + 4 * W),
        slow(1.5, Bias(start=300), 2 * V + 4 * W),
        slow(0.5, Bias(signal="u", start=300), 2 * (2 * W + V)),
        slow(1, Ramp(start=300), 2 * W + 4 * V / 700),
        slow(0.5, Ramp(start=300), (2 * V + 4 * W) / 700),
    ],
)
def test_a_long_run_is_cut_into_blocks_and_no_longer_exact(a, attack, expected, monkeypatch):
    monkeypatch.setattr(difference, "MOST_VALUES", 200)
    pair = limit(first_order(a), attack, 1000)
    assert not pair.exact and 0.98 * expected < pair.magnitude <= expected


@pytest.mark.parametrize(
    "dynamics",
    [
        {"x": "x + u", "z": "z + 1e9*u"},
        {"x": "x + u + 1e-22*z", "z": "z + 1e9*u"},
        {"x": "x + u + y", "y": "z", "z": "z + 1e9*u"},
    ],
)
def test_a_state_that_is_hardly_felt_in_time_does_not_hide_any_size(dynamics):
    noise = [W] + [0] * (len(dynamics) - 1)
    pair = limit(integrator(dynamics, process_noise=noise), Bias(signal="u", start=10), 40, 2)
    assert not pair.unbounded and pair.magnitude == approx(2 * W + 4 * V / 2)


def test_a_disturbance_without_a_bound_can_hide_any_size():
    model = random_model(1, flowing=True)
    flow = model.modes[0].flow
    mode = replace(model.modes[0], flow=AffineFlow(flow.A, flow.B, E=flow.B))
    plant = Open(replace(model, modes=[mode], D=0 * model.D, disturbance_range=Box.everywhere(1)))
    pair = limit(plant, Bias(signal="u", start=1), 4, above=1e5)
    assert pair.unbounded and pair.magnitude > 1e5
    assert_alike(pair, setup_of(plant, Bias(signal="u", start=1), 4))


@pytest.mark.parametrize(
    ("noise", "control"), [(1e-12, None), (1e-9, {"kp": 0.5, "ki": 0.1, "setpoint": 100})]
)
def test_noise_below_rounding_is_as_good_as_none(noise, control):
    plant = integrator({"x": "0.9*x + u"}, noise=noise, x0=100, control=control)
    assert limit(plant, Bias(signal="u", start=10), 40, 5).magnitude == approx(2 * W)


def test_a_plant_that_diverges_has_the_limit_of_one_that_is_controlled():
    """It reaches 1e12. The runs stay 2 V apart, which takes an offset of 2 V + 2 W to undo."""
    pair = limit(integrator({"x": "2*x + u"}, x0=1), Bias(signal="u", start=10), 40)
    assert pair.magnitude == pytest.approx(2 * V + 2 * W, rel=0.04)


def test_the_earliest_end_of_a_range_counts():
    plant = integrator({"x": "x + u"})
    for low, samples in ((12, 2), (3, 1)):
        pair = limit(plant, Bias(signal="u", start=10, end=Between(low=low, high=30)), 40)
        assert not pair.exact and pair.magnitude == approx(2 * W + 4 * V / samples)
    promised = limit(plant, Bias(signal="u", start=10, end=Between(low=12, high=30)), 40, within=5)
    assert promised.exact and promised.magnitude == approx(2 * W + 4 * V / 5)


def test_the_best_start_of_a_range_counts():
    pair = limit(first_order(1), Bias(start=Between(low=0, high=500)), 8, within=3)
    assert (pair.start, pair.deadline) == (5, 8) and pair.magnitude == approx(2 * V + 10 * W)
    early = limit(first_order(0.5, x0={"x": [-1, 1]}), Bias(start=Between(low=0, high=50)), 60, within=0)
    assert early.start == 0 and early.magnitude == approx(2 * V + 2)
    promises = [Promise(after=2.5, within=4)]
    ramp = limit(first_order(1), Ramp(start=Between(low=30, high=40.2)), 60, promises=promises)
    assert ramp.deadline - ramp.start == approx(6.5) and ramp.magnitude == approx((4 * V + 14 * W) / 6.5)


@pytest.mark.parametrize(
    ("links", "expected", "exact"),
    [
        ({"x": Link(delay=2, jitter=1), "u": Link(delay=1, quantum=0.03)}, 4 * V + 2 * W, True),
        ({"x": Link(loss=0.5)}, 4 * V + 2 * W, False),
        ({"x": Link(period=5)}, 4 * V + 10 * W, True),
    ],
)
def test_links(links, expected, exact):
    plant, attack = first_order(1, control={"kp": 0.2}, x0={"x": [-1, 1]}), Bias(start=20)
    pair = limit(plant, attack, 40, 10, links)
    assert pair.exact == exact and pair.magnitude == approx(expected)
    assert_alike(pair, setup_of(plant, attack, 40, links))


def test_an_event_before_the_attack_costs_nothing_once_it_is_long_past():
    pair = limit(TrainGate(x0=(43, 1)), Bias(start=8), 20, within=1)
    assert pair.exact and pair.magnitude == approx(0.44)


def test_the_script_alone_gives_a_run_that_is_as_configured():
    plant, attack = TrainGate(), Bias(start=2)
    pair = limit(plant, attack, 4, as_configured=True)
    assert pair.as_configured
    setup = setup_of(plant, replace(attack, size=pair.magnitude), 4)
    scripted = Loop(setup, range(1), 1, partial(Scripted, pair.script)).run()
    assert scripted.trace.samples().equals(pair.simulate(setup, attacked=True).trace.samples())
    assert not limit(TrainGate(noise_kind="none"), attack, 4).as_configured


def test_a_stored_pair_may_come_back_in_any_order():
    pair = limit(first_order(0.5, x0={"x": [-1, 1]}), Bias(size=-1), 5)
    table = pair.table()
    again = Pair.from_table(table.take(np.random.default_rng(0).permutation(len(table))))
    assert (again.magnitude, again.sign, again.exact, again.deadline) == (pair.magnitude, -1, True, 5)
    assert all(np.array_equal(again.attack_free[name], pair.attack_free[name]) for name in pair.attack_free)


@pytest.mark.parametrize(
    ("plant", "within", "reason"),
    [
        (TrainGate(noise_kind="gaussian"), 0, "noise is unbounded"),
        (TrainGate(), 11, "over before the deadline"),
        (MassSpring(params=(2, 0.1, 0.9, 0.1, 0.7, 0.7)), 0, "outside their bounds"),
    ],
)
def test_it_says_why_there_is_no_limit(plant, within, reason):
    assert reason in limit(plant, Bias(), 10, within)
