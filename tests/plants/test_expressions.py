"""The notation of plant files, against Python's own arithmetic and SymPy's derivatives."""

import math
import random

import numpy as np
import pytest
import sympy

from plants import AffinePlant
from plants.affine.notation import Scope, expression
from testbed import ConfigError
from testbed.model import AffineFlow, NonlinearFlow
from testbed.model.equations.graph import Functions

UNARY = ("sqrt", "exp", "log", "sin", "cos", "tan", "tanh", "abs")
PYTHON = {name: getattr(math, name) for name in UNARY[:-1]} | {"abs": math.fabs, "min": min, "max": max}
FIRST = np.zeros(1, np.int64)


def compiled(text):
    return Functions([[expression(Scope().value(text, ["x", "y"]))]], ["x", "y"])


def drawn(rng, depth):
    """Without needless brackets, so that the order of operations is tested too."""
    if not depth:
        return rng.choice(["x", "y", "x", "y", "2.", "3.", ".5", "1.5e0"])
    a, b = drawn(rng, depth - 1), drawn(rng, rng.randrange(depth))
    return rng.choice(
        [
            *(f"{a} {symbol} {b}" for symbol in "+-*/"),
            *(f"({a})*({b})", f"-{a}", f"({a}){rng.choice(['^', '**'])}{b}", f"{a}^-2."),
            *(f"{rng.choice(UNARY)}({a})", f"{rng.choice(UNARY)}({a})"),
            f"{rng.choice(['min', 'max'])}({a}, {b})",
        ]
    )


def in_python(text, x, y):
    try:
        value = eval(text.replace("^", "**"), PYTHON | {"x": x, "y": y})
    except (ArithmeticError, ValueError, TypeError):
        return None
    return value if isinstance(value, float) and math.isfinite(value) else None


def test_random_expressions_have_pythons_values():
    rng, compared = random.Random(0), 0
    for _ in range(600):
        text, point = drawn(rng, rng.randint(1, 4)), [rng.uniform(-1, 2), rng.uniform(-1, 2)]
        if (expected := in_python(text, *point)) is not None:
            found = compiled(text).values(FIRST, np.array([point]), slack=np.zeros((1, 2)))
            assert found[0, 0] == pytest.approx(expected, rel=1e-9, abs=1e-12), text
            compared += 1
    assert compared > 400


@pytest.mark.slow
def test_random_expressions_have_sympys_derivatives():
    rng, compared, symbols = random.Random(1), 0, sympy.symbols("x y", real=True)
    names = dict(zip("xy", symbols, strict=True))
    names["max"] = lambda a, b: sympy.Piecewise((a, (a - b).subs(at) >= 0), (b, True))
    names["min"] = lambda a, b: sympy.Piecewise((a, (a - b).subs(at) <= 0), (b, True))
    names["abs"] = lambda a: names["max"](a, -a)
    for _ in range(150):
        text, point = drawn(rng, rng.randint(1, 3)), [rng.uniform(-1, 2), rng.uniform(0.1, 2)]
        if in_python(text, *point) is not None:
            at = dict(zip(symbols, point, strict=True))
            exact = sympy.sympify(text, names)
            expected = [complex(exact.diff(symbol).subs(at)) for symbol in symbols]
            found = compiled(text).jacobians(FIRST, np.array([point]))[0, 0]
            np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-12, err_msg=text)
            compared += 1
    assert compared > 100


def test_any_text_is_read_or_refused():
    pieces = [
        *"xy()(),,+-*/^ .e[]'_<=",
        *UNARY,
        "min(",
        "max(",
        "sqrt(",
        "**",
        "0",
        "1",
        "9e307",
        "1e999",
        "²",
    ]
    pieces += ["__import__", "lambda", "x.real", "and", "\0", "٣", "pi"]
    rng, read = random.Random(2), 0
    for _ in range(4000):
        text = list(drawn(rng, rng.randint(0, 3)))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text) + 1)
            text[at : at + rng.randint(0, 2)] = [rng.choice(pieces)]
        try:
            compiled("".join(text))
            read += 1
        except ConfigError as error:
            assert error.problem
    assert 100 < read < 3000


def test_the_longest_expression_needs_no_recursion():
    found = compiled("+".join(["x*y"] * 2500)).jacobians(FIRST, np.array([[2.0, 3.0]]))
    assert found.tolist() == [[[7500, 5000]]]


def test_a_steep_switch_has_a_slope_where_its_terms_overflow():
    assert compiled("1/(1 + exp(-1000*x))").jacobians(FIRST, np.array([[-5.0, 0]])).tolist() == [[[0, 0]]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sin(" * 33 + "x" + ")" * 33, "nested deeper"),
        ("x^" * 40 + "x", "nested deeper"),
        ("x+" * 5000 + "x", "longer than"),
        ("__import__(x)", "unknown function"),
        ("x(2)", "For a product"),
        ("sqrt(-1)*x", r"sqrt\(-1\) has no finite value"),
        ("9^9^9", "has no finite value"),
        ("max(x)", "two or more"),
        ("max(x, 0,5)", "decimal point"),
        ("max(x", "put it in quotes"),
        ("sin(x, y)", "unexpected ','"),
    ],
    ids=range(11),
)
def test_a_fault_is_named(text, message):
    with pytest.raises(ConfigError, match=message):
        compiled(text)


def test_functions_of_known_numbers_leave_a_plant_affine():
    def model(rate, g=8):
        keys = {"states": ["x"], "parameters": {"g": g}, "dynamics": {"x": rate}}
        return AffinePlant(time="continuous", period=1, **keys).model()

    known = model("-sqrt(2*g)*x + max(g, 1, 2)^2*cos(pi)")
    assert not known.nonlinear and type(flow := known.modes[0].flow) is AffineFlow
    assert (flow.A.item(), flow.c.item()) == (-4, -64)
    assert type(model("-sqrt(2*g)*x", g=[8, 9]).modes[0].flow) is NonlinearFlow
