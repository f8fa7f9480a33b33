"""Every step that a model can take from one sample to the next, as a matrix whose entries are intervals.

The bank reads events, and no guards. Between two events an observer has a *place*: a mode and all those to
which unobservable transitions lead from it. The last place is that of all modes. There is a step for each
place, then one for each event that resets the state, and then one for several resets.

The intervals multiply the present box, so no bound on the states or the commands is needed in advance.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from testbed.errors import NotApplicable
from testbed.estimation import discretise, zero_order_hold
from testbed.estimation.dynamics import UncertainAffine, affine_maps, augmented
from testbed.jit import Bools, Floats, Ints
from testbed.model import AffineFlow, AffineMap, Box, LureMap, Mode, Model, Reset
from testbed.model.flows import Flow
from testbed.model.scales import scales
from testbed.sets.intervals import STEP_PAD, VAST
from testbed.sets.matrices import majorant, paths


class Places(NamedTuple):
    modes: Bools
    """(places, modes)."""
    following: Ints
    """(places, events): the next place, or -1 if the event cannot happen."""
    step: Ints
    """(events,): the step in which each happens."""

    @classmethod
    def of(cls, model: Model) -> Self:
        count = len(model.modes)
        sides = [(t, model.mode_index(t.source), model.mode_index(t.target)) for t in model.transitions]
        hidden, following = np.zeros((count, count)), np.full((count + 1, len(model.events)), -1)
        for transition, source, target in sides:
            hidden[source, target] += not transition.observable
        modes = np.vstack([paths(hidden), np.ones(count, bool)])
        for transition, source, target in sides:
            column, able = following[:, model.event_index(transition.event)], modes[:, source]
            column[able] = np.where(np.isin(column[able], [-1, target]), target, count)
        resets = np.array([event in _resets(model) for event in model.events], bool)
        return cls(modes, following, count + resets * resets.cumsum())


class Steps(NamedTuple):
    """The next state is within `spread` |(x - origin, phi, u, 1)| + w of `middle` (x, phi, u, 1)."""

    middle: Floats
    """(steps, states, states + terms + inputs + 1): [A G B c]."""
    spread: Floats
    origin: Floats
    w: Floats


class _Matrix(NamedTuple):
    """[A G B c] for the state less the origin: its rate of change, or its next value."""

    middle: Floats
    spread: Floats


def steps(model: Model, G: Floats, refine: bool = True) -> Steps:
    """`G` is (modes, states, terms): the weights of the Lur'e terms."""
    n, continuous = len(model.states), isinstance(model.modes[0].flow, AffineFlow)
    flows = [_affine(model, mode.flow) for mode in model.modes]
    origin, modes = _origin(model, flows) if refine else np.zeros(n), []
    for flow, weights in zip(flows, G, strict=True):
        middle = _about(flow.nominal, origin, 0.0 if continuous else origin)
        spread = sum((abs(_about(term, origin, 0.0)) for term in flow.terms.values()), np.zeros_like(middle))
        parts = ((middle, weights), (spread, np.zeros_like(weights)))
        modes.append(_Matrix(*(np.hstack([M[:, :n], g, M[:, n:]]) for M, g in parts)))
    found = [_hull([modes[q] for q in np.flatnonzero(place)]) for place in Places.of(model).modes]
    w = model.process_noise.bound
    if continuous:
        sampled = [_sampled(model, rate) for rate in found]
        found, w = [step for step, _ in sampled], np.max([noise for _, noise in sampled], axis=0)
    if resets := _resets(model):
        found += _jumps(model, list(resets.values()), origin, _hull(modes), found[-1])
    middle, spread = (np.array(part) for part in zip(*found, strict=True))
    rounding = STEP_PAD * (abs(origin) + abs(middle[..., :n]).max(axis=0) @ abs(origin))
    return Steps(_about(middle, -origin, -origin), spread, origin, w + rounding)


def _affine(model: Model, flow: Flow) -> UncertainAffine:
    assert isinstance(flow, AffineFlow | AffineMap | LureMap)
    return UncertainAffine.of(model, AffineMap(flow.A, flow.B, flow.c) if isinstance(flow, LureMap) else flow)


def _origin(model: Model, flows: list[UncertainAffine]) -> Floats:
    """Of the states at which parameters and modes matter least, the nearest to the start. An uncertain `a` in
    a (T - outside) then costs as little in kelvin as in degrees Celsius."""
    n, unit, mean = len(model.states), scales(model).states, np.mean([f.nominal for f in flows], axis=0)
    doubts = [term for flow in flows for term in flow.terms.values()]
    doubts += [
        (flow.nominal - mean) * np.any([f.nominal != flow.nominal for f in flows], 0) for flow in flows
    ]
    rows = np.vstack([doubt / unit[:, None] for doubt in doubts])
    start, A = np.where(np.isfinite(model.initial.radius), model.initial.center, 0.0), rows[:, :n]
    return (start - unit * np.linalg.lstsq(A * unit, A @ start + rows[:, -1], 1e-9)[0]) * A.any(axis=0)


def _about(M: Floats, origin: Floats, less: Floats | float) -> Floats:
    """The map for x - `origin` in place of x, and with `less` taken from its value."""
    moved = M.copy()
    moved[..., -1] += M[..., : len(origin)] @ origin - less
    return moved


def _hull(matrices: Sequence[_Matrix]) -> _Matrix:
    if len(matrices) == 1:
        return matrices[0]
    least = np.min([middle - spread for middle, spread in matrices], axis=0)
    most = np.max([middle + spread for middle, spread in matrices], axis=0)
    return _Matrix((least + most) / 2, (most - least) / 2)


def _sampled(model: Model, rate: _Matrix) -> tuple[_Matrix, Floats]:
    """One period of a flow that may vary in any way within `rate`, and the bound of its process noise.

    With the majorant M of the middle's A and the spread S, the distance e from the middle's solution obeys
    e' <= M e + S |(x, u, 1)|, and |x|' <= M |x| + |[B c]| |(u, 1)| + w + S |(x, u, 1)|.
    """
    (middle, S), n = rate, len(model.states)
    anywhere, flow = Box.everywhere(n), AffineFlow(middle[:, :n], middle[:, n:-1], middle[:, -1])
    alone = replace(
        model,
        modes=[Mode(1, "", flow, anywhere)],
        initial_modes=[1],
        initial=anywhere,
        transitions=(),
        parameters=(),
    )
    exact, spread = discretise(alone), np.zeros_like(S)
    if S.any():
        M, held = majorant(flow.A), abs(middle[:, n:]) + S[:, n:]
        held[:, -1] += model.process_noise.bound
        with np.errstate(over="ignore", invalid="ignore"):
            both = np.block([[M, S[:, :n]], [np.zeros((n, n)), M + S[:, :n]]])
            A, B = zero_order_hold(both, np.vstack([S[:, n:], held]), model.period)
        spread = abs(np.hstack([A[:n, n:], B[:n]]))
        if not (spread < VAST).all():
            raise NotApplicable(
                "a bound on what parameters and switches can change within one sample; shorten the period"
            )
    return _Matrix(augmented(affine_maps(exact)[0]), spread), exact.process_noise.bound


def _resets(model: Model) -> dict[str, list[Reset]]:
    """For each event that can reset the state, the resets of all its transitions."""
    n, events = len(model.states), {t.event for t in model.transitions if t.reset is not None}
    return {
        event: [t.reset or Reset(np.eye(n), np.zeros(n)) for t in model.transitions if t.event == event]
        for event in model.events
        if event in events
    }


def _jumps(
    model: Model, resets: list[list[Reset]], origin: Floats, flow: _Matrix, plain: _Matrix
) -> list[_Matrix]:
    """The step with each event's reset, then that with several, after which what they reach is unknown.
    `flow` covers all modes, and `plain` is its step without a reset."""
    n, zero = len(origin), np.zeros_like(flow.middle)
    noise, nothing = zero.copy(), _Matrix(np.eye(*zero.shape), zero)
    noise[:, -1] = model.process_noise.bound
    before, after = _Matrix(flow.middle, flow.spread + noise), nothing
    if isinstance(
        model.modes[0].flow, AffineFlow
    ):  # part of a period is a whole one of a flow that may pause
        before = after = _sampled(model, _hull([before, _Matrix(zero, zero)]))[0]
    found, moved = [], np.zeros(n, bool)
    for own in resets:
        maps = [np.column_stack([reset.A, zero[:, n:-1], reset.c]) for reset in own]
        jump = _hull([_Matrix(_about(M, origin, origin), zero) for M in maps])
        found.append(_then(_then(before, jump), after))
        moved |= np.any([nothing.middle != M for M in maps], axis=(0, 2))
    unknown = plain.spread.copy()
    unknown[(abs(after.middle) + after.spread)[:, :n] @ moved > 0, -1] = VAST**2
    return [*found, _Matrix(plain.middle, unknown)]


def _then(first: _Matrix, second: _Matrix) -> _Matrix:
    n, size = first.middle.shape
    middle = np.vstack([first.middle, np.eye(size)[n:]])
    spread = np.vstack([first.spread, np.zeros((size - n, size))])
    return _Matrix(
        second.middle @ middle, abs(second.middle) @ spread + second.spread @ (abs(middle) + spread)
    )
