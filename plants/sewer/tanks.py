"""The tanks of a sewer as users give them, and their coefficients in level coordinates."""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from testbed import ConfigError
from testbed.toolkit import Floats, Ints, Positive, Share, below, settings, unknown

PERIOD = 300.0
MOST_TANKS, MOST_SPILLING = 32, 8
"""Each tank that can spill doubles the number of modes."""

RETENTION, COUPLING, GAIN, LIMIT = range(4)
COEFFICIENTS = ("retention", "coupling", "gain", "limit")
_PHYSICAL = ("beta", "M", "S", "phi", "volume")

Name = Annotated[str, Field(min_length=1)]


@settings
class Tank:
    """One tank, whose keys `Sewer` describes. With physical parameters, its outflow is beta v = M L for the
    volume v and the level L.
    """

    name: Name
    gauge: Name | None = None
    into: Name | None = None
    retention: Share | None = None
    coupling: Positive | None = None
    gain: Positive | None = None
    limit: Positive | None = None
    beta: Positive | None = None
    M: Positive | None = None
    S: Positive | None = None
    phi: Share | None = None
    volume: Positive | None = None

    def __post_init__(self) -> None:
        if self.physical:
            for key in COEFFICIENTS:
                if getattr(self, key) is not None:
                    raise ConfigError(key, f"cannot be mixed with the physical keys {', '.join(_PHYSICAL)}")
        for key in ("beta", "M") if self.physical else ("retention",):
            if getattr(self, key) is None:
                raise ConfigError(key, "needs a value: a tank has either a retention, or beta and M")
        for key in ("S", "phi") if self.physical else ("gain",):
            if self.gauge is not None and getattr(self, key) is None:
                raise ConfigError(key, "needs a value, since the tank has a gauge")
            if self.gauge is None and getattr(self, key) is not None:
                raise ConfigError("gauge", f"needs a name, since the tank has the key {key}")
        if self.beta is not None and self.beta * PERIOD > 1:
            raise ConfigError("beta", f"should be at most 1/{PERIOD:g} s, or more flows out than is there")

    @property
    def physical(self) -> bool:
        return any(getattr(self, key) is not None for key in _PHYSICAL)


class Network(NamedTuple):
    """
    into     (tanks,): the position of the tank that each drains into, or -1
    gauge    (tanks,): the position of each one's gauge, or -1
    nominal  (4, tanks): the COEFFICIENTS; where a tank has none, 0, or inf for the limit
    """

    levels: list[str]
    gauges: list[str]
    into: Ints
    gauge: Ints
    nominal: Floats

    @property
    def spilling(self) -> list[int]:
        """The positions of the tanks that can spill."""
        return np.flatnonzero(np.isfinite(self.nominal[LIMIT])).tolist()


def connect(tanks: Sequence[Tank]) -> Network:
    """The network of `tanks`, listed from upstream down, or a ConfigError if they do not form one."""
    if not 1 <= len(tanks) <= MOST_TANKS:
        raise ConfigError("", f"should list 1 to {MOST_TANKS} tanks, not {len(tanks)}")
    levels = [tank.name for tank in tanks]
    gauges = list(dict.fromkeys(tank.gauge for tank in tanks if tank.gauge is not None))
    for i, tank in enumerate(tanks):
        if tank.name in levels[:i] + gauges:
            raise ConfigError(f"{i}.name", f"'{tank.name}' already names another tank or a gauge")
        if tank.physical != tanks[0].physical:
            raise ConfigError(str(i), "give all tanks by level coefficients, or all by physical parameters")
    into, columns = [], []
    for i, tank in enumerate(tanks):
        with below(str(i)):
            later = levels[i + 1 :]
            if tank.into is not None and tank.into not in later:
                raise ConfigError("into", unknown("later tank", tank.into, later))
            into.append(levels.index(tank.into or later[0]) if later else -1)
            columns.append(_coefficients(tank, tanks[into[i]] if later else None))
    gauge = [-1 if tank.gauge is None else gauges.index(tank.gauge) for tank in tanks]
    network = Network(levels, gauges, np.array(into), np.array(gauge), np.array(columns).T.copy())
    if (count := len(network.spilling)) > MOST_SPILLING:
        raise ConfigError("", f"at most {MOST_SPILLING} tanks may spill, not {count}: each doubles the modes")
    return network


def _coefficients(tank: Tank, receiver: Tank | None) -> tuple[float, float, float, float]:
    """Physical parameters: the paper's Table 3, with L = beta v / M (33)."""
    if tank.retention is not None:
        if receiver is not None and tank.coupling is None:
            raise ConfigError("coupling", f"needs a value, since the tank drains into {receiver.name}")
        if receiver is None and tank.coupling is not None:
            raise ConfigError("coupling", "has no meaning for the last tank, which drains into no other")
        return tank.retention, tank.coupling or 0.0, tank.gain or 0.0, tank.limit or np.inf
    assert tank.beta is not None and tank.M is not None
    coupling = 0.0 if receiver is None else PERIOD * tank.M * _level_per_volume(receiver)
    gain = PERIOD * (tank.S or 0.0) * (tank.phi or 0.0) * _level_per_volume(tank)
    limit = (tank.volume or 0.0) * _level_per_volume(tank)
    if not np.isfinite([coupling, gain, limit]).all():
        raise ConfigError("", "has physical parameters so extreme that its coefficients overflow")
    return 1 - PERIOD * tank.beta, coupling, gain, limit or np.inf


def _level_per_volume(tank: Tank) -> float:
    assert tank.beta is not None and tank.M is not None
    return tank.beta / tank.M
