"""A model as the arrays of (6), for the augmented state z = (x, d) with one d per channel.

x' = A x + B u + E d + c + G phi(H x) + w        y = C x + S d + v
"""

from typing import NamedTuple

import numpy as np

from testbed.detectors.interval_bank.steps import steps
from testbed.detectors.ordering import order
from testbed.errors import NotApplicable, below
from testbed.jit import Floats, Ints
from testbed.model import AffineFlow, AffineMap, LureMap, Model
from testbed.model.cache import per_model
from testbed.model.flows import Flow
from testbed.model.scales import scales
from testbed.sets.intervals import STEP_PAD, margin, support

_NEGLIGIBLE = 1e-13
_RANK = 1e-11
"""In a balanced matrix, what is below this share of the largest value counts as zero."""


class Dynamics(NamedTuple):
    """One flow for each of the model's `steps`. Each entry is known within its `spread`."""

    linear: Floats
    """(flows, n, n + channels + inputs + 1): [A E B c]."""
    linear_spread: Floats
    G: Floats
    """(flows, n, terms)."""
    G_spread: Floats
    H: Floats
    """(terms, n): the terms of all modes."""
    codes: Ints
    w: Floats
    unit: Floats
    """(n,): each state's natural scale."""
    origin: Floats
    """(n,): the spread of A multiplies the distance from this state."""


class Outputs(NamedTuple):
    """What a sample says: M z lies in W (y +- v). The first rows are the sensors themselves, and the rest
    are the pseudo-inverses of (13)."""

    M: Floats
    W: Floats
    v: Floats
    argument: Ints
    """(channels,): the state on which each d depends."""
    shown_by: Ints
    """(channels,): a sensor that shows this d and no other, or -1."""
    unit: Floats
    """(sensors,): each one's natural scale."""
    row_order: Ints
    """The order in which the rows cut a box, which follows the signals' names."""


class System(NamedTuple):
    dynamics: Dynamics
    outputs: Outputs
    lift: Floats
    """(n, states): gives the x of these arrays from the model's state, which is its first part."""

    def initial(self, model: Model) -> tuple[Floats, Floats]:
        """The lower and upper bounds on x at time 0."""
        box, added = model.initial, self.lift[len(model.states) :]
        pad = margin(support(abs(added), box.lower, np.maximum(-box.lower, box.upper)), STEP_PAD)
        lower, upper = -box.support(-added) - pad, box.support(added) + pad
        return np.append(box.lower, lower), np.append(box.upper, upper)


@per_model
def system(model: Model, refine: bool = False) -> System:
    flows = [mode.flow for mode in model.modes]
    if not any(all(isinstance(flow, kind) for flow in flows) for kind in (AffineFlow, AffineMap | LureMap)):
        raise NotApplicable("affine dynamics in every mode, or discrete-time ones in Lur'e form")
    if any(t.reset is not None and not t.observable for t in model.transitions):
        raise NotApplicable("an observable event at each reset of the state")
    if model.process_noise.density:
        raise NotApplicable(
            "a bound on the process noise, which white noise in continuous time does not have"
        )
    if model.disturbances:
        raise NotApplicable("known inputs, without disturbances")
    T, S = (
        np.zeros((len(model.inputs), len(model.channels))),
        np.zeros((len(model.sensors), len(model.channels))),
    )
    with below("channels"):
        argument = np.array([model.state_index(channel.argument) for channel in model.channels], np.int64)
        for j, channel in enumerate(model.channels):
            if channel.actuator is not None:
                T[model.input_index(channel.actuator), j] = 1.0
            if channel.sensor is not None:
                S[model.sensor_index(channel.sensor), j] = 1.0
    return System(_dynamics(model, T, refine), _outputs(model, S, argument), np.eye(len(model.states)))


def inverse_rows(M: Floats) -> tuple[Ints, Floats]:
    """The entries of z that M z determines, the zeros of rowsupp(I - M+ M), and their rows of M+. The
    pseudo-inverse is that of the balanced matrix, so it converts with the units of z and of M z."""
    left, right = balance(M)
    balanced = left[:, None] * M * right
    inverse = np.linalg.pinv(balanced, _RANK)
    determined = np.flatnonzero(abs(np.eye(M.shape[1]) - inverse @ balanced).max(axis=1) < 1e-6)
    rows = inverse[determined]
    rows[abs(rows) <= _RANK * abs(rows).max(axis=1, keepdims=True, initial=0.0)] = 0.0
    return determined, right[determined, None] * rows * left


def balance(M: Floats) -> list[Floats]:
    """Factors for the rows and the columns, which give the nonzero entries of each a geometric mean of 1."""
    links, logs = (M != 0).astype(float), np.log(abs(M) + (M == 0))
    normal = np.block([[np.diag(links.sum(axis=1)), links], [links.T, np.diag(links.sum(axis=0))]])
    sums = np.append(logs.sum(axis=1), logs.sum(axis=0))
    return np.split(np.exp(-np.linalg.lstsq(normal, sums, _RANK)[0] if sums.any() else sums), [len(M)])


def _outputs(model: Model, S: Floats, argument: Ints) -> Outputs:
    both, mixed = np.hstack([model.C, S]), []
    entries = [*order(model.states), *range(len(model.states), both.shape[1])]
    for M in (model.C, both) if S.any() else (model.C,):
        rows = dict(zip(*inverse_rows(M), strict=True))
        mixed += [rows[entry] for entry in entries if np.count_nonzero(rows.get(entry, 0)) > 1]
    W = np.vstack([np.eye(len(S)), *mixed])
    M = W @ both
    M[abs(M) < _NEGLIGIBLE * (abs(W) @ abs(both))] = 0.0
    shown_by = np.full(len(argument), -1)
    for sensor, channel in np.argwhere(S * (S.sum(axis=1, keepdims=True) == 1)):
        shown_by[channel] = sensor
    row_order = np.append(order(model.sensors), np.arange(len(S), len(W)))
    return Outputs(M, W, model.sensor_noise.bound, argument, shown_by, scales(model).sensors, row_order)


def _dynamics(model: Model, T: Floats, refine: bool) -> Dynamics:
    n, flows = len(model.states), [mode.flow for mode in model.modes]
    terms: dict[tuple[float, ...], int] = {}
    places = [[terms.setdefault(term, len(terms)) for term in _terms(flow)] for flow in flows]
    G = np.zeros((len(flows), n, len(terms)))
    for q, flow in enumerate(flows):
        if isinstance(flow, LureMap):
            np.add.at(G[q].T, places[q], flow.G.T)
    found, inputs = steps(model, G, refine), n + len(terms)
    both = found.middle, found.spread
    linear, spread = (
        np.dstack([M[..., :n], M[..., inputs:-1] @ T, M[..., inputs:]]) for M in both
    )  # E = B T
    table = np.reshape(list(terms), (-1, n + 1))
    return Dynamics(
        np.ascontiguousarray(linear),
        np.ascontiguousarray(spread),
        found.middle[..., n:inputs].copy(),
        found.spread[..., n:inputs].copy(),
        np.ascontiguousarray(table[:, 1:], dtype=float),
        table[:, 0].astype(np.int64),
        found.w,
        scales(model).states,
        found.origin,
    )


def _terms(flow: Flow) -> list[tuple[float, ...]]:
    """Each as the code of its function, then its row of H."""
    return (
        list(map(tuple, np.column_stack([flow.codes, flow.H]).tolist())) if isinstance(flow, LureMap) else []
    )
