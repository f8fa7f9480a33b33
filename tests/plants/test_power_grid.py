import math
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from attacks import Bias, Policy
from plants import PowerGrid, power_grid
from testbed import ConfigError
from tests.support import simulate

pytestmark = pytest.mark.slow

TRIANGLE = {(1, 2): 1.5, (1, 3): 1.5, (2, 3): 1.5}
CLOSED = {1: [(1, 2), (1, 3), (2, 3)], 2: [(2, 3)], 3: [(1, 3)], 4: [(1, 2)], 5: []}
START = [1, -0.5, 0.3, 0, 0, 0]


def swing(x, ties, m=(1, 1, 1), D=(1, 1, 1), attacked=False):
    """The paper's equations, one area at a time."""
    n = len(m)
    angle, f, rates = x[:n], x[n:], []
    for i in range(n):
        others = [(a + b - i - 2, t) for (a, b), t in ties.items() if i + 1 in (a, b)]
        flow = sum(t * math.sin(angle[i] - angle[other]) for other, t in others)
        d = angle[i] * math.sin(angle[i]) if attacked else 0.0
        rates.append(-(D[i] * f[i] + flow - d) / m[i])
    return np.array([*f, *rates])


def euler(x0, steps, *args, **kwargs):
    path = [np.array(x0, dtype=float)]
    for _ in range(steps):
        path.append(path[-1] + 0.01 * swing(path[-1], *args, **kwargs))
    return np.array(path)


def columns(trace, kind="true", n=3):
    return trace[[f"{kind}.{name}_{i + 1}" for name in ("angle", "frequency") for i in range(n)]].to_numpy()


@pytest.mark.parametrize("mode", CLOSED)
def test_the_published_scenario_follows_the_papers_equations(mode):
    trace = simulate(PowerGrid(mode=mode, noise_kind="none"), Policy(), runs=1, horizon=6).traces
    expected = euler(START, 600, dict.fromkeys(CLOSED[mode], 1.5), attacked=True)
    assert columns(trace) == pytest.approx(expected, abs=1e-10)
    assert (trace["mode"] == mode).all()
    expected[:, 3:] += expected[:, :3] * np.sin(expected[:, :3])
    assert columns(trace, "measured") == pytest.approx(expected, abs=1e-10)


def test_another_graph_with_its_own_parameters():
    ties = {(4, 2): 0.7, (1, 2): 2.0, (2, 3): 1.1}
    m, D, x0 = (1, 2, 0.5, 3, 1), (0.3, 1, 2, 0.8, 1), [0.2, -1, 2, 0, 1, 0.1, 0, -0.3, 0, 0.5]
    plant = PowerGrid(
        areas=5, ties=list(ties), strength=list(ties.values()), inertia=m, damping=D, x0=x0, noise_kind="none"
    )
    trace = simulate(plant, runs=1, horizon=3).traces
    assert columns(trace, n=5) == pytest.approx(euler(x0, 300, ties, m, D), abs=1e-10)


def test_the_error_against_the_continuous_equations_is_of_first_order(monkeypatch):
    exact = solve_ivp(lambda _, x: swing(x, TRIANGLE), (0, 2), START, rtol=1e-10, atol=1e-12).y[:, -1]
    errors = []
    for period in (0.01, 0.005, 0.0025):
        monkeypatch.setattr(power_grid, "PERIOD", period)
        trace = simulate(PowerGrid(noise_kind="none"), runs=1, horizon=2).traces
        errors.append(abs(columns(trace)[-1] - exact).max())
    assert errors[0] < 0.03
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx(2, abs=0.05)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.sets(st.sampled_from(list(combinations(range(1, 6), 2)))), st.integers(0, 2**32))
def test_every_mode_of_any_graph_has_its_lines_open_and_its_tie_flows_sum_to_zero(lines, seed):
    rng = np.random.default_rng(seed)
    ties = {line: rng.uniform(0.5, 2) for line in sorted(lines)}
    m, D = rng.uniform(0.5, 2, (2, 5))
    model = PowerGrid(areas=5, ties=list(ties), strength=list(ties.values()), inertia=m, damping=D).model()
    x, u = rng.uniform(-4, 4, 10), rng.normal(size=5)
    for mode in model.modes:
        rate = (mode.flow.step([x], [u])[0] - x) / 0.01
        assert m @ rate[5:] == pytest.approx(u.sum() - D @ x[5:], abs=1e-9)
        closed = {line: t for line, t in ties.items() if line not in mode.open_lines}
        assert rate == pytest.approx(swing(x, closed, m, D) + np.r_[np.zeros(5), u / m], abs=1e-9)
    topologies = {mode.open_lines for mode in model.modes}
    assert len(topologies) == len(model.modes)
    assert all(frozenset([line]) in topologies for line in lines)
    assert len(lines) > 6 or len(topologies) == 2 ** len(lines)


@pytest.mark.parametrize(
    ("keys", "initial", "others"),
    [
        ({}, {1: "", 2: "12 13", 3: "12 23", 4: "13 23", 5: "12 13 23"}, {6: "12", 7: "13", 8: "23"}),
        ({"areas": 1}, {1: ""}, {}),
        ({"areas": 2}, {1: "", 2: "12"}, {}),
        ({"ties": [[1, 2], [2, 3]]}, {1: "", 2: "12", 3: "12 23", 4: "23"}, {}),
        ({"ties": [[3, 2]]}, {1: "", 3: "23"}, {}),
    ],
)
def test_modes_keep_the_papers_numbers_and_none_appears_twice(keys, initial, others):
    model = PowerGrid(**keys).model()
    opened = {mode.number: " ".join(f"{a}{b}" for a, b in sorted(mode.open_lines)) for mode in model.modes}
    assert opened == initial | others
    assert list(model.initial_modes) == list(initial)


def test_the_model_does_not_give_the_mode_away():
    model = PowerGrid(mode=4).model()
    assert list(model.initial_modes) == [1, 2, 3, 4, 5]
    assert not model.observable_events
    assert model.initial.radius == pytest.approx(0.5)
    assert model.initial.contains(START)


@pytest.mark.parametrize("mode", CLOSED)
def test_the_policy_breaks_the_frequency_limit_while_angles_stay_within_3_7(mode):
    results = simulate(PowerGrid(mode=mode), Policy(), runs=10, traces=10)
    trace = results.traces
    assert 3 < abs(columns(trace)[:, :3]).max() < 3.7
    too_fast = trace[abs(columns(trace)[:, 3:]).max(axis=1) > 1.3]
    assert results.runs.unsafe_at.tolist() == too_fast.groupby("run").time.min().tolist()


@pytest.mark.parametrize("keys", [*({"mode": mode} for mode in CLOSED), {"areas": 5}, {"areas": 12}])
def test_attack_free_runs_are_safe_with_the_noise_held_at_any_corner(keys):
    runs = simulate(PowerGrid(noise_kind="held_corner", **keys), runs=400, traces=0, horizon=5).runs
    assert runs.unsafe_at.isna().all()


@pytest.mark.parametrize("kind", ["corners", "held_corner"])
def test_the_process_noise_is_on_the_derivative(kind):
    trace = simulate(PowerGrid(noise_kind=kind, noise=0.2), runs=1, horizon=1).traces
    x = columns(trace)
    assert abs(np.diff(x, axis=0) / 0.01 - [swing(row, TRIANGLE) for row in x[:-1]]) == pytest.approx(0.1)
    assert abs(columns(trace, "measured") - x) == pytest.approx(0.2)


def test_a_huge_input_is_reported_as_diverged():
    runs = simulate(PowerGrid(), Bias(signal="power_1", size=1e308), runs=2).runs
    assert (runs.status == "diverged").all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"areas": 0}, "areas: "),
        ({"areas": 10**6}, "areas: .* too much memory"),
        ({"ties": [[1, 4]]}, "ties.0: there is no area 4"),
        ({"ties": [[2, 2]]}, "ties.0: should join two areas"),
        ({"ties": [[1, 2], [2, 1]]}, "ties.1: .* twice"),
        ({"ties": "star"}, "ties: .*ring"),
        ({"strength": [1, 2]}, r"strength: .* one per line \(3\)"),
        ({"inertia": [1, 2]}, r"inertia: .* one per area \(3\)"),
        ({"inertia": [1, 0, 1]}, "inertia.1: "),
        ({"inertia": 1e-320}, "damping: Euler steps"),
        ({"damping": 0.04}, "damping: Euler steps"),
        ({"damping": 250}, "damping: Euler steps"),
        ({"x0": [1, 2]}, "x0: should hold 3 angles"),
        ({"mode": 6}, "mode: should be from 1 to 5"),
        ({"areas": 2, "mode": 4}, "mode: .* use mode 2"),
    ],
)
def test_bad_settings_are_refused(keys, message):
    with pytest.raises(ConfigError, match=message):
        PowerGrid(**keys)
