"""What a study needs to know of a plant that plays a recording back."""

from dataclasses import dataclass

from testbed.jit import Floats, Ints
from testbed.tables.timeline import slack, steps_of


@dataclass(frozen=True)
class Series:
    """`values` (rows, signals), NaN where missing, at `time` (rows,) in seconds from 0."""

    time: Floats
    values: Floats

    @property
    def steps(self) -> Floats:
        """The seconds from each row to the next, (rows - 1,). Even steps are equal to the last bit."""
        return steps_of(self.time)

    @property
    def slack(self) -> float:
        """Times that differ by fewer seconds are the same: 1e-6, or at most a hundredth of the usual step."""
        return slack(self.time)


@dataclass(frozen=True)
class Recorded:
    """
    marks   for each row of `test`, if there are labels: -1 unknown, 0 normal, k the k-th attack
    origin  the date of its first row, if it has one
    """

    train: Series
    validation: Series | None
    test: Series
    marks: Ints | None
    origin: str | None
    names: list[str]
    resolution: Floats
    remarks: list[str]
