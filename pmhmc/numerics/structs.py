"""Objects whose fields both Python and compiled code can read and write.

A struct reaches a routine as one pointer. Numba's own containers are either left out of its disk
cache or reference-counted at every access, which would cost more than a small kernel does.
"""

import struct as binary
from typing import Annotated, Any, ClassVar, TypeVar, dataclass_transform, get_type_hints

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from pmhmc.numerics.buffers import WORD, Buffer
from pmhmc.numerics.lanes import address_of, lane_zeros, lanes, lanes_to_hold
from pmhmc.numerics.routines import BOUND_TYPE, Bound
from pmhmc.numerics.vector import WIDTH

Integers = Annotated[Any, Buffer(types.int64, 1)]
ShortIntegers = Annotated[Any, Buffer(types.int32, 1)]
Floats = Annotated[Any, Buffer(types.float64, 1)]
Floats2 = Annotated[Any, Buffer(types.float64, 2)]
Floats3 = Annotated[Any, Buffer(types.float64, 3)]
Lanes1 = Annotated[Any, Buffer(lanes, 1)]
Lanes2 = Annotated[Any, Buffer(lanes, 2)]
Lanes3 = Annotated[Any, Buffer(lanes, 3)]
Lanes4 = Annotated[Any, Buffer(lanes, 4)]
_Kind = TypeVar("_Kind")
# Marks a field of which a struct's copy for another thread needs no copy of its own.
Shared = Annotated[_Kind, "shared"]

_PLAIN_TYPES = {int: types.int64, bool: types.int64, float: types.float64, Bound: BOUND_TYPE}
_DOUBLE, _BITS = binary.Struct("d"), binary.Struct("q")
_FIELDS: dict[str, dict[str, "_Field"]] = {}


class StructType(types.Type):
    """Known by name alone, so that cached signatures stay small."""


class _Field:
    """One or more 64-bit words: a number, a struct's address, or an array's address and shape."""

    def __init__(self, name: str, hint: Any, offset: int) -> None:
        self.name, self.offset = name, offset
        self._dtype: np.dtype | None = None
        marks = getattr(hint, "__metadata__", (None,))
        self.is_shared = "shared" in marks
        if isinstance(marks[0], Buffer):
            self.kind: Any = marks[0]
            self.words = 1 + self.kind.ndim
            self._dtype = np.dtype("float64" if self.kind.dtype is lanes else self.kind.dtype.name)
            self._trailing = (WIDTH,) if self.kind.dtype is lanes else ()
        else:
            self.kind = _PLAIN_TYPES.get(hint) or hint.numba_type
            self.words = 2 if hint is Bound else 1
        self.is_float, self.is_integer = self.kind == types.float64, self.kind == types.int64

    def __get__(self, struct: "Struct", owner: type) -> Any:
        if self.is_float:
            return struct.words.view(np.float64).item(self.offset)
        if self.is_integer:
            return struct.words.item(self.offset)
        return struct.kept_alive[self.name]

    def __set__(self, struct: "Struct", value: Any) -> None:
        struct.words[self.offset : self.offset + self.words] = self.encode(value)
        if not (self.is_float or self.is_integer):
            struct.kept_alive[self.name] = value

    def encode(self, value: Any) -> tuple[int, ...]:
        if self.is_float:
            return _BITS.unpack(_DOUBLE.pack(value))
        if self.is_integer:
            return (value,)
        if self._dtype is None:
            return value.addresses if isinstance(value, Bound) else (value.address,)
        rank, shape = self.words - 1, value.shape
        if (
            shape[rank:] != self._trailing
            or value.dtype != self._dtype
            or not value.flags.c_contiguous
        ):
            raise TypeError(f"{self.name} must be an {self.kind}, not {value.dtype}{shape}")
        return (address_of(value), *shape[:rank])

    def pointer(self, builder: ir.IRBuilder, struct: ir.Value, kind: Any) -> Any:
        return builder.bitcast(builder.gep(struct, [WORD(self.offset)]), kind.as_pointer())


@dataclass_transform(kw_only_default=True)
class Struct:
    """Subclass it like a dataclass. Arrays are shared, not copied."""

    numba_type: ClassVar[StructType]
    _defaults: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        cls.numba_type = StructType(f"{cls.__module__}.{cls.__qualname__}")
        fields = _FIELDS[cls.numba_type.name] = {}
        hints = get_type_hints(cls, include_extras=True)
        cls._defaults = {name: vars(cls)[name] for name in cls.__annotations__ if name in vars(cls)}
        offset = 0
        for name in cls.__annotations__:
            fields[name] = _Field(name, hints[name], offset)
            setattr(cls, name, fields[name])
            offset += fields[name].words

    def __init__(self, **values: Any) -> None:
        fields, values = _FIELDS[self.numba_type.name], self._defaults | values
        if fields.keys() != values.keys():
            raise TypeError(f"missing or unknown fields: {sorted(fields.keys() ^ values.keys())}")
        words: list[int] = []
        for name, field in fields.items():
            words += field.encode(values[name])
        self.words, self.kept_alive = np.array(words, np.int64), values
        self.address = address_of(self.words)


def for_another_thread(item: Any, copies: dict[Any, Any]) -> Any:
    """Copy a bound routine, a struct or an array, with all that it leads to but what is `Shared`.

    `copies` keeps those made so far, so that what was one thing stays one.
    """
    if isinstance(item, Bound):
        return Bound(item.function, for_another_thread(item.struct, copies))
    if isinstance(item, Struct):
        if item not in copies:
            values = {name: getattr(item, name) for name in _FIELDS[item.numba_type.name]}
            for name, field in _FIELDS[item.numba_type.name].items():
                if not field.is_shared:
                    values[name] = for_another_thread(values[name], copies)
            copies[item] = type(item)(**values)
        return copies[item]
    if isinstance(item, np.ndarray):
        if (place := (address_of(item), item.size)) not in copies:
            # Whole lanes, so that no two threads write to one cache line.
            copies[place] = lane_zeros(lanes_to_hold(item.size)).ravel().view(item.dtype)
            if item.any():  # room that a thread never writes to then takes no memory
                copies[place][: item.size] = item.ravel()
        return copies[place][: item.size].reshape(item.shape)
    return item


@register_model(StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: StructType) -> None:
        super().__init__(manager, kind, WORD.as_pointer())


@infer_getattr
class _FieldTyping(AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:  # type: ignore[override]
        field = _FIELDS[struct.name].get(name)
        return field.kind if field else None


@lower_getattr_generic(StructType)
def _read(context: Any, builder: ir.IRBuilder, kind: Any, struct: ir.Value, name: str) -> ir.Value:
    field = _FIELDS[kind.name][name]
    return builder.load(field.pointer(builder, struct, context.get_value_type(field.kind)))


@lower_setattr_generic(StructType)
def _write(context: Any, builder: ir.IRBuilder, signature: Any, arguments: list, name: str) -> None:
    field = _FIELDS[signature.args[0].name][name]
    value = context.cast(builder, arguments[1], signature.args[1], field.kind)
    builder.store(value, field.pointer(builder, arguments[0], value.type))
