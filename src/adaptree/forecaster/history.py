"""The last rows as they came, from which the clock is found, and the checks of their times."""

import bisect
import itertools
import math

import numpy as np

from adaptree.errors import InputError
from adaptree.forecaster.clock import LARGEST_COUNT
from adaptree.inputs.times import DAY, as_dates, is_repeated_hour

ROWS = 4096
SIZES = 256, 1024, ROWS  # The ring grows through these.
TIME, TARGET, WEIGHT, FIRST_KNOWN = range(4)

# Often at first, when each row may change the picture, and then every quarter of the rows kept.
_EARLY = list(
    itertools.takewhile(
        lambda count: count < ROWS,
        itertools.accumulate(itertools.count(), lambda n, _: math.ceil(1.25 * n), initial=1),
    )
)
_LATER = ROWS // 4

# A time is far off if it lies a year or more away, and so many times the longest other interval.
FAR, FEWEST_INTERVALS = 20, 4


def next_review(count: int) -> int:
    """The least number of rows, above `count`, at which they are looked at."""
    if count < _EARLY[-1]:
        return _EARLY[bisect.bisect(_EARLY, count)]
    return max(ROWS, (count // _LATER + 1) * _LATER)


class History:
    def __init__(self, rows: int = SIZES[0], known: int = 0) -> None:
        self.ring, self.count = np.full((rows, FIRST_KNOWN + known), np.nan), 0

    @property
    def is_whole(self) -> bool:
        return self.count <= ROWS

    def resize(self, rows: int, known: int) -> None:
        old, self.ring = self.ring, History(rows, known).ring
        self.ring[: len(old), : old.shape[1]] = old

    def append(self, rows: np.ndarray) -> None:
        """These are fewer than the ring can hold."""
        start, self.count = self.count % ROWS, self.count + len(rows)
        if len(self.ring) < min(self.count, ROWS):
            size = next((size for size in SIZES if size >= self.count), ROWS)
            self.resize(size, self.ring.shape[1] - FIRST_KNOWN)
        if start + len(rows) <= ROWS:
            self.ring[start : start + len(rows)] = rows
        else:
            self.ring[np.arange(start, start + len(rows)) % ROWS] = rows

    def last(self, count: int = ROWS) -> np.ndarray:
        """The oldest first."""
        start = max(self.count - count, 0)
        if self.is_whole:
            return self.ring[start : self.count]
        return self.ring.take(np.arange(start, self.count), axis=0, mode="wrap")

    def valued(self) -> np.ndarray:
        rows = self.last()
        return rows if rows[:, WEIGHT].all() else rows[rows[:, WEIGHT] > 0]


def latest_before(times: np.ndarray, weights: np.ndarray, before: float) -> np.ndarray:
    """For each row, the latest time among the earlier rows that had targets."""
    reached = np.concatenate([[before], np.where(weights > 0, times, -math.inf)[:-1]])
    return np.maximum.accumulate(reached)


def check_order(times: np.ndarray, latest: np.ndarray, zone: str | None) -> None:
    for row in np.flatnonzero(times < latest).tolist():
        if not is_repeated_hour(times[row], latest[row], zone):
            time, last = show_time(times[row]), show_time(latest[row])
            problem = f"its time, {time}, is before {last}, which came earlier"
            raise InputError(f"{problem}: rows must be in order of time", row)


def find_lone_time(history: History, times: np.ndarray, latest: float) -> int | None:
    """The first row whose time is far from the others, with no next row near it to confirm it."""
    shortest = 365 * DAY if max(np.abs(times).max(), latest) > LARGEST_COUNT else 0.0
    if np.ptp(np.append(times, latest) if history.count else times) < shortest:
        return None
    earlier = history.valued()[:, TIME]
    joined = np.append(earlier, times)
    rows = np.flatnonzero(np.diff(joined, prepend=math.nan))  # Each distinct time's first.
    gaps = np.diff(joined[rows])
    if len(gaps) <= FEWEST_INTERVALS:
        return None
    # Plain numbers have no year to go by, so the record's own length stands in for it.
    floors = shortest or joined[rows[:-1]] - joined[0]
    is_far = (gaps >= floors) & (gaps > FAR * np.append(0, np.maximum.accumulate(gaps)[:-1]))
    is_far[:FEWEST_INTERVALS] = False
    following = np.append(gaps[1:], math.inf)
    is_lone = (
        is_far & ((following < -gaps / 2) | (following > gaps / 2)) & (rows[1:] >= len(earlier))
    )
    if is_lone.any():
        return int(rows[1 + np.argmax(is_lone)]) - len(earlier)
    rest = np.abs(gaps[1:])
    is_first_lone = gaps[0] > max(shortest or rest.sum(), FAR * rest.max()) and rows[1] == 1
    return 0 if is_first_lone and not len(earlier) else None


def show_time(time: float) -> str:
    if abs(time) < LARGEST_COUNT:
        return f"{time:g}"
    return str(as_dates(time).item()).removesuffix(" 00:00:00")
