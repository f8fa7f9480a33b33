"""The closed loop of one batch: plant, sensors, controller, actuators and detectors on one clock."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from testbed.engine.attack import Attack, Intruder
from testbed.engine.batch import Batch
from testbed.engine.clock import Clock, Stage, periodic
from testbed.engine.detector import Detector
from testbed.engine.events import NO_EVENTS, Events
from testbed.engine.observation import Observation
from testbed.engine.plant import Plant
from testbed.engine.tally import Fate, Tally
from testbed.engine.trace import Trace
from testbed.errors import TestbedError, below
from testbed.jit import Floats
from testbed.model.automaton import names


@dataclass(frozen=True)
class Scenario:
    """All that decides a run, apart from its number."""

    plant: Plant
    attack: Attack | None
    detectors: Mapping[str, Detector]
    horizon: float
    seed: int


class Loop:
    """Builds every component for the given runs, which raises a ConfigError if one does not fit.
    The first `traced` runs are recorded in full."""

    def __init__(self, scenario: Scenario, runs: range, traced: int = 0) -> None:
        self.runs = np.arange(runs.start, runs.stop)
        with below("plant"):
            self.model = model = scenario.plant.model()
            batch = Batch(model, scenario.horizon, self.runs, scenario.seed)
            self._truth = scenario.plant.simulation(batch.part("plant"))
            self._controller = scenario.plant.controller(batch.part("controller"))
        with below("attack"):
            attack = scenario.attack
            self.intruder = Intruder(batch) if attack is None else attack.launch(batch.part("attack"))
        self.tallies: dict[str, Tally] = {}
        for name, detector in scenario.detectors.items():
            with below(f"detectors.{name}"):
                self.tallies[name] = Tally(detector.watch(batch.part(f"detectors/{name}")), batch.size)
        self.fate = Fate(model, batch.size)

        self._horizon = scenario.horizon
        self._samples = periodic(model.period, scenario.horizon)
        self.trace = Trace(model, self.runs[:traced], len(self._samples)) if traced else None
        self._clock = Clock()
        self._noise = batch.stream("sensor noise")
        self._observable = np.array([event in model.observable_events for event in model.events], dtype=bool)
        self._mode_numbers = np.array(model.mode_numbers)
        self._states, self._sensors, self._inputs = map(names, (model.states, model.sensors, model.inputs))
        self._time = 0.0
        self._events = self._unread_events = NO_EVENTS
        self._measured = _frozen(np.full((batch.size, len(model.sensors)), np.nan))
        self._command = _frozen(np.tile(model.input_range.center, (batch.size, 1)))
        self._applied = self._command.copy()

    def run(self) -> None:
        clock = self._clock
        clock.schedule(Stage.PLANT, self._samples, self._advance)
        clock.schedule(Stage.SENSORS, self._samples, self._sense)
        if self._controller is not None:
            period = self._controller.period
            instants = self._samples if period is None else periodic(period, self._horizon)
            clock.schedule(Stage.CONTROLLER, instants, self._control)
        clock.schedule(Stage.ACTUATORS, self._samples, self._actuate)
        clock.schedule(Stage.DETECTORS, self._samples, self._detect)
        with np.errstate(over="ignore", invalid="ignore"):  # a diverging run is reported in its row
            clock.run()

    def _advance(self, time: float) -> None:
        truth = self._truth
        if time > self._time:
            truth.advance(self._time, time, self._applied)
        self._time = time
        events, entered = truth.collect()
        self.intruder.observe(time, truth, events)
        if not self.fate.update(time, truth.state):
            self._clock.stop()
        self._events = events.where(self._observable[events.event]) if len(events) else NO_EVENTS
        if self.trace:
            self.trace.begin(time, self.fate.alive)
            self.trace.put("mode", self._mode_numbers[truth.mode])
            self.trace.put("true", truth.state, self._states)
            self.trace.put_events(events, entered)

    def _sense(self, time: float) -> None:
        y = self._truth.outputs()
        y += self._noise.noise(self.model.sensor_noise)
        honest = y.copy() if self.trace else y
        self.intruder.sensors(time, y)
        self._measured = _frozen(y)
        if self._controller is not None and len(self._events):
            self._unread_events = Events.merged([self._unread_events, self._events])
        if self.trace:
            self.trace.put("measured", y, self._sensors)
            self.trace.put("attack", y - honest, self._sensors)

    def _control(self, time: float) -> None:
        assert self._controller is not None
        seen = Observation(time, self._measured, self._command, self._unread_events)
        self._unread_events = NO_EVENTS
        command = np.array(self._controller.command(seen), dtype=float, order="C")
        if command.shape != self._command.shape:
            raise TestbedError(f"the controller's command has the shape {command.shape}, not (runs, inputs)")
        self._command = _frozen(command)

    def _actuate(self, time: float) -> None:
        self._applied = self._command.copy()
        self.intruder.actuators(time, self._applied)
        if self.trace:
            self.trace.put("command", self._command, self._inputs)
            self.trace.put("attack", self._applied - self._command, self._inputs)

    def _detect(self, time: float) -> None:
        seen = Observation(time, self._measured, self._command, self._events)
        for name, tally in self.tallies.items():
            verdict = tally.step(seen, self.fate.alive, self.intruder.started)
            if self.trace and verdict is not None:
                self.trace.put_verdict(name, verdict, tally.monitor.diagnoses)


def _frozen(array: Floats) -> Floats:
    array.setflags(write=False)
    return array
