"""A model's affine dynamics as arrays."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from testbed.errors import NotApplicable
from testbed.jit import Floats
from testbed.model import AffineMap, Model, Reset
from testbed.model.flows import Affine


class UncertainAffine(NamedTuple):
    """nominal z + sum of delta_p terms[p] z, for z = (x, d, u, 1) and |delta_p| <= 1. With the process noise
    added, it is dx/dt, or the next state before `reset`."""

    nominal: Floats
    terms: Mapping[str, Floats]
    reset: Reset | None = None

    @classmethod
    def of(cls, model: Model, flow: Affine) -> Self:
        """About the middle of the parameters' intervals."""
        used = [p for p in model.parameters if p.name in flow.terms]
        terms = {
            p.name: augmented(flow.terms[p.name]) * (p.high - p.low) / 2 for p in used if p.high != p.low
        }
        return cls(augmented(flow.at({p.name: (p.low + p.high) / 2 for p in used})), terms)

    @property
    def radius(self) -> Floats:
        """How far each entry can be from the nominal one."""
        return sum(map(np.abs, self.terms.values()), np.zeros_like(self.nominal))


def augmented(flow: Affine) -> Floats:
    """[A E B c], which multiplies z = (x, d, u, 1)."""
    return np.column_stack([flow.A, flow.E, flow.B, flow.c])


def with_inputs(model: Model, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The bounds of z = (x, d, u, 1), from those of x (..., states)."""
    d, u, ones = model.disturbance_range, model.input_range, np.ones((*lower.shape[:-1], 1))
    low, high = (ones * np.concatenate([*rest, [1.0]]) for rest in ((d.lower, u.lower), (d.upper, u.upper)))
    return np.hstack([lower, low]), np.hstack([upper, high])


def held_bound(model: Model) -> Floats:
    """The bound of the process noise. White noise has none; it gets three standard deviations of its mean
    over a period."""
    noise = model.process_noise
    return noise.bound / np.sqrt(model.period) if noise.density else noise.bound


class AffineModes(NamedTuple):
    """The matrices of all modes, stacked along a first axis."""

    A: Floats
    B: Floats
    c: Floats

    @classmethod
    def of(cls, flows: Sequence[AffineMap]) -> Self:
        return cls(*(np.array([getattr(flow, name) for flow in flows]) for name in cls._fields))


def affine_modes(model: Model) -> AffineModes:
    flows = affine_maps(model)
    if model.disturbances or any(flow.terms for flow in flows):
        raise NotApplicable("exactly known dynamics, without uncertain parameters or disturbances")
    return AffineModes.of(flows)


def affine_maps(model: Model) -> list[AffineMap]:
    flows = [mode.flow for mode in model.modes if isinstance(mode.flow, AffineMap)]
    if len(flows) < len(model.modes):
        raise NotApplicable("discrete-time affine dynamics in every mode")
    return flows
