"""Which figures each kind of result has."""

from testbed.errors import ConfigError, unknown
from testbed.views.figures import curves, delays, rates, search
from testbed.views.figures.run import example, pair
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
        pictures = [
            *rates.pictures(study),
            *delays.pictures(study),
            *curves.pictures(study),
            *example.pictures(study),
        ]
    elif not study.detectors:
        pictures = [*rates.pictures(study), *pair.pictures(study), *example.pictures(study)]
    else:
        pictures = [
            *rates.pictures(study),
            *pair.pictures(study),
            *delays.pictures(study),
            *curves.pictures(study),
            *example.pictures(study),
        ]
    return {picture.name: picture for picture in pictures}


_KINDS = {
    "rates": ("detection_rate", "rates", "harm_rate", "leaderboard", "probability", "bracket"),
    "false_alarm_rate": ("false_alarm_rate", "rates"),
}
"""The pictures that a kind can mean, if it is not just one's name. The first present counts."""
_OF_POINTS = ("delays", "roc", "detection_time", "tradeoff", "stealthy_harm")
"""The pictures that show a study's featured points, and so can show any one."""


def has_runs(study: Stored) -> bool:
    """Of the searches, only that for the worst case keeps a run."""
    return study.kind != "search" or study.results.manifest["search"]["kind"] not in ("rare", "smallest")


def picture_of(study: Stored, kind: str, one_point: bool) -> Picture:
    """For any kind but those of a run or a pair. With `one_point`, only that point is featured."""
    pictures = named = pictures_of(study)
    for general, names in _KINDS.items():
        if present := [named[name] for name in names if name in named]:
            pictures = pictures | {general: present[0]}
    if kind == "stealthy_harm" and study.kind == "study" and study.detectors:
        return curves.stealthy_harm(study)
    if kind not in pictures:
        others = ["run"] * has_runs(study) + ["estimates"] * ("example_estimates" in named)
        raise ConfigError(
            "kind", unknown("figure", kind, [*others, *["pair"] * ("pair_0" in named), *pictures])
        )
    if (
        one_point
        and len(study.points) > 1
        and (pictures[kind].name not in _OF_POINTS or study.kind != "study")
    ):
        raise ConfigError("point", f"cannot be chosen for {kind}, which shows the whole {study.kind}")
    return pictures[kind]
