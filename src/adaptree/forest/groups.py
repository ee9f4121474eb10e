"""The hot loops: algebra on a group of 9 vectors, and on its symmetric matrices, one for each lane.

A *group* is a tuple of vectors, which stays in registers. A matrix is stored as its lower triangle,
row by row. The loops here run when the kernel is compiled, and emit straight code.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import pack_array, unpack_tuple
from numba.extending import intrinsic

from adaptree.simd.lanes import Lanes, address

GROUP = 9  # The most that fits in 16 vector registers; it is 8 inputs and the constant.
PAIRS = [(i, j) for i in range(GROUP) for j in range(i + 1)]


def _places(context: Any, builder: Any, signature: Any, arguments: Any, count: int) -> list[Any]:
    """Consecutive vectors, from where the first two arguments, array and index, point."""
    first = address(context, builder, signature.args, arguments)
    return [builder.gep(first, [ir.IntType(64)(k)]) for k in range(count)]


def _multiply_add(builder: Any, a: Any, b: Any, addend: Any = None) -> Any:
    product = builder.fmul(a, b, flags=("contract",))
    return builder.fadd(product, addend, flags=("contract",)) if addend else product


@intrinsic
def load_group(_: Any, array: Any, at: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = _places(context, builder, signature, arguments, GROUP)
        return pack_array(builder, [builder.load(place, align=4) for place in places])

    return types.UniTuple(Lanes(array.dtype), GROUP)(array, at), build


@intrinsic
def store_group(_: Any, array: Any, at: Any, group: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        places = _places(context, builder, signature, arguments, GROUP)
        for place, value in zip(places, unpack_tuple(builder, arguments[2]), strict=True):
            builder.store(value, place, align=4)

    return types.void(array, at, group), build


@intrinsic
def group_dot(_: Any, a: Any, b: Any) -> Any:
    """a' b"""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = [None, None]  # Two chains, so that each waits half as long.
        for i, pair in enumerate(zip(*(unpack_tuple(builder, g) for g in arguments), strict=True)):
            sums[i % 2] = _multiply_add(builder, pair[0], pair[1], sums[i % 2])
        return builder.fadd(*sums)

    return a.dtype(a, b), build


@intrinsic
def plus_scaled(_: Any, a: Any, factor: Any, b: Any) -> Any:
    """a + factor b"""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(*(unpack_tuple(builder, group) for group in arguments[::2]), strict=True)
        return pack_array(builder, [_multiply_add(builder, arguments[1], q, p) for p, q in pairs])

    return a(a, factor, b), build


@intrinsic
def project(_: Any, matrices: Any, at: Any, x: Any) -> Any:
    """P x"""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        matrix = _places(context, builder, signature, arguments, len(PAIRS))
        inputs, gain = unpack_tuple(builder, arguments[2]), [None] * GROUP
        for (i, j), place in zip(PAIRS, matrix, strict=True):
            entry = builder.load(place, align=4)
            gain[i] = _multiply_add(builder, entry, inputs[j], gain[i])
            if i != j:
                gain[j] = _multiply_add(builder, entry, inputs[i], gain[j])
        return pack_array(builder, gain)

    return x(matrices, at, x), build


@intrinsic
def add_outer(_: Any, matrices: Any, at: Any, g: Any, factor: Any, growth: Any, drift: Any) -> Any:
    """P += factor g g' + growth diag(P) + drift I"""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        matrix = _places(context, builder, signature, arguments, len(PAIRS))
        gain, (factor, growth, drift) = unpack_tuple(builder, arguments[2]), arguments[3:]
        for (i, j), place in zip(PAIRS, matrix, strict=True):
            entry = builder.load(place, align=4)
            if j == 0:
                scaled = _multiply_add(builder, gain[i], factor)
            if i == j:
                entry = builder.fadd(entry, _multiply_add(builder, entry, growth, drift))
            builder.store(_multiply_add(builder, scaled, gain[j], entry), place, align=4)

    return types.void(matrices, at, g, factor, growth, drift), build
