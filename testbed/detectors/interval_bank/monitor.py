"""The detector: Algorithm 1, with hypotheses for attack-free runs and for attacks that it did not expect."""

from collections.abc import Callable, Sequence
from typing import Annotated, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from testbed.detectors.interval_bank.analysis import findings
from testbed.detectors.interval_bank.canonical import with_canonical
from testbed.detectors.interval_bank.guarantee import guarantee
from testbed.detectors.interval_bank.learning import Prior, forget, policy_bounds
from testbed.detectors.interval_bank.observers import (
    ANY_ATTACK,
    NO_ATTACK,
    POLICY,
    RULED_OUT,
    Observers,
    Room,
    nonzero_entries,
    observe,
)
from testbed.detectors.interval_bank.policies import POLICIES, PolicyName
from testbed.detectors.interval_bank.propagation import Scratch
from testbed.detectors.interval_bank.steps import Places
from testbed.detectors.interval_bank.supervisor import Conclusions, Fused, supervise
from testbed.detectors.interval_bank.system import System
from testbed.engine.contracts import (
    Assumption,
    Batch,
    Detector,
    Events,
    Finding,
    Guarantee,
    Monitor,
    NoGuarantee,
    Observation,
    Offset,
    Verdict,
)
from testbed.errors import ConfigError, NotApplicable
from testbed.jit import Bools, Floats, Ints, apply
from testbed.model import AffineFlow, Model
from testbed.model.automaton import names
from testbed.settings import Count, Positive, Real, Whole, settings


@settings
class IntervalBank(Detector):
    """A bank of interval observers, which bounds the state and tells false data from a change of mode.

    Each mode has observers that keep lower and upper bounds on the state and on the false data. One whose
    bounds contradict the readings is ruled out, and the alarm is raised when no mode explains them without
    false data. It also learns the attacker's policy: the false data as a function of the state. The score is
    the residual over its limit, for the observer that fits best. It passes 1 with the alarm, and both stay
    up, since what has been ruled out stays so. The diagnosis is `false data`, the new mode, or both.

    Choose it when an attacker may both switch the mode and inject false data, or when you need bounds on the
    state during an attack. It handles some nonlinear plants, and is slow beside the Kalman filters.

    It assumes affine modes, in continuous or discrete time, or discrete-time ones in Lur'e form. It follows
    the plant's own switches by their events, and needs an observable one at each reset. It takes no
    disturbances. While the noise keeps its bounds it raises no false alarm. Its estimate holds the true
    state, mode and false data in a run without an attack, or under a policy that fits its settings from time
    0 on. It states a guarantee.

    Args:
        alarm: What raises the alarm: false `"data"`, a change of `"mode"`, or `"both"`.
        learning: Whether it bounds the false data by a policy. If not, the next six arguments have no effect.
        policy: The function of which it knows samples in advance: a name, or a function that maps an array.
            Its argument is in the unit of the channel's state, and its value in that of the false data.
        gain: The factor on that function.
        samples: The number of known samples, evenly spaced. With 0 it learns from the run alone.
        reach: The samples and the Lipschitz constant hold for arguments from `-reach` to `reach`, in their
            unit.
        lipschitz: The policy's largest slope, in the unit of the false data per unit of the argument.
        memory: The number of cells per channel in which each observer keeps what it learns.
        patience: The samples for which an explanation must stand before it is called a change of mode.
        refine: Whether to narrow the bounds beyond the paper's method, on states without a sensor and under
            uncertain dynamics. By default it does so only on plants that the paper does not cover: those in
            continuous time, or with transitions.

    Examples:
        A bias of 1 rad on an angle of the power grid:

        >>> import testbed
        >>> from attacks import Bias
        >>> from plants import PowerGrid
        >>> from testbed.detectors import IntervalBank
        >>> attack = Bias(signal="angle_1", size=1, start=0.1)
        >>> setup = dict(plant=PowerGrid(), attack=attack, runs=1, horizon=0.2)
        >>> runs = testbed.Study(**setup, detectors=[IntervalBank()]).run(workers=1).runs
        >>> runs.diagnosis.tolist()
        ['false data']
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
    refine: bool | None = None

    def __post_init__(self) -> None:
        prior_of(self)

    def watch(self, batch: Batch) -> Monitor:
        return Bank(batch, self)

    def relies_on(self, model: Model) -> tuple[Assumption, ...]:
        return ()

    def guarantee(self, model: Model, offset: Offset) -> Guarantee:
        if self.alarm == "mode":
            raise NoGuarantee("with alarm=mode, false data need not raise an alarm")
        return guarantee(model, offset, self.alarm == "data", self._refines(model))

    def _refines(self, model: Model) -> bool:
        beyond_the_paper = bool(model.transitions) or isinstance(model.modes[0].flow, AffineFlow)
        return beyond_the_paper if self.refine is None else self.refine

    def analysis(self, model: Model) -> Sequence[Finding]:
        return findings(model, prior_of(self) if self.learning else None)


def prior_of(options: IntervalBank) -> Prior:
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
        raise ConfigError(
            "lipschitz", f"should be above {steepest:.4g}, the slope between the samples, not {L:g}"
        )
    return Prior(values, reach, L)


class Bank(Monitor):
    """Without `substitute`, d enters the propagation only as an interval, as in the paper."""

    def __init__(self, batch: Batch, options: IntervalBank, substitute: bool = True) -> None:
        model, runs = batch.model, batch.size
        self._system, self._prior, self._places = (
            with_canonical(model, options._refines(model)),
            prior_of(options),
            Places.of(model),
        )
        n, p, modes = len(self._system.lift), len(model.channels), len(model.modes)
        if options.alarm == "mode" and modes == 1:
            raise NotApplicable("more than one mode, for alarm=mode")
        self._options, self._substitute, self._learning = options, substitute, options.learning and p > 0
        self._observers = _first_observers(model, self._system, runs, options.memory, self._learning)
        self._concluded = Conclusions.blank(self._observers.alive[:, :, :modes].copy())
        lower, upper = np.empty((2, runs, n + p))
        flags = np.zeros((runs, 3), bool), np.zeros((runs, modes), bool)
        self._fused = Fused(*flags, lower, upper, np.zeros((runs, 3)))
        room = Room.of(self._system, self._observers, len(model.inputs))
        self._room = Scratch.of(self._system.dynamics), room, nonzero_entries(self._system.outputs.M)
        self._before: tuple[Floats, Floats] | None = None
        targets = _targets(model)
        self._sums = np.zeros((len(targets), n + p))
        self._extras = []
        for target, (name, channels) in enumerate(targets.items()):
            self._sums[target, n:][channels] = 1.0
            self._extras += [(f"lower.{name}", 0, target), (f"upper.{name}", 1, target)]
        changes = [f"mode {number}" for number in model.mode_numbers]
        self.diagnoses = ("false data", *changes, *(f"false data, {change}" for change in changes))

    def step(self, seen: Observation) -> Verdict:
        now = np.array(seen.command, dtype=float, order="C"), np.array(seen.measured, dtype=float, order="C")
        observers, fused = self._observers, self._fused
        (u, y_before), moved = self._before or now, self._before is not None
        (dynamics, outputs, lift), sample = self._system, (u, y_before, now[1], self._follow(seen.events))
        observe(dynamics, outputs, self._prior, observers, *sample, moved, self._substitute, *self._room)
        self._before = now
        supervise(
            observers, self._concluded, fused, bool(self._extras), self._learning, self._options.patience
        )
        ends = apply(self._sums, fused.lower).T, apply(self._sums, fused.upper).T
        extras = {name: ends[side][target] for name, side, target in self._extras}
        lower, upper = fused.lower[:, : lift.shape[1]], fused.upper[:, : lift.shape[1]]
        return Verdict(self._score(), None, self._diagnosis(), self._modes(), lower, upper, extras)

    def learnt(self, run: int, channel: int, points: ArrayLike) -> tuple[Floats, Floats]:
        """The fused bounds on a channel's policy at `points`. They are infinite once it is ruled out."""
        memory = self._observers.memory[run, self._observers.alive[run, POLICY, :-1], channel]
        at = np.array(points, dtype=float, ndmin=1)
        if not len(memory):
            return np.full(len(at), -np.inf), np.full(len(at), np.inf)
        bounds = np.array([[policy_bounds(self._prior, m, x, x, len(m)) for x in at] for m in memory])
        return bounds[..., 0].min(axis=0), bounds[..., 1].max(axis=0)

    def _follow(self, events: Events) -> Ints:
        """Move each observer to where the events lead, or rule it out. Returns each run's step, or -1."""
        observers, places = self._observers, self._places
        switched, plain = np.full(len(observers.alive), -1), len(places.modes) - 1
        for run, event in zip(events.run, events.event, strict=True):
            alive, place = observers.alive[run, :, :-1], observers.place[run, :, :-1]
            following = places.following[place, event]
            observers.misfit[run, :, :-1][alive & (following < 0)] = RULED_OUT
            alive &= following >= 0
            place[alive] = following[alive]
            earlier, step = switched[run], places.step[event]
            switched[run] = places.step.max() + 1 if min(earlier, step) > plain else max(earlier, step)
        return switched

    def _modes(self) -> Bools:
        observers, fused = self._observers, self._fused
        if not len(self._places.step):
            return fused.modes
        runs, kinds, starts = np.nonzero(observers.alive[..., :-1] & fused.believed[..., None])
        modes = np.zeros_like(fused.modes) | self._concluded.lost[:, None]
        np.logical_or.at(modes, runs, self._places.modes[observers.place[runs, kinds, starts]])
        return modes

    def _score(self) -> Floats:
        concluded, misfit = self._concluded, self._fused.misfit
        if self._options.alarm == "mode":
            calm = np.where(concluded.false_data, misfit[:, ANY_ATTACK], misfit[:, NO_ATTACK])
            return np.where(concluded.changed, concluded.evidence, calm)
        raised = concluded.false_data if self._options.alarm == "data" else concluded.evidence >= RULED_OUT
        return np.where(raised, concluded.evidence, misfit[:, NO_ATTACK])

    def _diagnosis(self) -> Ints:
        concluded, modes = self._concluded, self._fused.modes.shape[1]
        named = (concluded.new_mode >= 0) & ~concluded.lost
        unnamed = np.where(concluded.false_data & (self._options.alarm != "mode"), 0, -1)
        return np.where(named, 1 + concluded.new_mode + modes * concluded.false_data, unnamed)


def _first_observers(model: Model, plant: System, runs: int, cells: int, learning: bool) -> Observers:
    n, p, modes = len(plant.lift), len(model.channels), len(model.modes)
    first = [model.mode_index(number) for number in model.initial_modes]
    alive = np.zeros((runs, 3, modes + 1), bool)
    alive[:, :, [*first, modes]] = True
    alive[:, POLICY, modes if learning else slice(None)] = False
    lower, upper = np.zeros((2, *alive.shape, n + p))
    lower[..., :n], upper[..., :n] = plant.initial(model)
    memory = np.empty((runs, modes, p, cells if learning else 0, 2, 2))  # untouched, it takes no room
    for r, q in np.argwhere(alive[:, POLICY]):
        forget(memory[r, q])
    place = np.tile(np.arange(modes + 1), (runs, 3, 1))
    return Observers(alive, np.zeros(alive.shape), lower, upper, memory, place)


def _targets(model: Model) -> dict[str, list[int]]:
    """The channels whose sum is added to a signal, by the name under which the trace gives its bounds."""
    targets: dict[str, list[int]] = {}
    for j, channel in enumerate(model.channels):
        if name := channel.actuator or channel.sensor:
            targets.setdefault(f"attack.{name}" if name in names(model.states) else name, []).append(j)
    return targets
