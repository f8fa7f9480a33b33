"""The tables of a recording: scores against its labels, the injected attack, and each alarm."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from testbed.jit import Bools
from testbed.tables.labels import stretches
from testbed.tables.timeline import slack
from testbed.views import text
from testbed.views.cells import Cell, Column, Record
from testbed.views.stored import Stored
from testbed.views.table import Table, tabulate

SCORES = [
    Column("Detector", "detector"),
    Column("S", "s_score", "", "BATADAL's score. Always alarming gives 0.750.", write=text.decimals),
    Column("False alarms", "false_alarm_share", "%", "Share of normal rows with an alarm."),
    Column("Missed", "missed_share", "%", "Share of attacked rows without one."),
    Column("Rows in alarm", "alarm_share", "%"),
    Column("Attacks detected", "caught"),
]
"""A line here shows a score of a recording in the terminal, the report and a notebook."""
_INJECTED = [
    Column("Detector", "detector"),
    Column("Runs", "attacked_runs"),
    Column("Detected", "detection_rate", "%"),
    Column("Median delay", "delay_median", write=text.duration),
    Column("Signals blamed", "blamed"),
]
_OPEN_LOOP = (
    "The attack is injected in open loop: the recorded plant does not react to it. It counts as detected at "
    "the first alarm that the recording does not raise by itself."
)
_BRACKETS = (
    "The exact 95% interval. It covers what the runs draw at random, on this one recording; runs that are "
    "all alike get none."
)


def overview(study: Stored) -> Iterator[tuple[str, Table]]:
    records = study.results.summary.to_dict("records")
    own = [record for record in records if study.points[record["point"]]["baseline"] == record["point"]]
    yield from scores(own, study)
    if injected := [record for record in records if study.points[record["point"]]["attacked"]]:
        runs = study.results.read("runs", ["point", "detector", "diagnosis"], detected=True)
        blamed = {key: _most(rows) for key, rows in runs.groupby(["point", "detector"])["diagnosis"]}
        injected = [
            record | {"blamed": blamed.get((record["point"], record["detector"]))} for record in injected
        ]
        legend = {"Brackets": _BRACKETS}
        yield (
            "injected",
            tabulate("The injected attack", _INJECTED, injected, study.points, [_OPEN_LOOP], legend),
        )


def scores(records: Sequence[Record], study: Stored | None = None) -> Iterator[tuple[str, Table]]:
    """Of the recording as it is. Without a `study`, the records are those of `testbed score`."""
    points = [_without_attack(point) for point in study.points] if study and len(study.setups) > 1 else []
    rows, attacks = [], dict[tuple[int, int], dict[str, Any]]()
    for record in records:
        point, delays = record.get("point", 0), list(record["attack_delays"])
        caught = int(pd.notna(delays).sum())
        rows.append(
            {**record, "caught": Cell(f"{caught} of {len(delays)}", data=[caught]) if delays else None}
        )
        for k, delay in enumerate(delays):
            attack = attacks.setdefault((point, k), {"point": point, "attack": k + 1})
            shown = "missed" if pd.isna(delay) else text.duration(delay)
            attack[f"delay.{record['detector']}"] = Cell(shown, data=[delay])
            if study:
                recording = study.setup(point)["recording"]
                attack["from"], attack["to"] = (_instant(recording, t) for t in recording["attacks"][k])
    note = "One recording gives no confidence interval."
    yield "summary", tabulate("The recording as it is", SCORES, rows, points, [note])
    if attacks:
        columns = [Column(title, title.lower()) for title in ["Attack", *["From", "To"] * bool(study)]]
        columns += [Column(name, f"delay.{name}") for name in dict.fromkeys(r["detector"] for r in records)]
        title = "The delay from each labelled attack's start to the first alarm within it"
        yield "attacks", tabulate(title, columns, attacks.values(), points)


def details(study: Stored) -> Iterator[tuple[str, Table]]:
    """The alarms in the run that the figure shows."""
    if not study.config["traces"]:
        return
    trace, setup = (
        study.results.read("traces", point=study.telling_point, run=0),
        study.setup(study.telling_point),
    )
    titles = ["From", "To", "Rows", "Labelled attack", "Signals that drove it"]
    for name in setup["thresholds"]:
        records = [dict(zip(titles, row, strict=True)) for row in _alarms(setup["recording"], trace, name)]
        title = f"{name}: {text.count(len(records), 'alarm')}"
        yield f"alarms/{name}", tabulate(title, [Column(key, key) for key in titles], records)


def alarmed(trace: pd.DataFrame, name: str) -> Bools:
    return trace.get(f"{name}.alarm", pd.Series(False, trace.index)).eq(True).to_numpy(bool)


def diagnoses(trace: pd.DataFrame, name: str) -> pd.Series:
    return trace.get(f"{name}.diagnosis", pd.Series(None, trace.index, dtype=object))


def _without_attack(point: Record) -> Record:
    return {
        **point,
        "values": {key: v for key, v in point["values"].items() if key.split(".")[0] != "attack"},
    }


def _instant(recording: Record, seconds: float) -> str | Cell:
    """On the clock of the first row, if that has a date."""
    if recording["origin"] is None:
        return Cell(f"{seconds:,.12g} s", data=[seconds])
    return str(pd.Timestamp(recording["origin"]) + pd.Timedelta(seconds=round(seconds, 6)))


def _most(blamed: pd.Series) -> str | None:
    shares = blamed.value_counts().head(3) / max(len(blamed), 1)
    return ", ".join(f"{name} ({text.rate(share)})" for name, share in shares.items()) or None


def _alarms(recording: Record, trace: pd.DataFrame, name: str) -> Iterator[list[Any]]:
    time, blamed = trace["time"].to_numpy(), diagnoses(trace, name)
    attacks, near = np.reshape(recording["attacks"] or [], (-1, 2)), slack(time)
    for first, last in stretches(alarmed(trace, name)):
        met = np.flatnonzero((attacks[:, 0] <= time[last] + near) & (time[first] <= attacks[:, 1] + near))
        ends = (_instant(recording, time[row]) for row in (first, last))
        during = ", ".join(map(str, met + 1)) or None
        yield [*ends, int(last - first + 1), during, _most(blamed.iloc[first : last + 1])]
