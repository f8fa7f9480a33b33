"""How often the tests of `testbed.compare` find a difference where there is none, and how often their
intervals hold the true one. Outcomes are drawn from known distributions, 2,000 times for each line.

It takes under two minutes. Run it as `python benchmarks/comparisons.py`.
"""

from collections.abc import Callable

import numpy as np
from scipy import stats
from scipy.special import log_ndtr

from testbed.benchmark.statistics import Observed, difference

REPEATS = 2000
rng = np.random.default_rng(0)
Side = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From standard normals (2, runs) to values and weights. Each side comes with its true mean."""


def rate(share: float, counted: float = 1.0) -> tuple[Side, float]:
    level, least = stats.norm.ppf([share, counted])
    return lambda z: (z[:1] < level, z[1:] < least), share


def cases(share: float) -> tuple[Side, float]:
    """Four cases, which share a run's noise."""
    shares = np.array([[0.2], [0.6], [1.4], [1.8]]) * share
    levels = stats.norm.ppf(shares)
    return lambda z: (z[:1] < levels, np.ones((4, z.shape[1]), dtype=int)), share


def delay(missed: float) -> tuple[Side, float]:
    """Exponential with a mean of 1, or a miss, which counts as 50."""
    level = stats.norm.ppf(missed)

    def side(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.where(z[1:] < level, 50, -log_ndtr(z[:1])), np.ones(z[:1].shape, dtype=bool)

    return side, 1 + 49 * missed


def tried(first: tuple[Side, float], second: tuple[Side, float], runs: int, paired: bool) -> np.ndarray:
    """The shares of repeats that reject at 5%, and whose interval holds the truth."""
    found, shared = [], 0.7 * paired
    for _ in range(REPEATS):
        z = rng.normal(size=(2, 2, runs))
        (a, u), (b, v) = first[0](z[0]), second[0](shared * z[0] + np.sqrt(1 - shared**2) * z[1])
        test = difference(Observed(a, u, a), Observed(b, v, b), paired)
        found.append([test.p < 0.05, test.low <= first[1] - second[1] <= test.high])
    return np.mean(found, axis=0)


LINES = {
    "rates of 50% and 70%": (rate(0.5), rate(0.7)),
    "rates of 2% and 10%": (rate(0.02), rate(0.1)),
    "the same, over 70% of the runs": (rate(0.02, 0.7), rate(0.1, 0.7)),
    "rates over four cases": (cases(0.3), cases(0.5)),
    "delays without misses": (delay(0), delay(0)),
    "delays, 20% and 40% missed": (delay(0.2), delay(0.4)),
    "delays, 2% and none missed": (delay(0.02), delay(0)),
}

if __name__ == "__main__":
    print("False findings, and coverage, in percent: paired with 20 and 200 runs, then unpaired")
    for name, (first, second) in LINES.items():
        cells = []
        for paired, runs in ((True, 20), (True, 200), (False, 20), (False, 200)):
            size, coverage = tried(first, first, runs, paired)[0], tried(first, second, runs, paired)[1]
            cells.append(f"{100 * size:4.1f}, {100 * coverage:5.1f}")
        print(f"{name:32}", *cells, sep="   ", flush=True)
