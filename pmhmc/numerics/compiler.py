"""Numba's compiler, set to optimise each routine once.

Left to itself it optimises every helper three times and makes machine code of it, before doing all
that again in each caller. That would be a third of a first fit.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _HelperLibrary(_Library):
    """It is only ever linked into others."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _RoutineLibrary(_Library):
    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and not function.name.startswith("cfunc."):
                function.linkage = binding.Linkage.internal  # so no second copy is kept
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class RoutineCompiler(compiler.Compiler):
    def compile_extra(self, function: Callable) -> Any:
        self.state.library = _RoutineLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


def _as_helper(function: Callable, is_inlined: bool) -> Callable[..., Any]:
    @cache
    def compiled(kinds: tuple) -> Any:
        flags: Any = compiler.Flags()
        target = cpu_target.target_context
        cpu_target.options.parse_as_flags(flags, OPTIONS | {"forceinline": is_inlined})
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        library = _HelperLibrary(target.codegen(), function.__qualname__)
        return compiler.compile_extra(
            cpu_target.typing_context, target, function, kinds, None, flags, {}, library
        )

    class Typing(AbstractTemplate):
        key = function

        def generic(self, kinds: tuple, keywords: dict) -> Any:
            return None if keywords else compiled(tuple(map(types.unliteral, kinds))).signature

    infer_global(function, types.Function(Typing))

    @lower_builtin(function, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, signature: Any, arguments: list) -> Any:
        helper = compiled(signature.args)
        context.add_linking_libs([helper.library])
        return context.call_internal(builder, helper.fndesc, signature, arguments)

    return function


def inline(function: Callable) -> Callable[..., Any]:
    """Compile a helper into each routine that calls it. Its arguments go by position."""
    return _as_helper(function, is_inlined=True)


def subroutine(function: Callable) -> Callable[..., Any]:
    """Compile a helper that is too long to be copied to each of its calls."""
    return _as_helper(function, is_inlined=False)
