"""The picture of one run: rows of plots over a common time axis."""

from experiments.report.run.estimates import estimate_rows
from experiments.report.run.plant import plant_rows
from experiments.report.run.scores import score_rows
from experiments.report.run.stack import Run, draw_run

__all__ = ["Run", "draw_run", "estimate_rows", "plant_rows", "score_rows"]
