"""The mass-spring paper's section 7.1: which modes are discernible."""

import sympy

from experiments.reproduce.claims import Claim
from plants import MassSpring
from testbed.detectors.set_membership.discernibility import Relation, S, composite, written


def claims() -> list[Claim]:
    model = MassSpring().model()
    rising, falling, both = (composite(model, *pair) for pair in ((0, 1), (0, 2), (1, 2)))
    p1, p2, p3, p4, p5, p6 = sympy.symbols("p1:7")
    undamped: list[Relation] = [
        {("y1", 2): sympy.S.One, ("y2", 1): -p6, ("y2", 0): -p5, ("y1", 0): p1 + p3},
        {("y2", 2): sympy.S.One, ("y2", 1): p6, ("y2", 0): p5, ("y1", 0): -p3},
    ]
    # The paper's composite relations for q0 = 0 and q1 = 1, divided by their leading coefficient.
    printed = [undamped[0] | {("y1", 1): S * (p4 - p2)}, undamped[1] | {("y1", 1): -S * p4 * p6}]
    at_zero = [{t: c.subs(S, 0) for t, c in r.items() if c.subs(S, 0) != 0} for r in rising.relations]
    return [
        Claim.expected(
            "Input-output relations of mode 0",
            _listed(undamped),
            _listed(at_zero),
            holds=_same(at_zero, undamped),
            test="derived symbolically; all coefficients are equal",
        ),
        Claim.disputed(
            "Relations R1 and R2 of the composite of modes 0 and 1",
            _listed(printed),
            _listed(rising.relations),
            agrees=_same(rising.relations, printed),
            why="misprints in the coefficient of y1': R1 has p4 - p2 for p2 + p4, and R2 a stray factor p6",
        ),
        Claim.expected(
            "Modes that the outputs tell apart",
            "0 from 1 and 0 from 2, but not 1 from 2",
            ", ".join(
                f"{pair}: {'yes' if found.identifiable else 'no'}"
                for pair, found in (("0 from 1", rising), ("0 from 2", falling), ("1 from 2", both))
            ),
            holds=rising.identifiable and falling.identifiable and not both.identifiable,
            test="whether the composite model's parameter is identifiable",
        ),
    ]


def _listed(relations: list[Relation]) -> str:
    return ";  ".join(map(written, relations))


def _same(ours: list[Relation], theirs: list[Relation]) -> bool:
    return len(ours) == len(theirs) and all(
        sympy.expand(one.get(term, 0) - other.get(term, 0)) == 0
        for one, other in zip(ours, theirs, strict=True)
        for term in {*one, *other}
    )
