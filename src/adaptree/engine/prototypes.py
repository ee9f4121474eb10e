"""Many small models, made quickly.

A model's arrays take long to set up, and there are dozens. So a copy of a new engine is one block
of memory and a table of addresses. It gets NumPy's views of the block only if Python asks for one.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from adaptree.engine.state import Engine, Parts, with_arrays
from adaptree.inputs.columns import Columns
from adaptree.simd.lanes import CACHE_LINE, address_of, aligned_zeros
from adaptree.simd.pinning import Pinned
from adaptree.storage.migrations import Arrays

MOST = 16  # Bounds what is kept if every model has columns of its own.
PAGE = 4096
ALIGNMENT = CACHE_LINE // 2  # A vector, so that none straddles two lines.


class Prototypes(dict[tuple[Any, ...], "_Prototype"]):
    """Those of one model and all that it spawns."""

    def new_engine(self, columns: Columns, size: int, build: Callable[[Columns], Engine]) -> Engine:
        shape = columns.names, columns.kinds, columns.width, columns.numbered, size
        if (prototype := self.get(shape)) is None:
            if len(self) >= MOST:
                self.clear()
            prototype = self[shape] = _Prototype(build(columns))
        return _Copy(prototype)


class _Prototype:
    """A new engine, and the places in a block at which its arrays lie."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._arrays = {id(array): array for array in _writable(engine.parts)}
        sizes = (-(-array.nbytes // ALIGNMENT) * ALIGNMENT for array in self._arrays.values())
        *starts, self._size = accumulate(sizes, initial=0)
        self._starts = dict(zip(self._arrays, starts, strict=True))
        saved = zip(engine.arrays().items(), engine.learned().values(), strict=True)
        self._saved = {n: (a.shape, a.dtype, self._starts.get(id(own), 0)) for (n, a), own in saved}

        first, second = aligned_zeros((2, -(-self._size // PAGE) * PAGE), np.uint8)
        for identity, view in self._views(first).items():
            view[...] = self._arrays[identity]
        # Zeros take no memory until they are written to, so only the other pages are copied.
        used = first.reshape(-1, PAGE).any(axis=1)
        ends = PAGE * np.flatnonzero(np.diff(used, prepend=False, append=False))
        self._contents = [(a, first[a : min(b, self._size)]) for a, b in ends.reshape(-1, 2)]
        # The words that differ between two copies are addresses, which move with the block.
        tables = [Pinned(self.parts_in(block)).table for block in (first, second)]
        self._moves = tables[0] != tables[1]
        self._table = tables[0] - self._moves * address_of(first)

    def pin_copy(self) -> Pinned:
        block = aligned_zeros((self._size,), np.uint8)
        for start, contents in self._contents:
            block[start : start + len(contents)] = contents
        return Pinned(self.engine.parts, self._table + self._moves * address_of(block), block)

    def parts_in(self, block: np.ndarray) -> Parts:
        return with_arrays(self.engine.parts, self._views(block))

    def arrays_in(self, block: np.ndarray) -> Arrays:
        saved = self._saved.items()
        return {name: np.ndarray(shape, kind, block, start) for name, (shape, kind, start) in saved}

    def _views(self, block: np.ndarray) -> dict[int, np.ndarray]:
        arrays = self._arrays.items()
        return {i: np.ndarray(a.shape, a.dtype, block, self._starts[i]) for i, a in arrays}


class _Copy(Engine):
    def __init__(self, prototype: _Prototype) -> None:
        super().__init__(prototype.engine.columns, prototype.engine.kernel, prototype.pin_copy())
        self._prototype = prototype

    @cached_property
    def parts(self) -> Parts:
        return self._prototype.parts_in(self.pinned.memory)

    def arrays(self) -> Arrays:
        return self._prototype.arrays_in(self.pinned.memory)


def _writable(parts: Any) -> Iterator[np.ndarray]:
    """Those that are read-only are constants, which all copies share."""
    for part in parts:
        if isinstance(part, tuple):
            yield from _writable(part)
        elif isinstance(part, np.ndarray) and part.size and part.flags.writeable:
            yield part
