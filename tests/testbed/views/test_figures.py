"""`Results.plot` and `Replay.plot`: what they draw, and that it is fit for a paper."""

import io
import shutil
from functools import cache
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from pypdf import PdfReader

import testbed
from attacks import Bias
from experiments.cli import main
from plants import AffinePlant
from testbed.views.figures.catalog import pictures_of
from testbed.views.stored import Stored
from tests.experiments.test_report import ODD, Jam, Scripted, Tanks, run, words
from tests.experiments.test_same_cells import results_of
from tests.testbed.views.legibility import faults, pdf_faults

pytestmark = pytest.mark.slow

STORED = Path(__file__).parents[1] / "stored"
LONG = "a_detector_with_a_name_that_is_much_too_long_for_a_column"
OWN_SETTINGS = {"pdf.fonttype": 3, "text.usetex": True, "font.size": 4, "font.family": "serif"}
OWN_SETTINGS |= {"savefig.bbox": "tight", "pdf.use14corefonts": True, "figure.autolayout": True}


@cache
def study(kind):
    two = {"a": Scripted(), "b": Scripted(at=6, every=2)}
    if kind == "awkward":
        odd = {ODD: Scripted(high=np.inf, sets=True), LONG: Scripted(at=1, high=1e300, every=2, sets=True)}
        return run(plant=Tanks(7), attack=Jam(), detectors=odd, traces=1)
    if kind == "sweep":
        return run(detectors=two, sweep={"attack.start": [1, 2, 3]}, traces=1)
    if kind == "stealthy":
        return run(plant="train_gate", attack="under_threshold", detectors=["chi2"], horizon=3, runs=4)
    if kind == "grid":
        return run(detectors=two, sweep={"attack.size": [1, 2, 3], "detectors.a.every": [1, 2]}, runs=2)
    return run(detectors={}) if kind == "no detector" else testbed.load(STORED / kind)


def pdf(figure):
    figure.savefig(content := io.BytesIO(), format="pdf")
    return content.getvalue()


def line(figure, label):
    return next(line for axes in figure.axes for line in axes.lines if line.get_label() == label)


@pytest.mark.parametrize(
    ("kind", "only"),
    [
        ("awkward", None),
        ("sweep", ["detection_rate", "delays", "roc", "tradeoff"]),
        ("grid", ["detection_rate", "false_alarm_rate", "delays"]),
        ("stealthy", ["stealthy_harm"]),
        ("no detector", None),
        ("recording", ["rates", "roc", "run"]),
        ("format_2_pair", ["pair"]),
        ("format_2_benchmark", ["rates", "delays", "roc", "roc_plant_1"]),
        ("format_2_smallest", None),
        ("format_2_worst", None),
        ("format_2_rare", None),
    ],
)
def test_every_picture_is_fit_for_a_column_under_any_settings(kind, only, tmp_path):
    results = results_of(kind, tmp_path) if kind == "recording" else study(kind)
    with matplotlib.rc_context(OWN_SETTINGS):
        before = dict(matplotlib.rcParams)
        for name in only or pictures_of(Stored(results)):
            figure = results.plot(name)
            content = pdf(figure)
            assert dict(matplotlib.rcParams) == before
            assert (name, faults(figure) + pdf_faults(content, 3.5)) == (name, [])


@pytest.mark.parametrize(("kind", "name"), [("awkward", "run"), ("sweep", "rates"), ("grid", "delays")])
def test_the_text_width_is_as_legible(kind, name):
    figure = study(kind).plot(name, width="text")
    assert figure.get_figwidth() == 7.2 and faults(figure) == []


def test_the_checks_find_each_fault():
    figure = Figure((3.5, 2))
    axes = figure.add_subplot(xticks=[], yticks=[])
    axes.plot([0, 1], [0, 1], color="#d55e00", label="red")
    axes.plot([0, 1], [0, 0], color="#009e73", label="green")
    figure.legend(loc="upper center")
    for x, y, label, size in [
        (0.5, 0.5, "on", 8),
        (0, 0.9, "one", 8),
        (0.02, 0.9, "two", 6),
        (1.15, 0.3, "out there", 8),
    ]:
        axes.text(x, y, label, size=size, va="center", ha="center")
    axes.imshow(np.eye(2), extent=(0, 1, 0, 1), aspect="auto")
    assert faults(figure) == [
        "'one' overlaps 'two'",
        "'out there' is clipped",
        "'red' and 'green' are alike in grey",
        "'two' is too small",
        "a line crosses 'on'",
    ]
    assert len(pdf_faults(pdf(figure), 7.2)) == 3


def test_a_page_of_pdfpages_keeps_its_words():
    with PdfPages(content := io.BytesIO()) as pages:
        pages.savefig(study("sweep").plot("rates", point=1))
    assert "detection rate" in PdfReader(content).pages[0].extract_text()


def test_a_chosen_point_and_detector_show_their_own_numbers_and_look():
    results = study("sweep")
    whole, part = (results.plot("delays", point=2, detectors=names) for names in (None, "b"))
    assert {"a", "b", "1 s (8)", "3 s (4)"} <= words(whole)  # the attack starts at 3 s
    assert {"b", "3 s (4)"} <= words(part) and "a" not in words(part)
    assert part.axes[0].lines[0].get_color() == whole.axes[0].lines[3].get_color()
    rates = results.plot("rates", point=2, detectors=["b"])
    assert "50%" in words(rates) and "100%" not in {text.get_text() for text in rates.axes[0].texts}


def test_a_run_that_was_not_kept_is_drawn_from_its_replay():
    results = study("sweep")
    replay = results.replay(point=1, run=5)
    for figure in (results.plot("run", point=1, run=5), replay.plot()):
        assert line(figure, "measured h0").get_ydata().tolist() == replay.trace["measured.h0"].tolist()
        assert "attack starts at 2 s" in words(figure)
    part = replay.plot(signals="mode", detectors="b", time=(4, 7))
    assert [axes.get_title("left") for axes in part.axes] == ["true mode", "b score"]
    assert part.axes[0].get_xlim() == pytest.approx((4, 7), abs=0.03)


def test_a_replayed_pair_is_drawn_with_its_detector(tmp_path):
    results = testbed.load(shutil.copytree(STORED / "format_2_pair", tmp_path / "pair"))
    replay = results.replay_pair()
    assert {"attacked run", "attack-free run", f"{replay.rows['detector'][0]} score"} <= words(replay.plot())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "rate"}, "Did you mean 'rates'.*Choose from: run, .*delays.*roc"),
        ({"kind": "estimates"}, "no detector gives states or modes"),
        ({"kind": "pair"}, "holds no pairs"),
        ({"point": 3}, "point: this study has the points 0 to 2, not 3"),
        ({"kind": "detection_rate", "point": 1}, "point: cannot be chosen"),
        ({"kind": "roc", "run": 1}, "run: goes with the kinds run and estimates"),
        ({"run": 8}, "run: "),
        ({"detectors": ["c"]}, "detectors: unknown detector 'c'"),
        ({"signals": []}, "signals: should have at least one"),
        ({"signals": "h7"}, "signals: unknown signal 'h7'"),
        ({"time": (20, 30)}, "time: holds no sample"),
        ({"time": (3, 3)}, "time: should be a start and a later end"),
        ({"width": 89}, "width: should be 'column', 'text', or from 3 to 20 inches"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(testbed.ConfigError, match=message):
        study("sweep").plot(**arguments)


def test_the_command_writes_a_pdf_for_a_column(tmp_path, capsys):
    results, out = run(attack=Bias(start=1), runs=2), tmp_path / "new" / "run.pdf"
    assert main(["plot", str(results.folder), "run", "--time", "0", "5", "--out", str(out)]) == 0
    assert pdf_faults(out.read_bytes(), 3.5) == []
    assert main(["plot", str(results.folder), "run", "--out", "run.doc"]) != 0
    assert "should end in one of .pdf" in capsys.readouterr().err


def test_a_negative_logarithmic_sweep_is_evenly_spaced():
    sizes = [-10.0, -1.0, -0.1, -0.01, -0.001]
    axes = run(sweep={"attack.size": sizes}, runs=2).plot("rates").axes[0]
    gaps = np.diff(axes.transData.transform([(size, 0) for size in sizes])[:, 0])
    assert gaps[0] > 0 and gaps == pytest.approx(gaps[0])


def test_a_heat_map_tells_close_values_apart_and_fits_long_keys():
    sweep = {"attack.size": [2.0000001, 2.0000002, 2.0000003], f"detectors.{LONG[:20]}.every": [1, 2]}
    results = run(detectors={LONG[:20]: Scripted(), "b": Scripted()}, sweep=sweep, runs=2)
    shown = {
        label.get_text() for a in results.plot("rates", width="text").axes for label in a.get_xticklabels()
    }
    assert {"2.0000001", "2.0000002", "2.0000003"} <= shown
    assert not faults(results.plot("rates"))


def test_a_heat_map_marks_a_delay_of_few_detected_runs():
    sweep = {"attack.size": [1, 2], "detectors.a.every": [1, 2]}
    figure = run(detectors={"a": Scripted()}, sweep=sweep, runs=4).plot("delays")
    rings = [line for axes in figure.axes for line in axes.lines if line.get_markerfacecolor() == "white"]
    assert sum(len(line.get_xdata()) for line in rings) == 2  # where every second run is missed


def test_a_detector_is_drawn_at_the_points_that_have_it():
    sweep = {"detectors": ["chi2", "cusum"]}
    results = run(
        plant="train_gate", attack=Bias(size=5.0), detectors=["chi2"], sweep=sweep, horizon=2, traces=1
    )
    for name in ("chi2", "cusum"):
        assert f"{name} score" in [
            axes.get_title("left") for axes in results.plot("run", detectors=name).axes
        ]
    with pytest.raises(testbed.ConfigError, match="does not have cusum"):
        results.plot("rates", point=0, detectors="cusum")


@pytest.mark.parametrize("time", [None, (200, 300)])
def test_a_false_reading_of_a_stable_run_stays_on_the_axes(time):
    tank = AffinePlant(
        time="discrete",
        period=1,
        states={"level": "m"},
        inputs={"pump": "V"},
        dynamics={"level": "0.98*level + 0.01*pump"},
        x0=2,
        noise=0.01,
        control={"setpoint": 2, "kp": 5, "ki": 0.2, "offset": 4},
        safe="level <= 2.3",
    )
    results = run(plant=tank, attack=Bias(size=-0.6, start=100), detectors={}, horizon=300, runs=1, traces=1)
    readings = results.traces.set_index("time")["measured.level"].loc[slice(*time or (0, 300))]
    low, high = results.plot("run", time=time).axes[0].get_ylim()
    assert low <= readings.min() and high > 2.3
