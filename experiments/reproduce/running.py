"""Running the papers' examples, and their report."""

import importlib
from collections import Counter
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path

import pandas as pd

from experiments.reproduce.claims import Reproduction, Verdict
from testbed.errors import ConfigError, unknown
from testbed.study.storage.files import local
from testbed.study.storage.store import refuse_existing
from testbed.views.page import Cell, Section, Table, write_files, write_page

PAPERS = ("train_gate", "sewer", "switching_server", "power_grid", "mass_spring")


def reproduce(out: str | PathLike[str] | None = None, papers: Sequence[str] = PAPERS) -> pd.DataFrame:
    """One row per published result, with ours and a verdict. With `out`, a new folder, it also writes
    report.html, its figures and verdicts.parquet."""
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
    return write_page(folder, "The papers, reproduced", tally(done), map(_section, done.values()))


def _section(paper: Reproduction) -> Section:
    rows = [
        [claim.what, claim.published, claim.ours, Cell(claim.verdict, [claim.note] if claim.note else [])]
        for claim in paper.claims
    ]
    table = Table(["Result", "Published", "Ours", "Verdict"], rows)  # type: ignore[arg-type]
    failed = any(claim.verdict is Verdict.FAILED for claim in paper.claims)
    return Section(paper.title, [paper.setup, table, *paper.pictures], warning=failed)
