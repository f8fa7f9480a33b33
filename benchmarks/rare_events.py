"""How often the 95% intervals of `testbed.rare_event` hold an exact value, with its default effort.

The tests watch independent standard normal samples. Most repetitions use the real sampler and estimates on a
stand-in for the engine, which computes a run's score directly. Some go through the engine.
Run it as `python benchmarks/rare_events.py [REPETITIONS [THROUGH_THE_ENGINE]]`.
"""

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
import pandas as pd
from scipy.stats import chi2

import testbed
from testbed.detectors import Chi2, Cusum
from testbed.model import AffineMap, Box, Mode, Model, Noise, Signal
from testbed.study.rare import estimates
from testbed.study.rare.repeats import row_of
from testbed.study.rare.subset import PER_LEVEL, REPEATS, Effort, judged, sample

CUSUM = {5: 0.0967, 12: 7.746e-5, 20: 2.081e-8}
"""By h, the probability that a one-sided CUSUM with k = 0.5 alarms within 100 samples."""
RUN_LENGTHS = {5: 930.89, 12: 1.0366e6}
QUARTERS = [24.0, 49.0, 74.0, 99.0]
DRAWS = np.zeros((40 * PER_LEVEL, 100), dtype=np.float32)


def alpha(probability: float) -> float:
    """The chi-square test's level that gives this probability over 10 samples."""
    return -math.expm1(math.log1p(-probability) / 10)


@numba.njit
def peaks(draws: Any, drawn: int, numbers: Any, weights: Any, rng: Any, cusum: bool) -> Any:
    """By quarter. A run is its parent, shrunk, plus its last term, so `draws` keeps those of one repeat,
    so far up to the row `drawn`."""
    found, samples = np.zeros((4, len(numbers))), 100 if cusum else 10
    for r in range(len(numbers)):
        last, scale = np.count_nonzero(weights[r]) - 1, math.sqrt((weights[r] ** 2).sum())
        own, parent = numbers[r, last] // REPEATS, numbers[r, max(last - 1, 0)] // REPEATS
        step, score = min(weights[r, last] / scale, 1.0), 0.0
        kept = math.sqrt(1 - step**2)
        for k in range(samples):
            if own > drawn:
                draws[own, k] = kept * draws[parent, k] + step * rng.standard_normal()
            z = scale * draws[own, k]
            score = max(0.0, score + z - 0.5) if cusum else z * z
            found[k // 25, r] = max(found[k // 25, r], score)
    return found


def stand_in(cusum: bool, threshold: float | None, lowest: float, late: bool, seed: int) -> dict[str, Any]:
    rng, effort = np.random.default_rng(seed), Effort(PER_LEVEL, REPEATS, lowest, PER_LEVEL)

    def judge(drawn: list[int], _: Any, blend: Any) -> Any:
        peak = peaks(DRAWS, max(drawn), blend.numbers, blend.weights, rng, cusum)
        drawn.append(int(blend.numbers.max()) // REPEATS)
        if late:
            return judged(peak[2:].max(axis=0), before=peak[1], early=peak[2])
        return judged(peak.max(axis=0), event=peak.max(axis=0) > (threshold or np.inf))

    pairs = (
        sample(partial(judge, [-1]), effort, seed, [k], threshold is not None)[0] for k in range(REPEATS)
    )
    repeats = pd.DataFrame(row_of(*pair, threshold, lowest) for pair in pairs).assign(detector="")
    if threshold is None:
        return estimates.threshold_of(repeats, lowest, QUARTERS if late else ())
    return estimates.probability_of(repeats, lowest)


class White(testbed.Plant):
    def model(self) -> Model:
        return Model(
            period=1.0,
            states=[Signal("x")],
            sensors=[Signal("y")],
            C=[[1.0]],
            modes=[Mode(1, "only", AffineMap([[0.0]]), Box.everywhere(1))],
            initial=Box.around([0.0]),
            initial_modes=[1],
            process_noise=Noise([0.0], "none"),
            sensor_noise=Noise.gaussian([[1.0]]),
        )

    def simulation(self, batch: testbed.Batch) -> testbed.Simulation:
        return testbed.DiscreteSimulation(batch, [0.0], 1)


def engine(detector: testbed.Detector, samples: int, seed: int) -> dict[str, Any]:
    study = testbed.Study(plant=White(), detectors=[detector], horizon=samples - 1, seed=seed)
    return testbed.rare_event(study, workers=1).iloc[0].to_dict()


def measure(title: str, key: str, exact: float, estimate: Callable[[int], Any], repetitions: int) -> None:
    rows = pd.DataFrame(estimate(seed) for seed in range(repetitions))
    ratio, covered = rows[key] / exact, (rows[f"{key}_low"] <= exact) & (exact <= rows[f"{key}_high"])
    print(
        f"{title:34}{exact:10.4g}{covered.sum():6} of {len(rows):3}{(rows['outcome'] != 'found').sum():9}"
        f"{ratio.mean():8.3f}{ratio.min():7.2f} to {ratio.max():.2f}{rows['runs'].max():11,}",
        flush=True,
    )


def main(repetitions: int = 200, through_the_engine: int = 20) -> None:
    print(
        f"{'':34}{'exact':>10}{'covered':>13}{'refused':>9}{'mean':>8}{'of the exact':>15}{'most runs':>11}"
    )
    for p in (1e-3, 1e-6, 1e-9):
        estimate = partial(stand_in, False, chi2.isf(alpha(p), 1), 1e-12, False)
        measure("chi-square", "probability", p, estimate, repetitions)
    for h, p in CUSUM.items():
        measure(f"CUSUM, h = {h}", "probability", p, partial(stand_in, True, h, 1e-12, False), repetitions)
    exact, estimate = chi2.isf(alpha(1e-8), 1), partial(stand_in, False, None, 1e-8, False)
    measure("chi-square threshold for 1e-8", "threshold", exact, estimate, repetitions // 2)
    for h, length in RUN_LENGTHS.items():
        estimate = partial(stand_in, True, None, -math.expm1(-50 / length), True)
        measure(f"CUSUM's h for a mean time {length:g}", "threshold", h, estimate, repetitions // 2)
    estimate = partial(engine, Chi2(alpha=alpha(1e-9)), 10)
    measure("engine: chi-square", "probability", 1e-9, estimate, through_the_engine)
    # It has a sum for each sign. That both alarm in one run is far too rare to show.
    estimate = partial(engine, Cusum(h=12), 100)
    measure("engine: two-sided CUSUM, h = 12", "probability", 2 * CUSUM[12], estimate, through_the_engine)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
