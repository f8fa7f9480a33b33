"""The arrays from which the direct tests are made, as they are and in a form for optimisers.

An optimiser's path can turn on the last bit of its data. So it gets the model in natural units and rounded,
which gives the same bits in whatever units the model is written. What it proposes is then judged on the true
arrays.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from testbed.engine.contracts import NoGuarantee
from testbed.estimation.dynamics import augmented
from testbed.jit import Floats
from testbed.model import AffineFlow, Model
from testbed.model.flows import Affine
from testbed.model.scales import scales

_MOST_STATES, _MOST_PARAMETERS = 8, 8
_BITS = 38


class Linear(NamedTuple):
    corners: Floats
    """(corners, states, states + inputs + 1): [A B c] of each mode at each corner of the parameters."""
    C: Floats
    start: Floats
    """The largest |x| at time 0."""
    commands: Floats
    """The largest |u|, and then 1."""
    w: Floats
    v: Floats
    period: float | None
    """None in discrete time."""


def linear(model: Model) -> Linear:
    if any(t.reset is not None or t.early for t in model.transitions):
        raise NoGuarantee("the state is not bounded in advance where a transition resets it")
    if len(model.states) > _MOST_STATES or len(model.parameters) > _MOST_PARAMETERS:
        limits = f"{_MOST_STATES} states and {_MOST_PARAMETERS} parameters"
        raise NoGuarantee(f"the state is bounded in advance only for up to {limits}")
    if not model.input_range.bounded:
        raise NoGuarantee("the range of the commands is unbounded")
    start, commands = (abs(box.center) + box.radius for box in (model.initial, model.input_range))
    return Linear(
        _corners(model, lambda part: part),
        model.C,
        start,
        np.append(commands, 1.0),
        model.process_noise.bound,
        model.sensor_noise.bound,
        model.period if isinstance(model.modes[0].flow, AffineFlow) else None,
    )


def standard(model: Model, plant: Linear) -> Linear:
    """`plant` with each signal over its natural scale and time in periods, rounded."""
    x, y, u, _ = scales(model)
    columns, rate = np.concatenate([x, u, [1.0]]), (plant.period or 1.0) / x
    return Linear(
        _corners(model, lambda part: rounded(rate[:, None] * part * columns)),
        rounded(plant.C * x / y[:, None]),
        rounded(plant.start / x),
        rounded(plant.commands / columns[len(x) :]),
        rounded(rate * plant.w),
        rounded(plant.v / y),
        plant.period and 1.0,
    )


def _corners(model: Model, restated: Callable[[Floats], Floats]) -> Floats:
    """Each part is restated before the sum, so that parts that cancel do so in any units."""

    corners = []
    for flow in (mode.flow for mode in model.modes if isinstance(mode.flow, Affine)):
        terms = [(p, augmented(flow.terms[p.name])) for p in model.parameters if p.name in flow.terms]
        ends = [(restated(p.low * term), restated(p.high * term)) for p, term in terms]
        corners += [sum(parts, restated(augmented(flow))) for parts in product(*ends)]
    return np.unique(corners, axis=0)


def rounded(values: Floats) -> Floats:
    """Without the last bits, in which a change of units leaves its trace."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.rint(np.ldexp(mantissa, _BITS)), exponent - _BITS)
