"""The closed loop of one batch: plant, sensors, links, controller, actuators and detectors on one clock."""

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import ClassVar, Self

import numpy as np

from testbed.engine.clock import Clock, Stage
from testbed.engine.contracts import (
    NO_EVENTS,
    Attack,
    Batch,
    ControlLaw,
    Controller,
    Detector,
    Events,
    Guarantee,
    Intruder,
    Link,
    Monitor,
    Observation,
    Plant,
    as_received,
    links_by_signal,
)
from testbed.engine.contracts.control import FAILED, EachRun, period_of, replaces
from testbed.engine.cost import Cost
from testbed.engine.divergence import Cancellation
from testbed.engine.network import Network
from testbed.engine.random import Blend, Stream, Streams
from testbed.engine.referee import Referee
from testbed.engine.status import RunStatus
from testbed.engine.tally import Tally
from testbed.engine.trace import Trace
from testbed.errors import ConfigError, NotApplicable, TestbedError, below, started
from testbed.jit import Floats, Ints, any_nan
from testbed.model.automaton import names
from testbed.model.equations.program import first_reading
from testbed.model.sampling import exact, periods
from testbed.settings import Positive, validated


@dataclass(frozen=True)
class LoopSetup:
    """All that decides a run, apart from its number."""

    plant: Plant
    attack: Attack | None
    detectors: Mapping[str, Detector]
    links: Mapping[str, Link]
    horizon: float
    seed: int
    purpose: str = ""
    """Runs for another purpose, such as training, draw other noise."""
    thresholds: Mapping[str, float] = field(default_factory=dict)
    """Calibrated ones, by detector."""
    guarantees: Mapping[str, Guarantee] = field(default_factory=dict)
    """Those that the runs are checked against, by detector."""
    stop_at_harm: bool = False
    controller: ControlLaw | None = None
    """Set it with `under`."""

    def under(self, controller: ControlLaw | None) -> Self:
        """With this controller, and the plant as it finds it."""
        with below("plant"):
            plant = self.plant.for_controller() if replaces(controller) else self.plant
        return replace(self, plant=plant, controller=controller)


class Loop:
    """Builds every component for the given runs, which raises a ConfigError if one does not fit.
    The first `traced` runs are recorded in full. `step` advances all runs by one sample, and `run` to the
    end.

    time    of the latest sample
    truth   the plant's simulation, and `true_events` what it emitted on the way to that sample
    cost    how well the runs are controlled, if the controller has a reference or weights
    remote  the batch as detectors and attacks get it, behind the links
    lag     samples for which detectors that need them in order wait for the links
    """

    _tally: ClassVar[type[Tally]] = Tally

    def __init__(
        self, scenario: LoopSetup, runs: range | Ints, traced: int = 0, streams: Streams = Stream
    ) -> None:
        self.scenario = scenario
        self.runs = np.arange(runs.start, runs.stop) if isinstance(runs, range) else runs
        with below("plant"):
            self.model = model = scenario.plant.model()
        with below("links"):
            links = links_by_signal(scenario.links, model)
        batch = Batch(model, scenario.horizon, self.runs, scenario.seed, scenario.purpose, links, streams)
        self._batch = batch
        # What is drawn before time 0 follows no script, but a blend must cover every draw.
        self._aside: Streams = streams if isinstance(streams, Blend) else Stream
        self.remote = remote = replace(batch, model=as_received(model, links))
        # A link's rounding widens what an actuator can get, but not what the controller may ask for.
        own = replace(remote.model, input_range=model.input_range) if remote.model is not model else model
        self._control_batch = replace(batch, model=own).part("controller")
        with below("plant"):
            self.truth = scenario.plant.simulation(batch.part("plant"))
        self.controller, self._replaced = self._started(self._control_batch), replaces(scenario.controller)
        with below("controller"):
            cost = scenario.controller and Cost(scenario.controller, model, scenario.horizon, batch.size)
            self.cost = cost if cost and (cost.weighted or cost.tracked) else None
        with below("attack"):
            attack = scenario.attack
            self.intruder = Intruder(batch) if attack is None else attack.launch(remote.part("attack"))
            self.intruder.inspect(self.truth)
        self.tallies: dict[str, Tally] = {}
        for name, detector in scenario.detectors.items():
            with below(f"detectors.{name}"):
                own_batch = remote.part(f"detectors/{name}")
                monitor = started(detector.watch, own_batch, Monitor, "its watch")  # type: ignore[type-abstract]
            self.tallies[name] = self._tally(monitor, model, batch.size, scenario.thresholds.get(name))
        self.referees = {name: Referee(g, model, batch.size) for name, g in scenario.guarantees.items()}
        self.status = RunStatus(model, remote.model, batch.size)
        self._cancellation = None if attack is None else Cancellation(remote.model, batch.size)

        self._samples = model.sampling.count(scenario.horizon)
        self.trace = Trace(model, self.runs[:traced], self._samples) if traced else None
        self._sensor_noise, self._stamp_noise = batch.stream("sensor noise"), batch.stream("stamp noise")
        self._observable = np.array([*(event in model.observable_events for event in model.events), False])
        self._mode_numbers = np.array(model.mode_numbers)
        self._states, self._sensors, self._inputs = map(names, (model.states, model.sensors, model.inputs))
        self._uplink = Network(self._sensors, batch.part("links"), self.reading_at_rest)
        self._downlink = Network(self._inputs, batch.part("links"), self._command_at_rest)
        self.lag = self._uplink.lag(scenario.horizon)
        if self.lag >= self._samples:
            raise ConfigError("links", f"a delay of {self._uplink.latency:g} s is longer than the horizon")
        self._backlog: deque[Observation] = deque(maxlen=self.lag + 1)
        self.time = 0.0
        self.true_events = self._events = self._unread_events = NO_EVENTS
        self._command = _frozen(np.tile(model.input_range.center, (batch.size, 1)))
        self._middle, self._applied = self._command, self._command.copy()
        self._instants: Iterator[int] | None = None

    @np.errstate(over="ignore", invalid="ignore")  # a diverging run is reported in its row
    def step(self) -> bool:
        """Returns whether there was another sample, which is not so past the horizon or once no run is
        left."""
        self._instants = self._instants or self._schedule()
        instant = next(self._instants, None)
        return instant is not None and self._clock.run_through(instant)

    def run(self) -> Self:
        while self.step():
            pass
        return self

    def alarm_due(self, name: str) -> Floats:
        """(runs,): by when the detector's guarantee calls for an alarm if the attack is large enough, which
        includes its wait for the links. It is inf if the run is over by then, or has left the model."""
        due = self.referees[name].due
        if self.lag:
            times = np.append(self.model.sampling.times(self.scenario.horizon), [np.inf] * (self.lag + 1))
            due = times[np.searchsorted(times, due) + self.lag]
        left = self.status.left_at()
        if not self.referees[name].guarantee.assumptions:  # it holds wherever the attack drives the state
            left = np.where(left <= self.intruder.started, left, self.status.left_at(["ranges"]))
        return np.where((due <= self.status.last_sample) & (due < left), due, np.inf)

    @property
    def control_ratio(self) -> Fraction:
        """The controller's period in sample periods; 0 if it has none of its own."""
        period = None if self.controller is None else self.controller.period
        return periods(period or 0.0, self.model.period)

    def _started(self, batch: Batch) -> Controller | None:
        law, model = self.scenario.controller, batch.model
        if law is None or not replaces(law):
            with below("plant"):
                own = self.scenario.plant.controller(batch)
                if own is not None and own.period is not None:
                    validated("controller.period", own.period, Positive)
            return own
        with below("controller"):
            if not model.inputs:
                raise NotApplicable("an input to command, and the plant has none")
            if not model.input_range.radius.any():
                raise NotApplicable("an input to command, and the range of each is a single value")
            made = started(law.controller, batch, Controller, "its method controller")  # type: ignore[type-abstract]
            if made.period is None and law.period is not None:
                made.period = period_of(validated("period", law.period, Positive), model)
            validated("period", made.period, Positive | None)
        return made

    def _schedule(self) -> Iterator[int]:
        """Sets the clock up, and returns the samples' instants. A controller's period is a ratio to the
        plant's, so the ticks are made as fine as that needs."""
        sampling, horizon = self.model.sampling, self.scenario.horizon
        step = self.control_ratio * exact(sampling.period) * sampling.ticks_per_second
        finer = step.denominator
        last = sampling.tick(self._samples - 1) * finer
        self._clock = clock = Clock(sampling.ticks_per_second * finer)

        def samples() -> Iterator[int]:
            if sampling.regular:
                return iter(range(0, last + 1, sampling.tick(1) * finer))
            return (tick * finer for tick in sampling.ticks(horizon))

        before, after = (self._advance, self._sense), (self._actuate, self._detect)
        if not step or (sampling.regular and step == sampling.tick(1)):
            control = () if self.controller is None else (self._control,)
            clock.schedule(Stage.PLANT, samples(), *before, *control, *after)
        else:
            clock.schedule(Stage.PLANT, samples(), *before)
            clock.schedule(Stage.CONTROLLER, range(0, last + 1, step.numerator), self._control)
            clock.schedule(Stage.DETECTORS, samples(), *after)
        return samples()

    def _move(self, time: float) -> None:
        if time > self.time:
            self.truth.advance(self.time, time, self._applied)
        self.time = time

    def _advance(self, time: float) -> None:
        truth = self.truth
        self._move(time)
        truth.blocked.fill(False)
        self.intruder.observe(time, truth, truth.pending()[0])
        events, entered = truth.collect()
        if not self.status.update(time, truth, self.intruder.started):
            self._clock.stop()
        self.true_events = events
        for referee in self.referees.values():
            referee.step(time, self.intruder, truth.mode, events)
        self._events = self.intruder.events(time, self._stamped(events) if len(events) else NO_EVENTS)
        if self.trace:
            self.trace.begin(time, self.status.alive)
            self.trace.put("mode", self._mode_numbers[truth.mode])
            self.trace.put("true", truth.state, self._states)
            self.trace.put("true", truth.disturbance, names(self.model.disturbances))
            self.trace.put_events(events, entered, self._events)

    def _stamped(self, events: Events) -> Events:
        """The observable ones among `events`, with the timestamps that their sensors give them."""
        seen = events.where(self._observable[events.event])
        error = self._stamp_noise.noise(self.model.stamp_noise, seen.run)[:, 0]
        return Events(seen.run, seen.event, seen.time + error)

    def _sense(self, time: float) -> None:
        y = self.truth.outputs()
        y += self._sensor_noise.noise(self.model.sensor_noise)
        watch = self._cancellation if self._cancellation and self._cancellation.reads_sensors else None
        honest = y.copy() if self.trace or watch else y
        self.intruder.sensors(time, y)
        if watch:
            self.status.swamp_noise(watch.on_sensors(honest, y))
        self._uplink.carry(time, y)
        if self.controller is not None and len(self._events):
            self._unread_events = Events.joined([self._unread_events, self._events])
        if self.trace:
            self.trace.put("measured", self._uplink.arrived, self._sensors)
            self.trace.put("attack", y - honest, self._sensors)

    def _control(self, time: float) -> None:
        assert self.controller is not None
        seen = Observation(time, self._uplink.held, self._command, self._unread_events, self._uplink.held_age)
        self._unread_events = NO_EVENTS
        self._command = self._asked(self.controller, seen)
        self.status.commanded(time, self._command)
        if self._replaced and not (finite := np.isfinite(self._command)).all():
            errors = self.controller.errors if isinstance(self.controller, EachRun) else {}
            for run in np.flatnonzero(self.status.alive & ~finite.all(axis=1)).tolist():
                self.truth.stop_run(
                    run, f"{FAILED}: {errors.get(run, 'its command is not finite')}", failed=True
                )

    def _asked(self, controller: Controller, seen: Observation) -> Floats:
        command = np.array(controller.command(seen), dtype=float, order="C")
        if command.shape != self._command.shape:
            raise TestbedError(f"the controller's command has the shape {command.shape}, not (runs, inputs)")
        if self._replaced:
            np.clip(command, self.model.input_range.lower, self.model.input_range.upper, out=command)
        if any_nan(command):  # on a link NaN is a lost packet, which would hide the fault
            command[np.isnan(command)] = np.inf
        return _frozen(command)

    def _actuate(self, time: float) -> None:
        if not self._inputs:
            return
        self._downlink.carry(time, self._command)
        u = self._downlink.held.copy()
        self.intruder.actuators(time, u)
        watch = self._cancellation
        if watch and (watch.reads_sensors or np.count_nonzero(u != self._downlink.held)):
            self.status.swamp_noise(watch.on_actuators(u - self._downlink.held))
        self._applied = self._filled(time, u) if any_nan(u) else u
        if self.trace:
            self.trace.put("command", self._command, self._inputs)
            self.trace.put("applied", self._applied, self._inputs)
            self.trace.put("attack", u - self._downlink.held, self._inputs)

    def _filled(self, time: float, u: Floats) -> Floats:
        """An actuator whose value is suppressed keeps its last."""
        return np.where(np.isnan(u), self._applied if time else self._command_at_rest(), u)

    def reading_at_rest(self) -> Floats:
        """What the sensors read just before time 0: exactly, where the model says what that is."""
        model, y = self.model, self.truth.outputs()
        known = np.broadcast_to(first_reading(model), y.shape)
        certain = np.isclose(y, known, rtol=1e-12, atol=0) | np.isnan(y)
        noise = (
            replace(self._batch, _streams=self._aside)
            .stream("sensor noise at rest")
            .noise(model.sensor_noise)
        )
        return np.where(certain, known, y + noise)

    def _command_at_rest(self) -> Floats:
        """What a second copy of the controller makes of that reading."""
        if (controller := self.fresh_controller(self.runs)) is None:
            return self._middle
        y = _frozen(self.reading_at_rest())
        return self._asked(
            controller, Observation(0.0, y, self._middle, NO_EVENTS, _frozen(np.zeros_like(y)))
        )

    def fresh_controller(self, runs: Ints) -> Controller | None:
        """A controller at time 0 that is no part of the loop."""
        return self._started(self.control_batch(runs))

    def control_batch(self, runs: Ints) -> Batch:
        """What such a controller is made from."""
        return replace(self._control_batch, _runs=runs, _streams=self._aside)

    def _detect(self, time: float) -> None:
        if self.cost:
            self.cost.step(time, self.truth, self._applied, self.status.alive)
            if self.trace and self.cost.tracked:
                wanted = np.tile(self.cost.wanted, (len(self.runs), 1))
                self.trace.put("reference", wanted, self.cost.tracked)
        uplink, backlog = self._uplink, self._backlog
        backlog.append(Observation(time, uplink.surviving, self._downlink.held, self._events))
        for name, tally in self.tallies.items():
            if self.scenario.detectors[name].in_order:
                seen, lag = backlog[0], self.lag
            else:
                seen, lag = Observation(time, uplink.arrived, self._command, self._events, uplink.age), 0
            if lag < len(backlog):
                verdict = tally.step(time, seen, self.status.alive, self.intruder.started)
                if self.trace and verdict is not None:
                    self.trace.put_verdict(name, verdict, tally.monitor.diagnoses, lag)
        if self.scenario.stop_at_harm:
            self.status.stop_harmed()


def _frozen(array: Floats) -> Floats:
    array.setflags(write=False)
    return array
