"""What the tables and figures need to know of a result folder, read once and no wider than needed."""

import math
import shlex
from decimal import ROUND_HALF_UP, Decimal
from functools import cache, cached_property
from typing import Any

import pandas as pd

from testbed.errors import TestbedError
from testbed.study.results import ResultFolder
from testbed.views import text
from testbed.views.naming import with_names

_OUTCOMES = "run detector status attack_start first_alarm false_alarm detected delay unsafe_at diagnosis"
_FEATURED = 6
_ROUNDING = Decimal("0.003")
"""The largest relative error of a time that is shown."""


class Stored:
    def __init__(self, results: ResultFolder) -> None:
        self.results = results = results._as_far_as_stored()
        self.config, self.kind = results.config, results.kind.name
        self.points: list[dict[str, Any]] = with_names(results.manifest["points"])
        self.setups: list[dict[str, Any]] = list(results.manifest["setups"].values())
        self.attacked = any(point["attacked"] for point in self.points)
        self.detectors = list(dict.fromkeys(name for setup in self.setups for name in setup["thresholds"]))
        self._outcomes: dict[int, pd.DataFrame] = {}
        self.read = cache(results.read)

    @property
    def finished(self) -> bool:
        """Whether there are rates to show. A benchmark's need every file."""
        return (
            self.results.complete
            if self.kind == "benchmark"
            else self.results.manifest["progress"]["summarised"]
        )

    def setup(self, point: int) -> dict[str, Any]:
        """The plant's signals, modes and panels and the detectors' thresholds at this point."""
        return self.results.manifest["setups"][str(self.points[point]["baseline"])]

    def sampled(self, point: int, time: float) -> float:
        """A time with the decimals of the point's sample period, and more only where it would be visibly
        off, as a quantile may. One that is under half the period keeps two digits."""
        period = Decimal(f"{self.setup(point)['period']:.4g}").normalize()
        if not float(period) / 2 <= time < math.inf:
            return float(f"{time:.2g}")
        exact, step = Decimal(f"{time:.12g}"), Decimal(10) ** min(0, int(period.as_tuple().exponent))
        while (
            abs((shown := (exact / step).to_integral_value(ROUND_HALF_UP) * step) - exact) > _ROUNDING * exact
        ):
            step /= 10
        return float(shown)

    @cached_property
    def without_limits(self) -> set[int]:
        """The points whose plant is known to have no safety limits. Older folders do not say."""
        bare = {point["point"] for point in self.points if self.setup(point["point"]).get("unsafe") == []}
        summary = self.results.summary
        return bare - set(summary.loc[summary["harm_rate"] > 0, "point"])

    def name(self, point: int) -> str:
        return text.point_name(self.points[point])

    def replay_command(self, point: int, run: int) -> str:
        return f"testbed replay {shlex.quote(str(self.results.folder))} --point {point} --run {run}"

    def outcomes(self, point: int) -> pd.DataFrame:
        """The point's rows of `runs`. They are kept, so ask for few points."""
        if point not in self._outcomes:
            columns = _OUTCOMES.split() + ["harm_delay"] * (self.results.manifest["format_version"] > 1)
            self._outcomes[point] = self.results.read("runs", columns, point=point)
        return self._outcomes[point]

    @cached_property
    def left_model(self) -> set[int]:
        """The points whose attack-free runs leave the model."""
        summary = self.results.summary
        return (
            set(summary.loc[summary["left_model_runs"] > 0, "point"])
            if "left_model_runs" in summary
            else set()
        )

    @cached_property
    def telling_point(self) -> int:
        """Where there is most to see: detectors that differ, harm, and any alarm at all."""
        rate = "detection_rate" if self.attacked else "false_alarm_rate"
        by_point = self.results.summary.groupby("point")
        best, worst, harm = by_point[rate].max(), by_point[rate].min(), by_point["harm_rate"].max()
        interest = ((2 * best - worst if self.detectors else 0) + harm.fillna(0) / 2).round(2).fillna(-1)
        tied = interest.index[interest == interest.max()]
        return int(tied[len(tied) // 2])

    @cached_property
    def featured(self) -> list[int]:
        """The few points that are shown in detail: spread over the attacked ones, with the telling one."""
        candidates = [point["point"] for point in self.points if point["attacked"] or not self.attacked]
        chosen = text.spread(candidates, _FEATURED)
        nearest = min(chosen, key=lambda point: abs(point - self.telling_point))
        return [self.telling_point if point == nearest else point for point in chosen]

    @property
    def featured_note(self) -> str:
        """A sentence to append wherever the featured points stand for all."""
        shown, points = len(self.featured), len(self.points)
        return f" Shown for {shown} of the {points:,} points." if shown < points else ""


def finished(results: ResultFolder) -> Stored:
    if not (study := Stored(results)).finished:
        raise TestbedError(f"there are no rates to show. {results._complaint}")
    return study
