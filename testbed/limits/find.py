"""From a study's setup to its best pair."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from testbed.engine.contracts import Offset, Promise
from testbed.engine.loop import LoopSetup
from testbed.errors import USER_FAULTS, described
from testbed.limits.affine import affine_pair, known_affine, roomy
from testbed.limits.faithful import checked
from testbed.limits.held import plan_of
from testbed.limits.pair import Pair
from testbed.limits.pilot import Pilot, Timing, pilot
from testbed.limits.problem import ROUNDING, Problem
from testbed.limits.search import search
from testbed.limits.steered import NoLimit

_NEXT_TO_NOTHING = 0.1
"""The share of the linear program's optimum below which a pair would mislead."""


def find_pair(
    setup: LoopSetup,
    offset: Offset,
    promises: Sequence[Promise] | None,
    as_configured: bool = False,
    effort: float = 1.0,
    on_arrival: bool = False,
    above: float = 0.0,
) -> Pair | str:
    """The pair with the largest magnitude, or a clause that completes "There is no detection limit, because".

    The deadline is the one that the referee gives the attacked run for these `promises`. With None, it is the
    end of the attack or of the run. With `as_configured`, the attacked run must follow from its script alone.
    `effort` multiplies the work that a search may do. With `on_arrival`, the deadline does not wait for the
    links, so a reading that is still on its way need not agree. If any size can hide, the pair lies `above`
    that magnitude, as far as rounding allows.
    """
    try:
        problem = Problem(setup, offset, promises, as_configured, on_arrival, above)
        pair = _best(problem, first := pilot(problem), effort)
        return replace(pair, unchecked=not checked(problem, first, pair))
    except NoLimit as reason:
        return str(reason)
    except MemoryError:
        raise
    except USER_FAULTS as error:  # of a component, in runs that the study itself may never make
        return f"looking for a pair of runs raised {described(error)}"


def _best(problem: Problem, first: Pilot, effort: float) -> Pair:
    certain = problem.steady(first.ranged) and not problem.waits
    if not first.timings and certain and first.run.status.alive.all():
        raise NoLimit("the attack or the run is over before the deadline")
    if problem.as_configured and any(s.switched_off and np.any(s.bound) for s in first.run.streams.values()):
        raise NoLimit("the noise is switched off")
    if problem.as_configured and problem.rests:
        raise NoLimit("a script cannot choose what the controller holds until the first packet arrives")
    for timing in first.timings:
        if (pair := _unseen(problem, first, timing)) is not None:
            return pair
    found = [affine_pair(problem, first, timing) for timing in first.timings]
    pairs = [pair for pair, _ in found if pair is not None and pair.as_configured >= problem.as_configured]
    best = max(pairs, key=lambda pair: (pair.unbounded, pair.magnitude), default=None)
    if best is not None and (
        best.unbounded or (all(optimal for _, optimal in found) and _linear(problem, first))
    ):
        return replace(best, exact=best.unbounded or (best.exact and _covered(problem, first)))
    if (plan := plan_of(problem, first)) is not None:
        best = max(filter(None, [best, plan.pair()]), key=lambda pair: pair.magnitude, default=None)
    best = search(problem, first, effort, best.magnitude if best else -1.0, plan) or best
    size, plain = best.magnitude if best else 0.0, first.generic and _linear(problem, first)
    if plan and plain and roomy(problem.model) and size < _NEXT_TO_NOTHING * plan.difference.magnitude:
        raise NoLimit("the plant is so unstable that rounding errors part the two runs before the deadline")
    if best is None:
        raise NoLimit("no pair of runs within the model was found that reaches the deadline")
    if size <= ROUNDING * problem.natural_magnitude(best.deadline):
        raise NoLimit(
            "no attack was found that hides. There may be none, or rounding errors may part the two runs"
        )
    return replace(best, exact=False)


def _unseen(problem: Problem, first: Pilot, timing: Timing) -> Pair | None:
    """Any offset hides if none has reached a sensor or moved the plant by the deadline."""
    profile = timing.profile
    read = profile[:, None] * problem.on_sensors * problem.sent(len(profile))
    if read.any() or (problem.offset.actuators and profile[:-1].any()):
        return None
    pairs = (problem.verified(size, first.zeros() | timing.draws, first.zeros()) for size in problem.large())
    pair = next(filter(None, pairs), None)
    return pair and replace(pair, exact=True, unbounded=True)


def _linear(problem: Problem, first: Pilot) -> bool:
    """Whether the linear program leaves nothing to search for: the model is known and affine, and neither the
    attack's start nor its deadline depends on the run."""
    run = first.run
    cut = (
        problem.promises is None
        and (~run.status.alive[: run.pairs] & (run.due >= run.status.last_sample[: run.pairs])).any()
    )
    drawn = problem.as_configured and bool(run.at_outset)
    return (
        known_affine(problem.model)
        and problem.steady(first.ranged)
        and not (cut or drawn or problem.quanta.any())
    )


def _covered(problem: Problem, first: Pilot) -> bool:
    """Whether the program had all the freedom that the model and the links give."""
    model, (timing, *_) = problem.model, first.timings
    links = [link for name, link in problem.links.items() if name in model.sensor_names]
    late = any(link.latency for link in links) and problem.promises is None
    late |= problem.on_arrival and any(link.jitter for link in links)
    drawn = first.ranged or (problem.ends is not None and problem.promises is None)
    return bool(
        not (drawn or problem.as_configured or late or any(link.loss for link in links))
        and not (problem.rests and timing.first == 0)
        and first.states[model.initial.radius > 0].all()
        and first.disturbances.all()
    )
