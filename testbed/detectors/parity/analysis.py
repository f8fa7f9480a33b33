"""The rank tests for discernibility (29) and isolability (Remark 4.1), for any affine model.

A continuous-time flow is tested through x' = x + h dx/dt. Its samples and the flow's derivatives determine
each other, for any h, so the ranks are those of the flow.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from testbed.detectors.parity.diagnoser import HIGHEST_ORDER, Diagnoser, design
from testbed.detectors.parity.relations import Relations, independent, informative, least_order, stack
from testbed.engine.contracts import Finding
from testbed.errors import NotApplicable
from testbed.estimation.dynamics import UncertainAffine, augmented
from testbed.jit import Floats
from testbed.model import AffineFlow, AffineMap, Model
from testbed.model.automaton import names

POINTS, _MOST_MODES, _MOST_TABLES = 16, 16, 8
"""The corners of the parameter box tested besides its centre, in a model of at most so many modes."""
_SHIFTS = (1.37, -2.19)
"""Values of p at which a polynomial matrix has its normal rank, but for coincidence."""


class Isolability(NamedTuple):
    """Faults are positions among the sensors and then the actuators.

    rank     the column rank of the sensitivity matrix
    hidden   the faults that no residual shows
    fading   those that, if constant, show only at their onset
    aligned  the pairs whose two columns have rank 1, so that only their course in time can tell them apart
    """

    rank: int
    hidden: list[int]
    fading: list[int]
    aligned: list[tuple[int, int]]


def exact_steps(model: Model, values: Mapping[str, float] | None = None) -> list[UncertainAffine]:
    """Each mode's step at these parameters, by default the nominal ones."""
    values = {p.name: (p.low + p.high) / 2 for p in model.parameters} if values is None else values
    flows = [mode.flow for mode in model.modes if isinstance(mode.flow, AffineMap | AffineFlow)]
    if len(flows) < len(model.modes) or not model.sensors:
        raise NotApplicable("affine dynamics in every mode, and a sensor")
    steps, n = [UncertainAffine(augmented(flow.at(values)), {}) for flow in flows], len(model.states)
    h = 1 / (max(np.abs(np.linalg.eigvals(step.nominal[:, :n])).max() for step in steps) or 1 / model.period)
    return [
        UncertainAffine(np.eye(*step.nominal.shape) + h * step.nominal, {})
        if isinstance(flow, AffineFlow)
        else step
        for flow, step in zip(flows, steps, strict=True)
    ]


def alike(model: Model, steps: Sequence[UncertainAffine]) -> list[list[int]]:
    """The classes of modes, by position, for which (29) holds: they allow the same signals."""
    order = least_order(model, steps, HIGHEST_ORDER)
    stacks = [stack(model, [step] * order) for step in steps]
    free = [s.outputs[:, s.unknown] for s in stacks]
    forced = [s.outputs[:, s.known] for s in stacks]
    ranks = [informative(model, matrix).sum() for matrix in free]

    def same(i: int, j: int) -> bool:
        delta = np.where(np.isclose(forced[i], forced[j], rtol=1e-12, atol=0), 0.0, forced[i] - forced[j])
        return bool(ranks[i] == ranks[j] == informative(model, np.hstack([free[i], free[j], delta])).sum())

    classes: list[list[int]] = []
    for mode in range(len(steps)):
        if (found := next((c for c in classes if same(c[0], mode)), None)) is None:
            classes.append([mode])
        else:
            found.append(mode)
    return classes


def isolability(sensitivity: Floats) -> Isolability:
    """The residuals should be of like size."""
    matrices = [sum(part / p**lag for lag, part in enumerate(sensitivity)) for p in _SHIFTS]

    def rank(columns: Sequence[int]) -> int:
        return max(int(independent(np.asarray(matrix)[:, columns]).sum()) for matrix in matrices)

    faults, size = range(sensitivity.shape[2]), np.abs(sensitivity).sum(axis=0)
    shown = [f for f in faults if size[:, f].any()]
    lasting = (np.abs(sensitivity.sum(axis=0)) > 1e-9 * size).any(axis=0)
    aligned = [pair for pair in combinations(shown, 2) if rank(list(pair)) < 2]
    hidden = [f for f in faults if f not in shown]
    return Isolability(rank(shown), hidden, [f for f in shown if not lasting[f]], aligned)


def findings(model: Model, order: int | None) -> list[Finding]:
    points = [exact_steps(model), *(exact_steps(model, values) for values in _corners(model))]
    length = order or least_order(model, points[0], HIGHEST_ORDER)
    relations = [[Relations(model, [step] * length) for step in steps] for steps in points]
    if not any(len(found) for found in relations[0]):
        statement = f"There is no parity relation of order {length}, so residuals show no mode and no fault."
        return [Finding("Discernibility", statement)]
    found = [_discernibility(model, points)] if len(model.modes) > 1 else []
    found.append(_isolability(model, relations))
    if all(isinstance(mode.flow, AffineMap) for mode in model.modes):
        found += _sensitivities(model, relations[0])
        try:
            diagnoser = design(model, order)
            found += [_diagnoser(model, diagnoser)] if len(model.modes) > 1 else []
        except NotApplicable as refusal:
            found.append(Finding("Discernibility", f"The parity diagnoser needs {refusal.assumption}."))
    return found


def _corners(model: Model) -> list[dict[str, float]]:
    if len(model.modes) > _MOST_MODES or all(p.low == p.high for p in model.parameters):
        return []
    sides = np.unique(np.random.default_rng(0).integers(2, size=(POINTS, len(model.parameters))), axis=0)
    return [{p.name: (p.low, p.high)[s] for p, s in zip(model.parameters, row, strict=True)} for row in sides]


def _elsewhere(results: Sequence[object]) -> str:
    if len(results) == 1:
        return ""
    others = sum(result != results[0] for result in results[1:])
    verb = f"differs at {others} of the" if others else "is the same at all"
    return f" The result {verb} {len(results) - 1} corners of the parameter box that were tested."


def _discernibility(model: Model, points: Sequence[Sequence[UncertainAffine]]) -> Finding:
    classes = [alike(model, steps) for steps in points]
    groups = "; ".join(_modes(model, group) for group in classes[0] if len(group) > 1)
    result = f"cannot tell apart the modes {groups}" if groups else "tell every two modes apart"
    statement = f"Without noise, and at the nominal parameters, parity relations {result} (rank test)."
    return Finding("Discernibility", statement + _elsewhere(classes))


def _isolability(model: Model, relations: Sequence[Sequence[Relations]]) -> Finding:
    faults = names([*model.sensors, *model.inputs])
    results = [[isolability(mode.sensitivity / mode.scale[:, None]) for mode in point] for point in relations]
    modes: dict[tuple[str, ...], list[int]] = {}
    for mode, result in enumerate(results[0]):
        pairs = [f"{faults[i]}/{faults[j]}" for i, j in result.aligned]
        lists = ([faults[f] for f in result.hidden], [faults[f] for f in result.fading], pairs)
        modes.setdefault((str(result.rank), *(", ".join(part) or "none" for part in lists)), []).append(mode)
    statement = (
        f"To tell any combination of faults on the {len(faults)} signals apart, `parity` needs the rank "
        f"{len(faults)}. Aligned faults move the residuals the same way, so only their timing differs."
    )
    header = ["Modes", "Rank", "Never shown", "If constant, shown only at the onset", "Aligned"]
    rows = [[_modes(model, group), *row] for row, group in modes.items()]
    return Finding("Fault signatures", statement + _elsewhere(results), [header, *rows])


def _sensitivities(model: Model, relations: Sequence[Relations]) -> list[Finding]:
    sensors, tables = names(model.sensors), dict[tuple[tuple[str, ...], ...], list[int]]()
    for mode, found in enumerate(relations):
        rows = []
        for i, position in enumerate(found.predicted):
            lag, name = found.order - position // len(sensors), sensors[position % len(sensors)]
            rows.append((f"{name}(k-{lag})" if lag else name, *map(_polynomial, found.sensitivity[:, i].T)))
        tables.setdefault(tuple(rows), []).append(mode)
    header = ["Residual", *sensors, *names(model.inputs)]
    shown = [
        Finding(
            "Fault signatures",
            f"Sensitivity of the residuals in mode {_modes(model, modes)}, per unit of each fault; "
            "1/p is a delay of one sample.",
            [header, *rows],
        )
        for rows, modes in list(tables.items())[:_MOST_TABLES]
    ]
    if len(tables) > _MOST_TABLES:
        shown.append(
            Finding("Fault signatures", f"{len(tables) - _MOST_TABLES} more matrices are not shown.")
        )
    return shown


def _polynomial(coefficients: Floats) -> str:
    powers = ["", "/p", *(f"/p^{lag}" for lag in range(2, len(coefficients)))]
    terms = [f"{c:.4g}{power}" for c, power in zip(coefficients, powers, strict=True) if c]
    return " + ".join(terms).replace("+ -", "- ") or "0"


def _diagnoser(model: Model, diagnoser: Diagnoser) -> Finding:
    events = {label: " ".join(model.events[e] for e in shown) for shown, label in diagnoser.labels.items()}
    states = [f"{{{_modes(model, sorted(state))}}}" for state in diagnoser.states]
    leaving: dict[str, tuple[set[str], set[str]]] = {state: (set(), set()) for state in states}
    for source, label, target in zip(diagnoser.source, diagnoser.label, diagnoser.target, strict=True):
        if label:
            leaving[states[source]][0].add(f"{events[label]} to {states[target]}")
        elif states[source] != states[target]:
            leaving[states[source]][1].add(states[target])
    rows = [[state, *(", ".join(sorted(ways)) or "none" for ways in both)] for state, both in leaving.items()]
    statement = f"The parity diagnoser of order {diagnoser.order} has {len(rows)} fault-free states."
    table = [["State", "Observable events", "Signature events lead to"], *rows]
    return Finding("Discernibility", statement, table if len(rows) <= _MOST_MODES else ())


def _modes(model: Model, positions: Iterable[int]) -> str:
    return ", ".join(str(model.mode_numbers[position]) for position in positions)
