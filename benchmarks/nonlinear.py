"""Steps per CPU second of one nonlinear closed loop, in python-control and as a plant file, in one process.

A PD controller holds a pendulum upright from noisy readings, with a limited torque. The loop is run in
continuous time, where both sides integrate each sample to a relative error of 1e-9, and as an Euler map. The
product runs through its public API and writes its Parquet. Run it as `python benchmarks/nonlinear.py`.
"""

import time
from collections.abc import Callable

import control
import numpy as np
from threadpoolctl import threadpool_limits

import testbed
from plants import AffinePlant

PERIOD, STEPS, ROUNDS, TARGET = 0.02, 1000, 3, 100
START, GAINS, LIMIT, NOISE = [0.5, 0.0], np.array([30.0, 8.0]), 8.0, 0.01
RATES = {"angle": "speed", "speed": "9.81*sin(angle) - 0.1*speed*abs(speed) + torque*cos(angle)"}
COMPARED = 25
"""The sample at which the two sides' mean angles are shown."""

Way = Callable[[str, int, int], float]


def rates(_: float, x: np.ndarray, u: np.ndarray, __: dict) -> np.ndarray:
    return np.array([x[1], 9.81 * np.sin(x[0]) - 0.1 * x[1] * abs(x[1]) + u[0] * np.cos(x[0])])


def with_control(kind: str, runs: int, steps: int) -> float:
    """python-control has no sampled-data loop, so in continuous time each sample is a response of its own."""
    pendulum = control.nlsys(rates, None, inputs=1, states=2)

    def update(now: float, x: np.ndarray, v: np.ndarray, _: dict) -> np.ndarray:
        u = min(max(-GAINS @ (x + v), -LIMIT), LIMIT)
        if kind == "discrete":
            return x + PERIOD * rates(now, x, [u], {})
        accuracy = {"rtol": 1e-9, "atol": 1e-13}
        return control.input_output_response(pendulum, [0, PERIOD], u, x, solve_ivp_kwargs=accuracy).states[
            :, -1
        ]

    loop, rng = control.nlsys(update, None, inputs=2, states=2, dt=PERIOD), np.random.default_rng(0)
    times = PERIOD * np.arange(steps)
    responses = (
        control.input_output_response(loop, times, rng.normal(0, NOISE, (2, steps)), START)
        for _ in range(runs)
    )
    return float(np.mean([response.states[0, COMPARED] for response in responses]))


def product(kind: str, runs: int, steps: int) -> float:
    plant = AffinePlant(
        time=kind,
        period=PERIOD,
        states=list(RATES),
        inputs={"torque": {"range": [-LIMIT, LIMIT]}},
        dynamics=RATES if kind == "continuous" else {x: f"{x} + {PERIOD}*({f})" for x, f in RATES.items()},
        control={"kp": GAINS},
        x0=START,
        noise_covariance=NOISE**2,
    )
    results = testbed.Study(plant=plant, detectors=[], runs=runs, horizon=(steps - 1) * PERIOD).run(workers=1)
    assert (results.runs["status"] == "ok").all()
    return float(results.traces.groupby("run")["true.angle"].nth(COMPARED).mean())


def rate(simulate: Way, kind: str, runs: int) -> tuple[float, float]:
    start = time.process_time()
    angle = simulate(kind, runs, STEPS)
    return runs * STEPS / (time.process_time() - start), angle


def main() -> None:
    print(f"{'':28}{'steps per CPU s':>16}{'x python-control':>18}{'angle at 0.5 s':>16}")
    for kind, few, many in (("continuous", 1, 4000), ("discrete", 20, 10_000)):
        ways = {"python-control": (with_control, few), "hybrid-testbed": (product, many)}
        for simulate, _ in ways.values():
            simulate(kind, 1, COMPARED + 1)  # compile and import
        rounds = [{name: rate(way, kind, runs) for name, (way, runs) in ways.items()} for _ in range(ROUNDS)]
        speeds = {name: float(np.median([found[name][0] for found in rounds])) for name in ways}
        for name, speed in speeds.items():
            ratio = speed / speeds["python-control"]
            print(f"{f'{name}, {kind}':28}{speed:16,.0f}{ratio:18,.1f}{rounds[0][name][1]:16.3f}")
        print(f"The target of {TARGET} times python-control is {'met' if ratio >= TARGET else 'MISSED'}.")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
