"""For each plant's sweep: the detection limit, the largest miss found, the guarantee, and where harm begins.

It takes about ten minutes. Run it as `python benchmarks/limits.py`.
"""

import contextlib
import io
import tempfile

import pandas as pd

import testbed
from experiments.cli import main as command

TARGET = 1.5
BEST = {
    "train_gate": [["detectors=guard"]],
    "sewer": [["detectors=matched"]],
    "sewer_gauge": [["detectors=matched"]],
    "switching_server": [["detectors=event_observer"]],
    "t_junction": [["detectors=event_observer"]],
    "power_grid": [["detectors=matched"]],
    "mass_spring": [["detectors=matched"], ["detectors=matched", "detectors.matched.within=1.05"]],
}


def summary(*words: str) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        if command([*words, "workers=1", f"out={folder}/results"]):
            raise SystemExit(f"testbed {' '.join(words)} failed")
        return testbed.load(f"{folder}/results").summary


def measured(*words: str) -> float:
    """Prints a row of the table, and returns the guarantee over the limit."""
    sweep = summary("run", *words)
    miss = abs(summary("search", "worst", *words, "runs=64", "--generations", "20").magnitude[0])
    (key,) = (column for column in sweep if column.startswith("attack."))
    harm, limit, guarantee = (
        sweep[key][sweep.harm_rate > 0].abs().min(),
        sweep.detection_limit[0],
        sweep.guarantee[0],
    )
    print(
        f"{' '.join(words)}: limit {limit:.4g}, largest miss {miss:.4g}, guarantee {guarantee:.4g} "
        f"({guarantee / limit:.2f} times the limit), harm from {harm:g}",
        flush=True,
    )
    return float(guarantee / limit)


def main() -> int:
    ratios = [
        min(measured(f"experiment={name}_sweep", *keys) for keys in rows) for name, rows in BEST.items()
    ]
    return int(max(ratios) > TARGET)


if __name__ == "__main__":
    raise SystemExit(main())
