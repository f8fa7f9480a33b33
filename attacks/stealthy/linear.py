"""The linear algebra that attacks built from the model share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from attacks.base import Names, chosen
from testbed import NotApplicable
from testbed.model import AffineFlow, AffineMap, LureMap, Model, Signal
from testbed.toolkit import Floats, Ints, scales

Array = NDArray[Any]
"""Real or complex."""

NEGLIGIBLE = 1e-9
"""A singular value below this is zero, in a matrix whose rows and columns are scaled to about 1."""
_SLOWEST, _FAINT = 1e-4, 10.0
"""For `balanced_units`: the least size that an entry of the dynamics is brought to, and the logarithm of the
factor below its size from which an entry may be a rounding error."""


@dataclass(frozen=True)
class Attackability:
    """The answer to whether a model allows a stealthy attack. As a condition, it is true if it does.

    Attributes:
        reason: What the model has, or else what it lacks, in words.
        factor: The eigenvalue or the zero, as the factor by which the motion grows per sample.
        state: The motion's direction, by the name of each state.
        signals: The offsets that go with it, by attacked sensor or actuator. The largest is 1.
    """

    reason: str
    factor: complex | None = None
    state: Mapping[str, complex] = field(default_factory=dict)
    signals: Mapping[str, complex] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return self.factor is not None

    @classmethod
    def _along(cls, reason: str, factor: complex, model: Model, x: Array, signals: Mapping[str, Any]) -> Self:
        """Scales the state `x` and the `signals` so that the largest signal is 1."""
        unit = signals[largest(signals)]
        state = dict(zip(model.state_names, (x / unit).astype(complex).tolist(), strict=True))
        offsets = {name: complex(value / unit) for name, value in signals.items() if value}
        return cls(reason, complex(factor), state, offsets)


def largest(values: Mapping[str, complex]) -> str:
    """The name of the largest in magnitude; of equals, the first by name."""
    top = max(map(abs, values.values()))
    return min(name for name, value in values.items() if abs(value) >= (1 - NEGLIGIBLE) * top)


def positions(key: str, wanted: Names | None, kind: str, signals: Sequence[Signal]) -> Ints:
    """Where the sensors or actuators (`kind`) of the setting `key` stand, in its order. By default all."""
    known = [signal.name for signal in signals]
    if not known:
        raise NotApplicable(f"at least one {kind}")
    listed = known if wanted is None else chosen(key, wanted, kind, [*known, f"{kind}s"])
    return np.array([known.index(name) for name in (known if f"{kind}s" in listed else listed)])


def nominal_flows(model: Model) -> list[AffineMap | AffineFlow | LureMap]:
    """The flow of each mode, with each uncertain parameter at the middle of its interval."""
    middle = {p.name: (p.low + p.high) / 2 for p in model.parameters}
    flows: list[AffineMap | AffineFlow | LureMap] = []
    for flow in (mode.flow for mode in model.modes):
        if not isinstance(flow, AffineMap | AffineFlow | LureMap):
            raise NotApplicable("dynamics that are affine or in Lur'e form in every mode")
        flows.append(flow if isinstance(flow, LureMap) else flow.at(middle))
    if len({isinstance(flow, AffineFlow) for flow in flows}) > 1:
        raise NotApplicable("either discrete or continuous time in all modes")
    return flows


def sensitive_rows(model: Model) -> Floats:
    """Rows that a shift of the state must be orthogonal to, for no nonlinear term or reset to change it."""
    n = len(model.states)
    terms = [m.flow.H[m.flow.G.any(axis=0)] for m in model.modes if isinstance(m.flow, LureMap)]
    resets = [difference(t.reset.A, np.eye(n)) for t in model.transitions if t.reset is not None]
    return np.vstack([np.zeros((0, n)), *terms, *resets])


def difference(one: Floats, other: Floats) -> Floats:
    """Zero where they differ by rounding alone."""
    return np.where(np.isclose(one, other, 1e-12, 0), 0.0, one - other)


def balanced_units(model: Model, change: Floats, outputs: Floats, inputs: Ints) -> Floats:
    """Units for the states and then these inputs, in which ranks can be decided. They convert as the model's
    units do. `change` is what (x, u) adds to x in a sample, and `outputs` are rows over (x, u).

    They are a least-squares fit of the entries' logarithms: to 1 in the outputs, and in `change` to the pace
    of the two states that an entry links. The natural scales settle what the fit leaves open.
    """
    n, natural = len(change), scales(model)
    units, outputs = np.append(natural.states, natural.inputs[inputs]), outputs[outputs.any(axis=1)]
    pace = np.pad(np.abs(change.diagonal()), (0, len(inputs)))
    wanted = np.maximum.outer(pace[:n], pace).clip(_SLOWEST)
    links = np.abs(change) / wanted * (1 - np.eye(*change.shape))
    links = np.vstack([links, np.zeros((len(inputs), len(units))), np.abs(outputs)])
    logs = np.log(np.append(units, np.abs(outputs * units).max(axis=1, initial=0.0)))
    into, source = np.nonzero(links)
    for _ in range(6):
        excess = np.log(links[into, source]) + logs[source] - logs[into]
        weights, pull = np.zeros((2, len(logs), len(logs)))
        weights[into, source] = (_FAINT / np.maximum(-excess, _FAINT)) ** 4
        pull[into, source] = weights[into, source] * excess
        laplacian = np.diag((weights + weights.T).sum(axis=0)) - weights - weights.T
        logs += np.linalg.lstsq(laplacian, (pull - pull.T).sum(axis=1), rcond=1e-11)[0]
    return np.exp(logs[: len(units)])


def towards(space: Array, rows: Mapping[str, Floats]) -> Array | None:
    """The direction within `space`, whose columns are orthonormal, that one of `rows` sees best: the last by
    name that sees any. They have length 1 or 0. Rounding errors in the result are zero."""
    for name in sorted(rows, reverse=True):
        if (length := np.linalg.norm(seen := rows[name] @ space)) > NEGLIGIBLE:
            return cleaned(space @ seen.conj() / length)
    return None


def cleaned(values: Array) -> Array:
    """For values that are scaled to about 1."""
    return np.where(np.abs(values) > NEGLIGIBLE / 100, values, 0.0)


def unit_rows(matrix: Floats) -> Floats:
    """The distinct rows that are not zero, each of length 1."""
    matrix = np.unique(matrix[matrix.any(axis=1)], axis=0)
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


def null_space(matrix: Array) -> Array:
    """Orthonormal columns. The tolerance is absolute, so a matrix of rounding errors counts as zero."""
    _, values, rows = np.linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
    return rows[np.count_nonzero(values > NEGLIGIBLE) :].conj().T


def shown(value: complex) -> str:
    return f"{value.real:.6g}" + (f" ± {abs(value.imag):.6g}i" if abs(value.imag) > NEGLIGIBLE else "")
