"""Explicit SIMD for kernels: a value that holds several numbers, and its way to and from arrays.

Numba's vectoriser gains little on loops as short as a tree's. `Lanes` holds 8 float32 or 4 float64.
LLVM splits it to fit the processor, so the same code runs on AVX, SSE and NEON. Nothing here checks
bounds. Its arithmetic is in `lane_math`.
"""

import ctypes
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model
from numpy.typing import DTypeLike

CACHE_LINE = 64
_BITS = 256
LANES = _BITS // 32  # Of float32.
LANE_NUMBERS = np.arange(LANES, dtype=np.float32)

Vector = Any
"""A `Lanes` value, as annotated in kernels."""


def address_of(array: np.ndarray) -> int:
    """`array.ctypes.data`, but far sooner. In NumPy's C API it follows the object's head."""
    return ctypes.c_size_t.from_address(id(array) + object.__basicsize__).value


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, memory, -address_of(memory) % CACHE_LINE)


class Lanes(types.Type):
    """A comparison gives lanes of booleans: a *mask*."""

    def __init__(self, dtype: types.Type, count: int = 0) -> None:
        self.dtype, self.count = dtype, count or _BITS // dtype.bitwidth
        super().__init__(f"Lanes({dtype}, {self.count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        number = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(number, lanes.count))


def shuffle(builder: Any, vector: Any, places: list[int]) -> Any:
    """For intrinsics: the vector of those lanes."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), places)
    return builder.shuffle_vector(vector, vector, mask)


def call_llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """For intrinsics: a call to one of LLVM's own."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, arguments)


def to_lanes(context: Any, builder: Any, value: Any, given: Any, lanes: Lanes) -> Any:
    """For intrinsics: a plain number in every lane, or float32 lanes as float64 or integers."""
    if given == lanes:
        return value
    if isinstance(given, Lanes):
        convert = builder.fptosi if isinstance(lanes.dtype, types.Integer) else builder.fpext
        return convert(value, context.get_value_type(lanes))
    number = context.cast(builder, value, given, lanes.dtype)
    empty = ir.Constant(context.get_value_type(lanes), None)
    first = builder.insert_element(empty, number, ir.IntType(32)(0))
    return shuffle(builder, first, [0] * lanes.count)


def address(context: Any, builder: Any, kinds: Any, arguments: Any) -> Any:
    """For intrinsics: where the vector is that the first two arguments, array and index, name."""
    array_type, index_type = kinds[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    if isinstance(index_type, types.BaseTuple):
        given = zip(cgutils.unpack_tuple(builder, arguments[1]), index_type, strict=True)
    else:
        given = zip([arguments[1]], [index_type], strict=True)
    indices = [context.cast(builder, value, kind, types.intp) for value, kind in given]
    shape = cgutils.unpack_tuple(builder, array.shape)
    offset = indices[0]
    for axis in range(1, len(indices)):
        offset = builder.add(builder.mul(offset, shape[axis]), indices[axis])
    vector = context.get_value_type(Lanes(array_type.dtype))
    if len(indices) < array_type.ndim:
        return builder.gep(builder.bitcast(array.data, vector.as_pointer()), [offset])
    return builder.bitcast(builder.gep(array.data, [offset]), vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The vector that starts at `array[index]`. Leave out the last index if that axis is one."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(address(context, builder, signature.args, arguments), align=4)

    return Lanes(array.dtype)(array, index), build


@intrinsic
def load_where(_: Any, array: Any, index: Any, mask: Any) -> Any:
    """As `load`, with NaN outside the mask. Those lanes are not read, so may lie past the array."""
    lanes = Lanes(array.dtype)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(lanes)
        place = address(context, builder, signature.args, arguments)
        name = f"masked.load.v{lanes.count}f{lanes.dtype.bitwidth}.p0"
        gaps = vector([math.nan] * lanes.count)
        return call_llvm(builder, name, vector, place, ir.IntType(32)(4), arguments[2], gaps)

    return lanes(array, index, mask), build


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """The reverse of `load`. The lanes are converted to the array's type, as by `to_lanes`."""
    lanes = Lanes(array.dtype, value.count if isinstance(value, Lanes) else 0)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = to_lanes(context, builder, arguments[2], value, lanes)
        place = address(context, builder, signature.args, arguments)
        builder.store(vector, builder.bitcast(place, vector.type.as_pointer()), align=2)

    return types.void(array, index, value), build


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """`array[index]`, without Numba's costly allowance for negative indices."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = address(context, builder, signature.args, arguments)
        number = context.get_value_type(array.dtype)
        return builder.load(builder.bitcast(place, number.as_pointer()))

    return array.dtype(array, index), build


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of `array[index]`, which may lie past the array."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = address(context, builder, signature.args, arguments)
        place = builder.bitcast(place, ir.IntType(8).as_pointer())
        for_reading, keep_close, as_data = map(ir.IntType(32), (0, 3, 1))
        call_llvm(builder, "prefetch.p0", ir.VoidType(), place, for_reading, keep_close, as_data)

    return types.void(array, index), build


@intrinsic
def broadcast(_: Any, number: Any) -> Any:
    """A float32 or float64 in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return to_lanes(context, builder, arguments[0], number, signature.return_type)

    return Lanes(number)(number), build
