"""Each row's time, and whether the times go on evenly."""

from collections.abc import Mapping

import numpy as np
import polars as pl

LATEST_SECONDS = 1e11  # The year 5138. Larger timestamps count thousandths, millionths and so on.
FIRST_STEPS = 1000  # The usual step is the median of these.
SKIP = 1.5  # In usual steps. Months and a logger's jitter stay below it.


def from_timestamps(numbers: pl.Series) -> pl.Series:
    """Seconds, milliseconds, microseconds or nanoseconds since 1970, told apart by their size."""
    seconds = numbers.to_numpy()
    while (large := np.abs(seconds) >= LATEST_SECONDS).any():
        seconds = np.where(large, seconds / 1000, seconds)
    microseconds = pl.Series(numbers.name, np.round(seconds * 1e6), nan_to_null=True)
    return microseconds.cast(pl.Int64).cast(pl.Datetime("us"))


def row_times(columns: Mapping[str, pl.Series], count: int) -> tuple[np.ndarray, list[str]]:
    """In seconds, from the first dates and any times of day beside them. Also names those."""
    dates = [name for name, column in columns.items() if column.dtype in (pl.Date, pl.Datetime)]
    if not dates:
        return np.full(count, np.nan), []
    seconds = columns[dates[0]].alias("").dt.epoch("us").to_numpy() / 1e6
    clocks = [name for name, column in columns.items() if column.dtype == pl.Time]
    if not clocks or columns[dates[0]].dtype != pl.Date:
        return seconds, dates[:1]
    return seconds + columns[clocks[0]].to_physical().to_numpy() / 1e9, [dates[0], clocks[0]]


class TimeOrder:
    """Watches the steps from each row's time to the next of the same key."""

    def __init__(self) -> None:
        self.steps = self.steps_back = 0
        self.first_back = self.longest_at = 0  # Lines.
        self.longest = 0.0
        self._first_steps = np.empty(0)
        self._latest: dict[str | None, float] = {}

    def watch(
        self, times: np.ndarray, lines: pl.Series, by_key: Mapping[str | None, np.ndarray]
    ) -> None:
        steps = np.zeros(len(times))
        for key, rows in by_key.items():
            if len(rows := rows[~np.isnan(times[rows])]):
                steps[rows] = np.diff(times[rows], prepend=self._latest.get(key, times[rows[0]]))
                self._latest[key] = times[rows[-1]]
        self.steps += int(np.count_nonzero(steps))
        if len(back := np.flatnonzero(steps < 0)):
            self.first_back = self.first_back or lines[int(back[0])]
            self.steps_back += len(back)
        if steps.max() > self.longest:
            self.longest, self.longest_at = float(steps.max()), lines[int(steps.argmax())]
        self._first_steps = np.append(self._first_steps, steps[steps > 0])[:FIRST_STEPS]

    @property
    def usual(self) -> float:
        return float(np.quantile(self._first_steps, 0.5, method="lower"))

    @property
    def skips(self) -> bool:
        return self.longest > 0 and self.longest > SKIP * self.usual
