"""The notation of a plant file. It is parsed into coefficients, and never run.

conditions  chain {"and" chain}
chain       sum ("<=" | ">=" | "<" | ">") sum ...
sum         product {("+" | "-") product}
product     factor {("*" | "/") factor}
factor      {"+" | "-"} (number | name | "(" sum ")")
"""

import math
import re
from collections.abc import Collection
from typing import Any

from testbed import ConfigError
from testbed.toolkit import unknown

Form = dict[tuple[str, str], float]
"""A sum of terms: the coefficient of each (uncertain parameter, signal), with "" where there is none."""
ONE = ("", "")
NAME = r"[^\W\d]\w*"
MOST_BRACKETS, MOST_CHARACTERS = 32, 10_000

_TOKEN = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{NAME}|[<>]=|\S")
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xd7": "*", "\xb7": "*", "\u2264": "<=", "\u2265": ">="}
)


class Scope:
    """The parameters that expressions can name."""

    def __init__(self) -> None:
        self.known: dict[str, float] = {}
        self.uncertain: dict[str, tuple[float, float]] = {}
        self.used: set[str] = set()

    def form(self, value: Any, signals: Collection[str] = (), exact: bool = True) -> Form:
        """A number or an expression. Unless `exact`, it may hold uncertain parameters."""
        if isinstance(value, bool) or not isinstance(value, int | float | str):
            raise ConfigError("", f"should be a number or an expression, not {shown(value)}")
        if isinstance(value, float):
            return _finite({ONE: value})
        parser = _Parser(str(value), self, signals, exact)
        form = parser.sum()
        parser.finish()
        return _finite(form)

    def number(self, value: Any) -> float:
        return self.form(value).get(ONE, 0.0)

    def conditions(self, text: Any, signals: Collection[str]) -> list[Form]:
        """Forms that are all at most zero where the conditions hold."""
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


def _finite(form: Form) -> Form:
    for value in form.values():
        if not math.isfinite(value):
            raise ConfigError("", f"should be finite, not {value}")
    return {term: value for term, value in form.items() if value}


def _added(left: Form, right: Form, sign: float) -> Form:
    return left | {term: left.get(term, 0.0) + sign * value for term, value in right.items()}


class _Parser:
    def __init__(self, text: str, scope: Scope, signals: Collection[str], exact: bool) -> None:
        self._text, self._scope, self._signals, self._exact = text, scope, signals, exact
        if len(text) > MOST_CHARACTERS:
            raise self._fault(f"it is longer than the limit of {MOST_CHARACTERS:,} characters")
        if re.search(r"\d,\d", text):
            raise self._fault("write a decimal point, not a comma, and put a list in square brackets")
        self._ahead = ["", *reversed(_TOKEN.findall(text.translate(_TYPOGRAPHY)))]
        self._depth = 0

    def take(self, *tokens: str) -> str:
        return self._ahead.pop() if self._ahead[-1] in tokens else ""

    def finish(self) -> None:
        if token := self._ahead[-1]:
            raise self._unexpected(token)

    def chain(self) -> list[Form]:
        left, forms = self.sum(), []
        while relation := self.take("<=", ">=", "<", ">"):
            right = self.sum()
            forms.append(_added(left, right, -1) if relation[0] == "<" else _added(right, left, -1))
            left = right
        if not forms:
            raise self._fault("a condition compares with <= or >=")
        return forms

    def sum(self) -> Form:
        form = self._product()
        while sign := self.take("+", "-"):
            form = _added(form, self._product(), 1 if sign == "+" else -1)
        return form

    def _product(self) -> Form:
        form = self._factor()
        while operator := self.take("*", "/"):
            other = self._factor()
            form = self._times(form, other) if operator == "*" else self._over(form, other)
        return form

    def _times(self, left: Form, right: Form) -> Form:
        product: Form = {}
        for (p, x), a in left.items():
            for (q, y), b in right.items():
                if x and y:
                    raise self._fault(f"{x}*{y} is not affine. Write a nonlinear plant in Python")
                if p and q:
                    raise self._fault(f"{p} and {q} are both uncertain. Make their product one parameter")
                product[p or q, x or y] = product.get((p or q, x or y), 0.0) + a * b
        return product

    def _over(self, left: Form, right: Form) -> Form:
        if set(right) != {ONE}:
            raise self._fault("only a known number can divide. Give an uncertain one by its inverse")
        if not right[ONE]:
            raise self._fault("it divides by zero")
        return {term: value / right[ONE] for term, value in left.items()}

    def _factor(self) -> Form:
        sign = 1.0
        while token := self.take("+", "-"):
            sign *= 1 if token == "+" else -1
        token = self._ahead.pop()
        if token == "(":
            self._depth += 1
            if self._depth > MOST_BRACKETS:
                raise self._fault(f"its brackets are nested deeper than the limit of {MOST_BRACKETS}")
            inner = self.sum()
            if not self.take(")"):
                raise self._unexpected(self._ahead[-1])
            self._depth -= 1
            return _added({}, inner, sign)
        if re.match(r"\.?[0-9]", token):
            return {ONE: sign * float(token)}
        if not re.match(NAME, token):
            raise self._unexpected(token)
        return _added({}, self._named(token), sign)

    def _named(self, name: str) -> Form:
        scope = self._scope
        scope.used.add(name)
        if self._ahead[-1] == "(":
            raise self._fault(f"there are no functions. For a product, write {name}*(...)")
        if name in self._signals:
            return {("", name): 1.0}
        if name in scope.known:
            return {ONE: scope.known[name]}
        if name not in scope.uncertain:
            raise self._fault(unknown("name", name, [*self._signals, *scope.known, *scope.uncertain]))
        if self._exact:
            raise self._fault(f"{name} is an interval, and only the dynamics can be uncertain")
        return {(name, ""): 1.0}

    def _unexpected(self, token: str) -> ConfigError:
        if not token:
            return self._fault("it ends too early")
        return self._fault(f"unexpected '{token}'. Join numbers and names with + - * / and brackets")

    def _fault(self, problem: str) -> ConfigError:
        return ConfigError("", f"in {shown(self._text)}: {problem}")
