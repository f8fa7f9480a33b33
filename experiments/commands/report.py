"""Write the report of a stored study or search again."""

from argparse import ArgumentParser, Namespace

from experiments.commands import add_result_folder
from experiments.terminal.text import say


def add_arguments(parser: ArgumentParser) -> None:
    add_result_folder(parser)


def execute(args: Namespace) -> int:
    from experiments.report import write_report

    say(f"Report: {write_report(args.folder)}")
    return 0
