"""The order of a table's cells, by which the page sorts it."""

import json
import re
from numbers import Real
from typing import Any

from testbed.views import text
from testbed.views.cells import Cell
from testbed.views.table import Table


def ranks(table: Table) -> str:
    """As JSON, for each row and column: the cell's place among that column's values, or null without one."""
    columns = []
    for cells in zip(*(row.cells for row in table.rows), strict=True):
        keys = [_key(cell) for cell in cells]
        places = {key: place for place, key in enumerate(sorted(set(keys) - {()}))}
        columns.append([places.get(key) for key in keys])
    return json.dumps(list(zip(*columns, strict=True)), separators=(",", ":"))


def _key(cell: Cell) -> tuple[Any, ...]:
    """Numbers come before words, and "run 9" before "run 10". Empty if there is no value."""
    value = cell.data[0] if cell.data else cell.text
    if text.missing(value) or cell.text in ("", text.ABSENT):
        return ()
    if isinstance(value, Real):
        return 0, value
    return 1, *(
        int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d{1,99})", str(value).casefold()))
    )
