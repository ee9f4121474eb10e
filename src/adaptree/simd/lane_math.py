"""Python's operators on `Lanes`, with which plain numbers mix freely, and what they lack."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, type_callable

from adaptree.simd.lanes import Lanes, Vector, call_llvm, shuffle, to_lanes

Emit = Callable[[Any, Any, Any], Any]
"""Given LLVM's builder and two operands, it returns the result."""


def minimum(left: Vector, right: Vector) -> Vector:
    """The lesser in each lane, or `right` where one is NaN."""
    return np.where(left < right, left, right)


def maximum(left: Vector, right: Vector) -> Vector:
    """The greater in each lane, or `right` where one is NaN."""
    return np.where(left > right, left, right)


@intrinsic
def where(_: Any, mask: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then if mask else otherwise`."""
    lanes = Lanes(types.float32 if mask.count == Lanes(types.float32).count else types.float64)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments[1:], signature.args[1:], strict=True)
        return builder.select(
            arguments[0], *(to_lanes(context, builder, *pair, lanes) for pair in pairs)
        )

    return lanes(mask, then, otherwise), build


@intrinsic
def bits(_: Any, mask: Any) -> Any:
    """A mask as an integer, whose bit i is lane i."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        packed = builder.bitcast(arguments[0], ir.IntType(mask.count))
        return builder.zext(packed, ir.IntType(64))

    return types.int64(mask), build


@intrinsic
def pick(_: Any, lanes: Any, lane: Any) -> Any:
    """The number in one lane."""
    return lanes.dtype(lanes, types.intp), lambda _, builder, __, pair: builder.extract_element(
        *pair
    )


def _arithmetic(instruction: str) -> Emit:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",))


def _comparison(order: str) -> Emit:
    return lambda builder, a, b: builder.fcmp_ordered(order, a, b)


def _extreme(order: str) -> Emit:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(order, a, b), a, b)


def _reduction(emit: Emit) -> Any:
    def reduce(_: Any, lanes: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vector, count = arguments[0], lanes.count
            while count := count // 2:
                low = shuffle(builder, vector, [*range(count)])
                high = shuffle(builder, vector, [*range(count, 2 * count)])
                vector = emit(builder, low, high)
            return builder.extract_element(vector, ir.IntType(32)(0))

        return lanes.dtype(lanes), build

    return intrinsic(reduce)


# Over the lanes of one vector.
total = _reduction(lambda builder, a, b: builder.fadd(a, b))
least, greatest = _reduction(_extreme("<")), _reduction(_extreme(">"))


@intrinsic
def totals(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The totals of four vectors of float64, as one vector."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def fold(left: Any, right: Any, *halves: list[int]) -> Any:
            masks = (ir.VectorType(ir.IntType(32), 4)(half) for half in halves)
            return builder.fadd(*(builder.shuffle_vector(left, right, mask) for mask in masks))

        low, high = (fold(*arguments[i : i + 2], [0, 4, 2, 6], [1, 5, 3, 7]) for i in (0, 2))
        return fold(low, high, [0, 1, 4, 5], [2, 3, 6, 7])

    return a(a, b, c, d), build


@intrinsic
def power_of_two(_: Any, exponents: Any) -> Any:
    """For float64 lanes that are whole numbers from -1022 to 1023."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats, integers = arguments[0].type, ir.VectorType(ir.IntType(64), exponents.count)
        # The sum has the biased exponent in its last bits.
        biased = builder.fadd(arguments[0], floats([2.0**52 + 1023] * exponents.count))
        shifted = builder.shl(builder.bitcast(biased, integers), integers([52] * exponents.count))
        return builder.bitcast(shifted, floats)

    return exponents(exponents), build


def _define_binary(functions: list[Any], emit: Emit, compares: bool = False) -> None:
    def common(left: Any, right: Any) -> Lanes | None:
        for lanes, other in (left, right), (right, left):
            if isinstance(lanes, Lanes) and (other == lanes or isinstance(other, types.Number)):
                return lanes
        return None

    def result_type(left: Any, right: Any) -> Lanes | None:
        lanes = common(left, right)
        return Lanes(types.boolean, lanes.count) if lanes is not None and compares else lanes

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes: Any = common(*signature.args)
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(to_lanes(context, builder, *pair, lanes) for pair in pairs))

    for function in functions:
        type_callable(function)(lambda _: result_type)
        for operands in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
            lower_builtin(function, *operands)(build)


def _define_unary(function: Any, emit: Callable[[Any, Any, Lanes], Any]) -> None:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, arguments[0], signature.return_type)

    type_callable(function)(lambda _: lambda value: value if isinstance(value, Lanes) else None)
    lower_builtin(function, Lanes)(build)


def _built_in(name: str) -> Callable[[Any, Any, Lanes], Any]:
    return lambda builder, vector, lanes: call_llvm(
        builder, f"{name}.v{lanes.count}f{lanes.dtype.bitwidth}", vector.type, vector
    )


_define_binary([operator.add, operator.iadd], _arithmetic("fadd"))
_define_binary([operator.sub, operator.isub], _arithmetic("fsub"))
_define_binary([operator.mul, operator.imul], _arithmetic("fmul"))
_define_binary([operator.truediv, operator.itruediv], _arithmetic("fdiv"))
_define_binary([minimum], _extreme("<"))
_define_binary([maximum], _extreme(">"))
_define_binary([operator.and_, operator.iand], lambda builder, a, b: builder.and_(a, b))
_define_binary([operator.or_, operator.ior], lambda builder, a, b: builder.or_(a, b))
# Each comparison is false where a lane is NaN.
_define_binary([operator.lt], _comparison("<"), compares=True)
_define_binary([operator.gt], _comparison(">"), compares=True)
_define_binary([operator.ge], _comparison(">="), compares=True)
_define_binary([operator.eq], _comparison("=="), compares=True)
_define_unary(operator.invert, lambda builder, mask, _: builder.not_(mask))
_define_unary(math.sqrt, _built_in("sqrt"))
_define_unary(np.floor, _built_in("floor"))
_define_unary(abs, _built_in("fabs"))
