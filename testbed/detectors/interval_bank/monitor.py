"""The detector: Algorithm 1, with hypotheses for attack-free runs and for attacks that it did not expect.

Assumes discrete-time modes, affine or in Lur'e form, that only an attack changes. While the noise keeps its
bounds it raises no false alarm, and its estimate holds the true state, mode and d in a run without an attack,
or under a policy that fits its settings from time 0 on.
"""

from collections.abc import Callable, Sequence
from typing import Annotated, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from testbed.detectors.interval_bank.analysis import findings
from testbed.detectors.interval_bank.guarantee import guarantee
from testbed.detectors.interval_bank.learning import Prior, forget, policy_bounds
from testbed.detectors.interval_bank.observers import FREE, HONEST, POLICY, REFUTED, Observers, observe
from testbed.detectors.interval_bank.policies import POLICIES, PolicyName
from testbed.detectors.interval_bank.propagation import Scratch
from testbed.detectors.interval_bank.supervisor import Fused, Record, supervise
from testbed.detectors.interval_bank.system import system
from testbed.engine.contracts.assumptions import Assumption
from testbed.engine.contracts.batch import Batch
from testbed.engine.contracts.detector import Detector, Monitor, Verdict
from testbed.engine.contracts.finding import Finding
from testbed.engine.contracts.guarantee import Guarantee, NoGuarantee, Offset
from testbed.engine.contracts.observation import Observation
from testbed.errors import ConfigError, NotApplicable
from testbed.jit import Floats, Ints
from testbed.model import Model
from testbed.model.automaton import names
from testbed.settings import Count, Positive, Real, Whole, settings


@settings
class IntervalBank(Detector):
    """
    alarm      what counts: false data, a change of mode, or both
    learning   whether it bounds the false data by a policy; if not, the next six keys have no effect
    policy     the function of which it has first samples: a name, or one that maps an array
    gain       the factor on that function
    samples    their number, evenly spaced; with 0 it learns from the run alone
    reach      the samples and the Lipschitz constant hold for arguments from -reach to reach
    lipschitz  the policy's Lipschitz constant
    memory     the cells per channel in which each observer keeps what it learns
    patience   the samples for which an explanation must stand before it is called a change of mode

    The score is the residual over its limit, for the observer that fits best. It passes 1 with the alarm,
    and both stay up, since a refutation is final.
    """

    in_order: ClassVar[bool] = True

    alarm: Literal["both", "data", "mode"] = "both"
    learning: bool = True
    policy: PolicyName | Callable[[Floats], Floats] = "x_sin_x"
    gain: Real = 1.0
    samples: Annotated[Whole, Field(le=1_000_000)] = 400
    reach: Annotated[Positive, Field(le=1e50)] = 5.0
    lipschitz: Annotated[Positive, Field(le=1e50)] = 4.0
    memory: Annotated[Whole, Field(le=1000)] = 64
    patience: Annotated[Count, Field(le=10**9)] = 100

    def __post_init__(self) -> None:
        first_samples(self)

    def watch(self, batch: Batch) -> Monitor:
        return Bank(batch, self)

    def relies_on(self, model: Model) -> tuple[Assumption, ...]:
        return ()

    def guarantee(self, model: Model, offset: Offset) -> Guarantee:
        if self.alarm == "mode":
            raise NoGuarantee("with alarm=mode, false data need not raise an alarm")
        return guarantee(model, offset, self.alarm == "data")

    def analysis(self, model: Model) -> Sequence[Finding]:
        return findings(model, first_samples(self) if self.learning else None)


def first_samples(options: IntervalBank) -> Prior:
    reach, L = float(options.reach), float(options.lipschitz)
    if not (options.learning and options.samples):
        return Prior(np.zeros(0), reach, L)
    if options.samples == 1:
        raise ConfigError("samples", "should be 0, or at least 2 to span the range")
    points = np.linspace(-reach, reach, options.samples)
    f = POLICIES[options.policy].value if isinstance(options.policy, str) else options.policy
    values = options.gain * np.array(f(points.copy()), dtype=float)
    if values.shape != points.shape or not np.isfinite(values).all():
        raise ConfigError("policy", "should return one finite value for each element of its argument")
    if (steepest := abs(np.diff(values) / np.diff(points)).max()) > L * (1 + 1e-9):
        raise ConfigError("lipschitz", f"should be above {steepest:.4g}, the first samples' slope, not {L:g}")
    return Prior(values, reach, L)


class Bank(Monitor):
    """Without `substitute`, d enters the propagation only as an interval, as in the paper."""

    def __init__(self, batch: Batch, options: IntervalBank, substitute: bool = True) -> None:
        model, runs = batch.model, batch.size
        self._system, self._prior = system(model), first_samples(options)
        self._n, p, modes = len(model.states), len(model.channels), len(model.modes)
        if options.alarm == "mode" and modes == 1:
            raise NotApplicable("more than one mode, for alarm=mode")
        self._options, self._substitute, self._learning = options, substitute, options.learning and p > 0
        self._observers = _first_observers(model, runs, options.memory, self._learning)
        self._record = Record.blank(self._observers.alive[:, :, :modes].copy())
        lower, upper = np.empty((2, runs, self._n + p))
        flags = np.zeros((runs, 3), bool), np.zeros((runs, modes), bool)
        self._fused = Fused(*flags, lower, upper, np.zeros((runs, 3)))
        self._scratch = Scratch.of(self._system.dynamics)
        self._before: tuple[Floats, Floats] | None = None
        self._targets = _targets(model)
        changes = [f"mode {number}" for number in model.mode_numbers]
        self.diagnoses = ("false data", *changes, *(f"false data, {change}" for change in changes))

    def step(self, seen: Observation) -> Verdict:
        now = np.array(seen.command, dtype=float, order="C"), np.array(seen.measured, dtype=float, order="C")
        observers, fused, n = self._observers, self._fused, self._n
        (u, y_before), moved = self._before or now, self._before is not None
        (dynamics, outputs), y, room = self._system, now[1], self._scratch
        observe(dynamics, outputs, self._prior, observers, u, y_before, y, moved, self._substitute, room)
        self._before = now
        supervise(observers, self._record, fused, bool(self._targets), self._learning, self._options.patience)
        extras = {
            f"{side}.{name}": sum((bound[:, n + j] for j in channels), np.zeros(len(bound)))
            for name, channels in self._targets.items()
            for side, bound in (("lower", fused.lower), ("upper", fused.upper))
        }
        lower, upper = fused.lower[:, :n], fused.upper[:, :n]
        return Verdict(self._score(), None, self._diagnosis(), fused.modes, lower, upper, extras)

    def learnt(self, run: int, channel: int, points: ArrayLike) -> tuple[Floats, Floats]:
        """The fused bounds on a channel's policy at `points`. They are infinite once it is refuted."""
        memory = self._observers.memory[run, self._observers.alive[run, POLICY, :-1], channel]
        at = np.array(points, dtype=float, ndmin=1)
        if not len(memory):
            return np.full(len(at), -np.inf), np.full(len(at), np.inf)
        bounds = np.array([[policy_bounds(self._prior, m, x, x, len(m)) for x in at] for m in memory])
        return bounds[..., 0].min(axis=0), bounds[..., 1].max(axis=0)

    def _score(self) -> Floats:
        record, misfit = self._record, self._fused.misfit
        if self._options.alarm == "mode":
            calm = np.where(record.false_data, misfit[:, FREE], misfit[:, HONEST])
            return np.where(record.changed, record.evidence, calm)
        raised = record.false_data if self._options.alarm == "data" else record.evidence >= REFUTED
        return np.where(raised, record.evidence, misfit[:, HONEST])

    def _diagnosis(self) -> Ints:
        record, modes = self._record, self._fused.modes.shape[1]
        named = (record.new_mode >= 0) & ~record.lost
        unnamed = np.where(record.false_data & (self._options.alarm != "mode"), 0, -1)
        return np.where(named, 1 + record.new_mode + modes * record.false_data, unnamed)


def _first_observers(model: Model, runs: int, cells: int, learning: bool) -> Observers:
    n, p, modes = len(model.states), len(model.channels), len(model.modes)
    first = [model.mode_index(number) for number in model.initial_modes]
    alive = np.zeros((runs, 3, modes + 1), bool)
    alive[:, :, [*first, modes]] = True
    alive[:, POLICY, modes if learning else slice(None)] = False
    lower, upper = np.zeros((2, *alive.shape, n + p))
    lower[..., :n], upper[..., :n] = model.initial.lower, model.initial.upper
    memory = np.empty((runs, modes, p, cells if learning else 0, 2, 2))  # untouched, it takes no room
    for r, q in np.argwhere(alive[:, POLICY]):
        forget(memory[r, q])
    return Observers(alive, np.zeros(alive.shape), lower, upper, memory)


def _targets(model: Model) -> dict[str, list[int]]:
    """The channels whose sum is added to a signal, by the name under which the trace gives its bounds."""
    targets: dict[str, list[int]] = {}
    for j, channel in enumerate(model.channels):
        if name := channel.actuator or channel.sensor:
            targets.setdefault(f"attack.{name}" if name in names(model.states) else name, []).append(j)
    return targets
