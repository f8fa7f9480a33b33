"""A train that slows down for a level crossing.

The controller acts on the measured position. The presence sensors, which lower and raise the gate, fire on
the true one.

Wang, Harirchi, Anand, Tang, Moyne and Tilbury, "Conflict-driven Hybrid Observer-based Anomaly Detection",
section V.
"""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from testbed import Batch, ConfigError, Controller, DiscreteSimulation, Observation, Panel, Plant, Simulation
from testbed.model import AffineMap, Box, Mode, Model, Noise, NoiseKind, Polyhedron, Signal, Transition
from testbed.toolkit import Floats, NonNegative, Positive, Real, kernel, periods, settings

PERIOD, DAMPING = 0.1, 0.05
SENSOR_1, GATE, SENSOR_2, TRACK_END = 45.0, 60.0, 75.0, 80.0
OVERLAP = 1.0
"""How far a mode's invariant reaches beyond its guard."""
CRUISE, SLOW = 1.0, 0.2
SPEED_LIMIT, LIMIT_ZONE = 0.4, 12.0

SIGNALS = (Signal("position", "m", "distance along the track"), Signal("speed", "m/s", "speed of the train"))


@settings
class TrainGate(Plant):
    """A train that slows down for a level crossing at 60 m. It is the simplest plant to start with.

    With a period of 0.1 s:

        position(k+1) = position(k) + 0.1 speed(k) + w
        speed(k+1)    = 0.95 speed(k) + 0.05 target_speed(k) + w

    | Signal | Unit | Role |
    | --- | --- | --- |
    | `position` | m | State and sensor |
    | `speed` | m/s | State and sensor |
    | `target_speed` | m/s | Actuator: 0.2 while the measured position is in `slow_zone`, else 1 |

    The observable events `sensor_1` at 45 m and `sensor_2` at 75 m lead from mode 1 (approach) to mode 2
    (crossing) and mode 3 (departure). It is unsafe to go faster than 0.4 m/s within 12 m of the gate. A run
    lasts 200 s, or until the track ends at 80 m.

    Args:
        x0: The position in m and the speed in m/s at time 0. Detectors know them.
        noise: The bound of the measurement noise, on both sensors.
        process_noise: The bound of w per step, on both states.
        noise_kind: The distribution of both; see `testbed.model.Noise`.
        slow_zone: The measured positions, in m, between which the controller slows the train.
        control_period: Seconds between two commands, at least 0.1.

    Examples:
        >>> from plants import TrainGate
        >>> model = TrainGate(noise=0.05).model()
        >>> model.sensor_names, model.sensor_noise.bound.tolist(), model.events
        (['position', 'speed'], [0.05, 0.05], ('sensor_1', 'sensor_2'))
    """

    horizon: ClassVar[float] = 200.0

    x0: tuple[Real, Real] = (0.0, 0.0)
    noise: NonNegative = 0.1
    process_noise: NonNegative = 0.01
    noise_kind: NoiseKind = "cut_gaussian"
    slow_zone: tuple[Real, Real] = (44.0, 75.0)
    control_period: Positive = PERIOD

    def __post_init__(self) -> None:
        if self.x0[0] >= TRACK_END:
            raise ConfigError("x0", f"the train should start before the end of the track at {TRACK_END:g} m")
        if self.slow_zone[0] > self.slow_zone[1]:
            raise ConfigError("slow_zone", "should begin before it ends")
        if periods(self.control_period, PERIOD) < 1:
            raise ConfigError("control_period", f"should be at least the sample period of {PERIOD} s")

    def model(self) -> Model:
        flow = AffineMap(A=[[1, PERIOD], [0, 1 - DAMPING]], B=[[0.0], [DAMPING]])
        drift = self.process_noise / DAMPING  # how far persistent noise moves the speed
        slowest, fastest = min(self.x0[1], 0.0) - drift, max(self.x0[1], CRUISE + drift)

        def between(first: float, last: float) -> Box:
            return Box([first, slowest], [last, fastest])

        return Model(
            period=PERIOD,
            states=SIGNALS,
            sensors=SIGNALS,
            inputs=[Signal("target_speed", "m/s", "the speed that the controller asks for")],
            input_range=Box([SLOW], [CRUISE]),
            C=np.eye(2),
            modes=[
                Mode(1, "approach, gate up", flow, between(-np.inf, SENSOR_1 + OVERLAP)),
                Mode(2, "crossing, gate down", flow, between(SENSOR_1, SENSOR_2 + OVERLAP)),
                Mode(3, "departure, gate up", flow, between(SENSOR_2, np.inf)),
            ],
            transitions=[
                Transition(1, 2, "sensor_1", Polyhedron.at_least([1, 0], SENSOR_1)),
                Transition(2, 3, "sensor_2", Polyhedron.at_least([1, 0], SENSOR_2)),
            ],
            initial=Box.around(self.x0),
            initial_modes=[self._first_mode()],
            process_noise=Noise([self.process_noise] * 2, self.noise_kind),
            sensor_noise=Noise([self.noise] * 2, self.noise_kind),
            unsafe=[Polyhedron.of(Box([GATE - LIMIT_ZONE, SPEED_LIMIT], [GATE + LIMIT_ZONE, np.inf]))],
            domain=Box([-np.inf, -np.inf], [TRACK_END, np.inf]),
            nominal_error=0.05,
        )

    def simulation(self, batch: Batch) -> Simulation:
        return DiscreteSimulation(batch, self.x0, self._first_mode())

    def controller(self, batch: Batch) -> Controller:
        return _SpeedController(self.slow_zone, self.control_period)

    def panels(self) -> Sequence[Panel]:
        track = {"sensor 1": SENSOR_1, "gate": GATE, "sensor 2": SENSOR_2}
        speeds = ["true.speed", "measured.speed", "command.target_speed"]
        return [
            Panel("position (m)", ["true.position", "measured.position"], track),
            Panel("speed (m/s)", speeds, {"limit near the gate": SPEED_LIMIT}),
        ]

    def _first_mode(self) -> int:
        return 1 + (self.x0[0] >= SENSOR_1) + (self.x0[0] >= SENSOR_2)


class _SpeedController(Controller):
    def __init__(self, slow_zone: tuple[float, float], period: float) -> None:
        self._first, self._last = slow_zone
        self.period = period

    def command(self, seen: Observation) -> Floats:
        return _target_speed(seen.measured, self._first, self._last)


@kernel
def _target_speed(measured: Floats, first: float, last: float) -> Floats:
    u = np.empty((len(measured), 1))
    for r in range(len(measured)):
        u[r, 0] = SLOW if first <= measured[r, 0] <= last else CRUISE
    return u
