"""Two masses on springs, with a damper between them that works only while the first mass is fast.

The model is that of section 7 of the paper on set-membership estimation of hybrid states. The force, which
is commanded 0, the safety limit on x1 and the units are our additions.
"""

import copy
from collections.abc import Sequence
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from testbed import Batch, ConfigError, ContinuousSimulation, Panel, Plant, Simulation
from testbed.model import (
    AffineFlow,
    Box,
    Mode,
    Model,
    Noise,
    NoiseKind,
    Parameter,
    Polyhedron,
    Signal,
    Transition,
)
from testbed.toolkit import Floats, NonNegative, Positive, Real, settings

Interval = tuple[Real, Real]

MIDPOINT = (1.0, 0.135, 0.92, 0.12, 0.77, 0.7)
BOUNDS = ((0.9, 1.1), (0.035, 0.235), (0.82, 1.02), (0.02, 0.22), (0.67, 0.87), (0.6, 0.8))
X1, X2, X3, X4 = np.eye(4)

STATES = (
    Signal("x1", "m", "deflection of the spring between the masses"),
    Signal("x2", "m/s", "velocity of the first mass"),
    Signal("x3", "m", "deflection of the spring that holds the second mass"),
    Signal("x4", "m/s", "velocity of the second mass"),
)


@settings
class MassSpring(Plant):
    """Two masses on springs, with a damper that works only while the first mass is fast.

    It runs in continuous time, its switches are unobservable, and detectors know only intervals for p1 to p6:

        dx1/dt = x2 - x4      dx2/dt = -p1 x1 - z p2 (x2 - x4) + force + w
        dx3/dt = x4           dx4/dt = p3 x1 + z p4 (x2 - x4) - p5 x3 - p6 x4 + w

    | Signal | Unit | Role |
    | --- | --- | --- |
    | `x1`, `x3` | m | States: the deflections of the two springs |
    | `x2`, `x4` | m/s | States: the velocities of the two masses |
    | `y1`, `y2` | m | Sensors of `x1` and `x3` |
    | `force` | N/kg | Actuator on the first mass, commanded 0 |

    z is 0 in mode 0, where x2 is within ±`v0`. It is 1 in mode 1 above that, and in mode 2 below. A run lasts
    12 s.

    Args:
        params: The true p1 to p6; or "uniform" or "corners", for how each run draws them from
            `param_bounds`. Values outside the bounds are a fault that detectors are not told of.
        param_bounds: Six pairs (low, high), which are all that detectors know of the parameters.
        x0: The four states at time 0. Detectors do not know them.
        x0_bound: They know only that each state starts within ± this.
        v0: The speed above which the damper works, in m/s.
        hysteresis: The damper lets go at `v0 - hysteresis`, in m/s. Without it the mode can switch without
            end, so set it, say to 0.001, when you draw parameters, vary the start or attack the force.
        noise: The bound of the measurement noise on both sensors, in m.
        process_noise: The bound of w on both accelerations, in m/s². It is held between samples.
        noise_kind: The distribution of both; see `testbed.model.Noise`.
        period: Seconds between two samples.
        intervals: For irregular sampling: the seconds from each sample to the next, repeated.
        limit: It is unsafe for x1 to go beyond ± this, in m.

    Examples:
        >>> from plants import MassSpring
        >>> MassSpring(params="uniform", hysteresis=0.001).model().parameters[0]
        Parameter(name='p1', low=0.9, high=1.1, varying=False)
    """

    _controlled: ClassVar[bool] = False
    horizon: ClassVar[float] = 12.0

    params: tuple[Real, Real, Real, Real, Real, Real] | Literal["uniform", "corners"] = MIDPOINT
    param_bounds: tuple[Interval, Interval, Interval, Interval, Interval, Interval] = BOUNDS
    x0: tuple[Real, Real, Real, Real] = (1.0, 0.0, 0.0, 0.0)
    x0_bound: Positive = 2.0
    v0: Positive = 0.1
    hysteresis: NonNegative = 0.0
    noise: NonNegative = 0.025
    process_noise: NonNegative = 0.0
    noise_kind: NoiseKind = "cut_gaussian"
    period: Positive = 0.15
    intervals: Annotated[tuple[Positive, ...], Field(min_length=1)] | None = None
    limit: Positive = 1.5

    def __post_init__(self) -> None:
        for i, (low, high) in enumerate(self.param_bounds):
            if low > high:
                raise ConfigError(f"param_bounds.{i}", f"should be [low, high], not [{low:g}, {high:g}]")
        if (largest := max(map(abs, self.x0))) > self.x0_bound:
            raise ConfigError(
                "x0",
                f"lies outside the +-{self.x0_bound:g} that detectors assume. "
                f"Raise x0_bound to at least {largest}",
            )
        if self.hysteresis >= self.v0:
            raise ConfigError("hysteresis", f"should be less than v0, which is {self.v0:g}")

    def model(self) -> Model:
        on, off = self.v0, self.v0 - self.hysteresis

        def speeds(low: float, high: float) -> Box:
            return Box([-np.inf, low, -np.inf, -np.inf], [np.inf, high, np.inf, np.inf])

        return Model(
            period=self.period,
            intervals=self.intervals,
            states=STATES,
            sensors=[Signal("y1", "m", "measurement of x1"), Signal("y2", "m", "measurement of x3")],
            inputs=[Signal("force", "N/kg", "force on the first mass, per unit of its mass")],
            input_range=Box.everywhere(1) if self._controlled else Box([0.0], [0.0]),
            C=np.array([X1, X3]),
            parameters=[Parameter(f"p{i}", *bounds) for i, bounds in enumerate(self.param_bounds, 1)],
            modes=[
                Mode(0, "slow, damper off", _flow(z=0), speeds(-on, on)),
                Mode(1, "rising, damper on", _flow(z=1), speeds(off, np.inf)),
                Mode(2, "falling, damper on", _flow(z=1), speeds(-np.inf, -off)),
            ],
            transitions=[
                Transition(0, 1, "rise_begins", Polyhedron.at_least(X2, on), observable=False),
                Transition(1, 0, "rise_ends", Polyhedron.at_most(X2, off), observable=False),
                Transition(0, 2, "fall_begins", Polyhedron.at_most(X2, -on), observable=False),
                Transition(2, 0, "fall_ends", Polyhedron.at_least(X2, -off), observable=False),
            ],
            initial=Box.around(np.zeros(4), self.x0_bound),
            initial_modes=[0, 1, 2],
            process_noise=Noise(self.process_noise * (X2 + X4), self.noise_kind),
            sensor_noise=Noise([self.noise] * 2, self.noise_kind),
            unsafe=[Polyhedron.at_least(X1, self.limit), Polyhedron.at_most(X1, -self.limit)],
        )

    def simulation(self, batch: Batch) -> Simulation:
        mode = 1 if self.x0[1] > self.v0 else 2 if self.x0[1] < -self.v0 else 0
        return _Motion(batch, self.x0, mode, self._true_params(batch))

    def breach(self) -> str | None:
        given = [] if isinstance(self.params, str) else zip(self.params, self.param_bounds, strict=True)
        outside = any(not low <= value <= high for value, (low, high) in given)
        return "the true parameters lie outside their bounds" if outside else None

    def for_controller(self) -> Plant:
        """The force is 0 in open loop, and unbounded under a controller."""
        twin = copy.copy(self)
        object.__setattr__(twin, "_controlled", True)
        return twin

    def panels(self) -> Sequence[Panel]:
        limits, thresholds = {"limit": self.limit, "-limit": -self.limit}, {"v0": self.v0, "-v0": -self.v0}
        return [
            Panel("x1 (m)", ["true.x1", "measured.y1"], limits),
            Panel("x3 (m)", ["true.x3", "measured.y2"]),
            Panel("velocity (m/s)", ["true.x2", "true.x4"], thresholds),
            Panel("x2 (m/s)", ["true.x2"], thresholds, x="true.x1", x_label="x1 (m)"),
        ]

    def _true_params(self, batch: Batch) -> Floats:
        if not isinstance(self.params, str):
            return np.array(self.params)
        bounds: Floats = np.array(self.param_bounds)
        low, high = bounds[:, 0], bounds[:, 1]
        share = batch.stream("params").uniform(len(low))
        if self.params == "corners":
            return np.where(share < 0.5, low, high)
        return np.clip(low + share * (high - low), low, high)


class _Motion(ContinuousSimulation):
    """The printed model can slide: at |x2| = v0 the spring may speed the mass up while the damper, once
    on, slows it down. The error for that names this plant's remedy."""

    chatter_advice = "For the mass-spring, set plant.hysteresis, for example to 0.001"


def _flow(z: int) -> AffineFlow:
    """Each parameter multiplies a combination of states, in one equation."""
    terms = {
        "p1": (X2, -X1),
        "p2": (X2, -z * (X2 - X4)),
        "p3": (X4, X1),
        "p4": (X4, z * (X2 - X4)),
        "p5": (X4, -X3),
        "p6": (X4, -X4),
    }
    return AffineFlow(
        A=np.outer(X1, X2 - X4) + np.outer(X3, X4),
        B=X2[:, None],
        terms={name: AffineFlow(np.outer(*term), B=np.zeros((4, 1))) for name, term in terms.items()},
    )
