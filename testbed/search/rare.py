"""The probability of a rare event, or the threshold that makes false alarms that rare.

Each detector is a point, whose runs are the repeats of `testbed.study.rare.subset`.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa

from testbed.errors import ConfigError, TestbedError
from testbed.search import attacked
from testbed.search.kind import SearchKind
from testbed.search.scope import Scope, alone, fixed_scope
from testbed.search.trial import Deadline
from testbed.study.definition.study import Definition
from testbed.study.rare import estimates, false_alarms, repeats
from testbed.study.rare.repeats import Question
from testbed.study.rare.subset import Effort
from testbed.study.results import ResultFolder
from testbed.study.running.preparation import Plan
from testbed.study.running.runner import Runner
from testbed.study.running.tasks import LARGEST_BATCH
from testbed.study.scenario import Scenario
from testbed.study.storage import parquet
from testbed.study.storage.layout import PIECES, Layout
from testbed.study.storage.store import Store

_REPEATS = f"{PIECES}/repeats"
_SHOWN = ["detector", "repeat", "ending", "probability", "levels", "acceptance", "runs"]
_CURVE_POINTS = 20
"""For each factor of ten."""


class Rare(SearchKind):
    counted = "repeats"
    tables, numbered = ("summary", "curve", "repeats"), False

    def __init__(self, options: Mapping[str, Any], in_parts: bool = True) -> None:
        super().__init__(options, in_parts)
        self.layout = Layout((_REPEATS,), self.tables)

    @property
    def _seeks_threshold(self) -> bool:
        return self.options["probability"] is not None or self.options["mean_time"] is not None

    def arguments(self, study: Definition) -> dict[str, Any]:
        """A false alarm does not depend on the attack."""
        attack = {} if self.options["event"] == "false_alarm" else {"attack": study.config()["attack"]}
        return {**self.options, **attack}

    def plan(self, study: Definition, runner: Runner) -> Plan:
        options, batch = self.options, runner.how.batch or LARGEST_BATCH
        if options["event"] == "false_alarm":
            sweep = {key: values for key, values in study.sweep.items() if key.split(".")[0] != "attack"}
            study = replace(study, attack=None, sweep=sweep)
        if self._seeks_threshold:
            study = replace(study, calibrate=None, calibration_runs=None, stop_at_harm=False)
            for name in (name for name, detector in study.detectors.items() if not detector.adjustable):
                raise ConfigError(f"detectors.{name}", "is not adjustable, so it has no threshold to find")
        scope = fixed_scope(study, runner.calibration, options["by"], batch)
        if options["event"] == "harm" and not scope.scenario.plant.model().unsafe:
            raise ConfigError("event", "harm needs a plant with an unsafe set, and this one has none")
        lowest, quarters = self._target(scope.scenario)
        effort = Effort(options["per_level"], options["repeats"], lowest, batch)
        names = scope.scenario.detectors
        questions = {number: self._question(scope, name, batch) for number, name in enumerate(names)}
        plan = self._by_detector(scope, partial(repeats.perform, questions, effort, _REPEATS))
        plan.points = [replace(point, runs=effort.repeats, width=effort.chains) for point in plan.points]
        plan.record["search"] |= {"lowest": lowest, "quarters": quarters}
        return plan

    def conclude(self, store: Store, plan: Plan, failed: set[tuple[int, bool]]) -> bool:
        lowest, quarters = (plan.record["search"][key] for key in ("lowest", "quarters"))
        tables: dict[str, list[pd.DataFrame]] = {name: [] for name in self.tables}
        for point in plan.points:
            rows = parquet.read(store.parts(_REPEATS, point.number)).to_pandas()
            name = point.values["detector"]
            if self._seeks_threshold:
                row = estimates.threshold_of(rows, lowest, quarters)
            else:
                threshold = plan.setups["0"]["thresholds"][name]
                row = estimates.probability_of(rows, lowest) | {"threshold": threshold}
            tables["summary"].append(pd.DataFrame([row]))
            tables["curve"].append(self._thinned(estimates.curve_of(rows, row), name))
            tables["repeats"].append(
                rows[_SHOWN].assign(probability=np.nan) if self._seeks_threshold else rows[_SHOWN]
            )
        for name, parts in tables.items():
            pieces = [pa.Table.from_pandas(part, preserve_index=False) for part in parts]
            joined = pa.concat_tables(pieces, promote_options="permissive")
            store.write_table(f"{name}.parquet", joined.replace_schema_metadata())
        return True

    def replay(self, results: ResultFolder, *_: object) -> NoReturn:  # type: ignore[override]
        raise TestbedError(f"{results.folder} holds a search for a rare event, which keeps no run")

    def _target(self, scenario: Scenario) -> tuple[float, list[float]]:
        """The probability to go down to, and for a mean time the ends of the run's quarters."""
        if (mean_time := self.options["mean_time"]) is None:
            return self.options["probability"] or self.options["lowest"], []
        quarters = false_alarms.quarters(scenario, scenario.loop(range(1)))
        if mean_time < (horizon := scenario.horizon):
            raise ConfigError("mean_time", f"should be at least the horizon of {horizon:g} s")
        return -math.expm1((quarters[1] - quarters[3]) / mean_time), quarters

    def _question(self, scope: Scope, name: str, batch: int) -> Question:
        if self._seeks_threshold:
            return Question(false_alarms.late_peaks if self.options["mean_time"] else false_alarms.peaks)
        threshold, deadline = scope.setup["thresholds"][name], Deadline(self.options["by"])
        if self.options["event"] == "false_alarm":
            return Question(false_alarms.false_alarms, threshold)
        if self.options["event"] == "miss":
            return attacked.miss(deadline, threshold)
        return attacked.harm(replace(alone(scope.scenario, name), purpose="pilot"), deadline, batch)

    def _thinned(self, curve: pd.DataFrame, name: str) -> pd.DataFrame:
        event = self.options["event"]
        curve = curve[curve["probability"] > 0]
        curve = curve[~np.floor(np.log10(curve["probability"]) * _CURVE_POINTS).duplicated()]
        curve = curve.assign(guide=0.0 - curve["guide"]) if event != "false_alarm" else curve
        curve = curve.rename(columns={"guide": "shortfall" if event == "harm" else "threshold"})
        curve.insert(0, "detector", pd.Series(name, index=curve.index, dtype="string"))
        return curve
