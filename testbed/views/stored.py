"""What the sections need to know of a result folder, read once and no wider than needed."""

import shlex
from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from testbed.config import TARGET
from testbed.study.results import ResultFolder
from testbed.views import text
from testbed.views.figures.style import Look

T = TypeVar("T")

_OUTCOMES = "run detector status attack_start first_alarm false_alarm detected delay unsafe_at diagnosis"
_FEATURED = 6


class Stored:
    def __init__(self, results: ResultFolder) -> None:
        self.results = results
        self.config = results.config
        self.points: list[dict[str, Any]] = results.manifest["points"]
        self.setups: list[dict[str, Any]] = list(results.manifest["setups"].values())
        self.attacked = any(point["attacked"] for point in self.points)
        detectors = dict.fromkeys(name for setup in self.setups for name in setup["thresholds"])
        self.looks = {name: Look.numbered(k) for k, name in enumerate(detectors)}
        self._outcomes: dict[int, pd.DataFrame] = {}

    @property
    def title(self) -> str:
        plants = ", ".join(dict.fromkeys(setup["plant"] for setup in self.setups))
        if not self.attacked:
            return plants if "recording" in self.setups[0] else f"{plants} without an attack"
        if "attack" in self.points[0]["values"]:
            return f"{plants} under several attacks"
        return f"{plants} under attack: {self.config['attack'][TARGET].rpartition('.')[2]}"

    @property
    def subtitle(self) -> str:
        size = text.count(sum(point["runs"] for point in self.points), "run")
        if len(self.points) > 1:
            size += f" over {len(self.points):,} points"
        created = self.results.manifest["created"].replace("T", " ").replace("+00:00", " UTC")
        return f"{size} · {text.count(len(self.looks), 'detector')} · {created}"

    def setup(self, point: int) -> dict[str, Any]:
        """The plant's signals, modes and panels and the detectors' thresholds at this point."""
        return self.results.manifest["setups"][str(self.points[point]["baseline"])]

    def name(self, point: int) -> str:
        values = self.points[point]["values"]
        return f"point {point}: {text.assignments(values)}" if values else f"point {point}"

    def replay_command(self, point: int, run: int) -> str:
        return f"testbed replay {shlex.quote(str(self.results.folder))} --point {point} --run {run}"

    def outcomes(self, point: int) -> pd.DataFrame:
        """The point's rows of `runs`. They are kept, so ask for few points."""
        if point not in self._outcomes:
            columns = _OUTCOMES.split() + ["harm_delay"] * (self.results.manifest["format_version"] > 1)
            self._outcomes[point] = self.results.read("runs", columns, point=point)
        return self._outcomes[point]

    @cached_property
    def harm_unknown(self) -> dict[tuple[int, str], int]:
        """By point and detector, the runs that the harm rate leaves out: they diverged before any harm."""
        if not self.results.summary["diverged_runs"].any():
            return {}
        diverged = self.results.read("runs", ["point", "detector", "unsafe_at"], status="diverged")
        return diverged[diverged["unsafe_at"].isna()].groupby(["point", "detector"]).size().to_dict()

    @cached_property
    def telling_point(self) -> int:
        """Where there is most to see: detectors that differ, harm, and any alarm at all."""
        rate = "detection_rate" if self.attacked else "false_alarm_rate"
        by_point = self.results.summary.groupby("point")
        best, worst, harm = by_point[rate].max(), by_point[rate].min(), by_point["harm_rate"].max()
        interest = (2 * best - worst + harm.fillna(0) / 2).round(2).fillna(-1)
        tied = interest.index[interest == interest.max()]
        return int(tied[len(tied) // 2])

    @cached_property
    def featured(self) -> list[int]:
        """The few points that are shown in detail: spread over the attacked ones, with the telling one."""
        candidates = [point["point"] for point in self.points if point["attacked"] or not self.attacked]
        chosen = spread(candidates, _FEATURED)
        nearest = min(chosen, key=lambda point: abs(point - self.telling_point))
        return [self.telling_point if point == nearest else point for point in chosen]

    @property
    def featured_note(self) -> str:
        """A sentence to append wherever the featured points stand for all."""
        shown, points = len(self.featured), len(self.points)
        return f" Shown for {shown} of the {points:,} points." if shown < points else ""


def spread(items: Sequence[T], most: int) -> list[T]:
    """At most `most` items at even steps, the first and the last among them."""
    return [items[round(k)] for k in np.linspace(0, len(items) - 1, min(most, len(items)))]
