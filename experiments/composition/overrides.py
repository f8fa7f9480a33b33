"""The words of a command line, in Hydra's grammar."""

import copy
import functools
import itertools
import math
import re
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser import types
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from experiments.composition.catalog import SUFFIXES
from testbed.errors import ConfigError
from testbed.study.definition.sweep import MOST_POINTS

_STRUCTURED = re.compile(r"""\s*([\[{'"]|\$\{|[a-z_]+\()""")


@dataclass(frozen=True)
class Override:
    key: str
    value: Any
    adds: bool = False
    deletes: bool = False


def key_of(word: str) -> str:
    return word.partition("=")[0].lstrip("+~").strip()


def for_hydra(word: str) -> bool:
    return key_of(word).startswith(("hydra.", "hydra/"))


def parse(word: str) -> Override:
    return copy.deepcopy(_override(word))


@functools.lru_cache(1024)  # the jobs of a multirun have most words in common
def _override(word: str) -> Override:
    key, parsed = key_of(word), _parsed(normalised(word))
    if parsed.is_sweep_override():
        raise ConfigError(key, f"has several values. {_advice(word, parsed)}")
    return Override(key, parsed.value(), parsed.is_add(), parsed.is_delete())


def alternatives(word: str, loader: ConfigLoader) -> list[str]:
    """The words that `word` stands for in a multirun."""
    word = normalised(word)
    parsed = _parsed(word, loader)
    if not parsed.is_sweep_override():
        return [word]
    return [f"{parsed.get_key_element()}={text}" for text in _values(parsed)]


def normalised(word: str) -> str:
    """`word` with a path or other free text in quotes, and the values of a sweep key as a list."""
    left, equals, text = word.partition("=")
    key = key_of(word)
    if not equals:
        if word.startswith("~"):
            return word
        raise ConfigError("", f"'{word}' should have the form key=value, without spaces around the =")
    quoted = f"{left}={types.QuotedString(text, types.Quote.single).with_quotes()}"
    is_file = key in ("experiment", "plant") and text.endswith(SUFFIXES) and not re.search(r"\.ya?ml,", text)
    if (key == "out" and text != "null") or is_file:
        return word if re.fullmatch(r"'.*'|\".*\"", text) else quoted
    try:
        parsed = _parsed(word)
    except ConfigError:
        if _STRUCTURED.match(text) or "," in text:
            raise
        parsed = _parsed(word := quoted)
    if key.startswith("sweep.") and parsed.is_sweep_override():
        return f"{left}=[{','.join(_values(parsed))}]"
    if isinstance(parsed.value(), types.RangeSweep):
        return f"{left}=choice({','.join(_values(parsed))})"
    return word


def _advice(word: str, parsed: types.Override) -> str:
    key, text = key_of(word), word.partition("=")[2]
    simple = parsed.value_type is types.ValueType.SIMPLE_CHOICE_SWEEP
    if key == "experiment":
        return "To run each of them, add --multirun"
    if key == "detectors" and simple:
        return f"To select them all, write detectors=[{text}]"
    advice = f"To sweep over them, write sweep.{key}={text}. For a separate study of each, add --multirun"
    return f"{advice}. For one list, write {key}=[{text}]" if simple and "." in key else advice


def _parsed(word: str, loader: ConfigLoader | None = None) -> types.Override:
    try:
        parsed = OverridesParser.create(loader).parse_overrides([word])[0]
    except HydraException as error:
        raise ConfigError(
            key_of(word),
            f"cannot read '{word}': {str(error).splitlines()[0]}. Put the whole of it in quotes if it has "
            "spaces, brackets or braces, and text in a second pair",
        ) from error
    if parsed.package is not None and not for_hydra(word):
        raise ConfigError(key_of(word), "a group cannot be moved with @. Give a detector's _target_ instead")
    return parsed


def _values(parsed: types.Override) -> list[str]:
    """The values of a choice or a range, as text."""
    key, sweep = parsed.key_or_group, parsed.value()
    if isinstance(sweep, types.RangeSweep) and not sweep.shuffle:
        values = _range(sweep, key)
    else:
        try:
            values = list(itertools.islice(parsed.sweep_string_iterator(), MOST_POINTS + 1))
        except HydraException as error:
            raise ConfigError(key, "should be a list of values, or a range") from error
    if not values:
        raise ConfigError(key, "has no values")
    if len(values) > MOST_POINTS:
        raise ConfigError(key, f"has more values than the limit of {MOST_POINTS:,}")
    return values


def _range(sweep: types.RangeSweep, key: str) -> list[str]:
    """Counts in decimal. Sums of binary fractions give 0.30000000000000004, and may reach the stop."""
    given = (sweep.start, sweep.stop, sweep.step)
    start, stop, step = (Decimal(repr(number)) for number in given)
    if not (step and all(number.is_finite() for number in (start, stop, step))):
        raise ConfigError(key, "a range needs finite ends and a step other than zero")
    kind = int if all(isinstance(number, int) for number in given) else float
    count = min(math.ceil((stop - start) / step), MOST_POINTS + 1)
    return [repr(kind(start + index * step)) for index in range(count)]
