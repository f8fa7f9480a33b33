"""The time-varying Kalman filter of a hybrid model."""

import copy
from contextlib import suppress
from typing import Self

import numpy as np

from testbed.errors import NotApplicable
from testbed.estimation.discretisation import Sampled, discretise
from testbed.estimation.filter_model import filter_model
from testbed.estimation.hybrid.affine import AffineFilter
from testbed.estimation.hybrid.extended import ExtendedFilter
from testbed.estimation.hybrid.extended_model import first_box, switching, with_parameters_as_states
from testbed.estimation.hybrid.trial import require_mild
from testbed.estimation.kalman import Innovations
from testbed.estimation.modes import ModeObserver
from testbed.estimation.observations import Observation, require_shapes
from testbed.jit import Floats, Ints
from testbed.model import Model
from testbed.model.cache import per_model


@per_model
def is_affine(model: Model) -> bool:
    """Whether the affine filter serves. It counts uncertain parameters and switches between samples at their
    worst, which suits noise that is given by bounds. Noise with a covariance calls for exact statistics."""
    try:
        sampled = discretise(model)
        filter_model(sampled)
    except NotApplicable:
        return False
    stated = model.process_noise.stated or model.sensor_noise.stated
    if stated and isinstance(sampled, Sampled) and sampled.conditional:
        with suppress(NotApplicable):  # only the affine filter can wait for the mode, for one
            switching(model)
            first_box(with_parameters_as_states(model))
            return False
    return True


class HybridKalmanFilter:
    """A time-varying Kalman filter that follows a plant's model through its switches.

    The observable events tell it which mode's dynamics hold. Under Gaussian noise its innovations stay white
    through the start, switches and missing samples, which suits it to statistical tests: `Chi2` and `Cusum`
    are built on it. For a worst-case bound on the error, use `SteadyStateFilter`.

    It starts each state from the model's initial box or from the first measurement, whichever is tighter.
    While the events leave the dynamics open it waits, and then starts in the same way from the invariants.

    With nonlinear equations or resets it is the extended Kalman filter, linearised at each run's estimate.
    That starts from the initial box, switches at each event's timestamp, and estimates uncertain parameters
    along with the states. It counts the curvature of the sensors as noise, and in the first steps that of the
    dynamics. It also serves the affine models that `discretise` refuses or can only bound, the latter if
    their noise is given by a covariance.

    Args:
        model: The plant's model. It needs known equations without disturbances, a sensor, and observable
            events that reveal the current dynamics and each reset.
        runs: The number of runs in the batch.

    Attributes:
        degrees: The degrees of freedom of the latest innovations, (runs,). It is the number that are not NaN,
            less those that a singular covariance leaves no room to vary.
        mode_observer: The `ModeObserver` that it follows.

    Raises:
        NotApplicable: If the model lacks one of these things, or is too far from linear at its start.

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
        self._filter = (AffineFilter if is_affine(model) else ExtendedFilter)(model, runs)
        if isinstance(self._filter, ExtendedFilter) and (model.nonlinear or model.parameters):
            require_mild(model)
        self._sizes = runs, len(model.sensors), len(model.inputs)
        self.mode_observer = ModeObserver(model, runs)
        self.degrees: Ints = np.zeros(runs, np.int64)
        self._last: Observation | None = None

    @property
    def x(self) -> Floats:
        """The estimate after the latest sample, (runs, states), in the states' units. Each step changes it in
        place. It has no meaning while the filter waits, and is NaN once it has lost a run."""
        return self._filter.x

    @property
    def P(self) -> Floats:
        """The covariance of the estimate's error, (runs, states, states). It is read-only."""
        return self._filter.P

    def step(self, seen: Observation) -> Floats:
        """Predict with the command of the sample before, and update with this sample's measurements.

        Args:
            seen: The next sample. Give it every sample, in order; a detector sets `in_order` for that.

        Returns:
            Each innovation over its standard deviation, (runs, sensors). The sensors are taken in the order
            of their names, each conditioned on those before it. An entry is NaN if its value is missing, if
            the filter waits, or if it starts from this measurement. It is infinite once the run is lost,
            because the equations have no value at its estimate.
        """
        return self._innovations(seen).normalised

    def readings(self) -> Floats:
        """What the sensors would read at the estimate, without noise.

        Returns:
            A new array (runs, sensors), in the sensors' units.
        """
        return self._filter.readings(self.mode_observer)

    def copy(self) -> Self:
        """A filter whose steps leave this one as it is, to try out what a sample would do."""
        twin = copy.copy(self)
        twin.mode_observer, twin._filter = self.mode_observer.copy(), self._filter.copy()
        return twin

    def _innovations(self, seen: Observation, isolating: bool = False) -> Innovations:
        require_shapes(seen, *self._sizes)
        self.mode_observer.step(seen.events)
        found = self._filter.step(self._last, seen, self.mode_observer, isolating)
        self._last, self.degrees = seen, found.degrees
        return found
