"""The train-gate loop (plant, ramp, Kalman filter, residual test) written three other ways.

Each function simulates `runs` runs and returns the steps taken and each run's largest residual.
"""

import control
import numba
import numpy as np
import simpy

A, B = np.array([[1, 0.1], [0, 0.95]]), np.array([0, 0.05])
PERIOD, SLOPE, W, V = 0.1, 0.02, 0.01, 0.1
K = np.linalg.solve(A, control.dlqe(A, np.eye(2), np.eye(2), W**2 * np.eye(2), V**2 * np.eye(2))[0])


def cut_gaussian(rng: np.random.Generator, bound: float, shape: tuple[int, ...]) -> np.ndarray:
    z = rng.standard_normal(shape)
    while (beyond := np.abs(z) > 3).any():
        z[beyond] = rng.standard_normal(beyond.sum())
    return z * bound / 3


def sample(time: float, x: np.ndarray, prior: np.ndarray, v: np.ndarray) -> tuple[float, np.ndarray, float]:
    """The command, the estimate and the largest residual."""
    y = x + v
    y[0] += SLOPE * time
    estimate = prior + K @ (y - prior)
    return 0.2 if 44 <= y[0] <= 75 else 1.0, estimate, np.abs(y - estimate).max()


def with_control(runs: int, steps: int) -> tuple[int, np.ndarray]:
    def update(time: float, state: np.ndarray, noise: np.ndarray, _: dict) -> np.ndarray:
        u, estimate, residual = sample(time, state[:2], state[2:4], noise[2:])
        return np.concatenate([A @ state[:2] + B * u + noise[:2], A @ estimate + B * u, [residual]])

    system, rng = control.nlsys(update, None, inputs=4, states=5, dt=PERIOD), np.random.default_rng(0)
    peaks = []
    for _ in range(runs):
        noise = np.vstack([cut_gaussian(rng, W, (2, steps)), cut_gaussian(rng, V, (2, steps))])
        response = control.input_output_response(system, PERIOD * np.arange(steps), noise, np.zeros(5))
        peaks.append(response.states[4].max())
    return runs * steps, np.array(peaks)


def with_simpy(runs: int, steps: int) -> tuple[int, np.ndarray]:
    rng, peaks = np.random.default_rng(0), np.zeros(runs)

    def loop(env: simpy.Environment, run: int):  # type: ignore[no-untyped-def]
        x, prior = np.zeros(2), np.zeros(2)
        for _ in range(steps):
            u, estimate, residual = sample(env.now, x, prior, cut_gaussian(rng, V, (2,)))
            peaks[run] = max(peaks[run], residual)
            x, prior = A @ x + B * u + cut_gaussian(rng, W, (2,)), A @ estimate + B * u
            yield env.timeout(PERIOD)

    for run in range(runs):
        env = simpy.Environment()
        env.process(loop(env, run))
        env.run()
    return runs * steps, peaks


def fused(runs: int, steps: int) -> tuple[int, np.ndarray]:
    return runs * steps, _fused(runs, steps, K, np.random.Generator(np.random.SFC64(0)))


@numba.njit(inline="always")
def _draw(rng: np.random.Generator, bound: float) -> float:
    z = rng.standard_normal()
    while abs(z) > 3:
        z = rng.standard_normal()
    return z * (bound / 3)


@numba.njit
def _fused(runs: int, steps: int, K: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    peaks = np.zeros(runs)
    for run in range(runs):
        p = v = prior_p = prior_v = peak = 0.0
        for k in range(steps):
            y_p, y_v = p + _draw(rng, V) + SLOPE * PERIOD * k, v + _draw(rng, V)
            u = 0.2 if 44 <= y_p <= 75 else 1.0
            hat_p = prior_p + K[0, 0] * (y_p - prior_p) + K[0, 1] * (y_v - prior_v)
            hat_v = prior_v + K[1, 0] * (y_p - prior_p) + K[1, 1] * (y_v - prior_v)
            peak = max(peak, abs(y_p - hat_p), abs(y_v - hat_v))
            p, v = p + 0.1 * v + _draw(rng, W), 0.95 * v + 0.05 * u + _draw(rng, W)
            prior_p, prior_v = hat_p + 0.1 * hat_v, 0.95 * hat_v + 0.05 * u
        peaks[run] = peak
    return peaks
