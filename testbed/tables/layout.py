"""Finding the column names and the data among titles, units and totals."""

import re
from collections import Counter

from testbed.tables.cells import Row
from testbed.tables.kinds import Kind, kind_of
from testbed.tables.source import Source

_PREAMBLE = 200
_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|[-%°/]|°.|\d+[snd]|units?|.{1,4}/.{1,4}|[mkc]?[mglsvaw]|k?pa|m?bar|psi|hz|rpm|in|ft|min|h|deg.?"
)
_TOTAL = re.compile(r"(?i)(grand |sub)?(totals?|sum\w*|mean|average|avg|min|max|count|gesamt)\b.*")


def arranged(source: Source, rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
    """The names, if the table has any, and the rows of data."""
    kinds, given = column_kinds(rows[len(rows) // 3 :]), source.format.header
    if given:
        at = next((k for k, (line, _) in enumerate(rows) if line == given), None)
        if at is None:
            raise source.error(f"is empty, but {source.key('header')} names it as the header", given)
    else:
        at = None if given is False else _header(rows, kinds)
    first = 0 if at is None else at + 1
    while (
        first < len(rows)
        and given is not False
        and {"number", "time"} & set(kinds)
        and _is_words(rows[first][1], kinds)
    ):
        first += 1
    if skipped := [line for k, (line, _) in enumerate(rows[:first]) if k != at]:
        source.assume(f"{_lines(skipped)} neither the header nor data, and skipped", "header")
    names = None if at is None else [rows[at][1][0].lstrip("#% "), *rows[at][1][1:]]
    body = [
        row
        for row in rows[first:]
        if not row[1][0].startswith("# ") and (at is None or row[1] != rows[at][1])
    ]
    while body and _is_total(body[-1][1], kinds):
        source.assume(f"line {body.pop()[0]} is a total, and skipped")
    if not body:
        raise source.error("has no rows of data")
    if names and not names[0] and len(names) == len(kinds) + 1:  # a header behind a comment sign
        names = names[1:]
    return names, body


def column_kinds(rows: list[Row]) -> list[Kind]:
    """What most cells of each column are, going by a sample of the rows."""
    sample = [cells for _, cells in rows[:: max(len(rows) // max(20_000 // len(rows[-1][1]), 20), 1)]]
    kinds: list[Kind] = []
    for j in range(max(map(len, sample))):
        counts = Counter(kind_of(cells[j]) for cells in sample if j < len(cells))
        del counts["missing"]
        kinds.append(max(counts, key=lambda kind: (counts[kind], kind != "text")) if counts else "missing")
    return kinds


def _tally(cells: list[str], kinds: list[Kind]) -> tuple[int, int]:
    """Of the cells in columns of values: how many are such a value, and how many are something else."""
    pairs = [
        (kind_of(cell), kind) for cell, kind in zip(cells, kinds, strict=False) if kind in ("number", "time")
    ]
    if cells[0].startswith(("#", "%")) and kind_of(cells[0]) != "missing":
        return 0, len(cells)
    fitting = sum(own == kind for own, kind in pairs)
    return fitting, sum(own != "missing" for own, _ in pairs) - fitting


def _is_words(cells: list[str], kinds: list[Kind]) -> bool:
    """Whether a row has words, such as units, and no values where the data has them."""
    return not _tally(cells, kinds)[0] and ("time" in kinds or any(kind_of(cell) == "text" for cell in cells))


def _header(rows: list[Row], kinds: list[Kind]) -> int | None:
    """Of the rows of words above the data, the one that names the most columns; of equals, the last."""
    values = sum(kind in ("number", "time") for kind in kinds)
    if not values:
        return 0
    candidates, fitting_run = [], 0
    for k, (_, cells) in enumerate(rows[:_PREAMBLE]):
        fitting, others = _tally(cells, kinds)
        numbers = [cell for cell in cells if cell.isdecimal()]
        counting = (
            k == 0 and len(numbers) > 2 and numbers in (_count(0, len(numbers)), _count(1, len(numbers)))
        )
        if counting and len(rows) > 1 and not all(cell.isdecimal() for cell in rows[1][1][1:]):
            return 0
        if not fitting and 2 * others >= values:
            units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells if cell) > sum(map(bool, cells)) / 2
            candidates.append(
                (len(cells) >= len(kinds) - 1, not units, min(len(set(cells) - {""}), len(kinds)), k)
            )
        fitting_run = fitting_run + 1 if fitting and not others else 0
        named = any(wide and distinct > 1 for wide, _, distinct, _ in candidates)
        if fitting_run == 3 or (named and fitting_run and 2 * fitting > values):
            break
    if not candidates:
        return None
    wide, _, distinct, at = max(candidates)
    # One name over two whole numbers may be one column with decimal commas, which the caller then asks about.
    halves = len(kinds) == 2 and all(
        cell.lstrip("-").isdecimal() for _, cells in rows[at + 1 :][:20] for cell in cells
    )
    return at if wide and (distinct > 1 or values == 1 or halves) else None


def _count(first: int, length: int) -> list[str]:
    return [str(first + k) for k in range(length)]


def _is_total(cells: list[str], kinds: list[Kind]) -> bool:
    labels = [cell for cell, kind in zip(cells, kinds, strict=False) if kind != "text" or cell is cells[0]]
    return any(_TOTAL.fullmatch(cell) for cell in labels)


def _lines(numbers: list[int]) -> str:
    if len(numbers) == 1:
        return f"line {numbers[0]} is"
    return (
        f"lines {', '.join(map(str, numbers))} are"
        if len(numbers) < 5
        else f"{len(numbers)} lines up to {numbers[-1]} are"
    )
