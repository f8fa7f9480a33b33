"""Where each table and figure stands in the report of each kind of result."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from experiments.report import setup
from experiments.report.page import Block, Code, Folded, Page, Section, Terms
from testbed.config import TARGET
from testbed.views import answer, stopped, text
from testbed.views.catalog import tables_of
from testbed.views.cells import Cell
from testbed.views.figures.catalog import pictures_of
from testbed.views.figures.style import Picture
from testbed.views.kinds import search
from testbed.views.stored import Stored
from testbed.views.table import Table, abridged

_SECTIONS = {
    "study": {
        "Summary": ["summary", "false_alarm_rate", "rates", "false_alarms"],
        "Calibration": ["calibration"],
        "Delay": ["delays", "detection_time"],
        "Harm": ["harm"],
        "Control": ["control"],
        "At other thresholds": ["roc", "tradeoff", "stealthy_harm"],
        "Guarantees": ["guarantees"],
        "Diagnoses": ["diagnoses"],
        "Example run": ["example_"],
        "What can hide": ["pair_"],
    },
    "recording": {
        "The recording as it is": ["summary", "false_alarm_rate", "rates", "attacks"],
        "The injected attack": ["injected"],
        "Delay": ["delays", "detection_time"],
        "At other thresholds": ["roc", "tradeoff"],
        "Alarms": ["example_run", "alarms/"],
    },
    "search": {"Result": ["summary"], "The worst runs": ["replays", "worst_run_"]},
}
"""By title, how the names of a section's tables and figures begin. The main figure stands above them all."""
_OPEN_ROWS, _OPEN_ALARMS, _MOST_ROWS, _MOST_FAILURES, _OPEN_WARNINGS = 24, 12, 5000, 20, 3

Views = Mapping[str, Table | Picture]


def page(study: Stored) -> Page:
    pictures = pictures_of(study) if study.finished else {}
    tables = tables_of(study) if study.finished else dict(stopped.tables(study))
    figure = pictures.pop(answer.main_picture(pictures), None)
    warnings = list(_warnings(study))
    if len(warnings) > _OPEN_WARNINGS:
        rest = warnings[_OPEN_WARNINGS - 1 :]
        warnings[_OPEN_WARNINGS - 1 :] = [Folded(f"{len(rest)} more warnings", rest)]
    sections = list(_sections(study, tables, pictures))
    return Page(*_heading(study), warnings, answer.sentences(study), figure, setup.folded(study), sections)


def _heading(study: Stored) -> tuple[str, str]:
    """The page's title and subtitle."""
    if study.kind == "benchmark":
        from testbed.views.kinds import leaderboard  # needs scipy.stats, which is slow to import

        return leaderboard.headline(study), leaderboard.extent(study)
    title = ", ".join(dict.fromkeys(setup["plant"] for setup in study.setups))
    if "attack" in study.points[0]["values"] and study.attacked:
        title += " under several attacks"
    elif study.attacked:
        title += f" under attack: {study.config['attack'][TARGET].rpartition('.')[2]}"
    elif study.kind != "recording":
        title += " without an attack"
    size = text.count(sum(point["runs"] for point in study.points), "run")
    size += f" over {len(study.points):,} points" * (len(study.points) > 1)
    size += f" · {text.count(len(study.detectors), 'detector')}"
    created = study.results.manifest["created"].replace("T", " ").replace("+00:00", " UTC")
    return title, f"{search.headline(study) if study.kind == 'search' else size} · {created}"


def _sections(
    study: Stored, tables: Mapping[str, Table], pictures: Mapping[str, Picture]
) -> Iterator[Section]:
    for name in ("violations", "stopped"):
        if name in tables:
            yield Section(tables[name].title, [tables[name]])
    if not study.finished:
        return
    if study.kind == "benchmark":
        yield from _benchmark(study, tables, pictures)
        return
    views: Views = {**tables, **pictures}
    for title, starts in _SECTIONS[study.kind].items():
        if names := [name for start in starts for name in views if name.startswith(start)]:
            yield Section(title, [block for name in names for block in _shown(study, name, views[name])])
    if study.kind != "search" and not study.config["traces"]:
        lead = "No run was kept in full (traces=0). This command simulates one again and draws it:"
        yield Section("Example run", [lead, Code(study.replay_command(study.telling_point, 0))])


def _shown(study: Stored, name: str, view: Table | Picture) -> list[Block]:
    """A long table is folded, below a part of it."""
    if isinstance(view, Picture):
        return [view]
    whole = abridged(view, _MOST_ROWS, "`testbed.views.tables` gives all.", len(study.detectors))
    if name == "guarantees/details":
        return [Folded(view.title, [whole])]
    if name.startswith("alarms/") and not 0 < len(view.rows) <= _OPEN_ALARMS:
        return [Folded(view.title, [whole]) if view.rows else view.title]
    lead: list[Block] = (
        [f"{view.title}:"] if name.startswith(("alarms/", "attacks", "guarantees", "false_alarms")) else []
    )
    if (part := abridged(view, _OPEN_ROWS, "The rest is folded below.", len(study.detectors))) is view:
        return [*lead, view]
    return [*lead, part, Folded("The whole table", [replace(whole, legend={})])]


def _warnings(study: Stored) -> Iterator[Block]:
    """All that a reader must know before trusting the figures, each as one line that unfolds."""
    results = study.results
    if results._damage:
        yield Folded("This folder is damaged", results._damage)
    if not results.manifest["progress"]["complete"]:
        message = "It stopped, or is still running. The same command goes on with it."
        failures = [
            f"{study.name(f['point'])}{', without its attack,' * f['attack_free']} failed: {f['error']}"
            for f in results.manifest["failures"][:_MOST_FAILURES]
        ]
        yield Folded("This study is incomplete", [message, *failures])
    for problem in results.kind.problems(results):
        blocks: list[Block] = [*problem.details, *[Code(problem.replay)] * bool(problem.replay)]
        yield Folded(problem.headline.removesuffix("."), blocks)
    if study.kind == "benchmark":
        from testbed.views.kinds.leaderboard import departures  # needs scipy.stats

        if changed := departures(study):
            yield Folded("This is not the standard benchmark", [changed])


def _benchmark(
    study: Stored, tables: Mapping[str, Table], pictures: Mapping[str, Picture]
) -> Iterator[Section]:
    from testbed.views.kinds.leaderboard import cases_of  # needs scipy.stats

    def part(name: str) -> Table:
        return replace(tables[name], legend={})

    folded = [Folded(tables[name].title, [tables[name]]) for name in ("by_plant", "comparisons")]
    yield Section("Leaderboard", [tables["leaderboard"], *folded, pictures["roc"]])
    if "calibration" in tables:
        yield Section("Calibration", [tables["calibration"]])
    suite = study.results.manifest["suite"]
    for number, plant in enumerate(suite["plants"], 1):
        blocks: list[Block] = [part(f"leaderboard/{plant}"), "Detected, by case:", tables[f"by_case/{plant}"]]
        blocks += [pictures[f"roc_plant_{number}"], Folded("Paired tests", [tables[f"comparisons/{plant}"]])]
        for case in cases_of(study, plant):
            point = suite["cases"].index(case)
            about = setup.as_yaml({"attack": case["config"], "plant": suite["plants"][plant]["config"]})
            right = f"A right diagnosis names only: {', '.join(case['culprits'])}."
            label = f"{case['case']} ({case['family']}), point {point}"
            blocks.append(Folded(label, [part(f"leaderboard/{plant}/{case['case']}"), right, about]))
        if misfits := study.setup(point)["not_applicable"]:
            needs = Terms([(name, Cell(f"needs {assumption}")) for name, assumption in misfits.items()])
            blocks.append(Folded(f"Not applicable: {', '.join(misfits)}", [needs]))
        yield Section(plant, blocks)
