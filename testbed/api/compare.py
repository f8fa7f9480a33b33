"""`compare`, as users call it."""

from collections.abc import Sequence
from os import PathLike

from testbed.api.results import Results
from testbed.api.tree import load
from testbed.comparing import matching
from testbed.comparing.differences import Question, differences, failed_points
from testbed.comparing.measures import MEASURES
from testbed.errors import ConfigError, TestbedError, unknown
from testbed.settings import Whole, validated
from testbed.views.comparison import comparison
from testbed.views.stored import Stored
from testbed.views.table import Table


def compare(
    first: Results | str | PathLike[str],
    second: Results | str | PathLike[str] | None = None,
    *,
    detector: str | None = None,
    rival: str | None = None,
    points: tuple[int, int] | None = None,
    measures: str | Sequence[str] | None = None,
) -> Table:
    """Test whether two detectors, two points of a sweep or two studies differ by more than chance.

    One study gives a test for each two of its detectors, at each point. Of two studies, each detector meets
    its namesake, at the points with the same swept values. The tests are paired if both sides have the same
    seed, since their runs then share their noise. Otherwise they are unpaired, and a note says so.

    Args:
        first: The finished results of a study, a sweep, a benchmark or a recording, or their folder.
        second: Other results of the same kind.
        detector: Only this detector on the first side.
        rival: Only this detector on the second side.
        points: The numbers of two points to set against each other, one on each side. Without `second`,
            both are points of `first`.
        measures: Some of `detection_rate`, `false_alarm_rate`, `delay`, `caught_before_harm`, `harm_rate`
            and `control_cost`. By default all that the sides have. Fewer tests need less correction.

    Returns:
        A table, which prints, shows in a notebook and has `to_latex`. Its `to_frame()` has a row for each
        test, with the `point` and `rival_point` (of a benchmark, the `plant`), the swept keys, `detector`,
        `rival`, `measure`, `value`, `rival_value`, `difference`, the ends of its 95% interval in
        `difference_low` and `difference_high`, `p_value`, Holm's `p_adjusted`, `paired`, `test`, `runs` and
        `rival_runs`. Rates are shares from 0 to 1. `delay` is the mean in seconds, in which a miss counts
        with the whole time from the attack's start to the horizon.

    Raises:
        TestbedError: For a search, an unfinished study, or results that have nothing in common.

    Examples:
        >>> import testbed
        >>> study = testbed.Study(
        ...     plant="train_gate", attack="bias", detectors=["residual", "guard"], runs=10, horizon=2
        ... )
        >>> tests = testbed.compare(study.run(workers=1), measures="detection_rate").to_frame()
        >>> tests[["detector", "rival", "difference", "p_value"]].round(4).values.tolist()
        [['residual', 'guard', 1.0, 0.002]]
    """
    own = _opened("first", first)
    other = own if second is None else _opened("second", second)
    detector, rival = validated("detector", detector, str | None), validated("rival", rival, str | None)
    points = validated("points", points, tuple[Whole, Whole] | None)
    wanted = validated("measures", [measures] if isinstance(measures, str) else measures, list[str] | None)
    for measure in wanted or ():
        if measure not in MEASURES:
            raise ConfigError("measures", unknown("measure", measure, MEASURES))
    if own.kind.name != other.kind.name:
        raise TestbedError(
            f"{own.folder} is a {own.kind.name} and {other.folder} is a {other.kind.name}, which count their "
            "runs differently. Compare two of one kind"
        )
    matching.require_detector("detector", detector, own)
    matching.require_detector("rival", rival, other)
    within, pairs = second is None and points is None, None
    if points is not None:
        pairs = [_checked(points, own, other)]
    elif not within and own.kind.name != "benchmark":
        pairs = matching.matched_points(own, other)
    chosen = [measure for measure in MEASURES if wanted is None or measure in wanted]
    question = Question(own, other, pairs, detector, rival, chosen, within, chosen=points is not None)
    if (frame := differences(question)).empty:
        raise TestbedError(f"there is nothing to compare: {_why_nothing(question)}")
    return comparison(question, frame)


def _opened(key: str, given: object) -> Results:
    results = load(given) if isinstance(given, str | PathLike) else given
    if jobs := getattr(results, "jobs", None):
        folder = next(iter(jobs.values())).folder
        raise ConfigError(key, f"holds the results of several jobs. Name one of them, such as {folder}")
    if not isinstance(results, Results):
        hint = ". Call its run() first" * hasattr(results, "run")
        raise ConfigError(key, f"should be results or their folder, not a {type(results).__name__}{hint}")
    if results.kind.name == "search":
        raise TestbedError(
            f"{results.folder} is a search, which chooses its runs, so they are no sample to test. Run a "
            "study at the magnitude or threshold that it found, and compare that"
        )
    if not Stored(results).finished:
        raise TestbedError(f"only finished results can be compared. {results._complaint}")
    return results


def _checked(points: tuple[int, int], *sides: Results) -> tuple[int, int]:
    if sides[0].kind.name == "benchmark":
        raise ConfigError("points", "benchmarks are compared overall and by plant, not by point")
    for point, results in zip(points, sides, strict=True):
        if point >= (count := len(results.manifest["points"])):
            raise ConfigError("points", f"{results.folder} has the points 0 to {count - 1}, not {point}")
    return points


def _why_nothing(question: Question) -> str:
    first, advice = question.first, "Give a second study, or two points of a sweep"
    names = [matching.detectors_of(first, point["point"]) for point in first.manifest["points"]]
    if question.within and max(map(len, names)) < 2:
        return f"{first.folder} has fewer than two detectors at each point. {advice}"
    if question.within and not any(question.pairs(own, own) for own in names):
        return f"no point has the detector and a rival other than itself. {advice}"
    if first.kind.name == "recording":
        return "a recording is one history, so only the detection of an injected attack can be tested"
    points = (
        "no point that did not fail" if failed_points(first) | failed_points(question.second) else "no point"
    )
    measure = " or ".join(question.measures) if 0 < len(question.measures) < len(MEASURES) else "measure"
    if question.within:
        return f"{points} has two detectors with a {measure} of their own"
    return f"{points} has a {measure} on both sides"
