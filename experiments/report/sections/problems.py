"""The warnings: all that a reader must know before trusting the figures."""

from collections.abc import Iterator

import pandas as pd

from testbed.study.problems import DIVERGED, FAILED, Problem, cause_of, cautions, violations
from testbed.views import text
from testbed.views.page import Block, Cell, Code, Section, Table
from testbed.views.stored import Stored

_COLUMNS = ["point", "run", "detector", "stopped_at", "error"]
_LISTED = 4


def sections(study: Stored) -> Iterator[Section]:
    if study.results._damage:
        yield Section("This folder is damaged", study.results._damage, warning=True)
    if not (progress := study.results.manifest["progress"])["complete"]:
        message = (
            f"It stopped, or is still running, at {progress['done']:,} of {progress['total']:,} runs "
            "(attack-free runs included). No rates are given for what is unfinished. The same command "
            "goes on with it."
        )
        failures = [
            f"{study.name(f['point'])}{', without its attack,' * f['attack_free']} failed: {f['error']}"
            for f in study.results.manifest["failures"][: 5 * _LISTED]
        ]
        yield Section("This study is incomplete", [message, *failures], warning=True)
    for name, missed in violations(study.results).groupby("detector", sort=False):
        rows: list[list[Cell | str]] = [
            [
                str(row.point),
                str(row.run),
                text.seconds(row.alarm_due),
                Cell(study.replay_command(row.point, row.run), code=True),
            ]
            for row in missed.head(_LISTED).itertuples()
        ]
        message = (
            "The attack was above the guarantee, and no alarm came in time. Either the guarantee is wrong, "
            "or the plant breaks one of its assumptions. The column guarantee_violated marks each such run."
        )
        title = f"The guarantee of {name} is violated in {text.count(len(missed), 'run')}"
        yield Section(title, [message, Table(["Point", "Run", "Alarm due by", "Replay"], rows)], warning=True)
    diverged = _stopped(study, "diverged").drop_duplicates(["in_runs", "point", "run"])
    if len(diverged):
        title = f"{_runs(diverged)} diverged"
        diverged = diverged.assign(error=diverged["error"].map(cause_of))
        yield Section(title, [DIVERGED, *_listing(study, diverged)], warning=True)
    for name, failed in _stopped(study, "failed").groupby("detector", sort=False):
        message = f"It raised an error or scored NaN. {FAILED} The other detectors are not affected."
        title = f"Detector {name} failed in {_runs(failed)}"
        yield Section(title, [message, *_listing(study, failed)], warning=True)
    yield from map(section_of, cautions(study.results))


def section_of(problem: Problem) -> Section:
    blocks: list[Block] = [*problem.details, *[Code(problem.replay)] * bool(problem.replay)]
    return Section(problem.headline.removesuffix("."), blocks, warning=True)


def _stopped(study: Stored, status: str) -> pd.DataFrame:
    """The rows with this status. A point without an attack has its runs in both tables, and counts once."""
    runs, twins = (
        study.results.read(table, _COLUMNS, status=status)
        if any((study.results.folder / table).glob("[0-9]*.parquet"))
        else pd.DataFrame(columns=_COLUMNS)
        for table in ("runs", "attack_free")
    )
    twins = twins[twins["point"].isin([point["point"] for point in study.points if point["attacked"]])]
    return pd.concat([runs.assign(in_runs=True), twins.assign(in_runs=False)], ignore_index=True)


def _runs(stopped: pd.DataFrame) -> str:
    own = int(stopped["in_runs"].sum())
    counts = ((own, "run"), (len(stopped) - own, "attack-free run"))
    return " and ".join(text.count(number, noun) for number, noun in counts if number)


def _listing(study: Stored, stopped: pd.DataFrame) -> Iterator[Block]:
    """The first few, with different errors ahead of repeats."""
    repeats = stopped.duplicated(["in_runs", "error"])
    shown = stopped.loc[repeats.sort_values(kind="stable").index[:_LISTED]]
    rows: list[list[Cell | str]] = [
        [
            str(row.point),
            str(row.run),
            Cell(text.seconds(row.stopped_at)),
            row.error,
            Cell(study.replay_command(row.point, row.run) + " --attack-free" * (not row.in_runs), code=True),
        ]
        for row in shown.itertuples()
    ]
    yield Table(["Point", "Run", "Stopped at", "Cause", "Replay"], rows)
    if len(stopped) > len(shown):
        yield f"The status column of the tables runs and attack_free marks all {len(stopped):,}."
