"""What holds before any run: stability (Lemma 2), the widths' limits (Proposition 6) and mode detectability
(Theorem 1).

The widths obey D' <= M D + b. A state that the sensors determine has the width of their noise, and a zero row
in M; that choice of D1, D2 and D3 makes M smallest entry by entry, so there is nothing to search. If M is
stable, the widths end below (I - M)^-1 b.
"""

import numpy as np

from testbed.detectors.interval_bank.learning import Prior
from testbed.detectors.interval_bank.observers import ANY_ATTACK, NO_ATTACK, POLICY
from testbed.detectors.interval_bank.system import System, inverse_rows, system
from testbed.engine.contracts import Finding
from testbed.jit import Floats
from testbed.model import Model
from testbed.model.automaton import names
from testbed.model.lure import SIN
from testbed.sets.matrices import spectral_radius

_MARGIN = 1e-9
_HYPOTHESES = {NO_ATTACK: "no false data", POLICY: "the policy", ANY_ATTACK: "any false data"}


def findings(model: Model, prior: Prior | None) -> list[Finding]:
    found = [_stability(model, prior), _widths(model, prior)]
    return [*found, _detectability(model)] if len(model.modes) > 1 and not model.transitions else found


def contraction(plant: System, q: int) -> float:
    """The norm in (19) for the mode at position q, in the model's units as in the paper."""
    return float(np.linalg.norm(_widening(plant, q), 2))


def _widening(plant: System, q: int) -> Floats:
    """The matrix in (19). The global abstractions of sin, tanh and the policy are flat bands."""
    n, nz = len(plant.dynamics.w), plant.outputs.M.shape[1]
    M = abs(plant.dynamics.linear[q, :, :nz]) + plant.dynamics.linear_spread[q, :, :nz]
    determined = inverse_rows(plant.outputs.M[: len(plant.outputs.v)])[0]
    M[determined[determined < n]] = 0.0
    return M


def growth(plant: System, q: int) -> float:
    """The spectral radius of the middle Jacobian of Assumption 5. The policy's slope is within +-L, so its
    middle is 0."""
    dynamics = plant.dynamics
    slopes = np.where(dynamics.codes == SIN, 0.0, 0.5)
    middle = dynamics.linear[q, :, : len(dynamics.w)] + dynamics.G[q] * slopes @ dynamics.H
    return spectral_radius(middle)


def width_limits(plant: System, q: int, kind: int, prior: Prior | None = None) -> Floats:
    """(states,): what one observer's widths end below if no sample is missing, or inf where we cannot tell.
    Under the policy, its arguments must stay within reach."""
    dynamics, (M, _, v, argument, shown_by, _, _), _ = plant
    n, p = len(dynamics.w), len(argument)
    A, E, G = dynamics.linear[q, :, :n], dynamics.linear[q, :, n : n + p], abs(dynamics.G[q])
    determined, rows = inverse_rows(M[: len(v), : n if kind == NO_ATTACK else n + p])
    limits = np.full(n, np.inf)
    measured = determined[determined < n]
    limits[measured] = abs(rows[determined < n]) @ (2 * v)
    if dynamics.linear_spread[q].any() or dynamics.G_spread[q].any():  # the widths then depend on the run
        return limits

    linear = [(abs(A), np.zeros(n))] if kind == NO_ATTACK else []
    if kind != NO_ATTACK and not E[:, shown_by < 0].any():
        linear.append((abs(A - E @ M[shown_by, :n]), abs(E) @ (2 * v[shown_by])))
    if kind == POLICY and prior is not None and len(prior.values):
        gap = prior.lipschitz * 2 * prior.reach / (len(prior.values) - 1)
        linear.append((abs(A), abs(E).sum(axis=1) * (np.ptp(prior.values) + gap)))
        linear.append((abs(A) + prior.lipschitz * abs(E) @ np.eye(n)[argument], abs(E).sum(axis=1) * gap))
    noise, unit = limits[measured], dynamics.unit
    for matrix, offset in linear:
        for slope, band in ((0.0, 2 * G.sum(axis=1)), (G @ abs(dynamics.H), 0.0)):  # |phi|, |phi'| <= 1
            step, b = matrix + slope, offset + band + 2 * dynamics.w
            step[measured], b[measured] = 0.0, noise
            if spectral_radius(step) < 1 - _MARGIN:
                natural = np.linalg.solve(np.eye(n) - step * unit / unit[:, None], b / unit)
                limits = np.minimum(limits, unit * natural)
    return limits


def _stability(model: Model, prior: Prior | None) -> Finding:
    plant, n = system(model), len(model.states)
    # Suitable units bring the norm as near to the spectral radius of the states' part as one likes.
    norms = np.array([spectral_radius(_widening(plant, q)[:, :n]) for q in range(len(model.modes))])
    failing = [str(number) for number in np.array(model.mode_numbers)[norms >= 1 - _MARGIN]]
    if model.channels and (prior is None or not len(prior.values)):
        verdict = "does not apply: without known samples of the policy, nothing bounds it"
    elif model.transitions:
        verdict = "does not apply: the plant switches by itself"
    elif plant.dynamics.linear_spread[:-1].any():
        verdict = "does not apply: the dynamics have uncertain parameters"
    elif failing:
        where = ", ".join(failing)
        verdict = f"does not hold in mode {where}: in the best units its norm is up to {norms.max():.4g}"
    else:
        verdict = f"holds in every mode: in the best units its norm is at most {norms.max():.4g}"
    return Finding("Stability", f"The interval observers' sufficient condition for stability {verdict}.")


def _widths(model: Model, prior: Prior | None) -> Finding:
    plant = system(model)
    modes = range(len(plant.dynamics.linear) if model.transitions else len(model.modes))
    kinds = (
        [NO_ATTACK]
        if not model.channels
        else [NO_ATTACK, ANY_ATTACK]
        if prior is None
        else [NO_ATTACK, POLICY, ANY_ATTACK]
    )
    worst = np.array([np.max([width_limits(plant, q, kind, prior) for q in modes], axis=0) for kind in kinds])
    rows = [
        [name, *(f"{width:.3g}" if np.isfinite(width) else "no bound" for width in widths)]
        for name, widths in zip(names(model.states), worst.T, strict=True)
    ]
    statement = "If no sample is missing, each interval observer's widths end at or below these, in any mode."
    return Finding(
        "Stability", statement, [["State", *(f"With {_HYPOTHESES[k]}" for k in kinds)], *rows], promises=True
    )


def _detectability(model: Model) -> Finding:
    plant = system(model)
    radii = [growth(plant, q) for q in range(len(model.modes))]
    if min(radii) > 1 + _MARGIN:
        verdict = (
            "finds every mode unstable, as it asks, but its proof also needs sensors that differ between the "
            "modes, and these do not"
        )
    else:
        verdict = (
            "does not hold: it needs every mode to be unstable under the policy, and the spectral radius is "
            f"as low as {min(radii):.4g}"
        )
    statement = (
        f"The interval bank's sufficient condition for mode detectability {verdict}. So a false mode is "
        "ruled out only if the run takes the state to where the modes differ by more than the noise."
    )
    return Finding("Discernibility", statement)
