"""A stored study's guarantees and their record, for the terminal and the report alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from testbed.study.results import ResultFolder
from testbed.study.running.guarantees import LEFT_MODEL, rounded_up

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


def answers_at(results: ResultFolder, point: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The guarantees in the manifest, less those that the summary withholds because the model is untrue."""
    answers, summary = results.manifest["guarantees"][point["guarantees"]], results.summary
    if "left_model_runs" in summary and summary["left_model_runs"][summary["point"] == point["point"]].any():
        return {
            name: answer if "none" in answer else {"none": LEFT_MODEL} for name, answer in answers.items()
        }
    return answers


def statements(results: ResultFolder) -> list[Statement]:
    manifest, summary = results.manifest, results.summary
    attacked = [point for point in manifest["points"] if point["attacked"]]
    groups: dict[tuple[str, str], list[int]] = {}
    answers = {}
    for point in attacked:
        for name, answer in answers_at(results, point).items():
            answers[key := (name, repr(answer))] = answer
            groups.setdefault(key, []).append(point["point"])
    found, departed = [], _departed(results) if any("none" not in a for a in answers.values()) else {}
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
        if left := sum(departed.get(point, 0) for point in points):
            record += f". In {left:,} runs the truth left the model, and nothing falls due from then on"
        side = "above " if answer["sign"] > 0 else "below -"
        magnitude = f"{answer['key']} {side}{rounded_up(answer['magnitude'])} {answer['unit']}".strip()
        notes = [*(f"Assumes that {text}." for text in answer["assumptions"]), *answer["details"]]
        found.append(Statement(name, where, magnitude, answer["by"], record, notes))
    return found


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


def _departed(results: ResultFolder) -> dict[int, int]:
    """By point, the runs that left the model before any alarm fell due."""
    if "left_model_runs" not in results.summary:  # format 1
        return {}
    rows = results.read("runs", ["point", "run", "left_model_at", "alarm_due"]).dropna(subset="left_model_at")
    due = rows.groupby(["point", "run"])["alarm_due"].count()
    return due[due == 0].groupby("point").size().to_dict()


def _listed(points: Sequence[int]) -> str:
    if len(points) == 1:
        return f"point {points[0]}"
    if points[-1] - points[0] == len(points) - 1:
        return f"points {points[0]} to {points[-1]}"
    return f"points {', '.join(map(str, points[:6]))}{', ...' * (len(points) > 6)}"
