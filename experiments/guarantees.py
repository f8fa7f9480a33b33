"""A stored study's guarantees and their record, for the terminal and the report alike."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from testbed import Results
from testbed.study.guarantees import rounded_up

UNREMARKABLE = ("there is no attack", "the attack is neither a bias nor a ramp", "this detector states none")
_MAGNITUDES = ("size", "slope", "gain")


@dataclass(frozen=True)
class Statement:
    """One detector's guarantee over the points that share it.

    where      those points in words, or nothing if they are all
    magnitude  such as "attack.size above 0.33 m", or nothing if there is no guarantee
    text       by when the alarm comes, or the reason why there is none
    record     how it fared
    """

    detector: str
    where: str
    magnitude: str
    text: str
    record: str
    notes: Sequence[str]


def statements(results: Results) -> list[Statement]:
    manifest, summary = results.manifest, results.summary
    attacked = [point for point in manifest["points"] if point["attacked"]]
    groups: dict[tuple[str, str], list[int]] = {}
    answers = {}
    for point in attacked:
        for name, answer in manifest["guarantees"][point["guarantees"]].items():
            answers[key := (name, repr(answer))] = answer
            groups.setdefault(key, []).append(point["point"])
    found = []
    for (name, _), points, answer in zip(groups, groups.values(), answers.values(), strict=True):
        where = "" if len(points) == len(attacked) else f" at {_listed(points)}"
        if "none" in answer:
            found.append(Statement(name, where, "", answer["none"], "", ()))
            continue
        rows = summary[(summary["detector"] == name) & summary["point"].isin(points)]
        due, missed = int(rows["guaranteed_runs"].sum()), int(rows["guarantee_violations"].sum())
        record = (
            f"Missed {missed:,} of the {due:,} runs in which an alarm fell due"
            if due
            else "No alarm fell due"
        )
        side = "above " if answer["sign"] > 0 else "below -"
        magnitude = f"{answer['key']} {side}{rounded_up(answer['magnitude'])} {answer['unit']}".strip()
        notes = [*(f"Assumes that {text}." for text in answer["assumptions"]), *answer["details"]]
        found.append(Statement(name, where, magnitude, answer["by"], record, notes))
    return found


def violations(results: Results) -> pd.DataFrame:
    columns = ["point", "run", "detector", "alarm_due"]
    if not results.manifest["progress"]["summarised"] or not results.summary["guarantee_violations"].any():
        return pd.DataFrame(columns=columns)
    return results.read("runs", columns, guarantee_violated=True)


def harm_onsets(results: Results, keys: Sequence[str], points: Sequence[int]) -> dict[int, float]:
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
    anyway = results.read("attack_free", ["unsafe_at"], point=baseline)["unsafe_at"].notna().mean()
    harmful = rows.loc[rows["harm_rate"] > anyway + 1e-12, keys[0]]
    return {
        sign: sign * float(side.min())
        for sign in (1, -1)
        if len(side := (sign * harmful)[sign * harmful > 0])
    }


def _listed(points: Sequence[int]) -> str:
    if len(points) == 1:
        return f"point {points[0]}"
    if points[-1] - points[0] == len(points) - 1:
        return f"points {points[0]} to {points[-1]}"
    return f"points {', '.join(map(str, points[:6]))}{', ...' * (len(points) > 6)}"
