"""A whole table in memory, in order of time, for a forecaster."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from adaptree.evaluation.chunks import Chunk, from_timestamps
from adaptree.inputs.columns import Columns
from adaptree.inputs.keys import equal_rows
from adaptree.inputs.kinds import DATETIME, KIND_WORDS, MISSING, NUMBER, TIME
from adaptree.inputs.rows import Name, Rows
from adaptree.inputs.times import DAY, HOUR, TIME_NAME
from adaptree.option_names import option

PARTS = "year", "month", "day", "hour"
YEARS = 1600, 2200
SMALLEST_TIMESTAMP = 1e8  # In 1973.


@dataclass(frozen=True)
class Timetable:
    X: Rows
    y: np.ndarray
    w: np.ndarray
    keys: np.ndarray  # Empty text if there is no key.
    lines: np.ndarray
    times: np.ndarray  # NaN if the rows have none.

    @classmethod
    def gather(cls, chunks: Iterable[Chunk]) -> Self | None:
        """None if there are no rows."""
        parts = [
            (c.X, c.y, np.ones(len(c)) if c.w is None else c.w, _keys(c), c.lines.to_numpy())
            for c in chunks
            if len(c)
        ]
        if not parts:
            return None
        rows, *others = zip(*parts, strict=True)
        pairs = (pair for X in rows for pair in zip(X.names, X.kinds, strict=True))
        kinds = {name: kind for name, kind in pairs if kind != MISSING}
        columns = Columns(tuple(kinds), tuple(kinds.values()))
        X = columns.rows(np.concatenate([columns.arrange(X) for X in rows]))
        y, w, keys, lines = map(np.concatenate, others)
        return cls(X, y, w, keys, lines, np.full(len(y), np.nan))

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

    def by_key(self) -> dict[str, np.ndarray]:
        """Each key's places, in order of time and then of the file."""
        order = np.argsort(self.times, kind="stable")
        keys = self.keys[order].tolist()
        return dict(sorted((keys[rows[0]], order[rows]) for rows in equal_rows(keys)))

    def likely_time(self) -> list[str]:
        """The first column of dates, with any times of day, or else numbers named as a time."""
        names = [name for name in self.X.names if isinstance(name, str)]
        dates, clocks = ([n for n in names if self.kind(n) == kind] for kind in (DATETIME, TIME))
        if dates:
            return dates[:1] + clocks[: not np.nansum(self.column(dates[0]) % DAY)]
        for name in names:
            if (
                self.kind(name) == NUMBER
                and TIME_NAME.fullmatch(name)
                and name.lower() not in PARTS[1:]
            ):
                # A year that is repeated is only a part of the time.
                pairs = set(zip(self.keys, self.column(name).tolist(), strict=True))
                if len(pairs) > 0.9 * len(self):
                    return [name]
        return []

    def timed(self, names: Sequence[str]) -> "Timetable":
        """By dates, perhaps with times or hours; by a number; or by year, month, day and hour."""
        kinds, columns = list(map(self.kind, names)), []
        for name, kind in zip(names, kinds, strict=True):
            if kind not in (DATETIME, TIME, NUMBER):
                holds = KIND_WORDS.get(kind, "no values")
                raise ValueError(
                    f"{option('time')}: {name!r} has {holds}, and not dates or numbers."
                )
            columns.append(self.column(name))
        if kinds == [NUMBER]:
            return replace(self, times=_from_number(columns[0]))
        if kinds in ([DATETIME], [TIME], [DATETIME, TIME]):
            return replace(self, times=np.sum(columns, axis=0))
        if kinds == [DATETIME, NUMBER]:
            return replace(self, times=columns[0] + HOUR * columns[1])
        if set(kinds) == {NUMBER} and len(kinds) <= 4 and _is_date(*columns[:3]):
            return replace(self, times=_from_parts(*columns))
        raise ValueError(
            f"{option('time')} takes a column of dates, perhaps followed by one of times or hours; "
            "or one of numbers; or those of the year and month, and perhaps the day and hour."
        )


def _keys(chunk: Chunk) -> np.ndarray:
    return np.full(len(chunk), "", object) if chunk.keys is None else chunk.keys.to_numpy()


def _from_number(numbers: np.ndarray) -> np.ndarray:
    """Such as 20240131 or 202401, or a timestamp. Others, such as years, stay as they are."""
    for parts in (
        (numbers // 10_000, numbers // 100 % 100, numbers % 100),
        (numbers // 100, numbers % 100),
    ):
        if _is_date(*parts):
            return _from_parts(*parts)
    if np.nanmax(np.abs(numbers)) < SMALLEST_TIMESTAMP:
        return numbers
    return from_timestamps(pl.Series(numbers)).dt.epoch("us").to_numpy() / 1e6


def _is_date(*parts: np.ndarray) -> bool:
    ranges = zip(parts, (YEARS, (1, 12), (1, 31)), strict=False)
    return not any(
        ((part < low) | (part > high) | (part % 1 > 0)).any() for part, (low, high) in ranges
    )


def _from_parts(
    year: np.ndarray, month: np.ndarray, day: np.ndarray | int = 1, hour: np.ndarray | int = 0
) -> np.ndarray:
    months = 12 * (year - 1970) + month - 1
    starts = np.nan_to_num(months).astype(np.int64).astype("M8[M]").astype("M8[s]").astype(float)
    return np.where(np.isnan(months), np.nan, starts + DAY * (day - 1) + HOUR * hour)
