"""Attack-free runs per CPU second of every plant alone, and of every detector on its own plant.

Each is also given as a multiple of its plant's cost. Run it as `python benchmarks/catalogue.py`.
"""

import time

from threadpoolctl import threadpool_limits

import testbed
from experiments.composition.compose import compose
from testbed.config import build

SECONDS = 1.0
DETECTORS = {
    "train_gate": "residual chi2 cusum conflict conflict_paper guard event_sequence pca var random matched",
    "sewer": "parity parity_fixed matched",
    "switching_server": "event_observer",
    "t_junction": "event_observer",
    "power_grid": "interval_bank matched",
    "mass_spring": "set_membership set_membership_paper matched",
}


def rate(plant: str, detector: str) -> float:
    """A study that takes about `SECONDS`, its fitting and its Parquet included."""
    config = build(compose([f"plant={plant}", f"detectors={detector}"]).config)
    runs = 1
    for _ in range(12):
        study = testbed.Study(plant=config["plant"], detectors=config["detectors"], runs=runs, traces=0)
        start = time.process_time()
        study.run(workers=1)
        seconds = time.process_time() - start
        if seconds > SECONDS and runs > 1:
            break
        runs = max(2 * runs, min(int(runs * 1.5 * SECONDS / seconds), 50 * runs))
    return runs / seconds


def main() -> None:
    print(f"{'plant':18}{'detector':22}{'runs per CPU s':>15}{'x the plant':>13}")
    for plant, detectors in DETECTORS.items():
        alone = rate(plant, "always")
        print(f"{plant:18}{'':22}{alone:15,.0f}", flush=True)
        for detector in detectors.split():
            speed = rate(plant, detector)
            print(f"{'':18}{detector:22}{speed:15,.1f}{alone / speed:13,.1f}", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
