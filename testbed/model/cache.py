"""Designs that are computed once per model, though each batch builds its model anew."""

import dataclasses
import functools
import io
import pickle
from collections.abc import Callable
from types import FunctionType
from typing import Any, Concatenate, ParamSpec, TypeVar

from testbed.digests import digest
from testbed.libraries import is_ours
from testbed.model.automaton import Model

P = ParamSpec("P")
T = TypeVar("T")

_KEPT = 16


class _Key(pickle.Pickler):
    """A pickle holds only the name of a function or class, which a user may define again."""

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, type | FunctionType):
            module = str(item.__module__)
            if not is_ours(module) and module.partition(".")[0] not in ("builtins", "copyreg", "numpy"):
                return str, (digest(item),)
        return NotImplemented


def per_model(design: Callable[Concatenate[Model, P], T]) -> Callable[Concatenate[Model, P], T]:
    """Decorate a costly design, such as a filter's gain, so that it is not computed again for each batch.

    The latest results are remembered by the content of the arguments. Callers share a result, so they must
    not change it.

    Args:
        design: A function whose first argument is a `Model`.
    """
    results: dict[bytes, T] = {}

    @functools.wraps(design)
    def remembered(model: Model, /, *args: Any, **kwargs: Any) -> T:
        content = [getattr(model, field.name) for field in dataclasses.fields(model)]
        try:
            _Key(buffer := io.BytesIO()).dump((content, args, kwargs))
        except (pickle.PicklingError, AttributeError, TypeError):  # such as a flow that holds an open file
            return design(model, *args, **kwargs)
        if (key := buffer.getvalue()) not in results:
            if len(results) >= _KEPT:
                del results[next(iter(results))]
            results[key] = design(model, *args, **kwargs)
        return results[key]

    return remembered
