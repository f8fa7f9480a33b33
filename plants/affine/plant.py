"""A plant that is described by plain data. In each mode,

dx/dt  or  x(k+1)  =  A x + B u + c + w,    y = C x + v,

where A, B and c are affine in the uncertain parameters.
"""

from collections.abc import Mapping, Sequence
from dataclasses import fields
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

from .control import Feedback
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
    """The keys are those of a plant file; see docs/your_own/plant.md.

    time           whether the dynamics give dx/dt or the next state
    period         seconds between two samples
    states, inputs, sensors
                   a list of names, or by name a unit or a mapping. By default each state has a sensor
    parameters     by name a number, or an interval from which each run draws its value
    dynamics       by state the right side of its equation; or else the matrices A, B and c
    invariant      bounds that the state is claimed to keep
    modes          by name what differs from the dynamics and the invariant above
    transitions    a list, with the keys from, to, guard, event, observable and reset
    x0, mode       the start: by state a number or an interval, and a mode, by default the first
    draw           how a run draws from the intervals of `parameters` and `x0`
    noise          bound of the measurement noise, for all sensors or for each
    process_noise  bound of w, for all states or for each
    control        output feedback, with the keys kp, ki, setpoint, offset and period
    safe           conditions that the state must keep
    notes          printed and stored with the results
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
    control: Data = None
    safe: Data = None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.horizon is None:
            object.__setattr__(self, "horizon", _SAMPLES * self.period)
        Translation(vars(self))

    @classmethod
    def read(cls, path: str | PathLike[str], **changes: Any) -> Self:
        """The plant in a YAML file. Each of `changes` replaces that key of the file."""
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
        """A state-space system of SciPy or python-control, whose D must be zero, with any other `keys`.
        One in continuous time needs a `period`."""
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
        return None if law is None else Feedback(law, batch)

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
