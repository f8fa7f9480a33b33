"""The linear algebra that attacks built from the model share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from attacks.targets import Names, chosen
from testbed import NotApplicable
from testbed.jit import Floats, Ints
from testbed.model import AffineFlow, AffineMap, LureMap, Model, Signal
from testbed.model.automaton import names

Array = NDArray[Any]
"""Real or complex."""

NEGLIGIBLE = 1e-9
"""A singular value below this is zero, in a matrix whose rows and columns are scaled to about 1."""


@dataclass(frozen=True)
class Attackability:
    """Whether a model allows a stealthy attack. It is true if it does.

    reason   what the model has, or else what it lacks
    factor   the eigenvalue or zero, as the factor per sample
    state    its direction, by state
    signals  the offsets that go with it, by attacked sensor or actuator; the largest is 1
    """

    reason: str
    factor: complex | None = None
    state: Mapping[str, complex] = field(default_factory=dict)
    signals: Mapping[str, complex] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return self.factor is not None

    @classmethod
    def _along(cls, reason: str, factor: complex, model: Model, x: Array, signals: Mapping[str, Any]) -> Self:
        """Scales the state `x` and the `signals` so that the first of the largest signals is 1."""
        values = np.array(list(signals.values()), dtype=complex)
        unit = values[np.argmax(abs(values) >= (1 - NEGLIGIBLE) * abs(values).max())]
        state = dict(zip(names(model.states), (x / unit).astype(complex).tolist(), strict=True))
        offsets = zip(signals, (values / unit).tolist(), strict=True)
        return cls(reason, complex(factor), state, {name: v for name, v in offsets if abs(v) > 1e-13})


def positions(key: str, wanted: Names | None, kind: str, signals: Sequence[Signal]) -> Ints:
    """Where the sensors or actuators (`kind`) of the setting `key` stand, in its order. By default all."""
    known = names(signals)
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


def held(flow: AffineFlow, seconds: float) -> tuple[Floats, Floats]:
    """A and B of the exact step over `seconds`, under a held input."""
    n, inputs = flow.B.shape
    step = expm(np.block([[flow.A, flow.B], [np.zeros((inputs, n + inputs))]]) * seconds)
    return step[:n, :n].copy(), step[:n, n:].copy()


def sensitive_rows(model: Model) -> Floats:
    """Rows that a shift of the state must be orthogonal to, for no nonlinear term or reset to change it."""
    n = len(model.states)
    terms = [m.flow.H[m.flow.G.any(axis=0)] for m in model.modes if isinstance(m.flow, LureMap)]
    resets = [t.reset.A - np.eye(n) for t in model.transitions if t.reset is not None]
    return np.vstack([np.zeros((0, n)), *terms, *resets])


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
