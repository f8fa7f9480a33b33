"""Telling the user that the wait is for the compiler. Imports nothing heavy."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

MESSAGE = "Compiling the inner loops for their first use. Later studies take them from the disk."

listeners: list[Callable[[], object]] = []


def compiling() -> None:
    """A kernel is about to be compiled, here or in a worker."""
    for listener in listeners:
        with suppress(OSError, ValueError):  # such as a closed pipe
            listener()


@contextmanager
def announced(always: bool) -> Iterator[None]:
    """Say so once, if anything is compiled in here. A terminal and a notebook are told in any case, and a
    pipe or a log only with `always`. Where these are nested, the outermost speaks."""
    notebook, told = _in_a_notebook(), False
    if listeners or not (sys.stderr and (always or notebook or sys.stderr.isatty())):
        yield
        return

    def tell() -> None:
        nonlocal told
        if not told:
            told = True
            if notebook:
                at_the_end.enter_context(_displayed())
            else:
                print(f"note: {MESSAGE}", file=sys.stderr, flush=True)

    with ExitStack() as at_the_end:
        listeners.append(tell)
        at_the_end.callback(listeners.remove, tell)
        yield


def _in_a_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


@contextmanager
def _displayed() -> Iterator[None]:
    """Only for a while, so that a saved notebook does not keep it."""
    handle = sys.modules["IPython.display"].display({"text/plain": MESSAGE}, raw=True, display_id=True)
    try:
        yield
    finally:
        handle.update({"text/plain": ""}, raw=True)
