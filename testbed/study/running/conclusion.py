"""The tables that are written once a study's runs are done."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from testbed.study import summary
from testbed.study.definition.points import Point
from testbed.study.results import Results
from testbed.study.running.preparation import Plan
from testbed.study.running.tasks import labelled
from testbed.study.storage import parquet
from testbed.study.storage.layout import COMPARISONS, LEADERBOARD, SUMMARY
from testbed.study.storage.store import Store


def swept_columns(points: Sequence[Point]) -> dict[str, pa.Array]:
    return {key: pa.array([point.values[key] for point in points]) for key in points[0].values}


def conclude(store: Store, plan: Plan, manifest: dict[str, Any], failed: set[tuple[int, bool]]) -> None:
    """`failed` holds (point, whether attack-free). What such runs left is not summarised, since the batches
    that got through need not be typical."""
    store.unify("traces")
    store.write_table(SUMMARY, _summary(store, plan, failed).replace_schema_metadata())
    if "suite" in manifest:
        from testbed.benchmark import leaderboard  # scipy.stats is slow to import

        tables = leaderboard.tables(Results(store.folder))
        for name, table in zip((LEADERBOARD, COMPARISONS), tables, strict=True):
            store.write_table(name, pa.Table.from_pandas(table, preserve_index=False))


def _summary(store: Store, plan: Plan, failed: set[tuple[int, bool]]) -> pa.Table:
    """Holds one point in memory at a time, and of that only the columns that it needs."""
    columns = summary.columns(plan.points[0].scenario.plant)
    any_part = next(path for point in plan.points for path in store.parts("runs", point.number))
    nothing = parquet.schema(any_part).empty_table().select(columns)

    def read(table: str, point: Point, lost: bool) -> pa.Table:
        parts = store.parts(table, point.number)
        return nothing if lost else parquet.read(parts, columns, coded=["detector", "status"])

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
        relying = plan.setups[str(baseline)]["relying"]
        rows = pd.DataFrame(
            {"detector": name}
            | summary.summarise(of(runs, name), of(attack_free, name), stated[name], name in relying)
            for name in point.scenario.detectors
        )
        values = {key: column[point.number] for key, column in swept.items()}
        tables[point.number] = labelled(pa.Table.from_pandas(rows), point.number, values)
    return pa.concat_tables((tables[point.number] for point in plan.points), promote_options="permissive")
