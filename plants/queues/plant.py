"""A server that empties its queues one after the other, and needs time to set up for each.

The paper writes lambda for the arrival rates, mu for the service rates and gamma for the setup times. A queue
with gamma = 0 has no setup mode, as Assumption 2.3 demands.

Equation and assumption numbers are those of the switching-server paper, sections 2 and 5.
"""

import warnings
from collections.abc import Sequence
from typing import ClassVar, Literal

import numpy as np

from testbed import Batch, ConfigError, Panel, Plant, Simulation
from testbed.model import (
    AffineFlow,
    Box,
    Mode,
    Model,
    Noise,
    NoiseKind,
    Parameter,
    Polyhedron,
    Reset,
    Signal,
    Transition,
)
from testbed.toolkit import Count, Floats, NonNegative, Positive, settings, unknown

from .rates import Rates
from .simulation import QueueSimulation

HEADROOM = 1.5
"""The default capacity, in longest attack-free queues."""
MOST_CYCLES = 1000
"""Per sample. The events of a sample are all held in memory."""

_ROUNDING = 1e-13
_WARNED: set[tuple[object, ...]] = set()
"""A sweep builds its plant many times, and Python forgets what it has shown whenever a filter changes."""


@settings
class Jitter:
    """
    rates   bound of each rate's relative error, which is drawn anew whenever a mode is entered
    stamps  bound of a timestamp's error, in seconds
    """

    rates: NonNegative = 0.0
    stamps: NonNegative = 0.0


@settings
class Queues(Plant):
    """One server that empties any number of queues in turn, and needs time to set up for each.

        mode 2i - 1, setup for queue i:  the timer runs down from setup_i         until it is 0 (ready_i)
        mode 2i, serving queue i:        queue_i loses service_i (1 - slowdown)   until it is 0 (cleared_i)
        in every mode:                   each queue_j gains arrival_j

    | Signal | Unit | Role |
    | --- | --- | --- |
    | `timer` | s | State: the setup time that remains |
    | `queue_1`, `queue_2`, ... | jobs | States, not measured |
    | `outflow` | jobs/s | Sensor: the rate of service in a visible mode, else 0 |
    | `slowdown` | | Actuator, commanded 0: the share of every service rate that is lost |

    An event is observable if it begins or ends a visible mode. A queue whose setup time is 0 has no setup
    mode. A run lasts 100 s. The plant warns if the load is 1 or more, since the queues then grow without end.

    Args:
        arrival_rates: Jobs per second from outside, per queue. In tandem, a single rate is the first queue's.
        service_rates: Jobs per second, per queue. Its length is the number of queues.
        setup_times: Seconds before each queue is served. At least one must be above 0.
        routing: In "tandem", what is served joins the next queue. In "parallel", it leaves.
        visible: The numbers of the modes that the operator sees. By default that is the service of the last
            queue in tandem, and else of the first.
        x0: The length of each queue at time 0; by default empty. Detectors do not know them.
        capacity: A longer queue is unsafe; by default 1.5 times the longest without an attack.
        jitter: A mapping with `rates` and `stamps`, or one number for both. `rates` bounds each rate's
            relative error, which is drawn anew in each mode. `stamps` bounds a timestamp's error, in seconds.
        noise: The bound of the measurement noise on the outflow.
        noise_kind: The distribution of the noise and the jitter; see `testbed.model.Noise`.
        period: Seconds between two samples. The times of events do not depend on it.

    Examples:
        >>> from plants import Queues
        >>> plant = Queues(arrival_rates=[1, 1], service_rates=[4, 5], setup_times=[2, 1])
        >>> plant.model().observable_events
        ('ready_1', 'cleared_1')
    """

    _unit: ClassVar[str] = "jobs"

    arrival_rates: tuple[NonNegative, ...]
    service_rates: tuple[Positive, ...]
    setup_times: tuple[NonNegative, ...]
    routing: Literal["parallel", "tandem"] = "parallel"
    visible: tuple[Count, ...] | None = None
    x0: tuple[NonNegative, ...] | None = None
    capacity: Positive | None = None
    jitter: NonNegative | Jitter = 0.0
    noise: NonNegative = 0.1
    noise_kind: NoiseKind = "cut_gaussian"
    period: Positive = 0.1

    def __post_init__(self) -> None:
        self._check_lengths()
        if self._jitter.rates >= 1:
            raise ConfigError("jitter", f"should be below 1 for the rates, not {self._jitter.rates:g}")
        for number in self._visible:
            if number not in self._mode_numbers:
                raise ConfigError("visible", unknown("mode", number, self._mode_numbers))
        self._check_assumptions()
        if sum(self.setup_times) < (least := self.period / MOST_CYCLES):
            raise ConfigError(
                "setup_times", f"should add up to {least:g} s or more, or else shorten the period"
            )
        if self.capacity is not None and self._start.max() > self.capacity:
            raise ConfigError(
                "capacity", f"should hold the longest queue at the start, {self._start.max():g}"
            )
        self._warn_of_load()

    def model(self) -> Model:
        n, numbers, jitter = self._size, self._mode_numbers, self._jitter
        unit, capacity = np.eye(n + 1), self._capacity
        modes, transitions = [], []
        for q, following in zip(numbers, [*numbers[1:], numbers[0]], strict=True):
            i, setup = (q + 1) // 2, q % 2 == 1
            name = f"setup for queue {i}" if setup else f"serving queue {i}"
            modes.append(Mode(q, name, self._flow(q), Box([0] * (n + 1), [self._timer(q), *[np.inf] * n])))
            transitions.append(
                Transition(
                    q,
                    following,
                    f"ready_{i}" if setup else f"cleared_{i}",
                    Polyhedron.at_most(unit[0 if setup else i], 0),
                    observable=q in self._visible or following in self._visible,
                    reset=Reset(np.diag(1 - unit[0]), self._timer(following) * unit[0]),
                )
            )
        queues = [Signal(f"queue_{i + 1}", self._unit, f"waiting in queue {i + 1}") for i in range(n)]
        outflow = Signal("outflow", f"{self._unit}/s", "the rate of service in a visible mode, and else 0")
        uncertain = dict.fromkeys(name for q in numbers for name in self._flow(q).terms)
        return Model(
            period=self.period,
            states=[Signal("timer", "s", "the setup time that remains"), *queues],
            sensors=[outflow],
            disturbances=[outflow],  # it follows the mode, which no matrix C can express
            C=np.zeros((1, n + 1)),
            D=np.ones((1, 1)),
            inputs=[Signal("slowdown", "", "the share of the service rate that is lost")],
            input_range=Box([0.0], [0.0]),
            modes=modes,
            transitions=transitions,
            parameters=[Parameter(name, -jitter.rates, jitter.rates, varying=True) for name in uncertain],
            initial=Box(self.setup_times[0] * unit[0], [self.setup_times[0], *[capacity] * n]),
            unsafe=[Polyhedron.at_least(row, capacity) for row in unit[1:]],
            initial_modes=numbers[:1],
            process_noise=Noise(np.zeros(n + 1), self.noise_kind),
            sensor_noise=Noise([self.noise], self.noise_kind),
            stamp_noise=Noise([jitter.stamps], self.noise_kind),
        )

    def simulation(self, batch: Batch) -> Simulation:
        # The model promises intervals for the rates, so they are cut even where other noise is not.
        kind = "cut_gaussian" if self.noise_kind == "gaussian" else self.noise_kind
        jitter = Noise([self._jitter.rates] * 2 * self._size, kind)
        return QueueSimulation(batch, self._rates, self._start, self._visible, jitter)

    def panels(self) -> Sequence[Panel]:
        queues = [f"true.queue_{i + 1}" for i in range(self._size)]
        return [
            Panel(f"queues ({self._unit})", queues, {"capacity": self._capacity}),
            Panel(f"outflow ({self._unit}/s)", ["true.outflow", "measured.outflow"]),
        ]

    def _flow(self, q: int) -> AffineFlow:
        """f_q. Each parameter is a rate's relative error, which changes whenever a mode is entered."""
        n, rates, setup = self._size, self._rates, q % 2 == 1
        service = np.zeros(n) if setup else rates.serving(q // 2 - 1)

        def drift(timer: float, queues: Floats, per_input: Floats, **terms: AffineFlow) -> AffineFlow:
            B, blank = np.append(0.0, per_input)[:, None], np.zeros((n + 1, n + 1))
            return AffineFlow(A=blank, B=B, c=np.append(timer, queues), E=blank[:, :1], terms=terms)

        parts = {f"arrival_jitter_{j + 1}": row for j, row in enumerate(np.diag(rates.arrival))}
        parts[f"service_jitter_{q // 2}"] = service
        terms = {
            name: drift(0, c, np.zeros(n)) for name, c in parts.items() if self._jitter.rates and c.any()
        }
        return drift(-1 if setup else 0, rates.arrival + service, -service, **terms)

    def _timer(self, q: int) -> float:
        """The timer as mode `q` begins."""
        return self.setup_times[q // 2] if q % 2 else 0.0

    def _check_lengths(self) -> None:
        if not self.service_rates:
            raise ConfigError("service_rates", "should have a rate for at least one queue")
        for key in ("arrival_rates", "setup_times", "x0"):
            values = getattr(self, key)
            single = key == "arrival_rates" and self.routing == "tandem"
            if values is not None and len(values) != self._size and not (single and len(values) == 1):
                wish = f"one entry per queue{', or one for the first alone' if single else ''}"
                raise ConfigError(
                    key, f"should have {wish}: service_rates has {self._size}, this {len(values)}"
                )

    def _check_assumptions(self) -> None:
        """Those that settings can break."""
        slowest = self._rates.slowest(self._jitter.rates)
        for i, (arrival, service) in enumerate(zip(slowest.arrival, slowest.service, strict=True), 1):
            if arrival >= service * (1 - _ROUNDING):
                raise ConfigError(
                    "service_rates",
                    f"each queue must shrink while it is served (assumption 2.1), but queue_{i} can gain "
                    f"{arrival:g} per second and lose only {service:g}",
                )
        if not any(self.setup_times):
            raise ConfigError("setup_times", "should have at least one above zero (assumption 2.4)")
        if not self._visible:
            raise ConfigError("visible", "should name at least one mode (assumption 2.6)")

    def _warn_of_load(self) -> None:
        rates, slowest = self._rates, self._rates.slowest(self._jitter.rates)
        if not rates.stable:
            problem = (
                f"The load is {rates.shares.sum():.3g}, so the queues are unstable and grow without bound."
            )
        elif not slowest.stable:
            problem = (
                f"With jitter the load can reach {slowest.shares.sum():.3g}, so the queues may be unstable."
            )
        else:
            return
        advice = "Lower arrival_rates or raise service_rates until the load is below 1."
        if (case := (problem, self.arrival_rates, self.service_rates)) not in _WARNED:
            # No line of source is at fault, so none is shown.
            warnings.warn_explicit(f"{problem} {advice}", UserWarning, "plants.queues", 0)
            _WARNED.add(case)

    @property
    def _size(self) -> int:
        return len(self.service_rates)

    @property
    def _rates(self) -> Rates:
        arrival = np.zeros(self._size)
        arrival[: len(self.arrival_rates)] = self.arrival_rates
        service, setup = np.array(self.service_rates, float), np.array(self.setup_times, float)
        return Rates(arrival, service, setup, self.routing == "tandem")

    @property
    def _jitter(self) -> Jitter:
        given = self.jitter
        return given if isinstance(given, Jitter) else Jitter(rates=given, stamps=given)

    @property
    def _mode_numbers(self) -> list[int]:
        return [q for q in range(1, 2 * self._size + 1) if q % 2 == 0 or self._timer(q) > 0]

    @property
    def _visible(self) -> tuple[int, ...]:
        default = 2 * self._size if self.routing == "tandem" else 2
        return (default,) if self.visible is None else self.visible

    @property
    def _start(self) -> Floats:
        return np.zeros(self._size) if self.x0 is None else np.array(self.x0, float)

    @property
    def _capacity(self) -> float:
        if self.capacity is not None:
            return self.capacity
        slowest = self._rates.slowest(self._jitter.rates)
        longest = (slowest if slowest.stable else self._rates).longest_queue(self._start)
        return float(f"{HEADROOM * longest:.2g}") or 1.0


@settings
class SwitchingServer(Queues):
    """A server whose jobs pass through queue 1 and then queue 2. Only the service of queue 2 is visible.

    This is `Queues` with other defaults; see there for the signals and all arguments. It is the running
    example of the switching-server paper, which gives no numbers for it.
    """

    arrival_rates: tuple[NonNegative, ...] = (1.0,)
    service_rates: tuple[Positive, ...] = (4.0, 3.0)
    setup_times: tuple[NonNegative, ...] = (2.0, 1.0)
    routing: Literal["parallel", "tandem"] = "tandem"


@settings
class TJunction(Queues):
    """Traffic lights that give green to three lanes in turn, with a sensor in lane 1.

    This is `Queues` with other defaults; see there for the signals and all arguments. Queues count vehicles,
    and a run lasts 600 s. Three queues start by default at (40, 60, 0), which the switching-server paper does
    not state but which gives its event times.
    """

    horizon: ClassVar[float] = 600.0
    _unit: ClassVar[str] = "vehicles"

    arrival_rates: tuple[NonNegative, ...] = (1.0, 2.0, 3.0)
    service_rates: tuple[Positive, ...] = (8.0, 10.0, 12.0)
    setup_times: tuple[NonNegative, ...] = (5.0, 10.0, 15.0)
    period: Positive = 0.5

    @property
    def _start(self) -> Floats:
        return np.array([40.0, 60.0, 0.0]) if self.x0 is None and self._size == 3 else super()._start
