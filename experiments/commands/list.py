"""List the experiments, plants, controllers, attacks and detectors."""

from argparse import ArgumentParser, Namespace

from experiments.commands import add_config_dir
from experiments.composition.catalog import GROUPS, Catalog, description
from experiments.terminal.text import say
from testbed.errors import TestbedError
from testbed.views.text import aligned


def add_arguments(parser: ArgumentParser) -> None:
    add_config_dir(parser)


def execute(args: Namespace) -> int:
    catalog = Catalog(args.config_dir)
    blocks = []
    for group, noun in GROUPS.items():
        rows = [[f"  {name}", _about(catalog, group, name)] for name in catalog.names(group)]
        usage = "[NAME,NAME]" if group == "detectors" else "NAME"
        blocks += ["", f"{noun.capitalize()}s ({group}={usage})", *aligned(rows)]
    say(*blocks[1:])
    return 0


def _about(catalog: Catalog, group: str, name: str) -> str:
    try:
        path = catalog.file(f"{group}/{name}.yaml")
        return description(path) + (f" ({path})" if catalog.is_own(path) else "")
    except TestbedError as error:
        return f"UNUSABLE: {error}"
