"""Print what can be known of a plant before any run.

It shows observability, discernibility, fault signatures, detection limits and attackability, and which
components fit. It takes the keys of `testbed run`. Without `detectors` it asks every built-in one, and
`limit=false` leaves the limits out.

examples:
  testbed analyze plant=sewer
  testbed analyze plant=train_gate controller=lqg
  testbed analyze plant=power_grid plant.areas=4
"""

from argparse import ArgumentParser, Namespace

from experiments.commands import add_config_dir
from experiments.failures import OK
from experiments.terminal.text import say


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="plant=NAME, and its settings")
    add_config_dir(parser)


def execute(args: Namespace) -> int:
    from experiments.analysis import analyze
    from experiments.composition.overrides import key_of
    from experiments.job import Job

    chosen = any(key_of(word).split(".")[0] == "detectors" for word in args.overrides)
    study = Job.compose(args.overrides, args.config_dir).study
    detectors = study.detectors if chosen else None
    found = analyze(study.plant, detectors, study.controller, limit=study.limit, links=study.links)
    say(*str(found).splitlines())
    return OK
