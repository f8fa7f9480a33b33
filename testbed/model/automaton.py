"""The hybrid automaton that a plant publishes: all that an operator knows before a run."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import ConfigError, NotApplicable, below, unknown
from testbed.jit import Floats
from testbed.model.expressions import Expression, NoMatrix, Region, check_expressions
from testbed.model.noise import Noise
from testbed.model.sampling import SHORTEST_PERIOD, Sampling, exact
from testbed.sets import Box, Polyhedron


@dataclass(frozen=True)
class Signal:
    """The name and unit of a state, a sensor, an input or a disturbance.

    Attributes:
        name: How settings and the columns of the trace refer to it.
        unit: Such as "m/s". It is only shown; nothing is converted.
        description: A few words for the reader.
    """

    name: str
    unit: str = ""
    description: str = ""


@dataclass(frozen=True)
class Parameter:
    """An uncertain coefficient of the dynamics, of which detectors know only an interval.

    The `terms` of an `AffineMap` or `AffineFlow` say what it multiplies.

    Attributes:
        name: Its key in those `terms`.
        low: The lowest value that it can have.
        high: The highest.
        varying: Whether it may change during a run. By default it is constant in each.
    """

    name: str
    low: float
    high: float
    varying: bool = False


@dataclass(frozen=True)
class Channel:
    """A place where an attacker may inject false data that depends on the state.

    One value, an unknown function of one state, is added to an actuator, a sensor, or both. `attacks.Policy`
    uses a model's channels by default, and the detector `IntervalBank` estimates what enters by them.

    Attributes:
        argument: The name of that state.
        actuator: The name of the input that gets the value, if any.
        sensor: The name of the sensor that gets it, if any.
    """

    argument: str
    actuator: str | None = None
    sensor: str | None = None


class Flow(ABC):
    """The base class of the dynamics within one mode.

    Detectors and attacks look at a flow's class to learn whether they apply. For dynamics that fit none of
    the classes of `testbed.model`, use `Opaque` or a subclass of your own.
    """

    _nonlinear: ClassVar[bool] = False

    @abstractmethod
    def check(self, model: "Model") -> None:
        """Check that the flow fits a model's signals and parameters. `Model` calls this when it is made.

        Args:
            model: The model that has this flow in one of its modes.

        Raises:
            ConfigError: If it does not fit, such as for a matrix of the wrong shape.
        """


@dataclass(frozen=True, eq=False)
class Mode:
    """One discrete state of a hybrid plant, such as "heater on", with the dynamics that hold in it.

    Attributes:
        number: The label that users see in settings and results. Arrays hold a mode as its position in
            `Model.modes` instead.
        name: A few words for the reader.
        flow: The dynamics.
        invariant: Bounds that the state keeps while in this mode, on which detectors rely. Leaving them
            causes no switch; only guards do that.
        open_lines: In a network with circuit breakers, the lines that are open in this mode. Each is a pair
            of nodes, the lower first.
        readings: What each sensor reads in this mode, in place of `C x`, as expressions in the states. Give
            them in every mode or in none.
    """

    number: int
    name: str
    flow: Flow
    invariant: Box
    open_lines: frozenset[tuple[int, int]] = frozenset()
    readings: Sequence[Expression] | None = None


class Reset:
    """The jump of the state at a transition, to `A x + c`.

    Args:
        A: (states, states).
        c: (states,), in the states' units.
    """

    def __init__(self, A: ArrayLike, c: ArrayLike) -> None:
        self.A: Floats = np.array(A, dtype=float, ndmin=2)
        self.c: Floats = np.array(c, dtype=float, ndmin=1)


class NonlinearReset(Reset):
    """The jump of the state at a transition, to any function of it.

    Asking it for `A` or `c` raises `NotApplicable`, so a method that needs an affine reset refuses the model.

    Args:
        expressions: The new value of each state, in the states before the jump.
    """

    def __init__(self, expressions: Iterable[Expression]) -> None:
        self.expressions = tuple(expressions)

    def __getattr__(self, name: str) -> NoReturn:
        if name in ("A", "c"):
            raise NotApplicable("resets that are affine in the states")
        raise AttributeError(name)


@dataclass(frozen=True, eq=False)
class Transition:
    """A switch from one mode to another, and the event that it gives.

    Attributes:
        source: The number of the mode that it leaves.
        target: The number of the mode that it enters.
        event: The event's name. Several transitions may share one.
        guard: The switch is taken as soon as the state lies in this region. Where several guards hold, the
            first listed wins. Without a guard, only a timer, the plant's own code or an attack takes it.
        observable: Whether controllers and detectors are told of the event.
        reset: The jump of the state. By default the state stays as it is.
        early: Names of states; most models need none. In discrete time, a step follows the mode that it
            starts in, and at most one transition ends it. The states named here instead follow the target's
            flow already in that step, as a level does that is cut off at a limit. Several transitions that
            name states can share a step: along a shortest way between two modes, those that name every state
            first.
        after: For a timed switch, which has no `guard`: the seconds from entering the mode until it is taken.
            A method that knows nothing of timers sees a switch that may come at any time.
        provided: A timed switch then waits until the state lies in this region.
    """

    source: int
    target: int
    event: str
    guard: Polyhedron | None = None
    observable: bool = True
    reset: Reset | None = None
    early: Sequence[str] = ()
    after: float | None = None
    provided: Polyhedron | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """All that an operator knows of a plant before a run: a hybrid automaton, its sensors and its noise.

    In each mode the state x follows that mode's flow, under the commands u, the disturbances d and the
    process noise w. The sensors read `y = C x + D d + v`. Detectors and attacks are built from this alone.
    Every number is in the unit of its signal, and times are in seconds. All arguments go by keyword.

    Attributes:
        period: Seconds between two samples, at least 1e-7.
        states: The entries of x.
        sensors: The entries of y.
        C: (sensors, states). Leave it out if the modes have `readings`. Any use of it then raises
            `NotApplicable`.
        modes: The modes, at least one.
        initial: What is known of the state at time 0.
        initial_modes: The numbers of the modes that are possible at time 0.
        process_noise: w, with one bound per state. It is added to the next state in discrete time, and to
            the derivative in continuous time.
        sensor_noise: v, with one bound per sensor.
        transitions: The switches between modes.
        inputs: The entries of u, which are the actuators.
        input_range: The commands that the controller can send. A model with inputs needs it.
        disturbances: The entries of d: inputs that nobody commands, such as rain.
        disturbance_range: The values that they can take; by default any.
        D: (sensors, disturbances); zero by default.
        resolution: (sensors,): the step of each one's values, which learned detectors allow for; zero by
            default.
        parameters: The uncertain coefficients of the flows.
        intervals: For irregular sampling: the seconds from each sample to the next, repeated until the
            horizon. Discrete-time flows cannot have them.
        stamp_noise: The error of an observable event's timestamp, with one bound in seconds.
        channels: Where an attacker may inject false data that depends on the state.
        unsafe: The safety property: the state must stay out of the interior of each of these regions.
        domain: A run whose state leaves this box is over.
        nominal_error: A typical error of a state estimate, for all states or for each, as the model's source
            gives it. It is no bound. Detectors with `theta="nominal"` use it.

    Raises:
        ConfigError: With the key, if a shape is wrong, or a name is unknown or given twice.

    Examples:
        A thermostat that heats up to 22 degrees and then lets the room cool to 18:

        >>> from testbed.model import AffineFlow, Box, Mode, Model, Noise, Polyhedron, Signal, Transition
        >>> model = Model(
        ...     period=10.0,
        ...     states=[Signal("T", "°C")],
        ...     sensors=[Signal("T", "°C")],
        ...     C=[[1.0]],
        ...     modes=[
        ...         Mode(1, "heating", AffineFlow(A=[[-0.001]], c=[0.03]), Box([17], [22])),
        ...         Mode(2, "cooling", AffineFlow(A=[[-0.001]], c=[0.01]), Box([18], [23])),
        ...     ],
        ...     transitions=[
        ...         Transition(1, 2, "off", guard=Polyhedron.at_least([1], 22)),
        ...         Transition(2, 1, "on", guard=Polyhedron.at_most([1], 18)),
        ...     ],
        ...     initial=Box.around([20.0]),
        ...     initial_modes=[1],
        ...     process_noise=Noise([0.0]),
        ...     sensor_noise=Noise([0.2]),
        ... )
        >>> model.events, model.mode_index(2)
        (('off', 'on'), 1)
    """

    period: float
    states: Sequence[Signal]
    sensors: Sequence[Signal]
    C: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    modes: Sequence[Mode]
    initial: Box
    initial_modes: Sequence[int]
    process_noise: Noise
    sensor_noise: Noise
    transitions: Sequence[Transition] = ()
    inputs: Sequence[Signal] = ()
    input_range: Box = field(default_factory=lambda: Box([], []))
    disturbances: Sequence[Signal] = ()
    disturbance_range: Box = field(default_factory=lambda: Box([], []))
    D: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    resolution: Floats = field(default_factory=lambda: np.zeros(0))
    parameters: Sequence[Parameter] = ()
    intervals: Sequence[float] | None = None
    stamp_noise: Noise = field(default_factory=lambda: Noise([0.0]))
    channels: Sequence[Channel] = ()
    unsafe: Sequence[Polyhedron] = ()
    domain: Box | None = None
    nominal_error: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        C: Any = NoMatrix() if any(mode.readings for mode in self.modes) else np.array(self.C, float, ndmin=2)
        object.__setattr__(self, "C", C)
        quanta = self.resolution if np.any(self.resolution) else np.zeros(len(self.sensors))
        object.__setattr__(self, "resolution", np.array(quanta, dtype=float))
        blank = np.zeros((len(self.sensors), len(self.disturbances)))
        object.__setattr__(self, "D", np.array(self.D, dtype=float, ndmin=2) if np.size(self.D) else blank)
        if not len(self.disturbance_range):
            object.__setattr__(self, "disturbance_range", Box.everywhere(len(self.disturbances)))
        for key, steps in (("period", [self.period]), ("intervals", self.intervals or [])):
            if not all(0 < step < np.inf and float(exact(step)) >= SHORTEST_PERIOD for step in steps):
                raise ConfigError(key, f"should be finite and at least 1e-7 s, not {getattr(self, key)}")
        object.__setattr__(self, "period", float(exact(self.period)))
        if self.intervals:
            object.__setattr__(self, "intervals", tuple(float(exact(step)) for step in self.intervals))
        _check_distinct("states", names([*self.states, *self.disturbances]))
        for key in ("sensors", "inputs", "parameters"):
            _check_distinct(key, (signal.name for signal in getattr(self, key)))
        _check_distinct("inputs", names([*self.sensors, *self.inputs]))  # attacks choose both by name
        _check_distinct("modes", self.mode_numbers)
        self._check_sizes()
        if not self.initial_modes:
            raise ConfigError("initial_modes", "should name at least one mode")
        with below("initial_modes"):
            for number in self.initial_modes:
                self.mode_index(number)
        for position, transition in enumerate(self.transitions):
            with below(f"transitions.{position}"):
                self._check_transition(transition)

    @cached_property
    def sampling(self) -> Sampling:
        """The times of the samples, from `period` and `intervals`."""
        return Sampling(self.period, self.intervals)

    @cached_property
    def nonlinear(self) -> bool:
        """Whether a flow, a guard or a reset is known not to be affine, or the sensors have no matrix `C`."""
        parts = [part for t in self.transitions for part in (t.guard, t.provided, t.reset)]
        return any(mode.flow._nonlinear or mode.readings for mode in self.modes) or any(
            isinstance(part, Region | NonlinearReset) for part in parts
        )

    @property
    def state_names(self) -> list[str]:
        """The names of the states, in the order of their columns in every array."""
        return names(self.states)

    @property
    def sensor_names(self) -> list[str]:
        """The names of the sensors, in the order of their columns in every array."""
        return names(self.sensors)

    @property
    def input_names(self) -> list[str]:
        """The names of the inputs, in the order of their columns in every array."""
        return names(self.inputs)

    @cached_property
    def mode_numbers(self) -> tuple[int, ...]:
        """The number of each mode, in the order of `modes`."""
        return tuple(mode.number for mode in self.modes)

    @cached_property
    def events(self) -> tuple[str, ...]:
        """The names of all events. Arrays hold an event as its position here."""
        return tuple(dict.fromkeys(transition.event for transition in self.transitions))

    @cached_property
    def observable_events(self) -> tuple[str, ...]:
        """The names of the events that controllers and detectors are told of."""
        return tuple(dict.fromkeys(t.event for t in self.transitions if t.observable))

    def mode_index(self, number: int) -> int:
        """Find a mode's position in `modes`, or raise a `ConfigError` that lists the choices.

        Args:
            number: The mode's number.
        """
        return _position("mode", number, self.mode_numbers)

    def event_index(self, name: str) -> int:
        """Find an event's position in `events`, or raise a `ConfigError` that lists the choices.

        Args:
            name: The event's name.
        """
        return _position("event", name, self.events)

    def state_index(self, name: str) -> int:
        """Find a state's column in the arrays, or raise a `ConfigError` that lists the choices.

        Args:
            name: The state's name.
        """
        return _position("state", name, self.state_names)

    def sensor_index(self, name: str) -> int:
        """Find a sensor's column in the arrays, or raise a `ConfigError` that lists the choices.

        Args:
            name: The sensor's name.
        """
        return _position("sensor", name, self.sensor_names)

    def input_index(self, name: str) -> int:
        """Find an input's column in the arrays, or raise a `ConfigError` that lists the choices.

        Args:
            name: The input's name.
        """
        return _position("actuator", name, self.input_names)

    def _check_sizes(self) -> None:
        n, outputs, inputs = len(self.states), len(self.sensors), len(self.inputs)
        if not isinstance(self.C, NoMatrix):
            check_array("C", self.C, (outputs, n))
        check_array("D", self.D, (outputs, len(self.disturbances)))
        check_array("resolution", self.resolution, (outputs,))
        check_array("stamp_noise", self.stamp_noise.bound, (1,))
        check_array("process_noise", self.process_noise.bound, (n,))
        check_array("sensor_noise", self.sensor_noise.bound, (outputs,))
        for key in ("sensor_noise", "stamp_noise"):
            if getattr(self, key).density:
                raise ConfigError(key, "is drawn for each value, so it should be a covariance, not a density")
        check_array("input_range", self.input_range.center, (inputs,))
        check_array("disturbance_range", self.disturbance_range.center, (len(self.disturbances),))
        check_array("initial", self.initial.center, (n,))
        if self.domain is not None:
            check_array("domain", self.domain.center, (n,))
        for position, region in enumerate(self.unsafe):
            self._check_region(f"unsafe.{position}", region)
        for mode in self.modes:
            with below(f"modes.{mode.number}"):
                mode.flow.check(self)
                check_array("invariant", mode.invariant.center, (n,))
                if isinstance(self.C, NoMatrix):
                    check_expressions("readings", mode.readings or (), outputs, self.state_names)

    def _check_region(self, key: str, region: Polyhedron | None) -> None:
        if isinstance(region, Region):
            check_expressions(key, region.faces, max(len(region.faces), 1), self.state_names)
        elif region is not None:
            check_array(key, region.H, (len(region.h), len(self.states)))

    def _check_transition(self, transition: Transition) -> None:
        n = len(self.states)
        self.mode_index(transition.source)
        self.mode_index(transition.target)
        if transition.observable != (transition.event in self.observable_events):
            raise ConfigError("observable", f"the event '{transition.event}' is observable elsewhere")
        with below("early"):
            for name in transition.early:
                self.state_index(name)
        self._check_region("guard", transition.guard)
        self._check_region("provided", transition.provided)
        if transition.after is None:
            if transition.provided is not None:
                raise ConfigError("provided", "is for a timed switch. Give `after`, or make this the `guard`")
        elif transition.guard is not None:
            raise ConfigError("guard", "a timed switch takes its condition as `provided`")
        elif not 0 < transition.after < np.inf:
            raise ConfigError("after", f"should be a positive number of seconds, not {transition.after:g}")
        if isinstance(transition.reset, NonlinearReset):
            check_expressions("reset", transition.reset.expressions, n, self.state_names)
        elif transition.reset is not None:
            check_array("reset.A", transition.reset.A, (n, n))
            check_array("reset.c", transition.reset.c, (n,))


def names(signals: Iterable[Signal | Parameter]) -> list[str]:
    return [signal.name for signal in signals]


def check_array(key: str, array: Floats, shape: tuple[int, ...]) -> None:
    if array.shape != shape:
        raise ConfigError(key, f"should have the shape {shape}, not {array.shape}")
    if not np.isfinite(array).all():
        raise ConfigError(key, "should hold finite numbers only")


def check_discrete(model: Model) -> None:
    if model.intervals is not None:
        raise ConfigError("", "discrete-time dynamics need regular sampling")
    if model.process_noise.density:
        raise ConfigError("", "discrete-time dynamics need the covariance of a step's noise, not a density")


def _position(kind: str, name: object, known: Sequence[object]) -> int:
    if name not in known:
        raise ConfigError("", unknown(kind, name, known))
    return known.index(name)


def _check_distinct(key: str, labels: Iterable[object]) -> None:
    for label, count in Counter(labels).items():
        if count > 1:
            raise ConfigError(key, f"'{label}' appears {count} times")
