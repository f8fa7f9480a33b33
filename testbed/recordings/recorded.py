"""What a study needs to know of a plant that plays a recording back."""

from dataclasses import dataclass

from testbed.jit import Floats, Ints


@dataclass(frozen=True)
class Series:
    """`values` (rows, signals), NaN where missing, at `time` (rows,) in seconds from 0."""

    time: Floats
    values: Floats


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
