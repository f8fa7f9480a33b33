"""The tables of records, which say when each run would first alarm at any threshold."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa

from testbed import rounding
from testbed.config import build, describe
from testbed.engine.contracts import Detector
from testbed.engine.loop import Loop, LoopSetup
from testbed.engine.tally import Habits, Records, Tally
from testbed.errors import USER_FAULTS
from testbed.jit import Bools, Floats
from testbed.study.running.learning import learns
from testbed.study.storage.manifest import Curves

_FEWEST, _MOST_ATTACKED, _MOST_FREE, _ALL_POINTS = 100, 2_000, 10_000, 20_000
"""Runs that keep their records: at a point, and in each table."""
_TRIED_RUNS, _TRIED_SAMPLES, _TRIED_QUANTILE = 4, 200, 0.8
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
    tried = _tried(loop) if loop.scenario.attack is None else {}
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
    if tried:
        habit[_to_try(loop, habits) & ~habits.own_rule] = tried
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


def _to_try(loop: Loop, habits: Habits) -> Bools:
    """A score that never changes offers no other threshold to try."""
    return habits.varies & (loop.runs[: len(habits.varies)] < _TRIED_RUNS)


def _tried(loop: Loop) -> dict[str, str]:
    """Runs the start of a few runs again at a threshold that many of the scores pass, to see whose scores
    change with it. Those that change even at the same threshold say nothing."""
    own = {
        name: tally.threshold
        for name, tally in loop.tallies.items()
        if tally.habits is not None and tally.error is None and _to_try(loop, tally.habits).any()
    }
    if not own:
        return {}
    found = {}
    with suppress(*USER_FAULTS):
        usual = _scores(loop, dict.fromkeys(own))
        finite = {name: scores[np.isfinite(scores)] for name, scores in usual.items()}
        levels = {
            name: float(np.quantile(scores, _TRIED_QUANTILE))
            for name, scores in finite.items()
            if len(scores)
        }
        other = _scores(loop, levels)
        changed = [name for name in levels if not _same(usual[name], other[name])]
        again = _scores(loop, {name: own[name] for name in changed}) if changed else {}
        for name in (name for name in changed if _same(usual[name], again[name])):
            passed = usual[name] > min(levels[name], own[name])
            until_alarm = np.cumsum(passed, axis=0) <= passed
            found[name] = (
                READS_LATE if _same(usual[name][until_alarm], other[name][until_alarm]) else READS_EARLY
            )
    return found


def _same(scores: Floats, others: Floats) -> bool:
    return bool(np.allclose(scores, others, rtol=rounding.DOUBLE, atol=0, equal_nan=True))


def _scores(like: Loop, thresholds: Mapping[str, float | None]) -> dict[str, Floats]:
    """(samples, runs) for each of these detectors, at that threshold if one is given."""
    detectors = {name: _made_with(like, name, threshold) for name, threshold in thresholds.items()}
    loop = type(like)(replace(like.scenario, detectors=detectors), range(_TRIED_RUNS))
    for name, tally in loop.tallies.items():
        for holder in (
            () if thresholds[name] is None else (tally.monitor, *getattr(tally.monitor, "_copies", ()))
        ):
            with suppress(AttributeError):
                object.__setattr__(holder, "threshold", thresholds[name])
    scores = {name: np.full((_TRIED_SAMPLES, _TRIED_RUNS), np.nan) for name in loop.tallies}
    for sample in range(_TRIED_SAMPLES):
        if not loop.step():
            break
        for name, tally in loop.tallies.items():
            if tally.latest is not None:
                scores[name][sample] = np.where(loop.status.alive, tally.latest.score, np.nan)
    return scores


def _made_with(loop: Loop, name: str, threshold: float | None) -> Detector:
    """The detector made anew, if one of its arguments turns out to be its threshold. What it has learned
    would be lost that way."""
    detector = loop.scenario.detectors[name]
    if threshold is None or learns(detector) or not isinstance(tree := describe(detector), dict):
        return detector
    for key, value in tree.items():
        if isinstance(value, int | float) and value == loop.tallies[name].threshold:
            with suppress(*USER_FAULTS):
                made: Detector = build(tree | {key: threshold})
                if made.watch(replace(loop.remote, _runs=loop.runs[:1])).threshold == threshold:
                    return made
    return detector
