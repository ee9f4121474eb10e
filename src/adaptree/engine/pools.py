"""Many small models, made quickly.

A small model is mostly constants and scratch arrays, which take long to set up. So the models of a
pool share one set of those and one lock, and own only the arrays that they learn.
"""

from collections.abc import Callable
from itertools import accumulate
from typing import Any

import numba
import numpy as np

from adaptree.engine.state import Engine, with_arrays
from adaptree.inputs.columns import Columns
from adaptree.simd.lanes import CACHE_LINE, address_of, aligned_zeros
from adaptree.simd.pinning import Pinned

PROTOTYPES = 16  # Bounds what is kept if every model has columns of its own.


def usable_cores() -> int:
    """All that the process may use, unless NUMBA_NUM_THREADS says otherwise, as under joblib."""
    return numba.config.NUMBA_NUM_THREADS


POOLS = 16 * usable_cores()  # Enough that two threads seldom want the same one.


class Pool:
    def __init__(self, lock: Any) -> None:
        self.lock = lock
        self._prototypes: dict[tuple[Any, ...], _Prototype] = {}

    def get(self, columns: Columns, build: Callable[[Columns], Engine]) -> Engine:
        """An engine that has learned nothing."""
        shape = columns.names, columns.kinds, columns.width
        if (prototype := self._prototypes.get(shape)) is None:
            if len(self._prototypes) >= PROTOTYPES:
                self._prototypes.clear()
            prototype = self._prototypes[shape] = _Prototype(build(columns))
        return prototype.copy()


class _Prototype:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        learned = [array for array in engine.learned().values() if array.size]
        # A copy keeps them in one block of memory, which is quicker to get than many.
        sizes = (-(-array.nbytes // CACHE_LINE) * CACHE_LINE for array in learned)
        *offsets, self._size = accumulate(sizes, initial=0)
        self._places = list(zip(learned, offsets, strict=True))
        # Zeros take no memory until they are written to.
        self._nonzero = [array for array in learned if array.tobytes().strip(b"\0")]
        # The words that differ between two copies are addresses, which move with the block.
        blocks = self._block(), self._block()
        one, other = (Pinned(self._parts_in(block)).table for block in blocks)
        self._moves = one != other
        self._table = one - self._moves * address_of(blocks[0])

    def copy(self) -> Engine:
        block = self._block()
        table = self._table + self._moves * address_of(block)
        return self._engine._replace(pinned=Pinned(self._parts_in(block), table))

    def _block(self) -> np.ndarray:
        return aligned_zeros((self._size,), np.uint8)

    def _parts_in(self, block: np.ndarray) -> Any:
        arrays = {id(a): np.ndarray(a.shape, a.dtype, block, start) for a, start in self._places}
        for array in self._nonzero:
            arrays[id(array)][...] = array
        return with_arrays(self._engine.pinned.parts, arrays)
