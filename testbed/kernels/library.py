"""A kernel's LLVM code, optimised only where that makes it faster.

These methods override Numba's. A version of Numba that no longer calls one compiles more slowly, no more.
"""

from typing import Any

from numba.core import codegen

_WRAPPER = "_ZN7cpython"
"""How the name begins of the function that unpacks the arguments of a call from Python."""


class Library(codegen.JITCodeLibrary):
    def add_ir_module(self, module: Any) -> None:
        """The wrapper is often longer than its kernel, and only calls other functions."""
        for function in module.functions:
            if function.name.startswith(_WRAPPER) and function.blocks:
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)


class Uncounted(Library):
    """For a kernel without reference counts. Numba optimises in three rounds, of which the first two prepare
    the removal of those."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        made = self._codegen._module_pass_manager()
        passes, *builder = made if isinstance(made, tuple) else (made,)  # by the version of Numba
        passes.run(self._final_module, *builder)
