"""Simulate one stored run again, with its full trace and plot.

Of a worst-case search it replays the worst run, and each detector is a point.
With --pair it replays the two runs behind a detection limit: one attacked and one not, which look alike.
The exit code is 1 if the outcome differs from the stored one by more than rounding.
"""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from experiments.commands import add_result_folder
from experiments.failures import FAILED, OK
from experiments.terminal.text import say, warn
from experiments.user_code import refuse_shadowed
from testbed.errors import ConfigError

_TABLES = ("trace", "events")
_CAUSES = "The code, a package or config.yaml has changed, or a component fails `testbed check`."

_Replayed = tuple[Any, str, Callable[[Path], Path]]
"""The replay, the name of its folder, and what draws it there."""


def add_arguments(parser: ArgumentParser) -> None:
    add_result_folder(parser)
    parser.add_argument("--point", type=int, default=0, metavar="P", help="point of the sweep (default: 0)")
    parser.add_argument("--run", type=int, default=0, metavar="R", help="number of the run (default: 0)")
    parser.add_argument("--attack-free", action="store_true", help="the same run without the attack")
    parser.add_argument("--pair", action="store_true", help="the two runs behind the detection limit")
    parser.add_argument("--detector", metavar="NAME", help="with --pair: whose limit (default: the first)")
    parser.add_argument("--out", metavar="FOLDER", help="a new folder (default: one in DIR/replays)")


def execute(args: Namespace) -> int:
    from testbed import Results
    from testbed.study.storage.files import local
    from testbed.study.storage.store import atomically, refuse_existing

    if args.pair and (args.run or args.attack_free):
        raise ConfigError("--pair", "replays both of its own runs, so it takes no --run or --attack-free")
    if args.detector is not None and not args.pair:
        raise ConfigError("--detector", "goes with --pair. A run is replayed with all its detectors")
    results = Results(args.folder)._checked()
    if args.out is not None:
        refuse_existing(local(args.out))
    refuse_shadowed(results.config)
    replay, name, draw = (_pair if args.pair else _run)(results, args)
    folder = results.folder / "replays" / name if args.out is None else local(args.out)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ConfigError("--out", f"cannot create {folder}: {error.strerror}. Choose another") from error
    for table in _TABLES:
        with atomically(folder / f"{table}.parquet") as draft:
            draft.write_bytes(getattr(replay, table).to_parquet())
    plot = draw(folder)
    say(*(f"{table.capitalize() + ':':8}{folder / table}.parquet" for table in _TABLES), f"Plot:   {plot}")
    return OK if replay.matches else FAILED


def _run(results: Any, args: Namespace) -> _Replayed:
    from experiments.report.writing import write_replay
    from experiments.terminal.results import event_lines, outcome_lines

    point, run = args.point, args.run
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
            _CAUSES,
        )
    name = f"point-{point}-run-{run}{'-attack-free' * args.attack_free}"
    return replay, name, partial(write_replay, results, replay, point, run)


def _pair(results: Any, args: Namespace) -> _Replayed:
    from experiments.report.writing import write_pair
    from experiments.terminal.results import pair_lines
    from testbed.study.pairs import stored_limit
    from testbed.study.storage.manifest import limits_at

    point, replay = args.point, results.replay_pair(args.point, args.detector)
    detector, limit = stored_limit(results, point, args.detector)
    say(f"Point {point}, the pair of {detector}", "", *pair_lines(replay.rows, limit), "")
    if replay.matches:
        say("The replay matches the stored pair, whose runs give the same readings and events.")
    else:
        warn("The replay DOES NOT MATCH the stored pair.", f"The difference is {replay.difference}.", _CAUSES)
    position = list(limits_at(results.manifest, point)).index(detector)  # a name may not suit a folder
    return replay, f"point-{point}-pair-{position}", partial(write_pair, results, replay, point, limit)
