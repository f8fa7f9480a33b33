"""Simulate one stored run again, with its full trace and plot.

Of a worst-case search it replays the worst run, and each detector is a point.
The exit code is 1 if the outcome differs from the stored one by more than rounding.
"""

from argparse import ArgumentParser, Namespace

from experiments.commands import add_result_folder
from experiments.failures import FAILED, OK
from experiments.terminal.text import say, warn
from experiments.user_code import refuse_shadowed
from testbed.errors import ConfigError

_TABLES = ("trace", "events")


def add_arguments(parser: ArgumentParser) -> None:
    add_result_folder(parser)
    parser.add_argument("--point", type=int, default=0, metavar="P", help="point of the sweep (default: 0)")
    parser.add_argument("--run", type=int, default=0, metavar="R", help="number of the run (default: 0)")
    parser.add_argument("--attack-free", action="store_true", help="the same run without the attack")
    parser.add_argument("--out", metavar="FOLDER", help="a new folder (default: DIR/replays/point-P-run-R)")


def execute(args: Namespace) -> int:

    from experiments.report.writing import write_replay
    from experiments.terminal.results import event_lines, outcome_lines
    from testbed import Results
    from testbed.study.storage.files import local
    from testbed.study.storage.store import atomically, refuse_existing

    results, point, run = Results(args.folder)._checked(), args.point, args.run
    folder = results.folder / "replays" / f"point-{point}-run-{run}{'-attack-free' * args.attack_free}"
    if args.out is not None:
        refuse_existing(folder := local(args.out))
    refuse_shadowed(results.config)
    replay = results.replay(point, run, args.attack_free)
    say(f"Point {point}, run {run}", "", *outcome_lines(replay.rows), "", *event_lines(replay.events), "")
    if replay.matches:
        remark = f" The difference is {replay.difference}." if replay.difference else ""
        say(f"The replay matches the stored rows.{remark}")
    elif replay.stored.empty:
        warn("This run was never stored, so the replay cannot be checked.")
    else:
        warn(
            "The replay DOES NOT MATCH the stored rows, which are:",
            *outcome_lines(replay.stored),
            f"The difference is {replay.difference}.",
            "The code, a package or config.yaml has changed, or a component fails `testbed check`.",
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ConfigError("--out", f"cannot create {folder}: {error.strerror}. Choose another") from error
    for table in _TABLES:
        with atomically(folder / f"{table}.parquet") as draft:
            draft.write_bytes(getattr(replay, table).to_parquet())
    plot = write_replay(results, replay, point, run, folder)
    say(*(f"{table.capitalize() + ':':8}{folder / table}.parquet" for table in _TABLES), f"Plot:   {plot}")
    return OK if replay.matches else FAILED
