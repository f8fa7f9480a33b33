"""What the built-in plants and attacks are written with. Use it for your own, or for a copy of one.

| For | Names |
| --- | --- |
| Checked settings | `settings`, `validated`, `Component` |
| The types of their fields | `Real`, `Positive`, `NonNegative`, `Share`, `Whole`, `Count`, `File` |
| Errors that name the key | `below`, `unknown`, `started` |
| Arrays and fast loops | `Floats`, `Ints`, `Bools`, `apply`, `kernel` |
| Seconds as samples | `periods`, `exact` |
| Designs from a model | `per_model`, `scales` |
| Values from a config or a file | `plain`, `by_label`, `locate`, `read_yaml`, `Document` |

The base classes are in `testbed`, the parts of a model in `testbed.model`, the readers of data files in
`testbed.tables`, and the timing and targets of attacks in `attacks.base`.
"""

from testbed.config import by_label, locate, plain
from testbed.errors import below, started, unknown
from testbed.jit import Bools, Floats, Ints, apply, kernel
from testbed.model.cache import per_model
from testbed.model.sampling import exact, periods
from testbed.model.scales import scales
from testbed.settings import (
    Component,
    Count,
    File,
    NonNegative,
    Positive,
    Real,
    Share,
    Whole,
    settings,
    validated,
)
from testbed.yaml_file import Document, read_yaml

__all__ = [
    "Bools",
    "Component",
    "Count",
    "Document",
    "File",
    "Floats",
    "Ints",
    "NonNegative",
    "Positive",
    "Real",
    "Share",
    "Whole",
    "apply",
    "below",
    "by_label",
    "exact",
    "kernel",
    "locate",
    "per_model",
    "periods",
    "plain",
    "read_yaml",
    "scales",
    "settings",
    "started",
    "unknown",
    "validated",
]
