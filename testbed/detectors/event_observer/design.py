"""All that is derived from a model once, and what it says before any run."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from testbed.detectors.event_observer.cycle import Cycle, read_cycle
from testbed.detectors.event_observer.enclosure import Rounding, rounding_of
from testbed.detectors.event_observer.gains import Gains, over_a_cycle, periodic_gains, spectral_radius
from testbed.detectors.event_observer.sampling import Step, at_visible_events
from testbed.detectors.event_observer.timing import Timing
from testbed.engine.contracts import Finding
from testbed.errors import NotApplicable
from testbed.jit import Floats
from testbed.model import Box, Model
from testbed.model.automaton import names
from testbed.model.cache import per_model

_SETTLED = 30
"""Cycles after which the tolerances are taken as steady."""


class Design(NamedTuple):
    """
    steps    (14), from each visible event
    numbers  of the modes, in the order of the cycle
    queues   the names of the states other than the timer
    first    the position in the cycle of the mode at time 0, or -1 if there are several
    initial  what is known of the state then
    """

    cycle: Cycle
    steps: list[Step]
    gains: Gains
    numbers: list[int]
    queues: list[str]
    first: int
    initial: Box
    rounding: Rounding

    @property
    def converges(self) -> bool:
        """Assumption 4.1."""
        return self.gains.radius < 1 - 1e-9


@per_model
def design(model: Model) -> Design:
    cycle = read_cycle(model)
    numbers = [model.mode_numbers[position] for position in cycle.modes]
    starts = sorted({numbers.index(number) for number in model.initial_modes})
    lowers, uppers = [], []
    for q in starts:
        invariant = model.modes[cycle.modes[q]].invariant
        lowers.append(np.maximum(model.initial.lower, invariant.lower))
        uppers.append(np.minimum(model.initial.upper, invariant.upper))
        if lowers[-1].min() < 0 or (cycle.k[q] != cycle.timer and uppers[-1][cycle.timer] > 0):
            raise NotApplicable("a start with no state below zero, and the timer at zero outside a setup")
    queues = [name for i, name in enumerate(names(model.states)) if i != cycle.timer]
    steps, initial = at_visible_events(cycle), Box(np.min(lowers, axis=0), np.max(uppers, axis=0))
    first = starts[0] if len(starts) == 1 else -1
    gains = periodic_gains(steps, np.delete(cycle.rates, cycle.timer))
    return Design(cycle, steps, gains, numbers, queues, first, initial, rounding_of(model, cycle))


def limit_cycle(found: Design) -> tuple[Floats, Floats]:
    """Of a stable cycle: the queues at the first visible event, and the seconds that each step takes."""
    rates = np.delete(found.cycle.rates, found.cycle.timer)
    steps = [step.over(rates) for step in found.steps]
    x: Floats = np.zeros(len(rates))
    for step in steps:
        x = step.A @ x + step.a
    x = start = np.linalg.solve(np.eye(len(x)) - over_a_cycle([step.A for step in steps]), x).astype(float)
    durations = []
    for step in steps:
        durations.append(step.C @ x + step.c)
        x = step.A @ x + step.a
    return start * rates, np.array(durations)


def steady_tolerances(model: Model) -> Floats:
    """By how many seconds the timestamp that ends each step may differ from the middle of its window, after
    many events on the nominal limit cycle. It takes no credit for the sample at which an event comes."""
    cycle, steps, *_ = found = design(model)
    (queues, durations), visible = limit_cycle(found), np.flatnonzero(cycle.observable)
    noise, time = float(model.stamp_noise.bound[0]), 0.0
    start = Box.around(np.insert(queues.clip(0), cycle.timer, cycle.alpha[visible[0]]))
    timing = Timing(cycle, start, (int(visible[0]) + 1) % len(cycle.k), noise, found.rounding, 1)
    tolerances = np.zeros(len(steps))
    for j in list(range(len(steps))) * _SETTLED:
        tolerances[j] = np.ptp(timing.window) / 2 + noise
        time += float(durations[j])
        event = visible[[(j + 1) % len(steps)]]
        timing.step(time - noise, time + noise, np.zeros(1, np.int64), event, np.array([time]))
    return tolerances


def verdict_on_gains(found: Design) -> str:
    gains = found.gains
    if gains.settling is not None:
        how = "They keep the observer positive." if gains.positive else "No positive gains are deadbeat."
        return (
            "The times of visible events reveal the queues: without jitter, deadbeat gains make the "
            f"estimate exact after at most {gains.settling} of them. {how}"
        )
    verdict = f"multiply the error by {gains.radius:.3g} per cycle" if found.converges else "do not converge"
    return (
        "No deadbeat gains exist, unless far too large to use: the times of visible events show too "
        f"little of the queues. The best positive gains {verdict}."
    )


def findings(model: Model) -> Iterator[Finding]:
    found = design(model)
    cycle = found.cycle
    ends = [model.events[event] for event in np.roll(cycle.events[cycle.observable], -1)]
    rates = np.delete(cycle.rates, cycle.timer)
    rows = [
        [end, *(f"{value:.4g}" for value in (gain / rates).round(12) * rates + 0.0)]
        for end, gain in zip(ends, found.gains.L, strict=True)
    ]
    yield Finding("Observability", verdict_on_gains(found), [["gain at", *found.queues], *rows])
    radius = spectral_radius([step.over(rates).A for step in found.steps])
    growth = f"Each cycle multiplies a difference in the queues by {radius:.3g}"
    if radius >= 1 - 1e-9:
        yield Finding("Stability", f"{growth}, so they do not settle.")
        return
    durations = limit_cycle(found)[1]
    yield Finding("Stability", f"{growth}, so they settle into a cycle of {durations.sum():.4g} s.")
    rows = [
        [end, f"{duration:.4g}", f"{tolerance:.3g}"]
        for end, duration, tolerance in zip(ends, durations, steady_tolerances(model), strict=True)
    ]
    yield Finding(
        "Fault signatures",
        "On that cycle, an event further than its tolerance from the middle of its window raises an alarm.",
        [["event", "after the one before (s)", "tolerance (s)"], *rows],
        promises=True,
    )
