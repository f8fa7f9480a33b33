"""Designs that are computed once per model, though each batch builds its model anew."""

import dataclasses
import functools
import pickle
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

from testbed.model.automaton import Model

P = ParamSpec("P")
T = TypeVar("T")

_KEPT = 16


def per_model(design: Callable[Concatenate[Model, P], T]) -> Callable[Concatenate[Model, P], T]:
    """Remember the latest results of `design(model, ...)` by the content of its arguments.
    Callers share the result, so they must not change it."""
    results: dict[bytes, T] = {}

    @functools.wraps(design)
    def remembered(model: Model, /, *args: Any, **kwargs: Any) -> T:
        content = [getattr(model, field.name) for field in dataclasses.fields(model)]
        try:
            key = pickle.dumps((content, args, kwargs))
        except (pickle.PicklingError, AttributeError, TypeError):  # a flow that holds a local function
            return design(model, *args, **kwargs)
        if key not in results:
            if len(results) >= _KEPT:
                del results[next(iter(results))]
            results[key] = design(model, *args, **kwargs)
        return results[key]

    return remembered
