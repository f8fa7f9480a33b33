"""The linear model on which the tests are designed, in units that make its numbers comparable."""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur, solve_sylvester

from testbed.engine.contracts.guarantee import rising
from testbed.estimation.enclosure import enclosure
from testbed.jit import Floats, Ints, kernel
from testbed.model import Box, Model
from testbed.model.scales import scales
from testbed.sets.matrices import paths

UNBOUNDED = 1e10
"""Stands for a bound that the model does not give. Rounding would swamp the noise beyond it."""
_MOST_GROWTH = 1e4


class Shape(NamedTuple):
    """An offset that tests are made for: its direction among the sensors and the inputs, and its rise."""

    sensors: tuple[float, ...]
    inputs: tuple[float, ...]
    rise: float

    def profile(self, elapsed: Floats) -> Floats:
        return rising(elapsed, self.rise)


class System:
    """With p = k % phases, and with the middle of the disturbances' range counted as known:

        x(k+1) = A[p] x(k) + known(k) + B[p] a(k) + G[p] eta(k)      |eta| <= radius + spread @ terms
        y(k)   = C x(k) + shift + D eta(k) + v(k)                    |v| <= noise

    Here a is an offset on the actuators, and the last entries of eta are the disturbances. A sensor's unit
    is its noise, a state's is what shows as that much in the sensors, and a term's is its typical size. A
    state is converted by `per_state`, which is zero for one that no sensor feels.
    """

    def __init__(self, model: Model) -> None:
        self.enclosure = linear = enclosure(model)
        self.sampling, self.phases = model.sampling, len(linear.A)
        natural, n = scales(model), len(model.states)
        step_noise = (abs(model.C @ linear.G) @ np.where(np.isfinite(linear.fixed), linear.fixed, 0)).max(0)
        y = np.maximum(model.sensor_noise.bound, step_noise)
        self.sensor_unit = y = np.where(y > 0, y, natural.sensors)
        self.state_unit = x = _visible(linear.A[0], model.C / y[:, None], natural.states)
        self.input_unit = natural.inputs
        self.term_unit = np.where(linear.typical > 0, linear.typical, 1.0)

        middle, reach = _middle_and_radius(model.disturbance_range, natural.disturbances)
        felt = paths(abs(linear.A).sum(axis=0))[model.C.any(axis=0)].any(axis=0)
        self.per_state = per = felt / x
        self.A, self.B = linear.A * x * per[:, None], linear.B * per[:, None]
        self.G = np.concatenate([linear.G, linear.E], axis=2) * per[:, None]
        self.C, self.noise = model.C * x / y[:, None], model.sensor_noise.bound / y
        self.D = np.pad(model.D / y[:, None], ((0, 0), (len(linear.fixed), 0)))
        self.drift, self.shift = linear.E @ middle * per, model.D @ middle / y
        self.radius = np.concatenate([linear.fixed, reach])
        self.spread = np.pad(linear.spread * self.term_unit, ((0, len(reach)), (0, 0)))
        self.start, self.start_radius = (part * per for part in _middle_and_radius(model.initial, x))
        bounded = np.where(self.start_radius < UNBOUNDED, self.start_radius, 0.0)
        self.largest = float((abs(self.start) + bounded).sum())
        """The size of the signals at the start. Guarantees allow for the rounding errors of that."""
        self.frames = [Frame(self.A, np.zeros((n, 0)), np.zeros((0, n)))]
        if len((unstable := _unstable_part(self.A))[1]):
            self.frames.append(Frame(self.A, *unstable))

    @property
    def measures_disturbances(self) -> bool:
        """Whether a sensor reads one that moves the state. Tests then need it at every sample."""
        return bool((self.D.any(axis=0) & self.G.any(axis=(0, 1))).any())

    def terms(self, samples: int) -> Floats:
        """(samples, terms): the bounds known in advance, for the step that ends at each sample."""
        bounds = np.minimum(self.enclosure.terms(samples) / self.term_unit, UNBOUNDED)
        return np.vstack([np.zeros((1, bounds.shape[1])), bounds[:-1]])

    def elapsed(self, start: int, count: int) -> Floats:
        """The seconds from the sample `start` to each of `count` samples from there on."""
        cycle = np.diff([self.sampling.time(k) for k in range(self.phases + 1)])
        return np.append(0.0, np.cumsum(cycle[(start + np.arange(count - 1)) % self.phases]))


class Frame:
    """The state, split into a part that is predicted forwards and a part that is traced back.

    An unstable mode magnifies rounding errors forwards and damps them backwards. So the first frame, which
    predicts the whole state, serves an unstable plant only until the sample `until`.

    forward   the projection on the first part, and `backward` that on the second
    A         (phases, states, states): the step of the first part, and `undo` the step back of the second
    """

    def __init__(self, A: Floats, basis: Floats, coordinates: Floats) -> None:
        self.basis, self.backward = basis, basis @ coordinates
        self.forward = np.eye(len(basis)) - self.backward
        self.A = self.forward @ A @ self.forward
        self.undo = basis @ np.linalg.inv(coordinates @ A @ basis) @ coordinates
        growth = abs(np.linalg.eigvals(_cycle(self.A))).max() ** (1 / len(A))
        self.until = math.log(_MOST_GROWTH) / math.log(growth) if growth > 1 else math.inf

    def expressed(self, first: int, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """For weights (samples, sums, states) on the states from the sample `first` on, the same sums as
        `head @ x(first) + sum of through[i] @ (what step i adds) + foot @ x(last)`."""
        steps = np.arange(first, first + len(weights) - 1) % len(self.A)
        ahead = recursion(self.A, steps[::-1].copy(), weights[::-1] @ self.forward)[::-1]
        if not self.basis.size:
            return ahead[0], ahead[1:], np.zeros_like(ahead[0])
        behind = recursion(self.undo, steps, own := weights @ self.backward)
        return ahead[0], (ahead - behind + own)[1:], behind[-1]


@kernel
def recursion(matrices: Floats, chosen: Ints, added: Floats) -> Floats:
    """`out[k + 1] = out[k] @ matrices[chosen[k]] + added[k + 1]`, from `out[0] = added[0]`."""
    out = added.copy()
    for k in range(len(chosen)):
        for row in range(out.shape[1]):
            for i in range(out.shape[2]):
                value = out[k, row, i]
                if abs(value) > 1e-200:
                    for j in range(out.shape[2]):
                        out[k + 1, row, j] += value * matrices[chosen[k], i, j]
    return out


def _middle_and_radius(box: Box, unit: Floats) -> tuple[Floats, Floats]:
    bounded = np.isfinite(box.lower) & np.isfinite(box.upper)
    lower, upper = np.where(bounded, box.lower, 0.0), np.where(bounded, box.upper, 0.0)
    return (lower + upper) / 2, np.where(bounded, (upper - lower) / 2, UNBOUNDED * unit)


def _cycle(A: Floats) -> Floats:
    return reduce(lambda product, step: step @ product, A)


def _visible(A: Floats, C: Floats, natural: Floats) -> Floats:
    """For each state, the amount that moves a sensor by 1 within a few samples."""
    step, shown = A / max(abs(np.linalg.eigvals(A)).max(), 1.0), np.zeros(len(A))
    for _ in range(max(2 * len(A), 32)):
        shown, C = np.maximum(shown, abs(C).max(axis=0, initial=0.0)), C @ step
    return np.divide(1, shown, out=natural.copy(), where=shown * natural > 1e-12)


def _unstable_part(A: Floats) -> tuple[Floats, Floats]:
    """A basis of the unstable subspace, and the coordinates in it. Rounding spreads the eigenvalues of a
    chain of integrators around 1, so the border moves outwards until the two parts are well apart."""
    for margin in 10.0 ** np.arange(-5, 0):
        border = (1 + margin) ** len(A)
        T, Z, k = schur(_cycle(A), sort=lambda re, im, border=border: math.hypot(re, im) > border)
        X = solve_sylvester(T[:k, :k], -T[k:, k:], T[:k, k:]) if 0 < k < len(T) else np.zeros((k, len(T) - k))
        if abs(X).max(initial=0.0) < 1e4:
            return Z[:, :k], np.hstack([np.eye(k), X]) @ Z.T
    return Z[:, :0], Z[:0]
