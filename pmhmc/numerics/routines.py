"""Compiled functions, all of one C signature: (struct, integer) -> double.

One signature lets a sampler call any model through a pointer, so each is compiled once and cached
on disk alone. Routines release the GIL. Built without Numba's runtime, they cannot allocate.
"""

import ctypes
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, get_type_hints

import numba
from llvmlite import ir
from numba import types
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from pmhmc.numerics import cache
from pmhmc.numerics.compiler import OPTIONS, RoutineCompiler
from pmhmc.numerics.compiler import inline as inline
from pmhmc.numerics.compiler import subroutine as subroutine

C_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, ctypes.c_int64)
BOUND_TYPE = types.UniTuple(types.int64, 2)


@dataclass(frozen=True)
class Bound:
    """A routine with its struct. Python calls it directly, compiled code through `call`."""

    function: Any
    struct: Any = None

    @cached_property
    def addresses(self) -> tuple[int, int]:
        entry = ctypes.cast(self.function, ctypes.c_void_p).value or 0
        return entry, 0 if self.struct is None else self.struct.address

    def __call__(self, argument: int = 0) -> float:
        return self.function(None if self.struct is None else self.struct.address, argument)


class _QuickCache(FunctionCache):
    """Loads machine code without first setting up Numba's compiler, a tenth of a small fit.

    That also starts Numba's runtime, of which routines use nothing.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(OSError):
            return self._load_overload(sig, target_context) if self._is_ours() else None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            if self._is_ours():
                self._save_overload(sig, data)

    def _is_ours(self) -> bool:
        """Numba turns to folders of its own, which nothing checks, if it cannot write to ours."""
        return Path(self.cache_path).is_relative_to(cache.cache_folder())


class Routine:
    """A function that is compiled, or loaded from the cache, when it is first needed."""

    def __init__(self, source: Callable[[Any, int], float]) -> None:
        self._source = source
        self._name = f"{source.__module__}.{source.__name__}"
        self._lock = threading.Lock()

    @property
    def is_compiled(self) -> bool:
        """In this process, or in the cache."""
        return "_compiled" in vars(self) or cache.has_entry(self._name)

    @cached_property
    def _compiled(self) -> Any:
        struct = next(iter(get_type_hints(self._source).values()))
        signature = (struct.numba_type, types.int64), types.float64
        with cache.checked_entry(self._name) as folder, global_compiler_lock:
            users_folder = numba.config.CACHE_DIR  # type: ignore[attr-defined]
            numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
            try:
                compiled = CFunc(self._source, signature, {}, dict(OPTIONS), RoutineCompiler)
                # Numba refuses to cache a generated module whose file has been deleted.
                with suppress(RuntimeError, OSError):
                    compiled._cache = _QuickCache(self._source)  # type: ignore[attr-defined]
                compiled.compile()
                return compiled
            finally:
                numba.config.CACHE_DIR = users_folder  # type: ignore[attr-defined]

    def compile(self) -> Any:
        with self._lock:
            return self._compiled

    def bind(self, struct: Any) -> Bound:
        return Bound(C_SIGNATURE(self.compile().address), struct)


def _caller(result: types.Type) -> Any:
    def call(typing_context: Any, bound: Any, argument: Any) -> Any:
        def generate(context: Any, builder: ir.IRBuilder, _: Any, arguments: list) -> ir.Value:
            word = ir.IntType(64)
            entry, struct = (builder.extract_value(arguments[0], index) for index in (0, 1))
            kind = ir.FunctionType(context.get_value_type(result), [word, word])
            return builder.call(builder.inttoptr(entry, kind.as_pointer()), [struct, arguments[1]])

        return result(BOUND_TYPE, types.int64), generate

    return intrinsic(call)


call: Any = _caller(types.float64)
# For a C function that takes a pointer and an integer, and returns an int.
call_for_status: Any = _caller(types.int32)
