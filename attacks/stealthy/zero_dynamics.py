"""Actuator offsets along an invariant zero, which move the state where no sensor looks.

A zero z of the sampled model has directions x0 and g in the kernel of Rosenbrock's pencil:

    (z I - A) x0 = B g,    C x0 = 0.

The offset size Re(z^k g) moves the state by size Re(z^k x0 - A^k x0). The first part never shows. The second
is the initial mismatch: the operator sees an attack-free plant whose state jumped by -size Re(x0) at the
start.
"""

import numpy as np
from scipy.linalg import orth

from attacks.base import Amount, Names, Timed, TimedIntruder, drawn
from testbed import Batch, Intruder, NotApplicable
from testbed.estimation import zero_order_hold
from testbed.model import AffineFlow, Model
from testbed.toolkit import Floats, Ints, per_model, settings

from .linear import (
    NEGLIGIBLE,
    Array,
    Attackability,
    balanced_units,
    difference,
    nominal_flows,
    null_space,
    positions,
    sensitive_rows,
    shown,
    towards,
    unit_rows,
)

_FREE_ZERO = 1.01
"""Used where the actuators outnumber what the sensors can tell apart, so that every z is a zero."""


@settings
class ZeroDynamics(Timed):
    """Adds an offset to actuators that moves the state where no sensor sees it, along an invariant zero.

    The offset grows only if the zero is unstable. `zero_attackability` tells whether a plant has one. At the
    end of the attack the hidden state runs free and comes into view.

    `start`, `end`, `duration` and `every` say when it acts; see `attacks.base.Timed`.

    Args:
        signal: The actuators that the attack may use; by default all.
        size: The first offset, in the unit of the actuator that gets most: a number or a `Between`.
    """

    signal: Names | None = None
    size: Amount = 0.001

    def launch(self, batch: Batch) -> Intruder:
        return _Exciter(self, batch)


def zero_attackability(model: Model, signal: Names | None = None) -> Attackability:
    """Tell whether `ZeroDynamics` can attack a plant through some actuators.

    Args:
        model: The plant's model.
        signal: The name of an actuator, or a list of them; by default all.

    Returns:
        The answer, with the zero of the largest magnitude or else the reason. Only if that magnitude exceeds
        1 does the attack grow.
    """
    try:
        return _search(model, positions("signal", signal, "actuator", model.inputs))
    except NotApplicable as refusal:
        return Attackability(f"it needs {refusal.assumption}")


@per_model
def _search(model: Model, attacked: Ints) -> Attackability:
    A, B, outputs, units = _system(model, attacked)
    n, actuators = len(A), [model.inputs[i].name for i in attacked]
    # In units of like effect, and without the combinations of actuators that cancel.
    lengths = np.linalg.norm(np.vstack([B, outputs[:, n:]]), axis=0)
    lengths = np.where(lengths > 0, lengths, 1.0)
    B, through = B / lengths, outputs[:, n:] / lengths
    mixes = null_space(null_space(np.vstack([B, through])).T)
    zeros, free = _zeros(A, B @ mixes, unit_rows(np.hstack([outputs[:, :n], through @ mixes])))
    rows = dict(zip(actuators, np.eye(len(units))[n:], strict=True))
    for z, space in sorted(zeros, key=lambda zero: (-round(abs(zero[0]), 9), -zero[0].imag, -zero[0].real)):
        # An unobservable motion needs no input, so no actuator has a part in it.
        if (pair := towards(np.vstack([space[:n], mixes @ space[n:]]), rows)) is not None:
            x0, g = pair[:n] * units[:n], pair[n:] * units[n:] / lengths
            kind = (
                "unstable" if abs(z) > 1 + NEGLIGIBLE else "stable" if abs(z) < 1 - NEGLIGIBLE else "marginal"
            )
            reason = "every number is a zero" if free else f"it has the {kind} zero {shown(z)} per sample"
            reason += ", at the nominal parameters" if model.parameters else ""
            return Attackability._along(reason, z, model, x0, dict(zip(actuators, g, strict=True)))
    raise NotApplicable(
        f"an invariant zero from {', '.join(actuators)} to its sensors, the same in every mode"
    )


def _system(model: Model, attacked: Ints) -> tuple[Floats, Floats, Floats, Floats]:
    """A and B per sample, and the rows over (x, u) that must stay zero: the sensors, and whatever would make
    a mode, a reset or a nonlinear term tell. They are in balanced units of (x, u), which come last."""
    flows, sensitive = nominal_flows(model), sensitive_rows(model)
    if not model.C.any():
        raise NotApplicable("a sensor that reads the state")
    if model.intervals and set(model.intervals) != {model.period}:
        raise NotApplicable("regular sampling")
    first, *others = (np.hstack([flow.A, flow.B[:, attacked]]) for flow in flows)
    differences, continuous = [difference(other, first) for other in others], isinstance(flows[0], AffineFlow)
    if continuous and (sensitive.any() or np.any(differences)):
        raise NotApplicable("an invariant zero that no switch between two samples alters")
    watched = np.pad(np.vstack([model.C, sensitive]), ((0, 0), (0, len(attacked))))
    outputs, n = np.vstack([watched, *differences]), len(first)
    change = first * model.period if continuous else first - np.eye(*first.shape)
    units = balanced_units(model, change, outputs, attacked)
    A, B = np.hsplit(first * units / units[:n, None], [n])
    if continuous:
        A, B = zero_order_hold(A, B, model.period)
    return A, B, unit_rows(outputs * units), units


def _zeros(A: Floats, B: Floats, outputs: Floats) -> tuple[list[tuple[complex, Array]], bool]:
    """Each z with an orthonormal basis of its (x0, g), and whether z is free. They are the motions within the
    largest subspace V in which an input can keep the state while the outputs stay zero; that holds for any
    numbers of inputs and outputs."""
    n, step = len(A), np.hstack([A, B])
    V = np.eye(n)
    while True:
        outside = null_space(V.T).T
        pairs = null_space(np.vstack([outputs, outside @ step, np.pad(outside, ((0, 0), (0, B.shape[1])))]))
        smaller = null_space(null_space(pairs[:n].T).T)
        if smaller.shape[1] >= V.shape[1]:
            break
        V = smaller
    if pairs.shape[1] > V.shape[1]:
        kernel = null_space(np.vstack([step - _FREE_ZERO * np.eye(*step.shape), outputs]))
        return [(_FREE_ZERO, kernel)], True
    values, vectors = np.linalg.eig(np.linalg.solve(V.T @ pairs[:n], V.T @ step @ pairs))
    return [(z, orth(pairs @ vectors[:, np.isclose(values, z, 1e-11, 1e-11)], 1e-4)) for z in values], False


class _Exciter(TimedIntruder):
    def __init__(self, attack: ZeroDynamics, batch: Batch) -> None:
        super().__init__(attack, batch)
        model = batch.model
        found = _search(model, positions("signal", attack.signal, "actuator", model.inputs))
        self._z = complex(found.factor or 0.0)
        self._weights = {model.input_index(name): value for name, value in found.signals.items()}
        self._size = drawn(attack.size, batch, "size")
        self._real, self._imag = np.zeros(batch.size), np.zeros(batch.size)
        """Of size z^k."""

    def actuators(self, time: float, u: Floats) -> None:
        if not self.active.any():
            return
        z, real, imag = self._z, self._real, self._imag
        self._real = np.where(self.opening, self._size, z.real * real - z.imag * imag)
        self._imag = np.where(self.opening, 0.0, z.real * imag + z.imag * real)
        for i, weight in self._weights.items():
            offset = weight.real * self._real - weight.imag * self._imag
            offset[np.isnan(offset)] = np.inf  # after an overflow; NaN would pass for a lost packet
            u[:, i] += np.where(self.active, offset, 0.0)
