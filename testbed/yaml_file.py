"""YAML as people really save it. A number means what it looks like, errors name the file and the line, and
only plain data of bounded size comes out. Imports nothing heavy."""

import codecs
import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml

from testbed.errors import ConfigError

MOST_BYTES, MOST_DEPTH, MOST_VALUES = 2_000_000, 32, 100_000
"""Values are counted with every alias written out."""

_TAG = "tag:yaml.org,2002:"
_INT, _FLOAT, _DATE, _BOOL, _STR, _MERGE = (
    _TAG + name for name in ("int", "float", "timestamp", "bool", "str", "merge")
)
_PLAIN_TAGS = {None, "!", _INT, _FLOAT, _STR, _BOOL, *(_TAG + name for name in ("null", "seq", "map"))}
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_NUMBERS = {
    _INT: rf"[-+]?{_DIGITS}$",
    _FLOAT: rf"(?i)[-+]?(?:(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:e[-+]?[0-9]+)?|\.?inf|\.?nan)$",
}
_SPACES = str.maketrans("\xa0\u2007\u202f", "   ", "\ufeff\u200b\x1a")
_Base: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class _Loader(_Base):
    """YAML 1.1 would read `-.5`, `.5e3` and `inf` as text, `010` as 8 and `1:30` as 90."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [(tag, pattern) for tag, pattern in resolvers if tag not in (_INT, _FLOAT, _DATE)]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }


for _tag, _pattern in _NUMBERS.items():
    _Loader.add_implicit_resolver(_tag, re.compile(_pattern), list("-+.0123456789iInN"))
_Loader.add_constructor(_INT, lambda _, node: int(node.value))
_Loader.add_constructor(_FLOAT, lambda _, node: float(re.sub(r"\.(?=[iInN])", "", node.value)))


def read_text(path: Path, fallback: str | None = None) -> str:
    """The file's text, from UTF-8, -16 or -32, with or without a byte-order mark, or else from `fallback`."""
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise ConfigError("", f"cannot read {path}: {error.strerror}") from error
    if len(data) > MOST_BYTES:
        raise ConfigError("", f"{path} is larger than the limit of {MOST_BYTES:,} bytes")
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        if fallback and encoding == "utf-8-sig":
            with suppress(UnicodeDecodeError):
                return data.decode(fallback)
        line = error.object.count(b"\n", 0, error.start) + 1
        raise ConfigError("", f"{path}, line {line}: not UTF-8 or UTF-16. Save the file as UTF-8") from error


def read_yaml(path: Path) -> "Document":
    """Read a YAML file that a user wrote as plain data, such as the description of a plant.

    Keys are always text, and so are on, off, yes and no. Tags, keys given twice, decimal commas and files
    over 2 MB are refused. A file that is not Unicode is read as Windows-1252, with a note.

    Args:
        path: The file.

    Returns:
        Its content, with the line of each key.

    Raises:
        ConfigError: With the file and the line, if it cannot be read.
    """
    try:
        text, notes = read_text(path), []
    except ConfigError:
        text = read_text(path, fallback="cp1252")
        notes = [f"{path.name} is not UTF-8, and was read as Windows-1252. Check its names and units"]
    document = Document(text, path, literal=True)
    document.notes = notes
    return document


class Document:
    """The content of a YAML file, with the line of each key. `read_yaml` makes it.

    Args:
        text: The file's text.
        path: The file, for messages.
        literal: Whether keys are text and so are on, off, yes and no, and a list that seems to hold a decimal
            comma is refused.

    Attributes:
        tree: The file's mapping, as dicts and lists.
        notes: What was assumed in reading it.
    """

    def __init__(self, text: str, path: Path, literal: bool = False) -> None:
        self._path, self._literal = path, literal
        self.notes: list[str] = []
        text = re.sub(r"\r+\n?", "\n", text).translate(_SPACES)
        if fenced := re.fullmatch(r"(\s*)```[\w ]*(\n.*\n)```\s*", text, re.DOTALL):
            text = fenced[1] + fenced[2]
        try:
            self._root, tree = self._parsed(text)
        except ConfigError as error:
            if not (tab := re.search(r"^ *\t", text, re.MULTILINE)):
                raise
            self._root, tree = self._without_tabs(text, tab.start(), error)
        if not isinstance(tree, dict | None):
            raise ConfigError("", f"{path} should hold lines of the form 'key: value'")
        self.tree: dict[Any, Any] = tree or {}

    def place(self, key: str) -> str:
        """Name the file and the line of a dotted `key`, or else of the nearest key above it."""
        node, line = self._root, ""
        for part in key.split("."):
            children = {}
            if isinstance(node, yaml.MappingNode):
                children = {name.value: (name, value) for name, value in node.value}
            elif isinstance(node, yaml.SequenceNode):
                children = {str(i): (item, item) for i, item in enumerate(node.value)}
            if part not in children:
                break
            start, node = children[part]
            line = f", line {start.start_mark.line + 1}"
        return f"{self._path}{line}"

    def _without_tabs(self, text: str, first: int, error: ConfigError) -> tuple[Any, Any]:
        """Tabs may indent a file if their width makes no difference."""
        readings, errors = [], []
        for width in (2, 4, 8):
            try:
                readings.append(self._parsed(text.expandtabs(width)))
            except ConfigError as failure:
                errors.append(failure)
        if not readings:
            raise errors[0] from error
        if len({repr(tree) for _, tree in readings}) > 1:
            line = text.count("\n", 0, first) + 1
            problem = "the meaning depends on the width of a tab. Indent with spaces"
            raise ConfigError("", f"{self._path}, line {line}: {problem}")
        return readings[0]

    def _parsed(self, text: str) -> tuple[Any, Any]:
        with _explained(self._path):
            _check_limits(text)
            roots = [root for root in yaml.compose_all(text, _Loader) if root.value != ""]
            if len(roots) > 1:
                raise _fault("a second document begins here, and a file holds one", roots[1])
            if not roots:
                return None, None
            self._review(roots[0])
            return roots[0], _Loader("").construct_document(roots[0])

    def _review(self, node: yaml.Node) -> None:
        if isinstance(node, yaml.MappingNode):
            seen = set()
            for key, value in node.value:
                if not isinstance(key, yaml.ScalarNode):
                    raise _fault("a key should be a name", key)
                if key.value in seen:
                    raise _fault(f"'{key.value}' is given twice", key)
                if self._literal and node.flow_style and key.value[:1].isdigit() and value.value == "":
                    raise _fault(f"',{key.value}' looks like a decimal comma. Write a point", key)
                seen.add(key.value)
                if key.tag != _MERGE and (self._literal or key.tag == _BOOL):
                    key.tag = _STR
                self._review(value)
        elif isinstance(node, yaml.SequenceNode):
            if self._literal and node.flow_style:
                _refuse_decimal_commas(node.value)
            for item in node.value:
                self._review(item)
        elif self._literal and node.tag == _BOOL and node.value.lower() not in ("true", "false"):
            node.tag = _STR


def _refuse_decimal_commas(items: list[Any]) -> None:
    """[1,5, 2] has a space after some commas only, and [0,05] a leading zero."""
    pairs = list(itertools.pairwise(items))
    tight = [(a, b) for a, b in pairs if b.start_mark.index - a.end_mark.index == 1]
    for a, b in tight:
        numeric = a.tag == _INT and b.tag in (_INT, _FLOAT) and re.match(r"\d+($|[eE])", b.value)
        if numeric and (len(tight) < len(pairs) or re.match(r"0\d", b.value)):
            remedy = "Write a point, or a space after each comma"
            raise _fault(f"'{a.value},{b.value}' looks like a decimal comma. {remedy}", a)


def _check_limits(text: str) -> None:
    """Reads events only, so nothing is built from a file that is refused."""
    count = 0
    opened: list[tuple[str | None, int]] = []
    deepest = [0]
    anchors: dict[str | None, tuple[int, int]] = {}
    for event in yaml.parse(text, _Loader):
        if (tag := getattr(event, "tag", None)) not in _PLAIN_TAGS:
            raise _fault(f"the tag {str(tag).replace(_TAG, '!!')} is not allowed in plain data", event)
        size = height = 0
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
            deepest.append(0)
            size = 1
        elif isinstance(event, yaml.CollectionEndEvent):
            (anchor, before), height = opened.pop(), deepest.pop() + 1
            anchors[anchor] = (count - before, height)
        elif isinstance(event, yaml.ScalarEvent):
            size = 1 + len(event.value) // 100
            anchors[event.anchor] = (size, 0)
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchors:
                raise _fault(f"*{event.anchor} refers to nothing that is complete before it", event)
            size, height = anchors[event.anchor]
        count, deepest[-1] = count + size, max(deepest[-1], height)
        if len(opened) + height > MOST_DEPTH:
            raise _fault(f"nested deeper than the limit of {MOST_DEPTH} levels", event)
        if count > MOST_VALUES:
            raise _fault(f"more than the limit of {MOST_VALUES:,} values, with aliases written out", event)


def _fault(problem: str, at: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(None, None, problem, at.start_mark)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        opened = f" ({error.context} from line {error.context_mark.line + 1})" if error.context_mark else ""
        raise ConfigError("", f"{path}{line}: {error.problem}{opened}") from error
    except (yaml.YAMLError, ValueError, KeyError, TypeError) as error:  # the last three from a wrong tag
        raise ConfigError("", f"{path}: {str(error).splitlines()[0]}") from error
