"""The picture of one run: rows of plots over a common time axis."""

from testbed.views.figures.run.estimates import estimate_rows
from testbed.views.figures.run.plant import plant_rows
from testbed.views.figures.run.scores import score_rows
from testbed.views.figures.run.stack import Run, draw_run

__all__ = ["Run", "draw_run", "estimate_rows", "plant_rows", "score_rows"]
