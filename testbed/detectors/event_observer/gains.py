"""Section 4.1: periodic gains L_j for the error dynamics e+ = (A_j - L_j C_j) e."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from testbed.detectors.event_observer.sampling import Step
from testbed.jit import Floats

_NEGLIGIBLE = 1e-10
"""The share of a matrix's size below which a direction is put down to rounding."""


class Gains(NamedTuple):
    """
    L         (visible events, queues): L[j] belongs to the step that begins at visible event j
    positive  whether every A - L C and L C is non-negative (Remark 4.4)
    settling  the steps after which any error is gone, from any event on; None if they are not deadbeat
    radius    the spectral radius of the error over one cycle; Assumption 4.1 needs it below 1
    """

    L: Floats
    positive: bool
    settling: int | None
    radius: float


def periodic_gains(steps: Sequence[Step], rates: Floats) -> Gains:
    """Positive deadbeat gains if there are any, else deadbeat gains of moderate size, else the best positive
    ones. Sizes are compared with each queue divided by its entry in `rates`."""
    L = np.array([_largest_positive(step) for step in steps])
    if (settling := _settling([error > 0 for error in _errors(steps, L)])) is not None:
        return Gains(L, True, settling, 0.0)
    timed = [step.over(rates) for step in steps]
    for faintest in (1e-1, 1e-2, 1e-3, 1e-4):
        if (deadbeat := _deadbeat(timed, L / rates, faintest)) is not None:
            return deadbeat._replace(L=deadbeat.L * rates)
    return Gains(L, True, None, spectral_radius(_errors(timed, L / rates)))


def over_a_cycle(matrices: Sequence[Floats]) -> Floats:
    product = matrices[0]
    for matrix in matrices[1:]:
        product = matrix @ product
    return product


def spectral_radius(matrices: Sequence[Floats]) -> float:
    return float(np.abs(np.linalg.eigvals(over_a_cycle(matrices))).max())


def _largest_positive(step: Step) -> Floats:
    """Any other positive gain leaves each entry of A - L C at least as large. So if some positive gains are
    deadbeat, these are. On the T-junction they are (20)."""
    felt = step.C > 0
    return (step.A[:, felt] / step.C[felt]).min(axis=1) if felt.any() else np.zeros(len(step.C))


def _errors(steps: Sequence[Step], L: Floats) -> list[Floats]:
    errors = [step.A - np.outer(gain, step.C) for step, gain in zip(steps, L, strict=True)]
    return [np.where(np.abs(e) <= 1e-13 * step.A, 0.0, e) for e, step in zip(errors, steps, strict=True)]


def _settling(patterns: Sequence[np.ndarray]) -> int | None:
    """A product of non-negative matrices vanishes exactly if that of their patterns does."""
    reached = [np.ones(len(patterns[0]), dtype=bool)] * len(patterns)
    for count in range(1, len(patterns) * len(patterns[0]) + 1):
        reached = [patterns[j - 1] @ reached[j - 1] for j in range(len(patterns))]
        if not np.any(reached):
            return count
    return None


def _deadbeat(steps: Sequence[Step], start: Floats, faintest: float) -> Gains | None:
    """The errors that can be left after m steps form nested subspaces, at best W[j + 1, m + 1] = A_j (W[j, m]
    within the kernel of C_j), and deadbeat gains exist exactly if these shrink to nothing. The gain
    L_j = A_j v / C_j v, with v from the smallest W[j, m] that C_j sees, maps each of them into the next.

    A subspace of which C_j sees less than the share `faintest` is left to other events, so that L_j C_j is at
    most A_j / `faintest` in size.
    """
    n = len(steps[0].C)
    L, spaces = start.copy(), [np.eye(n)] * len(steps)
    for count in range(1, n * len(steps) + 1):
        images = []
        for j, ((A, _, C, _), W) in enumerate(zip(steps, spaces, strict=True)):
            seen = C @ W
            if np.linalg.norm(seen) > faintest * np.linalg.norm(C):
                L[j] = A @ W @ seen / (seen @ seen)
                W = W @ np.linalg.svd(seen[None])[2][1:].T
            basis, sizes, _ = np.linalg.svd((A - np.outer(L[j], C)) @ W, full_matrices=False)
            images.append(basis[:, sizes > _NEGLIGIBLE * np.linalg.norm(A)])
        spaces = [images[-1], *images[:-1]]
        if not any(W.size for W in spaces):
            errors = _errors(steps, L) * (n + 1)
            left = max(np.abs(over_a_cycle(errors[j : j + count])).max() for j in range(len(steps)))
            return Gains(L, False, count, 0.0) if left < 1e-8 else None
    return None
