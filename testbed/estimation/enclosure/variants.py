"""The dynamics that one step of a model can follow, as matrices on z = (x, d, u, a, 1).

a is an offset on the actuators. It acts as the commands u do, but nobody is told of it.
"""

from typing import NamedTuple

import numpy as np

from testbed.errors import NotApplicable
from testbed.estimation.dynamics import UncertainAffine, augmented, held_bound
from testbed.estimation.enclosure.spans import basis
from testbed.jit import Bools, Floats, Ints
from testbed.model import AffineFlow, AffineMap, Box, LureMap, Model, Reset
from testbed.model.claims import claimed_invariants
from testbed.model.flows import Affine
from testbed.sets.box import clipped, hull


class Variants(NamedTuple):
    each: list[UncertainAffine]
    """The modes' distinct flows, and then in discrete time those that end with a reset."""
    flows: int
    """How many of them are flows."""
    of_mode: Ints
    of_transition: Ints
    """In discrete time, the variant of a step that the transition ends."""
    continuous: bool
    mixed: bool
    """Whether each row of a step can follow another variant, as with `early`."""
    noise: Floats
    """(states, columns): where the process noise and the Lur'e terms act."""
    bound: Floats
    """(columns,): how large they can be."""
    jumps: Bools
    """(transitions + 1, states): what a reset moves in a way that no variant covers. The last row is for
    parameters without bounds."""
    links: Bools
    """(states, z): whether an entry can enter a state's equation."""


def variants(model: Model) -> Variants:
    continuous = isinstance(model.modes[0].flow, AffineFlow)
    if not all(isinstance(m.flow, AffineFlow if continuous else AffineMap | LureMap) for m in model.modes):
        raise NotApplicable(
            "affine or Lur'e dynamics in every mode, all in discrete or all in continuous time"
        )
    np.asarray(model.C)  # refuses sensors that have no matrix
    n, mixed = len(model.states), not continuous and any(t.early for t in model.transitions)
    noise, bound = _noise(model, mixed)
    each: list[UncertainAffine] = []
    positions: dict[tuple[object, ...], int] = {}

    def position(flow: UncertainAffine) -> int:
        key = (flow.nominal.tobytes(), *((name, term.tobytes()) for name, term in flow.terms.items()))
        if positions.setdefault(key, len(each)) == len(each):
            each.append(flow)
        return positions[key]

    jumps = np.zeros((len(model.transitions) + 1, n), dtype=bool)
    of_mode = [position(_flow(model, q, jumps[-1])) for q in range(len(model.modes))]
    flows, of_transition = len(each), []
    for k, t in enumerate(model.transitions):
        flow = each[of_mode[model.mode_index(t.source)]]
        if t.reset is not None:
            moved = (t.reset.A - np.eye(n)).any(axis=1) | (t.reset.c != 0)
            # Where several resets can share a step, only one to a constant is sure to be among the variants.
            jumps[k] = moved & (
                continuous | mixed & t.reset.A.any(axis=1) | t.reset.A[:, jumps[-1]].any(axis=1)
            )
            flow = flow if continuous else _then_reset(flow, t.reset, noise * bound)
        of_transition.append(position(flow))
    modes, transitions = (np.array(found, dtype=np.int64) for found in (of_mode, of_transition))
    links = np.any([(flow.nominal != 0) | (flow.radius != 0) for flow in each], axis=0)
    return Variants(each, flows, modes, transitions, continuous, mixed, noise, bound, jumps, links)


def claimed_states(model: Model) -> Box:
    """Where the model says that the state stays."""
    return clipped(hull(claimed_invariants(model)), model.domain)


def around(model: Model, states: Box) -> Box:
    """The box of z without an offset."""
    parts = (
        states,
        model.disturbance_range,
        model.input_range,
        Box.around([0.0] * len(model.inputs) + [1.0]),
    )
    return Box(*(np.concatenate([getattr(part, side) for part in parts]) for side in ("lower", "upper")))


def _flow(model: Model, mode: int, unbounded: Bools) -> UncertainAffine:
    """Marks the rows that a parameter without bounds enters."""
    flow, n, m = model.modes[mode].flow, len(model.states), len(model.inputs)
    if isinstance(flow, LureMap):
        flow = AffineMap(flow.A, flow.B, flow.c, np.zeros((n, len(model.disturbances))))
    assert isinstance(flow, Affine)
    endless = {p.name for p in model.parameters if np.isinf(p.high - p.low)} & set(flow.terms)
    for name in endless:
        unbounded |= augmented(flow.terms[name]).any(axis=1)
    kept = {name: term for name, term in flow.terms.items() if name not in endless}
    nominal, terms, _ = UncertainAffine.of(model, Affine(flow.A, flow.B, flow.c, flow.E, kept))
    last = nominal.shape[1] - 1
    columns = np.r_[:last, last - m : last + 1]
    return UncertainAffine(
        nominal[:, columns], {p: term[:, columns] for p, term in terms.items() if term.any()}
    )


def _then_reset(flow: UncertainAffine, reset: Reset, noise: Floats) -> UncertainAffine:
    """The reset also acts on the step's noise. What that changes counts as further parameters."""
    one = np.eye(flow.nominal.shape[1])[-1]
    terms = {name: reset.A @ term for name, term in flow.terms.items()}
    terms |= {f"noise {j}": np.outer(w, one) for j, w in enumerate((reset.A @ noise - noise).T) if w.any()}
    return UncertainAffine(reset.A @ flow.nominal + np.outer(reset.c, one), terms)


def _noise(model: Model, mixed: bool) -> tuple[Floats, Floats]:
    """A Lur'e term is at most 1 in size. It gets one column for all modes in which it acts the same way."""
    n, bound = len(model.states), held_bound(model)
    columns, bounds = [np.eye(n)[:, bound > 0]], [bound[bound > 0]]
    gains = [mode.flow.G for mode in model.modes if isinstance(mode.flow, LureMap)]
    for j in range(max((G.shape[1] for G in gains), default=0)):
        by_mode = np.column_stack([G[:, j] for G in gains if j < G.shape[1]])
        G, leading = (np.eye(n), np.arange(n)) if mixed else basis(by_mode, model.state_names)
        columns.append(G)
        bounds.append(abs(by_mode[leading]).max(axis=1))
    return np.hstack(columns), np.concatenate(bounds)
