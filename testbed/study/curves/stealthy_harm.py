"""What `under_threshold` can do to the plant, against the mean time between false alarms.

The attack depends on the threshold, so this curve needs runs of its own: one batch, in which the same few
runs are attacked at each of several thresholds.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import stdtrit

from testbed.config import describe, locate, plain
from testbed.engine.loop import Loop
from testbed.errors import ConfigError, TestbedError, described
from testbed.jit import Floats
from testbed.study.curves import tradeoff
from testbed.study.curves.case import Case, Source, joined, with_own
from testbed.study.curves.times import UNKNOWN
from testbed.study.definition.points import Point
from testbed.study.results import ResultFolder
from testbed.study.running.tasks import Perform, Task
from testbed.study.scenario import Scenario
from testbed.study.summary import named, rate_of

_LEVELS, _MOST_RUNS = 10, 100
_MARKS_PER_DOUBLING = 8

Performed = Callable[[Perform, Iterable[Task]], Iterable[tuple[Task, Any]]]


def is_due(point: Point) -> bool:
    """Whether a study with this point makes the curve by itself."""
    attack: Any = point.scenario.attack
    return hasattr(attack, "_against") and any(map(attack._against, point.scenario.detectors.values()))


def in_this_process(perform: Perform, tasks: Iterable[Task]) -> Iterator[tuple[Task, Any]]:
    for task in tasks:
        try:
            yield task, perform(task)
        except TestbedError as error:
            yield task, error


def simulated(
    results: ResultFolder, points: Sequence[Point], thresholds: Sequence[float] | None, performed: Performed
) -> pd.DataFrame:
    """Points whose attacks differ only in the detector's settings share their batch."""
    by_number, numbers = {point.number: point for point in points}, dict[str, int]()
    tasks: list[Task] = []
    batches: list[tuple[Floats, Floats | None]] = []
    asked: list[tuple[Case, dict[str, Any], int]] = []
    for case in Source(results).cases(list(by_number)):
        point, name = by_number[case.point["point"]], case.detector
        detector = point.scenario.detectors[name]
        if (attack := _attacker(point)._against(detector)) is None:
            continue
        wanted = tradeoff.spanning(case, _LEVELS) if thresholds is None else np.array(thresholds, dtype=float)
        levels, own = with_own(wanted[wanted > 0], case, math.inf)
        runs = range(min(point.runs, _MOST_RUNS))
        starts = _starts(case, point, runs)
        key = repr(
            [point.baseline, name, plain(describe(attack)), None if starts is None else starts.tolist()]
        )
        if (number := numbers.setdefault(key, len(tasks))) == len(tasks):
            alone = point.changed(
                attack=attack, detectors={name: detector}, guarantees={}, stop_at_harm=False
            )
            tasks.append(Task(replace(alone, number=number), runs, 0))
            batches.append(
                (levels / case.setup.get("own_thresholds", case.setup["thresholds"])[name], starts)
            )
        lengths = tradeoff.run_lengths(case, levels)
        columns = {"threshold": levels, "operating_point": own}
        columns |= named("mean_run_length", np.transpose([mean.after(case.period) for mean in lengths]))
        columns["note"] = np.array([tradeoff.length_note(case, mean) for mean in lengths])
        asked.append((Case(case.source, case.point, case.summary), columns, number))  # without its rows
    if not asked:
        raise ConfigError("kind", "stealthy_harm needs one of the detectors residual, chi2 and cusum")
    found = {task.point.number: outcome for task, outcome in performed(partial(_perform, batches), tasks)}
    return joined((case, _with_harm(case, columns, found[number])) for case, columns, number in asked)


def _attacker(point: Point) -> Any:
    """The study's own, or else one on all sensors."""
    attack = point.scenario.attack
    return attack if hasattr(attack, "_against") else locate("attacks.UnderThreshold")()


def _starts(case: Case, point: Point, runs: range) -> Floats | None:
    """When the study's attack began in each run, or inf, if another is to take its place."""
    if point.scenario.attack is None or hasattr(point.scenario.attack, "_against"):
        return None
    return case.attacked.set_index("run")["attack_start"].reindex(runs).to_numpy(float, na_value=np.inf)


def _with_harm(
    case: Case, columns: Mapping[str, Any], outcome: dict[str, pa.Table] | Exception
) -> dict[str, Any]:
    if isinstance(outcome, Exception):
        cause = str(outcome) if isinstance(outcome, TestbedError) else described(outcome)
        names = [*(f"shift.{state['name']}" for state in case.setup["states"]), "harm_rate", "detection_rate"]
        nulls = {key: value for name in names for key, value in named(name, UNKNOWN).items()}
        note = f"The attack could not be simulated: {cause.rstrip('.')}."
        return {**columns, "runs": 0, **nulls, "note": note}
    harm = outcome["harm"].to_pydict()
    notes = [f"{first} {second}".strip() for first, second in zip(columns["note"], harm["note"], strict=True)]
    return {**columns, **harm, "note": notes}


def _perform(batches: Sequence[tuple[Floats, Floats | None]], task: Task) -> dict[str, pa.Table]:
    """Each task has its thresholds, as multiples of the one that its attack is set for, and its `_starts`."""
    scenario, (own, starts), size = task.point.scenario, batches[task.point.number], len(task.runs)
    loop = scenario.loop(np.tile(np.arange(size), len(own)))
    loop.intruder._scale_threshold(own.repeat(size))  # type: ignore[attr-defined]
    if starts is not None:
        loop.intruder._start_at(np.tile(starts, len(own)))  # type: ignore[attr-defined]
    shifts, rows = _shifts(loop, scenario, size), scenario.rows(loop).to_pandas()
    (tally,), records = loop.tallies.values(), []
    for k, share in enumerate(own):
        runs = rows[k * size : (k + 1) * size].dropna(subset="attack_start")
        record: dict[str, Any] = {"runs": len(runs)}
        for state, shift in zip(loop.model.states, shifts[runs.index].T, strict=True):
            record |= named(f"shift.{state.name}", _mean(shift))
        record |= rate_of("harm_rate", runs["harmed"].astype("boolean")[: None if loop.model.unsafe else 0])
        alarmed = (runs["score"] > share * tally.monitor.threshold).astype("boolean")
        record |= rate_of(
            "detection_rate", alarmed.mask(~alarmed & runs["status"].isin(["failed", "diverged"]))
        )
        diverged = int((runs["status"] == "diverged").sum())
        note = f"The shift is unknown: {diverged} runs diverged." * bool(diverged)
        records.append(record | {"note": note if len(runs) else "No run was attacked."})
    return {"harm": pa.Table.from_pylist(records)}


def _shifts(loop: Loop, scenario: Scenario, size: int) -> Floats:
    """(runs, states): the true state less that of the attack-free twin, averaged over the later half of the
    samples at which the attack acts. When a run will end is not known beforehand, so the sum is noted at
    marks that grow ever further apart, and the half begins at the nearest before it."""
    twins = replace(scenario, attack=None, detectors={}).loop(range(size))
    runs, twin = np.arange(len(loop.runs)), loop.runs
    samples = loop.model.sampling.count(scenario.horizon)
    marks = 2 + int(_MARKS_PER_DOUBLING * math.log2(samples))
    total = np.zeros((len(runs), 1 + len(loop.model.states)))  # the number of samples, and then the sums
    noted = np.zeros((len(runs), marks, total.shape[1]))
    while loop.step():
        if twins.step():
            on = runs[loop.intruder.active & loop.status.alive & twins.status.alive[twin]]  # type: ignore[attr-defined]
            total[on, 0] += 1
            total[on, 1:] += loop.truth.state[on] - twins.truth.state[twin[on]]
            noted[on, 1 + (_MARKS_PER_DOUBLING * np.log2(total[on, 0])).astype(int)] = total[on]
    counts = noted[..., 0]
    later = total - noted[runs, np.argmax(counts * (counts <= total[:, :1] / 2), axis=1)]
    later[np.isfinite(loop.status.diverged_at), 0] = np.nan
    with np.errstate(invalid="ignore"):
        return np.where(later[:, :1] == 0, np.inf, later[:, 1:] / later[:, :1])


def _mean(shifts: Floats) -> tuple[float, float, float]:
    """With Student's interval. A run that diverged is NaN, and one whose twin was over by then is inf."""
    if not (count := len(shifts := shifts[~np.isinf(shifts)])):
        return math.nan, math.nan, math.nan
    mean = float(shifts.mean())
    margin = stdtrit(count - 1, 0.975) * shifts.std(ddof=1) / math.sqrt(count) if count > 1 else math.nan
    return mean, mean - margin, mean + margin
