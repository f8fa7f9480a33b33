"""From an exception to a message and an exit code."""

import sys
import traceback
from collections.abc import Callable, Iterable

from testbed.errors import ConfigError, Exited, TestbedError, described, no_exit

OK, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def tells_of_an_exit(errors: Iterable[object]) -> bool:
    """Of stored errors. A detector that calls `sys.exit` spoils only its own rows, but fails the command."""
    return any("SystemExit: sys.exit(" in str(error) for error in errors)


def exit_code(action: Callable[[], int]) -> int:
    """What `action` returns, or the code of its failure. Only a fault in some code gets a traceback."""
    try:
        with no_exit():
            return action()
    except BrokenPipeError:
        raise
    except TestbedError as error:
        print(f"error: {error}", file=sys.stderr)
        failed = any(isinstance(cause, OSError | Exited) for cause in (error, error.__cause__))
        return FAILED if failed and not isinstance(error, ConfigError) else BAD_INPUT
    except (OSError, MemoryError) as error:
        advice = ". Lower horizon, traces, batch or workers" * isinstance(error, MemoryError)
        print(f"error: {described(error)}{advice}", file=sys.stderr)
        return FAILED
    except Exception:
        traceback.print_exc()
        return FAILED
