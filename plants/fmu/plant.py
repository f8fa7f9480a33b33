"""A co-simulation FMU in the loop. At each sample its inputs are set, it takes one step, and it is read.

Its equations are unknown, so the published model holds only signals, noise bounds and the safety property.
The states are the variables that a sensor or the safety property names.
"""

import math
import re
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from testbed import Batch, ConfigError, Controller, Panel, Plant, Simulation
from testbed.controllers import Pid
from testbed.model import Box, Mode, Model, Noise, NoiseKind, Opaque, Polyhedron
from testbed.toolkit import File, Floats, Positive, below, exact, locate, periods, plain, settings, started

from ..affine.control import read_control
from ..affine.notation import Scope
from ..affine.panels import signal_panels
from ..affine.values import box, each, interval, region
from . import signals
from .archive import REAL, Archive, read
from .simulation import CoSimulation, Wiring

_SAMPLES = 200
"""In a run, unless the FMU or the study gives a horizon."""

Data = Annotated[Any, BeforeValidator(plain)]


@settings
class FMU(Plant):
    """A Functional Mock-up Unit for FMI 2 or FMI 3 co-simulation, as a plant in the closed loop.

    **An FMU runs native code with your rights, so use only one that you trust.** It needs the package FMPy.

    The signals are the FMU's variables in the FMU's units, with `_` for dots and brackets in their names. Its
    equations are unknown here, so learned detectors and attacks on signals work, and model-based ones refuse.
    A run lasts as long as the FMU's default experiment, or else 200 samples. `inputs`, `noise`, `control` and
    `safe` use the notation of `AffinePlant`.

    Args:
        file: The FMU.
        sensors: The names of variables, or by name a unit; by default all real outputs.
        inputs: The names of inputs, or by name a dict with `unit` and `range`; by default all real inputs.
        parameters: By name, the value of a parameter, or the start value of a state or an input.
        period: Seconds between two samples; by default the step of the FMU's default experiment.
        noise: The bound of the measurement noise, for all sensors or for each, in their units.
        noise_kind: Its distribution; see `testbed.model.Noise`.
        control: PI feedback, as a dict with `kp`, `ki`, `setpoint`, `offset` and `period`. Or a class or
            function that makes a `testbed.Controller` from a batch, or its name as "module:name".
        safe: Conditions that the variables must keep.
    """

    file: File
    sensors: Data = None
    inputs: Data = None
    parameters: Annotated[dict[str, Any] | None, BeforeValidator(plain)] = None
    period: Positive | None = None
    noise: Data = 0.0
    noise_kind: NoiseKind = "cut_gaussian"
    control: Annotated[Any, BeforeValidator(lambda node: node if callable(node) else plain(node))] = None
    safe: Data = None

    def __post_init__(self) -> None:
        with below("file"):
            archive = read(self.file)
        object.__setattr__(self, "_setup", _Setup(self, archive))

    @property
    def horizon(self) -> float:  # type: ignore[override]
        start, stop = self._built.archive.start, self._built.archive.stop
        return float(stop - start) if stop is not None and start < stop else _SAMPLES * self._built.period

    def model(self) -> Model:
        return self._built.model

    def simulation(self, batch: Batch) -> Simulation:
        return CoSimulation(batch, self._built.wiring)

    def controller(self, batch: Batch) -> Controller | None:
        setup = self._built
        if setup.factory is None:
            return None if setup.law is None else setup.law.controller(batch)
        with below("control"):
            return started(setup.factory, batch, Controller)  # type: ignore[type-abstract]

    def remarks(self) -> Sequence[str]:
        found, archive = list(self._built.remarks), self._built.archive
        if archive.start:
            found.append(
                f"Time 0 is the start of the FMU's default experiment, at {float(archive.start):g} s"
            )
        if not self.model().sensor_noise.bound.any():
            found.append(
                "The FMU's sensors have no noise (plant.noise), so attack-free runs may all be alike"
            )
        return found

    def panels(self) -> Sequence[Panel]:
        return signal_panels(self.model())

    @property
    def _built(self) -> "_Setup":
        return vars(self)["_setup"]


class _Setup:
    """The keys, checked against the FMU's description. Its code first runs when the model is asked for."""

    def __init__(self, plant: FMU, archive: Archive) -> None:
        self.archive, scope = archive, Scope()
        self.remarks: list[str] = []
        with below("period"):
            self.period = period = self._period(plant.period)
        with below("sensors"):
            sensors = signals.chosen(archive, plant.sensors, "output")
            if not sensors:
                raise ConfigError("", "should name at least one variable; the default is the real outputs")
        with below("inputs"):
            inputs = signals.chosen(archive, plant.inputs, "input", "range")
        self._sensors, self._inputs = ([signals.signal(*pair) for pair in kind] for kind in (sensors, inputs))
        y, u = ([signal.name for signal in kind] for kind in (self._sensors, self._inputs))
        ends = []
        for variable, keys in inputs:
            with below(f"inputs.{variable.name}.range"):
                ends.append(interval(keys.get("range", [variable.low, variable.high]), scope, bounded=False))
        self._range = box(ends)
        states = {variable.signal: variable for variable, _ in sensors}
        with below("safe"):
            text, named = signals.conditions(archive, plant.safe)
            for variable in named:
                if (other := states.setdefault(variable.signal, variable)) != variable:
                    raise ConfigError("", f"'{other.name}' and '{variable.name}' would share a signal's name")
            self._safe = region(text, scope, list(states))
            if re.search("[<>](?!=)", str(text)) and any(variable.type not in REAL for variable in named):
                self.remarks.append(
                    "In plant.safe, < means <= and > means >=, so a whole number at its limit is safe"
                )
        with below("parameters"):
            values = signals.start_values(archive, plant.parameters or {})
        self.wiring = Wiring(archive, list(states.values()), [variable for variable, _ in inputs], values)
        with below("noise"):
            self._noise = Noise(each(plant.noise, y, "sensor", scope.number), plant.noise_kind)
        self.law: Pid | None = None
        self.factory: Callable[[Batch], Controller] | None = None
        with below("control"):
            control = locate(plant.control) if isinstance(plant.control, str) else plant.control
            if callable(control):
                self.factory = control
            elif control is not None:
                self.law = read_control(control, scope, u, y, period)

    def _period(self, given: float | None) -> float:
        """Between its internal steps an FMU would give the values of another instant."""
        name, internal = self.archive.name, self.archive.internal_step
        if not (wanted := given or self.archive.step or internal):
            raise ConfigError("", f"needs a value, because {name} has no default step size")
        if internal is None:
            return wanted
        count = periods(wanted, internal)
        shorter, longer = (float(max(n, 1) * exact(internal)) for n in (math.floor(count), math.ceil(count)))
        if count.denominator > 1 or not count:
            rule = f"a whole multiple of the fixedInternalStepSize of {name}, {internal:.12g} s"
            if given:
                choices = " or ".join(f"{step:.12g}" for step in sorted({shorter, longer}))
                raise ConfigError("", f"should be {rule}, such as {choices}, not {given:.12g}")
            self.remarks.append(f"The period is {longer:.12g} s, since the default step is not {rule}")
        return longer

    @cached_property
    def model(self) -> Model:
        x0, u0 = self.wiring.at_start()
        n, measured = len(x0), len(self._sensors)
        return Model(
            period=self.period,
            states=[*self._sensors, *(signals.signal(v, {}) for v in self.wiring.states[measured:])],
            sensors=self._sensors,
            inputs=self._inputs,
            input_range=_Commands(self._range, u0),
            C=np.eye(measured, n),
            modes=[Mode(1, "running", Opaque(), Box.everywhere(n))],
            initial=Box.around(x0),
            initial_modes=[1],
            process_noise=Noise(np.zeros(n)),
            sensor_noise=self._noise,
            unsafe=[
                Polyhedron.at_least(row, level) for row, level in zip(self._safe.H, self._safe.h, strict=True)
            ],
        )


class _Commands(Box):
    """A range whose centre, at which actuators rest without a controller, is the inputs' start."""

    def __init__(self, limits: Box, start: Floats) -> None:
        super().__init__(limits.lower, limits.upper)
        self._rest = np.clip(start, self.lower, self.upper)

    @property
    def center(self) -> Floats:
        return self._rest.copy()
