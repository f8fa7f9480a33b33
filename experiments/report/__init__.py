"""The HTML report of a result: the tables and figures of `testbed.views`, laid out on one page."""

from experiments.report.writing import write_report

__all__ = ["write_report"]
