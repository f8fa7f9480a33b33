"""The signals that a recording's files share."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from testbed.errors import ConfigError, below
from testbed.jit import Floats
from testbed.tables.columns import is_label, why_no_signal
from testbed.tables.numbers import resolution
from testbed.tables.table import Table


def shared_signals(
    tables: Sequence[Table], label: str | None, wanted: Sequence[str] | None, exclude: Sequence[str]
) -> tuple[list[str], list[str]]:
    """Their names as the first table spells them, and remarks on the other columns."""
    first = tables[0]
    for table in tables:
        if table.named != first.named or (not table.named and len(table.names) != len(first.names)):
            raise table.source.error(
                f"its columns cannot be matched with those of {first.source.path.name}. Both need a header, "
                f"or else the same number of columns. See {table.source.key('header')}"
            )
    with below("exclude"):
        for name in exclude:
            next((table for table in tables if table.match(name)), first).find(name)
    if wanted is not None:
        with below("signals"):
            names = list(dict.fromkeys(map(first.find, wanted)))
            for name in names:
                for table in tables:
                    if _labels(table, table.find(name), label):
                        raise ConfigError("", f"{name} holds labels, which are never a signal")
    else:
        names = [name for k, t in enumerate(tables) for name in t.names if not _in_any(tables[:k], name)]
    kept, left = [], defaultdict(list)
    for name in names:
        own = [(table, found) for table in tables if (found := table.match(name))]
        if any(table.match(other) == found for table, found in own for other in exclude):
            continue
        if wanted is None and any(found in table.time_columns for table, found in own):
            continue
        if any(_labels(table, found, label) for table, found in own):
            left["labels"].append(name)
        elif len(own) < len(tables):
            left["not in every file"].append(name)
        elif wanted is None and (why := next(filter(None, (why_no_signal(*pair) for pair in own)), None)):
            left[why].append(name)
        else:
            kept.append(name)
    remarks = [f"left out as {why}: {_some(columns)}" for why, columns in left.items()]
    if not kept:
        raise ConfigError("signals", "; ".join(["the files share no signal", *remarks]))
    return kept, remarks


def coarsest(known: Sequence[Floats], test: Floats) -> Floats:
    """Each signal's resolution. One that rests at a round number in the test data, as a pump that is off or
    a frozen sensor does, is taken to be written as finely as the finest that moves."""
    steps = np.array([resolution(column) for column in test.T])
    moving = np.array([len(np.unique(column[~np.isnan(column)])) > 1 for column in test.T])
    steps[~moving] = np.minimum(steps[~moving], steps[moving].min() if moving.any() else 0.0)
    return np.maximum(steps, np.max([list(map(resolution, values.T)) for values in known], axis=0))


def _labels(table: Table, name: str, label: str | None) -> bool:
    return is_label(table, name) or (label is not None and table.match(label) == name)


def _in_any(tables: Sequence[Table], name: str) -> bool:
    return any(table.match(name) for table in tables)


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:12]) + (f" and {len(names) - 12:,} more" if len(names) > 12 else "")
