"""A benchmark's ROC curves."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

from matplotlib.figure import Figure

from testbed.benchmark.leaderboard import within
from testbed.benchmark.outcomes import Outcomes, outcomes_of, roc_inputs
from testbed.benchmark.statistics import roc
from testbed.views import text
from testbed.views.figures import style as figures
from testbed.views.figures.style import Picture
from testbed.views.kinds.leaderboard import cases_of
from testbed.views.stored import Stored

_LINE = "The upright line is the false-alarm rate that the thresholds are calibrated to."


def pictures(study: Stored) -> Iterator[Picture]:
    plants, outcomes = study.results.manifest["suite"]["plants"], outcomes_of(study.results)
    overall = study.read("leaderboard").query("level == 'overall'")
    complete = set(overall.loc[overall["plants"] == len(plants), "detector"])
    panels = {"detectors that cover every plant": [o for o in outcomes if o.detector in complete]}
    yield Picture("roc", f"ROC curves, averaged over all cases. {_LINE}", partial(_draw, study, panels))
    for number, plant in enumerate(plants, 1):
        panels = {"all cases": within(outcomes, plant, None)}
        panels |= {case["case"]: within(outcomes, plant, case["case"]) for case in cases_of(study, plant)}
        yield Picture(f"roc_plant_{number}", f"ROC curves on {plant}. {_LINE}", partial(_draw, study, panels))


def _draw(study: Stored, panels: Mapping[str, Sequence[Outcomes]], figure: Figure) -> None:
    lines, rate = {}, study.results.manifest["suite"]["false_alarm_rate"]
    for axes, (title, outcomes) in zip(
        figures.multiples(figure, len(panels), 4, spare=-0.1), panels.items(), strict=True
    ):
        axes.axvline(rate, color=figures.FAINT, linewidth=0.5)
        for name in dict.fromkeys(outcome.detector for outcome in outcomes):
            look, curve = (
                figures.looks(study.detectors)[name],
                roc(*roc_inputs([o for o in outcomes if o.detector == name])),
            )
            step = max(1, len(curve[0]) // 4)
            marks = (study.detectors.index(name) * 3 % step, step)  # apart, where curves coincide
            (lines[name],) = axes.plot(*curve, **look.line, linewidth=1, markersize=3.5, markevery=marks)
        axes.set_title(text.shortened(title, int(14 * figures.panel_width(axes))))
        axes.set(xlabel="false-alarm rate", xlim=(-0.04, 1.04))
        axes.set_xticks([0, 0.5, 1], ["0%", "50%", "100%"])
        figures.share_axis(axes, "attacked runs in alarm")
    figures.top_legend(figure, [(line, name) for name, line in lines.items()])
