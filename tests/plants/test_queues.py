import warnings
from fractions import Fraction
from itertools import count, pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from attacks import Bias
from experiments.cli import main
from plants import Queues, SwitchingServer, TJunction
from testbed import ConfigError
from testbed.detectors import EventSequence
from testbed.detectors.event_observer.cycle import read_cycle
from tests.support import batch_of, simulate

pytestmark = pytest.mark.slow


def exact(arrival, service, setup, x0, tandem, horizon):
    """(time, mode left, queues) at each event, in rational arithmetic."""
    arrival, service, setup, x = ([Fraction(v) for v in values] for values in (arrival, service, setup, x0))
    time, log = Fraction(0), []
    for visit in count():
        i = visit % len(x)
        if setup[i]:
            time, x = time + setup[i], [v + a * setup[i] for v, a in zip(x, arrival, strict=True)]
            log.append((time, 2 * i + 1, x))
        busy = x[i] / (service[i] - arrival[i])
        time, x = time + busy, [v + a * busy for v, a in zip(x, arrival, strict=True)]
        x[i] -= service[i] * busy
        if tandem and i + 1 < len(x):
            x[i + 1] += service[i] * busy
        log.append((time, 2 * i + 2, x))
        if time > horizon:
            break
    return [(float(t), q, [float(v) for v in x]) for t, q, x in log]


def started(plant, runs=1):
    return plant.simulation(batch_of(plant.model(), runs))


def advance(truth, start, end, slowdown=0.0):
    """The names and times of the events on the way."""
    truth.advance(start, end, np.full((len(truth.state), 1), slowdown))
    events, _ = truth.collect()
    return [truth.model.events[e] for e in events.event], events.time.tolist()


def test_the_junction_gives_the_published_events_and_queues():
    table = {
        70.714286: [59.285714, 72.857143, 15],
        79.183673: [0, 89.795918, 40.408163],
        140.306122: [61.122449, 74.795918, 15],
    }
    results = simulate(TJunction(), runs=1, horizon=145)
    seen = results.events.query("observable and time > 50")
    assert seen.time.tolist() == pytest.approx(list(table), abs=1e-6)
    assert seen["mode"].tolist() == [2, 3, 2]
    for time, queues in zip(seen.time, table.values(), strict=True):
        truth = started(TJunction())
        advance(truth, 0, time)
        assert truth.state[0, 1:] == pytest.approx(queues, abs=1e-6)


@pytest.mark.parametrize("arrival_rates", [[1], [1, 0]])
def test_the_servers_cycle_tends_to_its_closed_form(arrival_rates):
    events = simulate(SwitchingServer(arrival_rates=arrival_rates), runs=1, horizon=200).events
    cycles = np.diff(events.query("event == 'cleared_2'").time)
    assert abs(cycles[0] - 7.2) > 0.1
    assert cycles[-1] == pytest.approx((2 + 1) / (1 - 1 / 4 - 1 / 3), abs=1e-9)
    assert set(events.query("observable")["mode"]) == {4, 1}


@st.composite
def systems(draw):
    n = draw(st.integers(1, 6))

    def quarters(low, high):
        return draw(st.lists(st.integers(low, high).map(lambda k: k / 4), min_size=n, max_size=n))

    arrival, setup = quarters(0, 12), quarters(0, 4)
    setup[draw(st.integers(0, n - 1))] += 0.25
    service = [a + spare for a, spare in zip(arrival, quarters(1, 200), strict=True)]
    return arrival, service, setup, quarters(0, 40), draw(st.booleans())


@pytest.mark.filterwarnings("ignore:The load")
@settings(derandomize=True, deadline=None, max_examples=60)
@given(systems(), st.sampled_from([1, 7, 60]))
def test_any_system_matches_rational_arithmetic_at_any_period(system, samples):
    arrival, service, setup, x0, tandem = system
    routing, horizon = "tandem" if tandem else "parallel", 30.000123
    plant = Queues(arrival_rates=arrival, service_rates=service, setup_times=setup, x0=x0, routing=routing)
    log, truth = exact(*system, horizon), started(plant)
    knots = [0, *(t for t, _, _ in log)]
    queues = np.array([x0, *(x for _, _, x in log)]).T
    instants = np.linspace(0, horizon, samples + 1)
    for start, end in pairwise(instants):
        names, times = advance(truth, start, end)
        due = [(t, q) for t, q, _ in log if (start or -1) < t <= end]
        assert names == [f"{'ready' if q % 2 else 'cleared'}_{(q + 1) // 2}" for _, q in due]
        assert times == pytest.approx([t for t, _ in due], abs=1e-9)
        assert truth.state[0, 1:] == pytest.approx([np.interp(end, knots, x) for x in queues], abs=1e-8)
    throughput = np.cumsum(arrival) if tandem else np.array(arrival)
    if (throughput / service).sum() < 0.999:
        assert np.max([x for _, _, x in exact(*system, 100)]) < plant.model().initial.upper[1]


def test_jittered_events_depend_on_neither_the_period_nor_the_batch():
    def events(period, batch):
        plant = SwitchingServer(jitter=0.1, period=period)
        return simulate(plant, runs=3, horizon=50, batch=batch).events

    fine = events(0.25, 3)
    pd.testing.assert_frame_equal(fine, events(0.25, 1), check_exact=True)
    pd.testing.assert_frame_equal(fine, events(25, 2), rtol=0, atol=1e-9)
    assert fine.groupby("run").time.max().nunique() == 3


@pytest.mark.parametrize("kind", ["corners", "held_corner", "uniform", "gaussian"])
def test_rates_stay_within_the_published_intervals_and_change_only_with_the_mode(kind):
    plant = TJunction(jitter={"rates": 0.1}, noise_kind=kind)
    cycle, results = read_cycle(plant.model()), simulate(plant, runs=20, traces=20, horizon=200)
    reached, varied = 0.0, False
    for _, trace in results.traces.groupby("run"):
        mode = trace["mode"].to_numpy() - 1
        inside = np.diff(mode) == 0
        q, visit = mode[1:][inside], np.cumsum(~inside)[inside]
        slope = np.diff(trace[[f"true.queue_{i}" for i in (1, 2, 3)]], axis=0)[inside] / plant.period
        assert (cycle.f_low[q, 1:] - 1e-9 <= slope).all() and (slope <= cycle.f_high[q, 1:] + 1e-9).all()
        assert np.abs(np.diff(slope, axis=0)[np.diff(visit) == 0]).max() < 1e-9
        reached = max(reached, np.abs(slope[q % 2 == 0] / [1, 2, 3] - 1).max())
        varied |= np.ptp(slope[q == 0], axis=0).max() > 1e-3
    assert 0.08 < reached < 0.1 + 1e-9
    assert varied == (kind != "held_corner")
    assert results.runs.unsafe_at.isna().all()


@pytest.mark.parametrize(
    ("jitter", "stamps", "moved"),
    [(0.01, 0.01, True), ({"stamps": 0.2}, 0.2, False), ({"rates": 0.1}, 0, True)],
)
def test_timestamps_and_rates_jitter_together_or_apart(jitter, stamps, moved):
    results = simulate(TJunction(jitter=jitter, noise_kind="corners"), runs=1, horizon=100)
    true = results.events.query("observable").time.to_numpy()
    received = [event["time"] for events in results.traces.received_events for event in events]
    assert np.abs(received - true) == pytest.approx([stamps] * 4, abs=1e-12)
    assert (abs(true[2] - 70.714286) > 1e-5) == moved


def test_the_sensor_shows_the_visible_service_only_and_the_model_hides_the_start():
    plant = TJunction(visible=[2, 5, 6], noise_kind="corners")
    results = simulate(plant, detectors=[EventSequence()], runs=1, horizon=100)
    trace = results.traces
    expected = trace["mode"].map({2: 8, 6: 12}).fillna(0)
    assert (trace["measured.outflow"] - expected).abs().to_numpy() == pytest.approx(0.1)
    assert set(results.events.query("not observable").event) == {"ready_2"}
    assert not results.runs.false_alarm.any()
    assert repr(plant.model().initial) == repr(TJunction(x0=[1, 2, 3]).model().initial)


def test_a_slowdown_is_a_lower_service_rate_and_can_overflow_a_queue():
    results = simulate(SwitchingServer(), Bias(signal="slowdown", size=0.25), runs=1)
    times = [t for t, _, _ in exact([1, 0], [3, 2.25], [2, 1], [0, 0], True, 100) if t <= 100]
    assert results.events.time.tolist() == pytest.approx(times, abs=1e-9)
    assert results.runs.unsafe_at.notna().all()
    assert results.attack_free.unsafe_at.isna().all()


@pytest.mark.parametrize(
    ("slowdown", "queues"), [(0.875, [6, 4]), (1, [10, 0]), (5, [10, 0]), (np.inf, [10, 0])]
)
def test_a_server_that_is_too_slow_stays_with_its_queue_and_never_works_backwards(slowdown, queues):
    truth = started(SwitchingServer())
    assert advance(truth, 0, 10, slowdown) == (["ready_1"], [2])
    assert truth.state[0].tolist() == [0, *queues]


@pytest.mark.parametrize("slowdown", [-1e300, -np.inf])
def test_an_endlessly_fast_server_spends_its_time_on_setups(slowdown):
    truth = started(SwitchingServer())
    assert advance(truth, 0, 5.5, slowdown)[1] == pytest.approx([2, 2, 3, 3, 5, 5])
    assert truth.state[0] == pytest.approx([0.5, 0.5, 3])


def test_an_input_that_is_not_a_number_does_not_hang():
    assert len(advance(started(SwitchingServer()), 0, 30, np.nan)[0]) <= 40


def test_a_blocked_setup_waits_at_zero():
    truth = started(SwitchingServer())
    truth.blocked[:, 0] = True
    assert advance(truth, 0, 6) == ([], [])
    assert truth.state[0].tolist() == [0, 6, 0]
    truth.blocked[:] = False
    assert advance(truth, 6, 8.5) == (["ready_1", "cleared_1"], [6, 8])


def test_a_blocked_service_passes_on_what_arrives():
    truth = started(SwitchingServer(visible=[2]), runs=2)
    truth.blocked[0, 1] = True
    advance(truth, 0, 10)
    assert truth.state[0].tolist() == [0, 0, 10]
    assert truth.outputs()[0] == 1
    assert truth.state[1, 1] > 0


@pytest.mark.parametrize(
    ("time", "mode", "timer", "seen", "following"),
    [
        (1, 2, 0, ["ready_1"], 1 + 41 / 7),
        (1, 4, 0, [], 1 + 62 / 8),
        (1, 5, 15, [], 16),
        (1, 1, 4, [], 5),
        (6, 3, 10, ["cleared_1"], 16),
        (6, 1, 5, ["cleared_1"], 11),
        (12, 2, 0, ["ready_1"], 12 + (4 / 7) / 7),
    ],
)
def test_a_forced_mode_gets_its_timer_and_shows_if_it_is_visible(time, mode, timer, seen, following):
    truth = started(TJunction())
    advance(truth, 0, time)
    queues = truth.state[0, 1:].tolist()
    truth.force(np.array([0]), mode, time)
    assert truth.state[0].tolist() == [timer, *queues]
    assert truth.outputs()[0] == (8 if mode == 2 else 0)
    assert [truth.model.events[e] for e in truth.collect()[0].event if e >= 0] == seen
    assert advance(truth, time, 20)[1][0] == pytest.approx(following)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"service_rates": [8, 2, 12]}, r"service_rates: .*assumption 2\.1.*queue_2"),
        ({"jitter": 0.65}, r"service_rates: .*assumption 2\.1.*queue_3"),
        ({"setup_times": [0, 0, 0]}, r"setup_times: .*assumption 2\.4"),
        ({"visible": []}, r"visible: .*assumption 2\.6"),
        ({"visible": [3], "setup_times": [5, 0, 5]}, "visible: unknown mode '3'"),
        ({"setup_times": [1e-9, 0, 0]}, "setup_times: should add up"),
        ({"arrival_rates": [1]}, "arrival_rates: should have one entry per queue"),
        ({"x0": [1, 2]}, "x0: should have one entry per queue"),
        ({"x0": [1, -2, 3]}, r"x0\.1"),
        ({"service_rates": []}, "service_rates"),
        ({"capacity": 50}, "capacity"),
        ({"jitter": 1}, "jitter"),
        ({"jitter": {"rate": 0.1}}, "jitter.*rates"),
    ],
)
def test_bad_settings_are_refused_by_key(keys, message):
    with pytest.raises(ConfigError, match=f"^{message}"):
        TJunction(**keys)


def test_too_high_a_load_warns_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        SwitchingServer(arrival_rates=[1.7])
        assert not caught
        SwitchingServer(arrival_rates=[1.7], jitter=0.05)
        for _ in range(2):
            plant = SwitchingServer(arrival_rates=[2])
    assert [str(w.message).split(",")[0] for w in caught] == [
        "With jitter the load can reach 1.1",
        "The load is 1.17",
    ]
    assert simulate(plant, runs=1).runs.unsafe_at.notna().all()


@pytest.mark.parametrize("name", ["switching_server", "t_junction"])
def test_another_number_of_queues_needs_only_the_three_lists(name, tmp_path):
    lists = ["arrival_rates=[1,0,1,1]", "service_rates=[20,20,20,20]", "setup_times=[1,0,1,2]"]
    words = [f"plant.{word}" for word in [*lists, "jitter.rates=0.01"]]
    assert (
        main(["run", f"experiment={name}", *words, "runs=2", "horizon=20", "workers=1", f"out={tmp_path}/o"])
        == 0
    )
    assert set(pd.read_parquet(tmp_path / "o/events")["mode"]) == {1, 2, 4, 5, 6, 7, 8}
    assert pd.read_parquet(tmp_path / "o/runs").unsafe_at.isna().all()
