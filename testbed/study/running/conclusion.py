"""The summary, from the parts that a study's runs have left."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from testbed.study.control import control_names, summarise_control
from testbed.study.definition.points import Point
from testbed.study.rows import NO_DETECTOR
from testbed.study.running.preparation import Plan
from testbed.study.running.tasks import labelled
from testbed.study.storage import parquet
from testbed.study.storage.manifest import limits_at, size_of
from testbed.study.storage.store import Store
from testbed.study.summary import Metrics


def swept_columns(points: Sequence[Point]) -> dict[str, pa.Array]:
    return {key: pa.array([point.values[key] for point in points]) for key in points[0].values}


def summary_table(store: Store, plan: Plan, failed: set[tuple[int, bool]], metrics: Metrics) -> pa.Table:
    """Holds one point in memory at a time, and of that only the columns that it needs. `failed` holds (point,
    whether attack-free). What such runs left is not summarised, since the batches that got through need not
    be typical."""
    tracked = list(dict.fromkeys(name for setup in plan.setups.values() for name in setup["tracked"]))
    columns = [*metrics.columns, *control_names(tracked)]
    any_part = next(path for point in plan.points for path in store.parts("runs", point.number))
    schema = parquet.schema(any_part)
    blank = [pa.field(name, pa.float64()) for name in columns if name not in schema.names]
    nothing = pa.schema([*schema, *blank]).empty_table().select(columns)

    def read(table: str, point: Point, lost: bool) -> pa.Table:
        parts = store.parts(table, point.number)
        if lost:
            return nothing
        own = plan.setups[str(point.baseline)]["tracked"]
        rows = parquet.read(parts, [*metrics.columns, *control_names(own)], coded=["detector", "status"])
        for name in (name for name in columns if name not in rows.column_names):
            rows = rows.append_column(name, pa.nulls(len(rows), pa.float64()))
        return rows

    def of(rows: pa.Table, detector: str) -> pd.DataFrame:
        return rows.filter(pc.field("detector") == detector).to_pandas()

    tables, swept = {}, swept_columns(plan.points)
    baseline, attack_free = -1, nothing
    for point in sorted(plan.points, key=lambda point: point.baseline):
        if point.baseline != baseline:
            baseline, first = point.baseline, plan.points[point.baseline]
            attack_free = read("attack_free", first, (baseline, first.scenario.attack is not None) in failed)
        runs, stated = (
            read("runs", point, (point.number, False) in failed),
            plan.answers[plan.answer[point.number]],
        )
        setup = plan.setups[str(baseline)]
        names = list(point.scenario.detectors) or [NO_DETECTOR]
        limits, control = limits_at(store.manifest, point.number), dict[str, Any]()
        records = []
        for name in names:
            own, twins = of(runs, name), of(attack_free, name)
            control = control or summarise_control(own, twins, tracked)
            usual = metrics.summarise(own, twins, stated.get(name, {}), name in setup["relying"], setup)
            limit = limits.get(name, {})
            found = {"detection_limit": size_of(limit), "detection_limit_exact": limit.get("exact", False)}
            records.append({"detector": name} | usual | control | found)
        rows = pd.DataFrame(records)
        values = {key: column[point.number] for key, column in swept.items()}
        tables[point.number] = labelled(pa.Table.from_pandas(rows), point.number, values)
    return pa.concat_tables((tables[point.number] for point in plan.points), promote_options="permissive")
