"""The contract of a controller that a study puts in the place of the plant's own."""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator

from testbed.engine.contracts.batch import Batch
from testbed.engine.contracts.observation import Observation
from testbed.engine.contracts.plant import Controller
from testbed.engine.contracts.sample import Sample
from testbed.engine.goals.arrays import as_data, weight
from testbed.engine.goals.reference import Reference
from testbed.errors import USER_FAULTS, ConfigError, TestbedError, below, described, unknown
from testbed.jit import Floats
from testbed.model import Model
from testbed.model.sampling import exact, periods
from testbed.settings import Component, Positive, settings, validated

Data = Annotated[Any, BeforeValidator(as_data)]
FAILED = "the controller failed"


class ControlLaw(Component, ABC):
    """The base class of what a study takes as its `controller`. Subclass it and write `controller`.

    It holds only settings, and makes a `testbed.Controller` for each batch of runs. The study cuts the
    commands to the inputs' ranges. `SampleController` is the easier way, for one run at a time.

    Every controller takes the keys below. A dataclass gets them as fields. A constructor of your own takes
    them as `**keys`, and passes these on to this one.

    Args:
        reference: What the sensors should read, in their units. By sensor's name a number, or a table
            `[[seconds, value], ...]`. One number stands for all sensors.
        interpolation: Between the times of a table, "hold" the value, which is the default, or join the
            values by "linear" pieces.
        period: Seconds between two commands, at least the sample period, which is the default.
        state_weight: W in the cost x'Wx + u'Uu per sample: a number, a diagonal or a matrix, as lists or by
            state's name. With either weight, the results have a `control_cost`.
        input_weight: U, likewise by input.

    Examples:
        Proportional control of the train's speed:

        >>> import testbed
        >>> from testbed.controllers import ControlLaw
        >>> class Cruising(testbed.Controller):
        ...     def __init__(self, wanted):
        ...         self.wanted = wanted
        ...     def command(self, seen):
        ...         speed = self.wanted(seen.time)[1]
        ...         return speed + 0.5 * (speed - seen.measured[:, 1:])
        >>> class Cruise(ControlLaw):
        ...     def controller(self, batch):
        ...         return Cruising(self.reference_for(batch.model))
        >>> cruise = Cruise(reference={"speed": 0.6})
        >>> results = testbed.Study(plant="train_gate", controller=cruise, runs=1, horizon=20).run(workers=1)
        >>> float(results.traces["true.speed"].tail(50).mean().round(1))
        0.6
    """

    reference: Data = None
    interpolation: Literal["hold", "linear"] = "hold"
    period: Positive | None = None
    state_weight: Data = None
    input_weight: Data = None

    def __init__(
        self,
        *,
        reference: Any = None,
        interpolation: Literal["hold", "linear"] | None = None,
        period: float | None = None,
        state_weight: Any = None,
        input_weight: Any = None,
    ) -> None:
        given = (reference, interpolation, period, state_weight, input_weight)
        for (key, kind), value in zip(_SHARED.items(), given, strict=True):
            if value is not None:  # or else the class's own value holds
                vars(self)[key] = validated(key, value, kind)

    def __init_subclass__(cls, **keys: Any) -> None:
        """A dataclass takes its fields from these annotations. Were this class one itself, a plain subclass
        could not have a constructor of its own."""
        super().__init_subclass__(**keys)
        own = inspect.get_annotations(cls)
        cls.__annotations__ = own | {key: kind for key, kind in _SHARED.items() if key not in own}

    @abstractmethod
    def controller(self, batch: Batch) -> Controller:
        """Start controlling a batch of runs.

        Args:
            batch: The model, the number of runs, the links, and the controller's random streams.

        Returns:
            A new controller. If it has no `period` of its own, it gets this object's.

        Raises:
            NotApplicable: If the model does not fit.
        """

    def reference_for(self, model: Model) -> Callable[[float], Floats]:
        """Read the key `reference`.

        Args:
            model: The plant's model.

        Returns:
            A function from a time in seconds to what the sensors should read then, as (sensors,). A sensor
            without a reference has NaN.
        """
        return reference_of(self, model)


_SHARED = inspect.get_annotations(ControlLaw)


def reference_of(law: ControlLaw, model: Model) -> Reference:
    with below("reference"):
        return Reference(law.reference, law.interpolation == "linear", model)


def weights_of(law: ControlLaw, model: Model) -> tuple[Floats, Floats]:
    """W and U. One that is not given is zero."""
    with below("state_weight"):
        W = weight(law.state_weight, (model.state_names, "state"))
    with below("input_weight"):
        return W, weight(law.input_weight, (model.input_names, "input"))


def period_of(seconds: float | None, model: Model, key: str = "period") -> float:
    """As exactly the number of sample periods that it stands for."""
    if (count := periods(seconds or model.period, model.period)) < 1:
        raise ConfigError(
            key, f"should be at least the sample period of {model.period:g} s, not {seconds:g} s"
        )
    return float(count * exact(model.period))


@settings
class CheckedLaw(ControlLaw):
    """The base of the built-in ones. It repeats the keys for type checkers."""

    reference: Data = None
    interpolation: Literal["hold", "linear"] = "hold"
    period: Positive | None = None
    state_weight: Data = None
    input_weight: Data = None


@settings
class Own(CheckedLaw):
    """The plant's own controller, which a study has by default.

    Name it to score that controller against a `reference` or with weights, as `ControlLaw` describes them.
    The controller itself does not learn of them, and keeps its period.
    """

    def __post_init__(self) -> None:
        if self.period is not None:
            raise ConfigError("period", "of the plant's own controller is among the plant's keys")

    def controller(self, batch: Batch) -> Controller:
        raise NotImplementedError("the plant makes its own controller")


def replaces(law: ControlLaw | None) -> bool:
    """Whether it takes the place of the plant's own controller."""
    return law is not None and not isinstance(law, Own)


class SampleController(ControlLaw):
    """The easiest way to write a controller: subclass this and write `command`, for one sample of one run.

    Each run gets its own deep copy, so keep what you like in `self`. It takes the keys of `ControlLaw`. If
    `command` raises an error, that run ends as diverged, with the error in its row. An error at time 0 stops
    the study.

    Examples:
        >>> import testbed
        >>> from testbed.controllers import SampleController
        >>> class Careful(SampleController):
        ...     def command(self, sample):
        ...         return 0.5 if sample["position"] > 1 else 1.0
        >>> study = testbed.Study(plant="train_gate", controller=Careful(), runs=1, horizon=10)
        >>> study.run(workers=1).traces["command.target_speed"].unique().tolist()
        [1.0, 0.5]
    """

    def start(self, model: Model) -> None:
        """Prepare for a run. It is called once per run, before the first command.

        Args:
            model: The plant's model.

        Raises:
            NotApplicable: If the model does not fit the controller.
        """

    @abstractmethod
    def command(self, sample: Sample) -> ArrayLike | Mapping[str, float]:
        """Compute the next command.

        Args:
            sample: The latest measurements of this run, the `reference`, and the last command.

        Returns:
            One number per input, in its unit: a list, a dict by name, or for a single input just the number.
            An input that a dict leaves out keeps its last command.
        """

    def controller(self, batch: Batch) -> Controller:
        """Make a controller that calls `command` on one copy of this object per run. Do not override it.

        Args:
            batch: The runs to control.
        """
        return EachRun(self, batch)


class Advised(Controller):
    """A built-in controller, which can say when its results are easy to misread."""

    def has_set_point(self) -> bool:
        return False

    @abstractmethod
    def warnings(self) -> list[str]: ...


class EachRun(Controller):
    """`errors` says, by position, why a run's command is NaN."""

    def __init__(self, law: SampleController, batch: Batch) -> None:
        self._model = model = batch.model
        self._copies = [copy.deepcopy(law) for _ in range(batch.size)]
        for own in self._copies:
            own.start(model)
        self._reference, self._inputs = reference_of(law, model), model.input_names
        self._names = [*model.sensor_names, *self._inputs]
        self._taken = np.full((batch.size, len(model.sensors)), -np.inf)
        self.errors: dict[int, str] = {}

    def command(self, seen: Observation) -> Floats:
        age = np.zeros_like(seen.measured) if seen.age is None else seen.age
        taken, before = seen.time - age, self._taken
        missing, self._taken = ~(taken > before + self._model.sampling.slack(seen.time)), taken
        values = zip(self._names, self._reference(seen.time).tolist(), strict=False)
        reference = {name: value for name, value in values if value == value}
        events: dict[int, tuple[tuple[str, float], ...]] = {}
        for run, event, time in zip(
            *(a.tolist() for a in (seen.events.run, seen.events.event, seen.events.time)), strict=True
        ):
            events[run] = (*events.get(run, ()), (self._model.events[event], time))
        u = seen.command.copy()
        for run, own in enumerate(self._copies):
            if run not in self.errors:
                known = seen.measured[run], missing[run], age[run], seen.command[run], events.get(run, ())
                try:
                    _fill(
                        u[run],
                        own.command(Sample(seen.time, *known, self._names, dict(reference))),
                        self._inputs,
                    )
                except MemoryError:
                    raise
                except USER_FAULTS as error:
                    self.errors[run] = str(error) if isinstance(error, TestbedError) else described(error)
                    if not seen.time:
                        raise TestbedError(f"{FAILED}: {self.errors[run]}") from error
        u[list(self.errors)] = np.nan
        return u


def _fill(u: Floats, answer: Any, inputs: Sequence[str]) -> None:
    if isinstance(answer, Mapping):
        for name in answer.keys() - inputs:
            raise TestbedError(unknown("input", name, inputs))
        answer = [answer.get(name, last) for name, last in zip(inputs, u, strict=True)]
    values = np.asarray(answer)
    if values.dtype.kind not in "biuf" or values.size != len(u) or np.isnan(values).any():
        raise TestbedError(f"command should return a number for each of {', '.join(inputs)}, not {answer!r}")
    u[:] = values.ravel()
