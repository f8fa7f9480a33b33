"""The steady state that a reference asks for. In each mode, the target (x, u) is the solution of

    minimise x'Wx + u'Uu    subject to    step(x, u) = x,    readings(x) = reference.

A state that nothing weighted or tracked depends on need not rest, such as the position of a train that is to
keep its speed. Where the equations are unknown, only the readings are met, and u is the inputs' rest value.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from testbed.engine.goals.reference import Reference
from testbed.errors import ConfigError, NotApplicable
from testbed.estimation.linearisation import Linearisation
from testbed.jit import Bools, Floats, Ints
from testbed.model import Model
from testbed.model.cache import per_model
from testbed.model.flows import Affine
from testbed.model.scales import scales
from testbed.sets.matrices import square_root

_RANK, _MET = 1e-10, 1e-9
"""Relative, on equations whose rows and columns have been brought to one size."""
_STEPS, _HALVINGS = 60, 20


class Targets(NamedTuple):
    """
    x, u     (modes, levels, signals), for each distinct value of the reference
    level    (samples,): which of these holds
    matters  (modes, states): those that must rest
    """

    x: Floats
    u: Floats
    level: Ints
    matters: Bools


def equations_known(model: Model) -> bool:
    try:
        Linearisation(model)
    except NotApplicable:
        return False
    return True


def is_affine(model: Model) -> bool:
    return not model.nonlinear and all(isinstance(mode.flow, Affine) for mode in model.modes)


def targets(model: Model, horizon: float, reference: Reference, W: Floats, U: Floats) -> Targets:
    values = reference.over(model.sampling.times(horizon))[:, reference.tracked]
    new = np.append(True, (values[1:] != values[:-1]).any(axis=1))
    x, u, matters = _solved(model, reference.tracked, values[new], W, U)
    return Targets(x, u, np.cumsum(new) - 1, matters)


@per_model
def _solved(
    model: Model, tracked: Bools, levels: Floats, W: Floats, U: Floats
) -> tuple[Floats, Floats, Bools]:
    problems = [_Problem(model, q, tracked, W, U) for q in range(len(model.modes))]
    with np.errstate(all="ignore"):
        found, n = np.array([problem.solved(levels) for problem in problems]), len(model.states)
    return found[..., :n], found[..., n:], np.array([problem.matters for problem in problems])


class _Local(NamedTuple):
    """The equations about the point `v`, which is x and then u: their left `sides`, the Jacobian's
    pseudo-inverse, and the moves that leave them as they are. `rows` and `columns` remove the units."""

    v: Floats
    sides: Floats
    J: Floats
    inverse: Floats
    free: Floats
    rows: Floats
    columns: Floats


class _Problem:
    def __init__(self, model: Model, mode: int, tracked: Bools, W: Floats, U: Floats) -> None:
        self._model, self._mode, self._tracked, self._n = model, np.array([mode]), tracked, len(W)
        self._plant = Linearisation(model) if equations_known(model) else None
        self._start = np.concatenate([model.initial.center, model.input_range.center])
        self._scale = np.concatenate([scales(model).states, scales(model).inputs])
        self._fixed = (model.input_range.radius == 0) | (self._plant is None)
        self._root = square_root(block_diag(W, U)).T
        self.matters = self._mattering(W)

    def solved(self, levels: Floats) -> Floats:
        """(levels, states + inputs)."""
        fixed = np.tile(self._start[self._n :][self._fixed], (len(levels), 1))
        wanted = np.hstack([levels, fixed, np.zeros((len(levels), self.matters.sum()))])
        if (local := self._about(self._start)) is None:
            raise NotApplicable("equations that are finite at the start, with the inputs at rest")
        if self._plant is None or is_affine(self._model):
            found = local.v + (wanted - local.sides) @ local.inverse.T
            found += self._descent(local, found)
            for v, goal in zip(found, wanted, strict=True):
                if not self._met(local._replace(v=v, sides=local.sides + local.J @ (v - local.v)), goal):
                    raise self._impossible(goal)
            return found
        points = []
        for goal in wanted:  # each starts from the one before, so that a moving target keeps to its branch
            if (met := self._newton(local, goal)) is None:
                raise self._impossible(goal)
            points.append((local := self._cheapest(met, goal)).v)
        return np.array(points)

    def _evaluated(self, v: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        x, u = v[None, : self._n].copy(), v[None, self._n :].copy()
        if self._plant is None:
            C = self._model.C
            return x[0], np.eye(self._n), np.zeros((self._n, u.size)), C @ x[0], C
        after, A, B, _ = self._plant.step(x, u, self._mode, self._model.period)
        y, C = self._plant.readings(x, self._mode)
        return after[0], A[0], B[0], y[0], C[0]

    def _mattering(self, W: Floats) -> Bools:
        """Two points are tried, since a derivative may vanish at one by chance."""
        if self._plant is None:
            return np.zeros(self._n, dtype=bool)
        aside = self._start + self._scale * np.sqrt(np.arange(2, len(self._start) + 2) / np.pi)
        (_, A, _, _, C), (_, A2, _, _, C2) = self._evaluated(self._start), self._evaluated(aside)
        links, found = (A != 0) | (A2 != 0), W.any(axis=0) | ((C != 0) | (C2 != 0))[self._tracked].any(axis=0)
        while (more := links[found].any(axis=0) & ~found).any():
            found |= more
        rest = np.nan_to_num(A[np.ix_(~found, ~found)])
        return found | (np.abs(np.linalg.eigvals(rest)).max(initial=0.0) > 1 + 1e-7)

    def _about(self, v: Floats) -> _Local | None:
        (after, A, B, y, C), n = self._evaluated(v), self._n
        motion = np.hstack([A - np.eye(n), B])
        motion[np.diag_indices(n)] *= np.abs(motion.diagonal()) > 1e-14  # what rounding left of 1 - 1
        shown, held = np.hstack([C, np.zeros((len(C), len(v) - n))]), np.eye(len(v))[n:]
        J = np.vstack([shown[self._tracked], held[self._fixed], motion[self.matters]])
        sides = np.concatenate([y[self._tracked], v[n:][self._fixed], (after - v[:n])[self.matters]])
        if not (np.isfinite(J).all() and np.isfinite(sides).all()):
            return None
        columns = self._scale.copy()
        rows = 1 / _largest(J * columns, 1)
        for _ in range(12):
            scaled = rows[:, None] * J * columns
            rows, columns = rows / np.sqrt(_largest(scaled, 1)), columns / np.sqrt(_largest(scaled, 0))
        left, sizes, right = np.linalg.svd(rows[:, None] * J * columns)
        rank = int((sizes > _RANK).sum())
        inverse = columns[:, None] * ((right[:rank].T / sizes[:rank]) @ left[:, :rank].T) * rows
        return _Local(v, sides, J, inverse, columns[:, None] * right[rank:].T, rows, columns)

    def _descent(self, local: _Local, v: Floats) -> Floats:
        """The free move from `v` that lowers the cost most."""
        left, sizes, right = np.linalg.svd(self._root @ local.free, full_matrices=False)
        kept = sizes > 1e-13 * np.abs(self._root * local.columns).max(initial=0.0)
        return -(v @ self._root.T @ left[:, kept] / sizes[kept]) @ right[kept] @ local.free.T

    def _met(self, local: _Local, goal: Floats) -> bool:
        point = np.maximum(np.abs(local.v), np.abs(self._start))
        size = max((point / local.columns).max(), np.abs(goal * local.rows).max(initial=0.0))
        rounding = np.append(np.zeros(len(goal) - self.matters.sum()), point[: self._n][self.matters])
        return bool(np.all(np.abs(local.sides - goal) <= _MET * size / local.rows + 1e-14 * rounding))

    def _newton(self, local: _Local, goal: Floats) -> _Local | None:
        """One more step follows the first point that is good enough."""
        for _ in range(_STEPS):
            met, miss = self._met(local, goal), np.linalg.norm((local.sides - goal) * local.rows)
            step = local.inverse @ (goal - local.sides)
            for share in 0.5 ** np.arange(1 if met else _HALVINGS):
                new = self._about(local.v + share * step)
                if new is not None and np.linalg.norm((new.sides - goal) * local.rows) < miss:
                    local = new
                    break
            else:
                return local if met else None
            if met:
                return local
        return None

    def _cheapest(self, local: _Local, goal: Floats) -> _Local:
        first = np.linalg.norm(self._root @ local.v)
        for _ in range(_STEPS):
            step, cost = self._descent(local, local.v), np.linalg.norm(self._root @ local.v)
            if np.linalg.norm(self._root @ step) <= 1e-7 * first:
                break
            for share in 0.5 ** np.arange(_HALVINGS // 2):
                near = self._about(local.v + share * step)
                new = near and self._newton(near, goal)
                if new is not None and np.linalg.norm(self._root @ new.v) < cost:
                    local = new
                    break
            else:
                break
        return local

    def _impossible(self, goal: Floats) -> ConfigError:
        model, sensors = self._model, np.array(self._model.sensor_names)[self._tracked]
        where = f" in mode {model.modes[self._mode[0]].number}" * (len(model.modes) > 1)
        if not len(sensors):
            return NotApplicable(f"a steady state{where} for the weights to refer to, and none was found")
        wanted = ", ".join(f"{name} = {value:g}" for name, value in zip(sensors, goal, strict=False))
        advice = ". Give a reference for fewer sensors" * (len(sensors) > 1)
        return ConfigError("reference", f"no steady state{where} was found that has {wanted}{advice}")


def _largest(matrix: Floats, axis: int) -> Floats:
    found = np.abs(matrix).max(axis=axis, initial=0.0)
    return np.where(found > 0, found, 1.0)
