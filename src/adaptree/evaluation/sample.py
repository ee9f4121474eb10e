"""A random sample of a stream's rows, in bounded memory."""

from collections.abc import Hashable, Mapping

import numpy as np

MAX_CELLS = 2_000_000


class RowSample:
    """The rows whose numbers have the lowest hashes, so the cutting into batches does not show."""

    def __init__(self, size: int) -> None:
        self._size, self._highest = size, np.uint64(2**64 - 1)
        self._parts: list[tuple[np.ndarray, Mapping[Hashable, np.ndarray]]] = []
        self._count = 0

    def add(self, numbers: np.ndarray, columns: Mapping[Hashable, np.ndarray]) -> None:
        self._size = min(self._size, MAX_CELLS // len(columns))
        rows = np.flatnonzero(_hashed(numbers) <= self._highest)
        if len(rows):
            self._parts.append((numbers[rows], {name: c[rows] for name, c in columns.items()}))
            self._count += len(rows)
        if self._count > 2 * self._size:
            self._parts, self._count = [self._lowest(self._size)], self._size
            self._highest = _hashed(self._parts[0][0]).max()

    def columns(self, size: int | None = None) -> dict[Hashable, np.ndarray]:
        """In the stream's order, with NaN where a row lacked the column."""
        return self._lowest(min(size or self._size, self._size))[1] if self._parts else {}

    def _lowest(self, size: int) -> tuple[np.ndarray, dict[Hashable, np.ndarray]]:
        def joined(name: Hashable) -> np.ndarray:
            return np.concatenate(
                [c[name] if name in c else np.full(len(n), np.nan) for n, c in self._parts]
            )

        numbers = np.concatenate([numbers for numbers, _ in self._parts])
        rows = np.sort(np.argsort(_hashed(numbers))[:size])
        names = dict.fromkeys(name for _, columns in self._parts for name in columns)
        return numbers[rows], {name: joined(name)[rows] for name in names}


def _hashed(numbers: np.ndarray) -> np.ndarray:
    """Mixed well enough that no cycle in the data lines up with it."""
    bits = numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return (bits ^ bits >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9)
