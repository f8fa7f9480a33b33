"""Search for the smallest attack that is detected, the worst that is missed, or a rare event.

It takes the keys of `testbed run`. The range is the key's sweep, or its {low:X,high:Y}, or else from 0 to
well beyond its value and the guarantees. `runs` is the number of runs at each magnitude for `smallest`, and
of candidates in each generation for `worst`. `rare` has no range. It estimates how probable a false alarm, a
miss or harm is, or finds a threshold, and takes `runs` at each of its levels, but at least 2,500.

examples:
  testbed search smallest experiment=train_gate_sweep --probability 0.95
  testbed search worst plant=train_gate attack=bias detectors=guard
  testbed search worst plant=train_gate attack=bias detectors=conflict --by sensor_1 --claim 0.98
  testbed search worst experiment=train_gate --goal harm
  testbed search rare plant=train_gate detectors=cusum horizon=10
  testbed search rare plant=train_gate detectors=cusum horizon=20 --mean-time 3.15e7

exit codes: 0 done, 2 bad input, 1 a broken guarantee or claim, or another failure, 130 interrupted
"""

from argparse import ArgumentParser, Namespace
from typing import Any

from experiments.commands import add_config_dir
from experiments.failures import FAILED, OK, tells_of_an_exit
from experiments.terminal.text import note, told_later
from testbed.errors import ConfigError

_OPTIONS = {
    "smallest": ("key", "by", "probability"),
    "worst": ("key", "by", "goal", "claim", "generations"),
    "rare": ("event", "by", "probability", "mean_time", "per_level", "repeats", "lowest"),
}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("kind", choices=list(_OPTIONS), help="which search")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="as for testbed run")
    add_config_dir(parser)
    parser.add_argument("--key", help="the attack's key to search (default: the swept one, size or slope)")
    parser.add_argument(
        "--by",
        type=_deadline,
        metavar="EVENT|SECONDS",
        help="the deadline; seconds count from the attack's start",
    )
    parser.add_argument(
        "--probability",
        type=float,
        metavar="P",
        help="smallest: of detection (default: 0.9); rare: find the threshold for this one of a false alarm",
    )
    parser.add_argument(
        "--goal", choices=["magnitude", "harm"], help="worst: what to raise (default: magnitude)"
    )
    parser.add_argument(
        "--claim", type=float, metavar="X", help="worst: a bound to test in the guarantee's place"
    )
    parser.add_argument(
        "--generations", type=int, metavar="N", help="worst: batches to simulate (default: 60)"
    )
    parser.add_argument(
        "--event", choices=["false_alarm", "miss", "harm"], help="rare: which (default: false_alarm)"
    )
    parser.add_argument(
        "--mean-time",
        type=float,
        metavar="SECONDS",
        help="rare: find the threshold for this between false alarms",
    )
    parser.add_argument("--per-level", type=int, metavar="N", help="rare: runs at each level of a repeat")
    parser.add_argument("--repeats", type=int, metavar="N", help="rare: independent estimates (default: 20)")
    parser.add_argument("--lowest", type=float, metavar="P", help="rare: where to give up (default: 1e-12)")


def execute(args: Namespace) -> int:
    from experiments.job import Job, fresh_folder
    from experiments.terminal.results import present
    from testbed import Results, rare_event, smallest_detected, worst_missed

    options: dict[str, Any] = {}
    for kind, names in _OPTIONS.items():
        options |= {name: value for name in names if (value := getattr(args, name)) is not None}
        for name in (name for name in options if name not in _OPTIONS[args.kind]):
            raise ConfigError(f"--{name.replace('_', '-')}", f"belongs to `testbed search {kind}`")
    job = Job.compose(args.overrides, args.config_dir)
    used = ("workers", "batch", "cluster") if args.kind == "rare" else ("workers",)
    unused = [key for key, value in job.execution.items() if value and key not in ("out", *used)]
    note(*job.notes, *(f"{key} has no effect on this search" for key in unused))
    out = job.execution["out"] or fresh_folder(f"{job.name}_{args.kind}")
    run: Any = {"smallest": smallest_detected, "worst": worst_missed, "rare": rare_event}[args.kind]
    with told_later():
        summary = run(
            job.study, **options, **{key: job.execution[key] for key in used}, out=out, progress=True
        )
    present(Results(out))
    broken = args.kind == "worst" and summary["broken"].any()
    return FAILED if broken or tells_of_an_exit(summary["error"]) else OK


def _deadline(word: str) -> str | float:
    try:
        return float(word)
    except ValueError:
        return word
