"""What a study needs to know of a plant that plays a recording back."""

from dataclasses import dataclass

from testbed.jit import Floats, Ints
from testbed.tables.timeline import slack, steps_of


@dataclass(frozen=True)
class Series:
    """Recorded values of several signals.

    Attributes:
        time: (rows,): seconds from the first row.
        values: (rows, signals), with NaN where one is missing.
    """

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
    """The content of a recording. `RecordingFiles.read` makes it, and `Plant.recorded` hands it to a study.

    Attributes:
        train: Attack-free data, on which detectors are fitted.
        validation: Further attack-free data, on which thresholds are set, if there is any.
        test: The data that is played back.
        marks: (rows of `test`,), if there are labels: -1 for unknown, 0 for normal, k for the k-th attack.
        origin: The date of the first row of `test`, if it has one.
        names: The names of the signals.
        resolution: (signals,): the step in which each one's values are written.
        remarks: What was assumed or left out, as sentences.
    """

    train: Series
    validation: Series | None
    test: Series
    marks: Ints | None
    origin: str | None
    names: list[str]
    resolution: Floats
    remarks: list[str]
