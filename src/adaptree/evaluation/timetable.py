"""A whole table in memory, in order of key and time, for a forecaster."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from adaptree.evaluation.chunks import Chunk
from adaptree.inputs.columns import Columns
from adaptree.inputs.kinds import MISSING
from adaptree.inputs.rows import Name, Rows

NO_KEY = -1


@dataclass(frozen=True)
class Timetable:
    X: Rows
    y: np.ndarray
    w: np.ndarray
    keys: np.ndarray  # Places in a sorted list of the keys, or NO_KEY.
    lines: np.ndarray
    times: np.ndarray  # NaN if the rows have none.

    @classmethod
    def gather(cls, chunks: Iterable[Chunk]) -> tuple[Self, list[str]] | None:
        """The rows and their keys, or None if there are none. One series has the empty key."""
        arrivals: dict[str | None, int] = {None: NO_KEY}
        parts = [(c.X, c.y, c.w, _numbered(c, arrivals), c.lines.to_numpy()) for c in chunks if c]
        if not parts:
            return None
        rows, y, w, keys, lines = zip(*parts, strict=True)
        pairs = (pair for X in rows for pair in zip(X.names, X.kinds, strict=True))
        kinds = {name: kind for name, kind in pairs if kind != MISSING}
        columns = Columns(tuple(kinds), tuple(kinds.values()))
        X = columns.rows(np.concatenate([columns.arrange(X) for X in rows]))
        names = sorted(key for key in arrivals if key is not None)
        ranks = np.append(np.argsort([arrivals[key] for key in names]), NO_KEY).astype(np.int32)
        places, count = ranks[np.concatenate(keys)], len(X.values)
        weights = np.broadcast_to(1.0, count) if w[0] is None else np.concatenate(w)
        times = np.broadcast_to(np.nan, count)
        return cls(X, np.concatenate(y), weights, places, np.concatenate(lines), times), names

    def __len__(self) -> int:
        return len(self.y)

    def take(self, index: slice | np.ndarray) -> "Timetable":
        others = (part[index] for part in (self.y, self.w, self.keys, self.lines, self.times))
        return Timetable(self.X.take(index), *others)

    def kind(self, name: Name) -> int:
        return self.X.kinds[self.X.names.index(name)] if name in self.X.names else MISSING

    def column(self, name: Name) -> np.ndarray:
        return self.X.values[:, self.X.names.index(name)]

    def with_columns(self, names: Sequence[Name]) -> "Timetable":
        """One that the table lacks is missing throughout."""
        columns = Columns(tuple(names), tuple(map(self.kind, names)))
        return replace(self, X=columns.rows(columns.arrange(self.X)))


def _numbered(chunk: Chunk, arrivals: dict[str | None, int]) -> np.ndarray:
    """Each row's key as its place in the order of arrival, which takes less memory than text."""
    numbers = np.empty(len(chunk), np.int32)
    for key, rows in chunk.rows_by_key().items():
        numbers[rows] = arrivals.setdefault("" if chunk.keys is None else key, len(arrivals) - 1)
    return numbers
