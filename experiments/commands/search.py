"""Search for the smallest attack that is detected, or for the worst that is missed.

It takes the keys of `testbed run`. The range is the key's sweep, or its {low:X,high:Y}, or else from 0 to
well beyond its value and the guarantees. `runs` is the number of runs at each magnitude for `smallest`, and
of candidates in each generation for `worst`.

examples:
  testbed search smallest experiment=train_gate_sweep --probability 0.95
  testbed search worst plant=train_gate attack=bias detectors=guard
  testbed search worst plant=train_gate attack=bias detectors=conflict --by sensor_1 --claim 0.98
  testbed search worst experiment=train_gate --goal harm

exit codes: 0 done, 2 bad input, 1 a broken guarantee or claim, or another failure, 130 interrupted
"""

from argparse import ArgumentParser, Namespace
from typing import Any

from experiments.commands import add_config_dir
from experiments.failures import FAILED, OK, tells_of_an_exit
from experiments.terminal.text import note, told_later
from testbed.errors import ConfigError

_OWN_OPTIONS = {"smallest": ("probability",), "worst": ("goal", "claim", "generations")}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("kind", choices=list(_OWN_OPTIONS), help="which search")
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
        "--probability", type=float, metavar="P", help="smallest: of detection (default: 0.9)"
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


def execute(args: Namespace) -> int:
    from experiments.job import Job, fresh_folder
    from experiments.terminal.results import present
    from testbed import Results, smallest_detected, worst_missed

    options: dict[str, Any] = {"key": args.key, "by": args.by}
    for kind, names in _OWN_OPTIONS.items():
        given = {name: value for name in names if (value := getattr(args, name)) is not None}
        if given and kind != args.kind:
            raise ConfigError(f"--{next(iter(given))}", f"belongs to `testbed search {kind}`")
        options |= given
    job = Job.compose(args.overrides, args.config_dir)
    unused = [key for key, value in job.execution.items() if value and key not in ("out", "workers")]
    note(*job.notes, *(f"{key} has no effect on a search" for key in unused))
    out = job.execution["out"] or fresh_folder(f"{job.name}_{args.kind}")
    run: Any = smallest_detected if args.kind == "smallest" else worst_missed
    with told_later():
        summary = run(job.study, **options, out=out, workers=job.execution["workers"], progress=True)
    present(Results(out))
    broken = args.kind == "worst" and summary["broken"].any()
    return FAILED if broken or tells_of_an_exit(summary["error"]) else OK


def _deadline(word: str) -> str | float:
    try:
        return float(word)
    except ValueError:
        return word
