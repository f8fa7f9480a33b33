"""Draw one figure of stored results for a paper, by default as a PDF that is one column wide.

KIND is run, rates, delays, roc, tradeoff, or the name of any other figure of the report.
"""

import io
from argparse import ArgumentParser, Namespace
from contextlib import suppress

from experiments.commands import add_result_folder
from experiments.failures import OK
from experiments.terminal.text import say
from testbed.errors import ConfigError

_FORMATS = {"pdf": {"CreationDate": None}, "png": None, "svg": {"Date": None}, "eps": None}
"""With the metadata to leave out, so that the same figure gives the same file."""


def add_arguments(parser: ArgumentParser) -> None:
    add_result_folder(parser)
    parser.add_argument("kind", metavar="KIND", help="which figure")
    parser.add_argument("--point", type=int, metavar="P", help="point of the sweep (default: the report's)")
    parser.add_argument("--run", type=int, metavar="R", help="number of the run (default: the report's)")
    parser.add_argument("--detectors", nargs="+", metavar="NAME", help="only these detectors")
    parser.add_argument("--signals", nargs="+", metavar="NAME", help="of a run, only these signals")
    parser.add_argument(
        "--time", type=float, nargs=2, metavar=("FROM", "TO"), help="part of a run, in seconds"
    )
    parser.add_argument(
        "--width", default="column", help="column (3.5 in, the default), text (7.2 in), or inches"
    )
    parser.add_argument("--out", metavar="FILE", help="a PDF, PNG, SVG or EPS file (default: KIND.pdf)")


def execute(args: Namespace) -> int:
    from experiments.report.page import write_files
    from testbed import Results
    from testbed.study.storage.files import local

    path = local(args.out or f"{args.kind}.pdf")
    if (ending := path.suffix.lower().removeprefix(".")) not in _FORMATS:
        raise ConfigError("--out", f"should end in one of .{', .'.join(_FORMATS)}, not {args.out!r}")
    with suppress(ValueError):
        args.width = float(args.width)
    options = {key: getattr(args, key) for key in ("point", "run", "detectors", "signals", "time", "width")}
    figure = Results(args.folder)._checked().plot(args.kind, **options)
    figure.savefig(content := io.BytesIO(), format=ending, dpi=600, metadata=_FORMATS[ending])
    write_files(path.parent, {path.name: content.getvalue()})
    say(f"Figure: {path}")
    return OK
