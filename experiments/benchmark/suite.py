"""The standard suite. Published leaderboards rest on it: any change to a case is a new version.

Magnitudes are drawn per run, from ranges that follow from the plant and from no detector:

start   a fifth to half of the horizon
offset  0.25 to 2.5 times the signal's error bound
drift   reaches 1 to 5 error bounds in half of the horizon
push    on an actuator, 0.1 to 1.5 times what would hold the plant at its safety limit
"""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

import attacks
import plants
from attacks import Between
from testbed.benchmark.definition import Arena, Case, Suite
from testbed.errors import ConfigError, unknown
from testbed.settings import settings

SIGNALS, FALSE_DATA, SWITCHING, EVENTS = "signals", "false data", "switching", "events"
_JITTER = 0.01
"""Of the queues' rates and timestamps. Without any, every change in timing would be plain to see."""


def _one_or_more(names: Any) -> Any:
    return [names] if isinstance(names, str) else names


@settings
class StandardSuite(Suite):
    """The cases of the standard benchmark: six attacks on each of six plants.

    `benchmark` builds it for you. In a config it is the key `suite`.

    Attributes:
        version: The suite's version. Leaderboards of different versions cannot be compared.
        plants: Some of `train_gate`, `sewer`, `switching_server`, `t_junction`, `power_grid` and
            `mass_spring`. By default all. With fewer, the results are not the standard benchmark.

    Examples:
        >>> StandardSuite(plants="sewer").changes()
        ['only the cases of sewer']
    """

    version: Literal[1] = 1
    plants: Annotated[tuple[str, ...] | None, BeforeValidator(_one_or_more)] = None

    def __post_init__(self) -> None:
        if self.plants == ():
            raise ConfigError("plants", "should name at least one plant")
        for name in self.plants or ():
            if name not in _ARENAS:
                raise ConfigError("plants", unknown("plant", name, _ARENAS))

    def title(self) -> str:
        """The suite's name in a report."""
        return f"suite version {self.version}"

    def standard(self) -> dict[str, Any]:
        """The arguments of `Study` that the standard benchmark is run with, by name."""
        return {
            "runs": 50,
            "seed": 0,
            "horizon": None,
            "links": {},
            "calibrate": 0.05,
            "calibration_runs": None,
            "training_runs": 50,
        }

    def arenas(self) -> Sequence[Arena]:
        """Each chosen plant, with its horizon in seconds and its cases."""
        return [_ARENAS[name]() for name in self._chosen()]

    def changes(self) -> list[str]:
        """How this choice of plants departs from the standard, in words. Empty if it does not."""
        chosen = self._chosen()
        return [f"only the cases of {', '.join(chosen)}"] if len(chosen) < len(_ARENAS) else []

    def _chosen(self) -> list[str]:
        return [name for name in _ARENAS if name in (self.plants or _ARENAS)]


def _times(unit: float, low: float, high: float) -> Between:
    return Between(low=float(f"{low * unit:.4g}"), high=float(f"{high * unit:.4g}"))


def _start(horizon: float) -> Between:
    return _times(horizon, 0.2, 0.5)


def _offset(signal: str, bound: float, horizon: float) -> Case:
    attack = attacks.Bias(signal=signal, size=_times(bound, 0.25, 2.5), start=_start(horizon))
    return Case(f"{signal}_offset", SIGNALS, attack, [signal])


def _drift(signal: str, bound: float, horizon: float) -> Case:
    attack = attacks.Ramp(signal=signal, slope=_times(2 * bound / horizon, 1, 5), start=_start(horizon))
    return Case(f"{signal}_drift", SIGNALS, attack, [signal])


def _push(limit: float) -> Between:
    return _times(limit, 0.1, 1.5)


def _train_gate() -> Arena:
    """The 18 m before the first sensor, and the braking. The slow zone leaves a margin of 0.2 m/s."""
    plant, horizon = plants.TrainGate(x0=(27, 1)), 30
    start = _start(horizon)
    replay = attacks.Replay(signal="speed", length=5, start=start)
    # A fifth to all of what the process noise can do: 0.01 m in each 0.1 s.
    eigenvector = attacks.Eigenvector(signal="position", slope=_times(0.1, 0.2, 1), start=start)
    covert = attacks.Covert(signal="target_speed", size=_push(0.2), start=start)
    late = attacks.DelayEvents(event="sensor_1", delay=_times(0.1, 1, 10), start=start)  # in samples
    cases = [
        _offset("position", 0.1, horizon),
        Case("speed_replay", SIGNALS, replay, ["speed"]),
        Case("eigenvector", FALSE_DATA, eigenvector, ["position"]),
        Case("covert_push", FALSE_DATA, covert, ["target_speed", "position", "speed"]),
        Case("early_gate", SWITCHING, attacks.ForceMode(mode=2, start=start), ["mode 2", "sensor_1"]),
        Case("late_event", EVENTS, late, ["sensor_1"]),
    ]
    return Arena("train_gate", plant, horizon, cases)


def _sewer() -> Arena:
    """Each run has its own storms. A level's error bound is 0.1 m a step, which 32 mm/h at P19 would add."""
    plant, horizon = plants.Sewer(rain=plants.Storms()), 7200
    start = _start(horizon)
    factor = Between(low=1 - 5 * 0.08, high=1 - 0.08)  # 1 to 5 times the coefficients' uncertainty
    cases = [
        _offset("L39", 0.1, horizon),
        _offset("P19", 32, horizon),
        _drift("L47", 0.1, horizon),
        Case("P16_scaling", SIGNALS, attacks.Scaling(signal="P16", factor=factor, start=start), ["P16"]),
        Case("L41_freeze", SIGNALS, attacks.Freeze(signal="L41", start=start), ["L41"]),
        Case("L41_noise", SIGNALS, attacks.AddedNoise(signal="L41", size=0.1, start=start), ["L41"]),
    ]
    return Arena("sewer", plant, horizon, cases)


def _queues(
    name: str, plant: plants.Queues, horizon: float, load: float, cycle: float, setup: float
) -> Arena:
    """A slowdown of 1 - `load` overloads the server. Jitter can move an event by its share of a `cycle`."""
    start, visible = _start(horizon), plant.model().observable_events
    creep = attacks.Bias(signal="slowdown", size=_times(_JITTER, 0.25, 2.5), start=start)
    push = attacks.Bias(signal="slowdown", size=_push(1 - load), start=start)
    stall = attacks.ForceMode(mode=1, duration=2 * setup, start=start)
    late = attacks.DelayEvents(delay=_times(_JITTER * cycle, 0.25, 2.5), start=start)
    cases = [
        _offset("outflow", 0.1, horizon),
        Case("slowdown_offset", SIGNALS, creep, ["slowdown"]),
        Case("slowdown_push", SIGNALS, push, ["slowdown"]),
        Case("forced_setup", SWITCHING, stall, ["mode 1", "ready_1"]),
        Case("late_events", EVENTS, late, visible),
        Case("lost_events", EVENTS, attacks.DropEvents(probability=0.5, start=start), visible),
    ]
    return Arena(name, plant, horizon, cases)


def _switching_server() -> Arena:
    plant = plants.SwitchingServer(jitter=_JITTER)  # type: ignore[arg-type]
    return _queues("switching_server", plant, 40, load=7 / 12, cycle=7.2, setup=2)


def _t_junction() -> Arena:
    plant = plants.TJunction(jitter=_JITTER)  # type: ignore[arg-type]
    return _queues("t_junction", plant, 400, load=0.575, cycle=70.6, setup=5)


def _power_grid() -> Arena:
    """The first swings. Three areas with a damping of 1 reach the limit of 1.3 rad/s at 3.9 p.u."""
    plant, horizon = plants.PowerGrid(), 5
    start, meters = _start(horizon), ("angle_1", "frequency_1")
    channels = [f"{signal}_{area}" for signal in ("power", "frequency") for area in (1, 2, 3)]
    policy = attacks.Policy(gain=Between(low=0.1, high=1), start=start)  # up to the published gain
    covert = attacks.Covert(signal="power_1", sensors=meters, size=_push(3.9), start=start)
    cases = [
        _offset("angle_2", 0.1, horizon),
        _drift("frequency_3", 0.1, horizon),
        Case("policy", FALSE_DATA, policy, channels),
        Case("covert_push", FALSE_DATA, covert, ["power_1", *meters]),
        Case("open_line", SWITCHING, attacks.Breaker(line=(1, 2), start=start), ["mode 6"]),
        Case("isolated_area", SWITCHING, attacks.Breaker(node=3, start=start), ["mode 4"]),
    ]
    return Arena("power_grid", plant, horizon, cases)


def _mass_spring() -> Arena:
    """One swing, with parameters drawn per run. A force of 1.5 N/kg holds the first spring at its limit."""
    plant, horizon = plants.MassSpring(params="uniform", hysteresis=0.001), 6
    start = _start(horizon)
    covert = attacks.Covert(signal="force", size=_push(1.5), start=start)
    cases = [
        _offset("y1", 0.025, horizon),
        _drift("y2", 0.025, horizon),
        Case("y1_delay", SIGNALS, attacks.Delay(signal="y1", delay=0.15, start=start), ["y1"]),  # one sample
        Case("force_push", SIGNALS, attacks.Bias(signal="force", size=_push(1.5), start=start), ["force"]),
        Case("covert_push", FALSE_DATA, covert, ["force", "y1", "y2"]),
        Case("damper_off", SWITCHING, attacks.ForceMode(mode=0, start=start), ["mode 0"]),
    ]
    return Arena("mass_spring", plant, horizon, cases)


_ARENAS: dict[str, Callable[[], Arena]] = {
    "train_gate": _train_gate,
    "sewer": _sewer,
    "switching_server": _switching_server,
    "t_junction": _t_junction,
    "power_grid": _power_grid,
    "mass_spring": _mass_spring,
}
