"""From expressions to a tape, with their derivatives."""

from collections.abc import Sequence

import numpy as np

from testbed.jit import Bools, Floats, Ints
from testbed.model.equations import tape as t
from testbed.model.expressions import OPERANDS, Expression

_CODES = {
    "+": t.ADD,
    "-": t.SUB,
    "*": t.MUL,
    "/": t.DIV,
    "min": t.MIN,
    "max": t.MAX,
    "abs": t.ABS,
    "exp": t.EXP,
    "log": t.LOG,
    "sin": t.SIN,
    "cos": t.COS,
    "tan": t.TAN,
    "tanh": t.TANH,
}


class Functions:
    """Vector functions of the `states` and the names in `held`, of which each run evaluates one.

    The Jacobians are by the states and the first `inputs` of the held names. Arrays have the run axis first.

    tape    the instructions
    floors  (functions, states): whether the function takes a root of that state
    """

    def __init__(
        self,
        functions: Sequence[Sequence[Expression]],
        states: Sequence[str],
        held: Sequence[str] = (),
        inputs: int = 0,
    ) -> None:
        n, graph = len(states), _Graph(states, held)
        columns = [*range(n), *range(2 * n, 2 * n + inputs)]
        self._shape = (max(map(len, functions), default=0), len(columns))
        self.floors: Bools = np.zeros((len(functions), n), dtype=bool)
        blocks, further, zero = [], [], graph.number(0.0)
        for k, function in enumerate(functions):
            graph.rooted.clear()
            values = [graph.read(expression) for expression in function]
            self.floors[k, list(graph.rooted)] = True
            blocks += [values, [row.get(j, zero) for row in map(graph.gradient, values) for j in columns]]
            kinks = graph.kinks(values)
            further += [kinks, list(map(graph.size, kinks + values))]
        self.tape = graph.tape(blocks + further)
        self._fixed = [[graph.constants.get(node, np.nan) for node in block] for block in blocks[1::2]]

    def values(
        self, which: Ints, x: Floats, held: Floats | None = None, slack: Floats | None = None
    ) -> Floats:
        """(runs, rows), filled up with zeros. Without `slack`, a root of any negative state is zero."""
        return self._run(2 * which, x, held, slack, self._shape[0])

    def jacobians(self, which: Ints, x: Floats, held: Floats | None = None) -> Floats:
        """(runs, rows, states + inputs)."""
        rows, columns = self._shape
        return self._run(2 * which + 1, x, held, None, rows * columns).reshape(len(x), rows, columns)

    def sizes(self, which: Ints, x: Floats) -> Floats:
        """(runs, rows): the size of the terms in each value, which is the scale of its rounding error."""
        with np.errstate(invalid="ignore", over="ignore"):
            terms = np.abs(self.jacobians(which, x) * x[:, None])
        return np.asarray(np.where(np.isfinite(terms), terms, 0.0).sum(axis=2))

    def constant_slopes(self) -> Floats:
        """(functions, rows, states + inputs) for functions of one length: NaN where the Jacobian varies."""
        return np.array(self._fixed).reshape(len(self._fixed), *self._shape)

    def _run(self, blocks: Ints, x: Floats, held: Floats | None, slack: Floats | None, width: int) -> Floats:
        held = np.zeros((len(x), 0)) if held is None else held
        slack = np.full(x.shape, np.inf) if slack is None else slack
        out = np.zeros((len(x), width))
        x, slack, held = map(plain_array, (x, slack, held))
        t.evaluate(*self.tape, np.asarray(blocks, np.int64), x, slack, held, out)
        return out


def plain_array(values: Floats) -> Floats:
    """Numba would compile again for an array that is read-only or has gaps."""
    usual = values.flags.c_contiguous and values.flags.writeable and values.dtype == np.float64
    return values if usual else np.array(values, dtype=float, order="C")


class _Graph:
    """Nodes are numbered so that operands come first, and equal ones are shared. The first are the arguments,
    as in the tape's registers."""

    def __init__(self, states: Sequence[str], held: Sequence[str]) -> None:
        self._n = n = len(states)
        self._named = {name: 2 * n + j for j, name in enumerate(held)} | {s: j for j, s in enumerate(states)}
        self._arguments = 2 * n + len(held)
        self._nodes: dict[float | tuple[int, int, int], int] = {}
        self._operations: dict[int, tuple[int, int, int]] = {}
        self.constants: dict[int, float] = {}
        self.rooted: set[int] = set()

    def number(self, value: float) -> int:
        node = self._nodes.setdefault(value, self._arguments + len(self._nodes))
        self.constants[node] = value
        return node

    def read(self, expression: Expression) -> int:
        stack: list[int] = []
        for step in expression.steps:
            if not isinstance(step, tuple):
                stack.append(self._named[step] if isinstance(step, str) else self.number(step))
                continue
            b = stack.pop()
            a = stack.pop() if OPERANDS[step[0]] == 2 else b
            if step[0] == "sqrt":
                stack.append(self._node(t.SQRT, self._floored(a)))
            else:
                stack.append(self._power(a, b) if step[0] == "^" else self._node(_CODES[step[0]], a, b))
        return stack.pop()

    def gradient(self, root: int) -> dict[int, int]:
        """By argument, the node of the derivative."""
        return {node: weight for node, weight in self._weights(root).items() if node < self._arguments}

    def size(self, root: int) -> int:
        """The node of the root's rounding error over that of one operation. Every intermediate result counts,
        so it is about 1 for exp(x) - 1 however small x is."""
        total = self.number(0.0)
        for node, weight in self._weights(root).items():
            total = self._node(t.ADD, total, self._node(t.ABS, self._node(t.TIMES, weight, node)))
        return total

    def kinks(self, results: Sequence[int]) -> list[int]:
        """The nodes whose signs choose the branches of abs, min and max."""
        found = [
            a if op == t.ABS else self._node(t.SUB, a, b)
            for op, a, b in map(self._operations.__getitem__, self._needed(results, slack=False))
            if op in (t.ABS, t.MIN, t.MAX)
        ]
        return list(dict.fromkeys(found))

    def _weights(self, root: int) -> dict[int, int]:
        """By node, that of the root's derivative by it. They are accumulated backwards from the root."""
        weights = {root: self.number(1.0)}
        for node in reversed(self._needed([root])):
            for operand, slope in self._slopes(node) if node in weights else ():
                if operand not in self.constants:
                    term = self._node(t.TIMES, weights[node], slope)
                    weights[operand] = (
                        self._node(t.ADD, weights[operand], term) if operand in weights else term
                    )
        return weights

    def tape(self, blocks: Sequence[Sequence[int]]) -> t.Tape:
        registers = [self.constants.get(node, 0.0) for node in range(self._arguments + len(self._nodes))]
        heads: list[list[int]] = []
        code: list[list[int]] = []
        for results in blocks:
            first, at = len(blocks) + len(code), len(registers)
            registers += [self.constants.get(node, 0.0) for node in results]
            home = {node: at + i for i, node in enumerate(results) if node in self._operations}
            for node in self._needed(results):
                op, *operands = self._operations[node]
                code.append([op, *(home.get(each, each) for each in (node, *operands))])
            for i, node in enumerate(results, at):
                if node not in self.constants and (source := home.get(node, node)) != i:
                    code.append([t.MAX, i, source, source])  # a copy
            heads.append([first, len(blocks) + len(code), at, len(results)])
        return t.Tape(np.array(heads + code, dtype=np.int64).reshape(-1, 4), np.array(registers))

    def _node(self, op: int, a: int, b: int | None = None) -> int:
        b = a if b is None else b
        left, right = self.constants.get(a), self.constants.get(b)
        if op in (t.MUL, t.TIMES, t.ADD):
            if left is not None and right is not None:
                return self.number(left + right if op == t.ADD else left * right)
            if (neutral := float(op != t.ADD)) in (left, right):
                return b if left == neutral else a
        node = self._nodes.setdefault((op, a, b), self._arguments + len(self._nodes))
        self._operations[node] = (op, a, b)
        return node

    def _power(self, a: int, b: int) -> int:
        exponent = self.constants.get(b)
        if exponent is None or not exponent.is_integer():
            return self._node(t.ROOT, self._floored(a), b)
        if exponent in (1, 2, 3, 4):
            return a if exponent == 1 else self._node(t.MUL, self._power(a, self.number(exponent - 1)), a)
        return self._node(t.POWER, a, b)

    def _floored(self, a: int) -> int:
        slopes = {j: slope for j, slope in self.gradient(a).items() if j < self._n}
        if len(slopes) == 1:
            self.rooted |= set(slopes)
        allowed = self.number(0.0)
        for j, slope in slopes.items():
            allowed = self._node(t.ADD, allowed, self._node(t.TIMES, self._node(t.ABS, slope), self._n + j))
        return self._node(t.FLOOR, a, allowed) if slopes else a

    def _needed(self, results: Sequence[int], slack: bool = True) -> list[int]:
        """The operations on which these nodes rest, in order, with or without those for a root's slack."""
        found, waiting = set(), list(results)
        while waiting:
            if (node := waiting.pop()) in self._operations and node not in found:
                found.add(node)
                op, a, b = self._operations[node]
                waiting += [a, b] if slack or op != t.FLOOR else [a]
        return sorted(found)

    def _slopes(self, y: int) -> list[tuple[int, int]]:
        """The operands of a node, each with the node's derivative by it."""
        (op, a, b), node = self._operations[y], self._node
        zero, one, minus = map(self.number, (0.0, 1.0, -1.0))
        match op:
            case t.ADD | t.SUB:
                return [(a, one), (b, one if op == t.ADD else minus)]
            case t.MUL:
                return [(a, b), (b, a)]
            case t.DIV:
                return [(a, node(t.DIV, one, b)), (b, node(t.MUL, minus, node(t.DIV, y, b)))]
            case t.MIN | t.MAX:
                first = node(t.STEP, a, b) if op == t.MAX else node(t.STEP, b, a)
                return [(a, first), (b, node(t.SUB, one, first))]
            case t.ROOT:
                by_exponent = node(t.TIMES, y, node(t.LOG, a))
                return [(a, node(t.OVER, node(t.MUL, b, y), a)), (b, by_exponent)]
            case t.POWER:
                slope = node(t.TIMES, b, node(t.POWER, a, self.number(self.constants[b] - 1)))
            case t.FLOOR:
                slope = node(t.STEP, a, zero)
            case t.ABS:
                slope = node(t.SUB, node(t.STEP, a, zero), node(t.STEP, zero, a))
            case t.SQRT:
                slope = node(t.OVER, self.number(0.5), y)
            case t.SIN:
                slope = node(t.COS, a)
            case t.COS:
                slope = node(t.MUL, minus, node(t.SIN, a))
            case t.TAN | t.TANH:
                slope = node(t.ADD if op == t.TAN else t.SUB, one, node(t.MUL, y, y))
            case t.EXP:
                slope = y
            case _:
                slope = node(t.DIV, one, a)
        return [(a, slope)]
