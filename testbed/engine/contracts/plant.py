"""The contract of a plant: a published model, a simulation of the truth, and a controller."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from testbed.engine.contracts.batch import Batch
from testbed.engine.contracts.events import FORCED, NO_EVENTS, Events
from testbed.engine.contracts.observation import Observation
from testbed.jit import Bools, Floats, Ints, apply
from testbed.model import Model
from testbed.settings import Component

if TYPE_CHECKING:  # it would import pandas
    from testbed.tables.recorded import Recorded


class Simulation(ABC):
    """The truth of a batch of runs. Only the engine and attacks see it.

    state        (runs, states)
    mode         (runs,), positions in `model.modes`
    disturbance  (runs, disturbances), in force from the current sample on
    blocked      (runs, transitions): set by an attack; `advance` must not take these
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

    @abstractmethod
    def advance(self, start: float, end: float, u: Floats) -> None:
        """Move `state` and `mode` from time `start` to `end` under the held input `u` (runs, inputs), and
        `take` or `emit` the transitions on the way."""

    def outputs(self) -> Floats:
        """A new array (runs, sensors) of what noiseless sensors would read."""
        y = apply(self.model.C, self.state)
        if self.model.disturbances:
            y += apply(self.model.D, self.disturbance)
        return y

    def force(self, runs: Ints, mode: int, time: float) -> None:
        """Put `runs` into the mode numbered `mode` now, whatever the guards say: by the model's transition,
        with its reset and its event, where there is one."""
        model, target = self.model, self.model.mode_index(mode)
        ways = np.full(len(model.modes), -1)
        for k, transition in reversed(list(enumerate(model.transitions))):
            if transition.target == mode:
                ways[model.mode_index(transition.source)] = k
        runs = runs[self.mode[runs] != target]
        way = ways[self.mode[runs]]
        self.take(runs[way >= 0], way[way >= 0], time)
        rest = runs[way < 0]
        self.mode[rest] = target
        forced = Events(rest, np.full(len(rest), FORCED), np.full(len(rest), time))
        self._taken.append((forced, self.mode[rest]))

    def take(self, runs: Ints, transitions: Ints, time: float) -> None:
        """Make each of `runs` take its transition now: reset the state, enter the mode, emit the event."""
        for k in np.unique(transitions):
            if (reset := self.model.transitions[k].reset) is not None:
                these = runs[transitions == k]
                self.state[these] = apply(reset.A, self.state[these]) + reset.c
        self.mode[runs] = self._target[transitions]
        self.emit(runs, transitions, time)

    def emit(self, runs: Ints, transitions: Ints, times: ArrayLike, entered: Ints | None = None) -> None:
        """Log that each run took a transition (a position in `model.transitions`) at its true time.
        The entries of one run must be in order."""
        stamps = np.array(np.broadcast_to(np.asarray(times, dtype=float), runs.shape))
        entered = self._target[transitions] if entered is None else entered
        self._taken.append((Events(runs, self._event[transitions], stamps), entered))

    def stop_run(self, run: int, reason: str, *, failed: bool = False) -> None:
        """Call this in `advance` for a run (a position in the batch) that cannot reach `end`. Its last sample
        is the one at `start`. It has ended, or with `failed` it has diverged, and its rows say why."""
        self._stops[run] = (reason, failed)

    def pending(self) -> tuple[Events, Ints]:
        """The events emitted since the last `collect`, and the mode that each one entered."""
        if not self._taken:
            return NO_EVENTS, NO_EVENTS.run
        events, entered = zip(*self._taken, strict=True)
        return Events.joined(events), np.concatenate(entered)

    def collect(self) -> tuple[Events, Ints]:
        found, self._taken = self.pending(), []
        return found


class Controller(ABC):
    """A feedback law for a batch of runs. It runs every `period` seconds, or else at every sample."""

    period: float | None = None

    @abstractmethod
    def command(self, seen: Observation) -> Floats:
        """A new array (runs, inputs), which holds until the next call. `seen` has the latest value received
        from each sensor (before the first, a reading of the plant at its start), and the events since the
        last call."""


@dataclass(frozen=True)
class Panel:
    """One plot in the picture of a run: trace columns against time, or against the column `x`."""

    label: str
    columns: Sequence[str]
    levels: Mapping[str, float] = field(default_factory=dict)
    """Named horizontal lines."""
    x: str = "time"
    x_label: str = "time (s)"


class Plant(Component, ABC):
    """The settings of a plant. It holds no state, so one object serves any number of batches."""

    horizon: ClassVar[float] = 100.0
    """Seconds per run, unless the study says otherwise."""

    @abstractmethod
    def model(self) -> Model:
        """What detectors and attacks may know."""

    @abstractmethod
    def simulation(self, batch: Batch) -> Simulation:
        """The truth at time 0."""

    def controller(self, batch: Batch) -> Controller | None:
        """Without a controller, the inputs rest at the middle of their range."""
        return None

    def remarks(self) -> Sequence[str]:
        """What a reader of the results must be told, such as what was assumed about a file."""
        return ()

    def recorded(self) -> "Recorded | None":
        """The data, if this plant only plays it back."""
        return None

    def breach(self) -> str | None:
        """How the truth departs from the published model under these settings, if it does. That voids every
        guarantee."""
        return None

    def panels(self) -> Sequence[Panel]:
        """How the report draws a run: by default each state, with the sensor of the same name."""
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
