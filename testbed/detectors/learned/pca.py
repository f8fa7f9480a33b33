"""Principal component analysis of single samples, with Hotelling's T2 and the residual Q.

For standard scores z, and the leading eigenvectors P and eigenvalues L of their training covariance:

    T2 = z' P L^-1 P' z        Q = |z - P P' z|^2
"""

from functools import partial
from typing import Literal

import numpy as np

from testbed.detectors.learned.data import Alpha, Fitted, Learner, Scaler, limit, split, windows
from testbed.detectors.learned.gaussian import Gaussian, squares
from testbed.engine.contracts import Detector, Monitor, Observation, Training, Verdict
from testbed.errors import ConfigError
from testbed.estimation.ties import TIE, largest
from testbed.jit import Floats, apply
from testbed.settings import Count, settings

_EXPLAINED = 0.9


@settings
class Pca(Learner):
    """Principal component analysis: alarms when the signals stop moving together as they did in training.

    A study fits it on attack-free runs, to the standardised sensors and commands. Hotelling's `T2` measures a
    sample within the leading components, and `Q` what lies outside them. The score is the larger statistic
    over its limit, and the diagnosis is the signal that adds most to it.

    Choose it when you have no model and many signals move together. It assumes that attack-free samples keep
    the distribution that they had in training, and promises nothing.

    Args:
        components: The number of leading components. By default the fewest that explain 90% of the variance,
            leaving at least one for `Q`.
        statistic: Which of the two raise alarms: `"t2"`, `"q"` or `"both"`. Each has its own limit.
        alpha: The share of held-out training samples that lie above the threshold, from 0 to below 1. By
            default none does if there are several training runs, and 1% do in a single recording.

    Examples:
        A bias of 2 m on the train's position:

        >>> import testbed
        >>> from attacks import Bias
        >>> from plants import TrainGate
        >>> from testbed.detectors import Pca
        >>> setup = dict(plant=TrainGate(), attack=Bias(size=2, start=1), runs=2, horizon=2)
        >>> runs = testbed.Study(**setup, detectors=[Pca()]).run(workers=1).runs
        >>> runs.first_alarm.tolist()
        [1.0, 1.0]
    """

    components: Count | None = None
    statistic: Literal["both", "t2", "q"] = "both"
    alpha: Alpha = None

    def fit(self, training: Training) -> Detector:
        fitting, held_out = split(training)
        projection = _Projection(fitting, self.components)
        if self.statistic == "q" and projection.complete:
            raise ConfigError("statistic", "Q is zero, since the components span all signals")
        values = np.array([projection.statistics(seen)[0] for seen in projection.scaler.replayed(held_out)])
        used = (self.statistic != "q", self.statistic != "t2" and not projection.complete)
        limits = [max(limit(values[:, k], held_out, self.alpha), 1e-9) if used[k] else np.inf for k in (0, 1)]
        return Fitted(partial(_Monitor, projection, np.array(limits)))


class _Projection:
    def __init__(self, training: Training, components: int | None) -> None:
        self.scaler = scaler = Scaler(training)
        n = len(scaler.names)
        self._gaussian = Gaussian(windows(scaler.runs(training), 1, least=n + 2), scaler.floor)
        values, vectors = (part[..., ::-1] for part in np.linalg.eigh(self._gaussian.covariance))
        if components is None:
            components = max(
                min(int(np.searchsorted(np.cumsum(values), _EXPLAINED * values.sum())) + 1, n - 1), 1
            )
        if components > n:
            raise ConfigError("components", f"should be at most the number of signals, {n}")
        # Constant signals share an eigenvalue. If only some of them are components, their names decide which.
        tied = np.abs(values - values[components - 1]) <= (TIE - 1) * values[components - 1]
        if tied[components:].any():
            ranked = vectors[scaler.order][:, tied]
            vectors[:, tied] = vectors[:, tied] @ np.linalg.eigh(ranked.T * np.arange(n) @ ranked)[1]
        P, self.complete = vectors[:, :components], components == n
        self._roots = (P / np.sqrt(values[:components]) @ P.T, np.eye(n) - P @ P.T)
        for root in self._roots:  # a constant signal that moves would show through these rounding errors
            root[np.abs(root) < 1e-12] = 0.0

    def statistics(self, seen: Observation) -> tuple[Floats, Floats]:
        """T2 and Q (2, runs), and each signal's signed root of its share in them (2, runs, signals)."""
        z = self._gaussian.centred(self.scaler.now(seen))
        parts = np.array([apply(root, z) for root in self._roots])
        return np.array([squares(part) for part in parts]), parts


class _Monitor(Monitor):
    def __init__(self, projection: _Projection, limits: Floats, runs: int) -> None:
        self._projection, self._limits, self._runs = projection, limits, np.arange(runs)
        self.diagnoses = projection.scaler.names

    def step(self, seen: Observation) -> Verdict:
        values, parts = self._projection.statistics(seen)
        ratios = values / self._limits[:, None]
        signal = largest(np.abs(parts[ratios.argmax(axis=0), self._runs]), self._projection.scaler.order)
        return Verdict(ratios.max(axis=0), diagnosis=signal, extras={"t2": values[0], "q": values[1]})
