"""Write the report of a stored study again."""

from argparse import ArgumentParser, Namespace

from experiments.commands import add_result_folder
from experiments.terminal.text import say


def add_arguments(parser: ArgumentParser) -> None:
    add_result_folder(parser)


def execute(args: Namespace) -> int:
    from experiments.report import write_report
    from testbed import load

    say(f"Report: {write_report(load(args.folder))}")
    return 0
