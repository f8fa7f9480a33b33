"""Several attacks at once."""

from collections.abc import Mapping
from functools import reduce
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, Field

from testbed import Attack, Batch, Events, Intruder, Simulation
from testbed.toolkit import Floats, below, by_label, settings


@settings
class Combined(Attack):
    """Runs several attacks at once.

    Each acts in its own window, on what those before it have left. The whole starts with the earliest.

    Args:
        parts: The attacks, as a dict by name, or as a list in which each is named after its class.

    Examples:
        Replay the speed while the actuator is biased:

        >>> from attacks import Bias, Combined, Replay
        >>> attack = Combined(parts=[Replay(signal="speed", start=30), Bias(signal="target_speed", start=30)])
        >>> list(attack.parts)
        ['replay', 'bias']
    """

    parts: Annotated[Mapping[str, Attack], Field(min_length=1), BeforeValidator(by_label)]

    def launch(self, batch: Batch) -> Intruder:
        return _Team(self, batch)


class _Team(Intruder):
    def __init__(self, attack: Combined, batch: Batch) -> None:
        super().__init__(batch)
        self._members = {}
        for name, part in attack.parts.items():
            with below(f"parts.{name}"):
                self._members[name] = part.launch(batch.part(name))
        named = [member.attacked_sensors for member in self._members.values()]
        self.attacked_sensors = None if None in named else [i for own in named for i in own or ()]

    def inspect(self, truth: Simulation) -> None:
        for name, member in self._members.items():
            with below(f"parts.{name}"):
                member.inspect(truth)

    def observe(self, time: float, truth: Simulation, events: Events) -> None:
        for member in self._members.values():
            member.observe(time, truth, truth.pending()[0])  # with the switches that earlier ones forced
        self.started = reduce(np.minimum, (member.started for member in self._members.values()))

    def events(self, time: float, events: Events) -> Events:
        for member in self._members.values():
            events = member.events(time, events)
        return events

    def sensors(self, time: float, y: Floats) -> None:
        for member in self._members.values():
            member.sensors(time, y)

    def actuators(self, time: float, u: Floats) -> None:
        for member in self._members.values():
            member.actuators(time, u)
