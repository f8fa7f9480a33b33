"""The speed of this tree over that of an earlier one, on the same studies through the public API.

Each tree has a process of its own. They take turns on one core, and the ratio is the median over the rounds.
Run it on a quiet machine, as `python benchmarks/earlier.py [COMMIT or FOLDER]`.
"""

import argparse
import inspect
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

HERE = Path(__file__).resolve().parents[1]
RELEASE = "cb1f53b"
"""Release 0.1.0."""


def studies() -> dict[str, dict[str, Any]]:
    """The keys of each, made of the classes of this process's tree. The first is the study of speed.py."""
    import attacks
    import plants
    from testbed import detectors

    def on(plant: Any, detector: Any, runs: int, **more: Any) -> dict[str, Any]:
        return {"plant": plant, "detectors": [detector], "runs": runs, **more}

    ramp = {"attack": attacks.Ramp(), "horizon": 169.9}
    return {
        "train": on(plants.TrainGate(), detectors.Residual(), 10_000, **ramp),
        "train_small": on(plants.TrainGate(), detectors.Residual(), 100, **ramp),
        "train_gaussian": on(plants.TrainGate(noise_kind="gaussian"), detectors.Chi2(), 2000, **ramp),
        "sewer": on(plants.Sewer(), detectors.Parity(), 5000),
        "switching_server": on(plants.SwitchingServer(), detectors.EventObserver(), 2000),
        "interval_bank": on(plants.PowerGrid(), detectors.IntervalBank(), 100),
        "set_membership": on(plants.MassSpring(), detectors.SetMembership(), 10),
    }


def enter(tree: Path) -> None:
    sys.path.insert(0, str(tree))
    threadpool_limits(1)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def measure(name: str, runs: int | None = None) -> tuple[float, float]:
    """Runs per CPU second, and the mean of their peak scores."""
    import testbed

    keys = studies()[name]
    keys["runs"] = runs or keys["runs"]
    if "limit" in inspect.signature(testbed.Study).parameters:  # a search that 0.1.0 did not have
        keys["limit"] = False
    start = time.process_time()
    scores = testbed.Study(**keys).run(workers=1).runs["score"]
    return keys["runs"] / (time.process_time() - start), float(scores.mean())


def unpacked(earlier: str, folder: Path) -> Path:
    if Path(earlier, "testbed", "__init__.py").is_file():
        return Path(earlier).resolve()
    archive = subprocess.run(["git", "-C", HERE, "archive", earlier, "--"], capture_output=True, check=False)
    if archive.returncode:
        raise SystemExit(f"{earlier} is neither a folder with the testbed nor a commit of this repository")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def compare(trees: list[Path], names: list[str], rounds: int) -> None:
    spawn = multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(1, spawn, enter, (trees[0],)) as then,
        ProcessPoolExecutor(1, spawn, enter, (trees[1],)) as now,
    ):

        def both(name: str, runs: int | None = None) -> list[tuple[float, float]]:
            return [side.submit(measure, name, runs).result() for side in (then, now)]

        print(f"{'runs per CPU s':18}{'earlier':>10}{'now':>10}{'ratio':>7}{'its range':>15}  mean score")
        for name in names:
            both(name, 2)  # compiles
            found = np.array([both(name) for _ in range(rounds)])
            speeds, (before, after) = found[:, :, 0], found[0, :, 1]
            ratios, (slow, fast) = speeds[:, 1] / speeds[:, 0], np.median(speeds, axis=0)
            print(
                f"{name:18}{slow:10,.1f}{fast:10,.1f}{np.median(ratios):7.2f}"
                f"{ratios.min():7.2f} to {ratios.max():.2f}  {before:.6g}, now {after:.6g}",
                flush=True,
            )


def main() -> None:
    names = list(studies())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", nargs="?", default=RELEASE, help="a commit or a folder; by default 0.1.0")
    parser.add_argument("--studies", nargs="+", choices=names, default=names)
    parser.add_argument("--rounds", type=int, choices=range(1, 100), default=5, metavar="1..99")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        compare([unpacked(given.earlier, Path(folder)), HERE], given.studies, given.rounds)


if __name__ == "__main__":
    main()
