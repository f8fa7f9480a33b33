"""The hybrid automaton that a plant publishes: all that an operator knows before a run."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import ConfigError, below, unknown
from testbed.jit import Floats
from testbed.model.noise import Noise
from testbed.model.sampling import SHORTEST_PERIOD, Sampling, exact
from testbed.sets import Box, Polyhedron


@dataclass(frozen=True)
class Signal:
    name: str
    unit: str = ""
    description: str = ""


@dataclass(frozen=True)
class Parameter:
    """A number of which only an interval is known. It is constant over a run, unless it is `varying`."""

    name: str
    low: float
    high: float
    varying: bool = False


@dataclass(frozen=True)
class Channel:
    """A way in for false data that depends on the state: one value, a function of the state `argument`,
    is added to an actuator, to a sensor, or to both."""

    argument: str
    actuator: str | None = None
    sensor: str | None = None


class Flow(ABC):
    """A kind of dynamics. A method checks the kind to learn whether it applies."""

    @abstractmethod
    def check(self, model: "Model") -> None:
        """Raise a ConfigError unless the flow fits the model's signals and parameters."""


@dataclass(frozen=True, eq=False)
class Mode:
    """`number` is the label that users see; arrays index modes by their position in the model.

    The invariant is a claim about the state while in this mode, which detectors rely on. It is the guards
    that make a plant switch.
    """

    number: int
    name: str
    flow: Flow
    invariant: Box
    open_lines: frozenset[tuple[int, int]] = frozenset()
    """In a network with breakers: the lines that are open in this mode, each as its two nodes in order."""


class Reset:
    """The jump x+ = A x + c."""

    def __init__(self, A: ArrayLike, c: ArrayLike) -> None:
        self.A: Floats = np.array(A, dtype=float, ndmin=2)
        self.c: Floats = np.array(c, dtype=float, ndmin=1)


@dataclass(frozen=True, eq=False)
class Transition:
    """A switch between two mode numbers, taken as soon as the state lies in `guard`. Where several guards
    hold, the first listed wins. Without a guard, the plant's own code or an attack takes it."""

    source: int
    target: int
    event: str
    guard: Polyhedron | None = None
    observable: bool = True
    reset: Reset | None = None
    early: Sequence[str] = ()
    """In discrete time, a step follows the mode that it starts in, and at most one transition ends it. The
    states named here instead follow the target's flow already in that step. Several transitions that name
    states can share a step: along a shortest way between two modes, those that name every state first."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """A hybrid automaton with the measurement y = C x + D d + v, sampled every `period` seconds."""

    period: float
    states: Sequence[Signal]
    sensors: Sequence[Signal]
    C: Floats
    modes: Sequence[Mode]
    initial: Box
    """What is known of the state at time 0."""
    initial_modes: Sequence[int]
    """The mode numbers that are possible at time 0."""
    process_noise: Noise
    sensor_noise: Noise
    transitions: Sequence[Transition] = ()
    inputs: Sequence[Signal] = ()
    input_range: Box = field(default_factory=lambda: Box([], []))
    """The commands that the controller can send."""
    disturbances: Sequence[Signal] = ()
    """The inputs d that nobody commands, such as rain."""
    disturbance_range: Box = field(default_factory=lambda: Box([], []))
    """The values that they can take; by default any."""
    D: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    """How the sensors show the disturbances; zero by default."""
    resolution: Floats = field(default_factory=lambda: np.zeros(0))
    """The step of each sensor's values, which learned detectors allow for; zero by default."""
    parameters: Sequence[Parameter] = ()
    intervals: Sequence[float] | None = None
    """For irregular sampling: the seconds from each sample to the next, repeated until the horizon."""
    stamp_noise: Noise = field(default_factory=lambda: Noise([0.0]))
    """The error, in seconds, of an observable event's timestamp."""
    channels: Sequence[Channel] = ()
    unsafe: Sequence[Polyhedron] = ()
    """The safety property: the state stays out of the interior of each of these."""
    domain: Box | None = None
    """A run whose state leaves this box is over."""
    nominal_error: float | Sequence[float] | None = None
    """A typical estimation error (theta) from the model's source, for all states or each. It is no bound."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "C", np.array(self.C, dtype=float, ndmin=2))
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
        return Sampling(self.period, self.intervals)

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
        return tuple(mode.number for mode in self.modes)

    @cached_property
    def events(self) -> tuple[str, ...]:
        """The event names; arrays hold an event as its position here."""
        return tuple(dict.fromkeys(transition.event for transition in self.transitions))

    @cached_property
    def observable_events(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(t.event for t in self.transitions if t.observable))

    def mode_index(self, number: int) -> int:
        return _position("mode", number, self.mode_numbers)

    def event_index(self, name: str) -> int:
        return _position("event", name, self.events)

    def state_index(self, name: str) -> int:
        return _position("state", name, self.state_names)

    def sensor_index(self, name: str) -> int:
        return _position("sensor", name, self.sensor_names)

    def input_index(self, name: str) -> int:
        return _position("actuator", name, self.input_names)

    def _check_sizes(self) -> None:
        n, outputs, inputs = len(self.states), len(self.sensors), len(self.inputs)
        check_array("C", self.C, (outputs, n))
        check_array("D", self.D, (outputs, len(self.disturbances)))
        check_array("resolution", self.resolution, (outputs,))
        check_array("stamp_noise", self.stamp_noise.bound, (1,))
        check_array("process_noise", self.process_noise.bound, (n,))
        check_array("sensor_noise", self.sensor_noise.bound, (outputs,))
        check_array("input_range", self.input_range.center, (inputs,))
        check_array("disturbance_range", self.disturbance_range.center, (len(self.disturbances),))
        check_array("initial", self.initial.center, (n,))
        if self.domain is not None:
            check_array("domain", self.domain.center, (n,))
        for position, region in enumerate(self.unsafe):
            check_array(f"unsafe.{position}", region.H, (len(region.h), n))
        for mode in self.modes:
            with below(f"modes.{mode.number}"):
                mode.flow.check(self)
                check_array("invariant", mode.invariant.center, (n,))

    def _check_transition(self, transition: Transition) -> None:
        n = len(self.states)
        self.mode_index(transition.source)
        self.mode_index(transition.target)
        if transition.observable != (transition.event in self.observable_events):
            raise ConfigError("observable", f"the event '{transition.event}' is observable elsewhere")
        with below("early"):
            for name in transition.early:
                self.state_index(name)
        if transition.guard is not None:
            check_array("guard", transition.guard.H, (len(transition.guard.h), n))
        if transition.reset is not None:
            check_array("reset.A", transition.reset.A, (n, n))
            check_array("reset.c", transition.reset.c, (n,))


def names(signals: Iterable[Signal | Parameter]) -> list[str]:
    return [signal.name for signal in signals]


def check_array(key: str, array: Floats, shape: tuple[int, ...]) -> None:
    if array.shape != shape:
        raise ConfigError(key, f"should have the shape {shape}, not {array.shape}")
    if not np.isfinite(array).all():
        raise ConfigError(key, "should hold finite numbers only")


def _position(kind: str, name: object, known: Sequence[object]) -> int:
    if name not in known:
        raise ConfigError("", unknown(kind, name, known))
    return known.index(name)


def _check_distinct(key: str, labels: Iterable[object]) -> None:
    for label, count in Counter(labels).items():
        if count > 1:
            raise ConfigError(key, f"'{label}' appears {count} times")
