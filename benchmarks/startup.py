"""How long a small study keeps its user waiting, as a multiple of the time that its libraries take to import.

Each command is a fresh process, and they take turns, so that all meet the same load on the machine. Run it as
`python benchmarks/startup.py [COMMIT or FOLDER ...]` to compare with earlier trees. It needs Linux or macOS.
"""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from earlier import HERE, unpacked

IMPORTS = "import numpy, pandas, numba, pyarrow.parquet, matplotlib.pyplot, scipy.stats"
COMMAND = "import sys; from experiments.cli import main; sys.exit(main())"
STUDY = ["run", "experiment=train_gate", "runs=10"]


def timed(tree: Path, cache: str, code: str, *words: str, until: str | None = None) -> tuple[float, float]:
    """Seconds of the clock and of the CPU, workers included: to the end, or `until` a line begins so."""
    environment = os.environ | {"PYTHONPATH": str(tree), "NUMBA_CACHE_DIR": cache}
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as errors:
        arguments, start = [sys.executable, "-c", code, *words], time.perf_counter()
        with subprocess.Popen(
            arguments, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=errors, text=True
        ) as process:
            if reached := any(until and line.startswith(until) for line in process.stdout or ()):
                process.kill()
            _, status, usage = os.wait4(process.pid, 0)
        if not reached and (status or until):
            errors.seek(0)
            raise SystemExit(f"{' '.join(words)} failed in {tree}:\n{errors.read()}")
        return time.perf_counter() - start, usage.ru_utime + usage.ru_stime


def one_round(trees: dict[str, Path]) -> dict[str, tuple[float, float]]:
    found, imports = {}, []
    for name, tree in trees.items():
        with tempfile.TemporaryDirectory() as cache:
            found[f"cold{name}"] = timed(tree, cache, COMMAND, *STUDY)
            imports.append(timed(tree, cache, IMPORTS))
            found[f"study{name}"] = timed(tree, cache, COMMAND, *STUDY)
            imports.append(timed(tree, cache, IMPORTS))
            if tree == HERE:
                found["until the summary"] = timed(tree, cache, COMMAND, *STUDY, until="Results:")
                for jobs in (2, 40):
                    words = *STUDY, "--multirun", f"seed=range({jobs})"
                    found[f"first of {jobs} jobs"] = timed(tree, cache, COMMAND, *words, until="Job 0")
    return {"imports": tuple(np.median(imports, axis=0))} | found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", nargs="*", help="commits or folders, such as cb1f53b for release 0.1.0")
    parser.add_argument("--rounds", type=int, choices=range(1, 100), default=3, metavar="1..99")
    given, times = parser.parse_args(), defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        trees = {"": HERE}
        for name in given.earlier:
            trees[f" in {name}"] = unpacked(name, Path(tempfile.mkdtemp(dir=folder)))
        for tree in trees.values():  # as an installer does
            for package in ("testbed", "plants", "attacks", "experiments"):
                compileall.compile_dir(tree / package, quiet=2)
        for _ in range(given.rounds):
            for name, seconds in one_round(trees).items():
                times[name].append(seconds)

    print(f"{'medians':50}{'clock':>8}{'CPU':>8}")
    ratios = [(name, "imports") for name in times if name != "imports"]
    ratios += [("first of 40 jobs", "first of 2 jobs")]
    ratios += [(kind, kind + name) for name in trees if name for kind in ("study", "cold")]
    rows = {"imports, in seconds": np.array(times["imports"])}
    rows |= {f"{above} / {below}": np.divide(times[above], times[below]) for above, below in ratios}
    for title, values in rows.items():
        print(f"{title:50}" + "".join(f"{value:8.2f}" for value in np.median(values, axis=0)))


if __name__ == "__main__":
    main()
