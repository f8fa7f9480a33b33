"""What can be known of a plant before any run."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

import attacks
import testbed.detectors
from testbed import Attack, ConfigError, Detector, Link, NotApplicable, Plant, Promise
from testbed.config import label
from testbed.controllers import ControlLaw, Lqg, Pid
from testbed.controllers.lqg import Regulator
from testbed.engine.contracts import Finding
from testbed.engine.loop import Loop
from testbed.estimation.modes import DiscreteObserver
from testbed.jit import Floats
from testbed.model import Model, NonlinearReset, Signal
from testbed.model.automaton import names
from testbed.model.claims import unbounded_noise
from testbed.model.equations.program import at_rest, program
from testbed.model.flows import Affine, Nonlinear, Opaque
from testbed.model.lure import LureMap
from testbed.model.scales import scales
from testbed.settings import validated
from testbed.study.limits import looked_for
from testbed.study.running.learning import learns
from testbed.study.scenario import Scenario
from testbed.views import limits
from testbed.views.text import ABSENT, aligned, seconds, wrapped

__all__ = ["analyze"]

_TOPICS = (
    "Model",
    "Observability",
    "Discernibility",
    "Fault signatures",
    "Stability",
    "Control",
    "Guarantees",
    "Detection limits",
    "Attackability",
)
_MOST_ROWS = 24
_BEFORE, _WITHIN = 20, 100
"""The samples before the attack of a detection limit starts, and from then until its deadline."""
_EFFORT = 0.25
"""Of each search for a pair, as a share of a study's. There are two for every signal."""


@dataclass(frozen=True)
class Analysis:
    """Findings in the order of their topics; print it to read them."""

    findings: list[Finding]

    def __str__(self) -> str:
        lines = []
        for topic, group in groupby(self.findings, key=lambda finding: finding.topic):
            lines.append(topic)
            for finding in group:
                lines += wrapped(finding.statement, "  ", "    ")
                lines += (f"      {line}" for line in aligned(finding.table))
            lines.append("")
        return "\n".join(lines)


def analyze(
    plant: Plant,
    detectors: Mapping[str, Detector] | None = None,
    controller: ControlLaw | None = None,
    *,
    limit: bool = True,
    links: Mapping[str, Link] | None = None,
) -> Analysis:
    """Find what can be known of a plant before any run.

    It covers observability, which modes can be told apart, fault signatures, guarantees, the detection limit
    of each sensor and actuator, whether stealthy attacks exist, and which detectors and attacks fit.

    Args:
        plant: The plant.
        detectors: The detectors to ask, by name. By default every built-in one, with its default settings.
        controller: The one that takes the place of the plant's own. Of `Lqg`, the design is shown.
        limit: Find the detection limits, which takes most of the time.
        links: The network links, by signal, as a `Study` takes them. They count only in the limits.

    Returns:
        The analysis. Print it to read it. Its list `findings` holds each result, with a `topic`, a
        `statement` in words, and a `table` of strings whose first row is the header.

    Examples:
        >>> from plants import TrainGate
        >>> from testbed.detectors import Residual
        >>> analysis = analyze(TrainGate(), {"residual": Residual()})
        >>> next(f.statement for f in analysis.findings if f.topic == "Observability")
        'In every mode the state is observable from the sensors: rank 2 of 2.'
    """
    detectors = detectors or _defaults(testbed.detectors, Detector)
    bare = Scenario(plant, None, {}, {}, plant.horizon, 0)
    scenario = bare.under(controller)
    loop = Loop(scenario, range(1))
    model = loop.model
    found = [*_outline(model), *_observability(model), *_attackability(model)]
    if isinstance(regulator := loop.fresh_controller(loop.runs), Regulator):
        found += regulator.findings()
    if limit:
        found += _limits(replace(scenario, links=validated("links", links or {}, dict[str, Link])), model)
    void = unbounded_noise(model) or plant.breach()
    for detector in detectors.values():
        with contextlib.suppress(NotApplicable):
            found += [f for f in detector.analysis(model) if f not in found and not (void and _promises(f))]
    if void:
        found.append(
            Finding("Guarantees", f"There is none, and no bound on an estimate's error, because {void}.")
        )
    found.sort(key=lambda finding: (*_TOPICS, finding.topic).index(finding.topic))
    watched = {name: {} if learns(detector) else {name: detector} for name, detector in detectors.items()}
    short = replace(scenario, horizon=model.sampling.time(len(model.states) + 1))  # it keeps a design small
    runs = {name: short if detector._costly else scenario for name, detector in detectors.items()}
    found += _fits("Detectors", {name: replace(runs[name], detectors=own) for name, own in watched.items()})
    found += _fits(
        "Attacks", {name: replace(scenario, attack=a) for name, a in _defaults(attacks, Attack).items()}
    )
    if model.inputs:
        general = dict.fromkeys(("pid", "relay", "linear"), bare.under(Pid()))  # they need only an input
        found += _fits("Controllers", {**general, "lqg": bare.under(Lqg())})
    return Analysis(found)


def _promises(finding: Finding) -> bool:
    return finding.promises or finding.topic == "Guarantees"


def _defaults(package: Any, base: type) -> dict[str, Any]:
    found = {}
    for member in (getattr(package, name) for name in package.__all__):
        if isinstance(member, type) and issubclass(member, base):
            with contextlib.suppress(ConfigError):  # it has no defaults
                found[label(member)] = member()
    return found


def _fits(topic: str, scenarios: Mapping[str, Scenario]) -> Iterator[Finding]:
    by_need: dict[str, list[str]] = {"": []}
    for name, scenario in scenarios.items():
        try:
            Loop(scenario, range(1))
            need = ""
        except ConfigError as error:
            need = error.assumption if isinstance(error, NotApplicable) else f"other settings ({error})"
        by_need.setdefault(need, []).append(name)
    yield Finding(topic, f"These fit: {', '.join(by_need.pop('')) or 'none'}.")
    for need, refused in by_need.items():
        yield Finding(topic, f"These do not fit, since they need {need}: {', '.join(refused)}.")


def _limits(scenario: Scenario, model: Model) -> Iterator[Finding]:
    """The noise has had time to hide where the state is, and a detector gets time to collect evidence."""
    times = model.sampling.times(scenario.horizon)
    start, wait = (float(times[min(count, (len(times) - 1) // 2)]) for count in (_BEFORE, _WITHIN))
    table, reasons = [("Signal", "Step", "Ramp")], dict[str, list[str]]()
    for signal in dict.fromkeys(names([*model.sensors, *model.inputs])):
        cells = []
        for shape, attack in (("step", attacks.Bias), ("ramp", attacks.Ramp)):
            setup = replace(scenario, attack=(made := attack(signal=signal, start=start)))
            offset = made.offset(model, setup.horizon)
            pair = looked_for(setup, offset, [Promise(within=wait)], effort=_EFFORT, on_arrival=True)
            if isinstance(pair, str):
                reasons.setdefault(pair, []).append(f"a {shape} on {signal}")
                cells.append(ABSENT)
            elif pair.ceiling:
                cells.append(limits.ALL_TRIED)
            else:
                size = np.inf if pair.unbounded else pair.magnitude
                cells.append(limits.cell(size, offset.unit, pair.exact).text)
        table.append((signal, cells[0], cells[1]))
    late = any(link.latency for link in scenario.links.values())
    capped = any(limits.ALL_TRIED in row for row in table)
    if some := sum(map(len, reasons.values())) < 2 * len(table[1:]):
        yield Finding(
            "Detection limits",
            f"These attacks, from {seconds(start)} on, give the same readings as a run without them for the "
            f"next {seconds(wait)}. No detector that is free of false alarms can guarantee less in that "
            "time. Unless a limit is exact, the true one may be larger."
            + " Readings that are still on a link by then do not count." * late
            + f" Where it says '{limits.ALL_TRIED}', the search reached its ceiling and found no limit."
            * capped,
            table,
        )
    for reason, cases in reasons.items():
        where = f" for {', '.join(cases)}" * (some or len(reasons) > 1)
        yield Finding("Detection limits", f"There is none{where}, because {reason}.")


def _outline(model: Model) -> Iterator[Finding]:
    def listed(signals: Any) -> str:
        return ", ".join(
            f"{s.name} ({s.unit})" if isinstance(s, Signal) and s.unit else s.name for s in signals
        )

    hidden = [event for event in model.events if event not in model.observable_events]
    parts = {
        "States": listed(model.states),
        "Sensors": listed(model.sensors),
        "Actuators": listed(model.inputs),
        "Disturbances": listed(model.disturbances),
        "Uncertain parameters": listed(model.parameters),
        "Modes": "; ".join(f"{mode.number} {mode.name}" for mode in model.modes[:_MOST_ROWS])
        + (f"; and {len(model.modes) - _MOST_ROWS} more" if len(model.modes) > _MOST_ROWS else ""),
        "Observable events": ", ".join(model.observable_events),
        "Unobservable events": ", ".join(hidden),
    }
    yield from (Finding("Model", f"{title}: {text}.") for title, text in parts.items() if text)


def _observability(model: Model) -> Iterator[Finding]:
    n, middle = len(model.states), {p.name: (p.low + p.high) / 2 for p in model.parameters}
    by_rank: dict[int, list[str]] = {}
    for mode in model.modes:
        if isinstance(mode.flow, Nonlinear) or (mode.readings and isinstance(mode.flow, Affine)):
            yield from _local_observability(model, mode.number) if mode.number in model.initial_modes else ()
            continue
        if isinstance(mode.flow, Affine):
            rank = _observable_rank(mode.flow.at(middle).A, model.C, model)
        elif (
            isinstance(mode.flow, LureMap)
            and not mode.readings
            and _observable_rank(np.zeros((n, n)), model.C, model) == n
        ):
            rank = n
        else:
            continue
        by_rank.setdefault(rank, []).append(str(mode.number))
    where = ", at the middle of the parameters' intervals" if middle else ""
    for rank, modes in by_rank.items():
        which = "every mode" if len(modes) == len(model.modes) else f"modes {', '.join(modes)}"
        verdict = "observable" if rank == n else "not observable"
        yield Finding(
            "Observability", f"In {which} the state is {verdict} from the sensors: rank {rank} of {n}{where}."
        )
    if len(model.modes) > 1:
        if DiscreteObserver(model).current_state_observable:
            statement = (
                "The automaton is current-state observable: its events reveal the mode from any start."
            )
        else:
            statement = "The automaton is not current-state observable: events alone do not reveal the mode."
        yield Finding("Observability", statement)


def _local_observability(model: Model, number: int) -> Iterator[Finding]:
    equations, n = program(model), len(model.states)
    point = np.array([model.mode_index(number)]), model.initial.center[None]
    A = equations.flows.jacobians(*point, at_rest(model)[None])[0, :, :n]
    C = equations.sensors.jacobians(*point)[0]
    if np.isfinite(A).all() and np.isfinite(C).all():
        rank = _observable_rank(A, C, model)
        verdict = "observable" if rank == n else "not observable"
        yield Finding(
            "Observability",
            f"Linearised at its start in mode {number}, with each input at the middle of its range, the "
            f"state is {verdict} from the sensors: rank {rank} of {n}. Elsewhere that can differ.",
        )


def _observable_rank(A: Floats, C: Floats, model: Model) -> int:
    """By orthogonal steps, since the powers in the observability matrix hide its rank."""
    from scipy.linalg import orth

    scale = scales(model).states
    A, C = A * scale / scale[:, None], C * scale / scales(model).sensors[:, None]
    step = A - np.trace(A) / len(A) * np.eye(len(A))
    step = step / (np.linalg.norm(step) or 1.0)
    seen = orth(C.T) if C.any() else np.zeros((len(A), 0))
    while seen.shape[1] and (more := orth(np.hstack([seen, step.T @ seen]), 1e-10)).shape[1] > seen.shape[1]:
        seen = more
    return int(seen.shape[1])


def _attackability(model: Model) -> Iterator[Finding]:
    if any(isinstance(mode.flow, Opaque) for mode in model.modes):
        yield Finding("Attackability", "Unknown, since this plant does not publish its dynamics.")
        return
    if any(isinstance(mode.flow, Nonlinear) or mode.readings for mode in model.modes) or any(
        isinstance(t.reset, NonlinearReset) for t in model.transitions
    ):
        yield Finding("Attackability", "Unknown, since the tests need linear dynamics, sensors and resets.")
        return
    tests = (
        (
            "A stealthy attack along an eigenvector",
            attacks.eigenvector_attackability,
            "sensors",
            model.sensors,
        ),
        ("A zero-dynamics attack", attacks.zero_attackability, "actuators", model.inputs),
    )
    for title, test, kind, signals in tests:
        if not (whole := test(model)):
            yield Finding("Attackability", f"{title} is impossible: {whole.reason}.")
            continue
        factor = np.real_if_close(whole.factor or 0.0)
        alone = [name for name in names(signals) if test(model, name)]
        fewer = (
            f"One of the {kind} is enough: {' or '.join(alone)}." if alone else f"It needs several {kind}."
        )
        yield Finding(
            "Attackability", f"{title} is possible, with the factor {factor:.4g} per sample. {fewer}"
        )
