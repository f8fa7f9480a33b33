"""Running the papers' examples, and their report."""

import importlib
from collections import Counter
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path

import pandas as pd

from experiments.report.page import Page, Section, write_files, write_page
from experiments.reproduce.claims import Reproduction, Verdict
from testbed.errors import ConfigError, unknown
from testbed.study.storage.files import local
from testbed.study.storage.store import refuse_existing
from testbed.views.cells import Cell, Column
from testbed.views.table import tabulate

PAPERS = ("train_gate", "sewer", "switching_server", "power_grid", "mass_spring")


def reproduce(out: str | PathLike[str] | None = None, papers: Sequence[str] = PAPERS) -> pd.DataFrame:
    """Run the examples of the papers behind the built-in plants, and compare with the published values.

    Args:
        out: A new folder for `report.html`, its figures and `verdicts.parquet`. By default none is made.
        papers: The papers, each by the name of its plant: `train_gate`, `sewer`, `switching_server`,
            `power_grid` or `mass_spring`. By default all.

    Returns:
        One row per published result. The columns `paper`, `result`, `published`, `ours` and `note` hold
        text. `verdict` is `reproduced`, `differs` (the value does not follow from the paper's own method),
        `not reproducible from the text`, or `FAILED` (it should agree and does not).

    Raises:
        ConfigError: If a paper is unknown, or `out` exists and is not empty.
    """
    folder = None if out is None else local(out)
    if folder is not None:
        refuse_existing(folder)
    done = dict(reproductions(papers))
    if folder is not None:
        write(folder, done)
    return verdicts(done)


def reproductions(papers: Sequence[str]) -> Iterator[tuple[str, Reproduction]]:
    for paper in papers:
        if paper not in PAPERS:
            raise ConfigError("", unknown("paper", paper, PAPERS))
    for paper in dict.fromkeys(papers):
        yield paper, importlib.import_module(f"experiments.reproduce.papers.{paper}").reproduce()


def verdicts(done: dict[str, Reproduction]) -> pd.DataFrame:
    rows = [
        (name, c.what, c.published, c.ours, str(c.verdict), c.note)
        for name in done
        for c in done[name].claims
    ]
    return pd.DataFrame(rows, columns=["paper", "result", "published", "ours", "verdict", "note"])


def tally(done: dict[str, Reproduction]) -> str:
    counts = Counter(claim.verdict for paper in done.values() for claim in paper.claims)
    return ", ".join(f"{verdict}: {counts[verdict]}" for verdict in Verdict if counts[verdict])


def write(folder: Path, done: dict[str, Reproduction]) -> Path:
    write_files(folder, {"verdicts.parquet": verdicts(done).to_parquet()})
    failed = [
        f"Failed: {claim.what} ({paper.title})"
        for paper in done.values()
        for claim in paper.claims
        if claim.verdict is Verdict.FAILED
    ]
    sections = [_section(paper) for paper in done.values()]
    return write_page(folder, Page("The papers, reproduced", tally(done), failed, sections=sections))


def _section(paper: Reproduction) -> Section:
    columns = [Column("Result", "what"), *(Column(t, t.lower()) for t in ("Published", "Ours", "Verdict"))]
    records = [vars(c) | {"verdict": Cell(c.verdict, notes=[c.note] * bool(c.note))} for c in paper.claims]
    table = tabulate(paper.title, columns, records)
    return Section(paper.title, [paper.setup, table, *paper.pictures])
