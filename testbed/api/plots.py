"""What `Results.plot` and `Replay.plot` draw for their arguments."""

import copy
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from testbed.errors import ConfigError, StudyWarning, unknown
from testbed.settings import Real, Whole, validated
from testbed.study.comparison import Replay
from testbed.study.pairs import stored_limit
from testbed.study.results import ResultFolder
from testbed.views.figures import catalog
from testbed.views.figures import style as figures
from testbed.views.figures.run import example, pair
from testbed.views.figures.run.chart import Chart
from testbed.views.figures.run.drawing import draw_chart
from testbed.views.figures.run.estimates import has_estimates
from testbed.views.figures.run.record import Run, Window
from testbed.views.stored import Stored, finished

_WIDTHS = {"column": figures.COLUMN, "text": figures.WIDTH}
_NARROWEST, _WIDEST = 3.0, 20.0
"""Inches."""
_OF_A_RUN = {"run": "run", "example_run": "run", "estimates": "estimates", "example_estimates": "estimates"}


def plot(
    results: ResultFolder,
    kind: Any,
    point: Any,
    run: Any,
    detectors: Any,
    signals: Any,
    time: Any,
    width: Any,
) -> Figure:
    kind, inches, window = validated("kind", kind, str), _inches(width), _window(time)
    point, run = validated("point", point, Whole | None), validated("run", run, Whole | None)
    study = _narrowed(finished(results), detectors)
    if point is not None and point >= len(study.points):
        raise ConfigError(
            "point", f"this {study.kind} has the points 0 to {len(study.points) - 1}, not {point}"
        )
    if point is not None and detectors is not None and study.kind != "search" and not _watched(study, point):
        raise ConfigError("detectors", f"{study.name(point)} does not have {' or '.join(study.detectors)}")
    if kind in _OF_A_RUN and catalog.has_runs(study):
        return _drawn(_chart(_run(results, study, point, run, window, signals), _OF_A_RUN[kind]), inches)
    if kind == "pair":
        _refuse(kind, run=run, signals=signals)
        if detectors is not None and len(study.detectors) > 1:
            raise ConfigError("detectors", "a pair belongs to the deadline of one detector, so name one")
        point = pair.telling_point(study) if point is None else point
        _, limit = stored_limit(results, point, None if detectors is None else study.detectors[0])
        return _drawn(pair.stored_chart(study, point, limit, window), inches)
    picture = catalog.picture_of(study, kind, point)
    _refuse(kind, run=run, signals=signals, time=time)
    return figures.drawn(picture.draw, inches)


def plot_replay(
    results: ResultFolder,
    point: int,
    which: int | str | None,
    replay: Replay,
    kind: Any,
    detectors: Any,
    signals: Any,
    time: Any,
    width: Any,
) -> Figure:
    """`which` is the number of the run, or for a pair the detector that was asked for."""
    inches, window = _inches(width), _window(time)
    kinds = ["run", "estimates"] if isinstance(which, int) else ["pair", "run"]
    if kind is not None and validated("kind", kind, str) not in kinds:
        raise ConfigError("kind", unknown("figure", kind, kinds))
    study, tables = _narrowed(Stored(results), detectors), (replay.rows, replay.trace, replay.events)
    with results._blaming_damage():
        if isinstance(which, int):
            run = Run(study, point, which, *tables, window=window, signals=_names("signals", signals))
            return _drawn(_chart(run, kind or "run"), inches)
        _refuse("pair", signals=signals)
        limit = stored_limit(results, point, which)[1]
        return _drawn(pair.pair_chart(study, point, limit, *tables, window), inches)


def _drawn(chart: Chart, inches: float) -> Figure:
    return figures.drawn(partial(draw_chart, chart), inches)


def _chart(run: Run, kind: str) -> Chart:
    if kind == "run":
        return example.run_chart(run)
    if not has_estimates(run):
        raise ConfigError("kind", "there are no estimates to draw: no detector gives states or modes")
    return example.estimates_chart(run)


def _run(
    results: ResultFolder,
    study: Stored,
    point: int | None,
    run: int | None,
    window: Window | None,
    signals: Any,
) -> Run:
    """A run that was not kept in full is simulated again."""
    part: dict[str, Any] = {"window": window, "signals": _names("signals", signals)}
    if study.kind == "search":
        names = results.summary["detector"].tolist()
        point, kept = names.index(study.detectors[0]) if point is None else point, 1
    else:
        point = (0 if study.kind == "benchmark" else study.telling_point) if point is None else point
        kept = min(study.config.get("traces", 0), study.points[point]["runs"])
    if run is None:
        run = example.typical(study.outcomes(point), kept) if kept > 1 and study.kind == "study" else 0
    if run < kept:
        tables = (results.read(table, point=point, run=run) for table in ("runs", "traces", "events"))
        return Run(study, point, run, next(tables), next(tables), next(tables), **part)
    replay = results.replay(point, run)
    if not replay.matches:
        message = (
            f"The run that is drawn does not match the stored rows. The difference is {replay.difference}."
        )
        warnings.warn(message, StudyWarning, stacklevel=4)
    return Run(study, point, run, replay.rows, replay.trace, replay.events, **part)


def _narrowed(study: Stored, detectors: str | Sequence[str] | None) -> Stored:
    """The study as if it had only these detectors."""
    if (names := _names("detectors", detectors)) is None:
        return study
    for name in names:
        if name not in study.detectors:
            raise ConfigError("detectors", unknown("detector", name, study.detectors))
    whole, part = study.results, copy.copy(study.results)

    def read(table: str, columns: list[str] | None = None, **equal: object) -> pd.DataFrame:
        rows = whole.read(table, columns, **equal)
        return rows[rows["detector"].isin(names)].reset_index(drop=True) if "detector" in rows else rows

    def own(setup: dict[str, Any]) -> dict[str, Any]:
        return setup | {"thresholds": {name: x for name, x in setup["thresholds"].items() if name in names}}

    kept = {key: value for key, value in vars(part).items() if not isinstance(value, pd.DataFrame)}
    part.__dict__ = kept | {"read": read}
    part.manifest = whole.manifest | {"setups": {k: own(s) for k, s in whole.manifest["setups"].items()}}
    narrowed = Stored(part)
    narrowed.detectors = figures.Chosen(narrowed.detectors, study.detectors)
    if study.kind in ("study", "recording") and study.finished:  # the same points as with all detectors
        if _watched(narrowed, study.telling_point):
            narrowed.telling_point = study.telling_point
        featured = [point for point in study.featured if _watched(narrowed, point)]
        narrowed.featured = sorted({*featured, narrowed.telling_point})
    return narrowed


def _watched(study: Stored, point: int) -> bool:
    """A sweep over the detectors has only some of them at each point."""
    return bool(study.setup(point)["thresholds"])


def _names(key: str, given: Any) -> list[str] | None:
    names: list[str] | None = validated(key, [given] if isinstance(given, str) else given, list[str] | None)
    if names == []:
        raise ConfigError(key, "should have at least one name")
    return names


def _refuse(kind: str, **given: object) -> None:
    for key in (key for key, value in given.items() if value is not None):
        kinds = "run, estimates and pair" if key == "time" else "run and estimates"
        raise ConfigError(key, f"goes with the kinds {kinds}, not with {kind}")


def _inches(width: Any) -> float:
    inches = _WIDTHS.get(width) if isinstance(width, str) else validated("width", width, Real)
    if inches is None or not _NARROWEST <= inches <= _WIDEST:
        allowed = f"'column', 'text', or from {_NARROWEST:g} to {_WIDEST:g} inches"
        raise ConfigError("width", f"should be {allowed}, not {width!r}")
    return float(inches)


def _window(time: Any) -> Window | None:
    window: Window | None = validated("time", time, tuple[Real, Real] | None)
    if window and not window[0] < window[1]:
        raise ConfigError("time", f"should be a start and a later end, in seconds, not {time!r}")
    return window
