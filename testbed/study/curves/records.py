"""The tables of records, which say when each run would first alarm at any threshold."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa

from testbed.engine.contracts import Detector
from testbed.engine.loop import Loop, LoopSetup
from testbed.engine.tally import Habits, Records, Tally
from testbed.errors import USER_FAULTS
from testbed.jit import Floats
from testbed.study.storage.manifest import Curves

_FEWEST, _MOST_ATTACKED, _MOST_FREE, _ALL_POINTS = 100, 2_000, 10_000, 20_000
"""Runs that keep their records: at a point, and in each table."""
_TRIED_RUNS, _TRIED_SAMPLES = 4, 200
OWN_RULE, HOLDS, READS_EARLY, READS_LATE = "own rule", "holds", "reads threshold", "reads it after an alarm"
"""The values of the column `habit`."""


def extents(points: int, baselines: int, stealthy: bool) -> Curves:
    """They depend on neither the batch nor the number of runs, so a study can be resumed and extended."""

    def each(count: int, most: int) -> int:
        return max(_FEWEST, min(most, _ALL_POINTS // count))

    return {
        "records": each(points, _MOST_ATTACKED),
        "attack_free_records": each(baselines, _MOST_FREE),
        "stealthy_harm": stealthy,
    }


def keep(loop: Loop, runs: int) -> None:
    """Have the first `runs` of a loop that has not begun keep their records."""
    scenario = loop.scenario
    samples = scenario.horizon / loop.model.sampling.shortest
    for name, tally in loop.tallies.items():
        tally.records = Records(runs, scenario.attack is not None, samples)
        if _unknown(scenario, name):
            tally.habits = Habits(runs)


def record_rows(loop: Loop) -> pa.Table:
    """One row per run and detector."""
    tried = _tried(loop) if loop.runs[0] == 0 and loop.scenario.attack is None else {}
    tables = [_rows(loop, name, tally, tried.get(name)) for name, tally in loop.tallies.items()]
    if not tables:
        return _rows(loop, "", None, None)
    by_run = np.arange(sum(map(len, tables))).reshape(len(tables), -1).T.ravel()
    return pa.concat_tables(tables).take(by_run).combine_chunks()


def is_built_in(class_name: str) -> bool:
    """The score of such a detector is known not to depend on its threshold."""
    return class_name.startswith("testbed.detectors.")


def _unknown(scenario: LoopSetup, name: str) -> bool:
    """A calibrated threshold is the engine's own, so no detector can react to it."""
    detector: Detector = scenario.detectors[name]
    return name not in scenario.thresholds and not is_built_in(f"{type(detector).__module__}.")


def _rows(loop: Loop, name: str, tally: Tally | None, tried: str | None) -> pa.Table:
    records = tally.records if tally else Records(0)
    runs, filled = len(records.count), np.arange(records.time.shape[1]) < records.count[:, None]
    offsets = pa.array(np.append(0, np.cumsum(records.count)), pa.int32())
    habits = (tally and tally.habits) or Habits(runs)
    habit = np.where(habits.own_rule, OWN_RULE, np.where(habits.holds, HOLDS, None))  # type: ignore[call-overload]
    if tried and habit[0] != OWN_RULE:
        habit[0] = tried
    return pa.table(
        {
            "run": loop.runs[:runs],
            "detector": pa.repeat(name, runs),
            "times": pa.ListArray.from_arrays(offsets, records.time[filled]),
            "scores": pa.ListArray.from_arrays(offsets, records.score[filled]),
            "habit": pa.array(habit, pa.string()),
            "falls": habits.falls,
            "rises": habits.rises,
        }
    )


def _tried(loop: Loop) -> dict[str, str]:
    """Runs the start of a few runs again at a threshold that half of the scores pass, to see whose scores
    change with it. Those that change even at the same threshold say nothing."""
    scenario = loop.scenario
    detectors = {name: d for name, d in scenario.detectors.items() if _unknown(scenario, name)}
    reading = {name: d for name, d in detectors.items() if loop.tallies[name].error is None}
    if not reading:
        return {}
    scenario, found = replace(scenario, detectors=reading), {}
    with suppress(*USER_FAULTS):
        usual = _scores(loop, scenario, {})
        finite = {name: scores[np.isfinite(scores)] for name, scores in usual.items()}
        levels = {name: float(np.median(scores)) for name, scores in finite.items() if len(scores)}
        lowered = _scores(loop, scenario, levels)
        changed = [name for name in levels if not np.array_equal(usual[name], lowered[name], equal_nan=True)]
        again = _scores(loop, scenario, {}) if changed else {}
        for name in (name for name in changed if np.array_equal(usual[name], again[name], equal_nan=True)):
            passed = usual[name] > min(levels[name], loop.tallies[name].threshold)
            until_alarm = np.cumsum(passed, axis=0) <= passed
            same = np.array_equal(usual[name][until_alarm], lowered[name][until_alarm], equal_nan=True)
            found[name] = READS_LATE if same else READS_EARLY
    return found


def _scores(like: Loop, scenario: LoopSetup, thresholds: dict[str, float]) -> dict[str, Floats]:
    """By detector, (samples, runs)."""
    loop = type(like)(scenario, range(_TRIED_RUNS))
    for name, threshold in thresholds.items():
        monitor = loop.tallies[name].monitor
        for holder in (monitor, *getattr(monitor, "_copies", ())):
            with suppress(AttributeError):
                object.__setattr__(holder, "threshold", threshold)
    scores = {name: np.full((_TRIED_SAMPLES, _TRIED_RUNS), np.nan) for name in loop.tallies}
    for sample in range(_TRIED_SAMPLES):
        if not loop.step():
            break
        for name, tally in loop.tallies.items():
            if tally.latest is not None:
                scores[name][sample] = np.where(loop.status.alive, tally.latest.score, np.nan)
    return scores
