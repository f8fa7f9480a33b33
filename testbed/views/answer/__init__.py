"""What a result says, in two or three plain sentences, and the figure that shows it.

People quote these sentences. So each states what was counted, with its interval, and holds for any result.
A detector is said to lead only where the intervals lie apart, or a paired test shows it.
"""

from collections.abc import Collection

from testbed.views import text
from testbed.views.answer import benchmark, recording, search, single, sweep
from testbed.views.dimensions import dimensions
from testbed.views.stored import Stored

_MAIN = (
    *("leaderboard", "detection_rate", "false_alarm_rate", "rates", "harm_rate", "probability", "bracket"),
)
"""The first of these that a result has."""


def sentences(study: Stored) -> list[str]:
    """As plain text."""
    if not study.finished:
        return _unfinished(study)
    others = {"benchmark": benchmark, "recording": recording, "search": search}
    return list(others.get(study.kind, sweep if dimensions(study) else single).sentences(study))


def main_figure(study: Stored) -> str:
    """The name of the picture that goes with the sentences. Empty if the result has no picture."""
    from testbed.views.figures.catalog import pictures_of  # needs Matplotlib, which is slow to import

    return main_picture(pictures_of(study) if study.finished else {})


def main_picture(pictures: Collection[str]) -> str:
    """The same, among the names of a result's pictures."""
    return next((name for name in _MAIN if name in pictures), "")


def _unfinished(study: Stored) -> list[str]:
    results = study.results
    progress, counted = results.manifest["progress"], results.kind.counted
    noun = study.kind.replace("recording", "study")
    state = f"The folder of this {noun} is damaged" if results._damage else f"This {noun} is incomplete"
    advice = results._damage or ["To go on, repeat its command with the same out."]
    if failures := results.manifest["failures"]:
        advice = [f"Runs failed at {text.count(len({failure['point'] for failure in failures}), 'point')}."]
    return [
        f"{state}, so it gives no rates.",
        f"{progress['done']:,} of {progress['total']:,} {counted} are stored"
        + (", attack-free ones included." if counted == "runs" else "."),
        advice[-1],
    ]
