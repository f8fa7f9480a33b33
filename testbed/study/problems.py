"""What a reader must know before trusting a study's figures. The terminal, the report and Python say it."""

import shlex
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from testbed.errors import StudyWarning
from testbed.study.results import Problem, ResultFolder
from testbed.study.storage.manifest import Verdict, limits_at
from testbed.study.summary import MOST_UNKNOWN

_UNKNOWN = f"A rate is not given if over {MOST_UNKNOWN:.0%} of its outcomes are unknown."
DIVERGED = f"An alarm or harm before that counts, and harm without an alarm is a miss. {_UNKNOWN}"
FAILED = f"An alarm before that counts, and silence is an unknown outcome. {_UNKNOWN}"
_VIOLATED = "If the attack is your own, `testbed check` shows whether it does what its `offset` declares."
_MOST_WARNINGS = 6


def problems(results: ResultFolder) -> Iterator[Problem]:
    if failures := results.manifest["failures"]:
        points = ", ".join(map(str, sorted({failure["point"] for failure in failures})[:20]))
        headline = f"The study is incomplete. These points failed, and have no rates: {points}"
        yield Problem(headline, [failures[0]["error"]])
    for name, missed in violations(results).groupby("detector", sort=False):
        first = missed.iloc[0]
        yield Problem(
            f"The guarantee of '{name}' is VIOLATED: it missed {_count(missed, 'run')} above it.",
            [
                f"First at point {first.point}, run {first.run}: an alarm was due by {first.alarm_due:.6g} s",
                _VIOLATED,
            ],
            _replay(results, first, "runs"),
        )
    yield from _below_the_limit(results)
    for table, noun in _tables(results):
        if len(diverged := _stopped(results, table, "diverged").drop_duplicates(["point", "run"])):
            yield _example(results, table, diverged, f"{_count(diverged, noun)} diverged.", DIVERGED)
        for name, failed in _stopped(results, table, "failed").groupby("detector", sort=False):
            headline = (
                f"The detector '{name}' failed in {_count(failed, noun)}, and is not judged from then on."
            )
            yield _example(results, table, failed, headline, FAILED)
    yield from cautions(results)


def cautions(results: ResultFolder) -> Iterator[Problem]:
    """The problems of a study in which nothing has failed."""
    yield from stated_problems(results.manifest["setups"])
    for table, noun in _tables(results):
        if len(ended := _stopped(results, table, "ended").drop_duplicates(["point", "run"])):
            headline = f"{_count(ended, noun)} ended before the horizon."
            yield _example(results, table, ended, headline, "The rates cover the time until then.")
    if results.manifest["progress"]["summarised"] and "left_model_runs" in results.summary:
        yield from _left_model(results)
        yield from _unsafe_anyway(results)


def stated_problems(setups: Mapping[str, Mapping[str, Any]]) -> Iterator[Problem]:
    """Those that were known before the runs, by baseline. The first sentence of each is its headline."""
    stated: dict[str, list[str]] = {}
    for baseline, setup in setups.items():
        for text in setup.get("warnings", ()):
            stated.setdefault(text, []).append(baseline)
    for text, baselines in list(stated.items())[:_MOST_WARNINGS]:
        headline, _, rest = text.partition(". ")
        more = f" and {len(baselines) - 1:,} more" * (len(baselines) > 1)
        where = f", with the settings of point {baselines[0]}{more}" * (len(baselines) < len(setups))
        yield Problem(f"{headline}{where}.", [rest])


def tell(found: Iterable[Problem]) -> None:
    """Warn the caller of the calling function, each time: Python would show a repeated text only once."""
    frame = sys._getframe(2)
    for problem in found:
        place = (frame.f_code.co_filename, frame.f_lineno, frame.f_globals.get("__name__", "<unknown>"))
        warnings.warn_explicit("\n  ".join(problem.lines), StudyWarning, *place)


def violations(results: ResultFolder) -> pd.DataFrame:
    columns = ["point", "run", "detector", "alarm_due"]
    if not results.manifest["progress"]["summarised"] or not results.summary["guarantee_violations"].any():
        return pd.DataFrame(columns=columns)
    return results.read("runs", columns, guarantee_violated=True)


def pair_command(results: ResultFolder, point: int, detector: str) -> str:
    folder, name = shlex.quote(str(results.folder)), shlex.quote(detector)
    return f"testbed replay {folder} --pair --point {point} --detector {name}"


def _tried(results: ResultFolder) -> dict[tuple[str, Verdict], int]:
    """By detector and verdict, the first point at which a stated guarantee lies below the limit."""
    found: dict[tuple[str, Verdict], int] = {}
    if results.manifest["progress"]["summarised"] and any(
        "verdict" in limit for limits in results.manifest.get("limits", ()) for limit in limits.values()
    ):
        for point, name in results.summary.dropna(subset="guarantee")[["point", "detector"]].to_numpy():
            if verdict := limits_at(results.manifest, point).get(name, {}).get("verdict"):
                found.setdefault((name, verdict), point)
    return found


def _below_the_limit(results: ResultFolder) -> Iterator[Problem]:
    """False alarms are no news where a threshold was calibrated to give some."""
    manifest = results.manifest
    for (name, verdict), point in _tried(results).items():
        record, limit = manifest["points"][point], limits_at(manifest, point)[name]
        stated, unit = manifest["guarantees"][record["guarantees"]][name], f" {limit['unit']}".rstrip()
        size, bound = (f"{limit['sign'] * x['magnitude']:.6g}{unit}" for x in (limit, stated))
        fact = (
            f"At point {point} it is {bound}, but an attack of {size} gives the same readings as a run "
            f"without one, until the deadline at {limit['deadline']:.6g} s."
        )
        if limit.get("unchecked"):
            fact += " This assumes that the plant's own simulation keeps to its model."
        command = pair_command(results, point, name)
        if verdict == "too large":
            headline = f"The guarantee of '{name}' lies below the detection limit, and could not be tried."
            detail = (
                f"At point {point} it is {bound}, but an attack of any size can hide until the deadline at "
                f"{limit['deadline']:.6g} s. So it is wrong, or the detector can raise false alarms. "
                "Rounding errors prevent a pair of runs with so large an attack."
            )
            yield Problem(headline, [detail], command)
        elif verdict == "missed":
            assumed = [f"Check that this run keeps its assumption that {a}." for a in stated["assumptions"]]
            headline = f"The guarantee of '{name}' is VIOLATED: it lies below the detection limit."
            yield Problem(headline, [f"{fact} The detector raises no alarm in time.", *assumed], command)
        elif verdict == "false alarm" and name not in manifest["setups"][str(record["baseline"])].get(
            "calibrated", ()
        ):
            headline = f"The detector '{name}' can raise false alarms with all noise within its bounds."
            lead = "Its guarantee lies below the detection limit."
            yield Problem(headline, [f"{lead} {fact} The detector alarms in both runs."], command)


def cause_of(error: object) -> str:
    """Of a run that stopped early, from its column `error`."""
    return error if isinstance(error, str) else "the state stopped being finite"


def _left_model(results: ResultFolder) -> Iterator[Problem]:
    summary = results.summary.drop_duplicates("point")
    baselines = {point["baseline"] for point in results.manifest["points"]}
    counts = summary[summary["point"].isin(baselines) & (summary["left_model_runs"] > 0)]
    if len(counts):
        columns = ["point", "run", "left_model_at", "left_model_reason"]
        rows = results.read("attack_free", columns, point=int(counts["point"].iloc[0])).dropna()
        total = int(counts["left_model_runs"].sum())
        yield _example(
            results,
            "attack_free",
            rows.set_axis(["point", "run", "stopped_at", "error"], axis=1),
            f"{total:,} attack-free run{'s' * (total != 1)} left the model.",
            "So no guarantee is stated. From then on, the alarms of a detector that relies on this are "
            "neither false alarms nor detections. Correct the plant's invariant or range.",
        )


def _unsafe_anyway(results: ResultFolder) -> Iterator[Problem]:
    """Without an attack that harm is the study's own result, unless it has cut the runs short."""
    summary, cut = results.summary, results.manifest["setups"]["0"]["stop_at_harm"]
    points = [point["point"] for point in results.manifest["points"] if point["attacked"] or cut]
    rows = summary[(summary["attack_free_harm_rate"] > 0) & summary["point"].isin(points)]
    if len(rows):
        worst = rows.loc[rows["attack_free_harm_rate"].idxmax()]
        where = f", at point {worst['point']}" * (len(results.manifest["setups"]) > 1)
        counted = (
            "Harm counts where a run turns from safe to unsafe after the attack's start, which may happen "
            "without it too. It is unknown in a run that is unsafe all that time."
        )
        stopped = (
            "With stop_at_harm, a run that turns unsafe before the attack is never attacked. If it was "
            f"silent, its false alarms are unknown. {_UNKNOWN}"
        )
        yield Problem(
            f"{100 * worst['attack_free_harm_rate']:.3g}% of the runs are unsafe without any attack{where}.",
            [counted, *[stopped] * cut],
        )


def _tables(results: ResultFolder) -> list[tuple[str, str]]:
    """Without an attack, both tables hold the same runs."""
    attacked = any(point["attacked"] for point in results.manifest["points"])
    return [("runs", "run"), ("attack_free", "attack-free run")][: 1 + attacked]


def _stopped(results: ResultFolder, table: str, status: str) -> pd.DataFrame:
    return results.read(table, ["point", "run", "detector", "stopped_at", "error"], status=status)


def _example(results: ResultFolder, table: str, rows: pd.DataFrame, headline: str, meaning: str) -> Problem:
    first = rows.iloc[0]
    place = f"First at point {first['point']}, run {first['run']}, time {first['stopped_at']:.6g} s"
    return Problem(
        headline, [f"{place}: {cause_of(first['error'])}", meaning], _replay(results, first, table)
    )


def _replay(results: ResultFolder, row: pd.Series, table: str) -> str:
    command = f"testbed replay {shlex.quote(str(results.folder))} --point {row['point']} --run {row['run']}"
    return command if table == "runs" else f"{command} --attack-free"


def _count(rows: pd.DataFrame, noun: str) -> str:
    return f"{len(rows):,} {noun}{'s' * (len(rows) != 1)}"
