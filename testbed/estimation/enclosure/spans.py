"""Which vectors depend on others, decided entry by entry so that no unit counts."""

from collections.abc import Sequence

import numpy as np

from testbed.jit import Floats, Ints
from testbed.sets.intervals import CANCELLED, TINY
from testbed.sets.matrices import product

_BITS = 40


def difference(a: Floats, b: Floats) -> Floats:
    """a - b, with zeros where only rounding is left."""
    return np.where(abs(a - b) > CANCELLED * abs(a), a - b, 0.0)


def basis(columns: Floats, names: Sequence[str]) -> tuple[Floats, Ints]:
    """G and the rows `leading` at which G is the identity, so that `columns = G @ columns[leading]`.

    The rows with the fewest entries lead, and of equal ones the first by name.
    """
    rest = given = columns[:, columns.any(axis=0)]
    counts = np.count_nonzero(given, axis=1)
    G, leading = np.zeros((len(names), 0)), []
    for i in sorted(np.flatnonzero(counts).tolist(), key=lambda i: (counts[i], names[i])):
        if rest[i].any():
            left = abs(rest[i]) / (
                abs(rest[i]) + abs(given[i]) + TINY
            )  # the least cancelled is most accurate
            column = rest[:, np.argmax(left)]
            column = column / column[i]
            rest, G = (difference(part, np.outer(column, part[i])) for part in (rest, G))
            G = np.column_stack([G, column])
            leading.append(i)
    order = np.argsort(leading)
    return G[:, order], np.array(leading, dtype=np.int64)[order]


def reached(A: Floats, columns: Floats, names: Sequence[str]) -> tuple[Floats, Ints]:
    """The `basis` of all directions into which dx/dt = A x carries these columns."""
    G, leading = basis(columns, names)
    while len((wider := basis(np.hstack([G, product(A, G)]), names))[1]) > len(leading):
        G, leading = wider
    return G, leading


def distinct(rows: Floats) -> tuple[Floats, Floats]:
    """One of each set of parallel rows, and (rows, kept) the size of each row as a multiple of those."""
    used = np.flatnonzero(rows.any(axis=1))
    first = rows[used, (rows[used] != 0).argmax(axis=1)]
    mantissa, exponent = np.frexp(rows[used] / first[:, None])
    keys = np.ldexp(np.rint(np.ldexp(mantissa, _BITS)), exponent - _BITS) + 0.0
    seen: dict[bytes, int] = {}
    like = np.array([seen.setdefault(key.tobytes(), k) for k, key in enumerate(keys)], dtype=np.int64)
    kept, which = np.unique(like, return_inverse=True)
    multiples = np.zeros((len(rows), len(kept)))
    multiples[used, which] = abs(first / first[like])
    return rows[used[kept]], multiples
