"""Which standard curves there are, and each as one table for all points and detectors."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from testbed.errors import ConfigError, TestbedError, unknown
from testbed.settings import Real, Whole, validated
from testbed.study.curves.case import Case, Source, joined
from testbed.study.curves.detection_time import detection_time
from testbed.study.curves.roc import roc
from testbed.study.curves.tradeoff import tradeoff
from testbed.study.results import ResultFolder
from testbed.study.storage.layout import STEALTHY_HARM

Curve = Callable[[Case, Sequence[float] | None], Mapping[str, Any]]
"""Gives the columns for one detector at one point."""
SIMULATED: dict[str, Curve] = {"roc": roc, "detection_time": detection_time, "tradeoff": tradeoff}


def asked(results: ResultFolder, kind: str, point: int | None, thresholds: Any) -> pd.DataFrame:
    """`Results.curve`."""
    if validated("kind", kind, str) not in (kinds := [*SIMULATED, STEALTHY_HARM]):
        raise ConfigError("kind", unknown("curve", kind, kinds))
    points = list(range(len(results.manifest["points"])))
    if point is not None:
        if (point := validated("point", point, Whole)) >= len(points):
            raise ConfigError("point", f"this study has the points 0 to {len(points) - 1}, not {point}")
        points = [point]
    if thresholds is not None:
        if kind == "detection_time":
            raise ConfigError("thresholds", "detection_time is for each detector's own threshold")
        thresholds = validated("thresholds", np.ravel(thresholds).tolist(), list[Real])
    if "runs" not in results.kind.layout.parts:
        raise ConfigError("kind", f"a {results.kind.name} has no standard curves. Run it as a study")
    if not any(setup["thresholds"] for setup in results.manifest["setups"].values()):
        raise ConfigError("kind", "this study has no detector, and so no curve")
    if not results._as_far_as_stored().manifest["progress"]["summarised"]:
        raise TestbedError(f"there are no curves to show. {results._complaint}")
    return results.kind.curve(results, kind, points, thresholds)


def curve(
    results: ResultFolder, make: Curve, points: Sequence[int], thresholds: Sequence[float] | None
) -> pd.DataFrame:
    return joined((case, make(case, thresholds)) for case in Source(results).cases(points))
