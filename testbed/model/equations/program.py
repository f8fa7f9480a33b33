"""All the equations of a model as tapes, whether they were given as matrices or as expressions."""

from collections.abc import Iterable, Sequence
from functools import cached_property, partial, reduce

import numpy as np

from testbed.errors import NotApplicable
from testbed.jit import Floats
from testbed.model.automaton import Flow, Model, NonlinearReset, Reset, names
from testbed.model.cache import per_model
from testbed.model.equations.graph import Functions
from testbed.model.expressions import Expression, Region
from testbed.model.flows import Affine, AffineFlow, Nonlinear, NonlinearFlow
from testbed.model.lure import LureMap
from testbed.sets import Polyhedron


class Program:
    """Each part is built when it is first needed."""

    def __init__(self, model: Model) -> None:
        self._model, self._x = model, model.state_names

    @cached_property
    def flows(self) -> Functions:
        """By mode. They hold the inputs, the disturbances and the parameters."""
        model = self._model
        held = names([*model.inputs, *model.disturbances, *model.parameters])
        # A position tells apart an input and a state of one name, which only matrices allow.
        held = [f"{name}#{j}" if name in (*self._x, *held[:j]) else name for j, name in enumerate(held)]
        sides = [self._right_side(mode.flow, held) for mode in model.modes]
        return Functions(sides, self._x, held, len(model.inputs))

    @cached_property
    def sensors(self) -> Functions:
        """By mode, without D d."""
        model = self._model
        return Functions([mode.readings or _rows(model.C, self._x) for mode in model.modes], self._x)

    @cached_property
    def guards(self) -> Functions:
        """By transition: what is at most zero where it may be taken."""
        return Functions([self._faces(t.guard or t.provided) for t in self._model.transitions], self._x)

    @cached_property
    def resets(self) -> Functions:
        """By transition."""
        return Functions([self._jump(t.reset) for t in self._model.transitions], self._x)

    @cached_property
    def unsafe(self) -> Functions:
        """By region: what is below zero within it."""
        return Functions([self._faces(region) for region in self._model.unsafe], self._x)

    def _right_side(self, flow: Flow, held: list[str]) -> Sequence[Expression]:
        model, x = self._model, self._x
        m, known = len(model.inputs), len(held) - len(model.parameters)
        if isinstance(flow, Nonlinear):
            return flow.expressions
        if isinstance(flow, LureMap):
            terms = list(map(Expression, flow.phi, _rows(flow.H, x)))
            return _rows(np.column_stack([flow.A, flow.B, flow.G, flow.c]), [*x, *held[:m], *terms, 1.0])
        if not isinstance(flow, Affine):
            raise NotApplicable("known equations in every mode")
        signals: list[Expression | str | float] = [*x, *held[:known], 1.0]
        parts, factors = [flow], list(signals)
        for name, parameter in zip(held[known:], model.parameters, strict=True):
            if parameter.name in flow.terms:
                parts.append(flow.terms[parameter.name])
                factors += [Expression("*", name, signal) for signal in signals]
        return _rows(np.column_stack([M for p in parts for M in (p.A, p.B, p.E, p.c)]), factors)

    def _faces(self, region: Polyhedron | None) -> Sequence[Expression]:
        if region is None or isinstance(region, Region):
            return () if region is None else region.faces
        return _rows(np.column_stack([region.H, -region.h]), [*self._x, 1.0])

    def _jump(self, reset: Reset | None) -> Sequence[Expression]:
        if reset is None or isinstance(reset, NonlinearReset):
            return list(map(Expression, self._x)) if reset is None else reset.expressions
        return _rows(np.column_stack([reset.A, reset.c]), [*self._x, 1.0])


program = per_model(lambda model: Program(model))


def continuous(flow: Flow) -> bool:
    return isinstance(flow, AffineFlow | NonlinearFlow)


def near_start(model: Model) -> Floats:
    """(points, states) at which slopes are typical. One point alone might be where a slope passes zero."""
    start = model.initial
    points = np.array([start.center, 0.9 * start.center, 1.1 * start.center, start.lower, start.upper])
    return points[np.isfinite(points).all(axis=1)]


def typical_slopes(
    functions: Functions, which: Iterable[int], model: Model, held: Floats | None = None
) -> Floats:
    """(which, rows, columns): the largest size of each entry of the Jacobians near the model's start."""
    x = near_start(model)
    rest = None if held is None else np.tile(held, (len(x), 1))
    slopes = np.abs([functions.jacobians(np.full(len(x), k), x, rest) for k in which])
    return np.asarray(np.where(np.isfinite(slopes), slopes, 0.0).max(axis=1))


def at_rest(model: Model) -> Floats:
    """What the flows hold, each at the middle of its range."""
    middle = [(p.low + p.high) / 2 for p in model.parameters]
    return np.concatenate([model.input_range.center, model.disturbance_range.center, middle])


def first_reading(model: Model) -> Floats:
    """(sensors,): what they read at the middle of the initial box, in the first initial mode."""
    if not model.modes[0].readings:
        return model.C @ model.initial.center
    mode = np.array([model.mode_index(model.initial_modes[0])])
    return np.asarray(program(model).sensors.values(mode, model.initial.center[None])[0])


def _rows(M: Floats, factors: Sequence[Expression | str | float]) -> list[Expression]:
    products = ([Expression("*", row[j], factors[j]) for j in np.flatnonzero(row).tolist()] for row in M)
    return [reduce(partial(Expression, "+"), terms) if terms else Expression(0.0) for terms in products]
