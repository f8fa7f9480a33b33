import pytest

from attacks import BlockMode, DelayEvents, DropEvents, ForceMode, InsertEvent, ModeSequence
from plants import TrainGate
from testbed import ConfigError
from testbed.detectors import EventSequence, Guard
from tests.support import ModelPlant, counter, oven, simulate

TRAIN = TrainGate(x0=(44.55, 1), noise_kind="none", slow_zone=(79, 80))
"""It passes sensor 1 at 0.5 s and sensor 2 at 30.5 s."""


def run(attack, plant=TRAIN, horizon=33):
    results = simulate(plant, attack, [EventSequence(), Guard()], runs=1, horizon=horizon)
    trace = results.traces
    received = [
        (time, entry["event"], round(entry["time"], 9))
        for time, entries in zip(trace.time, trace.received_events, strict=True)
        for entry in entries
    ]
    happened = [tuple(row) for row in results.events[["time", "event", "mode"]].values]
    return happened, received, results.runs.set_index("detector").first_alarm.dropna().to_dict(), trace


def test_a_forced_switch_takes_the_models_transition_and_guard_notices():
    happened, _, alarms, _ = run(ForceMode(mode=3, start=10))
    assert happened == [(0.5, "sensor_1", 2), (10, "sensor_2", 3)]
    assert alarms == {"guard": 10}


def test_a_forced_mode_holds_until_the_end_and_then_its_guard_fires():
    happened, received, alarms, _ = run(ForceMode(mode=1, start=10, end=12))
    assert happened[1:3] == [(10, "forced", 1), (12.1, "sensor_1", 2)]
    assert [time for time, *_ in received] == [0.5, 12.1, 30.5]
    assert alarms == {"event_sequence": 12.1, "guard": 12.1}
    assert run(ForceMode(mode=1, start=10, hold=False))[0][1:3] == [(10, "forced", 1), (10.1, "sensor_1", 2)]


def test_blocking_one_event_leaves_the_other():
    assert run(BlockMode(event="sensor_1", end=3))[0] == [(3.1, "sensor_1", 2), (30.5, "sensor_2", 3)]


def test_a_blocked_thermostat_overheats():
    assert simulate(ModelPlant(oven()), BlockMode(event="off"), runs=5).summary.harm_rate[0] == 1


@pytest.mark.parametrize(
    ("repeat", "modes"), [(True, [1, 2, 2, 3, 2, 2, 3, 2, 2]), (False, [1, 2, 2, 3, 3, 3, 3, 3, 3])]
)
def test_sequences(repeat, modes):
    attack = ModeSequence(modes=[2, 3], dwell=[0.2, 0.1], start=0.1, repeat=repeat)
    assert run(attack, horizon=0.8)[3]["mode"].tolist() == modes


def test_a_dropped_event_still_happens():
    happened, received, alarms, _ = run(DropEvents(end=5))
    assert len(happened) == 2 and received == [(30.5, "sensor_2", 30.5)]
    assert alarms == {"event_sequence": 30.5}


def test_events_are_dropped_with_their_probability():
    runs = simulate(TRAIN, DropEvents(probability=0.3, end=5), [EventSequence()], runs=2000, horizon=31).runs
    assert runs.detected.mean() == pytest.approx(0.3, abs=0.035)


def test_a_delayed_event_arrives_after_the_window_and_can_be_overtaken():
    assert run(DelayEvents(delay=1.25, end=1))[1] == [(1.8, "sensor_1", 1.75), (30.5, "sensor_2", 30.5)]
    _, received, alarms, _ = run(DelayEvents(event="sensor_1", delay=31))
    assert [event for _, event, _ in received] == ["sensor_2", "sensor_1"]
    assert alarms == {"event_sequence": 30.5, "guard": 31.5}


def test_inserted_events():
    happened, received, alarms, _ = run(InsertEvent(event="sensor_2", start=4, duration=1, every=20))
    assert [time for time, *_ in happened] == [0.5, 30.5]
    assert [time for time, *_ in received] == [0.5, 4, 24, 30.5]
    assert alarms == {"guard": 4, "event_sequence": 24}


@pytest.mark.parametrize(
    ("plant", "attack", "message"),
    [
        (counter(), ForceMode(), "needs more than one mode"),
        (counter(), BlockMode(), "needs switches"),
        (counter(), DropEvents(), "needs observable events"),
        (TRAIN, ForceMode(mode=4), "attack.mode: unknown mode '4'"),
        (TRAIN, ModeSequence(modes=[1, 2], dwell=[1]), "attack.dwell: should be one number, or 2"),
        (TRAIN, InsertEvent(event="sensor"), "attack.event: unknown observable event"),
    ],
)
def test_refusals(plant, attack, message):
    with pytest.raises(ConfigError, match=message):
        simulate(plant, attack)
