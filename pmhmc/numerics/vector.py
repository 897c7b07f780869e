"""LLVM vector instructions behind Python operators.

A function written on `Vector` objects does no arithmetic: running it emits the instructions.
LLVM maps the vectors onto whichever registers the processor has.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils

# Several registers wide, so that a short loop's counting and latency are shared by more groups.
WIDTH = 16
FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)

# Fusing a product into a sum is the only liberty taken: NaN and infinity keep their meaning.
_CONTRACT = ("contract",)


def _binary(on_floats: str | None, on_integers: str | None, swap: bool = False) -> Any:
    def operate(self: Vector, other: Vector | float) -> Vector:
        operands = (self.value, self.like(other).value)[:: -1 if swap else 1]
        if self.value.type == FLOATS:
            return self.emit(on_floats, *operands, flags=_CONTRACT)
        return self.emit(on_integers, *operands)

    return operate


def _comparison(symbol: str) -> Callable[[Vector, Vector | float], Vector]:
    def compare(self: Vector, other: Vector | float) -> Vector:
        instruction = "fcmp_ordered" if self.value.type == FLOATS else "icmp_signed"
        return self.emit(instruction, symbol, self.value, self.like(other).value)

    return compare


class Vector:
    """WIDTH doubles, 64-bit integers or truth values, in a function being compiled."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder = builder
        self.value = value

    __add__ = __radd__ = _binary("fadd", "add")
    __mul__ = __rmul__ = _binary("fmul", "mul")
    __sub__, __rsub__ = _binary("fsub", "sub"), _binary("fsub", "sub", swap=True)
    __truediv__, __rtruediv__ = _binary("fdiv", None), _binary("fdiv", None, swap=True)
    __and__, __or__, __xor__ = _binary(None, "and_"), _binary(None, "or_"), _binary(None, "xor")
    __lshift__, __rshift__ = _binary(None, "shl"), _binary(None, "lshr")
    __lt__, __le__, __gt__, __ge__, equals = map(_comparison, ("<", "<=", ">", ">=", "=="))

    def __neg__(self) -> Vector:
        return self.emit("fneg", self.value)

    def __abs__(self) -> Vector:
        return self.intrinsic("fabs")

    def emit(self, instruction: Any, *operands: Any, **options: Any) -> Vector:
        return Vector(self.builder, getattr(self.builder, instruction)(*operands, **options))

    def like(self, other: Vector | float, kind: ir.Type | None = None) -> Vector:
        """Return `other`, with a plain number spread over a vector."""
        if isinstance(other, Vector):
            return other
        return Vector(self.builder, ir.Constant(kind or self.value.type, [other] * WIDTH))

    def bits(self) -> Vector:
        return self.emit("bitcast", self.value, INTEGERS)

    def as_floats(self) -> Vector:
        return self.emit("bitcast", self.value, FLOATS)

    def select(self, if_true: Vector | float, if_false: Vector | float) -> Vector:
        options = (self.like(option, FLOATS).value for option in (if_true, if_false))
        return self.emit("select", self.value, *options)

    def any(self) -> ir.Value:
        packed = self.builder.bitcast(self.value, ir.IntType(WIDTH))
        return self.builder.icmp_unsigned("!=", packed, packed.type(0))

    def lane(self, index: int) -> ir.Value:
        return self.builder.extract_element(self.value, ir.IntType(32)(index))

    def intrinsic(self, name: str) -> Vector:
        function = self._declare(f"llvm.{name}.v{WIDTH}f64", FLOATS)
        return self.emit("call", function, [self.value])

    def from_libm(self, name: str) -> Vector:
        """Call the C library on each lane in turn, which is many times slower than the rest."""
        function, result = self._declare(name, ir.DoubleType()), FLOATS(ir.Undefined)
        for index in range(WIDTH):
            value = self.builder.call(function, [self.lane(index)])
            result = self.builder.insert_element(result, value, ir.IntType(32)(index))
        return Vector(self.builder, result)

    def _declare(self, name: str, kind: ir.Type) -> ir.Function:
        signature = ir.FunctionType(kind, [kind])
        return cgutils.get_or_insert_function(self.builder.module, signature, name)
