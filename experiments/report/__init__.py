"""Reports, from stored results alone.

`page` and `figures` know nothing of studies, and serve any report. `sections` holds one module for each part
of a study's report, and `run` draws a single run.
"""

from experiments.report.writing import write_report

__all__ = ["write_report"]
