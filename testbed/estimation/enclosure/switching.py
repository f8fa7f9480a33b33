"""What the events say of each step: its variants, the part of it that is known, and which states jumped."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from testbed.errors import NotApplicable
from testbed.estimation.dynamics import UncertainAffine
from testbed.estimation.enclosure.variants import Variants
from testbed.estimation.flow_bounds import crossings, regions
from testbed.estimation.observations import Events
from testbed.jit import Bools, Floats, apply
from testbed.model import Model
from testbed.model.flows import Affine
from testbed.sets.matrices import exponential


def is_told(model: Model, variants: Variants) -> bool:
    """Whether the events tell each step's variant, and there is a choice."""
    ways = {(t.source, t.event) for t in model.transitions if t.observable}
    followed = len(ways) == len(model.transitions) and len(set(model.initial_modes)) == 1
    return followed and len(variants.each) > 1 and not variants.mixed


def most_switches(model: Model) -> tuple[float, bool]:
    """The most in one step in continuous time, and whether that rests on the invariants and ranges."""
    longest = max(model.intervals or [model.period])
    if all(t.after for t in model.transitions):
        return math.floor(longest / min(t.after or np.inf for t in model.transitions) + 1e-6) + 1, False
    if model.nonlinear or any(t.reset for t in model.transitions):
        return np.inf, False
    model = replace(model, period=longest, intervals=None)
    flows = [UncertainAffine.of(model, m.flow) for m in model.modes if isinstance(m.flow, Affine)]
    try:
        crossings(model, flows, regions(model, flows))
    except NotApplicable:
        return np.inf, False
    return 1, True


class Course(NamedTuple):
    """One step of each run. The first axis is the run."""

    known: Floats
    """What the known part of the dynamics adds to the state."""
    drive: Floats
    """That part at the step's beginning."""
    change: Floats
    """The most that it differs from `drive` within the step."""
    switched: Floats
    """The sum of the sizes of its changes."""
    possible: Bools
    """(runs, variants)."""


class Switching:
    """Follows the mode of each run where it is told."""

    def __init__(
        self, model: Model, told: bool, variants: Variants, A: Floats, drives: Floats, runs: int
    ) -> None:
        self._told, self._variants, self._A, self._drives = told, variants, A, drives
        self._mode = np.full(runs, model.mode_index(model.initial_modes[0]))
        self._target = [model.mode_index(t.target) for t in model.transitions]
        self._taken = np.zeros((len(model.modes), len(model.events)), dtype=np.int64)
        self._jumps = np.zeros((len(model.events), len(A)), dtype=bool)
        self._unseen = variants.jumps[[*(not t.observable for t in model.transitions), True]].any(axis=0)
        for k, t in enumerate(model.transitions):  # a forged event is taken as any transition of its name
            self._taken[:, model.event_index(t.event)] = k
            self._jumps[model.event_index(t.event)] |= variants.jumps[k]
        for k, t in enumerate(model.transitions):
            self._taken[model.mode_index(t.source), model.event_index(t.event)] = k

    def jumped(self, events: Events) -> Bools:
        """(runs, states): which can have jumped."""
        found = np.tile(self._unseen, (len(self._mode), 1))
        np.logical_or.at(found, events.run, self._jumps[events.event])
        return found

    def step(self, command: Floats, events: Events, gain: Floats, seconds: float, end: float) -> Course:
        """The step of `seconds` up to the time `end`. `gain` is what a held input adds to the state in it."""
        runs, variants = len(command), self._variants
        given, none = np.column_stack([command, np.ones(runs)]), np.zeros((runs, len(self._A)))
        if not self._told:
            drive = apply(self._drives[0], given)
            return Course(
                apply(gain, drive), drive, none, none, np.ones((runs, len(self._drives)), dtype=bool)
            )
        variant, switches = variants.of_mode[self._mode], []
        for run, event, time in zip(events.run.tolist(), events.event.tolist(), events.time, strict=True):
            before, taken = variants.of_mode[self._mode[run]], self._taken[self._mode[run], event]
            self._mode[run] = self._target[taken]
            if variants.continuous:
                switches.append((run, before, variants.of_mode[self._mode[run]], end - time))
            else:
                variant[run] = variants.of_transition[taken]
        drive = (self._drives[variant] * given[:, None]).sum(axis=2)
        found = Course(
            apply(gain, drive), drive, none, none.copy(), variant[:, None] == np.arange(len(self._drives))
        )
        for run, before, after, ago in switches:
            old, new = (self._drives[[before, after]] * given[run]).sum(axis=2)
            since = exponential(self._A, float(np.clip(np.nan_to_num(ago), 0.0, seconds)))[1]
            found.known[run] += (since * (new - old)).sum(axis=1)
            found.change[run] = np.maximum(found.change[run], abs(new - drive[run]))
            found.switched[run] += abs(new - old)
            found.possible[run, after] = True
        return found
