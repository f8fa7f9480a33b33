"""A continuous-time model in exact numbers, for the symbolic test.

A change of units rounds each coefficient on its own, so terms that cancelled no longer do, and exact
arithmetic would find a trace of a state that no sensor shows. Only the ratios without a unit carry such
structure. Where one of them is a simple fraction but for rounding, it is made that fraction.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import sympy

from testbed.jit import Floats
from testbed.model import AffineFlow, Model
from testbed.model.cache import per_model
from testbed.model.sampling import exact

_ROUNDING = 2e-14
_SIMPLE = 1e10
"""The largest product of a simple fraction's numerator and denominator."""


class Rational(NamedTuple):
    dynamics: list[sympy.Matrix]
    """Each mode's [A B E c], with the parameters as symbols. A command whose range is one value is in c."""
    C: sympy.Matrix
    D: sympy.Matrix
    ranges: dict[sympy.Symbol, sympy.Expr]


@per_model
def rational(model: Model) -> Rational:
    sizes = [len(kind) for kind in (model.states, model.sensors, model.inputs, model.disturbances)]
    # A unit is a row of exponents, over the units of the signals, of the parameters and of time.
    x, y, u, d, p, time = np.split(
        np.eye(sum(sizes) + len(model.parameters) + 1), np.cumsum([*sizes, len(model.parameters)])
    )
    numbers, one, free = _Numbers(exact(model.period), time[0]), 0 * time, model.input_range.radius > 0
    ends = numbers.matrix(np.reshape([(each.low, each.high) for each in model.parameters], (-1, 2)), p, one)
    held = numbers.matrix(model.input_range.center[~free, None], u[~free], one)
    C, D = numbers.matrix(model.C, y, x), numbers.matrix(model.D, y, d)

    def block(part: AffineFlow, rows: Floats) -> sympy.Matrix:
        parts = (part.A, x), (part.B[:, free], u[free]), (part.E, d), (part.c[:, None], one)
        *linear, c = (numbers.matrix(array, rows, columns) for array, columns in parts)
        return sympy.Matrix.hstack(*linear, c + numbers.matrix(part.B[:, ~free], rows, u[~free]) * held)

    symbols, dynamics = [sympy.Symbol(each.name) for each in model.parameters], []
    for mode in model.modes:
        flow = mode.flow
        assert isinstance(flow, AffineFlow)
        dynamics.append(block(flow, x - time))
        for symbol, unit in zip(symbols, p, strict=True):
            if symbol.name in flow.terms:
                dynamics[-1] += symbol * block(flow.terms[symbol.name], x - time - unit)
    return Rational(dynamics, C, D, {s: sympy.AccumBounds(*ends[k, :]) for k, s in enumerate(symbols)})


class _Numbers:
    """The first number in each new unit is taken as written. Later ones are compared with those."""

    def __init__(self, period: Fraction, time: Floats) -> None:
        self._values, self._units = [period], time[None]

    def matrix(self, array: Floats, rows: Floats, columns: Floats) -> sympy.Matrix:
        """For entries in the unit of their row over that of their column."""
        columns = np.broadcast_to(columns, (array.shape[1], columns.shape[1]))
        entries = [
            self._number(float(value), rows[i] - columns[j]) for (i, j), value in np.ndenumerate(array)
        ]
        return sympy.Matrix(*array.shape, entries)

    def _number(self, value: float, unit: Floats) -> sympy.Expr:
        if not 0 < abs(value) < math.inf:
            return sympy.S.Zero if value == 0 else sympy.S(value)
        written, powers = Fraction(repr(value)), np.linalg.lstsq(self._units.T, unit, None)[0].round()
        if not np.array_equal(powers @ self._units, unit):
            self._values.append(written)
            self._units = np.vstack([self._units, unit])
            return sympy.Rational(written)
        base = math.prod((known ** int(k) for known, k in zip(self._values, powers, strict=True)), start=1)
        ratio = written / base
        if 1 / _SIMPLE < abs(ratio) < _SIMPLE:
            simple = ratio.limit_denominator(math.isqrt(int(_SIMPLE / abs(ratio))))
            written = simple * base if abs(simple / ratio - 1) <= _ROUNDING else written
        return sympy.Rational(written)
