"""A natural scale for each signal of a model, so that no tolerance or floor needs a unit.

A signal's scale is its own noise bound (over one period, for a rate), or a sensor's resolution. A signal
without noise takes its scale from those that it is linked to: by the sensors, else by the dynamics, else by a
guard. Where no noise reaches, the narrowest range serves in the same way, and then the largest constant, such
as an initial value or a guard's level.

Each scale converts as its signal's unit does. It depends neither on the order of the signals, nor on the unit
of time, nor on a signal that is not linked to it.

In nonlinear dynamics and sensors, the links are the slopes near the model's start.

Linked signals with no noise, range or constant at all have the same model in any common unit. The first of
them by name gets the scale `bare`, so their ratios still convert.
"""

from typing import NamedTuple

import numpy as np

from testbed.jit import Floats
from testbed.model.automaton import Model, NonlinearReset, names
from testbed.model.cache import per_model
from testbed.model.equations.program import at_rest, continuous, program, typical_slopes
from testbed.model.expressions import NoMatrix, Region
from testbed.model.flows import Affine, AffineFlow, Nonlinear
from testbed.model.lure import LureMap


class Scales(NamedTuple):
    """Positive and finite, each in its signal's unit."""

    states: Floats
    sensors: Floats
    inputs: Floats
    disturbances: Floats


@per_model
def scales(model: Model, noiseless: float = 1.0, bare: float = 1.0) -> Scales:
    """Find a natural size for each signal, so that a tolerance need not depend on the signal's unit.

    It is the signal's noise bound. One without noise takes it from the signals that it is linked to, or else
    from its range, or else from a constant of the model.

    Args:
        model: The plant's model.
        noiseless: The share with which ranges and constants count.
        bare: The size of a signal about which the model says nothing at all.

    Returns:
        A named tuple of the arrays `states`, `sensors`, `inputs` and `disturbances`. Each has one positive
        size per signal, in that signal's unit.
    """
    kinds = (model.states, model.inputs, model.disturbances, model.sensors)
    ends = np.cumsum([len(kind) for kind in kinds])
    n, signals = ends[0], ends[-1]
    regions = [*(t.guard for t in model.transitions if t.guard is not None), *model.unsafe]
    regions = [region for region in regions if not isinstance(region, Region)]
    arguments = [mode.flow.H for mode in model.modes if isinstance(mode.flow, LureMap)]
    faces = np.vstack([np.zeros((0, n)), *(region.H for region in regions), *arguments])
    levels = np.concatenate([[], *(region.h for region in regions), *(np.ones(len(H)) for H in arguments)])
    faces, levels = np.split(np.unique(np.abs(np.column_stack([faces, levels])), axis=0), [n], axis=1)

    # The quantities are the signals, then the value of each face. Link (i, j) is the weight of j in i.
    size = signals + len(faces)
    shown, driven, compared = np.zeros((3, size, size))
    modes, C = range(len(model.modes)), model.C
    if isinstance(C, NoMatrix):
        C = typical_slopes(program(model).sensors, modes, model).max(axis=0)
    shown[ends[2] : signals, :n], shown[ends[2] : signals, ends[1] : ends[2]] = abs(C), abs(model.D)
    step = np.max([_weights(model, q) for q in modes], axis=0)
    for reset in (t.reset for t in model.transitions if t.reset and not isinstance(t.reset, NonlinearReset)):
        step[:, :n], step[:, -1] = (
            np.maximum(step[:, :n], abs(reset.A)),
            np.maximum(step[:, -1], abs(reset.c)),
        )
    driven[:n, : ends[2]], compared[signals:, :n] = step[:, :-1], faces

    noise, width, constant = np.zeros((3, size))
    seconds = model.period if any(continuous(mode.flow) for mode in model.modes) else 1.0
    noise[:n] = model.process_noise.bound * (seconds**0.5 if model.process_noise.density else seconds)
    noise[ends[2] : signals] = np.where(model.sensor_noise.bound, model.sensor_noise.bound, model.resolution)
    constant[:n], constant[signals:] = step[:, -1], levels[:, 0]
    states = [model.initial, *(mode.invariant for mode in model.modes), *filter(None, [model.domain])]
    for start, boxes in zip(
        (0, *ends), (states, [model.input_range], [model.disturbance_range]), strict=False
    ):
        part = slice(start, start + len(boxes[0]))
        radii = np.array([box.radius for box in boxes])
        width[part] = _finite(np.where(radii > 0, radii, np.inf).min(axis=0))
        sides = _finite(np.abs([side for box in boxes for side in (box.lower, box.upper)]))
        constant[part] = np.maximum(constant[part], sides.max(axis=0))

    scale, links = np.zeros(size), (shown, driven, compared)
    for source in (noise, noiseless * width, noiseless * constant):
        scale = _spread(np.where(scale > 0, scale, source), links)
    labels = [(position, name) for position, kind in enumerate(kinds) for name in names(kind)]
    for i in sorted(range(signals), key=labels.__getitem__):
        if not scale[i]:
            scale[i] = bare
            scale = _spread(scale, links)
    x, u, d, y, _ = np.split(scale, ends)
    return Scales(x, y, u, d)


def _weights(model: Model, mode: int) -> Floats:
    """The size of the weight of each of (x, u, d, 1) in each state, over one period."""
    n, disturbances, flow = len(model.states), len(model.disturbances), model.modes[mode].flow
    if isinstance(flow, Nonlinear):
        slopes = typical_slopes(program(model).flows, [mode], model, at_rest(model))[0]
        return np.pad(slopes, ((0, 0), (0, disturbances + 1))) * (model.period if continuous(flow) else 1.0)
    if isinstance(flow, LureMap):
        A = abs(flow.A) + abs(flow.G) @ abs(flow.H)
        return np.column_stack([A, abs(flow.B), np.zeros((n, disturbances)), abs(flow.c)])
    if not isinstance(flow, Affine):
        return np.zeros((n, n + len(model.inputs) + disturbances + 1))
    largest = {p.name: max(abs(p.low), abs(p.high)) for p in model.parameters}
    parts = [(1.0, flow), *((largest[name], term) for name, term in flow.terms.items())]
    joined = np.array([abs(np.column_stack([part.A, part.B, part.E, part.c])) for _, part in parts])
    weights = (_finite(np.array([p for p, _ in parts]))[:, None, None] * joined).max(axis=0)
    return weights * (model.period if isinstance(flow, AffineFlow) else 1.0)


def _spread(scale: Floats, links: tuple[Floats, ...]) -> Floats:
    """Fill in the zeros, by the first kind of link that reaches any. A sum is as large as its largest term,
    and a term is as large as the finest sum that it enters allows."""
    while not scale.all():
        for found in (each for weights in links for each in _neighbours(scale, weights)):
            if found[scale == 0].any():
                scale = np.where(scale > 0, scale, found)
                break
        else:
            break
    return scale


def _neighbours(scale: Floats, weights: Floats) -> tuple[Floats, Floats]:
    known = scale > 0
    with np.errstate(divide="ignore", over="ignore"):
        sums = (weights * scale).max(axis=1)
        terms = (scale[known, None] / weights[known]).min(axis=0, initial=np.inf)
    return _finite(sums), _finite(terms)


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)
