import re
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from attacks import Bias
from experiments.composition.compose import compose
from plants import Sewer, Storms
from testbed import ConfigError
from testbed.config import build
from tests.support import batch_of, simulate

pytestmark = pytest.mark.slow

LEVELS, GAUGES = ["L39", "L41", "L47"], ["P19", "P16"]
QUICK = settings(derandomize=True, deadline=None, max_examples=25)

# Two catchments meet in a third tank, which drains into a real one.
TREE = [
    {
        "name": "a",
        "beta": 7e-4,
        "M": 2.0,
        "gauge": "north",
        "S": 1e5,
        "phi": 0.9,
        "volume": 2500,
        "into": "c",
    },
    {"name": "b", "beta": 9e-4, "M": 3.0, "gauge": "south", "S": 2e5, "phi": 0.5, "volume": 2000},
    {"name": "c", "beta": 6e-4, "M": 1.5, "gauge": "north", "S": 5e4, "phi": 0.7, "volume": 4000},
    {"name": "d", "beta": 2e-4, "M": 5.0},
]


def chain(count, **changes):
    """`count` tanks that can spill, above one that cannot."""
    tank = {"retention": 0.7, "coupling": 0.2, "gain": 2e4, "gauge": "P"} | changes
    return [*({"name": f"T{i}", "limit": 1 + i / 10} | tank for i in range(count)), end()]


def end(**changes):
    return {"name": "end", "retention": 0.9} | changes


def history(plant, runs, steps=24):
    """The truth, and its levels, rain and mode positions as (samples, runs, ...)."""
    truth = plant.simulation(batch_of(plant.model(), runs))
    rows = []
    for k in range(steps + 1):
        rows.append((truth.state.copy(), truth.disturbance.copy(), truth.mode.copy()))
        if k < steps:
            truth.advance(300.0 * k, 300.0 * (k + 1), np.zeros((runs, 0)))
    return truth, *map(np.array, zip(*rows, strict=True))


def entries(model, mode, side):
    """[A E c] with every parameter at its `low` or `high` end, and rain in m/s."""
    flow = model.modes[mode - 1].flow.at({p.name: getattr(p, side) for p in model.parameters})
    return np.column_stack([flow.A, flow.E * 3.6e6, flow.c])


def test_the_default_storm_gives_the_published_pattern():
    results = simulate(Sewer(noise_kind="none"), runs=1)
    assert results.events[["time", "event", "mode", "observable"]].values.tolist() == [
        [2700, "L41_spill_begins", 3, False],
        [4200, "L41_spill_ends", 1, False],
    ]
    trace = results.traces
    assert trace["mode"].tolist() == [1] * 9 + [3] * 5 + [1] * 11
    assert trace["measured.P19"].tolist()[8:18] == [84, 91, 77, 63, 49, 28, 14, 7, 0, 0]
    assert 4 in set(simulate(Sewer(noise_kind="none", rain_scale=1.6), runs=1).traces["mode"])


def test_levels_follow_the_published_equations():
    north, south = [200.0] * 9 + [0, 0, 0, 200, 200], [0] * 7 + [200] * 9
    plant = Sewer(noise_kind="none", rain={"P16": south, "P19": north}, x0=[0.3, 0.2, 0.1])
    trace = simulate(plant, runs=1).traces
    a, b, c = 0.3, 0.2, 0.1
    for k, row in trace.iterrows():
        assert [row[f"true.{name}"] for name in LEVELS] == pytest.approx([a, b, c], rel=1e-12)
        assert row["mode"] == 1 + (a == 1.5052) + 2 * (b == 3.7714)
        p19, p16 = (series[k] / 3.6e6 if k < len(series) else 0 for series in (north, south))
        a, b, c = (
            min(0.787 * a + 1.129e4 * p19, 1.5052),
            min(0.1654 * a + 0.826 * b + 4.511e4 * p16, 3.7714),
            0.0352 * b + 0.94 * c,
        )
    assert set(trace["mode"]) == {1, 2, 3, 4}


def test_table_3():
    """In volumes. The paper prints mode 4's last entry without its "1 -"."""
    (b1, b2, b3), M, dt, v1, v2 = (7e-4, 6e-4, 2e-4), np.array([2.0, 1.5, 5.0]), 300, 4e3, 9e3
    tanks = [
        {"name": "L39", "beta": b1, "M": M[0], "gauge": "P19", "S": 1e5, "phi": 0.9, "volume": v1},
        {"name": "L41", "beta": b2, "M": M[1], "gauge": "P16", "S": 3e5, "phi": 0.6, "volume": v2},
        {"name": "L47", "beta": b3, "M": M[2]},
    ]
    first = [1 - dt * b1, 0, 0, dt * 1e5 * 0.9, 0, 0]
    third, third_below_spill = [0, dt * b2, 1 - dt * b3, 0, 0, 0], [0, 0, 1 - dt * b3, 0, 0, dt * b2 * v2]
    table = {
        1: [first, [dt * b1, 1 - dt * b2, 0, 0, dt * 3e5 * 0.6, 0], third],
        2: [[0, 0, 0, 0, 0, v1], [0, 1 - dt * b2, 0, 0, dt * 3e5 * 0.6, dt * b1 * v1], third],
        3: [first, [0, 0, 0, 0, 0, v2], third_below_spill],
        4: [[0, 0, 0, 0, 0, v1], [0, 0, 0, 0, 0, v2], third_below_spill],
    }
    model, level_per_volume = Sewer(tanks=tanks, uncertainty=0).model(), np.array([b1, b2, b3]) / M
    for mode, expected in table.items():
        in_volumes = entries(model, mode, "low") / level_per_volume[:, None] * [*level_per_volume, 1, 1, 1]
        assert in_volumes == pytest.approx(np.array(expected))


def test_table_4():
    """With its misprints mended. The two products of a coupling and a limit carry the 8% twice."""
    a1, a2, a3, c1, c2 = (
        (0.7240, 0.8500),
        (0.7599, 0.8921),
        (0.8648, 1.0152),
        (0.1522, 0.1787),
        (0.0324, 0.0381),
    )
    g1, g2, full1, full2 = (1.0388e4, 1.2195e4), (4.1506e4, 4.8724e4), (1.3848, 1.6257), (3.4697, 4.0731)
    out1, out2 = (0.249 * 0.92**2, 0.249 * 1.08**2), (0.1222 * 0.92, 0.1435 * 1.08)
    table = {
        1: {(0, 0): a1, (1, 0): c1, (1, 1): a2, (2, 1): c2, (2, 2): a3, (0, 3): g1, (1, 4): g2},
        2: {(1, 1): a2, (2, 1): c2, (2, 2): a3, (1, 4): g2, (0, 5): full1, (1, 5): out1},
        3: {(0, 0): a1, (2, 2): a3, (0, 3): g1, (1, 5): full2, (2, 5): out2},
        4: {(2, 2): a3, (0, 5): full1, (1, 5): full2, (2, 5): out2},
    }
    for mode, intervals in table.items():
        expected = np.zeros((3, 6, 2))
        for place, interval in intervals.items():
            expected[place] = interval
        found = np.stack([entries(Sewer().model(), mode, side) for side in ("low", "high")], axis=-1)
        assert found == pytest.approx(expected, rel=2.5e-3)  # the table's 0.0381 has three digits


@QUICK
@given(st.lists(st.tuples(st.floats(0, 300), st.floats(0, 300)), min_size=1, max_size=24))
def test_physical_tanks_keep_the_water_balance(rain):
    """Against volumes in plain Python: what fell is stored, has spilled or has left by the outlet."""
    series = dict(zip(["north", "south"], zip(*rain, strict=True), strict=True))
    _, levels, _, _ = history(Sewer(tanks=TREE, rain=series, noise_kind="none"), 1, len(rain))
    stored = levels[:, 0] * [tank["M"] / tank["beta"] for tank in TREE]
    volumes, fallen, lost = [0.0] * 4, 0.0, 0.0
    for k in range(len(rain)):
        out = [300 * tank["beta"] * volume for tank, volume in zip(TREE, volumes, strict=True)]
        for i, (tank, inflow) in enumerate(zip(TREE, [0, 0, out[0] + out[1], out[2]], strict=True)):
            caught = 300 * tank["S"] * tank["phi"] * series[tank["gauge"]][k] / 3.6e6 if "S" in tank else 0
            offered = volumes[i] + caught + inflow - out[i]
            volumes[i] = min(offered, tank.get("volume", np.inf))
            fallen, lost = fallen + caught, lost + offered - volumes[i]
        lost += out[3]
        assert stored[k + 1] == pytest.approx(volumes, abs=1e-8)
        assert stored[k + 1].sum() == pytest.approx(fallen - lost, abs=1e-8)


def test_physical_parameters_and_level_coefficients_give_the_same_runs():
    physical = [
        {"name": "a", "beta": 1e-3, "M": 2, "gauge": "P", "S": 2e5, "phi": 0.5, "volume": 2000},
        {"name": "b", "beta": 5e-4, "M": 4},
    ]
    level = [
        {"name": "a", "retention": 0.7, "coupling": 0.075, "gauge": "P", "gain": 1.5e4, "limit": 1.0},
        {"name": "b", "retention": 0.85},
    ]
    first, second = (history(Sewer(tanks=tanks), 20) for tanks in (physical, level))
    assert first[1] == pytest.approx(second[1])
    assert np.array_equal(first[3], second[3]) and first[3].any()


@pytest.mark.parametrize("kind", ["corners", "held_corner", "uniform"])
@pytest.mark.parametrize(("tanks", "process_noise"), [(Sewer().tanks, 0), (TREE, 0.02), (chain(4), 0)])
def test_the_model_alone_explains_every_step(tanks, process_noise, kind):
    """The claims in plants.sewer.modes, for the worst and the best that the model's intervals allow."""
    storms = Storms(peak=(50, 600), duration=(300, 1800), dry=(0, 600), spread=1)
    plant = Sewer(tanks=tanks, rain=storms, noise_kind=kind, process_noise=process_noise)
    model, (_, x, d, mode) = plant.model(), history(plant, 400)
    regressor = np.concatenate([x, d / 3.6e6, np.ones((*mode.shape, 1))], axis=-1)[:-1]
    low, high = (np.array([entries(model, q, side) for q in model.mode_numbers]) for side in ("low", "high"))

    def rows_fit(q):
        least, most = (np.einsum("krij,krj->kri", side[q], regressor) for side in (low, high))
        return (least - process_noise - 1e-12 <= x[1:]) & (x[1:] <= most + process_noise + 1e-12)

    p, q = mode[:-1], mode[1:]
    begins = (q & ~p) != 0
    assert rows_fit(q)[~begins].all()
    assert (rows_fit(q) | rows_fit(p & q)).all()
    assert not rows_fit(q)[begins].all()
    assert ((p & ~q != 0) & begins).any() or len(tanks) == 3
    lower, upper = (
        np.array([getattr(m.invariant, side) for m in model.modes]) for side in ("lower", "upper")
    )
    assert ((lower[mode] <= x) & (x <= upper[mode])).all()


def test_simultaneous_switches_form_a_path_on_which_spills_end_first():
    plant = Sewer(noise_kind="none", rain={"P19": [0, 900, 0, 900], "P16": [900, 0, 0, 900]})
    events = simulate(plant, runs=1).events
    assert events[["time", "event", "mode"]].values.tolist()[:6] == [
        [300, "L41_spill_begins", 3],
        [600, "L41_spill_ends", 1],
        [600, "L39_spill_begins", 2],
        [900, "L39_spill_ends", 1],
        [1200, "L39_spill_begins", 2],
        [1200, "L41_spill_begins", 4],
    ]
    ways = {(t.source, t.event, t.target) for t in plant.model().transitions}
    path = zip(pairwise([1, *events["mode"]]), events.event, strict=True)
    assert all((source, event, target) in ways for (source, target), event in path)


def test_only_an_exact_limit_makes_a_guard():
    assert all(t.guard is None for t in Sewer().model().transitions)
    guarded = {(t.source, t.target): t for t in Sewer(uncertainty=0).model().transitions if t.guard}
    assert set(guarded) == {(1, 2), (1, 3), (2, 4), (3, 4)}
    guard, reset = guarded[1, 3].guard, guarded[1, 3].reset
    assert (guard.H.tolist(), guard.h.tolist()) == ([[0, -1, 0]], [-3.7714])
    assert (reset.A @ [1, 4, 2] + reset.c).tolist() == [1, 3.7714, 2]


@pytest.mark.parametrize("kind", ["cut_gaussian", "gaussian", "uniform", "corners", "held_corner"])
def test_each_run_draws_its_parameters_within_the_intervals(kind):
    """Seen from outside: the first step gives a gain, a cloudburst the limit, and a dry step a retention."""
    _, x, _, _ = history(Sewer(noise_kind=kind, uncertainty=0.05, rain=[36, 9000]), 2000, 3)
    errors = np.array([x[1, :, 0] / 0.1129, x[2, :, 0] / 1.5052, x[3, :, 0] / x[2, :, 0] / 0.787]) - 1
    assert abs(errors).max() <= 0.05 + 1e-12
    assert (errors.min(axis=1) < -0.04).all() and (errors.max(axis=1) > 0.04).all()
    assert abs(np.corrcoef(errors) - np.eye(3)).max() < 0.1
    assert np.allclose(abs(errors), 0.05) == ("corner" in kind)


def test_the_default_noise_keeps_the_papers_additive_bound():
    trace = simulate(Sewer(noise_kind="corners"), runs=50, traces=50).traces
    noise = np.stack([trace[f"measured.{s}"] - trace[f"true.{s}"] for s in LEVELS + GAUGES], axis=-1)
    noise = noise.reshape(50, 25, 5) / [1, 1, 1, 3.6e6, 3.6e6]
    error = noise[:, 1:, :3] - noise[:, :-1] @ entries(Sewer().model(), 1, "high")[:, :5].T
    assert abs(error).max() == pytest.approx(0.096, abs=5e-4)


def test_the_default_storm_floods_no_run_and_a_sensor_attack_changes_nothing():
    """Levels grow with every parameter, so the highest corner is the worst."""
    worst = [
        {"name": "a", "retention": 0.85, "coupling": 0.1787, "gauge": "P", "gain": 1.2195e4, "limit": 1.6257},
        {
            "name": "b",
            "retention": 0.8921,
            "coupling": 0.0381,
            "gauge": "P",
            "gain": 4.8724e4,
            "limit": 4.0731,
        },
        {"name": "c", "retention": 1.0},
    ]
    inflow = np.diff(history(Sewer(tanks=worst, noise_kind="none"), 1)[1][:, 0, 2])
    highest = np.polyval(inflow, 1.0152)
    assert highest < Sewer().flood_level
    assert history(Sewer(noise_kind="corners"), 8000)[1][..., 2].max() == pytest.approx(highest, rel=5e-3)

    results = simulate(Sewer(noise_kind="corners", rain_scale=3), Bias(signal="L47", size=-5), runs=200)
    assert 0 < results.runs.unsafe_at.notna().sum() < 200
    assert results.runs.unsafe_at.equals(results.attack_free.unsafe_at)


@pytest.mark.parametrize(
    ("words", "signal", "start", "mode"), [([], "P19", 4800, 1), (["attack=sewer_l39_fault"], "L39", 3600, 3)]
)
def test_the_faults_begin_at_the_published_time_and_in_the_published_mode(words, signal, start, mode):
    config = compose(["experiment=sewer", *words]).config
    trace = simulate(build(config["plant"]), build(config["attack"]), runs=1).traces
    first = trace[trace[f"attack.{signal}"] != 0].iloc[0]
    assert (first["time"], first["mode"]) == (start, mode)


@pytest.mark.parametrize("count", [0, 1, 8])
def test_any_number_of_tanks_settles_at_the_closed_form(count):
    plant = Sewer(tanks=chain(count), rain=[500] * 300, noise_kind="none")
    assert plant.model().mode_numbers == tuple(range(1, 2**count + 1))
    last = simulate(plant, runs=1, horizon=300 * 299).traces.iloc[-1]
    assert last["mode"] == 2**count
    assert last["true.end"] == pytest.approx(0.2 * (0.9 + count / 10) / 0.1 if count else 0)


def test_rows_do_not_depend_on_the_batch():
    plant = Sewer(rain=Storms(duration=(60, 3000), dry=(0, 300)), process_noise=0.01)
    whole, split = (simulate(plant, runs=7, traces=7, batch=size) for size in (7, 2))
    assert whole.traces.equals(split.traces) and whole.events.equals(split.events)


@QUICK
@given(st.floats(1, 300), st.floats(60, 6000), st.floats(0, 900))
def test_a_storm_leaves_the_depth_of_its_triangle(peak, duration, lag):
    storms = Storms(peak=(peak, peak), duration=(duration, duration), dry=(9000, 9000), spread=0, lag=lag)
    rain = history(Sewer(rain=storms), 5, 59)[2]
    assert not rain[:30].any() and 0 <= rain.min() <= rain.max() <= peak
    assert rain.sum(axis=0) * 300 == pytest.approx(np.full((5, 2), peak * duration / 2))


def test_storms_differ_by_run_and_gauge_and_have_the_mean_of_a_renewal_process():
    rain = history(Sewer(rain=Storms()), 200, 600)[2]
    assert len({run.tobytes() for run in rain.transpose(1, 0, 2)}) == 200
    assert 0.8 < np.corrcoef(rain.reshape(-1, 2).T)[0, 1] < 0.99
    cycle = 1800 + 3600 + 600 * 2 / 3  # dry spell, storm, and the later of two lags
    assert rain.mean() == pytest.approx(90 * 3600 / 2 / cycle, rel=0.03)
    short = Storms(peak=(60, 60), duration=(100, 100), dry=(0, 0), spread=0, lag=0)
    assert history(Sewer(rain=short), 3)[2] == pytest.approx(30)  # three whole storms per sample


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"tanks": []}, "tanks: should list 1 to 32"),
        ({"tanks": chain(9)}, "tanks: at most 8 tanks may spill"),
        ({"tanks": chain(2, name="T")}, "tanks.1.name: 'T' already names"),
        ({"tanks": chain(1, gauge="end")}, "tanks.1.name: 'end' already names"),
        ({"tanks": chain(1, into="T0")}, "tanks.0.into: unknown later tank 'T0'"),
        ({"tanks": chain(1, coupling=None)}, "tanks.0.coupling: needs a value"),
        ({"tanks": chain(1, gain=None)}, "tanks.0.gain: needs a value"),
        ({"tanks": chain(1, gauge=None)}, "tanks.0.gauge: needs a name"),
        ({"tanks": [end(coupling=0.1)]}, "tanks.0.coupling: has no meaning"),
        ({"tanks": [end(retention=1.2)]}, "tanks.0.retention: should be"),
        ({"tanks": [end(beta=1e-3)]}, "tanks.0.retention: cannot be mixed"),
        ({"tanks": [end(limt=1)]}, "Did you mean 'limit'"),
        ({"tanks": [TREE[1], end()]}, "tanks.1: give all tanks"),
        ({"tanks": [{"name": "a", "beta": 1e-3}]}, "tanks.0.M: needs a value"),
        ({"tanks": [{"name": "a", "beta": 0.01, "M": 1}]}, "tanks.0.beta: should be at most"),
        ({"tanks": [{"name": "a", "beta": 1e-3, "M": 1e-320, "volume": 1}]}, "tanks.0: has physical"),
        ({"rain": [1, -2]}, "rain.1: should be greater"),
        ({"rain": [float("nan")]}, "rain.0: should be"),
        ({"rain": [1e300]}, "rain.0: should be less"),
        ({"rain": "storms"}, "rain: should be a list of intensities"),
        ({"rain": {"P19": [1]}}, "rain.P16: needs a series"),
        ({"rain": {"P19": [1], "P61": [1]}}, "rain.P61: unknown gauge"),
        ({"rain_scale": -1}, "rain_scale: should be"),
        ({"uncertainty": 8}, "uncertainty: should be less than 1"),
        ({"x0": [0, 0]}, "x0: should have one level for each of L39, L41, L47"),
        ({"x0": [1.4, 0, 0]}, "x0.0: should be below 1.38478 m"),
    ],
)
def test_bad_input_names_its_key(keys, message):
    with pytest.raises(ConfigError, match=re.escape(message)):
        Sewer(**keys)


@pytest.mark.parametrize("keys", [{"peak": (9, 1)}, {"duration": (1, 2)}, {"spread": 2}, {"lag": -1}])
def test_bad_storms_name_their_key(keys):
    with pytest.raises(ConfigError, match=f"^{next(iter(keys))}: should"):
        Storms(**keys)
