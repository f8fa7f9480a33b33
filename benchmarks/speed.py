"""Steps per CPU second of one train-gate loop, written four ways, in one process.

The product runs through its public API and writes its Parquet tables and traces. A study simulates each run
twice, with and without the attack, and both count. Run it as `python benchmarks/speed.py`.
"""

import time
from collections.abc import Callable

import numpy as np
import references
from threadpoolctl import threadpool_limits

import testbed
from attacks import Ramp
from plants import TrainGate
from testbed.detectors import Residual

STEPS, ROUNDS, TARGET = 1700, 3, 200
"""No train reaches the end of the track within these steps, so every run has all of them."""


def product(runs: int, steps: int) -> tuple[int, np.ndarray]:
    plant, horizon = TrainGate(), (steps - 1) * references.PERIOD
    study = testbed.Study(
        plant=plant, attack=Ramp(), detectors=[Residual()], runs=runs, horizon=horizon, limit=False
    )
    return 2 * runs * steps, study.run(workers=1).runs["score"].to_numpy()


def rate(simulate: Callable[[int, int], tuple[int, np.ndarray]], runs: int) -> tuple[float, float]:
    start = time.process_time()
    steps, peaks = simulate(runs, STEPS)
    return steps / (time.process_time() - start), float(peaks.mean())


def main() -> None:
    ways = {
        "python-control": (references.with_control, 10),
        "SimPy, one run at a time": (references.with_simpy, 15),
        "hybrid-testbed": (product, 10_000),
        "one fused Numba loop": (references.fused, 10_000),
    }
    for simulate, _ in ways.values():
        simulate(1, 10)  # compile and import
    rounds = [{name: rate(*way) for name, way in ways.items()} for _ in range(ROUNDS)]
    speeds = {name: float(np.median([found[name][0] for found in rounds])) for name in ways}
    print(f"{'':26}{'steps per CPU s':>16}{'x python-control':>18}{'mean peak residual':>20}")
    for name, speed in speeds.items():
        print(f"{name:26}{speed:16,.0f}{speed / speeds['python-control']:18,.1f}{rounds[0][name][1]:20.3f}")
    ratio = speeds["hybrid-testbed"] / speeds["python-control"]
    print(f"The target of {TARGET} times python-control is {'met' if ratio >= TARGET else 'MISSED'}.")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
