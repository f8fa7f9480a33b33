"""What a component is told when a batch of runs begins."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from testbed.engine.contracts.link import Link
from testbed.engine.random import Stream, Streams
from testbed.jit import Ints
from testbed.model import Model


@dataclass(frozen=True)
class Batch:
    """A group of runs that are simulated together. The first axis of every array runs over them.

    The engine makes a batch and hands it to `Plant.simulation`, `Plant.controller`, `Attack.launch` and
    `Detector.watch`, each with random streams of its own. A run must not depend on the others in its batch.

    Attributes:
        model: What the plant publishes about itself.
        horizon: The length of a run, in seconds.
        links: By signal's name, each `Link` that is not ideal.
    """

    model: Model
    horizon: float
    _runs: Ints
    _seed: int
    _scope: str = ""
    links: Mapping[str, Link] = field(default_factory=dict)
    _streams: Streams = Stream

    @property
    def size(self) -> int:
        """The number of runs, which is the first axis of every array."""
        return len(self._runs)

    @property
    def numbers(self) -> Ints:
        """(runs,): each run's number in the study."""
        return self._runs.copy()

    def stream(self, name: str) -> Stream:
        """Open a stream of random numbers, which depends only on the study's seed, the run and `name`.

        Open it once and keep it, since it begins anew each time. It has three methods:

        | Method | Draws |
        | --- | --- |
        | `uniform(size=1)` | (runs, size), uniform on [0, 1) |
        | `normal(size=1)` | (runs, size), standard normal |
        | `noise(noise, runs=None)` | (runs, signals) of a `Noise`. Given positions `runs`, only those draw |

        Args:
            name: What the numbers are for, such as "process noise". Give each purpose its own.

        Returns:
            The stream, at its beginning.
        """
        return self._streams(self._seed, f"{self._scope}/{name}", self._runs)

    def part(self, name: str) -> "Batch":
        """Make the same batch for a component inside this one, with random streams of its own.

        Args:
            name: The inner component's name.
        """
        return replace(self, _scope=f"{self._scope}/{name}")
