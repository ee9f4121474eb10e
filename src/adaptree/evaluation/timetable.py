"""A whole table in memory, in order of key and time, for a forecaster."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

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
        parts = [(c.X, c.y, c.w, c.keys, c.lines.to_numpy()) for c in chunks if len(c)]
        if not parts:
            return None
        rows, y, w, keys, lines = zip(*parts, strict=True)
        pairs = (pair for X in rows for pair in zip(X.names, X.kinds, strict=True))
        kinds = {name: kind for name, kind in pairs if kind != MISSING}
        columns = Columns(tuple(kinds), tuple(kinds.values()))
        X = columns.rows(np.concatenate([columns.arrange(X) for X in rows]))
        names, places = [""], np.zeros(count := len(X.values), np.int32)
        if keys[0] is not None:
            texts = pl.concat(keys, rechunk=False)
            names = texts.drop_nulls().unique().sort().to_list()
            places = (
                texts.cast(pl.Enum(names)).to_physical().cast(pl.Int32).fill_null(NO_KEY).to_numpy()
            )
        weights = np.ones(count) if w[0] is None else np.concatenate(w)
        times = np.full(count, np.nan)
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
