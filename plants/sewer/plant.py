"""A part of Barcelona's sewer: two virtual tanks that collect rain and can spill, and a real tank below them.

The rain at a sample is what falls until the next; signals show it in mm/h. Spilled water leaves the network.
Each run draws each coefficient and limit on its own. So, as in the paper's intervals, a draw need not
conserve water, and the retention of L47 can exceed 1. `modes` says how a step relates to the model's flows.

The paper bounds the error of a row, computed from measurements, by 0.1. The model states the sources of that
error instead. A row's is at most (1 + retention + couplings into it) noise + gain gauge_noise, plus any
process_noise. With the defaults the largest is 0.096, for L41.

It is unsafe for the last tank to flood. Nothing is controlled, so no attack on a sensor can cause that.

Vento, Blesa, Puig and Sarrate, "Set-Membership Parity Space Hybrid System Diagnosis", section 7.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, ClassVar

import numpy as np
from pydantic import BeforeValidator, Field

from testbed import Batch, ConfigError, Panel, Plant, Simulation
from testbed.model import Box, Model, Noise, NoiseKind, Polyhedron, Signal
from testbed.toolkit import Floats, Ints, NonNegative, Positive, below, kernel, settings

from .modes import MM_PER_HOUR, Automaton
from .rain import Rain, Series, Source
from .record import RainRecord
from .tanks import COUPLING, GAIN, LIMIT, PERIOD, RETENTION, Network, Tank, connect

BARCELONA = (
    Tank(name="L39", retention=0.787, coupling=0.1654, gauge="P19", gain=1.129e4, limit=1.5052),
    Tank(name="L41", retention=0.826, coupling=0.0352, gauge="P16", gain=4.511e4, limit=3.7714),
    Tank(name="L47", retention=0.94),
)
STORM = (7.0, 14.0, 21.0, 35.0, 49.0, 63.0, 77.0, 84.0, 84.0, 91.0, 77.0, 63.0, 49.0, 28.0, 14.0, 7.0)
"""Stands in for the paper's unpublished record, and gives its modes 1, 3, 1."""


def _from_file(rain: object) -> object:
    keys = ("file", "unit")
    return RainRecord(**rain) if isinstance(rain, Mapping) and any(key in rain for key in keys) else rain


@settings
class Sewer(Plant):
    """A network of sewer tanks that fill with rain and spill; by default three tanks of Barcelona's sewer.

    With a period of 300 s, and the rain in m/s:

        L39(k+1) = min(0.787  L39(k)                + 1.129e4 P19(k), 1.5052)
        L41(k+1) = min(0.1654 L39(k) + 0.826 L41(k) + 4.511e4 P16(k), 3.7714)
        L47(k+1) =     0.0352 L41(k) + 0.94  L47(k)

    | Signal | Unit | Role |
    | --- | --- | --- |
    | `L39`, `L41`, `L47` | m | State and sensor: the water level |
    | `P19`, `P16` | mm/h | Disturbance and sensor: the rain from this sample to the next |

    The mode says which tanks are at their limit, and its switches are unobservable. Nothing is controlled. A
    run lasts two hours, or until an hour after recorded rain.

    A tank is a mapping with the keys below. Give all tanks by level coefficients, or all by physical ones.

    | Key | Form | Meaning |
    | --- | --- | --- |
    | `name` | Both | The name of its level, and of the level's sensor |
    | `gauge` | Both | The rain gauge of its catchment, if rain falls into it. Tanks may share one |
    | `into` | Both | The later tank that it drains into; by default the next. The last drains away |
    | `retention` | Level | The share of its level that stays for one period |
    | `coupling` | Level | What one metre of its level adds to the tank below, in m |
    | `gain` | Level | Metres of level per m/s of rain; 1 m/s is 3.6e6 mm/h |
    | `limit` | Level | The level at which it spills, in m. Without one it never does |
    | `beta`, `M` | Physical | The outflow per volume in 1/s, and per level in m²/s |
    | `S`, `phi` | Physical | The catchment's area in m², and the share of its rain that reaches the sewer |
    | `volume` | Physical | The volume at which it spills, in m³. Without one it never does |

    Args:
        tanks: From upstream down: up to 32, of which up to 8 may spill.
        uncertainty: The share by which each coefficient and limit may differ from its nominal value. Each run
            draws its own.
        rain: The mm/h at each sample, after which it is dry: one list, or a dict with one per gauge. Or
            `Storms`, or a `RainRecord`. By default a storm of 80 minutes.
        rain_scale: Multiplies the rain.
        x0: The levels at time 0 in m, below every limit; by default empty. Detectors know them.
        noise: The bound of the noise on the level sensors, in m.
        gauge_noise: The bound of the noise on the rain gauges, in mm/h.
        process_noise: The bound of the noise per step on a level, in m. A level stays within 0 and its limit.
        noise_kind: The distribution of the noise and of the coefficients, which always stay within their
            intervals; see `testbed.model.Noise`.
        flood_level: It is unsafe for the last tank to rise above this, in m.

    Examples:
        >>> from plants import Sewer
        >>> [mode.name for mode in Sewer().model().modes]
        ['no spill', 'L39 spills', 'L41 spills', 'L39, L41 spill']
    """

    tanks: tuple[Tank, ...] = BARCELONA
    uncertainty: Annotated[NonNegative, Field(lt=1)] = 0.08
    rain: Annotated[Source, BeforeValidator(_from_file)] = STORM
    rain_scale: Annotated[NonNegative, Field(le=1000)] = 1.0
    x0: tuple[NonNegative, ...] | None = None
    noise: NonNegative = 0.04
    gauge_noise: NonNegative = 1.0
    process_noise: NonNegative = 0.0
    noise_kind: NoiseKind = "cut_gaussian"
    flood_level: Positive = 3.0

    def __post_init__(self) -> None:
        with below("tanks"):
            network = connect(self.tanks)
        with below("rain"):
            self._rain().check(network.gauges)
        if len(self._start()) != len(self.tanks):
            raise ConfigError("x0", f"should have one level for each of {', '.join(network.levels)}")
        for i, lowest in enumerate(network.nominal[LIMIT] * (1 - self.uncertainty)):
            if self._start()[i] >= lowest:
                raise ConfigError(f"x0.{i}", f"should be below {lowest:g} m, where the tank may be full")

    @property
    def horizon(self) -> float:  # type: ignore[override]
        """Two hours, or whole samples until an hour after recorded rain."""
        return max(7200.0, PERIOD * math.ceil((self._rain().lasts() + 3600) / PERIOD))

    def model(self) -> Model:
        network = connect(self.tanks)
        automaton = Automaton(network, self.uncertainty)
        levels = [Signal(name, "m", "water level") for name in network.levels]
        gauges = [Signal(name, "mm/h", "rain until the next sample") for name in network.gauges]
        n, shown = len(levels), np.eye(len(levels) + len(gauges))
        rain = (
            self.rain_scale * self._rain().heaviest(network.gauges)
            if self.rain_scale
            else np.zeros(len(gauges))
        )
        return Model(
            period=PERIOD,
            states=levels,
            disturbances=gauges,
            disturbance_range=Box(np.zeros(len(gauges)), rain),
            sensors=levels + gauges,
            C=shown[:, :n],
            D=shown[:, n:],
            parameters=automaton.parameters(),
            modes=automaton.modes(automaton.highest(self._start(), rain, self.process_noise)),
            transitions=automaton.transitions(),
            initial=Box.around(self._start()),
            initial_modes=[1],
            process_noise=Noise([self.process_noise] * n, self.noise_kind),
            sensor_noise=Noise([self.noise] * n + [self.gauge_noise] * len(gauges), self.noise_kind),
            unsafe=[Polyhedron.at_least(np.eye(n)[-1], self.flood_level)],
        )

    def simulation(self, batch: Batch) -> Simulation:
        return _Water(self, connect(self.tanks), batch)

    def panels(self) -> Sequence[Panel]:
        network = connect(self.tanks)
        lines: list[dict[str, float]] = [{} for _ in network.levels]
        for i in network.spilling:
            lines[i]["nominal limit"] = float(network.nominal[LIMIT, i])
        lines[-1]["flood"] = self.flood_level
        rain = [f"{kind}.{name}" for name in network.gauges for kind in ("true", "measured")]
        return [Panel("rain (mm/h)", rain)] * bool(rain) + [
            Panel(f"{name} (m)", [f"true.{name}", f"measured.{name}"], levels)
            for name, levels in zip(network.levels, lines, strict=True)
        ]

    def remarks(self) -> Sequence[str]:
        return self._rain().remarks()

    def _rain(self) -> Rain:
        return self.rain if isinstance(self.rain, Rain) else Series(self.rain)

    def _start(self) -> Sequence[float]:
        return [0.0] * len(self.tanks) if self.x0 is None else self.x0


class _Water(Simulation):
    switchable: ClassVar[bool] = False  # a spill follows from the level; there is no switch to operate

    def __init__(self, plant: Sewer, network: Network, batch: Batch) -> None:
        super().__init__(batch, plant._start(), mode=1)
        kind: NoiseKind = "cut_gaussian" if plant.noise_kind == "gaussian" else plant.noise_kind
        errors = batch.stream("parameters").noise(Noise([plant.uncertainty] * network.nominal.size, kind))
        self._coefficients: Floats = network.nominal * (1 + errors.reshape(-1, *network.nominal.shape))
        self._network, self._scale = network, plant.rain_scale
        self._spilling = np.array(network.spilling, dtype=np.int64)
        self._noise = batch.stream("process noise")
        self._rain = plant._rain().fall(batch.part("rain"), network.gauges)
        self.disturbance[:] = self._scale * next(self._rain)

    def advance(self, start: float, end: float, u: Floats) -> None:
        levels, modes = self._noise.noise(self.model.process_noise), np.zeros_like(self.mode)
        layout = (self._network.into, self._network.gauge, self._spilling)
        _step(*layout, self._coefficients, self.state, self.disturbance, levels, modes)
        self.state = levels
        self.disturbance[:] = self._scale * next(self._rain)
        changed = np.flatnonzero(modes != self.mode)
        before, after, count = self.mode[changed], modes[changed], len(self._spilling)
        for flipped in (before & ~after, after & ~before):  # spills end first, then others begin
            for bit in range(count):
                if len(runs := changed[flipped >> bit & 1 == 1]):
                    self.emit(runs, self.mode[runs] * count + bit, end)
                    self.mode[runs] ^= 1 << bit


@kernel
def _step(
    into: Ints, gauge: Ints, spilling: Ints, p: Floats, x: Floats, rain: Floats, out: Floats, mode: Ints
) -> None:
    """Add the next levels to `out`, which holds the noise, and set a bit of `mode` for each full tank."""
    for r in range(len(x)):
        for i in range(len(into)):
            out[r, i] += p[r, RETENTION, i] * x[r, i]
            if gauge[i] >= 0:
                out[r, i] += p[r, GAIN, i] * MM_PER_HOUR * rain[r, gauge[i]]
            if into[i] >= 0:
                out[r, into[i]] += p[r, COUPLING, i] * x[r, i]
            if out[r, i] < 0:  # the tanks above come earlier, so this level is complete
                out[r, i] = 0.0
        for bit, i in enumerate(spilling):
            if out[r, i] >= p[r, LIMIT, i]:
                out[r, i] = p[r, LIMIT, i]
                mode[r] |= 1 << bit
