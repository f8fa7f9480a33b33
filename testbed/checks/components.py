"""Small named checks that a plant, a controller, an attack or a detector keeps its contract."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, cast

import joblib
import numpy as np
import pyarrow as pa

from testbed.checks.departure import departure
from testbed.config import locate
from testbed.engine.contracts import (
    Attack,
    Batch,
    ControlLaw,
    Detector,
    Events,
    Intruder,
    Link,
    NoGuarantee,
    Plant,
    Simulation,
)
from testbed.engine.contracts.control import FAILED
from testbed.engine.loop import Loop
from testbed.errors import USER_FAULTS, ConfigError, NotApplicable, StudyWarning, described
from testbed.jit import Floats
from testbed.model.automaton import names
from testbed.model.scales import scales
from testbed.recordings.scenario import as_recorded
from testbed.study import pairs
from testbed.study.limits import looked_for
from testbed.study.running import guarantees, learning
from testbed.study.scenario import Scenario

_RUNS, _MOST_SAMPLES, _NAME = 3, 600, "detector"


def check(
    component: Plant | ControlLaw | Attack | Detector,
    plant: Plant | None = None,
    horizon: float | None = None,
) -> None:
    """Check that a plant, controller, attack or detector keeps the testbed's rules. It is made for pytest.

    It checks shapes, that a seed fixes a run, that the runs of a batch are independent, that the future does
    not change the past, that missing samples do no harm, and that a detector's guarantee for a step is not
    below the detection limit. A difference that is only rounding gives a warning.

    Args:
        component: What to check.
        plant: The plant to try any other component on.
        horizon: Seconds per run. By default at most 600 samples.

    Raises:
        AssertionError: With an explanation of each broken rule.
    """
    __tracebackhide__ = True
    broken = [f"{name}: {problem}" for name, problem in checks(component, plant, horizon) if problem]
    if broken:
        raise AssertionError("\n".join([f"{type(component).__name__} breaks its contract", *broken]))


def checks(
    component: object, plant: Plant | None, horizon: float | None = None
) -> Iterator[tuple[str, str | None]]:
    """Each check's name, with its problem or None. Raises NotApplicable if `component` does not fit."""
    trial = _Trial(component, plant, horizon)
    rules: dict[str, Callable[[], str | None]] = {
        "shapes": trial.shapes,
        "shared inputs": trial.shared_inputs,
        "determinism": trial.determinism,
        "independent runs": trial.independence,
        "causality": trial.causality,
    }
    if not isinstance(component, Plant):
        rules["missing samples"] = trial.gaps
    if isinstance(component, Attack):
        rules["declared offset"] = trial.declared_offset
    if isinstance(component, Detector) and type(component).guarantee is not Detector.guarantee:
        rules["guarantee"] = trial.guarantee
    for name, rule in rules.items():
        try:
            problem = rule()
        except ConfigError:
            raise
        except _Fault as fault:
            problem = str(fault)
        except USER_FAULTS as error:
            problem = f"it raised {described(error)}"
        if problem and "read-only" in problem:
            name, problem = (
                "shared inputs",
                f"{problem}. Others see the same arrays, so copy before you change",
            )
        while trial.rounded:
            warnings.warn(f"{name}: {trial.rounded.pop()}", StudyWarning, stacklevel=1)
        yield name, problem
        if problem and name in ("shapes", "shared inputs"):  # the other checks would repeat it
            return


class _Fault(Exception):
    pass


class _Trial:
    def __init__(self, component: object, plant: Plant | None, horizon: float | None) -> None:
        if not isinstance(component, Plant | ControlLaw | Attack | Detector):
            bases = "testbed.SampleDetector, Detector, Attack or Plant, or of a base in testbed.controllers"
            raise ConfigError("", f"{type(component).__name__} should be a subclass of {bases}")
        if (plant := component if isinstance(component, Plant) else plant) is None:
            raise ConfigError("plant", "is needed, to try a controller, an attack or a detector on")
        self._component, self._plant, self._horizon = component, plant, horizon
        self.rounded: list[str] = []
        """The latest difference that was only rounding, in words."""

    @cached_property
    def _scenario(self) -> Scenario:
        plant, component = self._plant, self._component
        horizon = self._horizon or min(plant.horizon, _MOST_SAMPLES * plant.model().period)
        scenario = Scenario(plant, component if isinstance(component, Attack) else None, {}, {}, horizon, 0)
        scenario = as_recorded(scenario).under(component if isinstance(component, ControlLaw) else None)
        if isinstance(component, Detector):
            if learning.learns(component):
                component = learning.fitted(_NAME, component, scenario.training(10))
            scenario = dataclasses.replace(scenario, detectors={_NAME: component})
        return scenario

    @cached_property
    def _first(self) -> pa.Table:
        return self._trace()

    def shapes(self) -> str | None:
        return None if len(self._first) else "no run has a single sample inside the model's domain"

    def shared_inputs(self) -> str | None:
        before = self._shared()  # after a first run, so that caches are filled
        self._trace()
        if self._shared() != before:
            return "a run changed the component itself. Keep a run's state in the object made for its batch"
        return None

    def determinism(self) -> str | None:
        if where := self._difference(self._first, self._trace()):
            return f"the same runs differ the second time, {where}. Use batch.stream, and no global state"
        return None

    def independence(self) -> str | None:
        for run in (0, _RUNS - 1):
            among = self._first.filter(self._first["run"].to_numpy() == run)
            if where := self._difference(among, self._trace(range(run, run + 1))):
                return f"a run differs when it is alone in its batch, {where}. Nothing may mix the run axis"
        return None

    def causality(self) -> str | None:
        """A different future must leave the past as it was."""
        middle = self._scenario.horizon / 2
        for other in (self._trace(push=-1.0), self._first):
            past = (table.filter(table["time"].to_numpy() < middle) for table in (other, self._trace()))
            if where := self._difference(*past):
                return f"what happens from {middle:g} s on changes the past, {where}"
        return None

    def gaps(self) -> str | None:
        try:
            self._trace(links={"sensors": Link(loss=0.3)} if self._plant.model().sensors else {})
        except NotApplicable:
            return None
        except _Fault as fault:
            held = isinstance(self._component, ControlLaw)
            return f"{fault}. A missing sample {'shows in `age`' if held else 'is NaN in `measured`'}"
        return None

    def declared_offset(self) -> str | None:
        """Guarantees are stated for what `Attack.offset` declares, until the attack first pauses."""
        scenario, model = self._scenario, self._plant.model()
        try:
            offset = cast(Attack, scenario.attack).offset(model, scenario.horizon)
        except NoGuarantee:
            return None
        loop, sizes = scenario.loop(range(1), traced=1), []
        while loop.step():
            sizes.append(abs(loop.intruder.magnitude()[0]))
        assert loop.trace is not None
        trace = loop.trace.samples().to_pandas()
        elapsed, size = trace["time"].to_numpy() - loop.intruder.started[0], np.array(sizes[: len(trace)])
        acting = (elapsed >= 0) & ~np.logical_or.accumulate((elapsed >= 0) & np.isnan(size))
        least, most = (
            size * offset.profile(elapsed + lead) for lead in (0, max(model.intervals or [model.period]))
        )
        for name in (*offset.sensors, *offset.actuators):
            added, value = (
                trace[f"attack.{name}"],
                trace.get(f"measured.{name}", trace.get(f"applied.{name}")),
            )
            slack = 1e-6 * most + 1e-12 * value.abs()
            wrong = acting & ((offset.sign * added < least - slack) | (offset.sign * added > most + slack))
            if wrong[k := wrong.idxmax()]:
                return (
                    f"at {trace['time'][k]:g} s it adds {added[k]:.4g} to {name}, but its method `offset` "
                    f"declares {offset.sign * least[k]:.4g}. Detectors would be held to guarantees that do "
                    "not apply. Correct that method, or delete it"
                )
        return None

    def guarantee(self) -> str | None:
        """Against the detection limit of a step on the first sensor, and of one on the first input."""
        model, detector = self._plant.model(), self._scenario.detectors[_NAME]
        start = self._scenario.horizon / 10
        for signal in names([*model.sensors[:1], *model.inputs[:1]]):
            attack = locate("attacks.Bias")(signal=signal, start=start)
            scenario = dataclasses.replace(self._scenario, attack=attack)
            offset = guarantees.offset_of(scenario, model)
            stated = guarantees.answer(detector, scenario, model, offset)
            if isinstance(offset, str) or isinstance(stated, str):
                continue
            pair = looked_for(scenario, offset, stated.promises, above=stated.magnitude)
            if isinstance(pair, str) or pair.magnitude <= stated.magnitude:
                continue
            if (
                pairs.verdict(pair, dataclasses.replace(scenario, guarantees={_NAME: stated}), _NAME)
                == "missed"
            ):
                return (
                    f"it promises an alarm above {stated.magnitude:.6g}, and misses a step of "
                    f"{pair.magnitude:.6g} on {signal}, which gives the same readings as a run without it "
                    f"until {pair.deadline:g} s. A study with attack=bias attack.signal={signal} "
                    f"attack.start={start:g} shows the two runs"
                    + ". This assumes that the plant's simulation keeps to its model"
                    * pair.unchecked
                )
        return None

    def _shared(self) -> str | None:
        try:
            scenario = self._scenario
            return joblib.hash(
                [scenario.plant, scenario.controller, scenario.attack, dict(scenario.detectors)]
            )
        except Exception:  # it holds something that only the workers' pickler can take
            return None

    def _difference(self, one: pa.Table, other: pa.Table) -> str | None:
        """Where two traces first differ by more than rounding."""
        if one.equals(other):
            return None
        model = self._plant.model()
        scale, floors = scales(model), dict[str, float]()
        for prefixes, signals, sizes in (
            (["true"], model.states, scale.states),
            (["measured"], model.sensors, scale.sensors),
            (["command", "applied"], model.inputs, scale.inputs),
        ):
            floors |= {
                f"{p}.{name}": s for p in prefixes for name, s in zip(names(signals), sizes, strict=True)
            }
        found = departure(one, other, floors)
        if found is None or found.real:
            return None if found is None else f"by more than rounding, {found.place}"
        self.rounded = [f"runs differ only by rounding, {found.place}. Last bits may vary with the batch"]
        return None

    def _trace(
        self, runs: range = range(_RUNS), push: float = 1.0, links: Mapping[str, Link] | None = None
    ) -> pa.Table:
        scenario = self._scenario
        attack = _Probe(scenario.attack, push, isinstance(self._component, Plant))
        loop = Loop(dataclasses.replace(scenario, attack=attack, links=links or {}), runs, traced=len(runs))
        published = _content(scenario.plant.model())
        loop.run()
        for tally in loop.tallies.values():
            if len(failed := np.flatnonzero(np.isfinite(tally.failed_at))):
                run = int(failed[np.argmin(tally.failed_at[failed])])
                raise _Fault(f"in run {runs[run]} at {tally.failed_at[run]:g} s: {tally.reason(run)}")
        if isinstance(self._component, ControlLaw):
            for run, reason in loop.status.reasons.items():
                if reason.startswith(FAILED):
                    raise _Fault(f"in run {runs[run]} at {loop.status.last_sample[run]:g} s {reason}")
        if _content(loop.model) != published:
            raise _Fault("it changed the model, which is read-only")
        assert loop.trace is not None
        return loop.trace.samples()


class _Probe(Attack):
    """Disturbs the second half of each run, so that there is something to react to. It runs the attack under
    test after itself, and watches what that may not do."""

    def __init__(self, attack: Attack | None, push: float, on_plant: bool) -> None:
        self.attack, self.push, self.on_plant = attack, push, on_plant

    def launch(self, batch: Batch) -> Intruder:
        return _Prober(self, batch)


class _Prober(Intruder):
    def __init__(self, probe: _Probe, batch: Batch) -> None:
        super().__init__(batch)
        self._inner = Intruder(batch) if probe.attack is None else probe.attack.launch(batch)
        self._from, self._on_plant, self._runs = batch.horizon / 2, probe.on_plant, batch.size
        model, scale = batch.model, scales(batch.model)
        noise = np.maximum(model.sensor_noise.bound, model.resolution)
        self._on_sensors = probe.push * np.where(noise > 0, 5 * noise, 0.1 * scale.sensors)
        self._on_inputs = probe.push * 0.01 * scale.inputs
        self._shapes = {"state": (batch.size, len(batch.model.states)), "mode": (batch.size,)}

    def inspect(self, truth: Simulation) -> None:
        self._inner.inspect(truth)

    def observe(self, time: float, truth: Simulation, events: Events) -> None:
        for name, shape in self._shapes.items():
            if np.shape(getattr(truth, name)) != shape:
                raise _Fault(
                    f"the {name} should have the shape {shape}, not {np.shape(getattr(truth, name))}"
                )
        state, mode, count = truth.state.copy(), truth.mode.copy(), len(events)
        self._inner.observe(time, truth, events)
        if np.shape(self._inner.started) != (self._runs,):
            raise _Fault(
                f"`started` should have the shape {(self._runs,)}, not {np.shape(self._inner.started)}"
            )
        if len(truth.pending()[0]) == count and not np.array_equal(state, truth.state, equal_nan=True):
            raise _Fault("it changed the true state, which is read-only but for `force`")
        self._only_after_start(time, mode, truth.mode)

    def events(self, time: float, events: Events) -> Events:
        return self._inner.events(time, events)

    def sensors(self, time: float, y: Floats) -> None:
        if time >= self._from and not self._on_plant:
            y += self._on_sensors
        honest = y.copy()
        self._inner.sensors(time, y)
        self._only_after_start(time, honest, y)

    def actuators(self, time: float, u: Floats) -> None:
        if time >= self._from and self._on_plant:
            u += self._on_inputs
        honest = u.copy()
        self._inner.actuators(time, u)
        self._only_after_start(time, honest, u)

    def _only_after_start(self, time: float, honest: Any, given: Any) -> None:
        waiting = self._inner.started > time
        if not np.array_equal(honest[waiting], given[waiting], equal_nan=True):
            raise _Fault(f"it acts at {time:g} s, before `started`, so true alarms would count as false")


def _content(model: Any) -> str:
    def arrays(node: Any) -> Iterator[bytes]:
        if isinstance(node, np.ndarray):
            yield node.tobytes()
        elif isinstance(node, list | tuple | dict):
            for item in node.values() if isinstance(node, dict) else node:
                yield from arrays(item)
        elif hasattr(node, "__dict__") and not callable(node):
            yield from arrays(vars(node))

    return joblib.hash(list(arrays([getattr(model, field.name) for field in dataclasses.fields(model)])))
