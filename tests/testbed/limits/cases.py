"""Plants and helpers for the tests of the detection limit."""

import numpy as np

import testbed
from plants import AffinePlant
from testbed import Promise
from testbed.engine.loop import LoopSetup
from testbed.limits import Pair, find_pair
from testbed.model import AffineFlow, AffineMap, Box, Mode, Model, Noise, Signal

V, W = 0.1, 0.01


def setup_of(plant, attack, horizon, links=None, detectors=None):
    return LoopSetup(plant, attack, detectors or {}, links or {}, horizon, seed=0)


def limit(plant, attack, horizon, within=None, links=None, promises=None, **options):
    promises = promises or (None if within is None else [Promise(within=within)])
    offset = attack.offset(plant.model(), horizon)
    return find_pair(setup_of(plant, attack, horizon, links), offset, promises, **options)


def first_order(a, **keys):
    """x+ = a x + u / 2 + w and y = x + v, under a controller that takes out `a`."""
    given = {
        "time": "discrete",
        "period": 1,
        "states": ["x"],
        "inputs": ["u"],
        "dynamics": {"x": f"{a}*x + u/2"},
        "control": {"kp": 2 * a},
        "noise": V,
        "process_noise": W,
    }
    return AffinePlant(**given | keys)


def integrator(dynamics, **keys):
    """Only x is read."""
    given = {"states": list(dynamics), "sensors": ["x"], "dynamics": dynamics, "control": None}
    return first_order(1, **given | keys)


class Open(testbed.Plant):
    """Any model without a controller."""

    def __init__(self, model):
        self._model = model

    def model(self):
        return self._model

    def simulation(self, batch):
        flowing = isinstance(self._model.modes[0].flow, AffineFlow)
        kind = testbed.ContinuousSimulation if flowing else testbed.DiscreteSimulation
        return kind(batch, self._model.initial.center, self._model.initial_modes[0])


def random_model(seed, flowing=False, rich=True):
    """Stable or slightly unstable. A `rich` one has states without noise, and in continuous time a
    disturbance and irregular samples."""
    rng = np.random.default_rng(seed)
    n, p = rng.integers(2, 5), rng.integers(1, 3)
    A, B, d = rng.normal(size=(n, n)), rng.normal(size=(n, 1)), int(flowing and rich)
    A *= rng.uniform(0.6, 1.1 if rich else 0.95) / np.abs(np.linalg.eigvals(A)).max()
    flow = AffineFlow(A - np.eye(n), B, E=rng.normal(size=(n, d))) if flowing else AffineMap(A, B)
    return Model(
        period=0.5,
        intervals=[0.5, 0.25, 0.75] if d else None,
        states=[Signal(f"x{i}") for i in range(n)],
        sensors=[Signal(f"y{i}") for i in range(p)],
        inputs=[Signal("u")],
        input_range=Box([0.0], [0.0]),
        disturbances=[Signal("d")] * d,
        disturbance_range=Box([0.0] * d, [0.05] * d),
        C=rng.normal(size=(p, n)),
        D=rng.normal(size=(p, d)),
        modes=[Mode(1, "only", flow, Box.everywhere(n))],
        initial=Box.around(np.zeros(n), rng.uniform(0, 0.3, n)),
        initial_modes=[1],
        process_noise=Noise(rng.uniform(0.005, 0.02, n) * (rng.random(n) < (0.7 if rich else 1)), "corners"),
        sensor_noise=Noise(rng.uniform(0.02, 0.1, p), "corners"),
    )


def assert_alike(pair, setup):
    """Judges the traces of the stored pair, without the package's own test. Returns the two loops."""
    stored, model = Pair.from_table(pair.table()), setup.plant.model()
    loops = [stored.simulate(setup, attacked) for attacked in (True, False)]
    one, other = (loop.trace.samples().to_pandas() for loop in loops)
    assert one["time"].iloc[-1] == other["time"].iloc[-1] == pair.deadline
    for name, bound in zip(model.sensor_names, model.sensor_noise.bound, strict=True):
        column = f"measured.{name}"
        np.testing.assert_allclose(one[column], other[column], rtol=0, atol=1e-6 * bound or 1e-10)
    for column in one.filter(like="command."):
        np.testing.assert_allclose(one[column], other[column], rtol=1e-7, atol=1e-8)
    for mine, theirs in zip(one.get("received_events", ()), other.get("received_events", ()), strict=True):
        assert [e["event"] for e in mine] == [e["event"] for e in theirs]
        np.testing.assert_allclose([e["time"] for e in mine], [e["time"] for e in theirs], rtol=1e-9)
    for trace, loop in zip((one, other), loops, strict=True):
        assert np.isinf(loop.status.left_at()).all()
        assert model.initial.contains(trace[[f"true.{name}" for name in model.state_names]].iloc[0])
    assert not other.filter(like="attack.").to_numpy().any()
    assert all(np.abs(shares).max() <= 1 for shares in pair.script.values())
    return loops
