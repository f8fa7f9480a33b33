"""Counts of samples decide every window, delay and period, however the seconds were written down."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import testbed
from attacks import Between, Bias, Delay, ModeSequence, Pulse, Replay, Trigger
from plants import AffinePlant, Recording
from testbed import ConfigError, Link
from testbed.detectors import Always, Chi2, Conflict, Guard, Residual
from testbed.engine.loop import Loop
from testbed.model.sampling import Sampling, periods
from testbed.study.scenario import Scenario

PERIODS = st.sampled_from([0.1, 1 / 3, 1 / 30, 1 / 60, 1 / 1024, 1e-7, 1e-6 / 3, math.pi / 10, 86400 / 7])
BITS = st.integers(-1, 1)
COUNTS = st.integers(1, 12)


def off(seconds, bits):
    return float(np.nextafter(seconds, bits * np.inf)) if bits else seconds


def counter(period, **keys):
    """Its sensor reads the number of the sample."""
    keys = {"inputs": {"u": {"range": [-1e3, 1e3]}}} | keys
    return AffinePlant(time="discrete", period=period, states=["k"], dynamics={"k": "k + 1"}, **keys)


def trace(plant, attack=None, links=None, samples=40, runs=1):
    scenario = Scenario(plant, attack, {}, links or {}, samples * plant.period, 0)
    loop = Loop(scenario, range(runs), traced=runs)
    loop.run()
    return loop.trace.samples().to_pandas()


def attacked(rows):
    return np.flatnonzero(rows["attack.k"] != 0).tolist()


@given(PERIODS, COUNTS, COUNTS, BITS, BITS, BITS)
def test_a_window_covers_its_samples(period, first, count, a, b, c):
    plant, start = counter(off(period, a)), off(first * period, b)
    rows = trace(plant, Bias(start=start, duration=off(count * period, c)))
    assert len(rows) == 41 and attacked(rows) == list(range(first, first + count))
    assert attacked(trace(plant, Bias(start=start, end=off((first + count) * period, c)))) == attacked(rows)
    assert attacked(trace(plant, Pulse(start=start))) == [first]


@given(PERIODS, COUNTS, st.integers(0, 5), BITS, BITS)
def test_bursts_repeat_by_counts(period, count, gap, a, b):
    attack = Bias(start=2 * period, duration=off(count * period, a), every=off((count + gap) * period, b))
    expected = [k for k in range(2, 41) if (k - 2) % (count + gap) < count]
    assert attacked(trace(counter(period), attack)) == expected


@given(PERIODS, COUNTS, BITS)
def test_a_drawn_or_triggered_start_keeps_the_length(period, count, bits):
    plant, duration = counter(period), off(count * period, bits)
    rows = trace(plant, Bias(start=Between(low=0, high=20 * period), duration=duration), runs=8)
    assert (rows["attack.k"] != 0).groupby(rows["run"]).sum().tolist() == [count] * 8
    trigger = Trigger(state="k", above=5, after=duration)
    assert attacked(trace(plant, Bias(start=trigger, duration=duration))) == [
        5 + count + k for k in range(count)
    ]


@given(PERIODS, COUNTS, BITS)
def test_delays_and_link_periods_are_counts(period, count, bits):
    plant, seconds, k = counter(period), off(count * period, bits), np.arange(41.0)
    late = trace(plant, links={"k": Link(delay=seconds)})["measured.k"]
    np.testing.assert_array_equal(late, np.where(k >= count, k - count, np.nan))
    sparse = trace(plant, links={"k": Link(period=seconds)})["measured.k"]
    np.testing.assert_array_equal(sparse, np.where(k % count, np.nan, k))
    np.testing.assert_array_equal(trace(plant, Delay(delay=seconds))["measured.k"], np.maximum(k - count, 0))
    looped = trace(plant, Replay(start=20 * period, length=seconds))["measured.k"]
    np.testing.assert_array_equal(looped[20:], 20 - count + k[:21] % count)


@given(PERIODS, st.integers(2, 14), BITS)
def test_a_controller_runs_at_its_samples(period, halves, bits):
    """It commands the number of the sample that it read. Between two samples, that acts from the next."""
    rows = trace(counter(period, control={"kp": -1, "period": off(halves * period / 2, bits)}))
    assert rows["applied.u"].tolist() == [2 * k // halves * halves // 2 for k in range(41)]


@given(PERIODS, COUNTS, BITS)
def test_modes_are_held_for_counts(period, count, bits):
    rows = trace(counter(period, modes={"1": {}, "2": {}}), ModeSequence(dwell=off(count * period, bits)))
    assert rows["mode"].tolist() == [2 - k // count % 2 for k in range(41)]


@pytest.mark.parametrize("period", [1 / 30, 0.0333333, 0.033333333])
def test_a_30_hz_pendulum_stands_under_a_10_hz_controller(period):
    """Sampled at 0.1 s, the closed loop has the spectral radius 0.886. One sample of delay upsets it."""
    plant = AffinePlant(
        time="continuous",
        period=period,
        horizon=10,
        states=["th", "w"],
        inputs={"u": {"range": [-20, 20]}},
        dynamics={"th": "w", "w": "19.6*th + u"},
        control={"kp": [[100, 7]], "period": 0.1},
        x0={"th": [-0.1, 0.1]},
        noise=[0.005, 0.02],
        safe="-0.5 <= th <= 0.5",
    )
    assert testbed.Study(plant=plant, detectors=[Always()], runs=10).run(workers=1).summary.harm_rate[0] == 0


def test_a_controller_that_just_misses_its_samples_is_warned_of():
    plant = counter(0.0333, control={"kp": -1, "period": 0.1})
    with pytest.warns(UserWarning, match=r"3\.003003 sample periods, not 3(.|\n)*0\.0999 s"):
        testbed.Study(plant=plant, detectors=[Always()], runs=1).run(workers=1)


@pytest.mark.parametrize("period", [1e-7, 1e-6 / 3, 1 / 30, 86400 / 7])
@pytest.mark.slow
def test_the_unit_of_time_changes_no_outcome(period):
    def rows(T):
        plant = AffinePlant(
            time="continuous",
            period=T,
            horizon=60 * T,
            states=["x"],
            parameters={"rate": 1 / T},
            dynamics={"x": "rate*(1 - 0.01*x)"},
            noise=1e-4,
            safe="x <= 40",
        )
        study = testbed.Study(
            plant=plant, attack=Bias(size=1e-3, start=20 * T), detectors=[Residual(), Chi2()], runs=20
        )
        return study.run(workers=1)

    scaled, plain = rows(period), rows(1.0)
    for column in ("first_alarm", "delay", "unsafe_at", "harm_delay", "alarm_due"):
        np.testing.assert_allclose(scaled.runs[column] / period, plain.runs[column], rtol=1e-12)
    assert scaled.runs["harm_delay"][0] == pytest.approx(
        32 * period
    )  # 100 (1 - exp(-0.01 k)) > 40 from k = 52
    np.testing.assert_allclose(scaled.summary["guarantee"], plain.summary["guarantee"], rtol=1e-6)
    np.testing.assert_allclose(scaled.summary["unsafe_at_median"], 52 * period, rtol=1e-5)


def test_a_period_below_the_limit_is_refused():
    with pytest.raises(ConfigError, match=r"period: .* at least 1e-7 s"):
        counter(9e-8)


def test_only_rounding_makes_a_count_whole():
    assert periods(3 * 0.1, 0.1) == periods(0.1, 0.0333333) == 3
    assert math.ceil(periods(5 + 1e-6, 0.1)) == 51 and math.ceil(periods(0.1, 0.0333)) == 4


@pytest.mark.filterwarnings("ignore:plant.train holds the test data")
@pytest.mark.parametrize("rate", [3, 6, 30, 1024])
@pytest.mark.slow
def test_windows_on_a_recording_with_rounded_times_and_a_gap(rate, tmp_path):
    rows = [*range(4 * rate + 60), 9 * rate + 60]
    (file := tmp_path / "data.csv").write_text(
        "time,k\n" + "\n".join(f"{k / rate:.6f},{k % 7}" for k in rows)
    )
    plant = Recording(train=file, test=file)

    def hit(attack):
        loop = Loop(Scenario(plant, attack, {}, {}, (4 * rate + 40) / rate, 0), range(1), 1)
        loop.run()
        return attacked(loop.trace.samples().to_pandas())

    assert hit(Bias(start=2, duration=1)) == list(range(2 * rate, 3 * rate))
    assert hit(Pulse(every=1, end=4)) == list(range(0, 4 * rate, rate))
    for first in (10, 11, 12):
        assert hit(Pulse(start=first / rate)) == [first]
        assert hit(Bias(start=first / rate, duration=2 / rate)) == [first, first + 1]


@pytest.mark.parametrize("step", [0.1, 100, 1 / 3, 1e-7, 0.7e5])
@pytest.mark.parametrize("count", [3, 10, 30])
def test_a_clock_switches_at_its_count_in_any_unit(step, count):
    plant = AffinePlant(
        time="discrete",
        period=1,
        states=["k"],
        parameters={"step": step, "full": count * step},
        dynamics={"k": "k + step"},
        modes={"1": {"invariant": "0 <= k <= full"}, "2": {"dynamics": {"k": "k"}}},
        transitions=[{"from": 1, "to": 2, "guard": "k >= full"}],
        safe="k <= full",
        horizon=40,
    )
    study = testbed.Study(plant=plant, detectors=[Guard(), Conflict(), Residual()], runs=1)
    results = study.run(workers=1)
    assert results.events["time"].tolist() == [count]
    assert results.runs[["first_alarm", "unsafe_at", "left_model_at"]].isna().all(axis=None)
    assert attacked(trace(plant, Pulse(start=Trigger(state="k", above=count * step)))) == [count]


def test_irregular_samples_do_not_drift():
    sampling = Sampling(0.1, [1 / 30, 1 / 15])
    assert sampling.count(1000) == 20001 and sampling.time(20000) == 1000
    assert sampling.tidy([0.1 * 3 + 1 / 30, 0.31]).tolist() == [1 / 3, 0.31]


@pytest.mark.parametrize("period", [1 / 30, 1 / 1024, 1e-7])
def test_a_recording_keeps_its_period(period, tmp_path):
    (file := tmp_path / "data.csv").write_text("k\n" + "\n".join(str(k // 2) for k in range(100)))
    plant = Recording(train=file, train_rows=40, format={"time": False, "period": period})
    assert plant.model().period == pytest.approx(period, rel=1e-12) and not plant.model().intervals
    loop = Loop(
        Scenario(plant, Pulse(start=7 * period, every=2 * period), {}, {}, plant.horizon, 0), range(1), 1
    )
    loop.run()
    assert attacked(loop.trace.samples().to_pandas()) == list(range(7, 60, 2))
