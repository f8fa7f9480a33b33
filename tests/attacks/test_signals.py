import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from attacks import (
    AddedNoise,
    Between,
    Bias,
    Combined,
    Delay,
    DenialOfService,
    Freeze,
    Pulse,
    Ramp,
    Replay,
    Scaling,
    Sinusoid,
    Trigger,
)
from plants import TrainGate
from testbed import ConfigError
from testbed.detectors import Chi2
from tests.support import ModelPlant, counter, oven, simulate

NAN = np.nan


@pytest.mark.parametrize(
    ("attack", "measured"),
    [
        (Bias(size=10, start=2, end=4), [0, 1, 12, 13, 4, 5, 6, 7, 8]),
        (Bias(size=10, start=1.5, duration=2), [0, 1, 12, 13, 4, 5, 6, 7, 8]),
        (Bias(size=10, start=1, duration=2, every=3, end=8), [0, 11, 12, 3, 14, 15, 6, 17, 8]),
        (Pulse(size=10, start=2), [0, 1, 12, 3, 4, 5, 6, 7, 8]),
        (Pulse(size=10, start=2, every=4), [0, 1, 12, 3, 4, 5, 16, 7, 8]),
        (Ramp(slope=-2, start=2.5), [0, 1, 2, 2, 1, 0, -1, -2, -3]),
        (Bias(size=-6, start=2.5, rise=3), [0, 1, 2, 2, 1, 0, 0, 1, 2]),
        (Sinusoid(size=10, period=4, start=3), [0, 1, 2, 3, 14, 5, -4, 7, 18]),
        (Scaling(factor=2, start=6), [0, 1, 2, 3, 4, 5, 12, 14, 16]),
        (Freeze(start=1, duration=3, every=5), [0, 1, 1, 1, 4, 5, 6, 6, 6]),
        (Delay(delay=2.5, start=2, end=7), [0, 1, 0, 0, 1, 2, 3, 7, 8]),
        (Replay(start=4, length=3), [0, 1, 2, 3, 1, 2, 3, 1, 2]),
        (Replay(start=2, length=5, end=7), [0, 1, 0, 1, 0, 1, 0, 7, 8]),
        (Replay(), [0, 1, 2, 3, 2, 3, 2, 3, 2]),
        (DenialOfService(start=3, end=5), [0, 1, 2, NAN, NAN, 5, 6, 7, 8]),
        (Combined(parts=[Bias(start=2), Scaling(factor=2, start=6)]), [0, 1, 3, 4, 5, 6, 14, 16, 18]),
        (Bias(size=10, start=Trigger(state="x", above=2.5, after=1), end=6), [0, 1, 2, 3, 14, 15, 6, 7, 8]),
        (Bias(size=10, start=4, end=Trigger(state="x", above=1)), [0, 1, 2, 3, 14, 5, 6, 7, 8]),
    ],
)
def test_what_the_operator_receives_and_the_trace_records(attack, measured):
    trace = simulate(counter(), attack, runs=1, horizon=8).traces
    np.testing.assert_allclose(trace["measured.y"], measured, atol=1e-12)
    np.testing.assert_allclose(trace["attack.y"], np.array(measured) - np.arange(9), atol=1e-12)


@given(st.integers(0, 30), st.integers(1, 7), st.integers(0, 7))
@pytest.mark.slow
def test_windows_fall_on_the_samples_that_decimal_arithmetic_gives(start, duration, rest):
    attack = Bias(start=start * 0.1, duration=duration / 10, every=(duration + rest) / 10 if rest else None)
    trace = simulate(TrainGate(), attack, runs=1, horizon=4).traces
    k = np.arange(41) - start
    expected = (k >= 0) & (k % (duration + rest if rest else 99) < duration)
    assert (trace["attack.position"] != 0).tolist() == expected.tolist()


def test_each_run_draws_its_own_start_and_size():
    attack = Bias(start=Between(low=2, high=8), size={"low": -1, "high": 3})
    results = simulate(counter(), attack, runs=400, traces=400, horizon=9)
    start, by_run = results.runs.attack_start, results.traces.groupby("run")["attack.y"]
    assert stats.kstest(start, stats.uniform(2, 6).cdf).pvalue > 0.001
    assert stats.kstest(by_run.last(), stats.uniform(-1, 4).cdf).pvalue > 0.001
    assert by_run.agg(np.count_nonzero).tolist() == (10 - np.ceil(start)).tolist()


def test_events_trigger_the_start_and_the_end():
    attack = Bias(start=Trigger(event="on", count=2, after=1), end=Trigger(event="off"))
    results = simulate(ModelPlant(oven()), attack, runs=3)
    for run, events in results.events.groupby("run"):
        start = events.time[events.event == "on"].iloc[1] + 1
        end = events.time[(events.event == "off") & (events.time > start)].iloc[0]
        trace = results.traces[results.traces.run == run]
        assert results.runs.attack_start[run] == start
        assert trace.time[trace["attack.air"] != 0].tolist() == list(np.arange(start, end))


def test_a_run_whose_trigger_never_fires_is_not_a_miss():
    results = simulate(counter(), Bias(start=Trigger(state="x", below=-1)), runs=2, horizon=5)
    assert results.runs[["attack_start", "detected"]].isna().all(axis=None)
    assert results.summary.attacked_runs[0] == 0


def test_noise_and_jamming_have_their_laws():
    attack = Combined(
        parts=[AddedNoise(size=2, signal="sensors"), DenialOfService(signal="speed", probability=0.3)]
    )
    trace = simulate(TrainGate(), attack, runs=20, traces=20, horizon=20).traces
    assert stats.kstest(trace["attack.position"], stats.uniform(-2, 4).cdf).pvalue > 0.001
    assert abs(trace["attack.position"].corr(trace["attack.speed"])) < 0.07
    assert stats.binomtest(int(trace["measured.speed"].isna().sum()), len(trace), 0.3).pvalue > 0.001


def test_an_actuator_bias_moves_the_plant_and_not_the_command():
    trace = simulate(TrainGate(noise_kind="none"), Bias(signal="target_speed"), runs=1, horizon=1).traces
    assert trace["true.speed"].iloc[-1] == pytest.approx(2 * (1 - 0.95**10))
    assert (trace["command.target_speed"] == 1).all() and (trace["applied.target_speed"] == 2).all()


@pytest.mark.parametrize("signal", ["position", "actuators"])
def test_under_denial_of_service_the_last_value_holds_and_the_train_never_brakes(signal):
    results = simulate(TrainGate(x0=(40, 1)), DenialOfService(signal=signal, start=1), runs=2, horizon=10)
    assert (results.traces["applied.target_speed"] == 1).all()
    assert results.runs.unsafe_at.between(7.5, 8.5).all()


@pytest.mark.slow
def test_random_attacks_do_not_depend_on_the_batch():
    start = Between(low=1, high=4)
    parts = [
        AddedNoise(start=start),
        DenialOfService(start=start, probability=0.5),
        Replay(start=start, signal="speed"),
    ]
    one, two = (
        simulate(
            TrainGate(), Combined(parts=parts), [Chi2()], runs=6, traces=6, horizon=6, batch=batch
        ).traces
        for batch in (1, 6)
    )
    pd.testing.assert_frame_equal(one, two, check_exact=True)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Bias(start=300), "attack.start: 300 s is after the horizon"),
        (lambda: Bias(signal=["speed", "positon"]), "attack.signal: unknown signal 'positon'. Did you mean"),
        (lambda: Bias(signal=[]), "attack.signal: should name at least one"),
        (lambda: Bias(every=3), "attack.every: needs a duration"),
        (lambda: Bias(start={"low": 3, "high": 1}), "start.high: should be at least low"),
        (lambda: Bias(start={"low": 3}), "start.high: needs a value"),
        (lambda: Bias(start={"evnt": "sensor_1"}), "Did you mean 'event'"),
        (lambda: Bias(start={"event": "sensor1"}), "attack.start.event: unknown event 'sensor1'. Did you"),
        (lambda: Bias(end={"state": "speed"}), "end: a state needs above or below"),
        (lambda: Replay(start=0), "attack.start: should be later than 0"),
        (lambda: Sinusoid(period=0.2), "attack.period: should be longer than two samples"),
        (lambda: Combined(parts={"a": Bias(signal="x")}), "attack.parts.a.signal: unknown signal"),
    ],
)
def test_a_bad_attack_is_named(make, message):
    with pytest.raises(ConfigError) as caught:
        simulate(TrainGate(), make())
    assert message in str(caught.value)
