import base64
import json
import re
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib.text import Text

import attacks
import testbed
from attacks import Bias, Combined, Ramp, Trigger
from attacks.base import SignalAttack
from experiments.report import write_report
from experiments.report.writing import write_replay
from plants import TrainGate
from testbed import Panel, Study, Verdict
from testbed.model import AffineMap, Box, Mode, Model, Noise, Polyhedron, Signal, Transition
from testbed.views.dimensions import _REACH
from testbed.views.figures import style as figures
from tests.experiments.pages import Page

pytestmark = pytest.mark.slow

BLANK = b"\x01" * 24
"""As much of a PNG as the page reads."""
ODD = "_<script>$\\x$/é"


class Tanks(testbed.Plant):
    """Levels that rise at `rate`, 2 `rate`, ... per second. The first is unsafe above 7.5."""

    horizon = 10.0

    def __init__(self, tanks=1, sensors=True, rate=1.0, growth=1.0, period=1.0):
        self.n, self.sensors, self.rate, self.growth, self.period = tanks, sensors, rate, growth, period

    def model(self):
        n, m = self.n, self.n * self.sensors
        signals, first = [Signal(f"h{k}", "m") for k in range(n)], np.eye(n)[0]
        rise = self.rate * self.period * np.arange(1, n + 1)
        flow = AffineMap(A=self.growth * np.eye(n), B=np.zeros((n, 0)), c=rise)
        return Model(
            period=self.period,
            states=signals,
            sensors=signals[:m],
            C=np.eye(n)[:m],
            modes=[Mode(7, "low", flow, Box.everywhere(n)), Mode(2, ODD, flow, Box.everywhere(n))],
            transitions=[Transition(7, 2, ODD, Polyhedron.at_least(first, 5), observable=False)],
            initial=Box.around(np.zeros(n)),
            initial_modes=[7],
            process_noise=Noise(np.zeros(n), "uniform"),
            sensor_noise=Noise(np.full(m, 0.1), "uniform"),
            unsafe=[Polyhedron.at_least(first, 7.5)],
        )

    def simulation(self, batch):
        return testbed.DiscreteSimulation(batch, np.zeros(self.n), 7)

    def panels(self):
        columns = [f"{kind}.h{k}" for kind in ("true", "measured") for k in range(self.n)]
        return [
            Panel("level (m)", columns, {ODD: 7.5}),
            Panel("last (m)", columns[-1:], x="true.h0", x_label=ODD),
        ]


class Scripted(testbed.Detector):
    """Scores `high` from time `at` on, in every `every`-th run of the batch."""

    def __init__(self, at=4.0, every=1, high=2.0, sets=False):
        self.at, self.every, self.high, self.sets = at, every, high, sets

    def watch(self, batch):
        return Script(self, batch)


class Script(testbed.Monitor):
    diagnoses = ("leak", ODD)

    def __init__(self, settings, batch):
        self.settings, self.runs, self.n = settings, np.arange(batch.size), len(batch.model.states)

    def step(self, seen):
        it, size = self.settings, len(self.runs)
        if it.high == "raise" and seen.time >= it.at:
            raise ValueError("<b>broken</b>")
        alarm = (self.runs % it.every == 0) & (seen.time >= it.at)
        verdict = Verdict(np.where(alarm, 0.0 if it.high == "raise" else it.high, 0.5))
        verdict.diagnosis = np.where(alarm, self.runs % 4 // 2, -1)
        if it.sets:
            verdict.modes = np.tile([seen.time < 6, seen.time > 3], (size, 1))
            verdict.lower = np.full((size, self.n), seen.time - 1 if seen.time > 1 else -np.inf)
            verdict.upper = np.full((size, self.n), np.nan if seen.time == 5 else 3 * seen.time + 1)
            verdict.extras = {"estimate.h0": np.full(size, seen.time + 0.5)}
        return verdict


class Jam(testbed.Attack):
    """From 2 s on, the first sensor reports at even seconds only."""

    def launch(self, batch):
        intruder = testbed.Intruder(batch)
        intruder.started[:] = 2.0
        intruder.sensors = lambda time, y: y[:, 0].fill(np.nan) if time > 2 and time % 2 else None
        return intruder


def run(**settings):
    defaults = {
        "plant": Tanks(),
        "attack": Bias(start=1),
        "detectors": {"d": Scripted()},
        "runs": 8,
        "traces": 0,
        "limit": False,
    }
    return Study(**defaults | settings).run(workers=1)


@pytest.fixture
def drawn(monkeypatch):
    """The figures by name, drawn but not rasterised."""
    kept = {}

    def keep(name, draw, width=figures.WIDTH, with_pdf=True):
        if width != figures.WIDTH:
            return {f"{name}.png": BLANK}

        def draw_and_keep(figure):
            draw(figure)
            figure.set_layout_engine("none")
            kept[name] = figure

        figures.drawn(draw_and_keep)
        return {f"{name}.png": BLANK, f"{name}.pdf": b""}

    monkeypatch.setattr(figures, "render", keep)
    return kept


def words(figure):
    return {text.get_text() for text in figure.findobj(Text)}


def joined(axes):
    return [line.get_xydata().tolist() for line in axes.lines if line.get_linestyle() != "None"]


def test_page_is_self_contained_and_names_stay_text():
    detectors = {ODD: Scripted(high=np.inf, sets=True), "huge": Scripted(high=1e300, every=2)}
    results = run(plant=Tanks(3), attack=Jam(), detectors=detectors, traces=1)
    with matplotlib.rc_context({"text.usetex": True, "pdf.fonttype": 3}):
        before = dict(matplotlib.rcParams)
        page = Page(write_report(results))
        assert dict(matplotlib.rcParams) == before
    source = (results.folder / "report.html").read_text(encoding="utf-8")
    assert ODD not in source and f"Detector {ODD}" in page.text
    names = re.findall(r'<figure id="(\w+)"', source)
    assert names[:2] == ["rates", "delays"] and names[-2:] == ["example_run", "example_estimates"]
    folder = results.folder / "figures"
    assert {path.name for path in folder.glob("[!.]*")} == {f"{n}.{s}" for n in names for s in ("png", "pdf")}
    for name, link in zip(names, page.links, strict=True):
        png = base64.b64decode(link.removeprefix("data:image/png;base64,"))
        assert png.startswith(b"\x89PNG") and png == (folder / f"{name}.png").read_bytes()
        pdf = (folder / f"{name}.pdf").read_bytes()
        assert b"/FontFile2" in pdf and b"/Type3" not in pdf


def test_summary_and_diagnoses_show_counts_and_dashes(drawn):
    results = run(detectors={"half": Scripted(every=2), "never": Scripted(at=99)})
    rows = Page(write_report(results)).rows
    half, never = (next(row for row in rows if row[:1] == [name]) for name in ("half", "never"))
    assert half[1] == "50% [15.7, 84.3] 4 of 8"  # Clopper-Pearson, from tables
    assert half[3] == "3 s middle 95%: 3 to 3 s"
    # 0.025 ** (1 / 8) = 0.631, and the tanks overflow without the attack too.
    assert ["8", "8", "100% [63.1, 100] 8 of 8", "8 s", "100% [63.1, 100]"] in rows
    assert never[1] == "0% [0, 36.9] 0 of 8" and never[3] == "-"
    assert ["half", "detections", "leak", "2", "4"] in rows and ["half", "detections", ODD, "2", "4"] in rows


def test_a_sweep_gives_each_detector_a_panel_of_rates_and_one_of_delays(drawn):
    detectors = {ODD: Scripted(every=4), "late": Scripted(at=6)}
    write_report(run(detectors=detectors, sweep={"attack.start": [3, 0.01, 0.1]}, horizon=9))
    starts = [0.01, 0.1, 3]
    for axes, name, rate in zip(drawn["detection_rate"].axes, detectors, (0.25, 1), strict=True):
        assert (axes.get_title("left"), axes.get_xscale(), axes.get_xlabel()) == (
            name,
            "log",
            "attack.start (s)",
        )
        assert joined(axes) == [[[x, share] for x in starts] for share in (rate, 1)]
    for axes, alarm in zip(drawn["delays"].axes, (4, 6), strict=True):
        delays, harm = np.array(joined(axes))[:, :, 1]
        assert delays == pytest.approx(alarm - np.array(starts), abs=1) and (harm - delays == 8 - alarm).all()
    assert "under 90% detected" in words(drawn["delays"])


def test_the_delays_of_one_point_stand_beside_the_harm(drawn):
    write_report(run(detectors={"half": Scripted(every=2), "never": Scripted(at=99)}))
    assert [text.get_text() for text in drawn["delays"].axes[0].texts] == [
        "3 s (4 runs)",
        "none",
        "7 s (8 runs)",
    ]


class Promising(Scripted):
    def guarantee(self, model, offset):
        return testbed.Guarantee(20.0, (testbed.Promise(within=8),), "within 8 s")


def test_two_keys_give_a_heat_map_with_the_guarantee(drawn):
    sweep = {"detectors.d.every": [4, 1, 2, 8], "attack.size": [100, 1, 10]}
    write_report(run(detectors={"d": Promising()}, sweep=sweep))
    axes, harm = drawn["detection_rate"].axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("attack.size (m)", "detectors.d.\nevery")
    assert [label.get_text() for label in axes.get_xticklabels() + axes.get_yticklabels()] == [
        "1",
        "10",
        "100",
        "1",
        "2",
        "4",
        "8",
    ]
    assert axes.collections[0].get_array().tolist() == [[1 / every] * 3 for every in (1, 2, 4, 8)]
    assert axes.lines[0].get_xdata().tolist() == [1.5] * 4  # between 10 and 100
    assert harm.get_title("left") == "runs harmed"
    assert joined(drawn["false_alarm_rate"].axes[0]) == [[[every, 1 / every] for every in (1, 2, 4, 8)]]


@pytest.mark.parametrize(("sizes", "head"), [([1, 2], ">"), ([-1, -2], "<")])
def test_a_guarantee_beyond_the_sweep_stays_visible(drawn, sizes, head):
    write_report(run(detectors={"d": Promising()}, sweep={"attack.size": sizes}))
    (axes,) = drawn["detection_rate"].axes
    assert axes.texts[0].get_text() == f"guarantee {20 * sizes[0]} m" and axes.lines[-1].get_marker() == head
    assert max(map(abs, axes.get_xlim())) < 3


def test_the_setup_shows_the_values_that_were_used(drawn):
    attack = Combined(parts=[Bias(start=Trigger(state="h0", above=2.5)), Ramp(start=5, signal="h1")])
    page = Page(
        write_report(run(plant=Tanks(2), attack=attack, detectors={"d": Scripted()}, sweep={"seed": [1, 2]}))
    )
    setup = " ".join(page.text[page.text.index("What was run") : page.text.index("Summary")].split())
    for shown in (
        "signal: h0",
        "signal: h1",
        "Attack's start3 s",
        "horizon: 10.0",
        "threshold 1",
        "Seedswept",
    ):
        assert shown in setup
    assert "null" not in setup


def test_the_setup_knows_the_default_signal_of_each_built_in_attack():
    kinds = [
        kind
        for kind in (getattr(attacks, name) for name in attacks.__all__)
        if isinstance(kind, type) and issubclass(kind, SignalAttack)
    ]
    assert len(kinds) >= 9 and {f"attacks.{kind.__name__}" for kind in kinds} <= set(_REACH)
    assert all(hasattr(attacks, name.split(".")[1]) for name in _REACH)


@pytest.mark.parametrize(
    ("sweep", "on_line", "labels"),
    [
        ({"attack.end": [5, None, 3]}, [3, 5], {"none"}),
        ({"attack.size": [0, 0.01, 0.1, 1]}, [0.01, 0.1, 1], {"0"}),
        ({"paired": {"attack.size": [1, 2, 1], "attack.start": [1, 2, 3]}}, [], {"1, 1", "2, 2", "1, 3"}),
        ({"attack": [None, Bias(), Ramp()]}, [], {"none", "bias", "ramp"}),
        ({"seed": [1, 2]}, [], {"1", "2"}),
    ],
)
def test_no_line_joins_unrelated_points(drawn, sweep, on_line, labels):
    write_report(run(sweep=sweep))
    (axes,) = drawn["detection_rate"].axes
    assert [x for x, _ in joined(axes)[0]] == on_line
    assert labels <= {label.get_text() for label in axes.get_xticklabels()}


def test_example_is_a_telling_point_with_its_moments_marked(drawn):
    detectors = {"d": Scripted(sets=True), "early": Scripted(at=1), "never": Scripted(at=99)}
    results = run(attack=Jam(), detectors=detectors, traces=2, sweep={"plant.rate": [0.1, 1.0]})
    assert "Run 0 of point 1: plant.rate=1." in Page(write_report(results)).text
    expected = {"attack starts at 2 s", "harm at 8 s", "alarm at 4 s: leak", "false alarm at 1 s", "no alarm"}
    assert expected | {"h0 suppressed", f"{ODD} (unobservable)"} <= words(drawn["example_run"])
    level = next(axes for axes in drawn["example_run"].axes if axes.get_title("left") == "level (m)")
    measured = level.lines[1]
    assert measured.get_marker() == "o" and measured.get_xdata().tolist() == [0, 1, 2, 4, 6, 8, 10]
    modes, band = drawn["example_estimates"].axes
    lanes = [lane.get_paths()[0].get_extents().intervalx.tolist() for lane in modes.collections]
    assert [label.get_text() for label in modes.get_yticklabels()] == ["2", "7"]
    assert np.minimum(lanes[:2], 10).tolist() == [[4, 10], [0, 6]]
    assert {"true", "d bounds", "d estimate"} <= words(band)


def test_one_run_of_a_plant_without_sensors_or_attack(drawn):
    results = run(plant=Tanks(sensors=False, rate=0.1), attack=None, runs=1, traces=3)
    row = Page(write_report(results)).rows[1]
    assert row[1:4] == ["-", "100% [2.5, 100] 1 of 1", "-"]
    assert set(drawn) == {"rates", "example_run"}


def test_failures_and_divergence_come_first(drawn):
    results = run(detectors={"bad": Scripted(at=2, high="raise")}, traces=1, sweep={"plant.growth": [1, 2]})
    page = Page(write_report(results))
    for runs in ("16 runs", "16 attack-free runs"):
        assert page.text.index(f"The detector 'bad' failed in {runs}") < page.text.index("What was run")
    assert page.rows[1][:4] == ["bad", "0", "0", "2 s"] and "ValueError: <b>broken</b>" in page.rows[1][4]
    assert page.rows[1][5] == f"testbed replay {results.folder} --point 0 --run 0"
    assert "b" not in page.tags

    results = run(plant=Tanks(growth=1e154), detectors={"d": Scripted(at=99)}, traces=1)
    page = Page(write_report(results))
    assert "8 runs diverged" in page.text and "8 attack-free runs diverged" in page.text
    assert ["d 8 diverged", "-", "-", "-", "-"] in page.rows


def test_incomplete_folder_gets_a_warning_and_no_rates():
    results = run()
    manifest = results.manifest | {
        "progress": {"complete": False, "summarised": False, "done": 0, "total": 16}
    }
    (results.folder / "manifest.json").write_text(json.dumps(manifest))
    for path in list(results.folder.rglob("*.parquet")):
        path.unlink()
    page = Page(write_report(results.folder))
    assert (
        "This study is incomplete" in page.text and "0 of 16 runs are stored" in page.text and not page.rows
    )


def test_second_report_replaces_its_own_figures_only(drawn):
    first, second = run(traces=1), run()
    write_report(first)
    folder = (first.folder / "figures").rename(second.folder / "figures")
    (folder / "mine.png").write_text("mine")
    write_report(second)
    left = {path.stem for path in folder.glob("[!.]*")}
    assert {"mine", "rates", "delays"} <= left and "example_run" not in left
    assert (folder / "mine.png").read_text() == "mine"


def test_a_blocked_figures_folder_is_an_error_and_keeps_the_old_page(drawn):
    results = run()
    (results.folder / "figures").write_text("")
    (results.folder / "report.html").write_text("old")
    with pytest.raises(testbed.TestbedError, match=re.escape(str(results.folder / "figures"))):
        write_report(results)
    assert (results.folder / "report.html").read_text() == "old"


def test_report_needs_neither_the_users_classes_nor_hydra_nor_pyplot():
    results = run(attack=None)
    script = (
        "import sys; from experiments.report import write_report; write_report(sys.argv[1]); "
        "print(*(name for name in sys.modules if name.endswith(('hydra', 'pyplot', 'test_report'))))"
    )
    done = subprocess.run([sys.executable, "-c", script, results.folder], capture_output=True, text=True)
    assert (done.returncode, done.stdout.strip(), done.stderr) == (0, "", "")
    assert (results.folder / "report.html").is_file()


def test_replay_of_an_untraced_run(tmp_path, drawn):
    results = run(plant=TrainGate(), attack=Ramp(), detectors=[testbed.detectors.Residual()], horizon=5)
    path = write_replay(results, results.replay(0, 6), 0, 6, tmp_path / "new")
    assert path.suffix == ".png" and sorted(path.parent.iterdir()) == [path.with_suffix(".pdf"), path]
    assert {"train_gate, run 6", "added to position", "residual score"} <= words(drawn[path.stem])
