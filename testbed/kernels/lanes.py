"""Several numbers in place of one, so that a kernel treats several runs with each instruction.

Code on `Lanes` reads like code on one float, with `where` in place of a branch. Each lane gets the bits that
a float would get, whatever the others hold. Without the compiler there is one lane, and it is a float.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.misc import CPointer, unliteral
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, lower_cast, models, register_model
from numpy.typing import NDArray

WIDTH = 1 if numba.config.DISABLE_JIT else 16

Lanes: TypeAlias = float
"""A float in each lane. It takes + - * /, comparisons, `abs`, and `min` and `max` of two."""
Mask: TypeAlias = bool
"""A Boolean in each lane. It takes & and |."""
Row: TypeAlias = NDArray[np.float64]
"""A sequence of `Lanes`. It takes `len` and an index that is not negative."""


def lanes(array: NDArray[np.float64]) -> Row:
    """A view of a contiguous array (length, WIDTH), which must outlive it."""
    return array[:, 0]


def where(mask: Mask, chosen: Lanes, other: Lanes) -> Lanes:
    return chosen if mask else other


def leading(count: int) -> Mask:
    """It holds in the first `count` lanes."""
    return count > 0


def some(mask: Mask) -> bool:
    """Whether it holds in any lane."""
    return mask


class _Vector(types.Type):
    """One `scalar` in each lane. A single one converts to it."""

    def __init__(self, scalar: Any) -> None:
        self.scalar = scalar
        super().__init__(f"lanes of {scalar}")

    def unify(self, context: Any, other: Any) -> Any:
        return self if unliteral(other) == self.scalar else None


class _Row(types.Type):
    pass


_LANES, _MASK, _ROW = _Vector(types.float64), _Vector(types.boolean), _Row("row of lanes")
_DOUBLES, _INDEX = ir.VectorType(ir.DoubleType(), WIDTH), ir.IntType(32)


def any_lanes(kinds: Iterable[Any]) -> bool:
    """Whether one of Numba's types is of this module. Python has no value of such a type."""
    return any(isinstance(kind, _Vector | _Row) for kind in kinds)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager[kind.scalar].get_value_type(), WIDTH))


@register_model(_Row)
class _RowModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Row) -> None:
        super().__init__(manager, kind, [("data", CPointer(_LANES)), ("length", types.intp)])


@lower_cast(types.Number, _Vector)
@lower_cast(types.Boolean, _Vector)
def _spread(context: Any, builder: Any, given: Any, kind: _Vector, value: Any) -> Any:
    blank = context.get_constant_null(kind)
    first = builder.insert_element(blank, context.cast(builder, value, given, kind.scalar), _INDEX(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(_INDEX, WIDTH)(None))


def _define(function: Any, result: Any, kinds: tuple[Any, ...], emit: Callable[..., Any]) -> None:
    """Let kernels call `function` on arguments of these kinds. `emit` takes LLVM's builder, then those."""

    class Typing(AbstractTemplate):
        def generic(self, given: tuple[Any, ...], _: Any) -> Any:
            if len(given) != len(kinds) or any_lanes(given) != any_lanes(kinds):
                return None
            fits = (
                self.context.can_convert(g, getattr(k, "scalar", k)) or g == k
                for g, k in zip(given, kinds, strict=True)
            )
            return signature(result, *kinds) if all(fits) else None

    infer_global(function)(Typing)
    lower_builtin(function, *kinds)(lambda context, builder, _, values: emit(builder, *values))


def _compare(sign: str) -> Callable[..., Any]:
    return lambda b, x, y: (b.fcmp_unordered if sign == "!=" else b.fcmp_ordered)(sign, x, y)


def _absolute(builder: Any, x: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{WIDTH}f64"), [x])


def _any(builder: Any, mask: Any) -> Any:
    return builder.icmp_unsigned("!=", builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))


def _leading(builder: Any, count: Any) -> Any:
    bits = builder.sub(builder.shl(count.type(1), count), count.type(1))
    return builder.bitcast(builder.trunc(bits, ir.IntType(WIDTH)), ir.VectorType(ir.IntType(1), WIDTH))


def _view(builder: Any, array: Any) -> Any:
    fields = numba.core.datamodel.default_manager[_ARRAY]
    data, shape = (builder.extract_value(array, fields.get_field_position(f)) for f in ("data", "shape"))
    parts = builder.bitcast(data, _DOUBLES.as_pointer()), builder.extract_value(shape, 0)
    return cgutils.make_anonymous_struct(builder, parts)


def _address(builder: Any, row: Any, index: Any) -> Any:
    builder.function.attributes.add("optsize")  # unrolling and vectorising its loops would only cost time
    return builder.gep(builder.extract_value(row, 0), [index])


def _store(builder: Any, row: Any, index: Any, value: Any) -> None:
    builder.store(value, _address(builder, row, index), align=8)


_ARRAY, _TWO, _Builder = types.float64[:, ::1], (_LANES, _LANES), ir.IRBuilder
for _name, _emit in {
    "add": _Builder.fadd,
    "sub": _Builder.fsub,
    "mul": _Builder.fmul,
    "truediv": _Builder.fdiv,
}.items():
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), _LANES, _TWO, _emit)
for _name, _emit in {
    "__and__": _Builder.and_,
    "__iand__": _Builder.and_,
    "__or__": _Builder.or_,
    "__ior__": _Builder.or_,
}.items():
    _define(getattr(operator, _name), _MASK, (_MASK, _MASK), _emit)
for _name, _sign in {"lt": "<", "le": "<=", "eq": "==", "ne": "!=", "ge": ">=", "gt": ">"}.items():
    _define(getattr(operator, _name), _MASK, _TWO, _compare(_sign))
_define(operator.neg, _LANES, (_LANES,), _Builder.fneg)
_define(abs, _LANES, (_LANES,), _absolute)
_define(min, _LANES, _TWO, lambda b, x, y: b.select(b.fcmp_ordered("<", y, x), y, x))
_define(max, _LANES, _TWO, lambda b, x, y: b.select(b.fcmp_ordered(">", y, x), y, x))
_define(where, _LANES, (_MASK, *_TWO), _Builder.select)
_define(where, types.float64, (types.boolean, types.float64, types.float64), _Builder.select)
_define(leading, _MASK, (types.intp,), _leading)
_define(some, types.boolean, (_MASK,), _any)
_define(lanes, _ROW, (_ARRAY,), _view)
_define(len, types.intp, (_ROW,), lambda b, row: b.extract_value(row, 1))
_define(operator.getitem, _LANES, (_ROW, types.intp), lambda b, row, i: b.load(_address(b, row, i), align=8))
_define(operator.setitem, types.none, (_ROW, types.intp, _LANES), _store)
