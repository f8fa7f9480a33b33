"""What a result says, in two or three plain sentences, and the figure that shows it."""

from testbed.views import text
from testbed.views.stored import Stored


def sentences(study: Stored) -> list[str]:
    """Plain text. Each is true for the stored runs, and names a winner only where the data show one."""
    runs = text.count(sum(point["runs"] for point in study.points), "run")
    return [f"The study has {runs} and {text.count(len(study.detectors), 'detector')}."]


def main_figure(study: Stored) -> str:
    """The name of the picture that goes with the sentences. Empty if the result has no picture."""
    from testbed.views.figures.catalog import pictures_of  # needs Matplotlib, which is slow to import

    return next(iter(pictures_of(study)), "") if study.finished else ""
