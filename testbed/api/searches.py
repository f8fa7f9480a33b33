"""The searches over an attack's magnitude, as users call them."""

from os import PathLike
from typing import Annotated, Literal

import pandas as pd
from pydantic import Field

from testbed.api.results import Results
from testbed.api.study import Study
from testbed.errors import ConfigError
from testbed.search.kind import SearchKind
from testbed.search.scope import deadline_of
from testbed.search.smallest import Smallest
from testbed.search.worst import Worst
from testbed.settings import Count, Positive, Real, validated
from testbed.study.execution import execute
from testbed.study.problems import tell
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
    results = _searched(study, Smallest(options), out, workers, progress)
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
    results = _searched(study, Worst(options), out, workers, progress)
    tell(results.kind.problems(results))
    return results.summary


def _key(key: object) -> str | None:
    return None if key is None else f"attack.{validated('key', key, str).removeprefix('attack.')}"


def _searched(
    study: Study, kind: SearchKind, out: str | PathLike[str] | None, workers: int | None, progress: bool
) -> Results:
    if not isinstance(study, Study):
        raise ConfigError("study", f"should be a testbed.Study, not {type(study).__name__}")
    if study.attack is None:
        raise ConfigError("attack", "a search needs one, such as attack=bias")
    if not study.detectors:
        raise ConfigError("detectors", "a search needs at least one, such as detectors=residual")
    return execute(
        study, kind, out, Execution(workers=workers, stop_on_failure=True, progress=progress), Results
    )
