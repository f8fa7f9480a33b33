"""What a component is told when a batch of runs begins."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from testbed.engine.contracts.link import Link
from testbed.engine.random import Stream, Streams
from testbed.jit import Ints
from testbed.model import Model


@dataclass(frozen=True)
class Batch:
    """The plant's published model, the horizon in seconds, and this component's random streams."""

    model: Model
    horizon: float
    _runs: Ints
    _seed: int
    _scope: str = ""
    links: Mapping[str, Link] = field(default_factory=dict)
    """The link of each signal whose link is not ideal."""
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
        """The stream of that name, from its beginning. Open it once, and give each purpose its own."""
        return self._streams(self._seed, f"{self._scope}/{name}", self._runs)

    def part(self, name: str) -> "Batch":
        """The same batch for a component inside this one, with streams of its own."""
        return replace(self, _scope=f"{self._scope}/{name}")
