"""Many small models, made quickly.

A small model is mostly constants and scratch arrays, which take long to set up. So the models of a
pool share one set of those and one lock, and own only the arrays that they learn.
"""

import os
from collections.abc import Callable
from itertools import accumulate
from typing import Any

import numpy as np

from adaptree.engine.state import Engine
from adaptree.inputs.columns import Columns
from adaptree.simd.lanes import CACHE_LINE, aligned_zeros
from adaptree.simd.pinning import Pinned

PROTOTYPES = 16  # Bounds what is kept if every model has columns of its own.


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
        self._offsets = dict(zip(map(id, learned), offsets, strict=True))
        self._nonzero = {id(array) for array in learned if array.tobytes().strip(b"\0")}
        # The words that differ between two copies are addresses, which move with the block.
        blocks = self._block(), self._block()
        one, other = (Pinned(self._copy(block, engine.pinned.parts)).table for block in blocks)
        self._moves = one != other
        self._table = one - self._moves * blocks[0].ctypes.data

    def copy(self) -> Engine:
        parts = self._copy(memory := self._block(), self._engine.pinned.parts)
        table = self._table + self._moves * memory.ctypes.data
        return self._engine._replace(pinned=Pinned(parts, table))

    def _block(self) -> np.ndarray:
        return aligned_zeros((self._size,), np.uint8)

    def _copy(self, memory: np.ndarray, part: Any) -> Any:
        fields = list(part)
        for place, field in enumerate(part):
            if (offset := self._offsets.get(id(field))) is not None:
                fields[place] = np.ndarray(field.shape, field.dtype, memory, offset)
                if id(field) in self._nonzero:  # Zeros take no memory until they are written to.
                    fields[place][...] = field
            elif hasattr(field, "saved"):
                fields[place] = self._copy(memory, field)
        return part._make(fields)
