"""A recording in a study's loop.

There is one history, and it may hold attacks of its own. So the usual columns speak of an injected attack
alone, and the labels are scored, in columns of their own, on the recording as it is.
"""

import itertools
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from testbed.engine.contracts import NO_EVENTS, Observation, Training, Verdict, as_received, links_by_signal
from testbed.engine.loop import Loop
from testbed.engine.random import Stream, Streams
from testbed.engine.tally import Tally
from testbed.jit import Bools, Floats, Ints
from testbed.recordings.scoring import Scores, attack_rows, scores_of
from testbed.study.scenario import Scenario
from testbed.study.storage.manifest import Setup
from testbed.tables.labels import NORMAL, UNKNOWN
from testbed.tables.recorded import Recorded, Series
from testbed.tables.timeline import slack

SHARES = ["s_score", "false_alarm_share", "missed_share", "alarm_share"]


@dataclass(frozen=True)
class RecordedScenario(Scenario):
    simulates_training = False

    @property
    def _data(self) -> Recorded:
        return cast(Recorded, self.plant.recorded())

    def loop(self, runs: range | Ints, traced: int = 0, streams: Streams = Stream) -> Loop:
        return _Playback(self, runs, traced, streams)

    def rows(self, loop: Loop) -> pa.Table:
        """With false alarms as the labels define them, and with the scores."""
        assert isinstance(loop, _Playback)
        rows, (time, marks) = super().rows(loop), self._until(loop.status.last_sample.max())
        marks = np.full(len(time), UNKNOWN) if marks is None else marks
        starts = rows["attack_start"].fill_null(np.inf).to_numpy()
        false_alarms: list[bool | None] = []
        scores: list[Scores | None] = []
        for (alarm, failed), start in zip(loop.histories(time), starts, strict=True):
            normal = (marks == NORMAL) & (time < start)
            raised = bool((alarm & normal & (time < failed)).any())
            false_alarms.append(raised if raised or (normal.any() and time[normal][-1] < failed) else None)
            scores.append(scores_of(alarm, marks, time) if np.isinf(start) and np.isinf(failed) else None)
        position = rows.column_names.index("false_alarm")
        rows = rows.set_column(position, "false_alarm", pa.array(false_alarms, pa.bool_()))
        for name in SHARES:
            values = [own and getattr(own, name) for own in scores]
            rows = rows.append_column(name, pa.array(values, pa.float64(), from_pandas=True))
        delays = [
            own and json.dumps([None if np.isnan(d) else d for d in own.attack_delays]) for own in scores
        ]
        return rows.append_column("attack_delays", pa.array(delays, pa.string()))

    def records(self, loop: Loop) -> pa.Table:
        """Of the first run alone, and with the score and the label of each row."""
        assert isinstance(loop, _Playback)
        time, marks = self._until(loop.status.last_sample[0])
        labels = (np.full(len(time), UNKNOWN) if marks is None else marks).clip(max=NORMAL + 1)
        scores = [own.first_scores(time) for own in loop._histories]
        rows = super().records(loop).append_column("all_scores", pa.array(scores))
        return rows.append_column("labels", pa.array([labels] * len(scores)))

    def training(self, runs: int) -> Training:
        model, data = self.plant.model(), self._data
        model = as_received(model, links_by_signal(self.links, model))

        def of(series: Series, validation: Training | None = None) -> Training:
            time, measured = series.time.copy(), series.values[None].copy()
            for array in (time, measured):
                array.setflags(write=False)
            return Training(model, time, measured, measured[..., :0], NO_EVENTS, self.seed, validation)

        return of(data.train, of(data.validation) if data.validation else None)

    def setup(self) -> Setup:
        """An attack is the times of its first and its last row."""
        time, marks = self._until(self.horizon)
        attacks = None if marks is None else [time[rows[[0, -1]]].tolist() for rows in attack_rows(marks)]
        return cast(
            Setup, {**super().setup(), "recording": {"origin": self._data.origin, "attacks": attacks}}
        )

    def _until(self, end: float) -> tuple[Floats, Ints | None]:
        """The times and the labels of the test data."""
        time, marks = self._data.test.time, self._data.marks
        time = time[time <= end + slack(time)]
        return time, None if marks is None else marks[: len(time)]


def as_recorded(scenario: Scenario) -> Scenario:
    """`scenario` itself, unless its plant is a recording."""
    return scenario if scenario.plant.recorded() is None else RecordedScenario(**vars(scenario))


class _History(Tally):
    """
    alarms      each sample's, as bits, by time
    background  those of the same runs without the injected attack, which are no detection of it
    """

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.alarms: dict[float, NDArray[np.uint8]] = {}
        self.background: dict[float, NDArray[np.uint8]] = {}
        self._scores: dict[float, float] = {}

    def step(self, time: float, seen: Observation, alive: Bools, attack_start: Floats) -> Verdict | None:
        if (verdict := super().step(time, seen, alive, attack_start)) is not None and len(self.records.count):
            self._scores[time] = float(verdict.score[0])
        return verdict

    def first_scores(self, times: Floats) -> Floats:
        """Those of the first run at the samples at `times`, if it keeps records."""
        scores = np.full(len(times), -np.inf)
        scores[np.searchsorted((times[1:] + times[:-1]) / 2, list(self._scores))] = list(
            self._scores.values()
        )
        return scores

    def by_run(self, times: Floats) -> Iterator[Bools]:
        """For each run, whether it alarmed at each of the samples at `times`."""
        bits = np.zeros((len(times), (self._runs + 7) // 8), dtype=np.uint8)
        if self.alarms:
            middles = (times[1:] + times[:-1]) / 2
            bits[np.searchsorted(middles, list(self.alarms))] = list(self.alarms.values())
        return (bits[:, run // 8] & (128 >> run % 8) > 0 for run in range(self._runs))

    def _counted(self, time: float, alarm: Bools) -> Bools:
        self.alarms[time] = np.packbits(alarm)
        if time not in self.background:
            return alarm
        anyway = alarm & np.unpackbits(self.background[time], count=self._runs).astype(bool)
        self.first_alarm[anyway & np.isinf(self.first_alarm) & np.isinf(self.failed_at)] = time
        return alarm & ~anyway


class _Playback(Loop):
    """A recording raises alarms of its own, which would pass for detections of any attack. So it is first
    played without the attack."""

    _tally = _History
    _compared = False

    def step(self) -> bool:
        if self.scenario.attack is not None and not self._compared:
            untouched = _Playback(replace(self.scenario, attack=None, guarantees={}), self.runs).run()
            for own, theirs in zip(self._histories, untouched._histories, strict=True):
                own.background = theirs.alarms
            self._compared = True
        return super().step()

    def histories(self, times: Floats) -> Iterator[tuple[Bools, float]]:
        """By run and then by detector: its alarms at `times`, and when it failed."""
        each = (zip(own.by_run(times), own.failed_at, strict=True) for own in self._histories)
        return itertools.chain.from_iterable(zip(*each, strict=True))

    @property
    def _histories(self) -> list[_History]:
        return cast(list[_History], list(self.tallies.values()))
