"""A Sphinx extension that writes docs/api/: a page for each public module, from its `__all__`.

Docstrings are Markdown with Google-style sections. Sphinx's autodoc would read them as reStructuredText.
"""

import dataclasses
import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.pycode import ModuleAnalyzer

from tests.docstrings import arguments, docstring
from tests.surface import MODULES, OURS, own_members, public_names

SECTION = re.compile(r"^(Args|Attributes|Returns|Yields|Raises|Examples?|Notes?):\n((?:(?: +.*)?\n)+)", re.M)
ENTRY = re.compile(r"^([\w*.]+(?:, [\w*]+)*)(?: \(.*?\))?:\s(.*(?:\n .*)*)", re.M)
PUBLIC = {item: name for name, item in public_names() if isinstance(item, type)}
LONGEST_DEFAULT = 50


def signature(call: Any) -> inspect.Signature:
    """With the defaults that are short and plain, and no annotations: the docstring has units and shapes."""
    shown = []
    for p in arguments(call):
        plain = len(text := repr(p.default)) <= LONGEST_DEFAULT and "<" not in text
        shown.append(
            p.replace(annotation=p.empty, default=p.default if plain or p.default is p.empty else ...)
        )
    return inspect.Signature(shown)


def entries(text: str) -> dict[str, str]:
    return {name: " ".join(meaning.split()) for name, meaning in ENTRY.findall(textwrap.dedent(text))}


def inherited_arguments(cls: type) -> dict[str, str]:
    """What its bases say of the arguments that it takes."""
    found: dict[str, str] = {}
    for base in cls.__mro__[1:]:
        for title, text in SECTION.findall(inspect.cleandoc(base.__doc__ or "") + "\n"):
            if title in ("Args", "Attributes"):
                found = entries(text) | found
    return {name: meaning for name, meaning in found.items() if name in signature(cls).parameters}


def markdown(written: str | None, inherited: dict[str, str] | None = None) -> str:
    written = inspect.cleandoc(written or "") + "\n"
    own = {name for _, text in SECTION.findall(written) for key in entries(text) for name in key.split(", ")}
    further = {name: meaning for name, meaning in (inherited or {}).items() if name not in own}

    def rubric(title: str, body: str) -> str:
        return f"\n```{{rubric}} {title}\n```\n\n{body}\n\n"

    def listed(items: dict[str, str]) -> str:
        return "\n".join(f"- `{name}`: {meaning}" for name, meaning in items.items())

    def section(match: re.Match[str]) -> str:
        title, text = match[1], textwrap.dedent(match[2])
        if title in ("Args", "Attributes", "Raises"):
            text = ENTRY.sub(lambda entry: listed(entries(entry[0])), text)
        text = re.sub(r"^(>>> .*\n(?:.+\n)*)", r"```pycon\n\1```\n", text, flags=re.M)
        return rubric("Arguments" if title == "Args" else title, text)

    body, *examples = re.split(r"^(?=Examples?:\n)", written, maxsplit=1, flags=re.M)
    shared = rubric("Inherited arguments", listed(further)) if further else ""
    return SECTION.sub(section, body) + shared + SECTION.sub(section, "".join(examples))


def directive(kind: str, head: str, body: str, *options: str) -> str:
    fence = "`" * (5 if kind == "class" else 4)
    return "\n".join(
        [f"{fence}{{py:{kind}}} {head.replace('=Ellipsis', '=...')}", *options, "", body, fence, ""]
    )


def members(cls: type) -> Iterator[str]:
    """The documented ones, unless a public base class already shows them."""
    for name in own_members(cls):
        owner = next(base for base in cls.__mro__ if name in vars(base))
        shown_above = any(base in PUBLIC and issubclass(base, owner) for base in cls.__mro__[1:])
        if shown_above or not owner.__module__.startswith(OURS):
            continue
        member = vars(owner)[name]
        if isinstance(member, property | cached_property) and member.__doc__:
            yield directive("property", name, markdown(member.__doc__))
        elif inspect.isroutine(member) and member.__doc__:
            options = [f":{kind.__name__}:" for kind in (classmethod, staticmethod) if type(member) is kind]
            options += [":abstractmethod:"] * getattr(member, "__isabstractmethod__", False)
            head = f"{name}{signature(getattr(cls, name))}"
            yield directive("method", head, markdown(member.__doc__), *options)
    fields = {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    for (owner, name), lines in ModuleAnalyzer.for_module(cls.__module__).find_attr_docs().items():
        if owner == cls.__qualname__ and not name.startswith("_") and name not in fields:
            yield directive("attribute", name, markdown("\n".join(lines)))


def described(name: str, item: Any) -> str:
    if isinstance(item, type):
        bases = [f"{{py:class}}`~{PUBLIC[base]}`" for base in item.__mro__[1:] if base in PUBLIC]
        kind = f"Base class: {bases[0]}\n" if bases else ""
        body = "\n".join([kind, markdown(docstring(name, item), inherited_arguments(item)), *members(item)])
        return directive("class", f"{name}{signature(item)}", body)
    if inspect.isroutine(item):
        return directive("function", f"{name}{signature(item)}", markdown(docstring(name, item)))
    return directive("data", name, markdown(docstring(name, item)))


def first_sentence(text: str) -> str:
    paragraph = " ".join(text.split("\n\n")[0].split())
    return re.split(r"(?<=\.) (?=[A-Z`])", paragraph)[0].replace("|", r"\|")


def page(module: Any) -> str:
    items = {name: getattr(module, name) for name in module.__all__}  # this also loads the lazy names
    table = ["| Name | Purpose |", "| --- | --- |"]
    table += [
        f"| {{py:obj}}`{name}` | {first_sentence(docstring(name, item))} |" for name, item in items.items()
    ]
    head = [f"# {module.__name__}", f"```{{py:module}} {module.__name__}\n```", markdown(module.__doc__)]
    text = "\n\n".join([*head, "\n".join(table), *(described(name, item) for name, item in items.items())])
    return re.sub(
        r"`?docs/([\w/]+\.md)`?", r"[](../\1)", text
    )  # a page that a docstring names becomes a link


def write_pages(app: Sphinx) -> None:
    modules = [importlib.import_module(name) for name in MODULES]
    index = [
        "# API reference\n",
        "These modules hold the public Python API. Every other module is private, and may change.\n",
        "| Module | Purpose |\n| --- | --- |",
        *(f"| [{m.__name__}]({m.__name__}.md) | {first_sentence(m.__doc__ or '')} |" for m in modules),
        "\n```{toctree}\n:hidden:\n",
        *(f"{name}.md" for name in MODULES),
        "```",
    ]
    folder = Path(app.srcdir) / "api"
    folder.mkdir(exist_ok=True)
    for stale in folder.glob("*.md"):
        stale.unlink()
    for name, text in {"index": "\n".join(index), **{m.__name__: page(m) for m in modules}}.items():
        (folder / f"{name}.md").write_text(text + "\n", encoding="utf-8")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
