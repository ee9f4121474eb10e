"""Many small models, made quickly.

A model's arrays take long to set up, and there are dozens. So a copy of a new engine is one block
of memory and a table of addresses. It gets NumPy's views of the block only if Python asks for one.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from adaptree.engine.state import Engine, with_arrays
from adaptree.inputs.columns import Columns
from adaptree.simd.lanes import CACHE_LINE, address_of, aligned_zeros
from adaptree.simd.pinning import Pinned

MOST = 16  # Bounds what is kept if every model has columns of its own.
PAGE = 4096


class Prototypes(dict[tuple[Any, ...], "_Prototype"]):
    """Those of one model and all that it spawns."""

    def new_engine(self, columns: Columns, build: Callable[[Columns], Engine]) -> Engine:
        shape = columns.names, columns.kinds, columns.width, columns.numbered
        if (prototype := self.get(shape)) is None:
            if len(self) >= MOST:
                self.clear()
            prototype = self[shape] = _Prototype(build(columns))
        return prototype.copy()


class _Prototype:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        arrays = list({id(array): array for array in _writable(engine.parts)}.values())
        sizes = (-(-array.nbytes // CACHE_LINE) * CACHE_LINE for array in arrays)
        *starts, size = accumulate(sizes, initial=0)
        self._places = list(zip(arrays, starts, strict=True))
        self._block, other = aligned_zeros((2, -(-size // PAGE) * PAGE), np.uint8)
        for array, start in self._places:
            np.ndarray(array.shape, array.dtype, self._block, start)[...] = array
        # Zeros take no memory until they are written to, so only the other pages are copied.
        used = self._block.reshape(-1, PAGE).any(axis=1)
        ends = PAGE * np.flatnonzero(np.diff(used, prepend=False, append=False))
        self._spans, self._size = [slice(*pair) for pair in ends.reshape(-1, 2).tolist()], size
        # The words that differ between two copies are addresses, which move with the block.
        tables = [Pinned(self._parts_in(block)).table for block in (self._block, other)]
        self._moves = tables[0] != tables[1]
        self._table = tables[0] - self._moves * address_of(self._block)
        self._block = self._block[:size]

    def copy(self) -> Engine:
        engine, block = self._engine, aligned_zeros((self._size,), np.uint8)
        for span in self._spans:
            block[span] = self._block[span]
        pinned = Pinned(engine.parts, self._table + self._moves * address_of(block), block)
        return Engine(engine.columns, engine.kernel, pinned, partial(self._parts_in, block))

    def _parts_in(self, block: np.ndarray) -> Any:
        arrays = {id(a): np.ndarray(a.shape, a.dtype, block, start) for a, start in self._places}
        return with_arrays(self._engine.parts, arrays)


def _writable(parts: Any) -> Iterator[np.ndarray]:
    """Those that are read-only are constants, which all copies share."""
    for part in parts:
        if isinstance(part, tuple):
            yield from _writable(part)
        elif isinstance(part, np.ndarray) and part.size and part.flags.writeable:
            yield part
