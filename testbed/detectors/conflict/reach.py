"""The look-ahead delta of each mode, and conflicts B and C as linear tests.

The reach set of the initial box X is A^delta X + Z, where Z collects commands and noise. It misses the
invariant exactly if a facet normal h of their difference separates them:

    min h.A^delta X  >  max h.Inv + max -h.Z.

The normals depend on the generators' directions alone, so they and the right-hand sides are found once.
Conflict B is the case delta = 0.
"""

from typing import Literal, NamedTuple

import numpy as np

from testbed.estimation.discretisation import crossings_of
from testbed.estimation.dynamics import affine_modes
from testbed.estimation.rounding import padding, resolution
from testbed.estimation.state_bounds import arrival_boxes, hull_of, states_in_mode, step_spread
from testbed.estimation.ties import by_name
from testbed.jit import Floats, Ints
from testbed.model import Box, Model, Polyhedron
from testbed.model.cache import per_model
from testbed.sets.intervals import CANCELLED, VAST
from testbed.sets.matrices import product
from testbed.sets.zonotope import Zonotope, facet_normals

Reach = Literal["exact", "ball", "noise_free"]

LONGEST_DELTA = 200
_MOST_NORMALS = 400


def spread(model: Model, mode: int, steps: int, reach: Reach) -> Zonotope:
    """The set Z that commands and noise add in `steps` steps of the mode at position `mode`.

    exact       sum_j A^j (B U + c + W)
    noise_free  the same without W
    ball        the ball of equation (14), of radius sum_j |A|^j (|B| mu + |c| + w) in the infinity norm
    """
    A, B, c = (matrices[mode] for matrices in affine_modes(model))
    total = Zonotope(np.zeros(len(A)), np.zeros((len(A), 0)))
    if not steps and not model.input_range.bounded:
        return total
    one = step_spread(model, mode, noise=reach != "noise_free")
    if reach == "ball":
        mu = np.abs([model.input_range.lower, model.input_range.upper]).max(initial=0)
        step = np.abs(B).sum(axis=1).max() * mu + np.abs(c).max() + model.process_noise.bound.max()
        with np.errstate(over="ignore"):
            sigma = step * min(np.sum(np.abs(A).sum(axis=1).max() ** np.arange(steps)), VAST)
        return Zonotope(total.center, sigma * np.eye(len(A)))
    for _ in range(steps):
        total = total.mapped(A) + one
    return total


def look_ahead(model: Model, mode: int, reach: Reach) -> int:
    """delta of equation (15): the least, over the mode's guards, of the steps after which a state on the
    guard's hyperplane may reach the invariant's far face with one more. Zero if no guard has such a face."""
    invariant, A = model.modes[mode].invariant, affine_modes(model).A[mode]
    found = []
    for transition in model.transitions:
        guard = transition.guard
        if transition.source != model.modes[mode].number or guard is None:
            continue
        if len(guard.h) > 1:
            return 0
        onward = -guard.H[0]
        start, face = (
            Polyhedron.of(invariant) & guard & Polyhedron(-guard.H, -guard.h),
            invariant.support(onward),
        )
        if np.isinf(face) or start.empty:
            continue
        face = face - max(np.abs(onward) @ padding(model).states, CANCELLED * abs(face))
        for delta in range(LONGEST_DELTA + 1):
            farthest = start.support(product(onward, np.linalg.matrix_power(A, delta + 1)))[0]
            if farthest + spread(model, mode, delta + 1, reach).support(onward) >= face:
                found.append(delta)
                break
    return min(found, default=0)


def face_drift(model: Model, mode: int) -> Box:
    """How far per step each face of the invariant has to give way.

    Where a face lies on the guard through which the mode is entered, nothing keeps the state from drifting
    back over it: persistent noise can roll the slow train back past a sensor. Other faces are the model's
    claim, and stay.
    """
    invariant, A = model.modes[mode].invariant, affine_modes(model).A[mode]
    lower, upper, pad = np.zeros(len(A)), np.zeros(len(A)), padding(model).states
    for transition in model.transitions:
        guard = transition.guard
        if transition.target != model.modes[mode].number or guard is None:
            continue
        for row, level in zip(guard.H, guard.h, strict=True):
            i = int(np.argmax(np.abs(row)))
            outward = np.sign(row)
            near = max(0.01 * abs(row[i]) * resolution(model).states[i], CANCELLED * abs(level))
            if np.count_nonzero(row) != 1 or abs(invariant.support(row) - level) > near:
                continue
            face = Box(invariant.lower, invariant.upper)
            face.lower[i] = face.upper[i] = level / row[i]
            rate = float(face.support(outward @ A - outward) + step_spread(model, mode).support(outward))
            if rate > max(pad[i], CANCELLED * abs(face.lower[i])) / 100:  # less is rounding
                (upper if row[i] > 0 else lower)[i] = VAST if A[i, i] > 1 + CANCELLED else min(rate, VAST)
    return Box(-lower, upper)


class Tests(NamedTuple):
    """A conflict holds if, for some row, g.x > limit + k slack for all x in the initial box, k samples
    after the mode was entered.

    rows   (modes, 3): a mode's rows for B begin at the first entry, those for C at the second, and end
           before the third
    delta  (modes,)
    """

    g: Floats
    limit: Floats
    slack: Floats
    rows: Ints
    delta: Ints


@per_model
def design(model: Model, reach: Reach, delta: int | None) -> Tests:
    """With `delta` computed, each limit is raised to clear every state that the mode can truly have, which
    equation (15) alone does not ensure. A given `delta` is taken at its word, in modes that have a guard."""
    g, limit, slack, deltas = [], [], [], []
    for index, mode in enumerate(model.modes):
        guarded = any(t.source == mode.number and t.guard is not None for t in model.transitions)
        deltas.append(look_ahead(model, index, reach) if delta is None else delta * guarded)
        possible, giving = _possible_states(model, mode.number), face_drift(model, index)
        for conflict, steps in (("B", 0), ("C", deltas[-1])):
            power = np.linalg.matrix_power(affine_modes(model).A[index], steps)
            added = spread(model, index, steps, reach)
            normals = _normals(model, power, added, reach)
            ahead = product(normals, power)
            bound = mode.invariant.support(normals) + added.support(-normals)
            if conflict == "B" or delta is None:
                bound = np.max([bound, *(box.support(ahead) for box in possible)], axis=0)
            useful = np.isfinite(bound) & (conflict == "B" or steps > 0)
            g.append(ahead[useful])
            limit.append(bound[useful])
            slack.append(np.maximum(giving.support(normals), giving.support(ahead))[useful])
    edges = np.cumsum([0, *map(len, limit)])
    rows = np.array([edges[2 * index : 2 * index + 3] for index in range(len(model.modes))])
    return Tests(np.vstack(g), np.concatenate(limit), np.concatenate(slack), rows, np.array(deltas))


def _normals(model: Model, power: Floats, added: Zonotope, reach: Reach) -> Floats:
    """Found with each state in its own scale. The names decide which generators are left out if need be."""
    scale, states = resolution(model).states, by_name(model.states)
    order = states if reach == "ball" else np.r_[by_name(model.inputs), len(model.inputs) + states]
    steps = added.generators.reshape(len(scale), -1, len(order))[:, :, order].reshape(len(scale), -1)
    normals = facet_normals(np.hstack([power[:, states], steps]) / scale[:, None], _MOST_NORMALS)
    return normals / scale * scale.max()


def _possible_states(model: Model, number: int) -> list[Box]:
    """Boxes that hold the state one step after a sample in this mode: it rests there, or meets a guard.
    A switch between samples can also leave it behind the guard by which it came."""
    boxes = [hull_of(states_in_mode(model, number))]
    for t, box in zip(model.transitions, arrival_boxes(model), strict=True):
        if t.source == number or (t.target == number and crossings_of(model) is not None):
            boxes.append(box)
    return [box for box in boxes if box is not None]
