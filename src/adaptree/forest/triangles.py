"""The hot loops: algebra on 9 x 9 symmetric matrices, one for each lane.

A matrix is stored as its lower triangle, row by row. The loops here run when the kernel is
compiled, and emit straight code that keeps a vector of 9 in registers.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from adaptree.core.lanes import Lanes, address

GROUP = 9  # The most that fits in 16 vector registers; it is 8 inputs and the constant.
PAIRS = [(i, j) for i in range(GROUP) for j in range(i + 1)]


class _Emitter:
    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self._context, self._builder = context, builder
        self._types, self._arguments = signature.args, arguments

    def places(self, argument: int, count: int) -> list[Any]:
        """Consecutive vectors, from where an array argument and the index after it point."""
        pair = slice(argument, argument + 2)
        first = address(self._context, self._builder, self._types[pair], self._arguments[pair])
        return [self._builder.gep(first, [ir.IntType(64)(k)]) for k in range(count)]

    def load(self, place: Any) -> Any:
        return self._builder.load(place, align=4)

    def store(self, place: Any, value: Any) -> None:
        self._builder.store(value, place, align=4)

    def multiply_add(self, a: Any, b: Any, addend: Any = None) -> Any:
        product = self._builder.fmul(a, b, flags=("contract",))
        return self._builder.fadd(product, addend, flags=("contract",)) if addend else product


@intrinsic
def project(_: Any, matrices: Any, at: Any, x: Any, x_at: Any, gains: Any, gains_at: Any) -> Any:
    """Store g = P x in `gains`, and return x' P x."""

    def build(*call: Any) -> Any:
        emit = _Emitter(*call)
        matrix, inputs = emit.places(0, len(PAIRS)), emit.places(2, GROUP)
        gain: list[Any] = [None] * GROUP
        for (i, j), place in zip(PAIRS, matrix, strict=True):
            entry = emit.load(place)
            gain[i] = emit.multiply_add(entry, emit.load(inputs[j]), gain[i])
            if i != j:
                gain[j] = emit.multiply_add(entry, emit.load(inputs[i]), gain[j])
        square = None
        for value, place, input_place in zip(gain, emit.places(4, GROUP), inputs, strict=True):
            emit.store(place, value)
            square = emit.multiply_add(value, emit.load(input_place), square)
        return square

    return Lanes(matrices.dtype)(matrices, at, x, x_at, gains, gains_at), build


@intrinsic
def add_outer(
    _: Any,
    matrices: Any,
    at: Any,
    gains: Any,
    gains_at: Any,
    factor: Any,
    growth: Any,
    drift: Any,
) -> Any:
    """P += factor g g' + growth diag(P) + drift I"""

    def build(*call: Any) -> None:
        emit = _Emitter(*call)
        gain = [emit.load(place) for place in emit.places(2, GROUP)]
        factor, growth, drift = call[-1][4:]
        for (i, j), place in zip(PAIRS, emit.places(0, len(PAIRS)), strict=True):
            entry = emit.load(place)
            if j == 0:
                scaled = emit.multiply_add(gain[i], factor)
            if i == j:
                entry = call[1].fadd(entry, emit.multiply_add(entry, growth, drift))
            emit.store(place, emit.multiply_add(scaled, gain[j], entry))

    return types.void(matrices, at, gains, gains_at, factor, growth, drift), build
