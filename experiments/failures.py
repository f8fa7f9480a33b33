"""From an exception to a message and an exit code."""

import sys
import traceback
from collections.abc import Callable

from testbed.errors import ConfigError, TestbedError

OK, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def exit_code(action: Callable[[], int]) -> int:
    """What `action` returns, or the code of its failure. Only a fault in some code gets a traceback."""
    try:
        return action()
    except BrokenPipeError:
        raise
    except (TestbedError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        from_system = isinstance(error, OSError) or isinstance(error.__cause__, OSError)
        return FAILED if from_system and not isinstance(error, ConfigError) else BAD_INPUT
    except Exception:
        traceback.print_exc()
        return FAILED
