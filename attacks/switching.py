"""Attacks on the changes of mode."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Annotated

import numpy as np
from pydantic import Field

from attacks.base import Names, Timed, TimedIntruder, chosen
from testbed import Batch, ConfigError, Events, Intruder, NotApplicable, Simulation
from testbed.model import Model
from testbed.toolkit import Positive, Whole, below, periods, settings


@settings
class ForceMode(Timed):
    """Switches the true plant into a mode, whatever its guards say.

    It takes the model's transition where there is one, with its reset and its event. After the attack the
    plant's own guards decide again.

    `start`, `end`, `duration` and `every` say when it acts; see `attacks.base.Timed`.

    Args:
        mode: The mode's number; by default the one listed after the plant's first initial mode.
        hold: Whether the plant is kept from leaving it while the attack lasts.
    """

    mode: Whole | None = None
    hold: bool = True

    def launch(self, batch: Batch) -> Intruder:
        model = batch.model
        with below("mode"):
            mode = _other_modes(model)[0] if self.mode is None else self.mode
            model.mode_index(mode)
        return _Driver(self, batch, [mode], [np.inf], self.hold)


@settings
class ModeSequence(Timed):
    """Drives the true plant through a list of modes, and holds it in each for a while.

    `start`, `end`, `duration` and `every` say when it acts; see `attacks.base.Timed`.

    Args:
        modes: Their numbers. By default it toggles between the first initial mode and the one listed after
            it, and begins with the latter.
        dwell: Seconds in each mode: one number, or one per mode; by default 20 samples.
        repeat: Whether it begins again after the last. Otherwise it lets go.
    """

    modes: Annotated[tuple[Whole, ...], Field(min_length=1)] | None = None
    dwell: Positive | tuple[Positive, ...] | None = None
    repeat: bool = True

    def launch(self, batch: Batch) -> Intruder:
        model = batch.model
        modes = self.modes or (_other_modes(model)[0], model.initial_modes[0])
        with below("modes"):
            for mode in modes:
                model.mode_index(mode)
        dwell = (
            self.dwell if isinstance(self.dwell, tuple) else (self.dwell or 20 * model.period,) * len(modes)
        )
        if len(dwell) != len(modes):
            raise ConfigError("dwell", f"should be one number, or {len(modes)}: one per mode")
        if periods(min(dwell), model.period) < 1:
            raise ConfigError("dwell", f"should be at least the plant's period of {model.period:g} s")
        return _Driver(self, batch, modes, dwell, hold=True, repeat=self.repeat)


@settings
class BlockMode(Timed):
    """Keeps the true plant from switching, as a stuck relay does.

    The transitions stay blocked from the attack's first sample to the first sample after it.

    `start`, `end`, `duration` and `every` say when it acts; see `attacks.base.Timed`.

    Args:
        event: The event whose transitions are blocked, or a list of them; by default all that have a guard.
    """

    event: Names | None = None

    def launch(self, batch: Batch) -> Intruder:
        return _Blocker(self, batch)


class _Driver(TimedIntruder):
    switches = True

    def __init__(
        self,
        attack: Timed,
        batch: Batch,
        modes: Sequence[int],
        dwell: Sequence[float],
        hold: bool,
        repeat: bool = False,
    ) -> None:
        super().__init__(attack, batch)
        self._modes, self._ends = modes, np.array(list(accumulate(map(self.sampling.span, dwell))))
        self._hold, self._repeat = hold, repeat

    def observe(self, time: float, truth: Simulation, events: Events) -> None:
        super().observe(time, truth, events)
        runs = np.flatnonzero(self.active if self._hold else self.opening)
        if not len(runs):
            return
        elapsed = self.elapsed[runs] + self.sampling.slack(time)
        step = np.searchsorted(self._ends, elapsed % self._ends[-1] if self._repeat else elapsed)
        for position, mode in enumerate(self._modes):
            truth.force(runs[step == position], mode, time)
        if self._hold:
            truth.blocked[runs[step < len(self._modes)]] = True


class _Blocker(TimedIntruder):
    switches = True

    def __init__(self, attack: BlockMode, batch: Batch) -> None:
        super().__init__(attack, batch)
        guarded = [t.event for t in batch.model.transitions if t.guard is not None or t.after]
        if not guarded:
            raise NotApplicable("switches that the plant takes by itself")
        events = (
            guarded if attack.event is None else chosen("event", attack.event, "event", batch.model.events)
        )
        self._transitions = np.array([t.event in events for t in batch.model.transitions])

    def observe(self, time: float, truth: Simulation, events: Events) -> None:
        super().observe(time, truth, events)
        truth.blocked |= self.active[:, None] & self._transitions


def _other_modes(model: Model) -> list[int]:
    """The mode numbers in cyclic order after the first initial one."""
    if len(model.modes) < 2:
        raise NotApplicable("more than one mode")
    first = model.mode_index(model.initial_modes[0])
    return [*model.mode_numbers[first + 1 :], *model.mode_numbers[:first]]
