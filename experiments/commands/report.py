"""Write the report of a stored study or search again.

The exit code is not 0 if a file is missing, damaged or stray.
"""

from argparse import ArgumentParser, Namespace

from experiments.commands import add_result_folder
from experiments.failures import FAILED, OK
from experiments.terminal.text import say


def add_arguments(parser: ArgumentParser) -> None:
    add_result_folder(parser)


def execute(args: Namespace) -> int:
    from experiments.report import write_report
    from testbed import Results

    results = Results(args.folder)._checked()
    say(f"Report: {write_report(results)}")
    return FAILED if results._damage else OK
