"""The table of a study's control cost and tracking errors."""

from collections.abc import Iterator
from typing import Any

from testbed.views import text
from testbed.views.cells import Cell, Column
from testbed.views.stored import Stored
from testbed.views.table import Table, tabulate

_LEGEND = {
    "control cost": "The mean per sample of x'Wx + u'Uu about the reference, from the true state.",
    "tracking error": "The root mean square of a sensor's true value minus its reference.",
    "Brackets": "The 95% interval of the mean over the runs.",
}


def tables(study: Stored) -> Iterator[tuple[str, Table]]:
    """An older folder has no such keys, and so no such table."""
    if not any(setup.get("weighted") or setup.get("tracked") for setup in study.setups):
        return
    rows = study.results.summary.drop_duplicates("point").to_dict("records")
    records = [record for row in rows for record in _records(study, row)]
    columns = [Column("Figure", "figure"), Column("Attacked", "attacked", write=text.number)]
    columns = [*columns[: 1 + study.attacked], Column("Attack-free", "free", write=text.number)]
    legend = {
        name: meaning
        for name, meaning in _LEGEND.items()
        if name == "Brackets" or any(record["figure"].text.startswith(name) for record in records)
    }
    notes = list(
        {f"{line}." for setup in study.setups for line in setup["remarks"] if "control_cost" in line}
    )
    if any(record["figure"].notes for record in records):
        notes.append(
            "A run that the plant itself ends counts with the samples that it has. If a run diverged or was "
            "stopped at harm, there is no mean."
        )
    yield "control", tabulate("Control", columns, records, study.points, notes, legend)


def _records(study: Stored, row: dict[str, Any]) -> Iterator[dict[str, Any]]:
    setup, attacked = study.setup(row["point"]), study.points[row["point"]]["attacked"]
    units = {sensor["name"]: sensor["unit"] for sensor in setup["sensors"]}
    figures = {"control_cost": "control cost"} if setup["weighted"] else {}
    for name in setup["tracked"]:
        figures[f"tracking_error.{name}"] = text.with_unit(f"tracking error of {name}", units[name])
    sides = [("attacked", "", "attacked")] * attacked + [("free", "attack_free_", "attack-free")]
    notes = [
        f"{text.count(count, f'{kind} run')} ended early"
        for _, prefix, kind in sides
        if (count := row[f"{prefix}control_stopped_runs"])
    ]
    for key, title in figures.items():
        values = {
            side + end: row[prefix + key + end] for side, prefix, _ in sides for end in ("", "_low", "_high")
        }
        yield {"point": row["point"], "figure": Cell(title, notes=notes), **values}
        notes = []
