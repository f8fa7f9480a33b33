"""The examples of the README, the manual and the docstrings, each in an empty folder. See tests/pages.py."""

import doctest
import inspect
import re
import sys
import types
from functools import cached_property
from pathlib import Path

import pytest

import testbed
from experiments.cli import main
from tests.docstrings import arguments, docstring
from tests.pages import blocks, pictures, run_examples
from tests.surface import own_members, public_names

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(set(DOCS.rglob("*.md")) - set(DOCS.glob("api/*")))]  # api/ is generated
PUBLIC = dict(public_names())


def name(page):
    return page.relative_to(ROOT).as_posix()


def with_examples(public):
    """The docstrings with an example, of that name and of its methods and properties."""
    item = PUBLIC[public]
    members = [getattr(item, key) for key in own_members(item)] if isinstance(item, type) else []
    found = [docstring(public.rpartition(".")[2], item)]
    found += [
        m.__doc__ or "" for m in members if inspect.isroutine(m) or isinstance(m, property | cached_property)
    ]
    return [text for text in found if ">>> " in text]


@pytest.fixture
def notebook(tmp_path, monkeypatch):
    """The variables of a fresh session in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # starting workers takes longer than an example
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    monkeypatch.setitem(sys.modules, "__main__", session := types.ModuleType("__main__"))
    return vars(session)


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if {"python", "sh"} & {b[0] for b in blocks(p)}], ids=name)
def test_examples_run(page, notebook):
    run_examples(page, notebook)
    if page.name == "tutorial.md":
        assert {path.name for path in Path().glob("*.png")} == {path.name for path in pictures(page)}


@pytest.mark.parametrize(
    ("stated", "holds"),
    [("rate 0.25 of 8", True), ("rate\n  0.25 ...", True), ("rate 0.2 ...", False), ("rate 0.25", False)],
)
def test_a_stated_output_is_compared(stated, holds, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f'```python\nprint("rate", 1 / 4, "of 8")\n```\n\n```output\n{stated}\n```\n')
    if holds:
        run_examples(page, {})
    else:
        with pytest.raises(AssertionError, match="but the example prints"):
            run_examples(page, {})


@pytest.mark.slow
def test_the_table_of_the_readme_is_that_of_the_demo(notebook):
    assert main(["run", "experiment=train_gate", "runs=2000", "out=demo"]) == 0
    summary = testbed.load("demo").summary
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert len(summary) == 4 and not summary.false_alarm_rate.any()
    for row in summary.itertuples():
        detected, in_time = (f"{100 * rate:.3g}%" for rate in (row.detection_rate, row.caught_before_harm))
        alarm = f" {row.delay_median:.1f} s" if row.detection_rate else ""
        assert f"| `{row.detector}` | {detected} |{alarm} | {in_time} |" in readme


@pytest.mark.slow
@pytest.mark.parametrize("public", [key for key in PUBLIC if with_examples(key)])
def test_docstring_examples_run(public, notebook):
    """As a user would paste them: with the name itself at hand, but nothing else of its module."""
    runner, report = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE), []
    for text in with_examples(public):
        example = doctest.DocTestParser().get_doctest(text, {}, public, None, 0)
        example.globs = notebook
        notebook[public.rpartition(".")[2]] = PUBLIC[public]
        runner.run(example, out=report.append, clear_globs=False)
    assert runner.tries and not runner.failures, "".join(report)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("public", PUBLIC)
def test_a_public_name_has_a_docstring_that_mentions_each_argument(public):
    item = PUBLIC[public]
    text = docstring(public.rpartition(".")[2], item)
    assert text, "It has no docstring of its own."
    for base in getattr(item, "__mro__", ())[1:]:  # the API reference shows what they say of an argument
        text += " " + " ".join(re.findall(r"^ +(\w+):", base.__doc__ or "", re.MULTILINE))
    assert [p.name for p in arguments(item) if not re.search(rf"\b{p.name}\b", text)] == []
