"""A published result beside ours, with a verdict that is computed."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Self

from testbed.views.figures.style import Picture


class Verdict(StrEnum):
    REPRODUCED = "reproduced"
    DIFFERS = "differs"
    UNSTATED = "not reproducible from the text"
    FAILED = "FAILED"


@dataclass(frozen=True)
class Claim:
    what: str
    published: str
    ours: str
    verdict: Verdict
    note: str = ""

    @classmethod
    def expected(cls, what: str, published: str, ours: str, *, holds: bool, test: str) -> Self:
        """A result that follows from the paper. `test` says in words what `holds` checked."""
        return cls(what, published, ours, Verdict.REPRODUCED if holds else Verdict.FAILED, test)

    @classmethod
    def disputed(cls, what: str, published: str, ours: str, *, agrees: bool, why: str) -> Self:
        """A result that we believe does not follow from the paper's own method, and why."""
        verdict, note = (Verdict.REPRODUCED, "") if agrees else (Verdict.DIFFERS, why)
        return cls(what, published, ours, verdict, note)

    @classmethod
    def unstated(cls, what: str, published: str, ours: str, *, why: str) -> Self:
        """A result that rests on something that the paper leaves out."""
        return cls(what, published, ours, Verdict.UNSTATED, why)


@dataclass(frozen=True)
class Reproduction:
    """One paper's example. `setup` says what was run."""

    title: str
    setup: str
    claims: Sequence[Claim]
    pictures: Sequence[Picture]
