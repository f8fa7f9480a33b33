"""How well each run is controlled, judged from the truth."""

import numpy as np

from testbed.engine.contracts import ControlLaw, Simulation
from testbed.engine.contracts.control import reference_of, weights_of
from testbed.engine.goals.targets import equations_known, targets
from testbed.jit import Bools, Floats, apply
from testbed.model import Model
from testbed.model.scales import scales

_UNKNOWN = (
    "The plant's steady state is unknown. So control_cost takes each state about its reference, or about 0 "
    "if it has none, and each input about its rest value"
)


class Cost:
    """Sums over the samples that each run has reached.

    tracked  the names of the sensors with a reference
    wanted   their values at the latest sample
    """

    def __init__(self, law: ControlLaw, model: Model, horizon: float, runs: int) -> None:
        self._reference = reference = reference_of(law, model)
        self.tracked = [name for name, has in zip(model.sensor_names, reference.tracked, strict=True) if has]
        self.weighted = law.state_weight is not None or law.input_weight is not None
        if self.weighted:
            self.weights = weights_of(law, model)
            self._targets = targets(model, horizon, reference, *self.weights)
        self.remarks = [_UNKNOWN] if self.weighted and not equations_known(model) else []
        self._sample, self._count, self._sum = 0, np.zeros(runs), np.zeros(runs)
        self._squares = np.zeros((runs, len(self.tracked)))

    def step(self, time: float, truth: Simulation, u: Floats, alive: Bools) -> None:
        """`u` is what the actuators apply from this sample on."""
        self._count += alive
        if self.tracked:
            self.wanted = self._reference(time)[self._reference.tracked]
            error = truth.outputs()[:, self._reference.tracked] - self.wanted
            self._squares += np.where(alive[:, None], error**2, 0.0)
        if self.weighted:
            goal, level = self._targets, self._targets.level[self._sample]
            for value, target, W in zip((truth.state, u), (goal.x, goal.u), self.weights, strict=True):
                away = value - target[truth.mode, level]
                self._sum += np.where(alive, (apply(W, away) * away).sum(axis=1), 0.0)
        self._sample += 1

    def warnings(self, model: Model) -> list[str]:
        """Of targets that no controller can hold."""
        if not self.weighted:
            return []
        u, limits = np.concatenate(self._targets.u), model.input_range
        excess = np.maximum(limits.lower - u, u - limits.upper) - 1e-6 * np.maximum(
            abs(u), scales(model).inputs
        )
        return [
            f"The controller's target is out of reach. Its steady state needs {model.input_names[i]} = "
            f"{u[excess[:, i].argmax(), i]:.4g}, and the range is {limits.lower[i]:g} to "
            f"{limits.upper[i]:g}. The control cost is taken about that state. To choose another, set "
            "controller.reference."
            for i in np.flatnonzero((excess > 0).any(axis=0))[:1]
        ]

    def means(self) -> tuple[Floats, Floats]:
        """The cost (runs,), and the squared errors (runs, tracked). NaN where there is none."""
        count = np.where(self._count > 0, self._count, np.nan)
        return self._sum / (count if self.weighted else np.nan), self._squares / count[:, None]
