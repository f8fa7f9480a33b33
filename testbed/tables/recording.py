"""From a recording's files to its training data, test data and labels."""

import contextlib
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from testbed.errors import ConfigError, below
from testbed.jit import Floats, Ints
from testbed.settings import Count, File, settings
from testbed.tables.columns import is_label
from testbed.tables.labels import NORMAL, Marker, Marks, Unit, flags, unknown_labels
from testbed.tables.recorded import Recorded, Series
from testbed.tables.signals import coarsest, shared_signals
from testbed.tables.source import Format
from testbed.tables.table import Table, read_table
from testbed.tables.timeline import from_zero

_UNLABELLED = "without plant.labels, no alarm is known to be true or false"


@settings
class RecordingFiles:
    """The files of a recording. `plants.Recording` is a subclass.

    Derive a plant from this class and `testbed.Plant` to give it the same keys, and call `read`.

    Args:
        train: A file of attack-free data, on which detectors are fitted.
        test: The file that is played back; by default what `train_rows` leaves of `train`.
        validation: A file of further attack-free data, on which thresholds are set.
        train_rows: How many of the first rows of `train` are used.
        labels: Which test rows are attacks: the name of a column, a file, or a list of intervals (first,
            last). An empty list says that all is normal.
        labels_in: Whether the numbers in an interval count "rows", from 0, or "seconds".
        signals: The columns to use; by default all that hold a signal in every file.
        exclude: Columns to leave out.
        format: How to read the data files, where that cannot be guessed.
        labels_format: The same for a file of labels.
    """

    train: File
    test: File | None = None
    validation: File | None = None
    train_rows: Count | None = None
    labels: Marks | None = None
    labels_in: Unit | None = None
    signals: str | tuple[str, ...] | None = None
    exclude: str | tuple[str, ...] = ()
    format: Format = Format()
    labels_format: Format = Format()

    def __post_init__(self) -> None:
        if self.test is None and self.train_rows is None:
            raise ConfigError("test", "needs a file; or split the training file with plant.train_rows")

    def read(self) -> Recorded:
        """Read the files, match their columns by name, and find the labels.

        It warns if the training data holds attacks or the test data, or is sampled at another rate.

        Raises:
            ConfigError: With the key, the file and the line, if a file is faulty or ambiguous.
        """
        return _read(self)


@dataclass(frozen=True)
class _Part:
    """Some of a table's rows, in order of time."""

    table: Table
    span: slice

    @property
    def rows(self) -> Ints:
        return self.table.timeline.rows[self.span]

    def series(self, names: list[str]) -> Series:
        seconds = self.table.timeline.seconds[self.span]
        values = np.column_stack([self.table.numbers(self.table.find(name))[self.rows] for name in names])
        return Series(from_zero(seconds), values)


def _read(files: RecordingFiles) -> Recorded:
    parts = _parts(files)
    test, tables = parts["test"], list(dict.fromkeys(part.table for part in parts.values()))
    notes: list[str] = []
    marks = None
    if files.labels is not None:
        line, first = test.table.timeline, test.span.start or 0
        marker = Marker(line, test.table, "plant.labels", files.labels_in, files.labels_format, notes, first)
        with below("labels"):
            marks = marker.read(files.labels)
    column = files.labels if isinstance(files.labels, str) else None
    listed = [[names] if isinstance(names, str) else names for names in (files.signals, files.exclude)]
    names, left_out = shared_signals(tables, column, listed[0], listed[1] or ())
    series = {key: part.series(names) for key, part in parts.items()}
    if marks is not None and files.signals is None:
        copies = [n for k, n in enumerate(names) if _copies(series["test"].values[:, k], marks[test.span])]
        if copies and len(copies) < len(names):
            left_out.append(f"left out as equal to the labels: {', '.join(copies)} (plant.signals)")
            names = [name for name in names if name not in copies]
            series = {key: part.series(names) for key, part in parts.items()}
    known = [series[key].values for key in series if key != "test"]
    doubts = _doubts(parts, column, marks)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=1)
    marks = None if marks is None else marks[test.span]
    stamps = test.table.timeline.stamps
    origin = None if stamps is None else str(pd.Timestamp(stamps[test.span][0]))
    remarks = [
        *(note for table in tables for note in table.source.notes),
        *notes,
        *left_out,
        *([_UNLABELLED] if marks is None else unknown_labels(marks)),
        *doubts,
        f"{len(names)} signals; {len(series['train'].time):,} rows train and {len(series['test'].time):,} "
        "are tested. Detectors learn one thing from the test data: how coarsely its numbers are written",
    ]
    resolution = coarsest(known, series["test"].values)
    return Recorded(
        series["train"], series.get("validation"), series["test"], marks, origin, names, resolution, remarks
    )


def _parts(files: RecordingFiles) -> dict[str, _Part]:
    paths = {"train": files.train, "validation": files.validation, "test": files.test or files.train}
    tables, parts = {}, {}
    for key, path in paths.items():
        if path is None:
            continue
        with below(key):
            if path not in tables:
                tables[path] = read_table(path, files.format, "plant.format")
            if len(tables[path].timeline.rows) < 2:
                raise tables[path].source.error("has only one row")
        parts[key] = _Part(tables[path], slice(None))
    if (cut := files.train_rows) is not None:
        table, split = parts["train"].table, parts["test"].table is parts["train"].table
        if not 2 <= cut <= (most := len(table.timeline.rows) - 2 * split):
            raise ConfigError("train_rows", f"should be between 2 and {most:,} for {files.train.name}")
        parts["train"] = _Part(table, slice(cut))
        if split:
            parts["test"] = _Part(table, slice(cut, None))
    return parts


def _copies(values: Floats, marks: Ints) -> bool:
    attacked, normal = values[marks > NORMAL], values[marks == NORMAL]
    return bool(len(attacked) and len(normal) and (attacked == 1).all() and (normal == 0).all())


def _doubts(parts: dict[str, _Part], column: str | None, marks: Ints | None) -> list[str]:
    """What makes the results misleading, though they can be had."""
    test, doubts = parts["test"], []
    for key, part in parts.items():
        if key == "test":
            continue
        table, attacked = part.table, np.zeros(len(part.rows), dtype=bool)
        for name in table.names:
            if is_label(table, name) or (column and table.match(column) == name):
                with contextlib.suppress(ConfigError):  # labels of a kind that says nothing here
                    attacked |= flags(table, name)[part.rows] > 0
        if table is test.table:
            attacked |= marks is not None and marks[part.span] > NORMAL
            if np.intersect1d(part.rows, test.rows).size:
                doubts.append(f"plant.{key} holds the test data, so the results flatter every detector")
        if attacked.any():
            doubts.append(
                f"plant.{key} has {attacked.sum():,} rows labelled as attacks, which are learned as normal"
            )
        own, tested = table.timeline.step, test.table.timeline.step
        if not 2 / 3 < own / tested < 1.5:
            doubts.append(f"the rows of plant.{key} are {own:g} s apart, and those tested {tested:g} s")
    return doubts
