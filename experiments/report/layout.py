"""Where each table and figure stands in the report of each kind of result."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from experiments.report import setup
from experiments.report.page import Block, Code, Folded, Section, Terms
from testbed.config import TARGET
from testbed.views import stopped, text
from testbed.views.catalog import tables_of
from testbed.views.cells import Cell
from testbed.views.figures.catalog import pictures_of
from testbed.views.figures.style import Picture
from testbed.views.kinds import search
from testbed.views.stored import Stored
from testbed.views.table import Table, abridged

_SECTIONS = {
    "study": {
        "Summary": ["summary"],
        "Calibration": ["calibration"],
        "Harm": ["harm"],
        "Control": ["control"],
        "Detection and false alarms": ["detection_rate", "false_alarm_rate", "rates"],
        "Guarantees": ["guarantees"],
        "What can hide": ["pair_"],
        "Delay": ["delays"],
        "Diagnoses": ["diagnoses"],
        "Example run": ["example_"],
    },
    "recording": {
        "The recording as it is": ["summary", "attacks"],
        "The injected attack": ["injected", "detection_rate"],
        "Delay": ["delays"],
        "Alarms": ["example_run", "alarms/"],
    },
    "search": {
        "Result": ["summary", "detection_rate", "bracket", "probability"],
        "The worst runs": ["replays", "worst_run_"],
    },
}
"""By title, how the names of a section's tables and figures begin."""
_OPEN_ROWS, _OPEN_ALARMS, _MOST_ROWS, _MOST_FAILURES = 36, 12, 5000, 20

Views = Mapping[str, Table | Picture]


def heading(study: Stored) -> tuple[str, str]:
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


def sections(study: Stored) -> Iterator[Section]:
    views: Views = (
        {**tables_of(study), **pictures_of(study)} if study.finished else dict(stopped.tables(study))
    )
    yield from _warnings(study, views)
    if study.kind in ("study", "recording"):
        yield setup.section(study)
    if study.kind == "benchmark":
        yield from _benchmark(study, views)
    else:
        for title, starts in _SECTIONS[study.kind].items():
            names = [name for start in starts for name in views if name.startswith(start)]
            if names:
                yield Section(title, [block for name in names for block in _shown(study, name, views[name])])
    if study.kind not in ("study", "recording"):
        yield setup.section(study)
    elif study.finished and not study.config["traces"]:
        lead = "No run was kept in full (traces=0). This command simulates one again and draws it:"
        yield Section("Example run", [lead, Code(study.replay_command(study.telling_point, 0))])


def _shown(study: Stored, name: str, view: Table | Picture) -> list[Block]:
    """A long table is folded, below a part of it."""
    if isinstance(view, Picture):
        return [view]
    whole = abridged(view, _MOST_ROWS, "`testbed.views.tables` gives all.", len(study.detectors))
    if name.startswith("alarms/") and not 0 < len(view.rows) <= _OPEN_ALARMS:
        return [Folded(view.title, [whole]) if view.rows else view.title]
    lead: list[Block] = [f"{view.title}:"] if name.startswith(("alarms/", "attacks")) else []
    if (part := abridged(view, _OPEN_ROWS, "The rest is folded below.", len(study.detectors))) is view:
        return [*lead, view]
    return [*lead, part, Folded("The whole table", [replace(whole, legend={})])]


def _warnings(study: Stored, views: Views) -> Iterator[Section]:
    """All that a reader must know before trusting the figures."""
    results = study.results
    if results._damage:
        yield Section("This folder is damaged", results._damage, warning=True)
    if not (progress := results.manifest["progress"])["complete"]:
        message = (
            f"It stopped, or is still running, at {progress['done']:,} of {progress['total']:,} runs "
            "(attack-free runs included). No rates are given for what is unfinished. The same command goes "
            "on with it."
        )
        failures = [
            f"{study.name(f['point'])}{', without its attack,' * f['attack_free']} failed: {f['error']}"
            for f in results.manifest["failures"][:_MOST_FAILURES]
        ]
        yield Section("This study is incomplete", [message, *failures], warning=True)
    for problem in results.kind.problems(results):
        blocks: list[Block] = [*problem.details, *[Code(problem.replay)] * bool(problem.replay)]
        yield Section(problem.headline.removesuffix("."), blocks, warning=True)
    for name in ("violations", "stopped"):
        if isinstance(table := views.get(name), Table):
            yield Section(table.title, [table], warning=True)


def _benchmark(study: Stored, views: Views) -> Iterator[Section]:
    from testbed.views.kinds.leaderboard import cases_of, departures  # needs scipy.stats

    def part(name: str) -> Block:
        view = views[name]
        return replace(view, legend={}) if isinstance(view, Table) else view

    if changed := departures(study):
        yield Section("This is not the standard benchmark", [changed], warning=True)
    if not study.finished:
        return
    whole: list[Block] = [views["leaderboard"], "Detection rate and rank on each plant:", views["by_plant"]]
    yield Section("Leaderboard", [*whole, views["roc"], Folded("Paired tests", [views["comparisons"]])])
    if "calibration" in views:
        yield Section("Calibration", [views["calibration"]])
    suite = study.results.manifest["suite"]
    for number, plant in enumerate(suite["plants"], 1):
        blocks: list[Block] = [part(f"leaderboard/{plant}"), "Detected, by case:", views[f"by_case/{plant}"]]
        blocks += [views[f"roc_plant_{number}"], Folded("Paired tests", [views[f"comparisons/{plant}"]])]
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
