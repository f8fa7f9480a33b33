"""Equations as data: expressions, and the regions that they bound."""

import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NoReturn

from testbed.errors import ConfigError, NotApplicable, unknown
from testbed.sets import Polyhedron

OPERANDS = {
    **dict.fromkeys(("+", "-", "*", "/", "^", "min", "max"), 2),
    **dict.fromkeys(("sqrt", "exp", "log", "sin", "cos", "tan", "tanh", "abs"), 1),
}


class Expression:
    """A number, a signal, or an operation on other expressions. It is data, and holds no code.

    A plant file's equations are read into these. The simulators evaluate them, and filters differentiate
    them.

    Args:
        head: Without operands, a number, or the name of a state, an input, a disturbance or an uncertain
            parameter. With two, one of `+ - * / ^ min max`. With one, one of `sqrt exp log sin cos tan tanh
            abs`.
        *operands: Each an expression, a number or a name.

    Attributes:
        steps: The expression in postfix order: numbers, names, and each operation as a tuple of its symbol.

    Examples:
        >>> from testbed.model import Expression
        >>> Expression("*", -9.81, Expression("sin", "angle")).steps
        (-9.81, 'angle', ('sin',), ('*',))
    """

    def __init__(self, head: str | float, *operands: "Expression | str | float") -> None:
        self.steps: tuple[float | str | tuple[str], ...] = ()
        if not operands:
            if not isinstance(head, str) and not math.isfinite(head):
                raise ConfigError("", f"should be finite, not {head}")
            self.steps = (head if isinstance(head, str) else float(head),)
            return
        if not isinstance(head, str) or head not in OPERANDS:
            raise ConfigError("", unknown("operation", head, OPERANDS))
        if len(operands) != OPERANDS[head]:
            raise ConfigError("", f"{head} takes {OPERANDS[head]} operand(s), not {len(operands)}")
        for operand in operands:
            self.steps += (operand if isinstance(operand, Expression) else Expression(operand)).steps
        self.steps += ((head,),)


class Region(Polyhedron):
    """The states at which some expressions are all at most zero: a guard or an unsafe region of any shape.

    It stands where a model takes a `Polyhedron`. Asking it for `H` or `h` raises `NotApplicable`, so a method
    that needs flat faces refuses the model.

    Args:
        faces: The expressions, in the states.
    """

    def __init__(self, faces: Iterable[Expression]) -> None:
        self.faces = tuple(faces)

    def __getattr__(self, name: str) -> NoReturn:
        if name in ("H", "h"):
            raise NotApplicable("guards and safety limits that are affine in the states")
        raise AttributeError(name)


class NoMatrix:
    """Stands for the matrix C of sensors that have none. Any use of it refuses the model."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise NotApplicable("sensors that are linear in the states, and the same in every mode")

    __array__ = __array_ufunc__ = __getitem__ = __iter__ = __len__ = __abs__ = __neg__ = _refuse
    __matmul__ = __mul__ = __truediv__ = __add__ = __sub__ = _refuse

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        self._refuse()


def check_expressions(
    key: str, expressions: Sequence[Expression], count: int, known: Collection[str]
) -> None:
    if len(expressions) != count:
        raise ConfigError(key, f"should have {count} expression(s), not {len(expressions)}")
    for expression in expressions:
        if not isinstance(expression, Expression):
            raise ConfigError(key, f"should hold instances of Expression, not {expression!r}")
        for step in expression.steps:
            if isinstance(step, str) and step not in known:
                raise ConfigError(key, unknown("name", step, known))
