"""Tables and figures from Python."""

from pathlib import Path

import matplotlib
import pytest

import testbed
from attacks import Between, Bias
from testbed import Guarantee, Promise
from testbed.views import figure, tables
from testbed.views.cells import Column
from testbed.views.table import tabulate
from tests.support import ModelPlant, Scoring, scalar, simulate

SAMPLES = Path(__file__).parents[1] / "stored"


class Silent(testbed.Detector):
    """Promises an alarm 2 s after an offset above 2 begins, and raises none."""

    def __init__(self, fails=False):
        self.fails = fails

    def watch(self, batch):
        return Scoring(lambda seen: seen.measured[:, 0] * (float("nan") if self.fails else 0))

    def guarantee(self, model, offset):
        return Guarantee(2.0, (Promise(within=2),), "within 2 s")


@pytest.mark.parametrize(
    ("attack", "fails", "said"),
    [
        ({"size": 0.02}, False, "The attack (0.02) is below the guarantee, so it does not apply."),
        ({"size": 2}, False, "The attack (2) does not exceed the guarantee"),
        ({"size": -1}, False, "The attack (-1) is smaller in magnitude than the guarantee"),
        ({"size": Between(low=0.5, high=1)}, False, "The attack (0.5 to 1) is below"),
        ({"size": Between(low=0, high=2.001)}, False, "in 4 runs, because the attack was below it, or the"),
        ({"size": 3, "start": Between(low=0, high=1e6)}, False, "4 runs, because the attack never started."),
        ({"size": 3, "start": Between(low=3, high=5)}, False, "in 4 runs, because the deadline did not come"),
        ({"size": 3}, True, "in 4 runs, because the detector failed"),
    ],
)
def test_a_guarantee_says_why_it_does_not_apply(attack, fails, said):
    plant = ModelPlant(scalar(v=1, kind="corners"))
    results = simulate(plant, Bias(**attack), [Silent(fails)], runs=4, horizon=5)
    table = tables(results)["guarantees"]
    (note,) = table.notes
    assert said in note and note.count("appl") == 1 and table.to_frame()["Runs"].tolist() == [0]


def test_guarantees_say_once_what_holds_for_several_detectors():
    plant, sweep = ModelPlant(scalar(v=1, kind="corners")), {"attack.size": [3, -3]}
    results = simulate(plant, Bias(), {"a": Silent(), "b": Silent()}, runs=4, horizon=5, sweep=sweep)
    table = tables(results)["guarantees"]
    assert table.notes == ["a, b: The alarm is due within 2 s."]
    assert table.to_frame()[["Detector", "Guarantee", "Runs", "Violated"]].to_numpy().tolist() == [
        [f"{name} at attack.size={3 * sign}", 2 * sign, 4, 4] for name in "ab" for sign in (1, -1)
    ]


class Brittle(Bias):
    def launch(self, batch):
        intruder = super().launch(batch)
        if self.size == 9:
            intruder.sensors = lambda time, y: 1 / (3 - int(time))
        return intruder


def test_a_point_that_failed_adds_nothing_to_a_guarantee():
    plant, sweep = ModelPlant(scalar(v=1, kind="corners")), {"attack.size": [3, 9]}
    results = simulate(plant, Brittle(), [Silent()], runs=4, horizon=5, sweep=sweep)
    assert results.summary["runs"].tolist() == [4, 0]
    table = tables(results)["guarantees"]
    assert table.to_frame()[["Runs", "Violated"]].to_numpy().tolist() == [[4, 4]]
    assert "apply" not in " ".join(table.notes)


def test_a_frame_holds_the_stored_numbers_and_the_swept_values():
    results = testbed.load(SAMPLES / "format_2")
    frame = tables(results)["summary"].to_frame()
    titles = {"Detector": "detector", "Detected": "detection_rate", "Detected low": "detection_rate_low"}
    for title, column in {**titles, "attack.size": "attack.size", "Delay": "delay_median"}.items():
        assert frame[title].dropna().tolist() == results.summary[column].dropna().tolist()


@pytest.mark.parametrize("sample", sorted(path.name for path in SAMPLES.glob("format_*")))
def test_every_table_has_every_form(sample):
    for table in tables(testbed.load(SAMPLES / sample)).values():
        assert table._repr_html_().count("<td>") == len(table.to_frame()) * len(table.header) > 0
        assert all(cell.text in " ".join(str(table).split()) for row in table.rows for cell in row.cells)


def test_a_wide_table_loses_nothing_and_names_stay_text():
    record = {"name": "<b>", **{f"k{k}": 1000.5 + k for k in range(30)}}
    table = tabulate("Wide", [Column(key, key) for key in record], [record])
    lines = str(table).splitlines()
    assert max(map(len, lines)) <= 100
    rows = [line.split() for line in lines if line.startswith("  <b>")]
    assert [float(cell) for row in rows for cell in row[1:]] == [1000.5 + k for k in range(30)]
    assert "<td><span>&lt;b&gt;" in table._repr_html_()


def test_a_figure_shows_in_a_notebook_and_leaves_the_settings_alone():
    results, before = testbed.load(SAMPLES / "format_2"), dict(matplotlib.rcParams)
    drawn = figure(results, "detection_rate")
    rates = results.summary.query("detector == 'residual'")[["attack.size", "detection_rate"]]
    assert drawn.axes[0].lines[0].get_xydata().tolist() == rates.to_numpy().tolist()
    assert drawn._repr_png_().startswith(b"\x89PNG") and dict(matplotlib.rcParams) == before
    with pytest.raises(testbed.ConfigError, match="Did you mean 'delays'"):
        figure(results, "delay")
