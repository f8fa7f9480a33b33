"""The `testbed` command. Each module in `experiments.commands` is one subcommand."""

import argparse
import atexit
import gc
import importlib
import io
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence

from experiments import commands
from experiments.failures import FAILED, INTERRUPTED, exit_code
from experiments.terminal.text import warn
from experiments.user_code import allow_imports_from
from testbed.kernels.notice import announced


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    if argv is None:  # the process is the command's own
        _spare_the_collector()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        args = _parse(list(sys.argv[1:] if argv is None else argv))
        allow_imports_from(os.getcwd())
        with warnings.catch_warnings(), announced(always=True):
            warnings.showwarning = lambda message, *_, **__: warn(str(message))
            code = exit_code(lambda: args.execute(args))
        sys.stdout.flush()
    except SystemExit as stop:  # how argparse ends
        if not isinstance(stop.code, int):
            raise
        return stop.code
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # the reader has left; Python would complain again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    return code


def _spare_the_collector() -> None:
    """Imported modules stay to the end, but Python would search them for garbage again and again, and twice
    more at the exit. So whatever exists after an import is exempt."""
    known = 0

    def exempt(phase: str, _: object) -> None:
        nonlocal known
        if phase == "start" and len(sys.modules) > known:
            known = len(sys.modules)
            gc.freeze()

    gc.callbacks.append(exempt)
    atexit.register(gc.freeze)


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="testbed",
        description="Monte Carlo studies of attack detection on hybrid control systems.",
        epilog="Start with: testbed run experiment=train_gate",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for found in pkgutil.iter_modules(commands.__path__):
        module = importlib.import_module(f"{commands.__name__}.{found.name}")
        summary, _, details = (module.__doc__ or "").partition("\n\n")
        command = subparsers.add_parser(
            found.name,
            help=summary,
            description=summary,
            epilog=details,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        module.add_arguments(command)
        command.set_defaults(execute=module.execute)
    if argv and argv[0] in subparsers.choices:  # so that options may stand between key=value pairs
        return subparsers.choices[argv[0]].parse_intermixed_args(argv[1:])
    return parser.parse_args(argv or ["--help"])


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"hybrid-testbed {version('hybrid-testbed')}")
        parser.exit()
