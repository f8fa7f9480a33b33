"""The time-varying Kalman filter of a hybrid model."""

import copy
from typing import Self

import numpy as np

from testbed.estimation.discretisation import discretise
from testbed.estimation.filter_model import begin, filter_model
from testbed.estimation.kalman import predict, update
from testbed.estimation.modes import ModeObserver
from testbed.estimation.observations import Observation, require_shapes
from testbed.estimation.ties import by_name
from testbed.jit import Bools, Floats, Ints, kernel
from testbed.model import Model


class HybridKalmanFilter:
    """A time-varying Kalman filter that follows a plant's model through its switches.

    The observable events tell it which mode's dynamics hold. Under Gaussian noise its innovations stay white
    through the start, switches and missing samples, which suits it to statistical tests: `Chi2` and `Cusum`
    are built on it. For a worst-case bound on the error, use `SteadyStateFilter`.

    It starts each state from the model's initial box or from the first measurement, whichever is tighter.
    While the events leave the dynamics open it waits, and then starts in the same way from the invariants.

    Args:
        model: The plant's model. It needs affine modes without resets, a sensor, and observable events that
            reveal the current dynamics. A continuous-time or uncertain one goes through `discretise`.
        runs: The number of runs in the batch.

    Attributes:
        x: The estimate after the latest sample, (runs, states), in the states' units. Each step changes it in
            place. It has no meaning while the filter waits.
        P: The covariance of its error, (runs, states, states).
        mode_observer: The `ModeObserver` that it follows.

    Raises:
        NotApplicable: If the model lacks one of these things.

    Examples:
        The train starts at rest at 0 m. A first reading of 0.2 m is six standard deviations off:

        >>> import numpy as np
        >>> from plants import TrainGate
        >>> from testbed import Events, Observation
        >>> from testbed.estimation import HybridKalmanFilter
        >>> kalman = HybridKalmanFilter(TrainGate().model(), runs=1)
        >>> seen = Observation(0.0, np.array([[0.2, 0.0]]), np.zeros((1, 1)), Events.joined([]))
        >>> kalman.step(seen).round(1).tolist()
        [[6.1, 0.0]]
    """

    def __init__(self, model: Model, runs: int) -> None:
        model, n = discretise(model), len(model.states)
        self._system, self._order = filter_model(model), by_name(model.sensors)
        self.mode_observer = ModeObserver(model, runs)
        self.x: Floats = np.zeros((runs, n))
        self.P: Floats = np.zeros((runs, n, n))
        self._running = np.zeros(runs, dtype=bool)
        self._last: Observation | None = None

    def step(self, seen: Observation) -> Floats:
        """Predict with the command of the sample before, and update with this sample's measurements.

        Args:
            seen: The next sample. Give it every sample, in order; a detector sets `in_order` for that.

        Returns:
            Each innovation over its standard deviation, (runs, sensors). The sensors are taken in the order
            of their names, each conditioned on those before it. An entry is NaN if its value is missing, if
            the filter waits, or if it starts from this measurement.
        """
        system, modes, x, P, y = self._system, self.mode_observer, self.x, self.P, seen.measured
        require_shapes(seen, len(x), len(system.C), system.B.shape[2])
        modes.step(seen.events)
        last, first = self._last or seen, self._last is None
        self._last = seen
        start = system.dynamics, system.readout, system.v, system.known
        moving, updating = _start(*start, x, P, self._running, modes.before, modes.estimate, y, first)
        predict(x, P, moving, system.A, system.B, system.c, system.covariance, last.command)
        if len(seen.events.run) and system.mismatch.any():
            P[(moving >= 0) & (system.dynamics[modes.estimate] != moving)] += np.diag(system.mismatch**2)
        return update(x, P, updating, system.C[None], system.R, self._order, y)

    def copy(self) -> Self:
        """A filter whose steps leave this one as it is, to try out what a sample would do."""
        twin = copy.copy(self)
        twin.mode_observer = self.mode_observer.copy()
        twin.x, twin.P, twin._running = self.x.copy(), self.P.copy(), self._running.copy()
        return twin


@kernel
def _start(
    dynamics: Ints,
    readout: Floats,
    v: Floats,
    known: Floats,
    x: Floats,
    P: Floats,
    running: Bools,
    before: Ints,
    now: Ints,
    y: Floats,
    first: bool,
) -> tuple[Ints, Ints]:
    """Start each filter that cannot predict. Returns `which` for the prediction and for the update."""
    moving, updating, radius = np.empty(len(x), np.int64), np.zeros(len(x), np.int64), np.empty(x.shape[1])
    for r in range(len(x)):
        moving[r] = dynamics[before[r]] if running[r] else -1
        if moving[r] < 0:
            measured = begin(readout, v, known[-1 if first else now[r]], y[r], x[r], radius)
            running[r] = measured >= 0 and dynamics[now[r]] >= 0
            updating[r] = -1 if measured else 0  # a measurement counts only once
            for i in range(len(radius)):
                for j in range(len(radius)):
                    P[r, i, j] = radius[i] ** 2 / 3 if i == j else 0.0
    return moving, updating
