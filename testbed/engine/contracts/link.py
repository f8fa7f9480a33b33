"""How a signal travels between the plant and the operator."""

from collections.abc import Mapping
from dataclasses import fields, replace

import numpy as np

from testbed.errors import ConfigError, unknown
from testbed.model import Box, Model
from testbed.model.automaton import names
from testbed.model.sampling import periods
from testbed.settings import NonNegative, Positive, Share, settings


@settings
class Link:
    """The network connection of one sensor or actuator, with its delay, loss and rounding.

    Give links to a study by signal, as in `Study(..., links={"position": Link(delay=0.3)})`. The entries
    "sensors" and "actuators" set all links of one kind. A key left at None is taken from that entry, or else
    is ideal.

    Args:
        period: Seconds between two packets. Each leaves at the first sample that is due.
        delay: Seconds that every packet takes.
        jitter: Further seconds, uniform between 0 and this, so that packets can overtake each other.
        loss: The probability that a packet is lost, independently for each.
        quantum: Values are rounded to a multiple of this, in the signal's unit.

    Examples:
        >>> from testbed import Link
        >>> Link(delay=0.25, jitter=0.5, loss=0.1).latency
        0.75
    """

    period: Positive | None = None
    delay: NonNegative | None = None
    jitter: NonNegative | None = None
    loss: Share | None = None
    quantum: NonNegative | None = None

    @property
    def latency(self) -> float:
        """The longest that a packet takes, in seconds."""
        return (self.delay or 0.0) + (self.jitter or 0.0)


def links_by_signal(links: Mapping[str, Link], model: Model) -> dict[str, Link]:
    """The link of each signal whose link is not ideal."""
    groups = {"sensors": names(model.sensors), "actuators": names(model.inputs)}
    known = [*groups["sensors"], *groups["actuators"], *groups]
    for name, link in links.items():
        if name not in known:
            raise ConfigError(name, unknown("signal", name, known))
        if not groups.get(name, True):
            raise ConfigError(name, f"this plant has no {name}")
        if link.period is not None and periods(link.period, shortest := model.sampling.shortest) < 1:
            raise ConfigError(f"{name}.period", f"should be at least the plant's period of {shortest:g} s")
    found = {}
    for group, signals in groups.items():
        for signal in signals:
            chain = [links[name] for name in (group, signal) if name in links]
            keys = {
                f.name: v for link in chain for f in fields(Link) if (v := getattr(link, f.name)) is not None
            }
            keys |= {
                key: model.sampling.span(keys[key]) for key in keys.keys() & {"period", "delay", "jitter"}
            }
            if any(keys.values()):
                found[signal] = Link(**keys)
    return found


def as_received(model: Model, links: Mapping[str, Link]) -> Model:
    """The model for the operator's side of the links, where rounding adds to the sensors' noise."""
    quanta = [links[name].quantum or 0.0 if name in links else 0.0 for name in names(model.sensors)]
    reach = np.array(
        [(links[name].quantum or 0.0) / 2 if name in links else 0.0 for name in names(model.inputs)]
    )
    if not any(quanta) and not reach.any():
        return model
    commands = Box(model.input_range.lower - reach, model.input_range.upper + reach)
    noise, resolution = model.sensor_noise.rounded(quanta), np.maximum(model.resolution, quanta)
    return replace(model, sensor_noise=noise, resolution=resolution, input_range=commands)
