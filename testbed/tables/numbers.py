"""Columns of numbers, however they are spelled."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from testbed.jit import Floats, Ints
from testbed.tables.kinds import FLAGS, MISSING, UNIT, normal
from testbed.tables.source import Source

_MARKERS = (
    -99999.0,
    -9999.99,
    -9999.9,
    -9999.0,
    -999.99,
    -999.9,
    -999.0,
    -99.99,
    -99.9,
    999.9,
    9999.0,
    99999.0,
)
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+(?:{decimal}\d*)?"


def tidy(cells: pd.Series) -> pd.Series:
    cells = cells.astype("string[pyarrow]")
    return cells.map(normal).astype(cells.dtype) if cells.str.contains(r"[^ -~]").any() else cells.str.lower()


def decimal_mark(source: Source, columns: Iterable[pd.Series]) -> str:
    """One mark holds for the whole table. 1,234 alone could have either."""
    if source.format.decimal is not None:
        return "," if source.format.decimal == "comma" else "."
    cells = tidy(pd.concat([pd.Series([], dtype=str), *columns])).str.strip("()+-")
    commas = cells[cells.str.fullmatch(r"[\d .']*,\d+(?:e[-+]?\d+)?")]
    if commas.empty:
        return "."
    sure_commas = ~commas.str.fullmatch(r"[1-9]\d{0,2},\d{3}")
    sure_points = cells.str.fullmatch(r"[\d ,']*\.\d+(?:e[-+]?\d+)?") & ~cells.str.fullmatch(
        r"[1-9]\d{0,2}\.\d{3}|.*e0"
    )
    if sure_commas.sum() > sure_points.sum():
        source.assume("the comma is the decimal mark", "decimal")
        return ","
    if not sure_points.any():
        key = source.key("decimal")
        raise source.error(
            f"'{commas.iloc[0]}' may have a decimal comma or a thousands comma. Set {key} to comma or point"
        )
    return "."


def parsed(source: Source, name: str, cells: pd.Series, lines: Ints, decimal: str) -> Floats:
    """NaN where a value is missing. A cell that is neither a number nor missing is refused."""
    if decimal == "." and cells.str.fullmatch(r"-?[0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?").all():
        return cells.to_numpy(dtype=object).astype(float)  # the usual column, many times faster
    text = tidy(cells)
    absent = text.str.fullmatch(MISSING).to_numpy(bool)
    if (
        text.str.contains(r"[ %]").any()
        and len(units := text[~absent].str.extract(rf"\d({UNIT})$")[0].unique()) == 1
        and pd.notna(units[0])
    ):
        source.assume(f"the unit '{units[0].strip()}' in the cells of {name} is left out")
        text = text.str.removesuffix(units[0])
    text = text.str.replace(r"^\((.*)\)$|^([^-].*)-$", r"-\1\2", regex=True)
    text = text.str.replace(r"(\d)d([-+]?\d+)$", r"\1e\2", regex=True)
    marks, mark = (" '.", ",") if decimal == "," else (" ',", r"\.")
    grouped = text.str.fullmatch(_GROUPED.format(marks=marks, decimal=mark))
    text = text.mask(grouped, text.str.replace(f"[{marks}]", "", regex=True))
    if decimal == ",":
        stray = text.str.contains(".", regex=False) & ~text.str.endswith("e0")
        text = text.str.replace(",", ".", regex=False).mask(stray, "x")
    text = text.mask(
        text.isin(list(FLAGS)), text.isin([word for word in FLAGS if FLAGS[word]]).astype(int).astype(str)
    )
    readable = text.str.fullmatch(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?").to_numpy(bool)
    if (dirty := np.flatnonzero(~readable & ~absent)).size:
        more = f", nor are {dirty.size - 1} more" if dirty.size > 1 else ""
        raise source.error(
            f"'{cells.iloc[dirty[0]]}' in the column {name} is not a number{more}. Mend or empty that cell, "
            f"or see {source.key('decimal')} and {source.key('separator')}",
            int(lines[dirty[0]]),
        )
    return text.mask(absent, "nan").astype("float64[pyarrow]").to_numpy(dtype=float, na_value=np.nan)


def without_markers(source: Source, name: str, values: Floats) -> Floats:
    """By default a value such as -999 is a marker if it lies far outside the column's other values."""
    values = np.where(np.isinf(values), np.nan, values)
    markers = source.format.missing
    if markers is None:
        others = values[~np.isin(values, _MARKERS) & ~np.isnan(values)]
        low, high = (others.min(), others.max()) if others.size else (0.0, 0.0)
        margin = max(high - low, 0.5 * max(abs(low), abs(high)))
        markers = tuple(m for m in _MARKERS if m in values and not low - margin <= m <= high + margin)
        for marker in markers:
            source.assume(f"{marker:g} in the column {name} marks a missing value", "missing")
    return np.where(np.isin(values, markers), np.nan, values)


def resolution(values: Floats) -> float:
    """The largest power of ten, up to 1, of which all values are multiples; 0 if it is below 1e-12."""
    values = values[np.isfinite(values)]
    for decimals in range(13):
        if np.allclose(values, values.round(decimals), rtol=2e-15, atol=0):
            return 10.0**-decimals
    return 0.0
