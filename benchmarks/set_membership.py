"""The CPU time of `set_membership` on one 12 s run of the mass-spring, against SciPy on the same programs.

Our time is that of the whole estimator and the simulation. SciPy's is that of its `linprog` calls alone, each
from scratch. Run it as `python benchmarks/set_membership.py`.
"""

import time
from unittest import mock

import numpy as np
from scipy.optimize import linprog

from plants import MassSpring
from testbed.detectors import SetMembership
from testbed.engine.loop import Loop
from testbed.jit import Floats
from testbed.sets import constrained, simplex
from testbed.study.scenario import Scenario

TARGET = 10.0


def estimate() -> float:
    """The CPU seconds of one run."""
    start = time.process_time()
    Loop(Scenario(MassSpring(), None, {"estimator": SetMembership()}, {}, 12.0, 0), range(1)).run()
    return time.process_time() - start


def from_scratch(M: Floats, low: Floats, high: Floats, c: Floats) -> tuple[float, float]:
    """SciPy's maximum, and its CPU seconds."""
    A, b = np.vstack([M, -M]), np.concatenate([high, -low])
    start = time.process_time()
    result = linprog(-c, A, b, bounds=(-1, 1))
    return -np.inf if result.status == 2 else -result.fun, time.process_time() - start


def main() -> int:
    estimate()  # compiles the kernels
    programs, found = [], []

    def recorded(columns: Floats, low: Floats, high: Floats, c: Floats, room: simplex.Room) -> float:
        programs.append((columns.T, low, high, c.copy()))
        found.append(simplex.maximum(columns, low, high, c, room))
        return found[-1]

    uncompiled = constrained._tighten.py_func  # type: ignore[attr-defined]
    with mock.patch.multiple(constrained, maximum=recorded, _tighten=uncompiled):
        estimate()
    ours = float(np.median([estimate() for _ in range(5)]))
    maxima, seconds = np.array([from_scratch(*program) for program in programs]).T
    bounds = np.array(found)
    feasible, ratio = np.isfinite(maxima) & np.isfinite(bounds), seconds.sum() / ours
    gap = bounds[feasible] - maxima[feasible]
    disputed = np.sum(np.isinf(maxima) != np.isinf(bounds))
    print(f"{len(programs):,} programs; the solvers differ on the feasibility of {disputed}")
    print(
        f"our bounds minus SciPy's maxima: {gap.min():.1e} to {gap.max():.1e}; {np.sum(gap > 1e-6)} over 1e-6"
    )
    print(
        f"set_membership {ours:.2f} s, linprog {seconds.sum():.2f} s: ratio {ratio:.0f} (target {TARGET:g})"
    )
    return int(ratio < TARGET)


if __name__ == "__main__":
    raise SystemExit(main())
