"""What each run counts as in a comparison. The rules are those of the summary, or of the leaderboard."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from testbed.benchmark.outcomes import Outcomes, stacked, whole_case_weights
from testbed.benchmark.statistics import Observed
from testbed.jit import Bools, Floats
from testbed.study import summary
from testbed.study.control import COST
from testbed.study.results import ResultFolder

DETECTED, FALSE_ALARMS, DELAY, CAUGHT, HARM = (
    "detection_rate",
    "false_alarm_rate",
    "delay",
    "caught_before_harm",
    "harm_rate",
)
OF_A_DETECTOR, OF_THE_PLANT = (DETECTED, FALSE_ALARMS, DELAY, CAUGHT), (HARM, COST)
MEASURES = (*OF_A_DETECTOR, *OF_THE_PLANT)

_BOTH = ["run", "first_alarm", "false_alarm", "left_model_at"]
_ATTACKED = ["status", "attack_start", "detected", "delay", "unsafe_at", "harmed", "harm_delay", "stopped_at"]
_SINCE_FORMAT_2 = ("left_model_at", "harmed", "harm_delay")


@dataclass(frozen=True)
class Measured:
    """One detector's runs. Arrays are (cases, runs), and a study's point is one case.

    observed  by measure. One that no run counts towards is absent, and one with too many unknown outcomes
              has no weights. A miss has an infinite delay
    watched   seconds from the attack's start to the horizon
    horizon   in seconds, of a study
    repeated  whether these are one trial over and over, as on a recording with nothing drawn at random
    """

    observed: dict[str, Observed]
    watched: Floats
    horizon: float = math.nan
    repeated: bool = False


def of_point(results: ResultFolder, point: int, detector: str, runs: int) -> Measured:
    """Of the first `runs` runs. Only this detector's rows are held in memory."""
    baseline = results.manifest["points"][point]["baseline"]
    setup, recorded = results.manifest["setups"][str(baseline)], results.kind.name == "recording"
    further = [COST] * bool(setup.get("weighted")) + ["score"] * recorded
    rows = _rows(results, "runs", point, detector, ["run", *_ATTACKED, *further], runs)
    twins = _rows(results, "attack_free", baseline, detector, _BOTH, runs)
    attacked = rows["attack_start"].notna().to_numpy()
    detected = summary.detections(rows, twins, detector in setup.get("relying", ()))
    shares = {
        DETECTED: (detected, attacked),
        FALSE_ALARMS: (twins["false_alarm"], np.full(runs, not recorded)),
        CAUGHT: (summary.caught_in_time(rows, detected), attacked & rows["harm_delay"].notna().to_numpy()),
        HARM: (rows["harmed"], (attacked | ~attacked.any()) & (not recorded)),
    }
    observed = {name: _share(*share) for name, share in shares.items() if share[1].any()}
    if attacked.any():
        hit, weights, perhaps = observed[DETECTED]
        delay = rows["delay"].to_numpy(float)
        silent = np.nan_to_num(np.fmin(delay, (rows["stopped_at"] - rows["attack_start"]).to_numpy(float)))
        soonest = np.where(hit, delay, np.where(perhaps, np.maximum(silent, 0.0), np.inf))
        observed[DELAY] = Observed(np.where(hit, delay, np.inf), weights, soonest)
    if COST in further:  # one unknown cost could be any size
        cost = rows[COST].to_numpy(float)[None]
        observed[COST] = Observed(cost, np.full(cost.shape, np.isfinite(cost).all()), cost)
    repeated = recorded and len(rows[["attack_start", "delay", "score"]].drop_duplicates()) == 1
    watched = setup["horizon"] - rows["attack_start"].to_numpy(float)[None]
    return Measured(observed, watched, setup["horizon"], repeated)


def of_cases(cases: Sequence[Outcomes], runs: int) -> Measured:
    """Of a benchmark, in which each plant weighs the same."""
    attacked, hit, harmed, caught, delay, start = (
        stacked(cases, key)[:, :runs] for key in ("attacked", "hit", "harmed", "caught", "delay", "start")
    )
    false_alarm = stacked(list({case.plant: case for case in cases}.values()), "false_alarm")[:, :runs]
    weight = whole_case_weights(cases)[:, None]
    counted = {
        DETECTED: (hit, weight * attacked),
        FALSE_ALARMS: (false_alarm, np.ones(false_alarm.shape, dtype=bool)),
        DELAY: (np.where(hit, delay, np.inf), weight * attacked),
        CAUGHT: (caught, weight * harmed),
    }
    observed = {name: Observed(x, weights, x) for name, (x, weights) in counted.items() if weights.any()}
    return Measured(observed, stacked(cases, "horizon")[:, None] - start)


def watch_alike(own: Measured, other: Measured) -> bool:
    """Whether two unpaired sides have one horizon, and random starts that differ no more than two draws do
    (Kolmogorov and Smirnov's test at 1%)."""
    first, second = (np.sort(side.watched[~np.isnan(side.watched)]) for side in (own, other))
    if own.horizon != other.horizon or not (np.ptp(first) and np.ptp(second)):
        return False
    both = np.append(first, second)
    below = [times.searchsorted(both, "right") / len(times) for times in (first, second)]
    return bool(np.abs(below[0] - below[1]).max() < 1.63 * math.sqrt(1 / len(first) + 1 / len(second)))


def censored(own: Measured, other: Measured) -> Observed:
    """The delays, with a miss as the whole time that its run was watched. A side that was watched for longer
    is cut to the other's times, the shortest to the shortest and so on, or it would look slower for that
    alone."""
    delays, weights, otherwise = own.observed[DELAY]
    until = np.zeros(own.watched.shape)
    for case, (times, others) in enumerate(zip(own.watched, other.watched, strict=True)):
        order = np.argsort(times, kind="stable")[: np.count_nonzero(~np.isnan(times))]
        until[case, order] = times[order]
        if len(others := np.sort(others[~np.isnan(others)])) and len(order):
            ranks = (2 * np.arange(len(order)) + 1) * len(others) // (2 * len(order))
            until[case, order] = np.minimum(times[order], others[ranks])
    return Observed(np.minimum(delays, until), weights, np.minimum(otherwise, until))


def _share(outcomes: pd.Series, counted: Bools) -> Observed:
    outcomes = outcomes.astype("boolean")
    known, perhaps = (outcomes.to_numpy(bool, na_value=unknown)[None] for unknown in (False, True))
    return Observed(known, counted[None] & summary.known_enough(outcomes[counted]), perhaps)


def _rows(
    results: ResultFolder, table: str, point: int, detector: str, columns: list[str], runs: int
) -> pd.DataFrame:
    if results.manifest["format_version"] > 1:
        return results.read(table, columns, point=point, detector=detector).iloc[:runs]
    stored = [column for column in columns if column not in _SINCE_FORMAT_2]
    rows = results.read(table, stored, point=point, detector=detector).iloc[:runs]
    return _with_harm(rows) if table == "runs" else rows.assign(left_model_at=np.nan)


def _with_harm(rows: pd.DataFrame) -> pd.DataFrame:
    """Format 1 holds only the first time that a run was unsafe. If that is before the attack, it does not
    show whether the attack did harm."""
    start, unsafe_at = rows["attack_start"], rows["unsafe_at"]
    earlier, wait = unsafe_at < start, unsafe_at - start
    unknown = earlier | (unsafe_at.isna() & (rows["status"] == "diverged"))
    at_the_alarm = np.isclose(start + rows["delay"], unsafe_at, rtol=1e-9, atol=0)
    return rows.assign(
        harmed=unsafe_at.notna().astype("boolean").mask(unknown),
        harm_delay=wait.mask(at_the_alarm, rows["delay"]).mask(earlier),
    )
