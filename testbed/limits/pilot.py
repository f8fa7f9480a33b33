"""A first run without noise: when the attack acts, its deadline, and what the plant lets us choose."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from testbed.engine.simulators.continuous import ContinuousSimulation
from testbed.engine.simulators.discrete import DiscreteSimulation
from testbed.jit import Bools, Floats
from testbed.limits.problem import Problem
from testbed.limits.steered import DISTURBANCES, PROCESS, START, Steered
from testbed.limits.twins import Twins
from testbed.model.flows import Affine, Nonlinear
from testbed.model.lure import LureMap

_BEGIN, _END = "attack/start", "attack/end"
_TRIED = 48
"""Starts within a range whose deadlines are looked at."""
_NUDGE = 1e-4
"""In natural scales."""


class Timing(NamedTuple):
    """One start of the attack, and what follows from it in the pilot run.

    draws    the attack's, for one run
    profile  (samples,): up to the deadline
    events   the samples with an observable event until then
    """

    draws: dict[str, Floats]
    profile: Floats
    events: list[int]

    @property
    def first(self) -> int:
        """The first sample with an offset, or else the last of all."""
        return int(np.argmax(self.profile != 0)) if self.profile.any() else len(self.profile) - 1


@dataclass(frozen=True)
class Pilot:
    """
    timings       the starts worth trying; none if the run without noise has no deadline
    ranged        whether the attack draws its start
    generic       whether the simulation follows the model's equations, and takes any `parameters`
    states        (states,): whose start can be set
    disturbances  (disturbances,): which can be set
    """

    run: Twins
    timings: list[Timing]
    ranged: bool
    generic: bool
    states: Bools
    disturbances: Bools

    @property
    def draws(self) -> dict[str, Floats]:
        """The attack's, at its earliest start."""
        return {name: values[:1] for name, values in self.run.choices.items()}

    def zeros(self) -> dict[str, Floats]:
        """The choices of a run without noise."""
        bounds = {name: stream.bound for name, stream in self.run.streams.items()}
        return {name: np.zeros((1, 1, len(bound))) for name, bound in bounds.items() if bound is not None}


def pilot(problem: Problem) -> Pilot:
    shares = _starts(problem)
    pairs = len(shares)
    draws = {_BEGIN: shares, _END: _ends(problem, shares)}
    draws = {name: np.tile(values, 2)[:, None, None] for name, values in draws.items()}
    run = Twins(problem, np.zeros(pairs), draws).follow()
    timings = []
    for k in _worth_trying(np.flatnonzero(np.isfinite(run.due)).tolist()):
        last = problem.sample(run.due[k])
        events = [passage.sample for passage in run.passages[k] if passage.sample <= last]
        own = {name: values[k : k + 1] for name, values in draws.items()}
        timings.append(Timing(own, run.profiles[: last + 1, k], events))
    generic = isinstance(run.truth, DiscreteSimulation | ContinuousSimulation)
    return Pilot(run, timings, pairs > 1, generic, *_settable(problem, run, generic))


def _starts(problem: Problem) -> Floats:
    """As shares of the attack's range. An offset has grown least where a deadline falls right on a sample."""
    low, times = problem.offset.earliest, problem.times
    high = getattr(getattr(problem.setup.attack, "start", None), "high", low)
    if high <= low:
        return np.zeros(1)
    found = [np.array([low, problem.offset.latest])]
    for after, within in {(p.after, p.within) for p in problem.promises or ()} or {(0.0, 0.0)}:
        fitting = times[times + within <= times[-1] + problem.model.sampling.slack(times[-1])] - after
        fitting = fitting[(low <= fitting) & (fitting <= high)]
        found.append(fitting[np.linspace(0, len(fitting) - 1, min(len(fitting), _TRIED)).round().astype(int)])
    return np.clip(2 * (np.unique(np.concatenate(found)) - low) / (high - low) - 1, -1, 1)


def _ends(problem: Problem, starts: Floats) -> Floats:
    """As shares too. A promise needs the attack to last. Without one, the shortest attack hides best."""
    if problem.promises is not None or problem.ends is None or problem.ends[0] == problem.ends[1]:
        return np.ones(len(starts))
    (low, high), times, sampling = problem.ends, problem.times, problem.model.sampling
    earliest = problem.offset.earliest
    latest = getattr(getattr(problem.setup.attack, "start", None), "high", earliest)
    begins = sampling.tidy(earliest + (starts + 1) / 2 * (latest - earliest))
    first = times[np.minimum(np.searchsorted(times, begins), len(times) - 1)]
    return np.asarray(np.clip(2 * (first + sampling.shortest / 2 - low) / (high - low) - 1, -1, 1))


def _worth_trying(starts: list[int]) -> list[int]:
    """A late start has had most time to prepare, and an early one profits from a wide first box."""
    middle = len(starts) // 2
    return list(dict.fromkeys([*starts[:-3:-1], *starts[:2], *starts[middle : middle + 1]]))


def _settable(problem: Problem, run: Twins, generic: bool) -> tuple[Bools, Bools]:
    """A simulation of its own may keep its true state elsewhere, so a value counts only if it moves the
    next state. A disturbance that only sensors read needs a range, or else it is no input but a reading."""
    model, flows = problem.model, [mode.flow for mode in problem.model.modes]
    n, d = len(model.states), len(model.disturbances)
    known = all(isinstance(flow, Affine | Nonlinear | LureMap) for flow in flows)
    if generic or not known:
        return np.full(n, generic), np.full(d, generic)
    moved = np.asarray(one_step(problem, run.states[0, 0]).any(axis=0))
    parts = [part for flow in flows if isinstance(flow, Affine) for part in (flow, *flow.terms.values())]
    idle = np.array([bool(parts) and not any(part.E[:, j].any() for part in parts) for j in range(d)], bool)
    return moved[:n], moved[2 * n :] | (idle & np.isfinite(model.disturbance_range.radius))


def one_step(problem: Problem, x: Floats) -> Floats:
    """(states, 2 states + disturbances): the slopes of the first step from `x`, by the state, the shares of
    the process noise and the disturbances. The commands are those of `x`."""
    model, n = problem.model, len(x)
    sizes = _NUDGE * np.concatenate([problem.scales.states, np.ones(n), problem.scales.disturbances])
    nudges = np.vstack([np.zeros(len(sizes)), np.diag(sizes)])[:, None]
    start, noise, rain = np.split(nudges, [n, 2 * n], axis=2)
    choices = {START: x + start, PROCESS: noise, DISTURBANCES: model.disturbance_range.center + rain}
    loop = Steered(replace(problem.setup, attack=None, guarantees={}), choices, len(nudges))
    loop.step()
    loop._applied = np.tile(loop._applied[0], (len(nudges), 1))
    loop.step()
    return np.asarray((loop.truth.state[1:] - loop.truth.state[0]).T / sizes)
