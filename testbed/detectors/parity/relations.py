"""The parity relations of a window of samples, and all that can make their residuals differ from zero.

A window of order rho has rho steps, each with dynamics of its own, so a switch within it needs no dwell
time. Its data are the row (Y, U, 1): rho + 1 measurements and rho commands, the oldest first.

W is that of the nominal parameters. What a parameter's error adds to one state in one step is delta times a
regressor, which is linear in the state, the disturbances and the command: an entry of Psi K in (18). A
regressor is read from its own sample where the sensors show it, and else from the whole window. The error of
that reading is bounded too, so nothing is linearised.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from testbed.detectors.parity.sizes import sizes
from testbed.estimation.dynamics import UncertainAffine
from testbed.jit import Bools, Floats, Ints
from testbed.model import Model
from testbed.sets.intervals import CANCELLED
from testbed.sets.matrices import product

RANK = 1e-11
"""The share of a row that must be new for it to count as independent."""

_HEADROOM = 1e3
"""A sensor without noise may read the difference of terms this many times its scale, as when hidden."""


class Stack(NamedTuple):
    """Equation (5): Y = O (x(k - rho), D) + Tu U + TE + Tw w + V. The disturbances D count as unknowns, since
    sensors show them only with noise or not at all.

    outputs  ((rho + 1) sensors, columns): [O, Tu, TE, Tw]
    points   for each step, its z = (x, d, u, 1) in the same columns
    """

    outputs: Floats
    points: list[Floats]
    unknown: slice
    known: slice
    noise: slice


def stack(model: Model, steps: Sequence[UncertainAffine]) -> Stack:
    n, nd, nu, order = len(model.states), len(model.disturbances), len(model.inputs), len(steps)
    ends = np.cumsum([n, (order + 1) * nd, order * nu, 1, order * n])
    x, d, u, one, w = np.split(np.eye(ends[-1]), ends[:-1])
    shown, outputs, points = np.hstack([model.C, model.D]), [], []
    for j in range(order + 1):
        sample = np.vstack([x, d[j * nd : (j + 1) * nd]])
        outputs.append(product(shown, sample))
        if j < order:
            points.append(np.vstack([sample, u[j * nu : (j + 1) * nu], one]))
            x = product(steps[j].nominal, points[j]) + w[j * n : (j + 1) * n]
            if (reset := steps[j].reset) is not None:
                x = product(reset.A, x) + np.outer(reset.c, one)
    return Stack(np.vstack(outputs), points, slice(ends[1]), slice(ends[1], ends[3]), slice(ends[3], None))


def independent(rows: Floats) -> Bools:
    """Which rows are independent of those before them. Their number is the rank. The rows must share a
    unit, and the columns may have any."""
    basis, found = np.zeros((0, rows.shape[1])), np.zeros(len(rows), dtype=bool)
    for i, row in enumerate(_unit(rows / _scales(rows))[0]):
        for _ in range(2):
            row = row - (basis @ row) @ basis
        if (length := np.linalg.norm(row)) > RANK:
            basis, found[i] = np.vstack([basis, row / length]), True
    return found


def express(rows: Floats, targets: Floats) -> tuple[Floats, Bools]:
    """Weights that give each target from the earliest independent rows, and for which targets they do."""
    chosen, scales = independent(rows), _scales(rows)
    shown = rows.any(axis=0)
    (basis, lengths), (wanted, norms) = _unit(rows[chosen] / scales), _unit(targets * shown / scales)
    found = np.linalg.lstsq(basis.T, wanted.T, rcond=0.0)[0].T
    largest = np.abs(found).max(axis=1, initial=1.0, keepdims=True)
    found[np.abs(found) < CANCELLED * largest] = 0.0
    exact = np.abs(found @ basis - wanted).max(axis=1, initial=0.0) <= 10 * RANK
    exact &= ~targets[:, ~shown].any(axis=1)
    weights = np.zeros((len(targets), len(rows)))
    weights[:, chosen] = found * norms[:, None] / lengths
    return weights, exact


def read(model: Model, outputs: Floats, targets: Floats) -> tuple[Floats, Bools]:
    """`express` for rows that are the sensors of one or more samples."""
    order, scale = _reading_order(model, len(outputs))
    weights, exact = express((outputs / scale[:, None])[order], targets)
    return weights[:, np.argsort(order)] / scale, exact


def informative(model: Model, outputs: Floats) -> Bools:
    """`independent` for such rows."""
    order, scale = _reading_order(model, len(outputs))
    return independent((outputs / scale[:, None])[order])[np.argsort(order)]


def _reading_order(model: Model, rows: int) -> tuple[Ints, Floats]:
    """The rows by age and then by preference, and the scale of each."""
    found, starts = sizes(model), np.arange(0, rows, len(model.sensors))
    return np.add.outer(starts, found.preferred).ravel(), np.tile(found.scales.sensors, len(starts))


def _scales(rows: Floats) -> Floats:
    largest = np.abs(rows).max(axis=0, initial=0.0)
    return np.where(largest > 0, largest, 1.0)


def _unit(rows: Floats) -> tuple[Floats, Floats]:
    lengths = np.linalg.norm(rows, axis=1)
    return rows / np.where(lengths > 0, lengths, 1.0)[:, None], lengths


class Relations:
    """The residuals (7) of one window. Each predicts one measurement from earlier ones, so W = [-H I].

    samples      the length of Y
    predicted    (residuals,): the position in Y of what each predicts
    scale        (residuals,): the natural scale of that sensor
    least        (residuals,): how large its terms count as, even while the data are zero
    residual     (residuals, data): gives the nominal residual (22)
    sensitivity  (rho + 1, residuals, faults): the coefficients of 1, 1/p, ... in (26), for a fault that adds
                 to each sensor and then to each actuator
    directions   (residuals, sources): the effect of each sensor's noise, then of each state's, per sample
    noise        (sources,): their bounds
    regressors   (regressors, data): the reading of each
    error        (regressors,): with the square `spread`, a reading is off by at most error + spread |reading|
    source       (regressors,): the source that each regressor adds to
    group        (regressors,): regressors with one number share their delta
    factors      (regressors, z): each regressor in terms of its step's (x, d, u, 1)
    """

    def __init__(self, model: Model, steps: Sequence[UncertainAffine]) -> None:
        self.order = order = len(steps)
        stacked, ny, nu = stack(model, steps), len(model.sensors), len(model.inputs)
        observability = stacked.outputs[:, stacked.unknown]
        self.predicted: Ints = np.flatnonzero(~informative(model, observability))
        weights, exact = read(model, observability, observability[self.predicted])
        self.predicted = self.predicted[exact]
        W = np.eye(len(observability))[self.predicted] - weights[exact]
        known = product(W, stacked.outputs[:, stacked.known])
        self.samples, size = len(observability), sizes(model)
        self.scale: Floats = size.scales.sensors[self.predicted % ny]
        quiet = _HEADROOM * size.scales.sensors * (model.sensor_noise.bound == 0)
        self.least: Floats = self.scale + np.abs(W) @ np.tile(size.offsets + quiet, order + 1)
        self.residual: Floats = np.hstack([W, -known])
        self.directions: Floats = np.hstack([W, product(W, stacked.outputs[:, stacked.noise])])
        v, w = np.tile(model.sensor_noise.bound, order + 1), np.tile(model.process_noise.bound, order)
        self.noise: Floats = np.concatenate([v, w])
        commands = np.hstack([known[:, :-1], np.zeros((len(W), nu))]).reshape(len(W), order + 1, nu)
        faults = np.concatenate([W.reshape(len(W), order + 1, ny), commands], axis=2)
        self.sensitivity: Floats = faults.transpose(1, 0, 2)[::-1]
        self._read_regressors(model, steps, stacked)

    def __len__(self) -> int:
        return len(self.predicted)

    @property
    def testable(self) -> int:
        """How many relations are free of the regressors that the window cannot bound."""
        unbounded = self.directions[:, self.source[np.isinf(self.error)]]
        return len(self) - int(independent(unbounded / self.scale[:, None]).sum())

    def _read_regressors(self, model: Model, steps: Sequence[UncertainAffine], stacked: Stack) -> None:
        n, ny, shown = len(model.states), len(model.sensors), np.hstack([model.C, model.D])
        constant, samples = {p.name for p in model.parameters if not p.varying}, len(stacked.outputs)
        found = [
            (j, int(i), name, term[i])
            for j, step in enumerate(steps)
            for name, term in step.terms.items()
            for i in np.flatnonzero(term.any(axis=1))
        ]
        groups: dict[tuple[str, int], int] = {}
        keys = [(name, 0 if name in constant else j) for j, _, name, _ in found]
        self.group: Ints = np.array([groups.setdefault(key, len(groups)) for key in keys], dtype=np.int64)
        slot = np.array([j * n + i for j, i, _, _ in found], dtype=np.int64)
        self.source: Ints = samples + slot
        width = shown.shape[1] + len(model.inputs) + 1
        self.factors: Floats = np.reshape([row for *_, row in found], (-1, width))
        products = [product(row, stacked.points[j]) for j, _, _, row in found]
        true = np.reshape(products, (-1, stacked.outputs.shape[1]))

        reading, readable = read(model, stacked.outputs[:, stacked.unknown], true[:, stacked.unknown])
        at_once, direct = read(model, shown, self.factors[:, : shown.shape[1]])
        for regressor in np.flatnonzero(direct):
            j = found[regressor][0]
            reading[regressor] = 0.0
            reading[regressor, j * ny : (j + 1) * ny] = at_once[regressor]
        rest = product(np.hstack([np.eye(len(true)), -reading]), np.vstack([true, stacked.outputs]))
        self.regressors: Floats = np.hstack([reading, rest[:, stacked.known]])

        # |regressor - reading| <= noise + M |regressor|, which has a finite solution if M is a contraction.
        leak = np.abs(rest[:, stacked.noise])
        noise, M = np.hstack([np.abs(reading), leak]) @ self.noise, leak[:, slot]
        bounded, unit = readable | direct, sizes(model).scales.states[slot % n]
        ratio = unit[:, None] / unit
        if M.any() and np.abs(np.linalg.eigvals(M / ratio)).max() > 1 - 1e-6:
            bounded &= ~M.any(axis=1)
        while (tainted := bounded & M[:, ~bounded].any(axis=1)).any():
            bounded &= ~tainted
        M[~bounded] = 0.0
        gain = np.abs(np.linalg.inv(np.eye(len(M)) - M / ratio))
        gain = np.where(gain < CANCELLED, 0.0, gain * ratio)
        self.error: Floats = np.where(bounded, gain @ noise, np.inf)
        self.spread: Floats = gain @ M


def least_order(model: Model, steps: Sequence[UncertainAffine], most: int) -> int:
    """The lowest order, up to `most`, beyond which no dynamics among `steps` gain a new kind of relation."""
    shown = np.hstack([model.C, model.D])
    if informative(model, shown).sum() == shown.shape[1]:
        return 1
    orders, least = range(min(len(model.states), most) + 1), 1
    for step in steps:
        gained = np.diff([Relations(model, [step] * order).testable for order in orders])
        least = max(least, 1 + int(np.argmax(gained)))
    return least
