"""What each detector guarantees, and what came of it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from testbed.study.results import ResultFolder
from testbed.study.running.guarantees import LEFT_MODEL, rounded_up
from testbed.study.storage.manifest import Limit, limits_at
from testbed.views import limits, text
from testbed.views.cells import Cell, Column, Record
from testbed.views.stored import Stored
from testbed.views.table import Table, tabulate

_UNWATCHED = "there is no detector"
_UNREMARKABLE = (
    "there is no attack",
    "the attack is neither a bias nor a ramp",
    "this detector states none",
    _UNWATCHED,
)
_MAGNITUDES = ("size", "slope", "gain")
_COLUMNS = [
    Column("Detector", "detector"),
    Column("Guarantee", "guarantee"),
    Column("Outcome", "outcome"),
    Column("Detection limit", "limit", meaning=limits.MEANING),
    Column("Guarantee / limit", "ratio"),
]
_MEANING = "A guarantee assumes a true model, and noise within its bounds. It sets a deadline for the alarm."


def tables(study: Stored) -> Iterator[tuple[str, Table]]:
    """A row for each detector and the points that share its guarantee and its limit. Nothing if the
    attack is of a kind that has neither."""
    attacked = [point for point in study.points if point["attacked"]]
    groups: dict[tuple[str, str], tuple[dict[str, Any], Limit, list[int]]] = {}
    for point in attacked:
        found = limits_at(study.results.manifest, point["point"])
        answers = answers_at(study.results, point) or {name: {"none": _UNWATCHED} for name in found}
        for name, answer in answers.items():
            limit = found.get(name, {})
            if limit.get("none", "") == answer.get("none"):  # it would only repeat the reason
                limit = {}
            shown = repr([answer, limit | {"number": None}])
            groups.setdefault((name, shown), (answer, limit, []))[2].append(point["point"])
    if all(
        answer.get("none") in _UNREMARKABLE and (not limit or limit.get("none") in _UNREMARKABLE)
        for answer, limit, _ in groups.values()
    ):
        return
    counts = _counts(study.results) if any("none" not in a for a, *_ in groups.values()) else pd.DataFrame()
    records, with_limits = [], any(limit for _, limit, _ in groups.values())
    for (name, _), (answer, limit, points) in groups.items():
        if "none" in answer:
            guarantee, outcome = Cell(f"None, because {answer['none']}."), ""
        else:
            side = "above" if answer["sign"] > 0 else "below"
            bound = text.quantity(written(answer["sign"] * answer["magnitude"]), answer["unit"])
            guarantee = Cell(
                f"An alarm is certain for {answer['key']} {side} {bound}, {answer['by']}.",
                notes=[f"Assumes that {assumption}." for assumption in answer["assumptions"]],
                details=answer["details"],
            )
            own = counts.reindex([(name, point) for point in points], fill_value=0)
            outcome = " ".join(_outcome(study, answer, own.set_axis(points)))
        where = "" if len(points) == len(attacked) else f" at {_listed(points)}"
        records.append({"detector": name + where, "guarantee": guarantee, "outcome": outcome})
        if with_limits:
            records[-1] |= limits.cells(limit, answer.get("magnitude"))
    yield "guarantees", tabulate("Guarantees", _COLUMNS, records, notes=[_MEANING])


def written(bound: float) -> str:
    """A signed guarantee, rounded away from 0 so that it promises no more than holds."""
    return "-" * (bound < 0) + rounded_up(abs(bound))


def answers_at(results: ResultFolder, point: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The guarantees in the manifest, less those that the summary withholds because the model is untrue."""
    answers, summary = results.manifest["guarantees"][point["guarantees"]], results.summary
    if "left_model_runs" in summary and summary["left_model_runs"][summary["point"] == point["point"]].any():
        return {
            name: answer if "none" in answer else {"none": LEFT_MODEL} for name, answer in answers.items()
        }
    return answers


def harm_onsets(results: ResultFolder, keys: Sequence[str], points: Sequence[int]) -> dict[int, float]:
    """By sign, the least swept magnitude among `points` that harms more runs than no attack does."""
    if (
        len(keys) != 1
        or keys[0].split(".")[0] != "attack"
        or keys[0].split(".")[-1] not in _MAGNITUDES
        or not points
    ):
        return {}
    rows = results.summary[results.summary["point"].isin(points)]
    baseline = results.manifest["points"][points[0]]["baseline"]
    unsafe_at = results.read("attack_free", ["unsafe_at"], point=baseline)["unsafe_at"]
    anyway = unsafe_at.notna().mean()
    if "attack_free_harm_rate" in rows:  # in format 1, harm from before the attack counts in harm_rate
        start = results.read("runs", ["attack_start"], point=points[0])["attack_start"].min()
        # Whether those that were unsafe earlier turn unsafe again, only the least harmful point shows.
        again = min(rows["harm_rate"].min(), (unsafe_at <= start).mean()) if len(points) > 1 else 0.0
        anyway = max((unsafe_at > start).mean(), again)
    harmful = rows.loc[rows["harm_rate"] > anyway + 1e-12, keys[0]]
    return {
        sign: sign * float(side.min())
        for sign in (1, -1)
        if len(side := (sign * harmful)[sign * harmful > 0])
    }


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


def _outcome(study: Stored, answer: Record, counts: pd.DataFrame) -> Iterator[str]:
    """In sentences. `counts` has a row for each point that shares this guarantee."""
    bound, total = answer["magnitude"], counts.sum()
    if total["applied"]:
        yield f"It applies in {text.count(total['applied'], 'run')}, and is violated in {total['missed']:,}."
    sizes = {point: _magnitudes(study, point, answer["key"]) for point in counts.index}
    below = [point for point, ends in sizes.items() if ends and max(map(abs, ends)) <= bound]
    if below:
        ends = sorted(x for point in below for x in sizes[point])
        size = text.quantity(" to ".join(dict.fromkeys(map(text.plain, (ends[0], ends[-1])))), answer["unit"])
        subject = "The attack" if len(below) == len(sizes) else f"At {_listed(below)} the attack"
        relation = "is below" if answer["sign"] > 0 else "is smaller in magnitude than"
        relation = "does not exceed" if bound in map(abs, ends) else relation
        yield f"{subject} ({size}) {relation} this guarantee, so it does not apply."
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
