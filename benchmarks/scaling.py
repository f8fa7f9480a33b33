"""How time and memory grow with runs, horizon and workers. Each study runs in a fresh process.

Run it as `python benchmarks/scaling.py` on an idle machine; `--million` adds a study of a million runs.
"""

import multiprocessing
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress

import psutil

import testbed
from attacks import Ramp
from plants import TrainGate
from testbed.detectors import Residual

USUAL = {"runs": 8000, "horizon": 170.0, "workers": 1}


def measure(runs: int, horizon: float, workers: int) -> tuple[float, float]:
    """Wall seconds, with the start of any workers, and the peak memory of the largest process in MB."""
    plant = TrainGate(x0=(170 - horizon, 0))  # far enough back for no run to end early
    keys = {
        "plant": plant,
        "attack": Ramp(start=horizon - 170),
        "detectors": [Residual()],
        "horizon": horizon,
    }
    testbed.Study(**keys, runs=1, limit=False).run(workers=1)
    peak, me = [0], psutil.Process()

    def watch() -> None:
        while True:
            with suppress(psutil.Error):
                peak[0] = max(peak[0], *(process.memory_info().rss for process in (me, *me.children())))
            time.sleep(0.2)

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    testbed.Study(**keys, runs=runs, limit=False).run(workers=workers)
    return time.perf_counter() - start, peak[0] / 1e6


def main() -> None:
    cases = {
        "usual": {},
        "10 x the horizon": {"horizon": 1700.0},
        "10 x the runs": {"runs": 80_000},
        "the same, 2 workers": {"runs": 80_000, "workers": 2},
    } | ({"a million, 2 workers": {"runs": 10**6, "workers": 2}} if "--million" in sys.argv else {})
    found = {}
    print(f"{'':22}{'seconds':>9}{'x usual':>9}{'MB':>7}{'x usual':>9}")
    for name, changes in cases.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            seconds, memory = found[name] = fresh.submit(measure, **USUAL | changes).result()
        ratios = (seconds / found["usual"][0], memory / found["usual"][1])
        print(f"{name:22}{seconds:9.1f}{ratios[0]:9.2f}{memory:7.0f}{ratios[1]:9.2f}", flush=True)
    print(f"Two workers give {found['10 x the runs'][0] / found['the same, 2 workers'][0]:.2f} times one.")


if __name__ == "__main__":
    main()
