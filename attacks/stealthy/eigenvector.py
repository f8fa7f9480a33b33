"""False sensor data along a marginally stable or unstable eigenvector.

For A xi = lambda xi with lambda = exp((sigma + i omega) T), the sensors get C delta, where

    delta(tau) = slope (exp(sigma tau) - 1) / sigma  Re(exp(i omega tau) xi),

which is slope tau Re(...) at sigma = 0. The offset grows without bound, but delta(tau + T) - A delta(tau)
keeps the size of the first step. So the operator sees an attack-free plant in the state x + delta with that
much more process noise, and a stable filter's residual shifts by a bounded amount, in proportion to `slope`.

This needs C xi to be zero on the sensors that are not attacked (section III-D of the train-gate paper, after
Mo and Sinopoli). That the attack can steer the filter's error to xi follows: with F = (I - K C) A stable,
xi = lambda (lambda I - F)^-1 K C xi.
"""

import numpy as np

from attacks.base import Amount, Names, Timed, TimedIntruder, drawn
from testbed import Batch, Intruder, NotApplicable
from testbed.model import AffineFlow, AffineMap, Model
from testbed.toolkit import Floats, Ints, per_model, scales, settings

from .linear import (
    NEGLIGIBLE,
    Attackability,
    balanced_units,
    cleaned,
    difference,
    largest,
    nominal_flows,
    null_space,
    positions,
    sensitive_rows,
    shown,
    towards,
    unit_rows,
)

_NOISE_SHARE = 0.2
_SLOPE_WITHOUT_NOISE = 0.02


@settings
class Eigenvector(Timed):
    """Adds a growing offset to sensors, along an eigenvector of the plant that does not decay.

    The offset looks like a motion of the plant itself, so a Kalman filter's residual shifts by a bounded
    amount only. `eigenvector_attackability` tells whether a plant allows that. At the end of the attack the
    offset vanishes at once, and that jump is not stealthy.

    `start`, `end`, `duration` and `every` say when it acts; see `attacks.base.Timed`.

    Args:
        signal: The sensors that the attack may use; by default all.
        slope: The growth at the start, in the unit per second of the sensor that gets most: a number or a
            `Between`. By default a fifth of what the process noise can do along the eigenvector, or 0.02 if
            that is nothing.
    """

    signal: Names | None = None
    slope: Amount | None = None

    def launch(self, batch: Batch) -> Intruder:
        return _Drift(self, batch)


def eigenvector_attackability(model: Model, signal: Names | None = None) -> Attackability:
    """Tell whether `Eigenvector` can attack a plant through some sensors.

    Args:
        model: The plant's model.
        signal: The name of a sensor, or a list of them; by default all.

    Returns:
        The answer, with the fastest eigenvalue that serves or else the reason. Of a Jordan block, only the
        eigenvector proper is used.

    Examples:
        >>> from attacks import eigenvector_attackability
        >>> from plants import TrainGate
        >>> model = TrainGate().model()
        >>> eigenvector_attackability(model, "position").reason
        'it has the eigenvalue 1 per sample'
        >>> bool(eigenvector_attackability(model, "speed"))
        False
    """
    try:
        return _search(model, positions("signal", signal, "sensor", model.sensors))[0]
    except NotApplicable as refusal:
        return Attackability(f"it needs {refusal.assumption}")


@per_model
def _search(model: Model, attacked: Ints) -> tuple[Attackability, complex]:
    """Also gives (sigma + i omega) T."""
    flows, n = nominal_flows(model), len(model.states)
    continuous = isinstance(flows[0], AffineFlow)
    maps = np.array([flow.A for flow in flows]) * (model.period if continuous else 1.0)
    uncertain = [
        t.A
        for mode in model.modes
        if isinstance(mode.flow, AffineFlow | AffineMap)
        for t in mode.flow.terms.values()
    ]
    varying = np.vstack([sensitive_rows(model), *uncertain])
    change = np.abs(maps - (0.0 if continuous else np.eye(n))).max(axis=0)
    units = balanced_units(model, change, np.vstack([model.C, varying]), attacked[:0])
    maps = maps * units / units[:, None]
    A, scale = maps[0], np.abs(maps[0]).max() or 1.0
    varying = np.vstack([*(difference(other, A) / scale for other in maps[1:]), unit_rows(varying * units)])
    lengths = np.linalg.norm(model.C * units, axis=1)
    C = model.C * units / np.where(lengths > 0, lengths, 1.0)[:, None]
    honest, reached = np.delete(C, attacked, axis=0), {model.sensors[i].name: C[i] for i in attacked}

    lacks = {0: "a marginally stable or unstable eigenvalue in every mode"}
    for exponent, value in _growing(A, scale, continuous):
        space = null_space((A - value * np.eye(n)) / scale)
        factor = complex(np.exp(exponent))
        which = f"the eigenvalue {shown(factor)} per sample"
        if not (space := space @ null_space(varying @ space)).size:
            lacks.setdefault(
                1, f"an eigenvector of {which} that no mode, reset, parameter or nonlinearity alters"
            )
            continue
        hidden = space @ null_space(honest @ space)
        if (xi := towards(hidden, reached)) is not None:
            offsets = dict(zip(reached, cleaned(C[attacked] @ xi) * lengths[attacked], strict=True))
            return Attackability._along(f"it has {which}", factor, model, xi * units, offsets), exponent
        showing = np.linalg.norm(C @ space, axis=1) > NEGLIGIBLE
        if missed := [model.sensors[i].name for i in np.flatnonzero(showing).tolist() if i not in attacked]:
            lacks.setdefault(3, f"more sensors: the eigenvector of {which} also shows on {', '.join(missed)}")
        lacks.setdefault(2, f"a sensor that shows the eigenvector of {which}")
    raise NotApplicable(lacks[max(lacks)])


def _growing(A: Floats, scale: float, continuous: bool) -> list[tuple[complex, complex]]:
    """The exponent per sample and the eigenvalue of each motion that does not decay, the fastest first."""
    values, found = np.linalg.eigvals(A), []
    for value in values:
        # Rounding scatters the eigenvalues of a Jordan block, but keeps their mean. Distinct ones have a gap.
        mean = values[abs(values - value) < 1e-4 * scale].mean()
        pencils = [A - point * np.eye(len(A)) for point in (mean, mean + (value - mean) / np.e)]
        if np.linalg.svd(pencils, compute_uv=False)[:, -1].max() < 1e-14 * scale:
            value = mean
        value = complex(value) if abs(value.imag) > NEGLIGIBLE * scale else float(value.real)
        if value.imag >= 0 and (continuous or value != 0):
            exponent = complex(value if continuous else np.log(complex(value)))
            if exponent.real > -1e-12:
                found.append((complex(exponent.real * (exponent.real > 1e-12), exponent.imag), value))
    return sorted(dict.fromkeys(found), key=lambda pair: (-round(pair[0].real, 11), pair[0].imag))


def _gentle_slope(model: Model, found: Attackability) -> float:
    xi = np.abs(list(found.state.values()))
    reach = (model.process_noise.bound[xi > 0] / xi[xi > 0]).min()
    seconds = 1.0 if isinstance(model.modes[0].flow, AffineFlow) else model.period
    return float(_NOISE_SHARE * reach / seconds)


def _phase(model: Model, found: Attackability) -> complex:
    """That of the sensor that gets most for its natural scale."""
    natural = dict(zip(model.sensor_names, scales(model).sensors, strict=True))
    value = found.signals[largest({name: offset / natural[name] for name, offset in found.signals.items()})]
    return value / abs(value)


class _Drift(TimedIntruder):
    def __init__(self, attack: Eigenvector, batch: Batch) -> None:
        super().__init__(attack, batch)
        model = batch.model
        found, exponent = _search(model, positions("signal", attack.signal, "sensor", model.sensors))
        self._sigma, self._omega = exponent.real / model.period, exponent.imag / model.period
        gentle = _gentle_slope(model, found)
        phase = _phase(model, found) if attack.slope is None and gentle else 1.0
        self._weights = {model.sensor_index(name): value / phase for name, value in found.signals.items()}
        slope = (gentle or _SLOPE_WITHOUT_NOISE) if attack.slope is None else attack.slope
        self._slope = drawn(slope, batch, "slope")
        self.attacked_sensors = list(self._weights)
        self._opened = np.zeros(batch.size)

    def sensors(self, time: float, y: Floats) -> None:
        if not self.active.any():
            return
        self._opened[self.opening] = time
        tau = time - self._opened
        growth = np.expm1(np.minimum(self._sigma * tau, 600.0)) / self._sigma if self._sigma else tau
        size = np.where(self.active, self._slope * growth, 0.0)
        for i, weight in self._weights.items():
            y[:, i] += size * abs(weight) * np.cos(self._omega * tau + np.angle(weight))
