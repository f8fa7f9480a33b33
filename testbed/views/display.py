"""What a notebook shows of an object, as HTML and as plain text."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

from testbed.config import TARGET, label
from testbed.errors import TestbedError, described
from testbed.study.comparison import Replay
from testbed.study.definition.study import Definition
from testbed.study.results import Problem, ResultFolder
from testbed.views import answer, replay, text
from testbed.views.catalog import table_of
from testbed.views.cells import Cell, Row
from testbed.views.stored import Stored
from testbed.views.table import Table, abridged, as_lines, for_a_notebook, titled_html

_MOST_ROWS, _MOST_WARNINGS, _LONGEST = 24, 6, 200


@dataclass(frozen=True)
class Display:
    sentences: Sequence[str] = ()
    warnings: Sequence[Problem] = ()
    tables: Sequence[Table] = ()
    footer: str = ""

    def as_text(self) -> str:
        parts = [text.wrapped(" ".join(self.sentences))]
        for problem in self.warnings:
            details = [line for detail in problem.details for line in text.wrapped(detail, "  ")]
            command = [f"  {problem.replay}"] * bool(problem.replay)
            parts.append([*text.wrapped(problem.headline, "WARNING: ", "  "), *details, *command])
        parts += [*map(as_lines, self.tables), [self.footer] * bool(self.footer)]
        return "\n\n".join("\n".join(part) for part in parts if part)

    def as_html(self) -> str:
        parts = [f"<p>{escape(' '.join(self.sentences))}</p>"] * bool(self.sentences)
        for problem in self.warnings:
            lines = [f"<b>Warning: {escape(problem.headline)}</b>", *map(escape, problem.details)]
            lines += [f"<code>{escape(problem.replay)}</code>"] * bool(problem.replay)
            parts.append(f'<p class="warning">{"<br>".join(lines)}</p>')
        parts += map(titled_html, self.tables)
        parts += [f"<p><small>{escape(self.footer)}</small></p>"] * bool(self.footer)
        return for_a_notebook("\n".join(parts))


def of_results(results: ResultFolder) -> Display:
    """Never raises. What cannot be read gives a warning in its place."""
    warnings: list[Problem] = []

    def tried(read: Callable[[Stored], Any]) -> list[Any]:
        try:
            return list(read(study))
        except Exception as error:
            if (failure := _failure(error)) not in warnings:
                warnings.append(failure)
            return []

    try:
        if not results.folder.is_dir():
            raise TestbedError(f"{results.folder} is no longer there.")
        study = Stored(results)
    except Exception as error:
        return Display(warnings=[_failure(error)], footer=f"Results: {results.folder}")
    if results._damage or not study.finished:
        warnings.append(Problem(results._complaint))
    if study.finished:
        sentences = tried(answer.sentences)
        rest = "testbed.views.tables gives all."
        tables = tried(lambda s: [abridged(table_of(s), _MOST_ROWS, rest, len(s.detectors) + 1)])
    else:
        progress, kind = study.results.manifest["progress"], results.kind
        done = f"{progress['done']:,} of its {progress['total']:,} {kind.counted}"
        sentences, tables = [f"This {kind.name} has no results to show yet: {done} are stored."], []
    warnings += tried(lambda s: results.kind.problems(s.results))
    if (more := len(warnings) - _MOST_WARNINGS) > 1:
        warnings[_MOST_WARNINGS:] = [Problem(f"There are {more} more warnings. The report has them all.")]
    return Display(sentences, warnings, tables, f"Results: {results.folder}")


def of_replay(again: Replay) -> Display:
    first, pair = again.rows.iloc[0], "attacked" in again.rows
    subject = "The pair of runs" if pair else f"Run {first['run']}"
    sentences = [f"{subject} of point {first['point']}, simulated again."]
    if again.matches:
        rounded = f" They differ by {again.difference}." if again.difference else ""
        sentences.append(f"It matches the stored rows.{rounded}")
    elif again.stored.empty:
        sentences.append("There are no stored rows to compare it with.")
    differs = Problem("The replay does not match the stored rows.", [f"They differ by {again.difference}."])
    table = replay.pair(again.rows, "With and without the attack") if pair else replay.outcomes(again.rows)
    sizes = f"It has {text.count(len(again.trace), 'sample')} and {text.count(len(again.events), 'event')}."
    return Display(sentences, [differs] * (not again.matches and not again.stored.empty), [table], sizes)


def of_study(study: Definition) -> Display:
    """Never raises, though the objects in it are the user's."""
    try:
        rows = [Row([Cell(key), value]) for key, value in _settings(study.config())]
    except Exception as error:
        return Display(warnings=[_failure(error)])
    return Display(
        tables=[Table(type(study).__name__, ["Key", "Value"], rows)], footer="Call run() to simulate it."
    )


def of_jobs(jobs: Mapping[str, ResultFolder], folder: object) -> Display:
    rows = [
        Row([Cell(name), Cell(job.kind.name), Cell(text.plain(job.complete))]) for name, job in jobs.items()
    ]
    table = Table(text.count(len(jobs), "job"), ["Job", "Kind", "Complete"], rows)
    sentence = "The rows of all jobs are in .summary, and the results of each are in .jobs, by name."
    return Display([sentence], tables=[abridged(table, _MOST_ROWS, "")], footer=f"Results: {folder}")


def _failure(error: Exception) -> Problem:
    return Problem(
        str(error) if isinstance(error, TestbedError) else f"This cannot be shown: {described(error)}"
    )


def _settings(config: Mapping[str, Any]) -> Iterator[tuple[str, Cell]]:
    for key, value in config.items():
        several = key in ("detectors", "links", "sweep")
        for name, item in ({f"{key}.{k}": v for k, v in value.items()} if several else {key: value}).items():
            if isinstance(item, Mapping) and TARGET in item:
                given = {k: v for k, v in item.items() if k != TARGET and v is not None}
                details = [text.shortened(text.assignments(given), _LONGEST)] * bool(given)
                yield name, Cell(label(item[TARGET]), details=details)
            elif item is not None:
                yield name, Cell(text.shortened(text.value(item), _LONGEST))
