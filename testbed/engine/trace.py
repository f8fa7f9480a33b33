"""The full record of the first few runs of a batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from testbed.engine.contracts import FORCED, Events, Verdict
from testbed.jit import Bools, Ints
from testbed.model import Model
from testbed.model.automaton import names


class _Block:
    """Columns that are written together: values (samples, runs, ...) and which samples have any."""

    def __init__(self, samples: int, first: NDArray[Any]) -> None:
        self.values = np.zeros((samples, *first.shape), dtype=first.dtype)
        self.written = np.zeros(samples, dtype=bool)


class Trace:
    """Records the runs numbered `runs`, which are the first of their batch."""

    def __init__(self, model: Model, runs: Ints, samples: int) -> None:
        self._model, self._runs, self._samples = model, runs, samples
        self._time = np.zeros(samples)
        self._alive = np.zeros((samples, len(runs)), dtype=bool)
        self._blocks: dict[tuple[str, ...], _Block] = {}
        self._labels: dict[str, Sequence[str]] = {}
        self._events: list[dict[str, Any]] = []
        self._received: dict[tuple[int, int], list[dict[str, Any]]] = {}
        self._states = names(model.states)
        self._sample = -1

    def begin(self, time: float, alive: Bools) -> None:
        """Move on to the next sample."""
        self._sample += 1
        self._time[self._sample] = time
        self._alive[self._sample] = alive[: len(self._runs)]

    def put(self, key: str, values: NDArray[Any], columns: Sequence[str] = (), lag: int = 0) -> None:
        """Record `values` (runs,) as the column `key`, or (runs, n) as the columns `key.NAME`, in the row
        of `lag` samples ago."""
        kept = values[: len(self._runs)]
        block = self._blocks.get((key, *columns))
        if block is None:
            block = self._blocks[key, *columns] = _Block(self._samples, kept)
        block.values[self._sample - lag] = kept
        block.written[self._sample - lag] = True

    def put_verdict(self, detector: str, verdict: Verdict, diagnoses: Sequence[str], lag: int) -> None:
        """An alarm stands where it was raised; an estimate stands beside the truth that it is about."""
        for name in ("score", "alarm", "diagnosis"):
            if (values := getattr(verdict, name)) is not None:
                self.put(f"{detector}.{name}", values)
        for name, columns in (("modes", []), ("lower", self._states), ("upper", self._states)):
            if (values := getattr(verdict, name)) is not None:
                self.put(f"{detector}.{name}", values, columns, lag)
        for name, values in verdict.extras.items():
            self.put(f"{detector}.{name}", values, lag=lag)
        self._labels[f"{detector}.diagnosis"] = diagnoses

    def put_events(self, events: Events, entered: Ints, received: Events) -> None:
        """Log the true events, and the names and timestamps of those that the operator received."""
        if not (len(events) or len(received)):
            return
        model, alive = self._model, self._alive[self._sample]
        for i in np.flatnonzero(events.run < len(alive)):
            if alive[run := events.run[i]]:
                name = "forced" if events.event[i] == FORCED else model.events[events.event[i]]
                row = (self._runs[run], events.time[i], name, model.mode_numbers[entered[i]])
                self._events.append(
                    dict(zip(EVENT_SCHEMA.names, (*row, name in model.observable_events), strict=True))
                )
        for i in np.flatnonzero(received.run < len(alive)):
            entry = {"event": model.events[received.event[i]], "time": received.time[i]}
            self._received.setdefault((int(received.run[i]), self._sample), []).append(entry)

    def samples(self) -> pa.Table:
        """One row per run and sample, for as long as the run lasted."""
        run, sample = np.nonzero(self._alive.T)
        table = {"run": pa.array(self._runs[run]), "time": pa.array(self._time[sample])}
        for (key, *columns), block in self._blocks.items():
            values, absent = block.values[sample, run], ~block.written[sample]
            if key in self._labels:
                labels = pa.array(self._labels[key], pa.string())
                table[key] = labels.take(pa.array(values, mask=absent | (values < 0)))
            elif values.ndim == 1:
                # A detector that waits for late samples has raised no alarm yet.
                missing = None if values.dtype == bool else absent | (values != values)
                table[key] = pa.array(values, mask=missing)
            elif values.dtype == bool:
                table[key] = self._mode_sets(values, absent)
            else:
                for column, series in zip(columns, values.T, strict=True):
                    table[f"{key}.{column}"] = pa.array(series, mask=absent | np.isnan(series))
        if self._model.observable_events:
            received = [
                self._received.get(row, []) for row in zip(run.tolist(), sample.tolist(), strict=True)
            ]
            table["received_events"] = pa.array(received, _RECEIVED)
        return pa.table(table)

    def events(self) -> pa.Table:
        return pa.Table.from_pylist(self._events, EVENT_SCHEMA).sort_by("run")

    def _mode_sets(self, possible: Bools, absent: Bools) -> pa.Array:
        offsets = np.concatenate([[0], np.cumsum(possible.sum(axis=1))]).astype(np.int32)
        numbers = np.array(self._model.mode_numbers)[np.nonzero(possible)[1]]
        return pa.ListArray.from_arrays(offsets, numbers, mask=pa.array(absent))


_RECEIVED = pa.list_(pa.struct({"event": pa.string(), "time": pa.float64()}))
EVENT_SCHEMA = pa.schema(
    {
        "run": pa.int64(),
        "time": pa.float64(),
        "event": pa.string(),
        "mode": pa.int64(),
        "observable": pa.bool_(),
    }
)
