"""The largest attack, or the most harm, that a detector misses with the noise anywhere within its bounds."""

from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any, Literal

import numpy as np
import pandas as pd

from testbed.engine.loop import Loop, Scenario
from testbed.errors import ConfigError, TestbedError
from testbed.search import folder
from testbed.search.candidates import Layout
from testbed.search.optimise import Optimiser
from testbed.search.problems import search_problems
from testbed.search.scope import LARGEST_BATCH, Span, deadline_of, ranged, scope_of
from testbed.search.script import Script, Scripted, survey
from testbed.search.trial import Deadline, Depth, Trial
from testbed.settings import Count, Real, validated
from testbed.study.definition.study import Study
from testbed.study.problems import tell

_FEWEST_CANDIDATES = 32
_MOST_VALUES = 2**25
"""In all scripts of a generation, which bounds the memory."""


def worst_missed(
    study: Study,
    goal: Literal["magnitude", "harm"] = "magnitude",
    *,
    key: str | None = None,
    by: str | float | None = None,
    claim: float | None = None,
    generations: int = 60,
    out: str | PathLike[str] | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """For each detector, the largest value of the attack's `key` that it was found to miss, or the most harm
    before its alarm. The search goes through every attack key that is given as {low, high}, the noise and the
    plant's drawn parameters, in `generations` batches of `study.runs` candidates.

    key    by default the swept one, or else the size or the slope. Its sweep or {low, high} is the range
    by     the deadline: an event, or seconds after the attack's start. By default it is when the detector's
           guarantee falls due, or without one the end of the run
    claim  a magnitude above which detection is said to be certain, to test in place of the guarantee
    out    a new folder for the tables and the worst runs
    """
    harm = validated("goal", goal, Literal["magnitude", "harm"]) == "harm"
    by, claim = deadline_of(by), validated("claim", claim, Real | None)
    generations, workers = (
        validated("generations", generations, Count),
        validated("workers", workers, Count | None),
    )
    if harm and claim is not None:
        raise ConfigError("claim", "bounds a magnitude, so it does not go with the goal harm")
    folder.check(out)
    if harm and isinstance(study, Study):  # the depth of the harm is what it looks for
        study = replace(study, stop_at_harm=False)
    scope = scope_of(study, key, by, abs(claim or 0.0), needs_key=not harm, traces=1)
    scenario, span = scope.scenario, scope.span
    if harm and not study.plant.model().unsafe:
        raise ConfigError("goal", "this plant has no unsafe set, so nothing can harm it")
    if span is not None:
        if claim is not None and claim < 0 < span.sign:
            raise ConfigError("claim", f"is negative, and {span.key} is searched among positive values")
        if (drawing := ranged(scenario, span)) is not None:
            scenario = drawing
        elif harm and key is None and not study.sweep:  # the magnitude stays as it is
            scenario, span = replace(scenario, attack=study.attack), None
        else:
            raise ConfigError(span.key, "cannot be given as {low, high}, which this search needs")
        scope = replace(
            scope, span=span, scenario=scenario, study=replace(scope.study, attack=scenario.attack)
        )
    layout = Layout(survey(replace(scenario, detectors={}, guarantees={})), scenario.horizon)
    if not layout.size:
        raise ConfigError("attack", "there is nothing to search: no noise, and no key given as {low, high}")
    runs = max(min(study.runs, LARGEST_BATCH, _MOST_VALUES // layout.size), _FEWEST_CANDIDATES)
    found = scope.each(
        partial(_search, layout, span, by, harm, claim is None, runs, generations), workers, progress
    )

    rows = []
    for point, (name, (row, _)) in enumerate(zip(scenario.detectors, found, strict=True)):
        bound, broken = scope.guarantee(name), row.pop("violated")
        if claim is not None and span is not None:
            bound, broken = span.sign * abs(claim), bool(abs(row["magnitude"]) > abs(claim))
        head = {"point": point, "detector": name, "key": span and span.key}
        rows.append(head | row | {"bound": bound, "broken": broken})
    summary = pd.DataFrame(rows)
    if out is not None:
        tables = {
            name: pd.concat([t[name].assign(point=k) for k, (_, t) in enumerate(found)], ignore_index=True)
            for name in found[0][1]
        }
        options = {"kind": "worst", "goal": goal, "by": by, "claim": claim, "generations": generations}
        folder.write(out, scope, options, {"summary": summary} | tables)
    tell(search_problems(summary, scope.setup, scope.unit, claim, out))
    return summary


def _search(
    layout: Layout,
    span: Span | None,
    by: str | float | None,
    harm: bool,
    refereed: bool,
    runs: int,
    generations: int,
    scenario: Scenario,
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """If `refereed`, a run that breaks the guarantee is kept in preference to any other."""
    deadline = Deadline(by, promised=bool(scenario.guarantees) and not harm)
    optimiser = Optimiser(scenario, layout, span, deadline, harm, runs)
    optimiser.search(generations)
    breach = optimiser.breach if refereed else None
    script = layout.script((breach or optimiser.best).candidate[None])

    # Every figure comes from the run on its own, as a replay will see it.
    outcome = Trial(scenario, folder.RUN, script, deadline, harm=True, traced=1).outcome()
    runs_tried, worst = np.array(optimiser.history).T
    found = bool(np.isfinite(outcome.harm[0]) if harm else outcome.missed[0])
    violated = refereed and bool(outcome.violated[0])
    found |= violated
    if found != (breach is not None or np.isfinite(worst[-1])):
        raise TestbedError(
            f"the worst run of {next(iter(scenario.detectors))} ends differently when it is simulated alone, "
            "so a component depends on its batch or draws random numbers of its own. Try testbed check"
        )
    value = np.nan if span is None else float(span.value(script[span.stream].astype(float))[0, 0, 0])
    row = {
        "outcome": "found" if found else "no miss" if optimiser.judged else "not judged",
        "magnitude": value if found else np.nan,
        "harm": _finite(outcome.harm[0]) if found else np.nan,
        "harm_without_attack": _harm_without_attack(scenario, script, outcome.harm_at[0])
        if found
        else np.nan,
        "attack_start": _finite(outcome.start[0]),
        "deadline": _finite(outcome.due[0]),
        "alarm": _finite(outcome.alarm[0]),
        "runs": int(runs_tried[-1]),
        "failed_runs": optimiser.failed,
        "error": optimiser.error,
        "violated": violated,
    }
    sign = 1 if harm or span is None else span.sign
    progress = {"runs": runs_tried.astype(int), "worst": np.where(np.isfinite(worst), sign * worst, np.nan)}
    tables = {"progress": pd.DataFrame(progress), "scripts": folder.script_rows(script)}
    tables["attack_free"] = folder.simulated(replace(scenario, attack=None, guarantees={}), script)["runs"]
    return row, tables | folder.simulated(scenario, script)


def _harm_without_attack(scenario: Scenario, script: Script, until: float) -> float:
    """The greatest depth that the same noise reaches by then on its own."""
    if not np.isfinite(until):
        return np.nan
    quiet = replace(scenario, attack=None, detectors={}, guarantees={})
    loop = Loop(quiet, folder.RUN, 1, partial(Scripted, script))
    loop.run()
    assert loop.trace is not None
    trace = loop.trace.samples().to_pandas()
    states = trace.loc[trace["time"] <= until, [f"true.{state.name}" for state in loop.model.states]]
    severity, depth = Depth(loop.model)(states.to_numpy())
    return _finite(depth[severity.argmax()]) if len(depth) else np.nan


def _finite(value: float) -> float:
    return float(value) if np.isfinite(value) else np.nan
