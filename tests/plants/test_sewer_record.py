import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments.cli import main
from plants import RainRecord, Sewer
from testbed import ConfigError, load
from testbed.detectors import Parity
from tests.support import public, simulate

pytestmark = pytest.mark.slow


def record(folder, minutes, values, **keys):
    times = pd.Timestamp("2020-05-01") + pd.to_timedelta(minutes, "min")
    pd.DataFrame({"time": times, "station": 7, "value": values}).to_csv(folder / "gauge.csv", index=False)
    return RainRecord(file=folder / "gauge.csv", **{"unit": "mm"} | keys)


def intensities(rain, runs=1):
    trace = simulate(Sewer(rain=rain), runs=runs, traces=runs).traces
    return trace["true.P19"].to_numpy().reshape(runs, -1)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, [6, 6, 12, 12, 0, 0, 18, 18]),
        ({"unit": "in"}, np.array([6, 6, 12, 12, 0, 0, 18, 18]) * 25.4),
        ({"unit": "mm/h"}, [1, 1, 2, 2, 0, 0, 3, 3]),
        ({"start": "2020-05-01T00:05", "end": "2020-05-01 00:22:30"}, [12, 0, 0, 9]),
        ({"stamp": "start", "start": "2020-05-01", "end": "2020-05-01T00:15"}, [6, 6, 12]),
    ],
)
def test_rows_become_intensities(tmp_path, keys, expected):
    (found,) = intensities(record(tmp_path, [0, 10, 20, 30], [1, 2, 0, 3], **keys))
    assert found[: len(expected)] == pytest.approx(expected) and not found[len(expected) :].any()


@settings(max_examples=15)
@given(st.lists(st.tuples(st.sampled_from([1, 5, 7, 15, 600]), st.integers(0, 50)), min_size=3, max_size=12))
def test_the_depth_is_kept_and_the_stated_bound_holds(tmp_path_factory, rows):
    steps, tenths = np.array([(5, 1), *rows]).T
    rain = record(tmp_path_factory.mktemp("rain"), np.cumsum(steps), tenths / 10, column="value")
    found = intensities(rain)
    assert found.sum() / 12 == pytest.approx(tenths.sum() / 10)
    assert found.max() <= rain.heaviest(["P19"])[0]


def test_a_gap_is_dry_and_said_so(tmp_path):
    rain = record(tmp_path, [0, 5, 10, 15, 135, 140], [1, np.nan, 1, 1, 2, 1])
    assert intensities(rain)[0, :29].tolist() == pytest.approx([12, 0, 12, 12, *[0] * 23, 24, 12])
    assert rain.remarks()[-1].endswith("2 h without data count as dry")


def test_the_wettest_storms_take_turns(tmp_path):
    values = np.zeros(300)
    values[[3, 100, 110, 250]] = 4, 3, 2, 1
    depths = intensities(record(tmp_path, 5 * np.arange(300), values, wettest=2), runs=3).sum(axis=1) / 12
    assert depths == pytest.approx([5, 4, 5])


@pytest.mark.parametrize(
    ("values", "keys", "message"),
    [
        ([1, -2, 1], {}, "line 3: -2 mm in the column value cannot be rain"),
        ([1, 20, 1], {"unit": "in"}, "Check plant.rain.unit"),
        ([1, 2, 1], {"unit": "inch"}, "unit: unknown value 'inch'"),
        (
            [1, 2, 1],
            {"start": "2021-01-01"},
            "start: the record runs from 2020-04-30 23:55 to 2020-05-01 00:10",
        ),
        ([1, 2, 1], {"start": "1/5/2020"}, "start: should be a date such as"),
        ([1, 2, 1], {"wettest": 2}, "wettest: the record has only 1 storms"),
        ([1, 2, 1], {"column": "valeu"}, "Did you mean 'value'"),
        ([1, 1, 1], {}, "name the rain with plant.rain.column"),
    ],
)
def test_bad_input_is_named(tmp_path, values, keys, message):
    with pytest.raises(ConfigError, match=message):
        record(tmp_path, [0, 5, 10], values, **keys)


def test_the_usgs_storm_drives_the_sewer(tmp_path, capsys):
    file = public("rain/05408480.csv")
    keys = [f"plant.rain.file={file}", "plant.rain.unit=in", "plant.rain.start=2016-06-14"]
    assert (
        main(["run", "experiment=sewer", "attack=none", *keys, "runs=50", "workers=1", f"out={tmp_path}"])
        == 0
    )
    results, rows = (
        load(tmp_path),
        pd.read_csv(file, parse_dates=["dateTime"]).set_index("dateTime").sort_index().rain,
    )
    trace = results.traces.query("run == 0")
    assert trace["true.P19"].sum() / 12 == pytest.approx(
        25.4 * rows["2016-06-14 00:00:01":"2016-06-15 00:00:00"].sum()
    )
    assert trace["true.P19"].rolling(12).mean().max() == pytest.approx(43.2, abs=0.05)
    assert not results.runs.query("detector == 'parity'").false_alarm.any()
    assert "mm of rain from 2016-06-14 00:00 to 2016-06-15 00:00" in capsys.readouterr().err

    for kind in ("corners", "held_corner"):
        plant = Sewer(rain={"file": file, "unit": "in", "wettest": 5}, rain_scale=2, noise_kind=kind)
        results = simulate(plant, None, [Parity()], runs=50, traces=5)
        assert not results.runs.false_alarm.any() and results.traces["mode"].nunique() > 1
