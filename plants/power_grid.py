"""Control areas of a power grid, joined by tie lines with circuit breakers."""

import copy
from collections.abc import Sequence
from itertools import combinations
from typing import ClassVar, Literal

import numpy as np

from testbed import Batch, ConfigError, DiscreteSimulation, Panel, Plant, Simulation
from testbed.model import Box, Channel, LureMap, Mode, Model, Noise, NoiseKind, Polyhedron, Signal
from testbed.toolkit import Count, Floats, NonNegative, Positive, Real, settings

Line = tuple[int, int]

PERIOD = 0.01
ANGLES = (1.0, -0.5, 0.3)
"""At time 0. Further areas start like the third."""
FIRST_BOX = 0.5
FEW_LINES = 6
"""Up to this many lines, every set of open lines is a mode."""
MOST_ENTRIES = 5e7
"""Of the modes' matrices together, which is 400 MB."""


@settings
class PowerGrid(Plant):
    """Control areas of a power grid, joined by tie lines with circuit breakers. Its dynamics are nonlinear.

    Each sample is one Euler step of 0.01 s of the swing equations, for the areas i = 1 to n:

        d angle_i / dt     = frequency_i + w
        d frequency_i / dt = (power_i - damping_i frequency_i - sum over l of P_il) / inertia_i + w
        P_il               = strength_il sin(angle_i - angle_l), or 0 while that line is open

    | Signal | Unit | Role |
    | --- | --- | --- |
    | `angle_i` | rad | State and sensor |
    | `frequency_i` | rad/s | State and sensor: the deviation from the nominal frequency |
    | `power_i` | p.u. | Actuator: mechanical power less demand, commanded 0 |

    The mode says which lines are open. Only an attack such as `attacks.Breaker` changes it, and the operator
    sees neither the mode nor a switch. A run lasts 15 s.

    Args:
        areas: n, the number of control areas.
        ties: The lines: "ring", "mesh" (each pair), or pairs of areas such as `[[1, 2], [2, 3]]`.
        strength: In p.u.: one value, or one per line. Lines are in the order of `ties`, or else ascending.
        inertia: In p.u. per rad/s²: one value, or one per area.
        damping: In p.u. per rad/s: one value, or one per area.
        mode: The true mode at time 0. Mode 1 has all lines closed, i + 1 isolates area i, and n + 2 has all
            lines open.
        x0: The n angles at time 0, then the n frequencies unless they are 0. Detectors know them within 0.5.
            By default the angles are 1, -0.5, and 0.3 for all further areas.
        noise: The bound of the measurement noise, on all sensors.
        process_noise: The bound of w, on each state's derivative.
        noise_kind: The distribution of both; see `testbed.model.Noise`.
        frequency_limit: It is unsafe for any frequency to deviate by more, in rad/s.

    Examples:
        >>> from plants import PowerGrid
        >>> [mode.name for mode in PowerGrid(areas=2).model().modes]
        ['all ties', 'area 1 isolated']
    """

    _controlled: ClassVar[bool] = False
    horizon: ClassVar[float] = 15.0

    areas: Count = 3
    ties: Literal["ring", "mesh"] | tuple[tuple[Count, Count], ...] = "ring"
    strength: Positive | tuple[Positive, ...] = 1.5
    inertia: Positive | tuple[Positive, ...] = 1.0
    damping: Positive | tuple[Positive, ...] = 1.0
    mode: Count = 1
    x0: tuple[Real, ...] | None = None
    noise: NonNegative = 0.1
    process_noise: NonNegative = 0.1
    noise_kind: NoiseKind = "uniform"
    frequency_limit: Positive = 1.3

    def __post_init__(self) -> None:
        self._check_size()
        self._check_lines()
        self._check_mode()
        self._check_step()
        if self.x0 is not None and len(self.x0) not in (self.areas, 2 * self.areas):
            wanted = f"{self.areas} angles, or these and {self.areas} frequencies"
            raise ConfigError("x0", f"should hold {wanted}, not {len(self.x0)} values")

    def model(self) -> Model:
        n, lines, topologies = self.areas, self._lines(), self._topologies()
        A, B, G, H = self._matrices()
        anywhere = Box.everywhere(2 * n)
        modes = [
            Mode(number, name, LureMap(A, B, G=G * closed, H=H), anywhere, opened)
            for opened, (number, name) in topologies.items()
            for closed in [[line not in opened for line in lines]]
        ]
        areas = range(1, n + 1)
        signals = [
            *(Signal(f"angle_{i}", "rad", f"phase angle of area {i}") for i in areas),
            *(Signal(f"frequency_{i}", "rad/s", f"frequency deviation of area {i}") for i in areas),
        ]
        frequencies = np.eye(2 * n)[n:]
        return Model(
            period=PERIOD,
            states=signals,
            sensors=signals,
            inputs=[Signal(f"power_{i}", "p.u.", f"mechanical power less demand in area {i}") for i in areas],
            input_range=Box.everywhere(n) if self._controlled else Box.around(np.zeros(n)),
            C=np.eye(2 * n),
            modes=modes,
            initial=Box.around(self._start(), FIRST_BOX),
            initial_modes=[mode.number for mode in modes if mode.number <= n + 2],
            process_noise=Noise([PERIOD * self.process_noise] * 2 * n, self.noise_kind),
            sensor_noise=Noise([self.noise] * 2 * n, self.noise_kind),
            channels=[Channel(f"angle_{i}", f"power_{i}", f"frequency_{i}") for i in areas],
            unsafe=[Polyhedron.at_least(row, self.frequency_limit) for row in (*frequencies, *-frequencies)],
        )

    def simulation(self, batch: Batch) -> Simulation:
        return DiscreteSimulation(batch, self._start(), self.mode)

    def for_controller(self) -> Plant:
        """The power is 0 in open loop, and unbounded under a controller."""
        twin = copy.copy(self)
        object.__setattr__(twin, "_controlled", True)
        return twin

    def panels(self) -> Sequence[Panel]:
        def columns(signal: str) -> list[str]:
            return [f"{kind}.{signal}_{i + 1}" for kind in ("true", "measured") for i in range(self.areas)]

        limits = {"upper limit": self.frequency_limit, "lower limit": -self.frequency_limit}
        return [
            Panel("angle (rad)", columns("angle")),
            Panel("frequency (rad/s)", columns("frequency"), limits),
        ]

    def _matrices(self) -> tuple[Floats, Floats, Floats, Floats]:
        """A, B, G and H of x' = A x + B u + G sin(H x) with all lines closed, for x = (angles, frequencies).
        Each line is one term."""
        n, lines = self.areas, self._lines()
        m, D = _each("inertia", self.inertia, n, "area"), _each("damping", self.damping, n, "area")
        t = _each("strength", self.strength, len(lines), "line")
        H = np.zeros((len(lines), 2 * n))
        for k, (first, second) in enumerate(lines):
            H[k, first - 1], H[k, second - 1] = 1.0, -1.0
        zero, one = np.zeros((n, n)), np.eye(n)
        A = np.block([[one, PERIOD * one], [zero, np.diag(1 - PERIOD * D / m)]])
        B = np.vstack([zero, np.diag(PERIOD / m)])
        G = np.vstack([np.zeros((n, len(lines))), -PERIOD * H[:, :n].T * t / m[:, None]])
        return A, B, G, H

    def _start(self) -> Floats:
        given = self.x0 or [ANGLES[min(i, 2)] for i in range(self.areas)]
        return np.pad(np.array(given), (0, 2 * self.areas - len(given)))

    def _lines(self) -> list[Line]:
        n = self.areas
        if not isinstance(self.ties, str):
            return [(min(pair), max(pair)) for pair in self.ties]
        if self.ties == "mesh" or n <= 3:
            return list(combinations(range(1, n + 1), 2))
        return sorted([(1, n), *((i, i + 1) for i in range(1, n))])

    def _node_attacks(self) -> list[tuple[frozenset[Line], str]]:
        """The open lines and the names of modes 1 to areas + 2."""
        lines = self._lines()
        isolated = [
            (frozenset(line for line in lines if i in line), f"area {i} isolated")
            for i in range(1, self.areas + 1)
        ]
        return [(frozenset(), "all ties"), *isolated, (frozenset(lines), "no ties")]

    def _topologies(self) -> dict[frozenset[Line], tuple[int, str]]:
        """The number and name of each mode, by its open lines. No detector could tell two modes with the same
        lines apart, so only the lowest of their numbers is used."""
        found: dict[frozenset[Line], tuple[int, str]] = {}
        for number, (opened, name) in enumerate(self._node_attacks(), 1):
            found.setdefault(opened, (number, name))
        lines = sorted(self._lines())
        sizes = range(1, len(lines)) if len(lines) <= FEW_LINES else [1]
        others = [
            some for size in sizes for some in combinations(lines, size) if frozenset(some) not in found
        ]
        for number, some in enumerate(others, self.areas + 3):
            found[frozenset(some)] = (number, ", ".join(f"{a}-{b}" for a, b in some) + " open")
        return found

    def _check_size(self) -> None:
        n = self.areas
        lines = (
            {"ring": n, "mesh": n * (n - 1) // 2}[self.ties] if isinstance(self.ties, str) else len(self.ties)
        )
        if (n + lines) * 2 * n * max(n, lines) > MOST_ENTRIES:
            raise ConfigError("areas", f"the modes of {n} areas with {lines} lines need too much memory")

    def _check_lines(self) -> None:
        seen: set[Line] = set()
        for k, (first, second) in enumerate(self._lines()):
            if second > self.areas:
                raise ConfigError(f"ties.{k}", f"there is no area {second}, as areas is {self.areas}")
            if first == second:
                raise ConfigError(f"ties.{k}", f"should join two areas, not area {first} to itself")
            if (first, second) in seen:
                raise ConfigError(f"ties.{k}", f"the line between areas {first} and {second} is listed twice")
            seen.add((first, second))

    def _check_mode(self) -> None:
        if self.mode > self.areas + 2:
            hint = "to open other lines from the start, use attack=breaker with attack.start=0"
            raise ConfigError("mode", f"should be from 1 to {self.areas + 2}, not {self.mode}; {hint}")
        opened, name = self._node_attacks()[self.mode - 1]
        number, other = self._topologies()[opened]
        if number != self.mode:
            raise ConfigError(
                "mode", f"with these ties, '{name}' is the same as '{other}'; use mode {number}"
            )

    def _check_step(self) -> None:
        """The grid is stiffest at equal angles. If Euler's method grows there, the growth is not physical."""
        with np.errstate(all="ignore"):
            A, _, G, H = self._matrices()
            jacobian = A + G @ H
        if not np.isfinite(jacobian).all() or abs(np.linalg.eigvals(jacobian)).max() > 1 + 1e-9:
            raise ConfigError(
                "damping",
                f"Euler steps of {PERIOD} s are unstable with this damping, inertia and strength; keep "
                f"damping above {2 * PERIOD} times the summed strength of an area's lines and below "
                f"{1 / PERIOD:g} times inertia",
            )


def _each(key: str, value: float | tuple[float, ...], count: int, thing: str) -> Floats:
    if isinstance(value, tuple) and len(value) != count:
        raise ConfigError(key, f"should be one number, or one per {thing} ({count}), not {len(value)} values")
    return np.full(count, value, dtype=float)
