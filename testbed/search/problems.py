"""What a reader must know before trusting a search's figures."""

import shlex
from collections.abc import Iterator, Mapping
from os import PathLike
from typing import Any

import pandas as pd

from testbed.study.problems import DIVERGED, Problem, stated_problems


def search_problems(
    summary: pd.DataFrame,
    setup: Mapping[str, Any],
    unit: str,
    claim: float | None,
    out: str | PathLike[str] | None,
) -> Iterator[Problem]:
    for row in summary.to_dict("records"):
        if row.get("broken"):
            what, missed = "guarantee of" if claim is None else "claim for", f"{row['magnitude']:.6g} {unit}"
            headline = f"The {what} {row['detector']} is BROKEN: it misses {row['key']} = {missed.strip()}."
            yield Problem(headline, replay="" if out is None else replay_command(out, row["point"]))
        if row["failed_runs"]:
            yield Problem(f"{row['detector']} failed in {row['failed_runs']:,} runs.", [row["error"]])
        if row.get("diverged_runs"):
            yield Problem(
                f"{row['diverged_runs']:,} runs of {row['detector']} diverged without an alarm.", [DIVERGED]
            )
    yield from stated_problems({"0": setup})


def replay_command(out: str | PathLike[str], point: int) -> str:
    return f"testbed replay {shlex.quote(str(out))} --point {point}"
