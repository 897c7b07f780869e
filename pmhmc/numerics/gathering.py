"""Lanes from arrays of plain numbers, and back: side by side, or at given positions."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pmhmc.numerics.buffers import WORD
from pmhmc.numerics.lanes import Lanes, lanes, spread
from pmhmc.numerics.routines import inline
from pmhmc.numerics.structs import Floats, Floats3
from pmhmc.numerics.vector import FLOATS, INTEGERS, WIDTH

_SHORT = ir.IntType(32)


def padded(array: np.ndarray) -> np.ndarray:
    """Return a copy that `lanes_at` may read from any index."""
    return np.append(array, np.zeros(WIDTH))[: array.size].reshape(array.shape)


def _place(builder: ir.IRBuilder, buffer: ir.Value, index: ir.Value) -> ir.Value:
    return builder.gep(builder.extract_value(buffer, 0), [index])


def _places(builder: ir.IRBuilder, buffer: ir.Value, positions: ir.Value, which: ir.Value) -> Any:
    first = builder.mul(which, WORD(WIDTH))
    for lane in range(WIDTH):
        position = builder.load(_place(builder, positions, builder.add(first, WORD(lane))))
        yield _SHORT(lane), _place(builder, buffer, builder.zext(position, WORD))


def _lanes_at(_: Any, buffer: Any, start: Any) -> Any:
    """Return the numbers from a flat index on, in an array that is `padded`."""

    def generate(context: Any, builder: ir.IRBuilder, _: Any, arguments: list) -> ir.Value:
        return builder.load(
            builder.bitcast(_place(builder, *arguments), FLOATS.as_pointer()), align=8
        )

    return lanes(buffer, types.int64), generate


def _put_lanes(_: Any, buffer: Any, start: Any, end: Any, numbers: Any) -> Any:
    """Write from `start` on, and stop at `end`."""

    def generate(context: Any, builder: ir.IRBuilder, _: Any, arguments: list) -> ir.Value:
        buffer, start, end, numbers = arguments
        room = builder.insert_element(INTEGERS(None), builder.sub(end, start), _SHORT(0))
        room = builder.shuffle_vector(room, room, ir.VectorType(_SHORT, WIDTH)(None))
        mask = builder.icmp_signed("<", INTEGERS(list(range(WIDTH))), room)
        operands = [numbers, _place(builder, buffer, start), _SHORT(8), mask]
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in operands])
        name = f"llvm.masked.store.v{WIDTH}f64.p0"
        builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)
        return context.get_dummy_value()

    return types.none(buffer, types.int64, types.int64, lanes), generate


def _gather(_: Any, buffer: Any, positions: Any, which: Any) -> Any:
    """Return the numbers at one set of WIDTH positions."""

    def generate(context: Any, builder: ir.IRBuilder, _: Any, arguments: list) -> ir.Value:
        found = FLOATS(ir.Undefined)
        for lane, place in _places(builder, *arguments):
            found = builder.insert_element(found, builder.load(place), lane)
        return found

    return lanes(buffer, positions, types.int64), generate


def _scatter_add(_: Any, buffer: Any, positions: Any, which: Any, numbers: Any) -> Any:
    """Add to the numbers at one set of WIDTH positions, which may repeat."""

    def generate(context: Any, builder: ir.IRBuilder, _: Any, arguments: list) -> ir.Value:
        for lane, place in _places(builder, *arguments[:3]):
            added = builder.extract_element(arguments[3], lane)
            builder.store(builder.fadd(builder.load(place), added), place)
        return context.get_dummy_value()

    return types.none(buffer, positions, types.int64, lanes), generate


lanes_at: Any = intrinsic(_lanes_at)
put_lanes: Any = intrinsic(_put_lanes)
gather: Any = intrinsic(_gather)
scatter_add: Any = intrinsic(_scatter_add)


@inline
def combine(vectors: Floats3, index: int, weights: Floats, out: Floats) -> None:
    """Set `out` to `weights @ vectors[index]`, for square matrices that are `padded`."""
    size = out.size
    for a in range(0, size, WIDTH):
        total: Lanes = spread(0.0)
        for j in range(size):
            total += weights[j] * lanes_at(vectors, (index * size + j) * size + a)
        put_lanes(out, a, size, total)
