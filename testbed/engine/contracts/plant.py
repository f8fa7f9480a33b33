"""The contract of a plant: a published model, a simulation of the truth, and a controller."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from testbed.engine.contracts.batch import Batch
from testbed.engine.contracts.events import FORCED, NO_EVENTS, Events
from testbed.engine.contracts.observation import Observation
from testbed.jit import Bools, Floats, Ints, apply
from testbed.model import Model, NonlinearReset
from testbed.model.equations.program import Program, program
from testbed.model.equations.tape import SLACK
from testbed.settings import Component

if TYPE_CHECKING:  # it would import pandas
    from testbed.tables.recorded import Recorded


class Simulation(ABC):
    """The true state of a plant in a batch of runs. Only the engine and attacks see it.

    `DiscreteSimulation` and `ContinuousSimulation` follow the model's own equations. For other dynamics,
    subclass this and write `advance`.

    Args:
        batch: The runs to simulate.
        x0: The state at time 0, as (states,) for all runs or (runs, states).
        mode: The number of the mode at time 0.

    Attributes:
        model: The plant's model.
        state: (runs, states), in the states' units.
        mode: (runs,): each run's mode as a position in `model.modes`, which is not its number.
        disturbance: (runs, disturbances): the values in force from the current sample on.
        blocked: (runs, transitions) of bool: set by an attack. `advance` must not take these.

    Examples:
        A tank that drains by Torricelli's law, with one Euler step per sample:

        >>> import numpy as np
        >>> import testbed
        >>> class Draining(testbed.Simulation):
        ...     def __init__(self, batch):
        ...         super().__init__(batch, x0=[1.0], mode=1)
        ...         self.stream = batch.stream("process noise")
        ...     def advance(self, start, end, u):
        ...         w = self.stream.noise(self.model.process_noise)
        ...         self.state += (end - start) * (u - 0.1 * np.sqrt(self.state.clip(0)) + w)
    """

    switchable: ClassVar[bool] = True
    """Whether an attack can force or block a change of mode."""

    def __init__(self, batch: Batch, x0: ArrayLike, mode: int) -> None:
        """Start at `x0`, of shape (states,) or (runs, states), in the mode numbered `mode`."""
        self.model = model = batch.model
        self.state: Floats = np.empty((batch.size, len(model.states)))
        self.state[:] = np.asarray(x0, dtype=float)
        self.mode: Ints = np.full(batch.size, model.mode_index(mode))
        self.disturbance: Floats = np.zeros((batch.size, len(model.disturbances)))
        self.blocked: Bools = np.zeros((batch.size, len(model.transitions)), dtype=bool)
        self._event = np.array([model.event_index(t.event) for t in model.transitions], dtype=np.int64)
        self._target = np.array([model.mode_index(t.target) for t in model.transitions], dtype=np.int64)
        self._taken: list[tuple[Events, Ints]] = []
        self._stops: dict[int, tuple[str, bool]] = {}
        self._entered: Floats = np.zeros(batch.size)
        """When each run entered its mode."""
        self._peak: Floats = np.abs(self.state)
        """The largest that each state has been, where a simulation keeps track of that."""

    @abstractmethod
    def advance(self, start: float, end: float, u: Floats) -> None:
        """Move `state` and `mode` on by one sample, and `take` or `emit` the transitions on the way.

        Args:
            start: The time of the last sample, in seconds.
            end: The time of the new one.
            u: (runs, inputs): what the actuators apply, held from `start` to `end`.
        """

    def outputs(self) -> Floats:
        """Read the sensors without noise. Override this if the model does not say what they read.

        Returns:
            A new array (runs, sensors), to which the engine adds the noise.
        """
        if self.model.modes[0].readings:
            y = self._program.sensors.values(self.mode, self.state, slack=self._slack())
        else:
            y = apply(self.model.C, self.state)
        if self.model.disturbances:
            y += apply(self.model.D, self.disturbance)
        return y

    def force(self, runs: Ints, mode: int, time: float) -> None:
        """Put some runs into a mode now, whatever the guards say. Attacks call this.

        Where the model has a transition into that mode, it is taken, with its reset and its event.

        Args:
            runs: Positions in the batch. Those that are in the mode already are left alone.
            mode: The mode's number.
            time: The time of this sample, in seconds.
        """
        model, target = self.model, self.model.mode_index(mode)
        ways = np.full(len(model.modes), -1)
        for k, transition in reversed(list(enumerate(model.transitions))):
            if transition.target == mode:
                ways[model.mode_index(transition.source)] = k
        runs = runs[self.mode[runs] != target]
        way = ways[self.mode[runs]]
        self.take(runs[way >= 0], way[way >= 0], time)
        rest = runs[way < 0]
        self.mode[rest], self._entered[rest] = target, time
        forced = Events(rest, np.full(len(rest), FORCED), np.full(len(rest), time))
        self._taken.append((forced, self.mode[rest]))

    def take(self, runs: Ints, transitions: Ints, time: float) -> None:
        """Make some runs take a transition now: reset the state, enter the mode, and emit the event.

        Args:
            runs: Positions in the batch, each at most once.
            transitions: For each of them, a position in `model.transitions`.
            time: The time of the switch, in seconds.
        """
        for k in np.unique(transitions):
            reset, these = self.model.transitions[k].reset, runs[transitions == k]
            if isinstance(reset, NonlinearReset):
                which, slack = np.full(len(these), k), self._slack()[these]
                following = self._program.resets.values(which, self.state[these], slack=slack)
                self._stop_undefined("a reset", following, these)
                self.state[these] = following
            elif reset is not None:
                self.state[these] = apply(reset.A, self.state[these]) + reset.c
        self.mode[runs], self._entered[runs] = self._target[transitions], time
        self.emit(runs, transitions, time)

    def emit(self, runs: Ints, transitions: Ints, times: ArrayLike, entered: Ints | None = None) -> None:
        """Report transitions whose change of `state` and `mode` you have made yourself.

        Args:
            runs: Positions in the batch. The entries of one run must be in order of time.
            transitions: For each of them, a position in `model.transitions`.
            times: The true times in seconds: one for all, or one each.
            entered: For each, the position of the mode entered, if that is not the transition's target.
        """
        stamps = np.array(np.broadcast_to(np.asarray(times, dtype=float), runs.shape))
        entered = self._target[transitions] if entered is None else entered
        self._taken.append((Events(runs, self._event[transitions], stamps), entered))

    def stop_run(self, run: int, reason: str, *, failed: bool = False) -> None:
        """End one run early. Call this in `advance` for a run that cannot reach `end`.

        Its last sample is then the one at `start`.

        Args:
            run: Its position in the batch.
            reason: Why, for the column `error` of its rows.
            failed: Whether its status is "diverged", and not "ended".
        """
        self._stops[run] = (reason, failed)

    def pending(self) -> tuple[Events, Ints]:
        """Look at the events since the last sample, and leave them in place.

        Returns:
            The events, and for each the position of the mode that it entered.
        """
        if not self._taken:
            return NO_EVENTS, NO_EVENTS.run
        events, entered = zip(*self._taken, strict=True)
        return Events.joined(events), np.concatenate(entered)

    def collect(self) -> tuple[Events, Ints]:
        """Return what `pending` does, and forget it. The engine calls this once per sample."""
        found, self._taken = self.pending(), []
        return found

    @cached_property
    def _program(self) -> Program:
        return program(self.model)

    def _slack(self) -> Floats:
        return SLACK * np.fmax(self._peak, np.abs(self.state))

    def _stop_undefined(self, what: str, values: Floats, runs: Ints | None = None) -> None:
        """Fail each run whose row of `values`, which were computed from its state, is not finite."""
        if not np.isfinite(values).all():
            rows = np.flatnonzero(~np.isfinite(values).all(axis=1))
            runs = rows if runs is None else runs[rows]
            for run in runs[np.isfinite(self.state[runs]).all(axis=1)].tolist():
                self._fail(run, undefined(what))

    def _fail(self, run: int, reason: str) -> None:
        """`reason` has a place for the run's state. Only a run's first failure counts."""
        if run not in self._stops:
            pairs = [f"{s.name} = {x:.4g}" for s, x in zip(self.model.states, self.state[run], strict=True)]
            where = ", ".join(pairs[:8]) + ", ..." * (len(pairs) > 8)
            if len(self.model.modes) > 1:
                where += f" in mode {self.model.mode_numbers[self.mode[run]]}"
            self.stop_run(run, reason.format(where), failed=True)


def undefined(what: str) -> str:
    return (
        f"{what} has no finite value at {{}}. Look for a root or logarithm of a negative number, a division "
        "by zero or an overflow. A root that should stop at zero is sqrt(max(x, 0))"
    )


class Controller(ABC):
    """A feedback law for a batch of runs. Subclass it and write `command`.

    `Plant.controller` returns it, or the `ControlLaw` that a study has as its `controller`. It sees only what
    arrives from the sensors, so a falsified measurement moves the plant.

    Attributes:
        period: Seconds between two commands. By default it runs at every sample.

    Examples:
        Proportional control of the first sensor towards 2:

        >>> import numpy as np
        >>> import testbed
        >>> class Proportional(testbed.Controller):
        ...     def command(self, seen):
        ...         return 0.5 * (2.0 - seen.measured[:, :1])
        >>> seen = testbed.Observation(0.0, np.array([[1.0]]), np.zeros((1, 1)), testbed.Events.joined([]))
        >>> Proportional().command(seen).tolist()
        [[0.5]]
    """

    period: float | None = None

    @abstractmethod
    def command(self, seen: Observation) -> Floats:
        """Compute the next command.

        Args:
            seen: The latest value received from each sensor, and the events since the last call. Before a
                sensor's first value arrives, it holds a reading of the plant at its start.

        Returns:
            A new array (runs, inputs) in the inputs' units, which holds until the next call. Keep it within
            `model.input_range`.
        """


@dataclass(frozen=True)
class Panel:
    """One plot in the picture of a run. `Plant.panels` lists them.

    Attributes:
        label: The text on the vertical axis, such as "speed (m/s)".
        columns: The columns of the trace to draw, such as "true.speed" and "measured.speed".
        levels: Horizontal lines by name, such as a safety limit.
        x: The column on the horizontal axis.
        x_label: The text on that axis.
    """

    label: str
    columns: Sequence[str]
    levels: Mapping[str, float] = field(default_factory=dict)
    x: str = "time"
    x_label: str = "time (s)"


class Plant(Component, ABC):
    """The base class of all plants. Subclass it and write `model` and `simulation`.

    A plant holds only settings, so one object serves any number of batches. Its constructor's arguments are
    config keys, and can be swept. For equations, `plants.AffinePlant` needs no class at all.

    Attributes:
        horizon: Seconds per run, unless the study says otherwise.

    Examples:
        A room that cools by a tenth of its excess temperature in each minute:

        >>> import testbed
        >>> from testbed.model import AffineMap, Box, Mode, Model, Noise, Signal
        >>> class Room(testbed.Plant):
        ...     horizon = 120.0
        ...     def model(self):
        ...         return Model(
        ...             period=60.0,
        ...             states=[Signal("excess", "K")],
        ...             sensors=[Signal("excess", "K")],
        ...             C=[[1.0]],
        ...             modes=[Mode(1, "cooling", AffineMap(A=[[0.9]]), Box.everywhere(1))],
        ...             initial=Box.around([10.0]),
        ...             initial_modes=[1],
        ...             process_noise=Noise([0.0]),
        ...             sensor_noise=Noise([0.1]),
        ...         )
        ...     def simulation(self, batch):
        ...         return testbed.DiscreteSimulation(batch, x0=[10.0], mode=1)
        >>> study = testbed.Study(plant=Room(), detectors=[testbed.detectors.Residual()], runs=1)
        >>> study.run(workers=1).traces["true.excess"].round(2).tolist()
        [10.0, 9.0, 8.1]
    """

    horizon: ClassVar[float] = 100.0

    @abstractmethod
    def model(self) -> Model:
        """Describe the plant to detectors and attacks.

        Returns:
            Its signals, modes, equations, noise bounds and unsafe regions.
        """

    @abstractmethod
    def simulation(self, batch: Batch) -> Simulation:
        """Start simulating a batch of runs.

        Args:
            batch: The model, the number of runs, and the plant's random streams.

        Returns:
            A new simulation at time 0.
        """

    def controller(self, batch: Batch) -> Controller | None:
        """Start the plant's controller for a batch of runs.

        Args:
            batch: The model, the number of runs, and the controller's random streams.

        Returns:
            A new controller, or None. Without one, each input rests at the middle of its range.
        """
        return None

    def for_controller(self) -> "Plant":
        """Give the plant as a study's `controller` finds it, which takes the place of the plant's own.

        Override this if the model depends on whether there is a controller. By default it is this plant.
        """
        return self

    def remarks(self) -> Sequence[str]:
        """List what a reader of the results must be told, such as what was assumed about a file.

        Returns:
            Sentences, which are printed and stored with the results.
        """
        return ()

    def recorded(self) -> "Recorded | None":
        """Give the data, if this plant only plays a recording back. A simulated plant returns None."""
        return None

    def breach(self) -> str | None:
        """Say how the simulated plant differs from its model under these settings.

        Any such difference voids every guarantee.

        Returns:
            A clause such as "the true parameters lie outside their bounds", or None if the model is true.
        """
        return None

    def panels(self) -> Sequence[Panel]:
        """Say how the report draws a run.

        Returns:
            The plots. By default there is one for each state, with the sensor of the same name.
        """
        model = self.model()
        units = {signal.name: signal.unit for signal in (*model.states, *model.sensors)}
        kinds = {"true": model.states, "measured": model.sensors}
        return [
            Panel(
                f"{name} ({unit})" if unit else name,
                [f"{kind}.{name}" for kind, signals in kinds.items() if any(s.name == name for s in signals)],
            )
            for name, unit in units.items()
        ]
