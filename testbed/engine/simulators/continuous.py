"""The simulation of any continuous-time model."""

from functools import partial
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import matrix_balance

from testbed.engine.contracts import Batch, Simulation
from testbed.engine.contracts.plant import undefined
from testbed.engine.simulators import adaptive, taylor
from testbed.engine.simulators.parameters import per_run
from testbed.engine.simulators.process_noise import HeldNoise
from testbed.errors import ConfigError, NotApplicable, TestbedError
from testbed.jit import Floats
from testbed.model import AffineFlow, Box, Model, NonlinearReset, Region, Reset
from testbed.model.equations import solver
from testbed.model.equations.program import Program, continuous

MOST_STEPS = 1e6
"""Sub-steps between two samples."""
_FEW_STEPS = 8
_FAILURES = {
    solver.UNDEFINED: undefined("an equation of the dynamics"),
    solver.SINGULAR: "the solution ends near {}, where a state or its rate grows without bound",
    solver.TOO_FAST: (
        f"a sample needs over {solver.MOST_STEPS:,} steps of the solver at {{}}. The dynamics oscillate very "
        "fast there, or jump back and forth as x/abs(x) does. Shorten the period, or smooth the jump"
    ),
    adaptive.BAD_GUARD: undefined("a guard"),
    adaptive.BAD_RESET: undefined("a reset"),
}


class Chatter(TestbedError):
    """A run switches so often that time cannot go on."""


class ContinuousSimulation(Simulation):
    """Simulates a continuous-time model from its own equations. Return it from `Plant.simulation`.

    It follows each mode's `AffineFlow` to rounding error, with the inputs, the disturbances and the process
    noise held between two samples. If a flow, a guard or a reset is nonlinear, or a switch is timed, it takes
    steps with a relative error of 1e-9 (1e-13 in an affine mode), by an implicit method where the flow is
    stiff. A run whose equations have no value ends as diverged, with the reason.

    A transition is taken at the time when the flow enters its guard, or at once if the state is strictly
    inside: at the start, after another switch, or when it is no longer blocked. A state that leaves a guard's
    boundary or rests on it does not switch, so two modes may share a hyperplane. A dip into a guard counts if
    it is deeper than 1e-13 of the size of the terms in `H x - h` (1e-11 with error control). Switches
    that pile up at one instant (a sliding mode, Zeno behaviour) raise a `TestbedError`.

    Args:
        batch: The runs to simulate.
        x0: The state at time 0, as (states,) for all runs or (runs, states).
        mode: The number of the mode at time 0.
        parameters: The true values of `model.parameters`, as (parameters,) or (runs, parameters). By default
            each is at the middle of its interval.

    Attributes:
        parameters: (runs, parameters): those values. `Simulation` lists the other attributes.

    Raises:
        NotApplicable: If a mode's flow is no `AffineFlow` or `NonlinearFlow`.
        ConfigError: If affine dynamics are so fast that a sample needs over a million steps.
    """

    chatter_advice: ClassVar[str] = ""
    """A subclass may set this to a sentence that ends the error for endless switching, to name its remedy."""

    def __init__(self, batch: Batch, x0: ArrayLike, mode: int, parameters: ArrayLike | None = None) -> None:
        super().__init__(batch, x0, mode)
        model = self.model
        if not all(continuous(mode.flow) for mode in model.modes):
            raise NotApplicable("continuous-time dynamics in every mode")
        self.parameters = per_run(batch, parameters)
        self._automaton = _as_arrays(model) if _affine(model) else _as_tapes(model, self._program)
        if isinstance(self._automaton, taylor.Automaton):
            self._check_speed(self._automaton)
        self._noise, self._failure = HeldNoise(batch), np.zeros(batch.size, dtype=np.int64)
        self._numbers = batch.numbers
        self._size = np.zeros_like(self.state)
        room = 2 * taylor.MOST_SWITCHES
        self._log = taylor.Log(np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room))

    def advance(self, start: float, end: float, u: Floats) -> None:
        held = np.hstack([u, self.disturbance])
        if held.shape != (len(self.state), len(self.model.inputs) + len(self.model.disturbances)):
            raise TestbedError(f"the input has the shape {np.shape(u)}, not (runs, inputs)")
        start, end = float(start), float(end)
        noise, automaton = self._noise.draw(self.mode, end - start), self._automaton
        if isinstance(automaton, taylor.Automaton):
            runs = taylor.Runs(self.state, self.mode, self._size, self.parameters, held, noise, self.blocked)
            move = partial(taylor.advance, automaton, runs, end - start)
        else:
            changing = (self.state, self.mode, self._entered, self._peak, self._size, self._failure)
            each = adaptive.Runs(*changing, np.hstack([held, self.parameters]), noise, self.blocked)
            move = partial(adaptive.advance, automaton, each, start, end, self.model.sampling.slack(end))
        log, run = self._log, 0
        while run < len(self.state):
            run, count, outcome = move(run, log)
            times = np.minimum(start + log.elapsed[:count], end)
            if outcome != taylor.FINE:
                problem = self._endless(run, count, times[-1], outcome)
                raise Chatter(f"{problem}. {self.chatter_advice}" if self.chatter_advice else problem)
            if count:
                self.emit(log.run[:count].copy(), log.transition[:count], times)
        for run in np.flatnonzero(self._failure).tolist():
            self._fail(run, _FAILURES[self._failure[run]])
            self.state[run], self._failure[run] = np.nan, solver.FINE

    def _check_speed(self, automaton: taylor.Automaton) -> None:
        model = self.model
        longest = max(model.intervals or [model.period])
        bounds = _largest_A(automaton.flows, np.abs(self.parameters).max(axis=0))
        for mode, A, units in zip(model.modes, bounds, automaton.units, strict=True):
            with np.errstate(over="ignore"):
                rate = np.max((A * units).sum(axis=1) / units)
            if not rate * longest <= MOST_STEPS:
                raise ConfigError(
                    "",
                    f"mode {mode.number} is too fast to simulate: its rates of up to {rate:.3g} per second "
                    f"need over {MOST_STEPS:,.0f} steps in a sample of {longest:g} s. Check the parameters "
                    "and their units, or shorten the period",
                )

    def _endless(self, run: int, count: int, time: float, outcome: int) -> str:
        latest = np.unique(self._log.transition[count - taylor.BURST // 2 : count])
        cycle = ", ".join(
            f"'{t.event}' (mode {t.source} to {t.target})"
            for t in (self.model.transitions[k] for k in latest)
        )
        where = f"at {time:.{6 if self.model.period >= 1e-4 else 10}f} s in run {self._numbers[run]}"
        if outcome == taylor.TOO_MANY:
            return (
                f"the plant chatters {where}: it takes {cycle} {taylor.MOST_SWITCHES:,} times between two "
                "samples. Move the guards further apart, or shorten the period if this is meant"
            )
        return (
            f"the plant switches without end {where}, by {cycle}. This is chattering (a sliding mode) or "
            "Zeno behaviour, and the model has no solution beyond it. Give the guards hysteresis, or add a "
            "mode in which the motion goes on"
        )


def _affine(model: Model) -> bool:
    """Whether Taylor series can follow it."""
    return all(isinstance(mode.flow, AffineFlow) for mode in model.modes) and not any(
        t.after or isinstance(t.guard, Region) or isinstance(t.reset, NonlinearReset)
        for t in model.transitions
    )


def _as_tapes(model: Model, program: Program) -> adaptive.Automaton:
    transitions = model.transitions
    domain = model.domain if model.domain is not None else Box.everywhere(len(model.states))
    return adaptive.Automaton(
        flows=program.flows.tape,
        floors=program.flows.floors,
        guards=program.guards.tape,
        resets=program.resets.tape,
        source=np.array(
            [model.mode_index(t.source) if t.guard or t.after else -1 for t in transitions], np.int64
        ),
        target=np.array([model.mode_index(t.target) for t in transitions], np.int64),
        after=np.array([model.sampling.span(t.after) if t.after else 0.0 for t in transitions]),
        lower=np.nan_to_num(domain.lower),
        upper=np.nan_to_num(domain.upper),
        tolerance=np.where(
            [isinstance(m.flow, AffineFlow) for m in model.modes], solver.FINEST, solver.TOLERANCE
        ),
    )


def _as_arrays(model: Model) -> taylor.Automaton:
    n, transitions = len(model.states), model.transitions
    columns = n + len(model.inputs) + len(model.disturbances) + 1
    flows = np.zeros((len(model.modes), 1 + len(model.parameters), n, columns))
    for q, mode in enumerate(model.modes):
        assert isinstance(mode.flow, AffineFlow)
        for p, part in enumerate([mode.flow, *(mode.flow.terms.get(p.name) for p in model.parameters)]):
            if part is not None:
                flows[q, p] = np.column_stack([part.A, part.B, part.E, part.c])
    # Balancing keeps the choice of units from inflating the norm. It reads the intervals and not the values
    # of this batch, on which a run must not depend.
    largest = _largest_A(flows, np.array([max(abs(p.low), abs(p.high)) for p in model.parameters]))
    units = [_balanced(np.nan_to_num(A), max(model.intervals or [model.period])) for A in largest]
    guards = [t.guard for t in transitions if t.guard is not None]
    resets = [t.reset or Reset(np.eye(n), np.zeros(n)) for t in transitions]
    domain = model.domain if model.domain is not None else Box.everywhere(n)
    return taylor.Automaton(
        flows=flows,
        units=np.array(units),
        source=np.array(
            [-1 if t.guard is None else model.mode_index(t.source) for t in transitions], np.int64
        ),
        target=np.array([model.mode_index(t.target) for t in transitions], np.int64),
        rows=np.cumsum([0, *(0 if t.guard is None else len(t.guard.h) for t in transitions)]),
        H=np.ascontiguousarray(np.vstack([np.zeros((0, n)), *(guard.H for guard in guards)])),
        h=np.concatenate([np.zeros(0), *(guard.h for guard in guards)]),
        resets=np.array([np.column_stack([reset.A, reset.c]) for reset in resets]).reshape(-1, n, n + 1),
        lower=np.nan_to_num(domain.lower),
        upper=np.nan_to_num(domain.upper),
    )


def _balanced(A: Floats, period: float) -> Floats:
    """A scale for each state, in which the norm of A, whose entries are not negative, is small.

    Balancing leaves one-way couplings, as in a chain of integrators, as large as their units make them. For
    those, v = 1 + A v / rate gives a norm below any rate that exceeds the spectral radius.
    """
    with np.errstate(all="ignore"):
        units = matrix_balance(A, permute=False, separate=True)[1][0]
        if not _FEW_STEPS < (steps := np.max(A @ units / units) * period) < np.inf:
            return units
        rate = 2 * np.abs(np.linalg.eigvals(A)).max() + 1 / period
        better = units
        for _ in range(len(A) + 60):
            better = units + A @ better / rate
        return better if steps > _FEW_STEPS * rate * period and np.isfinite(better).all() else units


def _largest_A(flows: Floats, magnitudes: Floats) -> Floats:
    """(modes, states, states): a bound of |A| for parameters no larger than `magnitudes`."""
    weights = np.concatenate([[1.0], magnitudes])[:, None, None]
    with np.errstate(over="ignore", invalid="ignore"):
        return (np.abs(flows[..., : flows.shape[2]]) * weights).sum(axis=1)
