"""What an object has gained since it was made, which making it anew from its arguments would lose."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

from testbed import bytecode
from testbed.digests import attributes, digest, is_internal
from testbed.errors import ConfigError
from testbed.libraries import is_ours

_ON_A_COPY = ("fit", "start", "score", "command")
_ABSENT = object()


def gained(value: Any, fresh: Any) -> list[str]:
    """The attributes in which `value` differs from one that is newly made from the same arguments."""
    held, new = attributes(value), attributes(fresh)
    return [
        name for name, item in held.items() if not is_internal(item) and _differ(item, new.get(name, _ABSENT))
    ]


def carry_over(old: Any, new: Any, again: Callable[[], Any], swept: Collection[str]) -> None:
    """Give `new`, which is made with other values of `swept`, what the user has set or trained on the
    component `old`. `again` makes one with the arguments of `old`."""
    read, written = _used_by_a_study(type(old))
    names = [name for name in gained(old, new) if name not in (*swept, *written)]
    if not names:
        return
    fresh = again()
    if not (names := [name for name in gained(old, fresh) if name in names]):
        return
    by_chance = gained(again(), fresh)
    for name in (name for name in names if name not in by_chance):
        start = vars(fresh).get(name, _ABSENT)
        may_be_a_cache = name in read and isinstance(start, dict | list | set) and not start
        if may_be_a_cache or _differ(start, vars(new).get(name, _ABSENT)):
            raise ConfigError(
                "",
                f"its attribute '{name}' has changed since it was made, and may depend on the swept key. "
                f"Make a new {type(old).__name__} for the sweep, and pass its constructor what it needs",
            )
        vars(new)[name] = vars(old)[name]


def _differ(one: Any, other: Any) -> bool:
    return one is not other and (one is _ABSENT or other is _ABSENT or digest(one) != digest(other))


def _used_by_a_study(cls: type) -> tuple[set[str], set[str]]:
    """The attributes that may be read, and those that may be set, while a study calls on the component
    itself. The latter are caches."""
    bases = [base for base in cls.__mro__ if is_ours(base.__module__)]
    waiting = [name for base in bases for name in vars(base) if name[0] != "_" and name not in _ON_A_COPY]
    read, written = set(waiting), set[str]()
    for name in waiting:
        for member in (vars(base).get(name) for base in cls.__mro__ if base not in bases):
            method: Any = getattr(member, "fget", None) or getattr(member, "func", member)
            if inspect.isfunction(method := inspect.unwrap(method)):
                written |= bytecode.assigned(method.__code__)
                waiting += (fresh := bytecode.names(method.__code__) - read)
                read |= fresh
    return read, written
