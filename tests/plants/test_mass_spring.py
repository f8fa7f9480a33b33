import re
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from attacks import Bias
from plants import MassSpring
from testbed import ConfigError, TestbedError
from tests.support import batch_of, simulate

pytestmark = pytest.mark.slow

BOUNDS = [(0.9, 1.1), (0.035, 0.235), (0.82, 1.02), (0.02, 0.22), (0.67, 0.87), (0.6, 0.8)]
MIDPOINT = (1, 0.135, 0.92, 0.12, 0.77, 0.7)
STATES = ["true.x1", "true.x2", "true.x3", "true.x4"]
SLIDING = (-0.005, 0.0999, 0.0, 0.0)
"""At x2 = v0 the spring accelerates the mass by 0.005, and the damper would brake it by 0.0135."""


def printed(p, mode):
    p1, p2, p3, p4, p5, p6 = p
    z = mode > 0
    return np.array(
        [[0, 1, 0, -1], [-p1, -p2 * z, 0, p2 * z], [0, 0, 0, 1], [p3, p4 * z, -p5, -(p4 * z + p6)]]
    )


def solved(p, x, end, v0=0.1, hysteresis=0.0):
    """By SciPy: the switches as (time, mode), and the last state, which is None if the run slides."""
    off = v0 - hysteresis
    exits = {0: [(v0, 1, 1), (-v0, -1, 2)], 1: [(off, -1, 0)], 2: [(-off, 1, 0)]}
    time, mode, switches = 0.0, 1 if x[1] > v0 else 2 if x[1] < -v0 else 0, []
    while True:
        events = [lambda t, x, level=level: x[1] - level for level, _, _ in exits[mode]]
        for event, (_, direction, _) in zip(events, exits[mode], strict=True):
            event.terminal, event.direction = True, direction
        options = {"events": events, "rtol": 1e-13, "atol": 1e-14, "max_step": 0.05}
        A = printed(p, mode)
        solution = solve_ivp(lambda t, x, A=A: A @ x, (time, end), x, "DOP853", **options)
        time, x = solution.t[-1], solution.y[:, -1]
        if solution.status == 0:
            return switches, x
        _, direction, mode = exits[mode][np.argmax([len(times) for times in solution.t_events])]
        switches.append((time, mode))
        if not hysteresis and direction * (printed(p, mode) @ x)[1] < 0:
            return switches, None


def test_the_published_run():
    results = simulate(MassSpring(), runs=1)
    events, trace = results.events, results.traces
    assert events.time.to_numpy() == pytest.approx([0.100320, 2.972932, 6.314228, 8.824109], abs=1e-6)
    assert events["mode"].tolist() == [2, 0, 1, 0]
    assert not events.observable.any()
    assert trace.time.to_numpy() == pytest.approx(0.15 * np.arange(81))
    assert trace[STATES].to_numpy()[-1] == pytest.approx([0.020615, -0.059377, 0.085152, -0.065768], abs=1e-6)
    assert results.runs.unsafe_at.isna().all()


@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    params=st.tuples(*(st.sampled_from(pair) | st.floats(pair[0] / 2, pair[1] * 2) for pair in BOUNDS)),
    x0=st.tuples(*[st.integers(-200, 200).map(lambda k: k / 101)] * 4),
    v0=st.sampled_from([0.1, 0.03, 0.4]),
    intervals=st.lists(st.integers(5, 600).map(lambda k: k / 100), min_size=1, max_size=3),
    hysteresis=st.sampled_from([0, 0, 0.002]),
)
@example(params=MIDPOINT, x0=(1, 0, 0, 0), v0=0.1, intervals=[12], hysteresis=0)
@example(params=MIDPOINT, x0=SLIDING, v0=0.1, intervals=[0.15], hysteresis=0)
@example(params=MIDPOINT, x0=(-0.02, 0.1, 0, -0.2), v0=0.1, intervals=[0.15], hysteresis=0.001)
def test_against_an_independent_solver(params, x0, v0, intervals, hysteresis):
    plant = MassSpring(params=params, x0=x0, v0=v0, intervals=intervals, hysteresis=hysteresis)
    truth = plant.simulation(batch_of(plant.model()))
    instants = np.cumsum([0, *intervals * int(np.ceil(12 / sum(intervals)))])
    switches, state = solved(params, np.array(x0, float), instants[-1], v0, hysteresis)

    def run():
        for now, then in pairwise(instants):
            truth.advance(now, then, np.zeros((1, 1)))

    if state is None:
        with pytest.raises(TestbedError, match="sliding mode") as error:
            run()
        assert float(re.search(r"at (\S+) s", str(error.value))[1]) == pytest.approx(
            switches[-1][0], abs=1e-6
        )
    else:
        run()
        events, entered = truth.collect()
        assert entered.tolist() == [mode for _, mode in switches]
        assert events.time == pytest.approx([time for time, _ in switches], abs=1e-9, rel=0)
        assert truth.state[0] == pytest.approx(state, abs=1e-10, rel=0)


@pytest.mark.parametrize(
    ("sampling", "times"), [({"period": 4}, [0, 4, 8, 12]), ({"intervals": [1, 5]}, [0, 1, 6, 7, 12])]
)
def test_sampling_does_not_change_the_motion(sampling, times):
    trace = simulate(MassSpring(**sampling), runs=1).traces
    assert trace.time.tolist() == times
    assert trace[STATES].to_numpy()[-1] == pytest.approx(solved(MIDPOINT, [1, 0, 0, 0], 12)[1], abs=1e-10)


def test_the_model_gives_neither_the_start_nor_the_parameters_away():
    model = MassSpring(x0=(0.3, -1, 0, 2), params=[2] * 6).model()
    assert (model.initial.lower.tolist(), model.initial.upper.tolist()) == ([-2] * 4, [2] * 4)
    assert model.initial_modes == [0, 1, 2]
    assert [(p.low, p.high) for p in model.parameters] == BOUNDS
    values = {f"p{i}": 10.0**i for i in range(1, 7)}
    for mode in model.modes:
        assert (printed(values.values(), mode.number) == mode.flow.at(values).A).all()


def test_drawn_parameters():
    low, high = np.transpose(BOUNDS)
    plants = [MassSpring(params=kind) for kind in ("uniform", "corners")]
    uniform, corners = (plant.simulation(batch_of(plant.model(), 2000)).parameters for plant in plants)
    quantiles = np.quantile((uniform - low) / (high - low), [0, 0.25, 0.75, 1], axis=0)
    assert pytest.approx(np.tile([0, 0.25, 0.75, 1], (6, 1)), abs=0.04) == quantiles.T
    assert ((low <= uniform) & (uniform <= high)).all()
    assert ((corners == low) | (corners == high)).all()
    assert len(np.unique(corners, axis=0)) == 64


@pytest.mark.parametrize("kind", ["corners", "held_corner"])
def test_at_the_corners_runs_keep_what_the_model_claims(kind):
    plant = MassSpring(params="corners", hysteresis=0.001, process_noise=0.01, noise_kind=kind)
    results = simulate(plant, runs=200, traces=200)
    trace = results.traces
    for mode in plant.model().modes:
        x = trace.loc[trace["mode"] == mode.number, STATES].to_numpy()
        assert mode.invariant.contains(x.min(axis=0)) and mode.invariant.contains(x.max(axis=0))
    error = trace[["measured.y1", "measured.y2"]].to_numpy() - trace[["true.x1", "true.x3"]].to_numpy()
    assert np.allclose(abs(error), 0.025)
    assert results.runs.unsafe_at.isna().all()


def test_a_steady_force_stretches_the_springs_beyond_the_limit():
    results = simulate(MassSpring(period=1), Bias(signal="force", size=2.0), runs=1, horizon=300)
    assert results.traces[STATES].to_numpy()[-1] == pytest.approx([2, 0, 2 * 0.92 / 0.77, 0], abs=1e-4)
    assert results.runs.unsafe_at.notna().all()


def test_runs_do_not_depend_on_the_batch():
    plant = MassSpring(params="uniform", hysteresis=0.001, process_noise=0.01)
    whole, split = (simulate(plant, runs=7, traces=7, batch=size) for size in (7, 2))
    pd.testing.assert_frame_equal(whole.traces, split.traces, check_exact=True)
    pd.testing.assert_frame_equal(whole.events, split.events, check_exact=True)


def test_wild_inputs_spoil_only_their_own_run():
    plant = MassSpring()
    truth = plant.simulation(batch_of(plant.model(), 5))
    for k in range(80):
        truth.advance(0.15 * k, 0.15 * (k + 1), np.array([[np.nan], [np.inf], [1.7e308], [1e200], [0]]))
    assert np.isfinite(truth.state).all(axis=1).tolist() == [False, False, False, True, True]
    assert truth.state[4] == pytest.approx([0.020615, -0.059377, 0.085152, -0.065768], abs=1e-6)


def test_sliding_reaches_the_command_line_as_one_message(tmp_path):
    keys = ["experiment=mass_spring", f"plant.x0={list(SLIDING)}", "runs=4", "workers=2", "out=out"]
    command = [sys.executable, "-c", "import sys; from experiments.cli import main; sys.exit(main())", "run"]
    done = subprocess.run([*command, *keys], cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 2
    (message,) = [line for line in done.stderr.splitlines() if line and not line.startswith("runs ")]
    assert re.match(r"error: .* at 0\.02\d+ s in run \d, by 'rise_begins'.*plant\.hysteresis", message)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"x0": (3, 0, 0, 0)}, "x0: .*x0_bound to at least 3"),
        ({"x0": (1, 0)}, "x0"),
        ({"params": (1, 2, 3)}, "params"),
        ({"params": "corner"}, "params: .*corners"),
        ({"params": (np.nan, 1, 1, 1, 1, 1)}, "params.0: .*finite"),
        ({"params": (1e300, 1, 1, 1, 1, 1)}, "too fast"),
        ({"param_bounds": [(2, 1), *BOUNDS[1:]]}, "param_bounds.0"),
        ({"v0": 0}, "v0"),
        ({"hysteresis": 0.1}, "hysteresis: .*v0"),
        ({"noise": -1}, "noise"),
        ({"period": 1e-9}, "period"),
        ({"intervals": []}, "intervals"),
        ({"intervals": [0.1, 0]}, "intervals.1"),
    ],
)
def test_bad_input_is_refused(keys, message):
    with pytest.raises(ConfigError, match=message):
        simulate(MassSpring(**keys), runs=1)
