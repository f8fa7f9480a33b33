"""The CPU time per run of `matched` against `set_membership` on the mass-spring, and that of its design.

Both times include the simulation. Run it as `python benchmarks/matched.py`.
"""

import time

from plants import MassSpring, PowerGrid, Sewer, TrainGate
from testbed import Detector, Plant
from testbed.detectors import Matched, SetMembership
from testbed.study.scenario import Scenario

TARGET = 100.0


def seconds(plant: Plant, detector: Detector, runs: int, simulated: bool = True) -> float:
    start = time.process_time()
    loop = Scenario(plant, None, {"detector": detector}, {}, plant.horizon, 0).loop(range(runs))
    if simulated:
        loop.run()
    return time.process_time() - start


def main() -> int:
    for detector in (Matched(window=1), SetMembership()):  # compiles the kernels
        seconds(MassSpring(noise=0.02), detector, 1)
    each = {}
    for plant in (TrainGate(), Sewer(), PowerGrid(), MassSpring()):
        design, name = seconds(plant, Matched(), 1, simulated=False), type(plant).__name__
        each[name] = seconds(plant, Matched(), 500) / 500
        print(f"{name}: the design takes {design:.1f} s, and a run {1000 * each[name]:.2f} ms")
    seconds(MassSpring(), SetMembership(), 1, simulated=False)
    theirs = seconds(MassSpring(), SetMembership(), 10) / 10
    ratio = theirs / each["MassSpring"]
    print(f"set_membership on the mass-spring: {1000 * theirs:.0f} ms, ratio {ratio:.0f} (target {TARGET:g})")
    return int(ratio < TARGET)


if __name__ == "__main__":
    raise SystemExit(main())
