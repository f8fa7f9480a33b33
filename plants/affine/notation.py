"""The notation of a plant file. It is parsed into coefficients where it is affine, and else into an
`Expression`. It is never run.

conditions  chain {"and" chain}
chain       sum ("<=" | ">=" | "<" | ">") sum ...
sum         product {("+" | "-") product}
product     factor {("*" | "/") factor}
factor      {"+" | "-"} atom [("^" | "**") factor]
atom        number | name | function "(" sum {"," sum} ")" | "(" sum ")"
"""

import math
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any

from testbed import ConfigError
from testbed.model import Expression
from testbed.toolkit import unknown

Form = dict[tuple[str, str], float]
"""A sum of terms: the coefficient of each (uncertain parameter, signal), with "" where there is none."""
Value = Form | Expression
ONE = ("", "")
NAME = r"[^\W\d]\w*"
MOST_BRACKETS, MOST_CHARACTERS = 32, 10_000
CUT = "Within { } or [ ], YAML cuts an expression at its comma, so put it in quotes"

_TOKEN = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{NAME}|[<>]=|\*\*|\S")
_FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "tanh")},
    "abs": abs,
    "min": min,
    "max": max,
}
_SEVERAL = ("min", "max")
_COMMA = "write a decimal point, not a comma, and put a list in square brackets"
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xd7": "*", "\xb7": "*", "\u2264": "<=", "\u2265": ">="}
)


class Scope:
    """The parameters that expressions can name."""

    def __init__(self) -> None:
        self.known: dict[str, float] = {}
        self.uncertain: dict[str, tuple[float, float]] = {}
        self.used: set[str] = set()

    def value(self, node: Any, signals: Collection[str] = (), exact: bool = True) -> Value:
        """A number or an expression. Unless `exact`, it may hold uncertain parameters."""
        if isinstance(node, bool) or not isinstance(node, int | float | str):
            raise ConfigError("", f"should be a number or an expression, not {shown(node)}")
        if isinstance(node, float):
            return _finite({ONE: node})
        parser = _Parser(str(node), self, signals, exact)
        value = parser.sum()
        parser.finish()
        return _finite(value)

    def form(self, node: Any, signals: Collection[str] = (), exact: bool = True) -> Form:
        """Likewise, where it has to be affine."""
        if isinstance(value := self.value(node, signals, exact), Expression):
            raise ConfigError("", f"should be affine here, unlike {shown(node)}")
        return value

    def number(self, value: Any) -> float:
        return self.form(value).get(ONE, 0.0)

    def conditions(self, text: Any, signals: Collection[str]) -> list[Value]:
        """Values that are all at most zero where the conditions hold."""
        if not isinstance(text, str):
            raise ConfigError("", f"should be a condition such as 'x <= 2', not {shown(text)}")
        parser = _Parser(text, self, signals, exact=True)
        forms = parser.chain()
        while parser.take("and"):
            forms += parser.chain()
        parser.finish()
        return [_finite(form) for form in forms]


def shown(value: Any) -> str:
    text = "empty" if value is None else repr(value)
    return text if len(text) <= 70 else f"{text[:67]}..."


def expression(value: Value) -> Expression:
    if isinstance(value, Expression):
        return value
    terms = []
    for names, weight in value.items():
        factors = [Expression(name) for name in names if name]
        if weight != 1 or not factors:
            factors.insert(0, Expression(weight))
        if weight:
            terms.append(reduce(partial(Expression, "*"), factors))
    return reduce(partial(Expression, "+"), terms) if terms else Expression(0.0)


def _finite(value: Value) -> Value:
    if isinstance(value, Expression):
        return value
    for weight in value.values():
        if not math.isfinite(weight):
            raise ConfigError("", f"should be finite, not {weight}")
    return {term: weight for term, weight in value.items() if weight}


def _added(left: Value, right: Value, sign: float) -> Value:
    if isinstance(left, Expression) or isinstance(right, Expression):
        if left == {}:
            return right if sign > 0 else Expression("*", -1.0, expression(right))
        return Expression("+" if sign > 0 else "-", expression(left), expression(right))
    return left | {term: left.get(term, 0.0) + sign * value for term, value in right.items()}


def _times(left: Value, right: Value) -> Value:
    if not isinstance(left, dict) or not isinstance(right, dict):
        return Expression("*", expression(left), expression(right))
    product: Form = {}
    for (p, x), a in left.items():
        for (q, y), b in right.items():
            if (x and y) or (p and q):
                return Expression("*", expression(left), expression(right))
            product[p or q, x or y] = product.get((p or q, x or y), 0.0) + a * b
    return product


def _known(value: Value) -> float | None:
    return value[ONE] if isinstance(value, dict) and set(value) == {ONE} else None


class _Parser:
    def __init__(self, text: str, scope: Scope, signals: Collection[str], exact: bool) -> None:
        self._text, self._scope, self._signals, self._exact = text, scope, signals, exact
        if len(text) > MOST_CHARACTERS:
            raise self._fault(f"it is longer than the limit of {MOST_CHARACTERS:,} characters")
        if re.search(r"\d,\d", text) and not any(name in text for name in _SEVERAL):
            raise self._fault(_COMMA)
        self._ahead = ["", *reversed(_TOKEN.findall(text.translate(_TYPOGRAPHY)))]
        self._depth = 0

    def take(self, *tokens: str) -> str:
        return self._ahead.pop() if self._ahead[-1] in tokens else ""

    def finish(self) -> None:
        if token := self._ahead[-1]:
            raise self._unexpected(token)

    def chain(self) -> list[Value]:
        left, forms = self.sum(), []
        while relation := self.take("<=", ">=", "<", ">"):
            right = self.sum()
            forms.append(_added(left, right, -1) if relation[0] == "<" else _added(right, left, -1))
            left = right
        if not forms:
            raise self._fault("a condition compares with <= or >=")
        return forms

    def sum(self) -> Value:
        form = self._product()
        while sign := self.take("+", "-"):
            form = _added(form, self._product(), 1 if sign == "+" else -1)
        return form

    def _product(self) -> Value:
        form = self._factor()
        while operator := self.take("*", "/"):
            other = self._factor()
            form = _times(form, other) if operator == "*" else self._over(form, other)
        return form

    def _over(self, left: Value, right: Value) -> Value:
        if (divisor := _known(right)) == 0:
            raise self._fault("it divides by zero")
        if divisor is None or isinstance(left, Expression):
            return Expression("/", expression(left), expression(right))
        return {term: value / divisor for term, value in left.items()}

    def _factor(self) -> Value:
        sign = 1.0
        while token := self.take("+", "-"):
            sign *= 1 if token == "+" else -1
        value = self._atom()
        if self.take("^", "**"):
            with self._nested():
                exponent = self._factor()
            value = value if _known(exponent) == 1 else self._applied("^", math.pow, value, exponent)
        return _added({}, value, sign)

    def _atom(self) -> Value:
        token = self._ahead.pop()
        if token == "(":
            return self._bracket("")[0]
        if re.match(r"\.?[0-9]", token):
            return {ONE: float(token)}
        if not re.match(NAME, token):
            raise self._unexpected(token)
        if not self.take("("):
            return self._named(token)
        if token not in _FUNCTIONS:
            if token in (*self._signals, *self._scope.known, *self._scope.uncertain):
                raise self._fault(f"{token} is no function. For a product, write {token}*(...)")
            raise self._fault(unknown("function", token, _FUNCTIONS))
        arguments, applied = self._bracket(token), partial(self._applied, token, _FUNCTIONS[token])
        if token not in _SEVERAL:
            return applied(arguments[0])
        if len(arguments) < 2:
            raise self._fault(f"{token} needs two or more values, as in {token}(x, 0)")
        if len(arguments) > 2 and re.search(r"(?<![\w.])\d+,\d", self._text):
            raise self._fault("write a decimal point, not a comma, and a space after a comma between values")
        return reduce(applied, arguments)

    def _bracket(self, function: str) -> list[Value]:
        with self._nested():
            values = [self.sum()]
            while function in _SEVERAL and self.take(","):
                values.append(self.sum())
        if not self._ahead[-1] and function in _SEVERAL:
            raise self._fault(f"it ends too early. {CUT}")
        if not self.take(")"):
            raise self._unexpected(self._ahead[-1])
        return values

    @contextmanager
    def _nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > MOST_BRACKETS:
            raise self._fault(f"its brackets and powers are nested deeper than the limit of {MOST_BRACKETS}")
        yield
        self._depth -= 1

    def _applied(self, name: str, function: Callable[..., float], *arguments: Value) -> Value:
        """A function of known numbers is a number, so it leaves an affine plant affine."""
        numbers = [number for number in map(_known, arguments) if number is not None]
        if len(numbers) < len(arguments):
            return Expression(name, *map(expression, arguments))
        try:
            if all(map(math.isfinite, numbers)):
                return {ONE: function(*numbers)}
        except (ValueError, OverflowError):
            pass
        call = f"({numbers[0]:g})^{numbers[-1]:g}" if name == "^" else f"{name}({numbers[0]:g})"
        raise self._fault(f"{call} has no finite value")

    def _named(self, name: str) -> Form:
        scope = self._scope
        scope.used.add(name)
        if name in self._signals:
            return {("", name): 1.0}
        if name in scope.known:
            return {ONE: scope.known[name]}
        if name not in scope.uncertain:
            if name == "pi":
                return {ONE: math.pi}
            raise self._fault(unknown("name", name, [*self._signals, *scope.known, *scope.uncertain]))
        if self._exact:
            raise self._fault(f"{name} is an interval, and only the dynamics can be uncertain")
        return {(name, ""): 1.0}

    def _unexpected(self, token: str) -> ConfigError:
        if not token:
            return self._fault("it ends too early")
        return self._fault(f"unexpected '{token}'. Join numbers and names with + - * / ^ and brackets")

    def _fault(self, problem: str) -> ConfigError:
        return ConfigError("", f"in {shown(self._text)}: {problem}")
