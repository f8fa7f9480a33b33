"""YAML in which a number means what it looks like, and errors name the file and the line."""

import re
from pathlib import Path
from typing import Any

import yaml

from testbed.errors import ConfigError

_INT, _FLOAT, _DATE = (f"tag:yaml.org,2002:{name}" for name in ("int", "float", "timestamp"))
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_NUMBERS = {
    _INT: rf"[-+]?{_DIGITS}$",
    _FLOAT: rf"(?i)[-+]?(?:(?:{_DIGITS}\.?(?:{_DIGITS})?|\.{_DIGITS})(?:e[-+]?[0-9]+)?|\.?inf|\.?nan)$",
}


class _Loader(yaml.SafeLoader):
    """YAML 1.1 would read `-.5`, `.5e3` and `inf` as text, `010` as 8 and `1:30` as 90."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [(tag, pattern) for tag, pattern in resolvers if tag not in (_INT, _FLOAT, _DATE)]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(None, None, f"'{key.value}' is given twice", key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


for _tag, _pattern in _NUMBERS.items():
    _Loader.add_implicit_resolver(_tag, re.compile(_pattern), list("-+.0123456789iInN"))
_Loader.add_constructor(_INT, lambda _, node: int(node.value))
_Loader.add_constructor(_FLOAT, lambda _, node: float(re.sub(r"\.(?=[iInN])", "", node.value)))


def parse_mapping(text: str, path: Path) -> dict[Any, Any]:
    try:
        tree = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        opened = f" ({error.context} from line {error.context_mark.line + 1})" if error.context_mark else ""
        raise ConfigError("", f"{path}{line}: {error.problem}{opened}") from error
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise ConfigError("", f"{path}: {str(error).splitlines()[0]}") from error
    if not isinstance(tree, dict | None):
        raise ConfigError("", f"{path} should hold lines of the form 'key: value'")
    return tree or {}
