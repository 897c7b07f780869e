"""Contiguous arrays for compiled code: an address and a shape, indexed by integers alone.

Numba's own arrays test every index for a negative value, which costs as much as the arithmetic
in a short loop, and they take twice as long to compile.
"""

import operator
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import (
    AbstractTemplate,
    AttributeTemplate,
    infer_global,
    signature,
)
from numba.extending import infer_getattr, lower_builtin, lower_getattr, models, register_model

WORD = ir.IntType(64)


class Buffer(types.Type):
    def __init__(self, dtype: types.Type, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(f"buffer({dtype}, {ndim}d)")


@register_model(Buffer)
class _BufferModel(models.StructModel):
    def __init__(self, manager: Any, kind: Buffer) -> None:
        members = [("data", types.CPointer(kind.dtype)), ("shape", _shape_type(kind))]
        super().__init__(manager, kind, members)


def _shape_type(buffer: Buffer) -> types.Type:
    return types.UniTuple(types.int64, buffer.ndim)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = Buffer

    def resolve_shape(self, buffer: Buffer) -> types.Type:
        return _shape_type(buffer)

    def resolve_size(self, buffer: Buffer) -> types.Type:
        return types.int64


@lower_getattr(Buffer, "shape")
def _shape(context: Any, builder: ir.IRBuilder, kind: Buffer, buffer: ir.Value) -> ir.Value:
    return builder.extract_value(buffer, 1)


@lower_getattr(Buffer, "size")
def _size(context: Any, builder: ir.IRBuilder, kind: Buffer, buffer: ir.Value) -> ir.Value:
    return reduce(builder.mul, cgutils.unpack_tuple(builder, builder.extract_value(buffer, 1)))


def _index_type(arguments: tuple) -> types.Type | None:
    buffer, index = arguments[:2]
    if not isinstance(buffer, Buffer):
        return None
    parts = getattr(index, "types", (index,))
    if len(parts) != buffer.ndim or not all(isinstance(part, types.Integer) for part in parts):
        return None
    return types.int64 if buffer.ndim == 1 else _shape_type(buffer)


@infer_global(operator.getitem)
class _ReadTyping(AbstractTemplate):
    def generic(self, arguments: tuple, keywords: dict) -> Any:
        index = _index_type(arguments)
        return None if index is None else signature(arguments[0].dtype, arguments[0], index)


@infer_global(operator.setitem)
class _WriteTyping(AbstractTemplate):
    def generic(self, arguments: tuple, keywords: dict) -> Any:
        index, buffer = _index_type(arguments), arguments[0]
        return None if index is None else signature(types.none, buffer, index, buffer.dtype)


def _address(builder: ir.IRBuilder, buffer: ir.Value, index: ir.Value) -> ir.Value:
    if index.type != WORD:
        shape = cgutils.unpack_tuple(builder, builder.extract_value(buffer, 1))
        index, *others = cgutils.unpack_tuple(builder, index)
        for length, other in zip(shape[1:], others, strict=True):
            index = builder.add(builder.mul(index, length), other)
    return builder.gep(builder.extract_value(buffer, 0), [index])


@lower_builtin(operator.getitem, Buffer, types.Any)
def _read(context: Any, builder: ir.IRBuilder, _: Any, arguments: list) -> ir.Value:
    return builder.load(_address(builder, *arguments), align=8)


@lower_builtin(operator.setitem, Buffer, types.Any, types.Any)
def _write(context: Any, builder: ir.IRBuilder, _: Any, arguments: list) -> ir.Value:
    builder.store(arguments[2], _address(builder, *arguments[:2]), align=8)
    return context.get_dummy_value()
