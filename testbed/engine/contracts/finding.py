"""What can be known of a model before any run."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """One result of `testbed analyze`: a statement under a heading such as Observability, Discernibility or
    Fault signatures, and perhaps a table whose first row is its header."""

    topic: str
    statement: str
    table: Sequence[Sequence[str]] = ()
    promises: bool = False
    """Whether it holds only while the noise keeps its bounds, as all under the heading Guarantees does."""
