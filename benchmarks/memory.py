"""The memory and time of `chi2` and `cusum` on a linear plant of 200 states, each study in a fresh process.

Run it as `python benchmarks/memory.py`. The memory is the peak of the whole process, simulator included.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.signal import StateSpace

import testbed
from plants import AffinePlant
from testbed.detectors import Chi2, Cusum

STATES, SENSORS, RUNS = 200, 50, 1000
CASES = {
    "no detector": ([], 200, 0.0),
    "chi2": ([Chi2()], 200, 0.0),
    "chi2 and cusum": ([Chi2(window=10), Cusum()], 200, 0.0),
    "chi2, 10% of values lost": ([Chi2()], 5, 0.1),
}


def measure(detectors: list[testbed.Detector], samples: int, loss: float) -> tuple[float, float]:
    """CPU seconds per sample, and the peak memory in MB. No matrix of the plant has a zero."""
    rng = np.random.default_rng(0)
    A = 0.9 * np.linalg.qr(rng.normal(size=(STATES, STATES)))[0]
    B, C = rng.normal(size=(STATES, 1)), rng.normal(size=(SENSORS, STATES))
    system = StateSpace(A, B, C, np.zeros((SENSORS, 1)), dt=1.0)
    plant = AffinePlant.from_system(system, noise=0.3, process_noise=0.1, noise_kind="gaussian")
    keys = {"plant": plant, "detectors": detectors, "links": {"sensors": testbed.Link(loss=loss)}}
    seconds = []
    for runs in (1, 1, RUNS):  # the first compiles, and the second shows what a study takes to begin
        start = time.process_time()
        testbed.Study(**keys, runs=runs, horizon=samples - 1).run(workers=1)
        seconds.append(time.process_time() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return (seconds[2] - seconds[1]) / samples, peak / 1e6


def main() -> None:
    print(f"{STATES} states, {SENSORS} sensors, {RUNS:,} runs in one batch")
    print(f"{'':26}{'s/sample':>9}{'x first':>9}{'MB':>7}{'x first':>9}")
    first = None
    for name, case in CASES.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            seconds, memory = fresh.submit(measure, *case).result()
        first = first or (seconds, memory)
        print(
            f"{name:26}{seconds:9.3f}{seconds / first[0]:9.1f}{memory:7.0f}{memory / first[1]:9.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
