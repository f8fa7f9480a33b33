"""Vector functions as a list of instructions, which one kernel runs.

A model is thus an argument of the kernels, so a new model or a new value of a parameter compiles nothing.

The registers begin with the states, then each state's slack, then the other arguments. The argument of a root
counts as zero if it is negative by no more than the slack explains. That lets a tank run dry.
"""

import math
from typing import NamedTuple

import numpy as np

from testbed.jit import Floats, Ints, inlined, kernel

(ADD, SUB, MUL, DIV, TIMES, OVER, FLOOR, STEP, MIN, MAX, ABS, SQRT, POWER, ROOT) = range(14)
SIN, COS, TAN, TANH, EXP, LOG = range(14, 20)

SLACK = 1e-8
"""How far a true state may be off, as a share of the largest that it has been."""


class Tape(NamedTuple):
    """Block 2 k computes the values of function k, and block 2 k + 1 its Jacobian, row by row.
    As many blocks again follow: see `kinks`.

    code       a row for each block, with its first and last instruction and the register and number of its
               results; then the instructions, each with its operation, its result and its two operands
    registers  their contents at the start, which includes all constants
    """

    code: Ints
    registers: Floats


@inlined
def kinks(code: Ints, k: int) -> int:
    """The block of what changes sign where an abs, min or max of function k changes its branch. The next
    block has the size of the terms in each of these, and then in each of the function's values."""
    return code[0, 0] // 2 + 2 * k


@kernel
def execute(code: Ints, registers: Floats, block: int) -> int:
    """Run a block. Returns the register of its first result."""
    for k in range(np.uint64(code[block, 0]), np.uint64(code[block, 1])):
        op, a, b = code[k, 0], registers[np.uint64(code[k, 2])], registers[np.uint64(code[k, 3])]
        if op == MUL:
            y = a * b
        elif op == ADD:
            y = a + b
        elif op == SUB:
            y = a - b
        elif op == DIV:
            y = a / b
        elif op == TIMES:  # in a derivative, zero outweighs an overflow
            y = 0.0 if a == 0 or b == 0 else a * b
        elif op == OVER:  # the slope of a root is taken as zero where it is infinite
            y = 0.0 if b == 0 else a / b
        elif op == FLOOR:
            y = 0.0 if -b <= a < 0 else a
        elif op == STEP:
            y = 1.0 if a >= b else 0.0
        elif op == MIN:
            y = a if a <= b or a != a else b
        elif op == MAX:
            y = a if a >= b or a != a else b
        elif op == ABS:
            y = abs(a)
        elif op == SQRT:
            y = np.sqrt(a)
        elif op == POWER:
            y = a**b if a == a else a
        elif op == ROOT:
            y = a**b if a >= 0 and b == b else np.nan
        elif op == SIN:
            y = math.sin(a)
        elif op == COS:
            y = math.cos(a)
        elif op == TAN:
            y = math.tan(a)
        elif op == TANH:
            y = math.tanh(a)
        elif op == EXP:
            y = np.exp(a)
        else:
            y = np.log(a)
        registers[np.uint64(code[k, 1])] = y
    return code[block, 2]


@kernel
def evaluate(
    code: Ints, start: Floats, blocks: Ints, x: Floats, slack: Floats, held: Floats, out: Floats
) -> None:
    """Put the results of each run's block at the start of its row of `out`."""
    registers, n = start.copy(), x.shape[1]
    for r in range(len(x)):
        for j in range(n):
            registers[j], registers[n + j] = x[r, j], slack[r, j]
        for j in range(held.shape[1]):
            registers[2 * n + j] = held[r, j]
        at = execute(code, registers, blocks[r])
        for i in range(code[blocks[r], 3]):
            out[r, i] = registers[at + i]
