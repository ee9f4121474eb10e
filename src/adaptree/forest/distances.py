"""Distances to a page of remembered rows at once, in 16-bit integers.

They take half the memory of float32, and fewer instructions. Inputs lie in pairs, since processors
can square two neighbours and add them in one.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from adaptree.simd.lanes import LANES, Lanes, address, call_llvm, shuffle, to_lanes

PARTS = 4  # Enough independent sums to keep the processor busy.
PAGE = PARTS * LANES
KEY_UNIT = 2000  # Steps in a standard deviation. A gap too large for 16 bits is cut off.
STRETCH_UNIT = 2**15 - 1  # The stretches' squares add up to its square, so no sum overflows.
DISTANCE_UNIT = (KEY_UNIT * STRETCH_UNIT / 2**16) ** 2

_SHORTS, _LONGS = (ir.VectorType(ir.IntType(bits), 2 * LANES) for bits in (16, 32))
_SUMS = ir.VectorType(ir.IntType(32), LANES)


def _repeated(builder: Any, array: Any, pair: Any) -> Any:
    """One pair of an array's numbers, for each row."""
    pairs = builder.bitcast(array.data, ir.VectorType(ir.IntType(32), 1).as_pointer())
    both = builder.load(builder.gep(pairs, [pair]), align=2)
    return builder.bitcast(shuffle(builder, both, [0] * LANES), _SHORTS)


def _squared_gaps(builder: Any, keys: Any, query: Any, stretches: Any) -> Any:
    """Spelled so that LLVM finds the three instructions that do it."""
    gaps = builder.sext(call_llvm(builder, "ssub.sat.v16i16", _SHORTS, keys, query), _LONGS)
    gaps = builder.lshr(builder.mul(gaps, builder.sext(stretches, _LONGS)), _LONGS([16] * 16))
    gaps = builder.sext(builder.trunc(gaps, _SHORTS), _LONGS)
    squares = builder.mul(gaps, gaps)
    return builder.add(*(shuffle(builder, squares, [*range(i, 2 * LANES, 2)]) for i in (0, 1)))


@intrinsic
def measure(_: Any, keys: Any, page: Any, query: Any, stretches: Any) -> Any:
    """For each row of the page, the sum over inputs of ((key - query) * stretch >> 16) ** 2."""
    lanes, index = Lanes(types.float32), types.UniTuple(types.intp, 3)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = [
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (2, 3)
        ]
        sums = [cgutils.alloca_once_value(builder, _SUMS(None)) for _ in range(PARTS)]
        pairs = builder.extract_value(
            context.make_array(keys)(context, builder, arguments[0]).shape, 1
        )
        with cgutils.for_range(builder, pairs) as pair:
            asked, stretch = (_repeated(builder, array, pair.index) for array in arrays)
            at = cgutils.pack_array(builder, [arguments[1], pair.index, pair.index.type(0)])
            first = address(context, builder, (keys, index), (arguments[0], at))
            for part, summed in enumerate(sums):
                rows = builder.load(builder.gep(first, [pair.index.type(part)]), align=2)
                squares = _squared_gaps(builder, rows, asked, stretch)
                builder.store(builder.add(builder.load(summed), squares), summed)
        vector = context.get_value_type(lanes)
        return cgutils.pack_array(builder, [builder.sitofp(builder.load(s), vector) for s in sums])

    return types.UniTuple(lanes, PARTS)(keys, types.intp, query, stretches), build


@intrinsic
def ages(_: Any, births: Any, index: Any, now: Any) -> Any:
    """`now` less 8 births, modulo 2^31. A float32 could not tell late rows' births apart."""
    lanes = Lanes(types.float32)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        born = builder.load(address(context, builder, signature.args, arguments), align=4)
        gaps = builder.sub(to_lanes(context, builder, arguments[2], now, Lanes(types.int32)), born)
        gaps = builder.and_(gaps, _SUMS([2**31 - 1] * LANES))
        return builder.sitofp(gaps, context.get_value_type(lanes))

    return lanes(births, index, now), build


@intrinsic
def load_pair(_: Any, keys: Any, index: Any) -> Any:
    """The keys of 8 rows, for both inputs of a pair."""
    lanes = Lanes(types.float32)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = address(context, builder, signature.args, arguments)
        both = builder.load(builder.bitcast(place, _SUMS.as_pointer()), align=2)
        half, vector = _SUMS([16] * LANES), context.get_value_type(lanes)
        pair = builder.ashr(builder.shl(both, half), half), builder.ashr(both, half)
        return cgutils.pack_array(builder, [builder.sitofp(each, vector) for each in pair])

    return types.UniTuple(lanes, 2)(keys, index), build
