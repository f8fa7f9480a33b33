"""Cyclic systems with constant drift: the class (3) of the switching-server paper, read out of a model.

    dx/dt = f_q                            while x[k_q] >= 0
    x+ = x + alpha_q e_timer, q+ = next    when x[k_q] = 0

The timer is the state that the resets change, or else the first. It is zero at every switch (Lemma 2.7), so a
reset may add alpha_q to it or set it to alpha_q. It may have any unit, so its slope need not be -1.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.errors import NotApplicable
from testbed.jit import Bools, Floats, Ints
from testbed.model.automaton import Mode, Model, Transition
from testbed.model.flows import AffineFlow
from testbed.sets.intervals import CANCELLED

"""A sum below this share of its terms is zero."""


@dataclass(frozen=True, eq=False)
class Cycle:
    """The data of (3). The first axis runs over the modes in the order of the cycle, from the model's first.

    modes       (Q,): positions in `model.modes`
    f           (Q, states): the drift at the middle of all parameters' intervals and of the input range
    spread      (Q, sources, states): the true drift is f[q] + z @ spread[q] for some z in [-1, 1], which need
                not be constant. The sources are the parameters, the inputs and the process noise, in order
    B           (Q, states, inputs): what an input adds to the drift
    k           (Q,): the state that ends the mode by reaching zero
    alpha       (Q,): the timer just after the mode is left
    events      (Q,): the event that ends the mode, as a position in `model.events`
    observable  (Q,): whether that event is observable, which is the paper's set V
    timer       the position of the paper's x_0 among the states
    """

    modes: Ints
    f: Floats
    spread: Floats
    B: Floats
    k: Ints
    alpha: Floats
    events: Ints
    observable: Bools
    timer: int

    @property
    def f_low(self) -> Floats:
        return self.f - np.abs(self.spread).sum(axis=1)

    @property
    def f_high(self) -> Floats:
        return self.f + np.abs(self.spread).sum(axis=1)

    @cached_property
    def rates(self) -> Floats:
        """(states,): the fastest that each can change, or 1 if it cannot. A state over its rate is a time."""
        fastest = np.maximum(self.f_high, -self.f_low).max(axis=0)
        return np.where(fastest > 0, fastest, 1.0)

    @property
    def visible(self) -> Bools:
        """Whether h_q = q: the operator sees the mode begin and end."""
        return self.observable & np.roll(self.observable, 1)


def read_cycle(model: Model) -> Cycle:
    """The model as a member of the class. Raises NotApplicable unless it has the form (3) and keeps
    Assumptions 2.1 to 2.6 for every drift within the bounds."""
    exits = _exits(model)
    positions = [model.mode_index(transition.source) for transition in exits]
    f, spread, B = zip(*(_drift(model, model.modes[position]) for position in positions), strict=True)
    timer, alpha = _resets(model, exits)
    seen = [transition.event for transition in exits if transition.observable]
    if len(set(seen)) < len(seen):
        raise NotApplicable("a name of its own for each observable transition")
    cycle = Cycle(
        modes=np.array(positions),
        f=np.array(f),
        spread=np.array(spread),
        B=np.array(B),
        k=np.array([_trigger(transition) for transition in exits]),
        alpha=alpha,
        events=np.array([model.event_index(transition.event) for transition in exits]),
        observable=np.array([transition.observable for transition in exits]),
        timer=timer,
    )
    _check_assumptions(model, cycle)
    return cycle


def _exits(model: Model) -> list[Transition]:
    """The one way out of each mode, in the order in which they are taken."""
    leaving = {transition.source: transition for transition in model.transitions}
    if len(leaving) == len(model.transitions) == len(model.modes):
        exits = [leaving[model.mode_numbers[0]]]
        while len(exits) < len(leaving):
            exits.append(leaving[exits[-1].target])
        if {transition.target for transition in exits} == set(leaving):
            return exits
    raise NotApplicable("modes that follow each other in one fixed cycle")


def _drift(model: Model, mode: Mode) -> tuple[Floats, Floats, Floats]:
    flow = mode.flow
    if not isinstance(flow, AffineFlow) or any(
        part.A.any() or part.E.any() or (part is not flow and part.B.any())
        for part in (flow, *flow.terms.values())
    ):
        raise NotApplicable(f"a constant drift in continuous time, which mode {mode.number} does not have")
    widths = [parameter.high - parameter.low for parameter in model.parameters]
    if not (np.isfinite(widths).all() and model.input_range.bounded and model.process_noise.bounded):
        raise NotApplicable("bounds on the parameters, the commands and the process noise")
    middle = flow.at({p.name: (p.low + p.high) / 2 for p in model.parameters})
    uncertain = [
        flow.terms[p.name].c * width / 2 if p.name in flow.terms else np.zeros_like(flow.c)
        for p, width in zip(model.parameters, widths, strict=True)
    ]
    spread = np.vstack(
        [*uncertain, (flow.B * model.input_range.radius).T, np.diag(model.process_noise.bound)]
    )
    f = middle.c + flow.B @ model.input_range.center
    terms = np.abs(flow.c) + np.abs(flow.B) @ np.abs(model.input_range.center)
    return np.where(np.abs(f) > CANCELLED * terms, f, 0.0), spread, flow.B


def _trigger(transition: Transition) -> int:
    guard = transition.guard
    if guard is None or guard.h.tolist() != [0] or np.count_nonzero(guard.H) != 1 or guard.H.sum() < 0:
        raise NotApplicable(f"modes that end when one state falls to zero, unlike mode {transition.source}")
    return int(guard.H.argmax())


def _resets(model: Model, exits: list[Transition]) -> tuple[int, Floats]:
    identity = np.eye(len(model.states))
    A = np.array([identity if t.reset is None else t.reset.A for t in exits])
    c = np.array([np.zeros(len(identity)) if t.reset is None else t.reset.c for t in exits])
    kept = np.isclose(A, identity, rtol=CANCELLED, atol=0.0)
    changed = np.flatnonzero(~kept.all(axis=(0, 2)) | c.any(axis=0))
    timer = int(changed[0]) if len(changed) else 0
    if len(changed) > 1 or np.delete(A[:, timer], timer, axis=1).any() or (c < 0).any():
        raise NotApplicable("resets that only set one timer to a fixed time")
    return timer, c[:, timer]


def _check_assumptions(model: Model, cycle: Cycle) -> None:
    low, high, timer = cycle.f_low, cycle.f_high, cycle.timer
    numbers = [model.mode_numbers[position] for position in cycle.modes]
    timed = cycle.k == timer
    timed_next = np.roll(timed, -1)

    def refuse(number: str, wish: str, fact: str = "") -> NotApplicable:
        return NotApplicable(f"{wish} (assumption {number})" + (f", but {fact}" if fact else ""))

    def rate(q: int, i: int) -> str:
        span = f"{low[q, i]:g}" if low[q, i] == high[q, i] else f"{low[q, i]:g} to {high[q, i]:g}"
        return f"in mode {numbers[q]}, {model.states[i].name} changes by {span} per second"

    for q, k in enumerate(cycle.k):
        if not high[q, k] < 0:
            raise refuse("2.1", "each mode to drain the state that ends it", rate(q, k))
        for i in np.flatnonzero(low[q] < -CANCELLED * np.abs(high[q])):
            if i != k:
                raise refuse("2.1", "no state to fall except the one that ends the mode", rate(q, int(i)))
    for q in range(len(numbers)):
        slope = low[timed.argmax(), timer] if timed[q] else 0.0
        if not np.allclose([low[q, timer], high[q, timer]], slope, rtol=CANCELLED, atol=0.0):
            wish = "a timer with one exact slope in the modes that it ends, and else 0"
            raise refuse("2.2", wish, rate(q, timer))
    for q, number in enumerate(numbers):
        if (cycle.alpha[q] > 0) != timed_next[q]:
            wish = "the timer to be set exactly when it ends the next mode"
            raise refuse("2.3", wish, f"it is {cycle.alpha[q]:g} after mode {number}")
    if not cycle.alpha.any():
        raise refuse("2.4", "at least one setup time above zero")
    for q, number in enumerate(numbers):
        if timed[q] and timed_next[q]:
            raise refuse("2.5", "no two setups in a row", f"another follows mode {number}")
    if not cycle.visible.any():
        raise refuse("2.6", "at least one visible mode, whose start and end are observable events")
