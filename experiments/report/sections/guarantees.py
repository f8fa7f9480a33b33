"""What each detector guarantees, and how that fared."""

from collections.abc import Iterator

from testbed.views.guarantees import UNREMARKABLE, statements
from testbed.views.page import Block, Cell, Section, Table
from testbed.views.stored import Stored

_MOST_ROWS = 60


def sections(study: Stored) -> Iterator[Section]:
    found = statements(study.results)
    if not any(row.magnitude or row.text not in UNREMARKABLE for row in found):
        return
    rows: list[list[Cell | str]] = [
        [
            f"{row.detector}{row.where}",
            Cell(f"{row.magnitude}, {row.text}", row.notes) if row.magnitude else f"None, because {row.text}",
            row.record,
        ]
        for row in found[:_MOST_ROWS]
    ]
    blocks: list[Block] = [
        "Beyond its guarantee a detector must alarm, given a true model and noise within its bounds. An "
        "alarm falls due in a run once the occasion that the guarantee names has come.",
        Table(["Detector", "An alarm is certain for", "Record"], rows),
    ]
    if len(found) > len(rows):
        blocks.append(f"The manifest holds {len(found) - len(rows):,} more.")
    yield Section("Guarantees", blocks)
