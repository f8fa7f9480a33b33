"""Simulated runs, and how much of an enclosure's bounds they use."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.optimize import linprog

import testbed
from testbed.engine.contracts import as_received, links_by_signal
from testbed.engine.loop import Loop, LoopSetup
from testbed.estimation.enclosure import enclosure
from testbed.model import (
    AffineFlow,
    AffineMap,
    Box,
    Mode,
    Model,
    Noise,
    Parameter,
    Polyhedron,
    Reset,
    Signal,
    Transition,
)
from testbed.sets.intervals import weighted
from tests.support import Scoring


class Listener(testbed.Detector):
    in_order = True

    def __init__(self):
        self.heard = []

    def watch(self, batch):
        return Scoring(lambda seen: self.heard.append(seen) or np.zeros(batch.size))


class Corners(testbed.Plant):
    """Simulates a model from the corners of its initial box, with parameters and disturbances at their ends,
    and commands that jump between theirs. Varying parameters change at each sample."""

    def __init__(self, model, feedback=None):
        self._model, self._feedback = model, feedback

    def model(self):
        return self._model

    def simulation(self, batch):
        model = self._model
        ends = Box([p.low for p in model.parameters], [p.high for p in model.parameters])
        varying, rng = [p.varying for p in model.parameters], np.random.default_rng(1)
        continuous = isinstance(model.modes[0].flow, AffineFlow)

        class Simulation(testbed.ContinuousSimulation if continuous else testbed.DiscreteSimulation):
            def advance(self, start, end, u):
                self.parameters = np.where(varying, corner(ends, rng, batch.size), self.parameters)
                super().advance(start, end, u)
                self.disturbance[:] = corner(model.disturbance_range, rng, batch.size)

        x0, parameters = corner(model.initial, rng, batch.size), corner(ends, rng, batch.size)
        simulation = Simulation(batch, x0, model.initial_modes[0], parameters)
        simulation.disturbance[:] = corner(model.disturbance_range, rng, batch.size)
        return simulation

    def controller(self, batch):
        limits, feedback, rng = self._model.input_range, self._feedback, np.random.default_rng(2)

        class Controller(testbed.Controller):
            def command(self, seen):
                if feedback is not None:
                    return seen.measured @ np.transpose(feedback)
                keep = rng.random((batch.size, 1)) < (0.8 if seen.time else 0)
                return np.where(keep, seen.command, corner(limits, rng, batch.size))

        return Controller() if len(limits) else None


def corner(box, rng, runs):
    """Along an open side, 50 from the middle."""
    radius = np.where(np.isfinite(box.radius), box.radius, 50.0)
    return np.clip(box.center + radius * rng.choice([-1, 1], (runs, len(box))), box.lower, box.upper)


class Runs(NamedTuple):
    """By step and run."""

    enclosure: object
    errors: np.ndarray
    """What G eta has to make up."""
    rounding: np.ndarray
    terms: np.ndarray
    """The follower's."""
    valid: np.ndarray
    """Whether the run goes on and keeps what the enclosure relies on."""
    heard: list
    offset: np.ndarray
    """What an attack adds to the actuators."""

    def share(self, terms):
        """The least factor on the bounds of eta with which every step has one, by a linear program."""
        found = self.enclosure
        terms = np.broadcast_to(terms, self.terms.shape)
        bounds = (found.fixed + weighted(found.spread, terms[..., None, :]).sum(axis=-1))[self.valid]
        G = found.G[np.nonzero(self.valid)[0] % len(found.G)]
        errors, rounding, free = self.errors[self.valid], self.rounding[self.valid], ~(bounds < 1e15)
        G = G * np.where(free, 1.0, bounds)[:, None]
        unit = abs(errors) + rounding + 1e-6 * (abs(G) * ~free[:, None]).sum(axis=2) + 1e-200
        steps, free = sparse.block_diag(list(G / unit[..., None])), free.ravel()
        limited, rows = sparse.eye(len(free), format="csr")[~free], steps.shape[0]
        ones = np.ones((limited.shape[0], 1))
        slack = (rounding / unit).ravel() + 2e-7  # the solver's tolerance
        result = linprog(
            np.append(np.zeros(len(free) + rows), 1.0),
            A_ub=sparse.bmat(
                [[side * limited, sparse.csr_array((len(ones), rows)), -ones] for side in (1, -1)]
            ),
            b_ub=np.zeros(2 * len(ones)),
            A_eq=sparse.hstack([steps, sparse.eye(rows), np.zeros((rows, 1))]),
            b_eq=(errors / unit).ravel(),
            bounds=[*[(None, None)] * len(free), *zip(-slack, slack, strict=True), (0, None)],
        )
        return result.fun if result.success else np.inf

    def in_advance(self):
        return self.enclosure.terms(len(self.terms))[:, None]


def simulated(plant, samples, runs=6, attack=None, links=None, seed=0):
    listener, links, model = Listener(), links or {}, plant.model()
    found = enclosure(as_received(model, links_by_signal(links, model)))
    loop = Loop(
        LoopSetup(plant, attack, {"it": listener}, links, model.sampling.time(samples), seed), range(runs)
    )
    truth = []
    while loop.step():
        kept = loop.status.alive & np.isinf(loop.status.left_at(found.relies))
        truth.append((loop.truth.state.copy(), loop.truth.disturbance.copy(), loop._applied.copy(), kept))
    x, d, u, valid = (np.array(part)[: len(listener.heard)] for part in zip(*truth, strict=True))
    follower, phase = found.follower(runs), np.arange(len(x) - 1) % len(found.A)
    known, terms = map(np.array, zip(*map(follower.step, listener.heard), strict=True))
    assert not known[0].any() and not terms[0].any()
    offset = u - np.array([seen.command for seen in listener.heard])
    parts = [v[:-1] @ M[phase].swapaxes(1, 2) for M, v in ((found.A, x), (found.E, d), (found.B, offset))]
    rounding = 1e-11 * (abs(x[1:]) + abs(x[:-1]) @ abs(found.A[phase]).swapaxes(1, 2) + abs(known[1:]))
    return Runs(
        found, x[1:] - sum(parts) - known[1:], rounding, terms[1:], valid[1:], listener.heard, offset[:-1]
    )


def random_model(seed):
    """Up to three modes that take turns by guards or timers, with a random choice of every other feature."""
    rng = np.random.default_rng(seed)
    n, m, modes = rng.integers(1, 4), rng.integers(1, 3), rng.integers(1, 4)
    continuous, period = rng.random() < 0.6, rng.choice([0.05, 0.3, 1.0])
    kind, d = AffineFlow if continuous else AffineMap, int(continuous and rng.random() < 0.4)

    def sparse_normal(*shape, size=1.0):
        return size * rng.normal(size=shape) * (rng.random(shape) < 0.6)

    def flow(size):
        sizes = size * (rng.random(4) < 0.6)
        shapes = [(n, n), (n, m), (n,), (n, d)]
        return [sparse_normal(*shape, size=s) for shape, s in zip(shapes, sizes, strict=True)]

    A = sparse_normal(n, n)
    A -= (np.linalg.eigvals(A).real.max() + rng.choice([-0.05, 0.0, 0.3, 1.0])) * np.eye(n)
    if continuous and rng.random() < 0.3:
        A[0] *= 300 * (A[0, 0] < -0.3) or 1
    base = [
        A if continuous else expm(A * period),
        rng.normal(size=(n, m)),
        sparse_normal(n),
        sparse_normal(n, d),
    ]
    parameters = [
        Parameter(f"p{i}", low, low + rng.random(), varying=rng.random() < 0.3)
        for i, low in enumerate(rng.normal(size=rng.integers(0, 3)) / 2)
    ]
    terms = {p.name: kind(*flow(0.1)) for p in parameters}
    observable, timed, face = rng.random() < 0.6, rng.random() < 0.6, rng.normal(size=n)
    transitions = [
        Transition(
            q,
            (q + 1) % modes,
            f"leaves {q}",
            None if timed or q > 1 else Polyhedron.at_least(face * (-1) ** q, 0.3),
            observable,
            Reset(np.diag(rng.choice([1, 1, 0, -0.5], n)), sparse_normal(n))
            if timed and rng.random() < 0.3
            else None,
            after=period * rng.uniform(0.4, 4) if timed or q > 1 else None,
        )
        for q in range(modes * (modes > 1))
    ]
    sensors, radius = rng.integers(1, n + 1), rng.choice([0, 0.5, 2, np.inf], n, p=[0.3, 0.3, 0.35, 0.05])
    return Model(
        period=period,
        intervals=list(period * rng.uniform(0.3, 2, 3).round(2))
        if continuous and rng.random() < 0.3
        else None,
        states=[Signal(f"x{i}") for i in range(n)],
        sensors=[Signal(f"y{i}") for i in range(sensors)],
        inputs=[Signal(f"u{i}") for i in range(m)],
        disturbances=[Signal("d")] * d,
        C=np.eye(sensors, n) + sparse_normal(sensors, n) * (rng.random() < 0.5),
        D=sparse_normal(sensors, d),
        input_range=Box.around(rng.normal(size=m), rng.choice([0, 1, np.inf], m, p=[0.3, 0.6, 0.1])),
        disturbance_range=Box.around(rng.normal(size=d), 0.5),
        parameters=parameters,
        modes=[
            Mode(q, str(q), kind(*map(np.add, base, flow(0.15)), terms), Box.everywhere(n))
            for q in range(modes)
        ],
        transitions=transitions,
        initial=Box.around(rng.normal(size=n), radius),
        initial_modes=[0],
        process_noise=Noise(abs(sparse_normal(n, size=0.02)), "corners"),
        sensor_noise=Noise(abs(sparse_normal(sensors, size=0.05)), "corners"),
        stamp_noise=Noise([rng.choice([0, 0.05 * period])], "corners"),
    )
