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
    "train_gate": "guard",
    "sewer": "matched",
    "sewer_gauge": "matched",
    "switching_server": "event_observer",
    "t_junction": "event_observer",
    "power_grid": "matched",
    "mass_spring": "matched",
}


def summary(*words: str) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        if command([*words, "workers=1", f"out={folder}/results"]):
            raise SystemExit(f"testbed {' '.join(words)} failed")
        return testbed.load(f"{folder}/results").summary


def main() -> int:
    short = 0
    for name, detector in BEST.items():
        words = [f"experiment={name}_sweep", f"detectors={detector}"]
        sweep = summary("run", *words)
        worst = summary("search", "worst", *words, "runs=64", "--generations", "20").set_index("detector")
        (key,) = (column for column in sweep if column.startswith("attack."))
        harm, ratios = sweep[key][sweep.harm_rate > 0].abs().min(), []
        for row in sweep.drop_duplicates("detector").itertuples():
            ratios.append(row.guarantee / row.detection_limit)
            print(
                f"{name}, {row.detector}: limit {row.detection_limit:.4g}, largest miss "
                f"{abs(worst.magnitude[row.detector]):.4g}, guarantee {row.guarantee:.4g} ({ratios[-1]:.2f} "
                f"times the limit), harm from {harm:g}",
                flush=True,
            )
        short += min(ratios) > TARGET
    return int(short > 0)


if __name__ == "__main__":
    raise SystemExit(main())
