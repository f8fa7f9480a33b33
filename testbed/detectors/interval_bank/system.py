"""A model as the arrays of (6), for the augmented state z = (x, d) with one d per channel.

x' = A x + B u + E d + c + G phi(H x) + w        y = C x + S d + v
"""

from typing import NamedTuple

import numpy as np

from testbed.detectors.ordering import order
from testbed.errors import NotApplicable, below
from testbed.estimation.dynamics import UncertainAffine
from testbed.jit import Floats, Ints
from testbed.model import AffineMap, LureMap, Model
from testbed.model.cache import per_model
from testbed.model.flows import Flow
from testbed.model.scales import scales

_NEGLIGIBLE = 1e-13
_RANK = 1e-11
"""In a balanced matrix, what is below this share of the largest value counts as zero."""


class Dynamics(NamedTuple):
    """One flow per mode, and a last one that covers them all. Each entry is known within its `spread`."""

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


@per_model
def system(model: Model) -> System:
    if not all(isinstance(mode.flow, AffineMap | LureMap) for mode in model.modes):
        raise NotApplicable("discrete-time dynamics, affine or in Lur'e form, in every mode")
    if model.transitions:
        raise NotApplicable("a mode that only an attack changes, so no guards or other transitions")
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
    return System(_dynamics(model, T), _outputs(model, S, argument))


def inverse_rows(M: Floats) -> tuple[Ints, Floats]:
    """The entries of z that M z determines, the zeros of rowsupp(I - M+ M), and their rows of M+. The
    pseudo-inverse is that of the balanced matrix, so it converts with the units of z and of M z."""
    left, right = _balance(M)
    balanced = left[:, None] * M * right
    inverse = np.linalg.pinv(balanced, _RANK)
    determined = np.flatnonzero(abs(np.eye(M.shape[1]) - inverse @ balanced).max(axis=1) < 1e-6)
    rows = inverse[determined]
    rows[abs(rows) <= _RANK * abs(rows).max(axis=1, keepdims=True, initial=0.0)] = 0.0
    return determined, right[determined, None] * rows * left


def _balance(M: Floats) -> list[Floats]:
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


def _dynamics(model: Model, T: Floats) -> Dynamics:
    n, flows = len(model.states), [mode.flow for mode in model.modes]
    terms: dict[tuple[float, ...], int] = {}
    places = [[terms.setdefault(term, len(terms)) for term in _terms(flow)] for flow in flows]
    G = np.zeros((len(flows), n, len(terms)))
    for q, flow in enumerate(flows):
        if isinstance(flow, LureMap):
            np.add.at(G[q].T, places[q], flow.G.T)
    linear, spread = np.array([_linear(flow, model, T) for flow in flows]).swapaxes(0, 1)
    table = np.reshape(list(terms), (-1, n + 1))
    return Dynamics(
        *_with_hull(linear, spread),
        *_with_hull(G, np.zeros_like(G)),
        np.ascontiguousarray(table[:, 1:], dtype=float),
        table[:, 0].astype(np.int64),
        model.process_noise.bound,
        scales(model).states,
    )


def _terms(flow: Flow) -> list[tuple[float, ...]]:
    """Each as the code of its function, then its row of H."""
    return (
        list(map(tuple, np.column_stack([flow.codes, flow.H]).tolist())) if isinstance(flow, LureMap) else []
    )


def _linear(flow: Flow, model: Model, T: Floats) -> tuple[Floats, Floats]:
    """The middle and the spread of [A E B c], where E = B T."""
    assert isinstance(flow, AffineMap | LureMap)
    linear = UncertainAffine.of(
        model, AffineMap(flow.A, flow.B, flow.c) if isinstance(flow, LureMap) else flow
    )
    n = len(model.states)
    middle, spread = (
        np.hstack([M[:, :n], M[:, n:-1] @ T, M[:, n:]]) for M in (linear.nominal, linear.radius)
    )
    return middle, spread


def _with_hull(middle: Floats, spread: Floats) -> tuple[Floats, Floats]:
    least, most = (middle - spread).min(axis=0), (middle + spread).max(axis=0)
    both = np.concatenate([middle, [(least + most) / 2]]), np.concatenate([spread, [(most - least) / 2]])
    return np.ascontiguousarray(both[0]), np.ascontiguousarray(both[1])
