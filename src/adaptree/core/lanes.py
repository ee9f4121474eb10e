"""Explicit SIMD for kernels: a value that holds several numbers, with ordinary arithmetic.

Numba's vectoriser gains little on loops as short as a tree's. `Lanes` holds 8 float32 or 4 float64,
and plain numbers mix with it freely. LLVM splits it to fit the processor, so the same code runs on
AVX, SSE and NEON. `load` and `store` check no bounds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

_BYTES = 32
_CACHE_LINE = 64

Vector = Any
"""A `Lanes` value, as annotated in kernels."""


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _CACHE_LINE)


class Lanes(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype, self.count = dtype, 8 * _BYTES // dtype.bitwidth
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        number = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(number, lanes.count))


def shuffle(builder: Any, vector: Any, places: list[int]) -> Any:
    """For intrinsics: the vector of those lanes."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), places)
    return builder.shuffle_vector(vector, vector, mask)


def _to_lanes(context: Any, builder: Any, value: Any, given: Any, lanes: Lanes) -> Any:
    if given == lanes:
        return value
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
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = _to_lanes(context, builder, arguments[2], value, Lanes(array.dtype))
        builder.store(vector, address(context, builder, signature.args, arguments), align=4)

    return types.void(array, index, value), build


@intrinsic
def repeat(_: Any, array: Any, index: Any) -> Any:
    """`array[index]` in every lane, without Numba's costly allowance for negative indices."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = context.get_value_type(array.dtype).as_pointer()
        place = builder.bitcast(address(context, builder, signature.args, arguments), number)
        return _to_lanes(context, builder, builder.load(place), array.dtype, signature.return_type)

    return Lanes(array.dtype)(array, index), build


@intrinsic
def broadcast(_: Any, number: Any) -> Any:
    """A float32 or float64 in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _to_lanes(context, builder, arguments[0], number, signature.return_type)

    return Lanes(number)(number), build


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum over the lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, count = arguments[0], lanes.count
        while count := count // 2:
            low = shuffle(builder, vector, [*range(count)])
            high = shuffle(builder, vector, [*range(count, 2 * count)])
            vector = builder.fadd(low, high)
        return builder.extract_element(vector, ir.IntType(32)(0))

    return lanes.dtype(lanes), build


@intrinsic
def where_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then if left < right else otherwise`. `left` must be a vector."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        a, b, yes, no = (_to_lanes(context, builder, *pair, left) for pair in pairs)
        return builder.select(builder.fcmp_ordered("<", a, b), yes, no)

    return left(left, right, then, otherwise), build


def _define_binary(functions: list[Any], emit: Callable[[Any, Any, Any], Any]) -> None:
    def result_type(left: Any, right: Any) -> Lanes | None:
        for lanes, other in (left, right), (right, left):
            if isinstance(lanes, Lanes) and (other == lanes or isinstance(other, types.Number)):
                return lanes
        return None

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        left, right = (_to_lanes(context, builder, *pair, signature.return_type) for pair in pairs)
        return emit(builder, left, right)

    for function in functions:
        type_callable(function)(lambda _: result_type)
        for operands in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
            lower_builtin(function, *operands)(build)


def _define_unary(function: Any, name: str) -> None:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes, vector = signature.return_type, arguments[0].type
        symbol = f"llvm.{name}.v{lanes.count}f{lanes.dtype.bitwidth}"
        kind = ir.FunctionType(vector, [vector])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), arguments)

    type_callable(function)(lambda _: lambda value: value if isinstance(value, Lanes) else None)
    lower_builtin(function, Lanes)(build)


def _arithmetic(instruction: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",))


def _extreme(order: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(order, a, b), a, b)


def minimum(left: Vector, right: Vector) -> Vector:
    """The lesser in each lane, or `right` where one is NaN."""
    return np.where(left < right, left, right)


def maximum(left: Vector, right: Vector) -> Vector:
    """The greater in each lane, or `right` where one is NaN."""
    return np.where(left > right, left, right)


_define_binary([operator.add, operator.iadd], _arithmetic("fadd"))
_define_binary([operator.sub, operator.isub], _arithmetic("fsub"))
_define_binary([operator.mul, operator.imul], _arithmetic("fmul"))
_define_binary([operator.truediv, operator.itruediv], _arithmetic("fdiv"))
_define_binary([minimum], _extreme("<"))
_define_binary([maximum], _extreme(">"))
_define_unary(math.sqrt, "sqrt")
_define_unary(abs, "fabs")
