"""The same problem in other units and in another order of its signals."""

from dataclasses import dataclass, replace

import numpy as np

import testbed
from testbed.engine.contracts.guarantee import Guarantee
from testbed.model import Box, LureMap, Noise, Opaque, Polyhedron, Reset


@dataclass(frozen=True)
class Change:
    """New signal i is `factor[i]` times old signal `order[i]`."""

    order: np.ndarray
    factor: np.ndarray

    @classmethod
    def drawn(cls, rng, size, decades, reorder):
        order = rng.permutation(size) if reorder else np.arange(size)
        return cls(order, 10 ** rng.uniform(-decades, decades, size))

    def __call__(self, values):
        return np.asarray(values)[..., self.order] * self.factor

    def back(self, values):
        return (values / self.factor)[..., np.argsort(self.order)]

    def columns(self, matrix):
        return matrix[:, self.order] / self.factor

    def between(self, matrix, source):
        return self(source.columns(matrix).T).T

    def box(self, box):
        return box and Box(self(box.lower), self(box.upper))

    def region(self, region):
        return region and Polyhedron(self.columns(region.H), region.h)

    def reset(self, reset):
        return reset and Reset(self.between(reset.A, self), self(reset.c))

    def noise(self, noise):
        if noise.stated:
            return Noise.gaussian(self(self(noise.covariance).T), density=noise.density)
        changed = Noise(self(noise.bound), noise.kind)
        changed.variance = self(noise.variance) * self.factor
        return changed

    def signals(self, signals):
        return [signals[i] for i in self.order]


class Units:
    """A factor from 1e-9 to 1e9 for each state, sensor, input and disturbance, each kind in a new order."""

    def __init__(self, model, seed, decades=9, reorder=True):
        rng = np.random.default_rng(seed)
        kinds = (model.states, model.sensors, model.inputs, model.disturbances)
        self.x, self.y, self.u, self.d = (Change.drawn(rng, len(kind), decades, reorder) for kind in kinds)
        self.factor = {
            signal.name: factor
            for change, kind in ((self.y, model.sensors), (self.u, model.inputs))
            for signal, factor in zip(change.signals(kind), change.factor, strict=True)
        }

    def model(self, model):
        x, y, u, d = self.x, self.y, self.u, self.d
        return replace(
            model,
            states=x.signals(model.states),
            sensors=y.signals(model.sensors),
            inputs=u.signals(model.inputs),
            disturbances=d.signals(model.disturbances),
            C=y.between(model.C, x),
            D=y.between(model.D, d),
            modes=[replace(m, flow=self.flow(m.flow), invariant=x.box(m.invariant)) for m in model.modes],
            transitions=[
                replace(t, guard=x.region(t.guard), reset=x.reset(t.reset)) for t in model.transitions
            ],
            initial=x.box(model.initial),
            domain=x.box(model.domain),
            input_range=u.box(model.input_range),
            disturbance_range=d.box(model.disturbance_range),
            process_noise=x.noise(model.process_noise),
            sensor_noise=y.noise(model.sensor_noise),
            resolution=y(model.resolution),
            unsafe=[x.region(region) for region in model.unsafe],
        )

    def flow(self, flow):
        if isinstance(flow, Opaque):
            return flow
        x = self.x
        linear = (x.between(flow.A, x), x.between(flow.B, self.u), x(flow.c))
        if isinstance(flow, LureMap):
            return LureMap(*linear, G=x(flow.G.T).T, H=x.columns(flow.H), phi=flow.phi)
        terms = {name: self.flow(term) for name, term in flow.terms.items()}
        return type(flow)(*linear, x.between(flow.E, self.d), terms)


class InUnits(testbed.Detector):
    """`detector`, given the model and the samples in other units. Its bounds and its guarantee are converted
    back, so beside the plain detector in one study it must give the same rows."""

    def __init__(self, detector, seed, decades=9, reorder=True):
        self.detector, self._draw, self.in_order = detector, (seed, decades, reorder), detector.in_order

    def watch(self, batch):
        units = Units(batch.model, *self._draw)
        return _Converting(self.detector.watch(replace(batch, model=units.model(batch.model))), units)

    def guarantee(self, model, offset) -> Guarantee:
        units = Units(model, *self._draw)
        (signal,) = offset.sensors + offset.actuators
        stated = self.detector.guarantee(units.model(model), offset)
        return replace(stated, magnitude=stated.magnitude / units.factor[signal])


class _Converting(testbed.Monitor):
    def __init__(self, monitor, units):
        self._monitor, self._units = monitor, units
        self.threshold, self.diagnoses, self.errors = monitor.threshold, monitor.diagnoses, monitor.errors

    def step(self, seen):
        units, tidy = self._units, np.ascontiguousarray
        age = None if seen.age is None else tidy(seen.age[:, units.y.order])
        verdict = self._monitor.step(
            replace(seen, measured=tidy(units.y(seen.measured)), command=tidy(units.u(seen.command)), age=age)
        )
        if verdict.lower is None:
            return verdict
        return replace(verdict, lower=units.x.back(verdict.lower), upper=units.x.back(verdict.upper))
