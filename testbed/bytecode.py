"""What a function reads and writes, as its bytecode shows."""

import bisect
import dis
import functools
import importlib.util
import itertools
from collections.abc import Iterator
from types import CodeType
from typing import Any, NamedTuple

Step = tuple[str, Any]
"""(".", name) for an attribute, or ("[]", key) for an item."""


class Read(NamedTuple):
    """A variable of a module or of a closure, and the steps that are taken from it at once."""

    is_global: bool
    name: str
    steps: tuple[Step, ...]


def nested(code: CodeType) -> Iterator[CodeType]:
    """`code`, and that of each function, class and comprehension inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def names(code: CodeType) -> set[str]:
    """Those of variables and attributes, and texts, which `getattr` may take as names."""
    return {name for part in nested(code) for name in (*part.co_names, *part.co_consts) if type(name) is str}


@functools.lru_cache(maxsize=4096)
def reads(code: CodeType) -> tuple[Read, ...]:
    found = []
    for part in nested(code):
        listing = _listing(part)
        for k, op in enumerate(listing):
            if op.opname in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"):
                found.append(Read(True, op.argval, tuple(_steps(listing, k + 1))))
            elif op.opname.startswith("LOAD") and "DEREF" in op.opname and op.argval in code.co_freevars:
                found.append(Read(False, op.argval, tuple(_steps(listing, k + 1))))
    return tuple(dict.fromkeys(found))


def imports(code: CodeType, package: str) -> Iterator[str]:
    """What the import statements inside a function may load."""
    for part in nested(code):
        listing = _listing(part)
        for k, op in enumerate(listing):
            if op.opname == "IMPORT_NAME":
                level, members = listing[k - 2].argval, listing[k - 1].argval or ()
                if level <= len(package.split(".")) * bool(package):
                    base = importlib.util.resolve_name("." * level + op.argval, package)
                    yield from (base, *(f"{base}.{member}" for member in members))


def assigned(method: CodeType) -> set[str]:
    """The attributes that a method may set on its own object."""
    found = set()
    for part in nested(method):
        listing = _listing(part)
        for before, op in itertools.pairwise(listing):
            holder = (
                before.argval[-1] if isinstance(before.argval, tuple) and before.argval else before.argval
            )
            if op.opname == "STORE_ATTR" and (holder,) == method.co_varnames[:1]:
                found.add(op.argval)
        if not {"setattr", "__setattr__", "__dict__", "vars"}.isdisjoint(part.co_names):
            found |= {constant for constant in part.co_consts if isinstance(constant, str)}
    return found


@functools.lru_cache(maxsize=4096)
def outline(code: CodeType) -> str:
    """What it does, without what varies with its lines, its file, or the imports in the same cell."""
    listing = [op for op in _listing(code) if op.opname not in ("NOP", "PUSH_NULL")]
    offsets = [op.offset for op in listing]

    def argument(op: dis.Instruction) -> Any:
        if op.opcode in dis.hasjrel:
            return bisect.bisect_left(offsets, op.argval)
        return op.argval if op.opcode in dis.hasname else op.arg

    def text(constant: Any) -> Any:
        if isinstance(constant, CodeType):
            return outline(constant)
        return sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant

    steps = [(op.opname.replace("METHOD", "ATTR"), argument(op)) for op in listing]
    return f"{steps} {' '.join(repr(text(constant)) for constant in code.co_consts)}"


def _listing(code: CodeType) -> list[dis.Instruction]:
    return [op for op in dis.get_instructions(code) if op.opname != "EXTENDED_ARG"]


def _steps(listing: list[dis.Instruction], k: int) -> Iterator[Step]:
    while k + 1 < len(listing):
        op, following = listing[k], listing[k + 1]
        if op.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            yield ".", op.argval
            k += 1
        elif op.opname == "LOAD_CONST" and (following.opname == "BINARY_SUBSCR" or following.argrepr == "[]"):
            yield "[]", op.argval
            k += 2
        else:
            return
