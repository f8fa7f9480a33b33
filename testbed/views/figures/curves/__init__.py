"""The field's standard curves."""

from collections.abc import Iterator

from testbed.views.figures.style import Picture
from testbed.views.stored import Stored


def pictures(study: Stored) -> Iterator[Picture]:
    yield from ()
