"""Mode discernibility as identifiability of one parameter (section 4 of the paper).

The composite model (21) interpolates two modes' dynamics in a parameter s. Eliminating the state leaves
input-output relations (17). If their coefficients determine s, and the terms that they multiply are linearly
independent (18), then s is identifiable and the two modes are discernible (Theorems 1 and 2).
"""

import random
from dataclasses import dataclass
from itertools import combinations

import sympy
from sympy.polys.matrices import DomainMatrix

from testbed.detectors.set_membership.rational import rational
from testbed.engine.contracts import Finding
from testbed.errors import NotApplicable
from testbed.model import AffineFlow, Mode, Model
from testbed.model.automaton import names

S = sympy.Dummy("s")
_MOST_STATES, _MOST_PAIRS = 6, 10
"""Elimination with symbolic parameters takes minutes beyond these."""

Term = tuple[str, int]
"""A signal and the order of its derivative. The constant term is ("", 0)."""
Relation = dict[Term, sympy.Expr]
"""The coefficients of a sum that is zero. The first term has the coefficient 1."""


@dataclass(frozen=True)
class Composite:
    """
    identifiable  whether s follows from the outputs, for known parameters
    separating    a term whose coefficient's ranges in the two modes are disjoint over the parameters'
                  intervals, so that the modes are discernible without knowing them
    """

    relations: list[Relation]
    identifiable: bool
    separating: Term | None


def composite(model: Model, first: int, second: int) -> Composite:
    """The composite of the modes with these numbers, in which s = `first` or s = `second` picks one."""
    one, other = (_dynamics(model, q) for q in (first, second))
    share = (S - first) / sympy.Integer(second - first)
    system = ((1 - share) * one + share * other).expand()
    relations = _eliminate(model, system)
    telling = [{term: c for term, c in relation.items() if c.has(S)} for relation in relations]
    defined = all(
        sympy.denom(c).subs(S, q) != 0 for r in relations for c in r.values() for q in (first, second)
    )
    usable = [
        (term, c) for r in telling if r and _independent(model, system, list(r)) for term, c in r.items()
    ]
    if not defined or not _injective([c for _, c in usable]):
        return Composite(relations, False, None)
    ranges = rational(model).ranges
    apart = (term for term, c in usable if _disjoint(*(c.subs(S, q).subs(ranges) for q in (first, second))))
    return Composite(relations, True, next(apart, None))


def findings(model: Model) -> list[Finding]:
    if not all(isinstance(mode.flow, AffineFlow) for mode in model.modes) or not model.C.any():
        raise NotApplicable("continuous-time affine modes, and a sensor that reads the state")
    pairs = list(combinations(model.modes, 2))
    if len(model.states) > _MOST_STATES or len(pairs) > _MOST_PAIRS:
        limits = f"{_MOST_STATES} states and {_MOST_PAIRS} pairs of modes"
        return [Finding("Discernibility", f"The symbolic test is left out: it takes at most {limits}.")]
    return [Finding("Discernibility", *_verdict(model, one, other)) for one, other in pairs]


def written(relation: Relation) -> str:
    parts = []
    for term, coefficient in relation.items():
        factored = sympy.factor(coefficient)
        sign = "-" if factored.could_extract_minus_sign() else "+"
        size = -factored if sign == "-" else factored
        factor = "" if size == 1 and term[0] else f"({size})" if size.is_Add else str(size)
        parts.append(f"{sign} {factor.replace(str(S), 's')} {_written(term)}")
    return " ".join(" ".join(parts).removeprefix("+").split()) + " = 0"


def _written(term: Term) -> str:
    return term[0] + "'" * term[1]


def _verdict(model: Model, one: Mode, other: Mode) -> tuple[str, list[list[str]]]:
    pair = f"Modes {one.number} and {other.number}"
    if _dynamics(model, one.number) == _dynamics(model, other.number):
        a, b = one.invariant, other.invariant
        disjoint = bool(((a.upper < b.lower) | (b.upper < a.lower)).any())
        tail = "but their invariants are disjoint" if disjoint else "and their invariants overlap"
        return f"{pair} have the same dynamics, {tail}.", []
    found = composite(model, one.number, other.number)
    table = [["input-output relations, for s = either mode"], *([written(r)] for r in found.relations)]
    if not found.identifiable:
        return f"{pair} are not shown to be discernible: the outputs do not determine s.", table
    if not model.parameters:
        return f"{pair} are discernible.", table
    if found.separating is None:
        return f"{pair} are discernible if the parameters are known.", table
    term = _written(found.separating) or "1"
    return f"{pair} are discernible for all parameters, by the coefficient of {term}.", table


def _free_inputs(model: Model) -> list[str]:
    """A command whose range is one value is a constant, and no input."""
    moving = [s.name for s, radius in zip(model.inputs, model.input_range.radius, strict=True) if radius]
    return [*moving, *names(model.disturbances)]


def _dynamics(model: Model, number: int) -> sympy.Matrix:
    return rational(model).dynamics[model.mode_index(number)]


def _derivatives(model: Model, system: sympy.Matrix, order: int) -> dict[Term, sympy.Matrix]:
    """Each term up to `order` as a row over the state, the constant and the inputs' derivatives."""
    n, inputs = len(model.states), _free_inputs(model)
    m = len(inputs)
    size = n + 1 + m * (order + 1)
    shift = sympy.zeros(size, size)  # d/dt of those coordinates
    shift[:n, :n], shift[:n, n], shift[:n, n + 1 : n + 1 + m] = system[:, :n], system[:, -1], system[:, n:-1]
    for k in range(n + 1, size - m):
        shift[k, k + m] = 1
    unit = sympy.eye(size)
    rows = {("", 0): unit[n, :]}
    rows |= {(name, k): unit[n + 1 + m * k + j, :] for k in range(order + 1) for j, name in enumerate(inputs)}
    outputs = sympy.zeros(len(model.sensors), size)
    _, C, D, _ = rational(model)
    outputs[:, :n], outputs[:, n + 1 + m - D.cols : n + 1 + m] = C, D
    reading = [(i, name) for i, name in enumerate(names(model.sensors)) if model.C[i].any()]
    for k in range(order + 1):
        rows |= {(name, k): outputs[i, :] for i, name in reading}
        outputs = (outputs * shift).expand()
    return rows


def _eliminate(model: Model, system: sympy.Matrix) -> list[Relation]:
    """For each sensor, its lowest derivative that is a combination of the terms before it."""
    rows = _derivatives(model, system, len(model.states))
    basis: list[Term] = []
    relations: dict[str, Relation] = {}
    for term in rows:
        if term[0] in relations:
            continue
        columns = sympy.Matrix.vstack(*(rows[known] for known in (*basis, term))).T
        null = DomainMatrix.from_Matrix(columns).to_field().nullspace().to_Matrix()
        if not null.rows:
            basis.append(term)
            continue
        weights = [sympy.cancel(weight / null[0, -1]) for weight in null[0, :]]
        pairs = reversed(list(zip((*basis, term), weights, strict=True)))
        relations[term[0]] = {known: weight for known, weight in pairs if weight != 0}
    return list(relations.values())


def _independent(model: Model, system: sympy.Matrix, terms: list[Term]) -> bool:
    """Whether the Wronskian (18) of `terms` is not identically zero. Exact arithmetic at one arbitrary point
    can prove that."""
    draw = random.Random(0)

    def arbitrary() -> sympy.Rational:
        return sympy.Rational(draw.randrange(1, 10**6), 999_983)

    point = {symbol: arbitrary() for symbol in sorted(system.free_symbols, key=str)}
    rows = _derivatives(model, system.subs(point), max(order for _, order in terms) + len(terms))
    start = sympy.Matrix([1 if k == len(model.states) else arbitrary() for k in range(rows["", 0].cols)])
    wronskian = [
        [(rows[name, order + k] * start)[0] if name or not k else 0 for name, order in terms]
        for k in range(len(terms))
    ]
    return bool(sympy.Matrix(wronskian).det() != 0)


def _injective(coefficients: list[sympy.Expr]) -> bool:
    """Whether equal coefficients at s and at t leave t = s as the only solution."""
    t = sympy.Dummy("t")
    differences = [sympy.numer(sympy.together(c - c.subs(S, t))) for c in coefficients]
    return bool(differences) and sympy.degree(sympy.gcd_list(differences), t) == 1


def _disjoint(one: sympy.Expr, other: sympy.Expr) -> bool:
    (a, b), (c, d) = (x.args if isinstance(x, sympy.AccumBounds) else (x, x) for x in (one, other))
    return all(x.is_extended_real and x.is_number for x in (a, b, c, d)) and bool(b < c or d < a)
