"""What independent repeats show together: a probability or a threshold, or why they cannot tell."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import bdtr, bdtrc, stdtrit

from testbed.jit import Floats
from testbed.study.rare.repeats import by_scales
from testbed.study.rare.subset import LEAST_NESTED, Ending
from testbed.study.summary import MOST_UNKNOWN, binomial_interval

FOUND, DISAGREE, MISLEADS = Ending.FOUND.value, "repeats disagree", "score misleads"
NOT_JUDGED, NOT_SETTLED = "not judged", "not settled"
LEVELS, SCALES, PLAIN = "levels", "scales", "plain runs"
REASONS = {
    Ending.LOWEST: "no run reached the event. It is too rare for this search, or bounded noise rules it out",
    Ending.FLAT: "the score stopped rising, so nothing leads on to rarer runs. It takes only a few values, "
    "or bounded noise lets it go no further",
    Ending.STUCK: "the chains stopped moving. Either the score jumps at the smallest change of the noise, or "
    "a component draws outside `batch.stream`",
    DISAGREE: "the repeats differ too much for an estimate. More runs per level may help",
    MISLEADS: "a rising score does not lead to the likeliest cause of the event, so only plain runs count",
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


def curve_of(repeats: pd.DataFrame, row: dict[str, Any]) -> pd.DataFrame:
    """The curve that goes with this row of the summary. Where the levels are in doubt, it ends with what the
    plain runs show."""
    curve = _curve(repeats)
    if row["ladder"] == LEVELS:
        return curve
    return curve[curve["probability"] * repeats["plain_runs"].sum() >= _ENOUGH_EVENTS]


def _curve(repeats: pd.DataFrame) -> pd.DataFrame:
    """The probability that the guide exceeds each value, as far as the repeats agree and chains moved."""
    guide = np.unique(np.concatenate(repeats["guide"].tolist()))
    mean, low, high, error = pooled(_at(repeats, "above", guide))
    sound = ~np.logical_or.accumulate((error > _MOST_ERROR) & (mean < 0.1))
    if _stuck(repeats):
        sound &= guide <= repeats["reached"][repeats["ending"] == Ending.STUCK].median()
    columns = {"guide": guide, "probability": mean, "probability_low": low, "probability_high": high}
    return pd.DataFrame(columns)[sound]


def probability_of(repeats: pd.DataFrame, lowest: float) -> dict[str, Any]:
    """A row of the summary. As in a study's, the upper end holds whatever the unknown outcomes are.

    Either ladder can lose a cause and come out too low, so the upper end is the higher of theirs."""
    if not repeats["plain_runs"].all():
        return _row(repeats, NOT_JUDGED, PLAIN, np.nan, np.nan, np.nan)
    runs, events, unjudged = (int(repeats[f"plain_{name}"].sum()) for name in ("runs", "events", "unknown"))
    plain = events / runs, binomial_interval(events, runs)[0], binomial_interval(events + unjudged, runs)[1]
    scaled = by_scales(repeats)
    first, second = (_Estimate.of(own["probability"], own["unknown"]) for own in (repeats, scaled))
    unknown = float(max(repeats["unknown"].mean(), scaled["unknown"].mean()))
    high = max(first.high, second.cap)

    def fits(low: float, high: float) -> bool:
        return bool(bdtr(events, runs, low) > _DOUBT and bdtrc(events - 1, runs, high) > _DOUBT)

    if unknown > min(max(first.mean, second.mean), MOST_UNKNOWN):
        return _row(repeats, NOT_JUDGED, PLAIN, np.nan, 0.0, plain[2])
    if events and not repeats["levels"].any():
        return _row(repeats, FOUND, PLAIN, *plain)
    if _stuck(repeats):
        outcome = Ending.STUCK.value
    elif repeats["rivals"].mean() > _MOST_RIVALS * first.mean:
        outcome = MISLEADS
    elif first.error <= _MOST_ERROR and fits(first.low, first.high):
        outcome = MISLEADS if second.refutes(first) else FOUND
    elif second.mean > max(first.high, lowest):
        outcome = MISLEADS
    else:
        outcome = DISAGREE if first.mean > lowest else _usual_ending(repeats)
    sound = _nested(scaled) and second.error <= _MOST_ERROR and fits(second.low, second.high)
    if sound and (second.low > first.mean if outcome == FOUND else second.high > first.mean):
        return _row(repeats, FOUND, SCALES, second.mean, second.low, second.high)
    if outcome == FOUND:
        return _row(repeats, FOUND, LEVELS, first.mean, first.low, high)
    if events >= _ENOUGH_EVENTS:
        return _row(repeats, FOUND, PLAIN, *plain)
    # The event lies beyond each of these values of the guide, so it is no likelier than they are.
    curve = _curve(repeats)
    short = curve["probability_high"][curve["guide"] < repeats["goal"].iloc[0]]
    if outcome in (Ending.LOWEST, Ending.FLAT) and len(short) and fits(first.low, first.high):
        return _row(
            repeats, outcome, LEVELS, np.nan, 0.0, min(plain[2], max(short.min() + unknown, high, lowest))
        )
    return _row(repeats, outcome, PLAIN, np.nan, 0.0, plain[2])


def threshold_of(repeats: pd.DataFrame, probability: float, quarters: Sequence[float] = ()) -> dict[str, Any]:
    """A row of the summary: the lowest threshold from which on a false alarm has at most this probability,
    and what that is at the threshold. With the ends of the run's `quarters`, the mean time too."""
    scaled, nothing = by_scales(repeats), (np.nan,) * 3
    unknown = float(max(repeats["unknown"].mean(), scaled["unknown"].mean()))
    outcome, threshold = _crossing(repeats, probability, unknown)
    other, other_threshold = _crossing(scaled, probability, unknown)
    sound, ladder = other == FOUND and _nested(scaled), LEVELS

    def at(own: pd.DataFrame, value: float) -> _Estimate:
        return _Estimate.of(_at(own, "above", np.array([value]))[:, 0], unknown)

    chance: tuple[float, ...] = nothing
    if outcome == FOUND:
        first, second = at(repeats, threshold[0]), at(scaled, threshold[0])
        chance = first.mean, first.low, max(first.high, second.cap)
        threshold = *threshold[:2], max(threshold[2], other_threshold[2] if other == FOUND else -np.inf)
        if second.refutes(first) or (sound and second.low > first.mean):
            outcome, ladder = MISLEADS, PLAIN
    if outcome != FOUND and sound:
        second = at(scaled, other_threshold[0])
        if at(repeats, other_threshold[0]).mean <= second.high:
            outcome, ladder, threshold, chance = FOUND, SCALES, other_threshold, second[:3]
    if (
        outcome == FOUND
        and quarters
        and _drifts(scaled if ladder == SCALES else repeats, threshold[0], quarters)
    ):
        outcome = NOT_SETTLED
    if outcome != FOUND:
        threshold = chance = nothing
    row = _row(repeats, outcome, ladder, *chance) | _with_interval("threshold", threshold)
    if quarters:
        with np.errstate(divide="ignore"):
            times = (quarters[1] - quarters[3]) / np.log1p(-np.array(chance))
        row |= _with_interval("mean_time", times[[0, 2, 1]].tolist())
    return row


class _Estimate(NamedTuple):
    """What `pooled` gives for one ladder, with the unknown outcomes in `high`. `cap` is the upper end without
    the allowance for skew, which is vast where only a few repeats came through."""

    mean: float
    low: float
    high: float
    error: float
    cap: float

    @staticmethod
    def of(estimates: ArrayLike, unknown: ArrayLike) -> "_Estimate":
        mean, low, high, error = map(float, pooled(np.asarray(estimates)))
        most, least, highest, _ = map(float, pooled(np.asarray(np.add(estimates, unknown))))
        cap = min(most * (1 + math.log(most / least)), 1.0) if least else 0.0
        return _Estimate(mean, low, max(high, highest), error, cap)

    def refutes(self, other: "_Estimate") -> bool:
        return self.low > other.high or self.mean > 2 * other.high


def _crossing(repeats: pd.DataFrame, probability: float, unknown: float) -> tuple[str, tuple[float, ...]]:
    """The outcome, and if that is FOUND, the threshold with its interval."""
    guide, mean, low, high = _curve(repeats).to_numpy().T
    at, first, last = (
        int(np.flatnonzero(p > probability).max(initial=-1)) + 1 for p in (mean, low, high + unknown)
    )
    if unknown > min(probability / 2, MOST_UNKNOWN):
        return NOT_JUDGED, ()
    if at == len(guide):
        outcome = Ending.STUCK.value if _stuck(repeats) else _usual_ending(repeats)
        return DISAGREE if outcome == Ending.LOWEST else outcome, ()
    return FOUND, (guide[at], guide[first], guide[last] if last < len(guide) else np.inf)


def _nested(scaled: pd.DataFrame) -> bool:
    return bool(scaled["nested"].median() >= LEAST_NESTED)


def _row(repeats: pd.DataFrame, outcome: str, ladder: str, *probability: float) -> dict[str, Any]:
    return {
        "detector": repeats["detector"].iloc[0],
        "outcome": outcome,
        **_with_interval("probability", probability),
        "ladder": ladder,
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
