"""A linear system of SciPy or python-control, or a transfer function, as plain state-space matrices."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from testbed.engine.goals.arrays import as_data
from testbed.errors import ConfigError, unknown
from testbed.jit import Floats

Matrices = tuple[Floats, Floats, Floats, Floats]
_KEYS = ("A", "B", "C", "D", "num", "den", "time", "period", "input_labels", "output_labels")


def as_keys(system: Any) -> dict[str, Any] | None:
    """A, B, C and D, or num and den; and `time`, `period` and labels where the system states them."""
    if system is None or isinstance(system, Mapping):
        for key in system or ():
            if key not in _KEYS:
                raise ConfigError(str(key), unknown("key", key, _KEYS))
        return as_data(system)
    from_scipy = hasattr(system, "to_ss") and not hasattr(system, "input_labels")
    if from_scipy and not hasattr(system, "A"):
        system = system.to_tf() if hasattr(system, "to_tf") else system
        rows = np.atleast_2d(system.num)
        keys: dict[str, Any] = {"num": [[row] for row in rows], "den": [[system.den]] * len(rows)}
    elif all(hasattr(system, name) for name in (*"ABCD", "dt")):
        keys = {name: getattr(system, name) for name in "ABCD"}
    elif all(hasattr(system, name) for name in ("num", "den", "dt")):
        keys = {"num": system.num, "den": system.den}
    else:
        wanted = "a linear system of SciPy or python-control, or a mapping with num and den"
        raise ConfigError("", f"should be {wanted}, not {type(system).__name__}")
    if system.dt is not None or from_scipy:  # in python-control, None leaves the kind of time open
        keys["time"] = "discrete" if system.dt else "continuous"
    if system.dt and system.dt is not True:
        keys["period"] = float(system.dt)
    labels = {key: list(getattr(system, key)) for key in _KEYS[-2:] if hasattr(system, key)}
    return as_data(keys) | labels


def matrices_of(keys: Mapping[str, Any]) -> Matrices:
    if keys.get("num") is None and keys.get("den") is None:
        return _checked(*(_array(name, keys.get(name)) for name in "ABCD"))
    if any(keys.get(name) is not None for name in "ABCD"):
        raise ConfigError("", "should have either num and den, or matrices")
    nums, dens = (_polynomials(key, keys.get(key)) for key in ("num", "den"))
    if len({len(row) for row in (*nums, *dens)}) > 1 or len(nums) != len(dens):
        raise ConfigError("den", "should have as many rows and columns as num")
    outputs, inputs = len(nums), len(nums[0])
    parts = [_realised(*pair) for row in zip(nums, dens, strict=True) for pair in zip(*row, strict=True)]
    A, B, C, D = (block_diag(*blocks) for blocks in zip(*parts, strict=True))
    spread, summed = np.tile(np.eye(inputs), (outputs, 1)), np.repeat(np.eye(outputs), inputs, axis=1)
    return A, B @ spread, summed @ C, summed @ D @ spread


def _array(key: str, node: Any) -> Floats:
    try:
        array = np.array([] if node is None else node, dtype=float)
    except (TypeError, ValueError):
        raise ConfigError(key, f"should hold real numbers, in rows of one length, not {node!r}") from None
    if not np.isfinite(array).all() or array.ndim > 2:
        raise ConfigError(key, "should be a matrix of finite numbers")
    return array


def _checked(A: Floats, B: Floats, C: Floats, D: Floats) -> Matrices:
    if not (A.size or B.size or C.size):
        if not D.size:
            raise ConfigError("", "needs a system, or the matrices A, B, C and D")
        D = np.atleast_2d(D)
        return np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D
    for key, array in zip("ABC", (A, B, C), strict=True):
        if not array.size:
            raise ConfigError(key, "needs a value")
    n = len(A := np.atleast_2d(A))
    B = B if B.ndim == 2 else B.reshape((1, -1) if n == 1 else (-1, 1))
    C = C if C.ndim == 2 else C.reshape((-1, 1) if n == 1 else (1, -1))
    direct = (len(C), B.shape[1])
    if D.ndim < 2 and not D.any():
        D = np.zeros(direct)
    elif D.ndim < 2 and 1 in direct and D.size == max(direct):
        D = D.reshape(direct)
    for key, array, shape in zip(
        "ABCD", (A, B, C, D), ((n, n), (n, direct[1]), (len(C), n), direct), strict=True
    ):
        if array.shape != shape:
            raise ConfigError(key, f"should have the shape {shape}, not {array.shape}")
    return A, B, C, D


def _polynomials(key: str, node: Any) -> list[list[Floats]]:
    """By output and input."""
    if node is None:
        raise ConfigError(key, "needs a value")
    if not (isinstance(node, list) and node and isinstance(node[0], list)):
        node = [[node]]
    elif not all(isinstance(row, list) and row and all(isinstance(x, list) for x in row) for row in node):
        raise ConfigError(key, "should be a list of coefficients, or one such list for each output and input")
    return [[np.trim_zeros(_array(key, item).ravel(), "f") for item in row] for row in node]


def _realised(num: Floats, den: Floats) -> Matrices:
    """The controllable canonical form. SciPy's would drop coefficients that are small in absolute terms."""
    if not len(den):
        raise ConfigError("den", "should not be zero")
    if len(num) > len(den):
        raise ConfigError("", "has more zeros than poles, so it cannot be run. Give a derivative a filter")
    n, num, den = len(den) - 1, np.pad(num, (len(den) - len(num), 0)) / den[0], den / den[0]
    A = np.eye(n, k=-1)
    A[:1] = -den[1:]
    return A, np.eye(n, 1), (num[1:] - num[0] * den[1:])[None], num[None, :1]
