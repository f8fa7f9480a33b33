"""What independent repeats show together: a probability or a threshold, or why they cannot tell."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtr, bdtrc, stdtrit

from testbed.jit import Floats
from testbed.study.rare.subset import Ending
from testbed.study.summary import MOST_UNKNOWN, binomial_interval

FOUND, DISAGREE, MISLEADS = Ending.FOUND.value, "repeats disagree", "score misleads"
NOT_JUDGED, NOT_SETTLED = "not judged", "not settled"
REASONS = {
    Ending.LOWEST: "no run reached the event. It is too rare for this search, or bounded noise rules it out",
    Ending.FLAT: "the score stopped rising, so nothing leads on to rarer runs. It takes only a few values, "
    "or bounded noise lets it go no further",
    Ending.STUCK: "the chains stopped moving. Either the score jumps at the smallest change of the noise, or "
    "a component draws outside `batch.stream`",
    DISAGREE: "the repeats differ too much for an estimate. More runs per level may help",
    MISLEADS: "its alarms do not follow from its peak score, so only plain runs count",
    NOT_JUDGED: "too many runs failed, diverged, ended early or left the model, or were never attacked",
    NOT_SETTLED: "its rate of false alarms still changes in the second half of the run. Lengthen the horizon",
}
_MOST_ERROR = 1 / 3
"""Repeats agree if their mean has a standard error of at most this share of itself."""
_MOST_STUCK, _MOST_RIVALS, _ENOUGH_EVENTS, _DOUBT, _MOST_DRIFT = 0.25, 10, 10, 1e-3, 1.25


def pooled(estimates: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Of repeats along the first axis: the mean, its 95% interval, and its relative standard error r.

    The interval is Student's for the logarithm of the mean. A set of repeats that lacks a high one has both a
    low mean and a low r, so the upper end also gets the Edgeworth term for the skew of a log-normal law."""
    count, mean = len(estimates), estimates.mean(axis=0)
    shares = np.divide(estimates, mean, out=np.zeros_like(estimates), where=mean > 0)
    r, t = np.where(mean > 0, shares.std(axis=0, ddof=1) / math.sqrt(count), 1.0), stdtrit(count - 1, 0.975)
    return mean, mean * np.exp(-t * r), np.minimum(mean * np.exp(t * r + (t**2 + 1) * r**2 / 2), 1.0), r


def curve_of(repeats: pd.DataFrame) -> pd.DataFrame:
    """The probability that the guide exceeds each value, as far as the repeats agree and chains moved."""
    guide = np.unique(np.concatenate(repeats["guide"].tolist()))
    mean, low, high, error = pooled(_at(repeats, "above", guide))
    sound = ~np.logical_or.accumulate((error > _MOST_ERROR) & (mean < 0.1))
    if _stuck(repeats):
        sound &= guide <= repeats["reached"][repeats["ending"] == Ending.STUCK].median()
    columns = {"guide": guide, "probability": mean, "probability_low": low, "probability_high": high}
    return pd.DataFrame(columns)[sound]


def probability_of(repeats: pd.DataFrame, curve: pd.DataFrame, lowest: float) -> dict[str, Any]:
    """A row of the summary. As in a study's, the upper end holds whatever the unknown outcomes are."""
    if not repeats["plain_runs"].all():
        return _row(repeats, NOT_JUDGED, np.nan, np.nan, np.nan)
    runs, events, unjudged = (int(repeats[f"plain_{name}"].sum()) for name in ("runs", "events", "unknown"))
    plain = events / runs, binomial_interval(events, runs)[0], binomial_interval(events + unjudged, runs)[1]
    mean, low, high, error = map(float, pooled(repeats["probability"].to_numpy()))
    unknown = float(repeats["unknown"].mean())
    high = max(high, float(pooled((repeats["probability"] + repeats["unknown"]).to_numpy())[2]))
    fits = bdtr(events, runs, low) > _DOUBT and bdtrc(events - 1, runs, high) > _DOUBT
    if unknown > min(mean, MOST_UNKNOWN):
        outcome = NOT_JUDGED
    elif events and not repeats["levels"].any():
        return _row(repeats, FOUND, *plain)
    elif _stuck(repeats):
        outcome = Ending.STUCK.value
    elif repeats["rivals"].mean() > _MOST_RIVALS * mean:
        outcome = MISLEADS
    elif error <= _MOST_ERROR and fits:
        return _row(repeats, FOUND, mean, low, high)
    else:
        outcome = DISAGREE if mean > lowest else _usual_ending(repeats)
    if events >= _ENOUGH_EVENTS and outcome != NOT_JUDGED:
        return _row(repeats, FOUND, *plain)
    # The event lies beyond each of these values of the guide, so it is no likelier than they are.
    short = curve["probability_high"][curve["guide"] < repeats["goal"].iloc[0]]
    led = len(short) and fits and outcome != MISLEADS
    return _row(repeats, outcome, np.nan, 0.0, min(plain[2], max(short.min() + unknown, high) if led else 1))


def threshold_of(
    repeats: pd.DataFrame, curve: pd.DataFrame, probability: float, quarters: Sequence[float] = ()
) -> dict[str, Any]:
    """A row of the summary: the lowest threshold from which on a false alarm has at most this probability,
    and what that is at the threshold. With the ends of the run's `quarters`, the mean time too."""
    unknown = float(repeats["unknown"].mean())
    guide, mean, low, high = curve.to_numpy().T
    high = np.minimum(high + unknown, 1.0)
    at, first, last = (int(np.flatnonzero(p > probability).max(initial=-1)) + 1 for p in (mean, low, high))
    if unknown > min(probability / 2, MOST_UNKNOWN):
        outcome = NOT_JUDGED
    elif at == len(guide):
        outcome = Ending.STUCK.value if _stuck(repeats) else _usual_ending(repeats)
        outcome = DISAGREE if outcome == Ending.LOWEST else outcome
    else:
        outcome = NOT_SETTLED if quarters and _drifts(repeats, guide[at], quarters) else FOUND
    threshold = chance = (np.nan,) * 3
    if outcome == FOUND:
        threshold = guide[at], guide[first], guide[last] if last < len(guide) else np.inf
        chance = mean[at], low[at], high[at]
    row = _row(repeats, outcome, *chance) | _with_interval("threshold", threshold)
    if quarters:
        with np.errstate(divide="ignore"):
            times = (quarters[1] - quarters[3]) / np.log1p(-np.array(chance))
        row |= _with_interval("mean_time", times[[0, 2, 1]].tolist())
    return row


def _row(repeats: pd.DataFrame, outcome: str, *probability: float) -> dict[str, Any]:
    return {
        "detector": repeats["detector"].iloc[0],
        "outcome": outcome,
        **_with_interval("probability", probability),
        **{name: int(repeats[name].sum()) for name in ("runs", "failed_runs", "diverged_runs")},
        "error": next(iter(repeats["error"].dropna()), None),
    }


def _with_interval(name: str, values: Sequence[float]) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), map(float, values), strict=True))


def _at(repeats: pd.DataFrame, column: str, guide: Floats) -> Floats:
    """(repeats, values): each repeat's curve, which is a staircase."""
    pairs = zip(repeats["guide"], repeats[column], strict=True)
    return np.array([np.append(1.0, own)[np.searchsorted(grid, guide, side="right")] for grid, own in pairs])


def _stuck(repeats: pd.DataFrame) -> bool:
    return bool((repeats["ending"] == Ending.STUCK).mean() > _MOST_STUCK)


def _usual_ending(repeats: pd.DataFrame) -> str:
    ending = str(repeats["ending"].mode().iloc[0])
    return DISAGREE if ending == FOUND else ending


def _drifts(repeats: pd.DataFrame, threshold: float, quarters: Sequence[float]) -> bool:
    """Whether first alarms clearly come at different rates in the last two quarters."""
    both, early = (
        -np.log1p(-np.minimum(_at(repeats, column, np.array([threshold]))[:, 0], 1 - 1e-9))
        for column in ("above", "early")
    )
    third, fourth = early / (quarters[2] - quarters[1]), (both - early) / (quarters[3] - quarters[2])
    slower, faster = sorted((third.mean(), fourth.mean()))
    error = (third - fourth).std(ddof=1) / math.sqrt(len(both))
    return bool(faster > _MOST_DRIFT * slower and faster - slower > stdtrit(len(both) - 1, 0.9975) * error)
