"""Which figures each kind of result has."""

from testbed.views.figures import delays, example, pair, rates, recording, search
from testbed.views.figures.style import Picture
from testbed.views.stored import Stored


def pictures_of(study: Stored) -> dict[str, Picture]:
    """By name. None is drawn yet."""
    if study.kind == "search":
        pictures = [*search.pictures(study)]
    elif study.kind == "benchmark":
        from testbed.views.figures import roc  # needs scipy.stats, which is slow to import

        pictures = [*roc.pictures(study)]
    elif study.kind == "recording":
        pictures = [*rates.detection_curves(study), *delays.pictures(study), *recording.pictures(study)]
    elif not study.detectors:
        pictures = [*pair.pictures(study), *example.pictures(study)]
    else:
        pictures = [
            *rates.pictures(study),
            *pair.pictures(study),
            *delays.pictures(study),
            *example.pictures(study),
        ]
    return {picture.name: picture for picture in pictures}
