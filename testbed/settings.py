"""Frozen dataclasses that validate their fields and name the key of a bad value."""

import dataclasses
import functools
import inspect
import numbers
from collections.abc import Callable, Mapping
from pathlib import Path
from types import NoneType, UnionType
from typing import (
    Annotated,
    Any,
    Literal,
    Self,
    TypeVar,
    Union,
    dataclass_transform,
    get_args,
    get_origin,
    get_type_hints,
)

import numpy as np
from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, TypeAdapter, ValidationError
from pydantic_core import core_schema

from testbed.errors import ConfigError, unknown

T = TypeVar("T")


def _not_boolean(value: object) -> object:
    if isinstance(value, bool | np.bool_):
        raise ValueError("should be a number")
    return int(value) if isinstance(value, numbers.Integral) else value


def _as_text(value: object) -> object:
    return str(value) if type(value) is int else value


Real = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_not_boolean)]
"""The type of a setting that is any finite number."""
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_not_boolean)]
"""The type of a setting that is a finite number above 0."""
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False), BeforeValidator(_not_boolean)]
"""The type of a setting that is a finite number, 0 or more."""
Share = Annotated[float, Field(ge=0, le=1, allow_inf_nan=False), BeforeValidator(_not_boolean)]
"""The type of a setting from 0 to 1, such as a probability."""
Whole = Annotated[int, Field(ge=0), BeforeValidator(_not_boolean)]
"""The type of a setting that is a whole number, 0 or more."""
Count = Annotated[int, Field(ge=1), BeforeValidator(_not_boolean)]
"""The type of a setting that is a whole number, 1 or more."""
File = Annotated[Path, BeforeValidator(_as_text), AfterValidator(lambda path: path.expanduser().resolve())]
"""An input file. It is stored with its full path, so that a replay finds it from anywhere."""


class Component:
    """The base class of plants, attacks and detectors, and of parts that a config names by their class.

    It remembers its constructor's arguments, so that a plain class can be stored in `config.yaml` and swept
    like a dataclass.
    """

    _call: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        if (args or kwargs) and cls.__init__ is object.__init__ and cls.__new__ is Component.__new__:
            # Python itself would drop the arguments in silence, because this class has a `__new__`.
            raise ConfigError(
                next(iter(kwargs), cls.__name__),
                f"{cls.__name__} takes no arguments. Give it an __init__, or decorate it with @settings",
            )
        self = super().__new__(cls)
        object.__setattr__(self, "_call", (args, kwargs))
        return self


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(dataclasses.field,))
def settings(cls: type[T]) -> type[T]:
    """Decorate a class to make it a frozen, keyword-only dataclass whose arguments are checked.

    Each argument is checked against its annotation, and a bad one raises a `ConfigError` that names it. A
    field whose type is such a class also takes a mapping. Checks across fields go in `__post_init__`.

    Args:
        cls: The class, with one annotated field for each setting.

    Examples:
        >>> from testbed.toolkit import Positive, settings
        >>> @settings
        ... class Pump:
        ...     gain: Positive = 1.0
        >>> Pump(gain=-2)
        Traceback (most recent call last):
        testbed.errors.ConfigError: gain: should be greater than 0, not -2
    """
    cls = dataclasses.dataclass(frozen=True, kw_only=True)(cls)
    plain_init = cls.__init__
    adapters = functools.cache(lambda: _adapters(cls))  # built on first use, which keeps imports quick

    @functools.wraps(plain_init)
    def checked_init(self: Any, **given: Any) -> None:
        check_arguments(cls, given)
        plain_init(self, **{key: _validate(adapters()[key], key, item) for key, item in given.items()})

    checked_init.__signature__ = _readable(inspect.signature(plain_init))  # type: ignore[attr-defined]
    cls.__init__ = checked_init  # type: ignore[method-assign,assignment]
    cls.__get_pydantic_core_schema__ = classmethod(_nested_schema)  # type: ignore[attr-defined]
    return cls


def validated(key: str, value: object, annotation: Any) -> Any:
    """Check one value as `settings` checks a field.

    Args:
        key: The setting's name, for the error.
        value: What the user gave.
        annotation: The type that it should have, such as `Positive`.

    Returns:
        The value as that type.

    Raises:
        ConfigError: If it does not fit.
    """
    return _validate(TypeAdapter(annotation), key, value)


def parameters(target: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """The arguments that `target` takes."""
    if not isinstance(target, type):
        return inspect.signature(target).parameters
    init = target.__init__  # type: ignore[misc]
    return {} if init is object.__init__ else dict(list(inspect.signature(init).parameters.items())[1:])


def check_arguments(target: Callable[..., Any], given: Mapping[str, Any]) -> None:
    """Refuse keys that `target` does not take, and missing ones that it needs."""
    accepted = parameters(target)
    named = {key: p for key, p in accepted.items() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    if not any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
        for key in given:
            if key not in named:
                raise ConfigError(str(key), unknown("key", key, named))
    for key, parameter in named.items():
        if parameter.default is parameter.empty and key not in given:
            raise ConfigError(key, "needs a value")


class _Text(str):
    __repr__ = str.__str__


def _readable(signature: inspect.Signature) -> inspect.Signature:
    """For `help`: types by their short names, without the validators."""
    shown = [
        p if p.annotation is p.empty else p.replace(annotation=_Text(_type_name(p.annotation)))
        for p in signature.parameters.values()
    ]
    return inspect.Signature(shown)


def _type_name(hint: Any) -> str:
    origin, parts = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return _type_name(parts[0])
    if origin in (Union, UnionType):
        return " | ".join(dict.fromkeys(map(_type_name, parts)))
    if origin is not None:
        return f"{_type_name(origin)}[{', '.join(map(repr if origin is Literal else _type_name, parts))}]"
    if isinstance(hint, list):  # the arguments of a callable
        return f"[{', '.join(map(_type_name, hint))}]"
    return {NoneType: "None", ...: "..."}.get(hint) or str(getattr(hint, "__name__", hint))


def _adapters(cls: type) -> dict[str, TypeAdapter[Any]]:
    hints = get_type_hints(cls, include_extras=True)
    config = ConfigDict(arbitrary_types_allowed=True)
    # Pydantic refuses a config for a bare dataclass; such a field brings its own schema.
    return {
        name: TypeAdapter(hint, config=None if dataclasses.is_dataclass(hint) else config)
        for name, hint in ((field.name, hints[field.name]) for field in dataclasses.fields(cls))
    }


def _nested_schema(cls: type, *_: object) -> Any:
    def convert(value: object) -> object:
        if isinstance(value, cls):
            return value
        keys = [field.name for field in dataclasses.fields(cls)]
        if isinstance(value, Mapping) and (not value or set(value) & set(keys)):
            return cls(**{str(key): item for key, item in value.items()})
        if isinstance(value, Mapping) and len(value) == 1:
            raise ValueError(f"should have other keys ({unknown('key', next(iter(value)), keys)})")
        raise ValueError(f"should be a mapping with the keys {', '.join(keys)}")

    return core_schema.no_info_plain_validator_function(convert)


def _validate(adapter: TypeAdapter[Any], key: str, value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    try:
        return adapter.validate_python(value)
    except ValidationError as failure:
        raise _explain(failure, value).under(key) from None


def _explain(failure: ValidationError, value: object) -> ConfigError:
    """One message out of pydantic's list, which holds an entry for each member of a union."""
    located = [(_path(value, error["loc"]), error) for error in failure.errors()]
    for path, error in located:
        cause = error.get("ctx", {}).get("error")
        if isinstance(cause, ConfigError):
            return cause.under(path)
    path, first = max(located, key=lambda pair: len(pair[0]))
    errors = [error for where, error in located if where == path]
    for error in errors:
        if error["type"] == "literal_error" and isinstance(error["input"], str) and len(errors) == 1:
            choices = str(error["ctx"]["expected"]).replace(" or ", ", ").replace("'", "").split(", ")
            return ConfigError(path, unknown("value", error["input"], choices))
    wishes = dict.fromkeys(_wish(error) for error in errors)
    return ConfigError(path, f"should {' or '.join(wishes)}, not {first['input']!r}")


def _wish(error: Any) -> str:
    if error["type"] == "missing":
        return "have more items"
    if error["type"] in ("tuple_type", "list_type"):
        return "be a list"
    if error["type"] in ("too_long", "too_short"):
        return "have fewer items" if error["type"] == "too_long" else "have more items"
    return str(error["msg"]).split("should ", 1)[-1].split(", unable")[0].split(", got")[0]


def _path(value: Any, location: tuple[int | str, ...]) -> str:
    """The parts of pydantic's location that index into `value`; the others label union members."""
    parts = []
    for part in location:
        in_list = isinstance(value, list | tuple) and isinstance(part, int) and part < len(value)
        if in_list or (isinstance(value, Mapping) and part in value):
            value = value[part]
            parts.append(str(part))
    return ".".join(parts)
