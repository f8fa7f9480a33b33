"""The docstrings and signatures of public names, as the API reference shows them and the tests check them."""

import ast
import inspect
import itertools
import sys

from tests.surface import OURS


def docstring(name, item):
    """Its own, never an inherited one. That of a type alias is the text below its assignment."""
    if inspect.isclass(item) or inspect.isroutine(item):
        written = item.__doc__ or ""
        return "" if written.startswith(f"{name}(") else inspect.cleandoc(written)  # a dataclass makes one up
    for module in list(sys.modules.values()):
        if getattr(module, "__name__", "").partition(".")[0] in OURS and vars(module).get(name) is item:
            for first, second in itertools.pairwise(ast.parse(inspect.getsource(module)).body):
                targets = getattr(first, "targets", [getattr(first, "target", None)])
                if name in [getattr(target, "id", None) for target in targets] and isinstance(
                    second, ast.Expr
                ):
                    return inspect.cleandoc(ast.literal_eval(second.value))
    return ""


def arguments(call):
    """The parameters that a user can pass to a function, a method or a class."""
    call = call.__init__ if inspect.isclass(call) else call
    if inspect.ismethoddescriptor(call) or not inspect.isroutine(call):  # object's constructor, or no call
        return []
    found = inspect.signature(call).parameters.values()
    return [p for p in found if p.name not in ("self", "cls") and not p.name.startswith("_")]
