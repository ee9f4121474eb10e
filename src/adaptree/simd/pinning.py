"""A named tuple of arrays and numbers, which a kernel is given as one address.

Numba passes a tuple by value. For a model's state that is hundreds of words, to be unpacked at each
call and copied into each step, which doubles the time to compile. Pinned, the tuple is laid out
once as a table of words, and a kernel reads each field from there as it needs it.
"""

import ctypes
import hashlib
from functools import reduce
from typing import Any, Self

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)
from numba.np.numpy_support import as_dtype

from adaptree.simd.lanes import address_of

_WORD = ir.IntType(64)


class Pinned(int):
    """The address of the table. It keeps the table and the arrays, which must be C-contiguous.

    A `table` that is given points into `memory`, and `parts` then only tells the types.
    """

    parts: Any
    table: np.ndarray
    memory: Any

    def __new__(cls, parts: Any, table: np.ndarray | None = None, memory: Any = None) -> Self:
        table = np.array(words(parts), np.int64) if table is None else table
        pinned = super().__new__(cls, address_of(table))
        pinned.parts, pinned.table, pinned.memory = parts, table, memory
        return pinned


def words(parts: tuple[Any, ...]) -> list[int]:
    """An array is its address and its shape, a C function its address, and a number its bits."""
    found: list[int] = []
    for part in parts:
        if isinstance(part, np.ndarray):
            assert part.flags.c_contiguous
            found += address_of(part), *part.shape
        elif isinstance(part, tuple):
            found += words(part)
        elif isinstance(part, int):
            found.append(part)
        elif callable(part):
            found.append(ctypes.cast(part, ctypes.c_void_p).value or 0)
        elif part is not None:
            found.append(int.from_bytes(np.array(part).tobytes(), "little", signed=True))
    return found


class _Table(types.Type):
    def __init__(self, parts: Any) -> None:
        self.fields: dict[str, tuple[Any, int]] = {}  # Each one's type, and its first word.
        place = 0
        for name, field in zip(parts._fields, parts, strict=True):
            self.fields[name] = _type_of(field), place
            place += len(words((field,)))
        digest = hashlib.sha256(repr(self.fields).encode()).hexdigest()[:12]
        super().__init__(f"{type(parts).__name__}_{digest}")


def _type_of(field: Any) -> Any:
    if isinstance(field, np.ndarray):  # One that is read-only must not cost a second compilation.
        return types.Array(numba.from_dtype(field.dtype), field.ndim, "C")
    return _Table(field) if isinstance(field, tuple) else numba.typeof(field)


typeof_impl.register(Pinned)(lambda pinned, _: _Table(pinned.parts))


@register_model(_Table)
class _TableModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Table) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(_Table)
def _unbox(_: _Table, pinned: Any, c: Any) -> NativeValue:
    return NativeValue(c.builder.bitcast(c.pyapi.long_as_voidptr(pinned), _WORD.as_pointer()))


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Table

    def generic_resolve(self, table: _Table, name: str) -> Any:
        return table.fields[name][0] if name in table.fields else None


@lower_getattr_generic(_Table)
def _read_field(context: Any, builder: Any, table: _Table, address: Any, name: str) -> Any:
    kind, place = table.fields[name]

    def word(offset: int, stored: Any = _WORD) -> Any:
        pointer = builder.gep(address, [_WORD(place + offset)], inbounds=True)
        value = builder.load(builder.bitcast(pointer, stored.as_pointer()))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if isinstance(kind, _Table):
        return builder.gep(address, [_WORD(place)], inbounds=True)
    if kind == types.none:
        return context.get_dummy_value()
    if not isinstance(kind, types.Array):
        model = context.data_model_manager[kind]
        return model.from_data(builder, word(0, model.get_data_type()))
    shape = [*map(word, range(1, 1 + kind.ndim))]
    strides = [_WORD(as_dtype(kind.dtype).itemsize)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    # Numba's own way to build an array goes through memory, and takes far longer to compile.
    model = context.data_model_manager[kind]
    place_of, array = model.get_field_position, model.get_value_type()(None)
    data = word(0, array.type.elements[place_of("data")])
    size = reduce(builder.mul, shape or [_WORD(1)])
    for field, value in ("data", data), ("itemsize", strides[-1]), ("nitems", size):
        array = builder.insert_value(array, value, place_of(field))
    for axis in range(kind.ndim):
        array = builder.insert_value(array, shape[axis], [place_of("shape"), axis])
        array = builder.insert_value(array, strides[axis], [place_of("strides"), axis])
    return array
