"""Test whether two detectors, or two studies, differ by more than chance.

One folder gives a test for each two of its detectors. Of two folders, each detector meets its namesake, at
the points with the same swept values. The tests are paired if both sides have the same seed.

examples:
  testbed compare results/one
  testbed compare results/one results/two --measures detection_rate,delay
  testbed compare results/sweep --points 0 3 --format latex
"""

import sys
from argparse import ArgumentParser, Namespace

from experiments.commands import add_result_folder
from experiments.failures import OK
from experiments.terminal.text import note, say

_MOST_ROWS = 120


def add_arguments(parser: ArgumentParser) -> None:
    add_result_folder(parser)
    parser.add_argument("second", nargs="?", metavar="DIR", help="a second result folder")
    parser.add_argument("--detector", metavar="NAME", help="only this detector on the first side")
    parser.add_argument("--rival", metavar="NAME", help="only this detector on the second side")
    parser.add_argument(
        "--points", nargs=2, type=int, metavar="N", help="set these two points against each other"
    )
    parser.add_argument(
        "--measures",
        type=lambda names: names.split(","),
        metavar="NAME,NAME",
        help="some of detection_rate, false_alarm_rate, delay, caught_before_harm, harm_rate, control_cost",
    )
    parser.add_argument("--format", choices=("text", "csv", "latex"), default="text", help="how to print it")


def execute(args: Namespace) -> int:
    from testbed import compare
    from testbed.views.table import abridged, as_lines

    chosen = {key: getattr(args, key) for key in ("detector", "rival", "points", "measures")}
    table = compare(args.folder, args.second, **chosen)
    if args.format == "csv":
        note(*table.notes)
        table.to_frame().to_csv(sys.stdout, index=False, lineterminator="\n")
    elif args.format == "latex":
        say(*table.to_latex().splitlines())
    else:
        rest = "Choose some with --detector or --measures, or print all with --format csv."
        say(*as_lines(abridged(table, _MOST_ROWS, rest)))
    return OK
