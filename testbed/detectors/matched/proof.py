"""From a test's weights to the limit that its sum keeps in every attack-free run.

Write each reading in the sum through the model, back to the window's first sample. What is known is taken
off. What is left is noise times coefficients, and the limit is the sum of their magnitudes times the bounds.
"""

from dataclasses import dataclass

import numpy as np

from testbed.detectors.matched.system import UNBOUNDED, System, recursion
from testbed.detectors.matched.weights import Proposal
from testbed.jit import Floats, Ints


@dataclass(frozen=True, eq=False)
class Test:
    """A weighted sum of the features of some samples, less `center`. `Features` lists their columns.

    lags, columns, weights   its entries. Those on the terms add to the limit, and not to the sum
    span    the samples that it looks back
    phase   that of the sample at which it ends
    noise   the part of the limit that comes from within the window, apart from the terms
    head    (states,): the sum's coefficient on the error of the prediction at the first sample
    size    the summed magnitudes of its coefficients, by which rounding errors grow
    modes   for a test that is one-sided: the mode numbers that an attacked run must keep, from `length` + 1
            samples before the end, if it is to stay above minus the limit. Empty for any
    paired  whether it fails only together with the next test of the bank
    """

    frame: int
    lags: Ints
    columns: Ints
    weights: Floats
    span: int
    phase: int
    noise: float
    head: Floats
    size: float
    center: float = 0.0
    modes: frozenset[int] | None = None
    length: int = 0
    paired: bool = False


class Features:
    """The columns of what a test can weigh at each sample, in the system's units.

    errors    by frame: the readings less their prediction from the commands alone
    known     the known part of the step that ends at this sample
    readings  as they are, and `commands` too
    terms     the bounds on the uncertain terms of that step
    """

    def __init__(self, system: System) -> None:
        (sensors, n), inputs = system.C.shape, len(system.input_unit)
        sizes = [*[sensors] * len(system.frames), n, sensors, inputs, len(system.term_unit)]
        self.count = sum(sizes)
        parts = np.split(np.arange(self.count), np.cumsum(sizes)[:-1])
        *self.errors, self.known, self.readings, self.commands, self.terms = parts


def proved(system: System, proposal: Proposal) -> Test | None:
    frame, features = system.frames[proposal.frame], Features(system)
    if not (largest := abs(proposal.weights).max(initial=0.0)):
        return None
    q = np.where(abs(proposal.weights) > 1e-11 * largest, proposal.weights / largest, 0.0)
    q = q[np.argmax(q.any(axis=1)) :]
    phases = np.arange(proposal.end + 1 - len(q), proposal.end + 1) % system.phases
    if frame.basis.size:  # the part that is traced back has no bound, so its coefficient must be zero
        last = np.zeros((len(q), *frame.backward.shape))
        last[0] = frame.backward
        effect = (system.C @ recursion(frame.undo, phases[-2::-1].copy(), last)[::-1])[q != 0]
        q[q != 0] -= np.linalg.lstsq(effect.T, q[q != 0] @ effect, rcond=1e-9)[0]
    head, through, foot = frame.expressed(phases[0], (q @ system.C)[:, None])
    reach = q @ system.D
    reach[:-1] += (through @ system.G[phases[:-1]])[:, 0]

    dense, traced = np.zeros((len(q), features.count)), -through[:, 0] @ frame.backward
    dense[:, features.errors[proposal.frame]] = q
    dense[1:, features.known] = np.where(abs(traced) > 1e-17, traced, 0.0)
    dense[1:, features.terms] = abs(reach[:-1]) @ system.spread
    noise = (abs(q) @ system.noise).sum() + (abs(reach) @ system.radius).sum() + UNBOUNDED * abs(foot).sum()
    return sparse(dense, proposal.frame, int(phases[-1]), noise, head[0], abs(q).sum() + abs(through).sum())


def sparse(dense: Floats, frame: int, phase: int, noise: float, head: Floats, size: float) -> Test:
    """The test with the weights (samples, features), the oldest sample first."""
    lags, columns = np.nonzero(dense[::-1])
    weights = dense[::-1][lags, columns]
    return Test(frame, lags, columns, weights, len(dense) - 1, phase, float(noise), head, float(size))
