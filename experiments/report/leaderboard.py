"""The report of a benchmark."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd
import yaml
from matplotlib.figure import Figure

from experiments.report.sections import problems
from testbed.benchmark.leaderboard import NOT_APPLICABLE, PARTIAL, RANKED, within
from testbed.benchmark.outcomes import Outcomes, outcomes_of, roc_inputs
from testbed.benchmark.statistics import roc
from testbed.views import leaderboard as board
from testbed.views import text
from testbed.views.figures import style as figures
from testbed.views.page import Block, Cell, Code, Folded, Picture, Section, Table, Terms
from testbed.views.stored import Stored

_MEANINGS = {
    "Detected": "Share of attacked runs whose first alarm came at or after the attack's start. A run with an "
    "earlier alarm is a miss, and so is one in which the detector failed before it alarmed.",
    "False alarms": "Share of attack-free runs with an alarm or a failure. They took no part in calibration.",
    "Delay": "The median over the detected runs; overall as a share of the horizon.",
    "Before harm": "Of the runs that the attack made unsafe, the share detected earlier.",
    "ROC area": "The chance that an attacked run's largest score exceeds an attack-free run's, both over the "
    "whole run.",
    "Isolated": "Share of detected runs whose diagnosis names an attacked signal, event or mode, and no "
    "other. A dash if the detector never names one.",
    "CPU": "Microseconds per run and sample, without compilation. It depends on the machine and the batch.",
}
_SMALL_PRINT = (
    "Below each figure: its 95% interval, which allows for the noise that cases share, and holds for the "
    "thresholds that this calibration gave. Each plant weighs the same, and so does each of its cases."
)
_TEST = (
    "The first detector's detection rate less the second's, on the plants that both apply to. The test flips "
    "the sign of each run's difference. Holm's correction is over all pairs in this report."
)


def sections(study: Stored) -> Iterator[Section]:
    results, plants = study.results, list(study.results.manifest["suite"]["plants"])
    if changed := board.departures(results):
        yield Section("This is not the standard benchmark", [changed], warning=True)
    yield from problems.sections(study)
    if results.complete:
        outcomes = outcomes_of(results)
        complete = [row["detector"] for row in board.rows_of(results) if row["plants"] == len(plants)]
        panels = {
            "overall: detectors that cover every plant": [o for o in outcomes if o.detector in complete]
        }
        yield Section(
            "Leaderboard",
            [
                board.RANKING,
                _table(study, None),
                Terms([*_MEANINGS.items(), ("Small print", _SMALL_PRINT)], small=True),
                "Detection rate and rank on each plant:",
                _by_plant(study, plants),
                Picture("roc", "ROC curves, averaged over all cases.", partial(_draw, study, panels)),
                _comparisons(study, None),
            ],
        )
        yield from (_plant(study, plant, outcomes) for plant in plants)
    versions = ", ".join(f"{name} {version}" for name, version in results.manifest["versions"].items())
    terms = Terms([("Replay", Cell(study.replay_command(0, 0), code=True)), ("Versions", versions)])
    yield Section("What was run", [terms, Folded("Full config", [_code(study.config)])])


def _plant(study: Stored, plant: str, outcomes: Sequence[Outcomes]) -> Section:
    suite, cases = study.results.manifest["suite"], board.cases_of(study.results, plant)
    panels = {"all cases": within(outcomes, plant, None)}
    panels |= {case["case"]: within(outcomes, plant, case["case"]) for case in cases}
    picture = f"roc_plant_{list(suite['plants']).index(plant) + 1}"
    blocks: list[Block] = [
        _table(study, plant),
        Picture(picture, f"ROC curves on {plant}.", partial(_draw, study, panels)),
        _comparisons(study, plant),
    ]
    for case in cases:
        label = f"{case['case']} ({case['family']}), point {suite['cases'].index(case)}"
        about = {"attack": case["config"], "plant": suite["plants"][plant]["config"]}
        right = f"A right diagnosis names only: {', '.join(case['culprits'])}."
        blocks.append(Folded(label, [_table(study, plant, case["case"]), right, _code(about)]))
    if misfits := board.misfits(study.results, plant):
        needs = Terms([(name, f"needs {assumption}") for name, assumption in misfits.items()])
        blocks.append(Folded(f"Not applicable: {', '.join(misfits)}", [needs]))
    return Section(plant, blocks)


def _table(study: Stored, plant: str | None, case: str | None = None) -> Table:
    total = len(study.results.manifest["suite"]["plants"])
    rows: list[Sequence[Cell | str]] = []
    for row in board.rows_of(study.results, plant, case):
        name = text.shortened(row["detector"])
        if row["standing"] == NOT_APPLICABLE:
            rows += [] if plant else [[text.ABSENT, Cell(name, [NOT_APPLICABLE]), *[""] * len(_MEANINGS)]]
            continue
        notes = [] if plant else [f"{row['plants']} of {text.count(total, 'plant')}"]
        notes += [row["standing"]] * (row["standing"] not in (RANKED, PARTIAL))
        notes += [f"failed in {text.count(row['failed_runs'], 'run')}"] * bool(row["failed_runs"])
        cost = row["cpu_per_sample"]
        rows.append(
            [
                text.ABSENT if pd.isna(row["rank"]) else str(row["rank"]),
                Cell(name, notes),
                _estimate(row, "detection_rate"),
                _estimate(row, "false_alarm_rate"),
                _estimate(row, "delay", _seconds) if plant else _estimate(row, "relative_delay"),
                _estimate(row, "caught_before_harm"),
                _estimate(row, "roc_area", "{:.3f}".format),
                _estimate(row, "isolation_accuracy"),
                text.ABSENT if pd.isna(cost) else board.microseconds(cost),
            ]
        )
    return Table(["Rank", "Detector", *_MEANINGS], rows)


def _by_plant(study: Stored, plants: Sequence[str]) -> Table:
    def cell(row: Mapping[str, Any]) -> Cell:
        if row["standing"] == NOT_APPLICABLE:
            return Cell("", [NOT_APPLICABLE])
        standing = row["standing"] if pd.isna(row["rank"]) else f"rank {row['rank']}"
        return Cell(text.percent(row["detection_rate"]), [standing])

    columns = [
        {row["detector"]: cell(row) for row in board.rows_of(study.results, plant)} for plant in plants
    ]
    names = [row["detector"] for row in board.rows_of(study.results)]
    rows = [[Cell(text.shortened(name)), *(column[name] for column in columns)] for name in names]
    return Table(["Detector", *plants], rows)


def _comparisons(study: Stored, plant: str | None) -> Folded:
    rows = [
        [
            pair["detector"],
            pair["rival"],
            str(pair["plants"]),
            f"{100 * pair['difference']:+.1f} points",
            *(board.p_value(pair[key]) for key in ("p_value", "p_adjusted")),
        ]
        for pair in board.pairs_of(study.results, plant)
    ]
    header = ["Detector", "Against", "Plants", "Difference", "p", "Corrected p"]
    return Folded("Paired tests", [_TEST, Table(header, rows)])


def _estimate(row: Mapping[str, Any], name: str, show: Callable[[float], str] = text.percent) -> Cell:
    value, low, high = (row[name + end] for end in ("", "_low", "_high"))
    if pd.isna(value):
        return Cell(text.ABSENT)
    return Cell(show(value), [] if pd.isna(low) else [f"{show(low)} to {show(high)}"])


def _seconds(time: float) -> str:
    return text.seconds(float(f"{time:.3g}"))


def _code(config: Mapping[str, Any]) -> Code:
    return Code(yaml.safe_dump(config, sort_keys=False, allow_unicode=True))


def _draw(study: Stored, panels: Mapping[str, Sequence[Outcomes]], figure: Figure) -> None:
    lines, rate = {}, study.results.manifest["suite"]["false_alarm_rate"]
    for axes, (title, outcomes) in zip(
        figures.multiples(figure, len(panels), 4), panels.items(), strict=True
    ):
        axes.axvline(rate, color=figures.FAINT, linewidth=0.5)
        for name in dict.fromkeys(outcome.detector for outcome in outcomes):
            look, curve = study.looks[name], roc(*roc_inputs([o for o in outcomes if o.detector == name]))
            (lines[name],) = axes.plot(*curve, color=look.colour, linestyle=look.dashes, linewidth=1)
        axes.set(title=title, xlabel="false-alarm rate", xlim=(-0.04, 1.04))
        axes.set_xticks([0, 0.5, 1], ["0%", "50%", "100%"])
        figures.share_axis(axes, "attacked runs with an alarm")
    figures.top_legend(figure, [(line, name) for name, line in lines.items()])
