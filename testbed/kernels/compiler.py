"""Numba's compiler, with less to do.

Most kernels only read and write the arrays that their caller holds. Those are compiled without reference
counts, which shortens both the compiling and each call.
"""

import gc
from types import FunctionType
from typing import Any

from numba.core import compiler, ir, typed_passes, types
from numba.core.compiler_machinery import LoweringPass, register_pass
from numba.core.types.containers import BaseTuple

from testbed.kernels import notice
from testbed.kernels.lanes import any_lanes
from testbed.kernels.library import Library, Uncounted
from testbed.libraries import is_ours


class Compiler(compiler.CompilerBase):
    def compile_extra(self, function: Any) -> Any:
        notice.compiling()
        collecting = gc.isenabled()
        gc.disable()  # it would search the compiler's many objects again and again, while all are in use
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()

    def define_pipelines(self) -> list[Any]:
        if any_lanes(self.state.args):
            self.state.flags.no_cpython_wrapper = True
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        if is_ours(self.state.func_id.modname):
            passes.add_pass_after(_Borrowing, typed_passes.IRLegalization)
            passes.finalize()
        return [passes]


@register_pass(mutates_CFG=False, analysis_only=True)
class _Borrowing(LoweringPass):
    _name = "testbed_borrowing"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        if borrows := _only_borrows(state):
            state.targetctx = state.targetctx.subtarget(enable_nrt=False)
        kind = Uncounted if borrows else Library
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return False


def _only_borrows(state: Any) -> bool:
    """Whether the kernel is certain to make no array and to return none."""
    kinds, models = state.typemap, state.targetctx.data_model_manager
    counted = {name for name, kind in kinds.items() if models[kind].contains_nrt_meminfo()}

    def harmless(statement: Any) -> bool:
        used = counted.intersection(variable.name for variable in statement.list_vars())
        if not used:
            return not isinstance(statement, ir.DynamicRaise)  # which allocates its message
        if isinstance(statement, ir.SetItem | ir.StaticSetItem):
            number = isinstance(kinds[statement.value.name], types.Number | types.Boolean)
            return number and used == {statement.target.name}
        if not isinstance(statement, ir.Assign):
            return False
        if not isinstance(value := statement.value, ir.Expr) or value.op == "build_tuple":
            return True
        if value.op in ("getitem", "static_getitem"):  # an array as the index would make a copy
            return used <= {statement.target.name, value.value.name}
        if value.op in ("getattr", "exhaust_iter"):
            return isinstance(kinds[value.value.name], BaseTuple) or statement.target.name not in used
        if value.op == "call" and statement.target.name not in used:
            called = kinds[value.func.name]
            function = getattr(called, "typing_key", None)
            helper = isinstance(function, FunctionType) and is_ours(function.__module__)
            return isinstance(called, types.Dispatcher) or helper or function is len
        return False

    return (
        not state.func_id.code.co_exceptiontable
        and not models[state.return_type].contains_nrt_meminfo()
        and all(_plain(kinds[name]) for name in counted)
        and all(harmless(statement) for block in state.func_ir.blocks.values() for statement in block.body)
    )


def _plain(kind: Any) -> bool:
    if isinstance(kind, BaseTuple):
        return all(map(_plain, kind))
    return isinstance(kind, types.Array | types.Number | types.Boolean)
