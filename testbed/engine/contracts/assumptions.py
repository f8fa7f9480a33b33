"""The limits within which a run is what its model describes."""

from typing import Literal

Assumption = Literal["invariants", "ranges"]
"""That the state keeps its mode's invariant, and that commands and disturbances keep their ranges."""
