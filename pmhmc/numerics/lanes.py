"""A Numba number type that holds WIDTH doubles, one for each of WIDTH groups.

Kernels written on lanes read like scalar code and are vector code by construction, whatever their
loops look like. In NumPy an array of lanes is a float array whose last axis has length WIDTH.
"""

import ctypes
import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, lower_cast, models, register_model

from pmhmc.numerics.vector import FLOATS, WIDTH, Vector

Lanes: TypeAlias = Any
_SCALARS = (types.Float, types.Integer)


class LanesType(types.Type):
    """Plain numbers convert to it by being repeated in every lane."""

    def __init__(self) -> None:
        super().__init__("lanes")

    def can_convert_from(self, context: Any, other: types.Type) -> Conversion | None:
        return Conversion.safe if isinstance(other, _SCALARS) else None

    def unify(self, context: Any, other: types.Type) -> types.Type | None:
        return self if isinstance(other, _SCALARS) else None


lanes = LanesType()


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, FLOATS)


@lower_cast(types.Float, LanesType)
@lower_cast(types.Integer, LanesType)
@lower_cast(types.IntegerLiteral, LanesType)
def _repeat(context: Any, builder: ir.IRBuilder, source: Any, _: Any, value: ir.Value) -> ir.Value:
    double = context.cast(builder, value, source, types.float64)
    first = builder.insert_element(FLOATS(ir.Undefined), double, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _register(function: Callable, result: types.Type, takes_scalars: bool) -> None:
    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple, keywords: dict) -> Any:
            numeric = all(isinstance(kind, (LanesType, *_SCALARS)) for kind in arguments)
            if numeric and (takes_scalars or lanes in arguments):
                return signature(result, *[lanes] * len(arguments))
            return None

    infer_global(function, types.Function(Typing))

    @lower_builtin(function, types.VarArg(LanesType))
    def lower(context: Any, builder: ir.IRBuilder, _: Any, arguments: list) -> ir.Value:
        made = function(*(Vector(builder, argument) for argument in arguments))
        if isinstance(made, tuple):
            return context.make_tuple(builder, result, [part.value for part in made])
        return made.value if isinstance(made, Vector) else made


def lanewise(function: Callable, result: types.Type = lanes) -> Callable[..., Any]:
    """Make a function on `Vector` objects callable from compiled code, inlined."""
    _register(function, result, takes_scalars=True)
    return function


for _name in ("add", "sub", "mul", "truediv", "iadd", "isub", "imul", "itruediv", "neg"):
    _register(getattr(operator, _name), lanes, takes_scalars=False)


@lanewise
def spread(x: Vector) -> Vector:
    """Repeat a plain number in every lane."""
    return x


@lanewise
def less(a: Vector, b: Vector) -> Vector:
    """Return 1 where a < b, else 0. Conditions are lanes of 1 and 0."""
    return (a < b).select(1.0, 0.0)


@lanewise
def equal(a: Vector, b: Vector) -> Vector:
    return a.equals(b).select(1.0, 0.0)


@lanewise
def where(condition: Vector, if_true: Vector, if_false: Vector) -> Vector:
    return (condition > 0.0).select(if_true, if_false)


@lanewise
def weighted(weight: Vector, x: Vector) -> Vector:
    """Return weight * x, where a weight of 0 gives 0 even for an infinite x."""
    return weight * (weight > 0.0).select(x, 0.0)


@lanewise
def maximum(a: Vector, b: Vector) -> Vector:
    """A NaN in `b` comes through."""
    return (b < a).select(a, b)


@lanewise
def minimum(a: Vector, b: Vector) -> Vector:
    """A NaN in `b` comes through."""
    return (b > a).select(a, b)


def _add_lanes(x: Vector) -> ir.Value:
    parts = [x.lane(index) for index in range(WIDTH)]
    while len(parts) > 1:
        parts = [x.builder.fadd(a, b) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


lane_sum = lanewise(_add_lanes, types.float64)
any_lane = lanewise(lambda condition: (condition > 0.0).any(), types.boolean)
first_lane = lanewise(lambda x: x.lane(0), types.float64)


def address_of(array: np.ndarray) -> int:
    """Return where a contiguous array's data lie. NumPy's own ways take several times as long."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # it is read-only, or empty
        return array.ctypes.data


def lane_zeros(*shape: int) -> np.ndarray:
    """Return an array of lanes that starts on a cache line."""
    size = math.prod(shape) * WIDTH
    memory = np.zeros(size + WIDTH)
    start = -address_of(memory) // 8 % WIDTH
    return memory[start : start + size].reshape(*shape, WIDTH)


def lanes_to_hold(count: int) -> int:
    return -(-count // WIDTH)
