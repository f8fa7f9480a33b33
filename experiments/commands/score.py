"""Score alarms that were made elsewhere against labels.

Each of `alarms` and `labels` is a file of intervals, a file with a 0 or 1 for each row, a column of `data`,
or a list of intervals. The rows are those of `data`, or lie `step` seconds apart from `start` to `end`.

examples:
  testbed score alarms=alarms.csv labels=ATT_FLAG data=test.csv
  testbed score alarms=alarms.csv labels=attacks.csv start=2017-01-04 end=2017-04-01 step=3600
"""

from argparse import ArgumentParser, Namespace
from typing import Any

from experiments.failures import OK
from experiments.terminal.text import note, say


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="alarms, labels, and the period")


def execute(args: Namespace) -> int:
    from dataclasses import asdict

    from experiments.composition.components import put
    from experiments.composition.overrides import parse
    from experiments.terminal.results import table_lines
    from testbed import score
    from testbed.settings import check_arguments
    from testbed.views.kinds.recording import scores

    given: dict[str, Any] = {}
    for override in map(parse, args.overrides):
        put(given, override.key, override.value)
    check_arguments(score, given)
    scored = score(**given)
    note(*scored.remarks)
    say(
        *table_lines(dict(scores([{"detector": "alarms", **asdict(scored)}])), "`testbed.score` returns all.")
    )
    return OK
