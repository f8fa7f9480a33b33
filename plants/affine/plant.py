"""A plant that is described by plain data."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field

from testbed import (
    Batch,
    ConfigError,
    ContinuousSimulation,
    Controller,
    DiscreteSimulation,
    Panel,
    Plant,
    Simulation,
)
from testbed.model import Box, Model, NoiseKind
from testbed.toolkit import Floats, Positive, plain, settings, unknown

from .panels import signal_panels
from .sources import file_document, system_keys
from .translation import Translation

_SAMPLES = 200
"""In a run, unless the horizon is given."""


def _named(node: Any) -> Any:
    """Modes may be numbered."""
    if not isinstance(node, Mapping):
        return node
    return {str(key) if type(key) is int else key: plain(item) for key, item in node.items()}


Data = Annotated[Any, BeforeValidator(plain)]
Named = Annotated[dict[str, Any] | None, BeforeValidator(_named)]


@settings
class AffinePlant(Plant):
    """Your own plant, linear, piecewise affine or nonlinear, described by plain data and without a class.

    The arguments are the keys of a plant file, which `read` loads. In each mode, dx/dt or x(k+1) is
    `f(x, u) + w`, and the sensors read `g(x) + v`. The signals and their units are those that you name.

    A vector is a list, a dict by name that may leave out zeros, or one number for all. A matrix is a list or
    a dict of such rows. An expression joins numbers, parameters and signals with `+ - * / ^`, brackets and
    the functions sqrt, exp, log, sin, cos, tan, tanh, abs, min and max. A condition compares expressions, as
    in "18 <= T <= 22 and x >= 0".

    Args:
        name: The plant's name in the results.
        time: "continuous" if the dynamics give dx/dt, or "discrete" if they give the next state.
        period: Seconds between two samples.
        horizon: Seconds per run; by default 200 samples.
        states: A list of names, or by name a unit or a dict with `unit` and `description`.
        inputs: Likewise. The dict may have a `range` [low, high] for the commands.
        sensors: Likewise. The dict may have an expression that it `reads`. By default each state has one.
        parameters: By name, a number, or an interval [low, high] from which each run draws its value.
            Detectors know only the interval.
        dynamics: By state, the right side of its equation. Or give `A`, `B` and `c`.
        A: (states, states).
        B: (states, inputs).
        c: (states,).
        C: (sensors, states), in place of what each sensor `reads`.
        invariant: Conditions on single states that you claim the plant keeps. Detectors rely on them.
        modes: By name, the equations, matrices, `sensors` and `invariant` that differ from those above.
        transitions: A list of dicts with the modes `from` and `to`; the condition `guard`, the seconds
            `after` entering the mode, or both; and if you like the `event`'s name, whether it is
            `observable`, and by state its `reset`.
        x0: The start: by state, a number or an interval.
        mode: The name of the mode at time 0; by default the first.
        draw: How a run draws from the intervals of `parameters` and `x0`: "uniform" or "corners".
        noise: The bound of v, a vector in the sensors' units.
        process_noise: The bound of w, a vector in the states' units, and per second in continuous time.
        noise_kind: The distribution of both; see `testbed.model.Noise`.
        noise_covariance: In place of `noise`, for Gaussian v: a variance, a vector of them, or a matrix.
        process_noise_covariance: Likewise for w. In continuous time it is the intensity of white noise.
        control: PI feedback on `setpoint` minus the measurements: a dict with `kp` and `ki` (inputs,
            sensors), `setpoint` (sensors,), `offset` (inputs,) and `period` in seconds.
        safe: Conditions that the state must keep.
        notes: Lines that are printed and stored with the results.

    Examples:
        A tank with an uncertain leak, whose pump holds the level at 2 m:

        >>> from plants import AffinePlant
        >>> tank = AffinePlant(
        ...     time="discrete",
        ...     period=1,
        ...     states={"level": "m"},
        ...     inputs={"pump": {"unit": "V", "range": [0, 10]}},
        ...     parameters={"leak": [0.049, 0.051]},
        ...     dynamics={"level": "level - leak*level + 0.02*pump"},
        ...     control={"setpoint": 2, "kp": 4, "ki": 0.3, "offset": 5},
        ...     x0=2,
        ...     noise=0.02,
        ...     safe="level <= 2.5",
        ... )
        >>> tank.model().modes[0].flow.at({"leak": 0.05}).A.tolist()
        [[0.95]]
    """

    name: Annotated[str, Field(min_length=1, max_length=200, coerce_numbers_to_str=True)] = "plant"
    time: Literal["continuous", "discrete"]
    period: Positive
    horizon: Positive | None = None  # type: ignore[misc,assignment]
    states: Data
    inputs: Data = None
    sensors: Data = None
    parameters: Named = None
    dynamics: Data = None
    A: Data = None
    B: Data = None
    c: Data = None
    C: Data = None
    invariant: Data = None
    modes: Named = None
    transitions: Annotated[list[Any] | None, BeforeValidator(plain)] = None
    x0: Data = 0.0
    mode: Data = None
    draw: Literal["uniform", "corners"] = "uniform"
    noise: Data = 0.0
    process_noise: Data = 0.0
    noise_kind: NoiseKind = "cut_gaussian"
    noise_covariance: Data = None
    process_noise_covariance: Data = None
    control: Data = None
    safe: Data = None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.horizon is None:
            object.__setattr__(self, "horizon", _SAMPLES * self.period)
        Translation(vars(self))

    @classmethod
    def read(cls, path: str | PathLike[str], **changes: Any) -> Self:
        """Load a plant from a YAML file, whose keys are this class's arguments.

        Args:
            path: The file. Its name is the plant's, unless it gives one.
            **changes: Each replaces that key of the file.

        Raises:
            ConfigError: With the file's line, if a key is wrong.
        """
        document, known = file_document(Path(path).expanduser()), [field.name for field in fields(cls)]
        try:
            for key in document.tree:
                if key not in known:  # one such as `self` would not reach the constructor's own check
                    raise ConfigError(key, unknown("key", key, known))
            return cls(**document.tree | changes)
        except ConfigError as error:
            if error.key.split(".")[0] in changes:
                raise
            raise ConfigError("", f"{document.place(error.key)}: {error}") from None

    @classmethod
    def from_system(cls, system: Any, **keys: Any) -> Self:
        """Make a plant from a state-space system of SciPy or python-control.

        Signals are called x0, u0, y0 and so on, unless the system's labels or `keys` name them.

        Args:
            system: The system. Its D must be zero.
            **keys: Any other arguments of this class. A system in continuous time needs a `period`.

        Examples:
            >>> from scipy.signal import StateSpace
            >>> from plants import AffinePlant
            >>> system = StateSpace([[0, 1], [-2, -1]], [[0], [1]], [[1, 0]], [[0]])
            >>> AffinePlant.from_system(system, period=0.1, noise=0.01).model().state_names
            ['x0', 'x1']
        """
        return cls(**system_keys(system, keys))

    def model(self) -> Model:
        return Translation(vars(self)).model

    def simulation(self, batch: Batch) -> Simulation:
        model = batch.model
        intervals = Box([p.low for p in model.parameters], [p.high for p in model.parameters])
        x0, parameters = self._drawn(model.initial, batch, "x0"), self._drawn(intervals, batch, "params")
        kind = ContinuousSimulation if self.time == "continuous" else DiscreteSimulation
        return kind(batch, x0, model.initial_modes[0], parameters)

    def controller(self, batch: Batch) -> Controller | None:
        law = None if self.control is None else Translation(vars(self)).law
        return None if law is None else law.controller(batch)

    def for_controller(self) -> Plant:
        """An input without a `range` rests at 0 in open loop, and is unbounded under any controller."""
        return replace(self, control={}) if self.control is None and self.inputs else self

    def remarks(self) -> Sequence[str]:
        return self.notes

    def panels(self) -> Sequence[Panel]:
        return signal_panels(self.model())

    def _drawn(self, box: Box, batch: Batch, stream: str) -> Floats:
        if not box.radius.any():
            return box.lower
        share = batch.stream(stream).uniform(len(box))
        if self.draw == "corners":
            return np.where(share < 0.5, box.lower, box.upper)
        return np.clip(box.lower + share * (box.upper - box.lower), box.lower, box.upper)
