"""The field's standard curves."""

from collections.abc import Iterator
from functools import partial

from testbed.study.curves.case import Source
from testbed.study.curves.times import IF_ALIKE
from testbed.study.storage.layout import STEALTHY_HARM
from testbed.views.figures.curves import detection, run_length
from testbed.views.figures.style import Picture
from testbed.views.stored import Stored

_MARKS = "A filled marker is the detector's own threshold. Bars are 95% intervals."
_BOUNDS = "A pale line joins lower bounds, and an arrow starts at one."


def pictures(study: Stored) -> Iterator[Picture]:
    results, note = study.results, study.featured_note
    if not study.detectors:
        return
    rated, limits = results.summary["detection_rate"].notna().any(), _limits(study)
    if study.kind == "recording":
        if (results.summary["false_alarm_share"] + results.summary["missed_share"]).notna().any():
            caption = (
                "The share of the attacked rows with an alarm against that of the normal rows, at every "
                f"threshold. A filled marker is the detector's own.{limits}"
            )
            yield Picture("roc", caption, partial(detection.draw_roc, study))
    elif rated and results.summary["false_alarm_rate"].notna().any():
        caption = (
            "Attacked runs with an alarm from the attack's start on, against attack-free runs with any "
            f"alarm, at every threshold. {_MARKS}{limits}{note}"
        )
        yield Picture("roc", caption, partial(detection.draw_roc, study))
    if rated:
        caption = (
            "The probability of an alarm within a given time from the attack's start. A run that the horizon "
            f"cut off counts for as long as it was watched. Bars are 95% intervals.{note}"
        )
        yield Picture("detection_time", caption, partial(detection.draw_times, study))
    if rated and results.manifest.get("curves", {}).get("records"):
        caption = (
            "The mean delay against the mean time between false alarms, at every threshold. Lower and "
            f"further right is better. {_MARKS} {_BOUNDS}{_if_alike(study)}{limits}{note}"
        )
        yield Picture("tradeoff", caption, partial(run_length.draw_tradeoff, study))
    if results.manifest.get("curves", {}).get(STEALTHY_HARM):
        yield stealthy_harm(study)


def stealthy_harm(study: Stored) -> Picture:
    """If the folder does not hold its numbers, drawing it simulates them."""
    stored = study.results.manifest.get("curves", {}).get(STEALTHY_HARM)
    points = study.results.read(STEALTHY_HARM, ["point"])["point"].tolist() if stored else []
    point = study.telling_point
    if points and point not in points and len(study.featured) > 1:
        point = points[0]
    caption = (
        "How far an attack that stays under the threshold moves the true state, against the mean time "
        f"between false alarms at that threshold. {_MARKS} {_BOUNDS}{_if_alike(study)}"
    ) + f" Shown for {study.name(point)}." * (len(study.points) > 1)
    return Picture(STEALTHY_HARM, caption, partial(run_length.draw_harm, study, point))


def _if_alike(study: Stored) -> str:
    return f" {IF_ALIKE}" * any(setup.get("draws") for setup in study.setups)


def _limits(study: Stored) -> str:
    """Sentences on the detectors whose curve is not whole."""
    cases = Source(study.results).cases(study.featured)
    cases = (case for case in cases if case.detector in study.detectors)
    found = {case.detector: why for case in cases if (why := case.valid(study.kind == "recording")[1])}
    return "".join(f" For {name}, {why[0].lower()}{why[1:]}" for name, why in found.items())
