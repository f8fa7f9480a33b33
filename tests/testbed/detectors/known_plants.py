"""Random known affine models, and their limit of detection by a program that reads every sample."""

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.optimize import linprog

from testbed.model import AffineMap, Box, Mode, Model, Noise, Signal


def random_model(seed, kind="corners"):
    """Integrators, oscillators, slow, fast and unstable modes, seen through a few sensors."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 5), rng.integers(1, 3)
    rates = np.zeros((n, n))
    for i in range(n):
        rates[i, i] = rng.choice([0.0, -0.01, -0.05, -0.3, -1.5, 0.04])
        if i and rng.random() < 0.4 and not (i > 1 and rates[i - 1, i - 2]):
            turn = rng.choice([0.05, 0.3, 1.0])
            rates[i, i], rates[i, i - 1], rates[i - 1, i] = rates[i - 1, i - 1], turn, -turn
    rates += np.triu(rng.normal(size=(n, n)) * 0.1, 1) * (rates.T == 0)
    return Model(
        period=0.5,
        states=[Signal(f"x{i}") for i in range(n)],
        sensors=[Signal(f"y{i}") for i in range(m)],
        inputs=[Signal("u")],
        input_range=Box.everywhere(1),
        C=rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.5) + np.eye(m, n) + (n < m),
        modes=[
            Mode(
                1,
                "only",
                AffineMap(expm(rates), rng.normal(size=(n, 1)), rng.normal(size=n)),
                Box.everywhere(n),
            )
        ],
        initial=Box.around(rng.normal(size=n), rng.choice([0.0, 0.3, 20.0])),
        initial_modes=[1],
        process_noise=Noise(rng.choice([0.0, 0.003, 0.03, 0.3]) * rng.random(n), kind),
        sensor_noise=Noise(0.1 + rng.random(m), kind),
    )


def limit(model, offset, within):
    """For a discrete-time model with one flow and an attack that starts at a sample."""
    flow, n = model.modes[0].flow, len(model.states)
    count = round((offset.earliest + within) / model.period) + 1
    profile = offset.profile((np.arange(count) - round(offset.earliest / model.period)) * model.period)
    later, earlier = sparse.eye(count - 1, count, 1), sparse.eye(count - 1, count)
    pushed, shown = np.kron(profile[:-1], flow.B @ offset.on_actuators(model)), offset.on_sensors(model)
    steps = sparse.hstack([sparse.kron(later, np.eye(n)) - sparse.kron(earlier, flow.A), -pushed[:, None]])
    readings = sparse.hstack([sparse.kron(sparse.eye(count), model.C), np.kron(profile, shown)[:, None]])
    rows = sparse.vstack([steps, readings])
    room = 2 * np.append(
        np.tile(model.process_noise.bound, count - 1), np.tile(model.sensor_noise.bound, count)
    )
    bounds = [(-2 * r, 2 * r) for r in model.initial.radius] + [(None, None)] * (n * (count - 1) + 1)
    cost = np.append(np.zeros(n * count), -1.0)
    result = linprog(cost, sparse.vstack([rows, -rows]), np.tile(room, 2), bounds=bounds)
    if result.status == 4:  # the simplex method can stall on long programs
        result = linprog(
            cost, sparse.vstack([rows, -rows]), np.tile(room, 2), bounds=bounds, method="highs-ipm"
        )
    assert result.status in (0, 3), result.message
    return np.inf if result.status else -result.fun
