"""What each detector guarantees, and what came of it."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd

from testbed.study.results import ResultFolder
from testbed.study.running.guarantees import LEFT_MODEL, rounded_up
from testbed.study.storage.manifest import Limit, limits_at
from testbed.views import limits, text
from testbed.views.cells import Cell, Column, Record
from testbed.views.stored import Stored
from testbed.views.table import Table, tabulate

_UNWATCHED, _UNSTATED = "there is no detector", "this detector states none"
_UNREMARKABLE = (
    "there is no attack",
    "the attack is neither a bias nor a ramp",
    _UNSTATED,
    _UNWATCHED,
)
_COLUMNS = [
    Column("Detector", "detector"),
    Column(
        "Guarantee",
        "guarantee",
        meaning="Beyond this magnitude an alarm is certain by the deadline, if the model is true and "
        "all noise within its bounds.",
    ),
    Column("Runs", "applied", meaning="Those to which it applies: the attack was beyond it until then."),
    Column("Violated", "missed"),
    Column("Detection limit", "limit", meaning=limits.MEANING),
    Column("Until", "until", "s"),
    Column("Guarantee / limit", "ratio"),
]


class _Group(NamedTuple):
    """A detector at the points that share its guarantee and its limit."""

    detector: str
    label: str
    answer: dict[str, Any]
    limit: Limit
    points: list[int]


def tables(study: Stored) -> Iterator[tuple[str, Table]]:
    """A row for each group. Nothing if the attack is of a kind that has neither a guarantee nor a limit."""
    groups = _groups(study)
    if all(
        answer.get("none") in _UNREMARKABLE and (not limit or limit.get("none") in _UNREMARKABLE)
        for _, _, answer, limit, _ in groups
    ):
        return
    counts = _counts(study.results) if any("none" not in g.answer for g in groups) else pd.DataFrame()
    records: list[dict[str, Any]] = []
    said: list[list[str]] = []
    for name, _, answer, limit, points in groups:
        records.append(
            {"guarantee": Cell("none", data=[math.nan]), **limits.cells(limit, answer.get("magnitude"))}
        )
        if "none" in answer:
            reason = " is stated" if answer["none"] == _UNSTATED else f", because {answer['none']}"
            said.append([f"No guarantee{reason}."] * bool(study.detectors))
        else:
            bound = answer["sign"] * answer["magnitude"]
            own = counts.reindex([(name, point) for point in points], fill_value=0).set_axis(points)
            records[-1] |= {key: int(own[key].sum()) for key in ("applied", "missed")}
            records[-1]["guarantee"] = Cell(text.quantity(written(bound), answer["unit"]), data=[bound])
            assumed = [f"Assumes that {assumption}." for assumption in answer["assumptions"]]
            said.append([f"The alarm is due {answer['by']}.", *assumed, *_exceptions(study, answer, own)])
        said[-1] += limits.remarks(limit, "none" not in answer)
    notes, own_notes = _said_once([group.detector for group in groups], said)
    for record, group, rest in zip(records, groups, own_notes, strict=True):
        record["detector"] = Cell(group.label, notes=[" ".join(rest)] * bool(rest))
    keys = dict.fromkeys(
        own["key"] for group in groups for own in (group.answer, group.limit) if "key" in own
    )
    title = f"Guarantees for {' and '.join(keys)}" if keys else "Guarantees"
    yield "guarantees", tabulate(title, _COLUMNS, records, notes=notes)


def details(study: Stored) -> Iterator[tuple[str, Table]]:
    records = [
        {"detector": group.label, "details": " ".join(group.answer["details"])}
        for group in _groups(study)
        if group.answer.get("details")
    ]
    if records:
        columns = [_COLUMNS[0], Column("Details", "details")]
        yield "guarantees/details", tabulate("How the guarantees come about", columns, records)


def _groups(study: Stored) -> list[_Group]:
    attacked = [point["point"] for point in study.points if point["attacked"]]
    groups: dict[tuple[str, str], _Group] = {}
    for point in attacked:
        found = limits_at(study.results.manifest, point)
        answers = answers_at(study, point) or {name: {"none": _UNWATCHED} for name in found}
        for name, answer in answers.items():
            limit = found.get(name, {})
            if limit.get("none", "") == answer.get("none"):  # it would only repeat the reason
                limit = {}
            shown = repr([answer, limit | {"number": None}])
            groups.setdefault((name, shown), _Group(name, name, answer, limit, [])).points.append(point)
    order = {name: k for k, name in enumerate(study.detectors)}
    return [
        group._replace(label=f"{group.label} {_where(study, group.points, attacked)}".strip())
        for group in sorted(groups.values(), key=lambda group: order.get(group.detector, 0))
    ]


def _where(study: Stored, points: list[int], among: list[int]) -> str:
    """By a swept value, if one picks out these points."""
    if points == among:
        return ""
    for key, value in study.points[points[0]]["values"].items():
        if points == [point for point in among if study.points[point]["values"][key] == value]:
            return f"at {text.shortened(text.assignments({key: value}))}"
    return f"at {_listed(points)}"


def _said_once(detectors: Sequence[str], said: Sequence[list[str]]) -> tuple[list[str], list[list[str]]]:
    """Takes each row's detector and sentences. A sentence that holds for all rows of a detector becomes a
    note, after the names of all detectors that it holds for. Returns the notes, and what each row keeps."""
    common: dict[str, list[str]] = {}
    for name, own in zip(detectors, said, strict=True):
        common[name] = [sentence for sentence in common.get(name, own) if sentence in own]
    notes: dict[str, list[str]] = {}
    for sentence in dict.fromkeys(sentence for own in common.values() for sentence in own):
        notes.setdefault(", ".join(name for name in common if sentence in common[name]), []).append(sentence)
    kept = [[s for s in own if s not in common[name]] for name, own in zip(detectors, said, strict=True)]
    return [f"{names}: " * bool(names) + " ".join(sentences) for names, sentences in notes.items()], kept


def written(bound: float) -> str:
    """A signed guarantee, rounded away from 0 so that it promises no more than holds."""
    return "-" * (bound < 0) + rounded_up(abs(bound))


def answers_at(study: Stored, point: int) -> dict[str, dict[str, Any]]:
    """The guarantees in the manifest, less those that the summary withholds because the model is untrue."""
    answers = study.results.manifest["guarantees"][study.points[point]["guarantees"]]
    if point in study.left_model:
        return {
            name: answer if "none" in answer else {"none": LEFT_MODEL} for name, answer in answers.items()
        }
    return answers


def _counts(results: ResultFolder) -> pd.DataFrame:
    """By detector and point: the runs to which the guarantee applied, and the others by their reason."""
    columns = ["detector", "point", "attack_start", "alarm_due", "guarantee_violated"]
    runs = results.read("runs", columns + ["left_model_at"] * ("left_model_runs" in results.summary))
    summarised = results.summary.loc[results.summary["runs"] > 0, "point"]  # not the points that failed
    runs = runs[runs["point"].isin(summarised)]
    started, deadline = runs["attack_start"].notna(), runs["alarm_due"].notna()
    flags = {
        "applied": runs["guarantee_violated"].notna(),
        "missed": runs["guarantee_violated"].fillna(False).astype(bool),
        "unstarted": ~started,
        "stopped": deadline & runs["guarantee_violated"].isna(),
        "no_deadline": started & ~deadline,
        "left": ~deadline
        & runs.reindex(columns=["left_model_at"])["left_model_at"].notna(),  # not in format 1
    }
    return pd.DataFrame(flags).groupby([runs["detector"], runs["point"]]).sum()


def _exceptions(study: Stored, answer: Record, counts: pd.DataFrame) -> Iterator[str]:
    """Why it does not apply in some runs. `counts` has a row for each point that shares this guarantee."""
    bound, total = answer["magnitude"], counts.sum()
    sizes = {point: _magnitudes(study, point, answer["key"]) for point in counts.index}
    below = [point for point, ends in sizes.items() if ends and max(map(abs, ends)) <= bound]
    if len(below) == len(sizes):
        ends = sorted(x for point in below for x in sizes[point])
        size = text.quantity(" to ".join(dict.fromkeys(map(text.plain, (ends[0], ends[-1])))), answer["unit"])
        relation = "is below" if answer["sign"] > 0 else "is smaller in magnitude than"
        relation = "does not exceed" if bound in map(abs, ends) else relation
        yield f"The attack ({size}) {relation} the guarantee, so it does not apply."
    unsure = any(not ends or min(map(abs, ends)) <= bound < max(map(abs, ends)) for ends in sizes.values())
    reasons = {
        "unstarted": "the attack never started",
        "stopped": "the detector failed or the run diverged before the deadline",
        "no_deadline": "the attack was below it, or " * unsure
        + "the deadline did not come while the attack was active"
        + " and the plant within its model" * bool(total["left"]),
    }
    for key, reason in reasons.items():
        if n := counts[key].drop(below).sum():
            yield f"It does not apply in {text.count(n, 'run')}, because {reason}."
    if total["left"]:
        yield f"The plant left its model in {text.count(total['left'], 'run')} to which it does not apply."


def _magnitudes(study: Stored, point: int, key: str) -> list[float]:
    """The attack's `key` at this point, or the ends of the range that it is drawn from. Empty if unknown."""
    values = study.points[point]["values"]
    given = None if "attack" in values else (study.config.get("attack") or {}).get(key.partition(".")[2])
    given = values.get(key, given)
    ends: list[Any] = [given]
    if isinstance(given, dict):
        ends = [values.get(f"{key}.{end}", given.get(end)) for end in ("low", "high")]
    return [float(x) for x in ends] if all(isinstance(x, int | float) for x in ends) else []


def _listed(points: Sequence[int]) -> str:
    if len(points) == 1:
        return f"point {points[0]}"
    if points[-1] - points[0] == len(points) - 1:
        return f"points {points[0]} to {points[-1]}"
    return f"points {', '.join(map(str, points[:6]))}{', ...' * (len(points) > 6)}"
