"""The searches, as users call them."""

from dataclasses import replace
from os import PathLike
from typing import Annotated, Literal

import pandas as pd
from pydantic import Field

from testbed.api.results import Results
from testbed.api.study import Study
from testbed.errors import ConfigError
from testbed.search.kind import SearchKind
from testbed.search.rare import Rare
from testbed.search.scope import deadline_of
from testbed.search.smallest import Smallest
from testbed.search.worst import Worst
from testbed.settings import Count, Positive, Real, validated
from testbed.study.execution import execute
from testbed.study.problems import tell
from testbed.study.rare.subset import PER_LEVEL, REPEATS
from testbed.study.running.runner import Execution


def smallest_detected(
    study: Study,
    probability: float = 0.9,
    *,
    key: str | None = None,
    by: str | float | None = None,
    out: str | PathLike[str] | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Find the smallest attack that each detector detects with a given probability.

    Args:
        study: Its plant, attack and detectors. Each magnitude that is tried gets `study.runs` runs.
        probability: Of detection, between 0 and 1.
        key: The attack's key to search. By default the swept one, or else the size or the slope. Its sweep or
            its `{low, high}` is the range.
        by: An alarm counts only until the event of this name, or for so many seconds after the attack's
            start.
        out: A folder for the tables, which `testbed.load` opens. An unfinished search in it is continued.
        workers: The number of processes. Each takes one detector at a time.
        progress: Show a progress bar.

    Returns:
        One row for each detector. `smallest` is the magnitude, in the key's unit, and `smallest_low` and
        `smallest_high` are its 95% interval.

    Examples:
        >>> import testbed
        >>> from attacks import Bias
        >>> from plants import TrainGate
        >>> from testbed.detectors import Residual
        >>> study = testbed.Study(plant=TrainGate(), attack=Bias(), detectors=[Residual()], horizon=2)
        >>> found = testbed.smallest_detected(study, 0.9, workers=1).iloc[0]
        >>> bool(0 < found["smallest"] < found["guarantee"])
        True
    """
    probability = validated("probability", probability, Annotated[Positive, Field(lt=1)])
    options = {"kind": "smallest", "probability": probability, "by": deadline_of(by), "key": _key(key)}
    results = _searched(study, Smallest(options), out, Execution(workers=workers, progress=progress))
    tell(results.kind.problems(results))
    return results.summary


def worst_missed(
    study: Study,
    goal: Literal["magnitude", "harm"] = "magnitude",
    *,
    key: str | None = None,
    by: str | float | None = None,
    claim: float | None = None,
    generations: int = 60,
    out: str | PathLike[str] | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Find the largest attack that each detector misses, or the most harm before its alarm.

    The search chooses the noise within its bounds, the plant's uncertain parameters, and every key of the
    attack that is given as `{low, high}`. What it finds is a real run, so the true worst case is at least as
    bad.

    Args:
        study: Its plant, attack and detectors. Each generation tries `study.runs` candidates.
        goal: What to make as large as possible.
        key: The attack's key to search. By default the swept one, or else the size or the slope. Its sweep or
            its `{low, high}` is the range.
        by: The deadline: the name of an event, or seconds after the attack's start. By default it is that of
            the detector's guarantee, or without one the end of the run.
        claim: A magnitude above which detection is said to be certain, to test in place of the guarantee.
        generations: How many batches of candidates are simulated.
        out: A folder for the tables and the worst runs, which `testbed.load` opens. An unfinished search in
            it is continued.
        workers: The number of processes. Each takes one detector at a time.
        progress: Show a progress bar.

    Returns:
        One row for each detector. `magnitude` is the largest miss, in the key's unit, `bound` the guarantee
        or the claim, and `broken` whether a miss lies beyond it. `detection_limit` is what no detector that
        is free of false alarms can be sure of by the deadline. The search also starts from its pair of runs.
    """
    options = {
        "kind": "worst",
        "goal": validated("goal", goal, Literal["magnitude", "harm"]),
        "by": deadline_of(by),
        "claim": validated("claim", claim, Real | None),
        "generations": validated("generations", generations, Count),
        "key": _key(key),
    }
    if goal == "harm" and claim is not None:
        raise ConfigError("claim", "bounds a magnitude, so it does not go with the goal harm")
    results = _searched(study, Worst(options), out, Execution(workers=workers, progress=progress))
    tell(results.kind.problems(results))
    return results.summary


def rare_event(
    study: Study,
    event: Literal["false_alarm", "miss", "harm"] = "false_alarm",
    *,
    by: str | float | None = None,
    probability: float | None = None,
    mean_time: float | None = None,
    per_level: int | None = None,
    repeats: int = REPEATS,
    lowest: float | None = None,
    out: str | PathLike[str] | None = None,
    workers: int | None = None,
    batch: int | None = None,
    cluster: str | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Estimate a probability that is too small for a study, or find the threshold that gives one.

    It uses subset simulation over all that a run draws. A factor of ten takes about
    `2 * per_level * repeats` runs.

    Args:
        study: Its plant, detectors and horizon, and for a miss or harm its attack.
        event: A `false_alarm` in an attack-free run, a `miss` of the attack, or `harm` before an alarm.
        by: For a miss or harm, the deadline: the name of an event, or seconds after the attack's start. By
            default it is the end of the run.
        probability: Find each detector's threshold for this probability of a false alarm within the horizon.
        mean_time: Find its threshold for this mean time between false alarms, in seconds. The detector must
            have settled by the middle of the horizon.
        per_level: The runs at each level of each repeat, at least 100. By default `study.runs`, and at least
            2,500.
        repeats: Independent estimates, at least 5. The interval comes from their spread.
        lowest: The probability at which the search gives up on an event, by default 1e-12.
        out: A folder for the tables, which `testbed.load` opens. An unfinished search in it is continued.
        workers: The number of processes. Each takes a few repeats at a time.
        batch: The most runs that are simulated at once.
        cluster: The address of a Dask scheduler, whose workers take the repeats.
        progress: Show a progress bar.

    Returns:
        One row for each detector. `probability` is the estimate, `probability_low` and `probability_high` are
        its 95% interval, and `runs` counts all that were simulated. `threshold` and `mean_time` have such
        ends too where they are sought. Unless `outcome` is "found" there is no estimate, and
        `probability_high` is the upper bound that the search did establish.

    Examples:
        `Random` alarms in a given share of the runs, here one in a million:

        >>> import testbed
        >>> from plants import TrainGate
        >>> from testbed.detectors import Random
        >>> study = testbed.Study(plant=TrainGate(), detectors=[Random(rate=1e-6)], horizon=0.1)
        >>> found = testbed.rare_event(study, per_level=500, repeats=10, workers=1).iloc[0]
        >>> found["outcome"], bool(found["probability_low"] < 1e-6 < found["probability_high"])
        ('found', True)
    """
    small = Annotated[Positive, Field(ge=1e-30, lt=1)] | None
    if per_level is None and isinstance(study, Study):
        per_level = max(study.runs, PER_LEVEL)
    options = {
        "kind": "rare",
        "event": validated("event", event, Literal["false_alarm", "miss", "harm"]),
        "by": deadline_of(by),
        "probability": validated("probability", probability, small),
        "mean_time": validated("mean_time", mean_time, Annotated[Positive, Field(le=1e25)] | None),
        "per_level": validated("per_level", per_level, Annotated[Count, Field(ge=100, le=10**6)] | None),
        "repeats": validated("repeats", repeats, Annotated[Count, Field(ge=5, le=1000)]),
        "lowest": validated("lowest", lowest, small) or 1e-12,
    }
    if probability is not None and mean_time is not None:
        raise ConfigError("mean_time", "sets the threshold, and so does probability. Give one of them")
    if probability is not None or mean_time is not None:
        if event != "false_alarm":
            raise ConfigError("event", f"a threshold is found for false alarms, not for {event}")
        if lowest is not None:
            raise ConfigError("lowest", "has no effect where a threshold is sought")
    if event == "false_alarm" and by is not None:
        raise ConfigError("by", "is the deadline of a miss or of harm. For false alarms, set the horizon")
    how = Execution(workers=workers, batch=batch, cluster=cluster, progress=progress)
    results = _searched(study, Rare(options), out, how, needs_attack=event != "false_alarm")
    tell(results.kind.problems(results))
    return results.summary


def _key(key: object) -> str | None:
    return None if key is None else f"attack.{validated('key', key, str).removeprefix('attack.')}"


def _searched(
    study: Study, kind: SearchKind, out: str | PathLike[str] | None, how: Execution, needs_attack: bool = True
) -> Results:
    if not isinstance(study, Study):
        raise ConfigError("study", f"should be a testbed.Study, not {type(study).__name__}")
    if study.attack is None and needs_attack:
        raise ConfigError("attack", "a search needs one, such as attack=bias")
    if not study.detectors:
        raise ConfigError("detectors", "a search needs at least one, such as detectors=residual")
    return execute(study, kind, out, replace(how, stop_on_failure=True), Results)
