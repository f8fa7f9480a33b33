"""The detector `matched`: its settings, and its monitor."""

import copy
import math
from dataclasses import dataclass, fields
from typing import Annotated, Any, ClassVar

from pydantic import Field

from testbed.detectors.matched.bank import Bank
from testbed.detectors.matched.checker import Checker
from testbed.detectors.matched.design import Designer, designer, relies_on
from testbed.detectors.matched.diagnosis import Diagnoser
from testbed.detectors.matched.guarantee import guarantee
from testbed.detectors.matched.system import Shape
from testbed.digests import digest
from testbed.engine.contracts import (
    Assumption,
    Batch,
    Detector,
    Guarantee,
    Monitor,
    Observation,
    Offset,
    Verdict,
)
from testbed.errors import ConfigError, NotApplicable, unknown
from testbed.model import Model
from testbed.model.sampling import periods
from testbed.settings import Count, NonNegative, Positive, settings

_MOST_WORK = 1000
"""States times signals."""
_OLDEST = 8
"""In windows: the longest that an offset may have lasted when its signal is named."""


@settings
class Matched(Detector):
    """A bank of linear tests, each of which is the best against a bias or a ramp on one signal.

    A test is a weighted sum of the latest readings and commands. It has a limit that the sum keeps in every
    attack-free run. The score is the largest sum over its limit, so a score above 1 is an alarm. The detector
    then names the signal whose offset explains all sums best, unless another explains them nearly as well.

    Choose it when the noise is bounded and you want the strongest guarantee. On a known affine model that is
    within 5% of the limit of detection, which no detector without false alarms can beat.

    It takes affine modes, with switches, disturbances and parameters in intervals, and the Lur'e form. It
    raises no false alarm while the noise keeps its bounds. A test that lacks a lost reading is left out.

    Args:
        signals: The sensors and actuators that tests are made for; by default each. An entry that is a list
            stands for one offset on all of its signals at once.
        rises: Further profiles beside the step and the ramp: biases that grow within so many seconds.
        window: The most samples after an offset's start, and before it, that a test reads.
        within: The latest deadline of its guarantee, in seconds after the first attacked sample. By default
            it is the one that gives the smallest magnitude. It changes no alarm.

    Examples:
        >>> import testbed
        >>> from attacks import Bias
        >>> from plants import TrainGate
        >>> from testbed.detectors import Matched
        >>> setup = dict(plant=TrainGate(), attack=Bias(size=0.5, start=2), runs=2, horizon=3)
        >>> results = testbed.Study(**setup, detectors=[Matched(window=4)]).run(workers=1)
        >>> results.runs.diagnosis.tolist(), results.summary.guarantee.round(2).tolist()
        (['position', 'position'], [0.44])
    """

    in_order: ClassVar[bool] = True
    _costly: ClassVar[bool] = True
    _kept: ClassVar["_Kept | None"] = None

    signals: (
        Annotated[tuple[str | Annotated[tuple[str, ...], Field(min_length=1)], ...], Field(min_length=1)]
        | str
        | None
    ) = None
    rises: tuple[Positive, ...] = ()
    window: Annotated[Count, Field(le=4096)] = 512
    within: NonNegative | None = None

    def watch(self, batch: Batch) -> Monitor:
        model, checker = batch.model, self._checker(batch)
        groups = list(dict.fromkeys([*self._groups(model), *zip([*model.sensor_names, *model.input_names])]))
        longest = min(_OLDEST * self.window, model.sampling.count(batch.horizon))
        diagnoser = Diagnoser(checker, self._shapes(model, groups), len(groups), longest)
        return _Monitor(checker, diagnoser, ["+".join(group) for group in groups])

    def relies_on(self, model: Model) -> tuple[Assumption, ...]:
        return relies_on(model)

    def guarantee(self, model: Model, offset: Offset) -> Guarantee:
        design = self._designer(model, (1.0,) * len(model.sensors))
        return guarantee(model, design.bank, offset, self.window, self.within)

    def _ready(self, batch: Batch) -> "Matched":
        model, strides, ready = batch.model, _strides(batch), copy.copy(self)
        design, samples = self._designer(model, strides), model.sampling.count(batch.horizon)
        object.__setattr__(ready, "_kept", _Kept(_key(model, strides), samples, design.bank(samples), design))
        return ready

    def _checker(self, batch: Batch) -> Checker:
        model, strides, kept = batch.model, _strides(batch), self._kept
        samples = model.sampling.count(batch.horizon)
        fits = kept and kept.samples == samples and kept.key == _key(model, strides)
        bank = kept.bank if kept and fits else self._designer(model, strides).bank(samples)
        if not bank.tests:
            raise NotApplicable("readings that the model predicts within some bound")
        return Checker(bank, batch.size, samples)

    def _designer(self, model: Model, strides: tuple[float, ...]) -> Designer:
        if self._kept and self._kept.designer and self._kept.key == _key(model, strides):
            return self._kept.designer
        return designer(model, self._shapes(model, self._groups(model)), self.window, strides)

    def _groups(self, model: Model) -> list[tuple[str, ...]]:
        known = [*model.sensor_names, *model.input_names]
        if not model.sensors:
            raise NotApplicable("a sensor")
        entries = [self.signals] if isinstance(self.signals, str) else self.signals or known
        groups = list(dict.fromkeys((entry,) if isinstance(entry, str) else entry for entry in entries))
        for name in (name for group in groups for name in group if name not in known):
            raise ConfigError("signals", unknown("signal", name, known))
        if len(groups) > (most := max(_MOST_WORK // len(model.states), 1)):
            raise NotApplicable(
                f"at most {most} `signals` to design tests for, with {len(model.states)} states"
            )
        return groups

    def _shapes(self, model: Model, groups: list[tuple[str, ...]]) -> tuple[Shape, ...]:
        return tuple(
            Shape(_among(group, model.sensor_names), _among(group, model.input_names), rise)
            for group in groups
            for rise in (0.0, *self.rises, math.inf)
        )


def _among(group: tuple[str, ...], signals: list[str]) -> tuple[float, ...]:
    return tuple(float(name in group) for name in signals)


def _strides(batch: Batch) -> tuple[float, ...]:
    """For each sensor, the samples from one packet to the next, on average."""
    model = batch.model
    seconds = [link and link.period for link in map(batch.links.get, model.sensor_names)]
    if any(seconds) and not model.sampling.regular:
        raise NotApplicable("regular sampling, if a sensor's link has a period of its own")
    return tuple(float(periods(each, model.sampling.shortest)) if each else 1.0 for each in seconds)


def _key(model: Model, strides: tuple[float, ...]) -> str:
    return digest([strides, *(getattr(model, field.name) for field in fields(model))])


@dataclass(frozen=True)
class _Kept:
    """A design for one model and horizon. A worker gets only its bank."""

    key: str
    samples: int
    bank: Bank
    designer: Designer | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Kept, (self.key, self.samples, self.bank)


class _Monitor(Monitor):
    def __init__(self, checker: Checker, diagnoser: Diagnoser, signals: list[str]) -> None:
        self._checker, self._diagnoser, self.diagnoses = checker, diagnoser, signals

    def step(self, seen: Observation) -> Verdict:
        score = self._checker.step(seen)
        return Verdict(score, diagnosis=self._diagnoser.step(score > self.threshold))
