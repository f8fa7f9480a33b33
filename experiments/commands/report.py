"""Write the report of a stored study or search again."""

from argparse import ArgumentParser, Namespace

from experiments.commands import add_result_folder
from experiments.terminal.text import say


def add_arguments(parser: ArgumentParser) -> None:
    add_result_folder(parser)


def execute(args: Namespace) -> int:
    from experiments.report import write_report
    from experiments.report.search import write_search_report
    from testbed.study.search.folder import StoredSearch, load_any

    results = load_any(args.folder)
    page = write_search_report(results) if isinstance(results, StoredSearch) else write_report(results)
    say(f"Report: {page}")
    return 0
