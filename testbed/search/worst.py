"""The largest attack, or the most harm, that a detector misses with the noise anywhere within its bounds."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from testbed.engine.contracts import NoGuarantee, Promise, links_by_signal
from testbed.engine.script import Script, Scripted, survey
from testbed.errors import ConfigError, TestbedError
from testbed.limits import CEILING, Pair
from testbed.recordings.kind import RecordingKind
from testbed.search.candidates import Layout
from testbed.search.kind import SearchKind
from testbed.search.optimise import Optimiser, joint_history
from testbed.search.scope import Span, ranged, scope_of
from testbed.search.trial import Deadline, Depth, Trial
from testbed.study.comparison import Replay, compared
from testbed.study.definition.study import Definition
from testbed.study.limits import looked_for, magnitude_of, promises_of
from testbed.study.replay import replayed
from testbed.study.results import ResultFolder
from testbed.study.running.preparation import Plan, Preparation
from testbed.study.running.runner import Runner
from testbed.study.running.tasks import LARGEST_BATCH
from testbed.study.scenario import Scenario
from testbed.study.storage.store import for_pandas

_FEWEST_CANDIDATES = 32
_PAIRS_SHARE = 0.25
"""The generations that refine the pair of the detection limit, as a share of the others."""
_MOST_VALUES = 2**25
"""In all scripts of a generation, which bounds the memory."""


_RUN = np.zeros(1, dtype=np.int64)
"""The number of every worst run."""


class Worst(SearchKind):
    tables, numbered = ("summary", "progress", "scripts", "runs", "attack_free", "traces", "events"), True

    def arguments(self, study: Definition) -> dict[str, Any]:
        return super().arguments(study) | {"limit": study.limit}

    def plan(self, study: Definition, runner: Runner) -> Plan:
        key, by, claim, generations = (self.options[name] for name in ("key", "by", "claim", "generations"))
        if harm := self.options["goal"] == "harm":  # the depth of the harm is what it looks for
            study = replace(study, stop_at_harm=False)
        scope = scope_of(study, runner.calibration, key, by, abs(claim or 0.0), needs_key=not harm, traces=1)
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
            raise ConfigError(
                "attack", "there is nothing to search: no noise, and no key given as {low, high}"
            )
        runs = max(min(study.runs, LARGEST_BATCH, _MOST_VALUES // layout.size), _FEWEST_CANDIDATES)
        search = partial(_search, layout, span, scope.bounds, by, harm, claim, runs, generations, study.limit)
        return self.planned(scope, search)

    def replay(
        self, results: ResultFolder, study: Definition | None, point: int, run: int, attack_free: bool
    ) -> Replay:
        """The worst run against the detector at position `point`."""
        names = results.summary["detector"].tolist()
        if point >= len(names):
            listed = ", ".join(f"{k} ({name})" for k, name in enumerate(names))
            raise ConfigError("point", f"this search has a point for each detector: {listed}; not {point}")
        if run != 0:
            raise ConfigError("run", f"a search keeps only run 0, its worst, not {run}")
        script = {
            str(stream): rows.pivot(index="draw", columns="signal", values="share").to_numpy()[None]
            for stream, rows in results.read("scripts", point=point).groupby("stream")
        }

        def again(study: Definition) -> Replay:
            study = replace(study, detectors={names[point]: study.detectors[names[point]]})
            (only,) = RecordingKind().points(study)
            scenario = Preparation(study).restore(only, results.manifest["setups"]["0"]).scenario
            if attack_free:
                scenario = replace(scenario, attack=None, guarantees={})
            rows, trace, events = (
                table.assign(point=point) for table in _simulated(scenario, script).values()
            )
            return compared(
                rows, trace, events, results.read("attack_free" if attack_free else "runs", point=point)
            )

        return replayed(results, None, Definition.from_config, again)


def _search(
    layout: Layout,
    span: Span | None,
    bounds: dict[str, float],
    by: str | float | None,
    harm: bool,
    claim: float | None,
    runs: int,
    generations: int,
    with_limit: bool,
    scenario: Scenario,
) -> dict[str, pd.DataFrame]:
    """Without a `claim`, a run that breaks the guarantee is kept in preference to any other."""
    (name,), refereed = scenario.detectors, claim is None
    deadline = Deadline(by, promised=bool(scenario.guarantees) and not harm)
    optimisers = [Optimiser(scenario, layout, span, deadline, harm, runs)]
    optimisers[0].search(generations)
    limit, start = _pairs(scenario, span, by) if with_limit and span and not harm else (None, None)
    if isinstance(start, Pair):  # beside the other search, which it could lead astray
        optimisers.append(Optimiser(scenario, layout, span, deadline, harm, runs))
        optimisers[1].refine(start.script, start.magnitude, math.ceil(_PAIRS_SHARE * generations))
    breaches = [each.breach for each in optimisers if each.breach and refereed]
    kept = min(breaches or [each.best for each in optimisers], key=lambda kept: kept.cost)
    script = layout.script(kept.candidate[None])

    # Every figure comes from the run on its own, as a replay will see it.
    outcome = Trial(scenario, _RUN, script, deadline, harm=True, traced=1).outcome()
    runs_tried, worst = joint_history(optimisers)
    found = bool(np.isfinite(outcome.harm[0]) if harm else outcome.missed[0])
    violated = refereed and bool(outcome.violated[0])
    found |= violated
    if found != bool(breaches or np.isfinite(worst[-1])):
        raise TestbedError(
            f"the worst run of {name} ends differently when it is simulated alone, "
            "so a component depends on its batch or draws random numbers of its own. Try testbed check"
        )
    value = np.nan if span is None else float(span.value(script[span.stream].astype(float))[0, 0, 0])
    value, bound, broken = value if found else np.nan, bounds[name], violated
    if claim is not None and span is not None:
        bound, broken = span.sign * abs(claim), bool(abs(value) > abs(claim))
    row = {
        "detector": name,
        "key": span and span.key,
        "outcome": "found" if found else "no miss" if any(o.judged for o in optimisers) else "not judged",
        "magnitude": value,
        "harm": _finite(outcome.harm[0]) if found else np.nan,
        "harm_without_attack": _harm_without_attack(scenario, script, outcome.harm_at[0])
        if found
        else np.nan,
        "attack_start": _finite(outcome.start[0]),
        "deadline": _finite(outcome.due[0]),
        "alarm": _finite(outcome.alarm[0]),
        "runs": int(runs_tried[-1]),
        "failed_runs": sum(each.failed for each in optimisers),
        "error": optimisers[0].error or optimisers[-1].error,
        "bound": bound,
        "broken": broken,
    }
    sign = 1 if harm or span is None else span.sign
    limit = CEILING if isinstance(limit, Pair) and limit.ceiling else limit
    pair = limit if isinstance(limit, Pair) else None
    size = np.nan if pair is None else np.inf if pair.unbounded else pair.magnitude
    row["detection_limit"] = sign * size or 0.0
    row["detection_limit_exact"] = bool(pair and pair.exact)
    row["no_limit_reason"] = limit if isinstance(limit, str) else None
    progress = {"runs": runs_tried.astype(int), "worst": np.where(np.isfinite(worst), sign * worst, np.nan)}
    tables = {"progress": pd.DataFrame(progress), "scripts": _script_rows(script)}
    tables["attack_free"] = _simulated(replace(scenario, attack=None, guarantees={}), script)["runs"]
    return {"summary": pd.DataFrame([row])} | tables | _simulated(scenario, script)


def _pairs(scenario: Scenario, span: Span, by: str | float | None) -> tuple[Pair | str, Pair | str | None]:
    """The pair of the detection limit at the search's deadline, and the best one that the search can set up:
    it cannot move the plant's start. Each may be the reason why there is none."""
    assert scenario.attack is not None
    promises = promises_of(scenario)
    if by is not None:
        promises = [Promise(event=by) if isinstance(by, str) else Promise(within=by)]
    model = scenario.plant.model()
    try:
        offset = scenario.attack.offset(model, scenario.horizon)
    except NoGuarantee as reason:
        return str(reason), None
    if span.key != f"attack.{offset.key}":
        return f"{span.key} is not the attack's magnitude", None
    links = links_by_signal(scenario.links, model)
    delays = {links[name].latency if name in links else 0.0 for name in model.sensor_names}
    if isinstance(by, str) and len(delays) > 1 and not all(d.in_order for d in scenario.detectors.values()):
        return "the detector hears some sensors from after the event before the slowest has arrived", None
    in_seconds = by is not None and not isinstance(by, str)  # the other deadlines wait for the links
    look = partial(
        looked_for, scenario, offset, promises, on_arrival=in_seconds, above=magnitude_of(scenario)
    )
    if isinstance(limit := look(), str) or limit.as_configured:
        return limit, limit
    return limit, look(as_configured=True)


def _simulated(scenario: Scenario, script: Script) -> dict[str, pd.DataFrame]:
    """The rows of one scripted run, by the name of their table."""
    loop = scenario.loop(_RUN, 1, partial(Scripted, script)).run()
    assert loop.trace is not None
    tables = {"runs": scenario.rows(loop), "traces": loop.trace.samples(), "events": loop.trace.events()}
    return {name: for_pandas(table).to_pandas() for name, table in tables.items()}


def _script_rows(script: Script) -> pd.DataFrame:
    parts = []
    for stream, (values,) in script.items():
        draw, signal = np.indices(values.shape).reshape(2, -1)
        parts.append(
            pd.DataFrame({"stream": stream, "draw": draw, "signal": signal, "share": values.ravel()})
        )
    return pd.concat(parts, ignore_index=True)


def _harm_without_attack(scenario: Scenario, script: Script, until: float) -> float:
    """The greatest depth that the same noise reaches by then on its own."""
    if not np.isfinite(until):
        return np.nan
    quiet = replace(scenario, attack=None, detectors={}, guarantees={})
    loop = quiet.loop(_RUN, 1, partial(Scripted, script)).run()
    assert loop.trace is not None
    trace = loop.trace.samples().to_pandas()
    states = trace.loc[trace["time"] <= until, [f"true.{state.name}" for state in loop.model.states]]
    severity, depth = Depth(loop.model)(states.to_numpy())
    return _finite(depth[severity.argmax()]) if len(depth) else np.nan


def _finite(value: float) -> float:
    return float(value) if np.isfinite(value) else np.nan
