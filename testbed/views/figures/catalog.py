"""Which figures each kind of result has."""

from testbed.errors import ConfigError, unknown
from testbed.views.figures import delays, rates, search
from testbed.views.figures.run import example, pair, recording
from testbed.views.figures.style import Picture
from testbed.views.stored import Stored


def pictures_of(study: Stored) -> dict[str, Picture]:
    """By name. None is drawn yet."""
    if study.kind == "search":
        pictures = [*search.pictures(study)]
    elif study.kind == "benchmark":
        from testbed.views.figures import leaderboard, roc  # needs scipy.stats, which is slow to import

        pictures = [*leaderboard.pictures(study), *roc.pictures(study)]
    elif study.kind == "recording":
        pictures = [*rates.pictures(study), *delays.pictures(study), *recording.pictures(study)]
    elif not study.detectors:
        pictures = [*rates.pictures(study), *pair.pictures(study), *example.pictures(study)]
    else:
        pictures = [
            *rates.pictures(study),
            *pair.pictures(study),
            *delays.pictures(study),
            *example.pictures(study),
        ]
    return {picture.name: picture for picture in pictures}


_KINDS = {
    "run": ("example_run", "worst_run_0"),
    "estimates": ("example_estimates",),
    "pair": ("pair_0",),
    "rates": ("detection_rate", "rates", "harm_rate", "leaderboard", "probability", "bracket"),
}
"""For each kind that is not a picture's own name, the pictures that it can mean. The first present counts."""


def picture_of(study: Stored, kind: str) -> Picture:
    pictures = pictures_of(study)
    for general, names in _KINDS.items():
        if present := [pictures[name] for name in names if name in pictures]:
            pictures[general] = present[0]
    if kind not in pictures:
        raise ConfigError("kind", unknown("figure", kind, pictures))
    return pictures[kind]
