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
_OF_FEATURED = ("roc", "detection_time", "tradeoff", "stealthy_harm")
"""The pictures that show a study's featured points, and so can show any one."""


def has_runs(study: Stored) -> bool:
    """Of the searches, only that for the worst case keeps a run."""
    return study.kind != "search" or study.results.manifest["search"]["kind"] not in ("rare", "smallest")


def picture_of(study: Stored, kind: str, point: int | None) -> Picture:
    """For any kind but those of a run or a pair. Without `point` it is the report's choice of points."""
    if point is not None:
        study.telling_point, study.featured = point, [point]
    pictures = _by_kind(study, point)
    if kind not in pictures:
        others = ["run"] * has_runs(study) + ["estimates"] * ("example_estimates" in pictures)
        known = [*others, *["pair"] * ("pair_0" in pictures), *pictures]
        why = " A search keeps no delays." * (kind == "delays" and study.kind == "search")
        raise ConfigError("kind", unknown("figure", kind, known) + why)
    featuring = study.kind == "study" and kind in _OF_FEATURED
    alone = study.kind != "search" and kind in ("rates", "delays")
    if point is not None and len(study.points) > 1 and not (featuring or alone):
        raise ConfigError("point", f"cannot be chosen for {kind}, which shows the whole {study.kind}")
    return pictures[kind]


def _by_kind(study: Stored, point: int | None) -> dict[str, Picture]:
    pictures = dict(named := pictures_of(study))
    for kind, names in _KINDS.items():
        if present := [named[name] for name in names if name in named]:
            pictures[kind] = present[0]
    if study.kind == "search":
        return pictures
    if not study.detectors:
        return pictures if point is None else pictures | {"rates": rates.of_point(study, point)}
    if study.kind == "study":  # the report has it only if its numbers are stored
        pictures["stealthy_harm"] = curves.stealthy_harm(study)
    if point is not None:
        return pictures | {"rates": rates.of_point(study, point), "delays": delays.of_point(study, point)}
    if study.kind == "benchmark":
        from testbed.views.figures import leaderboard  # needs scipy.stats

        pictures["delays"] = leaderboard.delays(study)
    elif study.attacked and "delays" not in pictures:  # the report leaves it out where nothing was detected
        pictures["delays"] = delays.of_point(study, study.telling_point)
    return pictures
