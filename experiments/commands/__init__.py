"""One module per subcommand, named after it and found without registration.

The first paragraph of a module's docstring is the command's summary, and the rest ends its help. It defines
`add_arguments(parser)` and `execute(args)`, which returns the exit code. All modules are loaded at every
start, so they import anything heavy inside `execute`.
"""

from argparse import ArgumentParser
from pathlib import Path


def add_config_dir(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--config-dir",
        "-cd",
        type=Path,
        metavar="DIR",
        help="a folder with your own files in experiment/, plant/, attack/ or detectors/",
    )


def add_result_folder(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="a result folder")
