"""How often the 95% intervals of the standard curves hold the exact value.

    python benchmarks/curve_coverage.py [REPEATS]

The tests watch independent standard normal samples. They are simulated here, without the engine, and the
exact values come from a closed form or from a Markov chain on the CUSUM's sum.
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats

from testbed.jit import Bools, Floats
from testbed.study.curves.times import Estimate, mean_delay, mean_time
from testbed.study.summary import alarm_share

K, CELLS = 0.5, 400


def cusum_chain(h: float, shift: float) -> Floats:
    """The probabilities to go from cell to cell of the sum, up to h. The first cell is the sum 0."""
    sums = np.arange(CELLS) * (width := h / (CELLS - 0.5))
    below = stats.norm.cdf(sums + width / 2 - sums[:, None] + K - shift)
    return np.diff(below, prepend=0.0, axis=1)


def cusum_length(h: float, shift: float = 0.0) -> float:
    return float(np.linalg.solve(np.eye(CELLS) - cusum_chain(h, shift), np.ones(CELLS))[0])


def cusum_share(h: float, samples: int) -> float:
    """The sum goes on after an alarm, so the chain reaches far above h, which is the edge of a cell."""
    width = h / 100.5
    chain, chance, total = cusum_chain(width * (CELLS - 0.5), 0.0), np.eye(CELLS)[0], 0.0
    for _ in range(samples):
        chance = chance @ chain
        total += 1 - chance[:101].sum()
    return total / samples


def cusum_alarms(z: Floats, h: float) -> Bools:
    walk = np.cumsum(z - K, axis=1)
    return walk - np.minimum(np.minimum.accumulate(walk, axis=1), 0) > h


def estimate(what: str, alarms: Bools) -> Estimate:
    runs, samples = alarms.shape
    first, last = np.where(alarms.any(axis=1), alarms.argmax(axis=1), np.nan), np.full(runs, samples - 1.0)
    if what == "share":
        return alarm_share(np.full(runs, float(samples)), pd.Series(alarms.sum(axis=1)))
    if what == "delay":
        return mean_delay(first, last, np.zeros(runs, dtype=bool), 1.0).after(0.0)
    return mean_time(first, last, 1.0).after(1.0)


def main(repeats: int) -> None:
    rng, level = np.random.default_rng(0), stats.chi2.isf(0.01, 1)
    cases = [
        ("run length", "chi-square, 1%", 100, 100.0, lambda z: z**2 > level),
        ("run length", "CUSUM, h = 4", 100, cusum_length(4), lambda z: cusum_alarms(z, 4)),
        ("run length", "CUSUM, h = 5", 100, cusum_length(5), lambda z: cusum_alarms(z, 5)),
        ("run length", "CUSUM, h = 5", 25, cusum_length(5), lambda z: cusum_alarms(z, 5)),
        ("delay", "CUSUM, h = 5, shift 1", 100, cusum_length(5, 1) - 1, lambda z: cusum_alarms(z + 1, 5)),
        (
            "delay",
            "CUSUM, h = 5, shift 0.5",
            50,
            cusum_length(5, 0.5) - 1,
            lambda z: cusum_alarms(z + 0.5, 5),
        ),
        ("share", "chi-square, 1%", 100, 0.01, lambda z: z**2 > level),
        ("share", "CUSUM, h = 4", 100, cusum_share(4, 100), lambda z: cusum_alarms(z, 4)),
    ]
    print("| Estimate | Test | Samples | Exact | 10 runs | 100 runs | 1,000 runs |")
    for what, test, samples, exact, alarms in cases:
        cells = []
        for runs in (10, 100, 1000):
            found = [estimate(what, alarms(rng.standard_normal((runs, samples)))) for _ in range(repeats)]
            value, low, high = np.transpose(found)
            held, bounds = np.mean((low <= exact) & ~(high < exact)), np.isnan(value).mean()
            cells.append(f"{held:.0%}" + f" ({bounds:.0%})" * bool(bounds > 0.005))
        print(f"| {what} | {test} | {samples} | {exact:.4g} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
