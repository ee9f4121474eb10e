"""Distances to a page of remembered rows at once, in 16-bit integers.

They take half the memory of float32, and fewer instructions. Inputs lie in pairs, since processors
can square two neighbours and add them in one.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from adaptree.simd.lanes import LANES, Lanes, address, shuffle

PARTS = 4  # Enough independent sums to keep the processor busy.
PAGE = PARTS * LANES
KEY_UNIT = 2000  # Steps in a standard deviation: a gap between clipped inputs just fits 16 bits.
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
    gaps = builder.sext(builder.sub(keys, query), _LONGS)
    gaps = builder.lshr(builder.mul(gaps, builder.sext(stretches, _LONGS)), _LONGS([16] * 16))
    gaps = builder.sext(builder.trunc(gaps, _SHORTS), _LONGS)
    squares = builder.mul(gaps, gaps)
    return builder.add(*(shuffle(builder, squares, [*range(i, 2 * LANES, 2)]) for i in (0, 1)))


@intrinsic
def measure(_: Any, keys: Any, page: Any, query: Any, stretches: Any, pairs: Any) -> Any:
    """For each row of the page, the sum over inputs of ((key - query) * stretch >> 16) ** 2."""
    lanes, index = Lanes(types.float32), types.UniTuple(types.intp, 3)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = [
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (2, 3)
        ]
        sums = [cgutils.alloca_once_value(builder, _SUMS(None)) for _ in range(PARTS)]
        with cgutils.for_range(builder, arguments[4]) as pair:
            asked, stretch = (_repeated(builder, array, pair.index) for array in arrays)
            at = cgutils.pack_array(builder, [arguments[1], pair.index, pair.index.type(0)])
            first = address(context, builder, (keys, index), (arguments[0], at))
            for part, summed in enumerate(sums):
                rows = builder.load(builder.gep(first, [pair.index.type(part)]), align=2)
                squares = _squared_gaps(builder, rows, asked, stretch)
                builder.store(builder.add(builder.load(summed), squares), summed)
        vector = context.get_value_type(lanes)
        return cgutils.pack_array(builder, [builder.sitofp(builder.load(s), vector) for s in sums])

    return types.UniTuple(lanes, PARTS)(keys, types.intp, query, stretches, types.intp), build
