"""Distances to 8 remembered rows at once, in 16-bit integers.

Reading the memory is bound by the cache, so halving its keys nearly halves its time. Inputs lie in
pairs, since processors can square two neighbours and add them in one instruction.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from adaptree.core.lanes import Lanes, address, shuffle
from adaptree.forest.temperaments import LANES

KEY_UNIT = 2000  # Steps in one spread: a gap between clipped inputs just fits in 16 bits.
STRETCH_UNIT = 2**15 - 1
DISTANCE_UNIT = (KEY_UNIT * STRETCH_UNIT / 2**16) ** 2


@intrinsic
def squared_gaps(_: Any, keys: Any, at: Any, query: Any, stretches: Any, pair: Any) -> Any:
    """For each row, the sum over one pair of inputs of ((key - query) * stretch >> 16) ** 2."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        short, long = (ir.VectorType(ir.IntType(bits), 2 * LANES) for bits in (16, 32))

        def repeated(argument: int) -> Any:
            array = context.make_array(signature.args[argument])(
                context, builder, arguments[argument]
            )
            pairs = builder.bitcast(array.data, ir.VectorType(ir.IntType(32), 1).as_pointer())
            both = builder.load(builder.gep(pairs, [arguments[4]]), align=2)
            return builder.bitcast(shuffle(builder, both, [0] * LANES), short)

        rows = builder.load(address(context, builder, signature.args, arguments), align=2)
        gaps = builder.sext(builder.sub(rows, repeated(2)), long)
        gaps = builder.lshr(builder.mul(gaps, builder.sext(repeated(3), long)), long([16] * 16))
        gaps = builder.sext(builder.trunc(gaps, short), long)
        squares = builder.mul(gaps, gaps)
        even, odd = (shuffle(builder, squares, [*range(i, 2 * LANES, 2)]) for i in (0, 1))
        return builder.sitofp(builder.add(even, odd), context.get_value_type(signature.return_type))

    return Lanes(types.float32)(keys, at, query, stretches, types.intp), build
