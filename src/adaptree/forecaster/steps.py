"""The length of a step: as a user writes it, as the times show it, and in words."""

import datetime as dt
import re
from typing import Any, NamedTuple

import numpy as np

from adaptree.errors import check_number
from adaptree.inputs.times import as_dates
from adaptree.option_names import option

MINUTE, HOUR, DAY, WEEK = 60.0, 3600.0, 86_400.0, 604_800.0
YEAR = 365.25 * DAY
MONTH = YEAR / 12
SHORTEST = 1e-6  # Times are read to the microsecond.
JITTER = 0.2  # Intervals that differ by less than this share are the same step.

_UNITS = {
    "ms millisecond": 0.001,
    "s sec second": 1.0,
    "m min minute t": MINUTE,
    "h hour": HOUR,
    "b d day": DAY,
    "w week": WEEK,
    "me mo month": MONTH,
    "q qe qs quarter": 3 * MONTH,
    "y ye ys year": YEAR,
}
_LENGTHS = {word: length for words, length in _UNITS.items() for word in words.split()}
_LENGTHS |= {"M": MONTH, "MS": MONTH}  # As in pandas.
_WORDS = {length: max(words.split(), key=len) for words, length in _UNITS.items()}
_ROUND = np.outer([1, MINUTE, HOUR], [1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 24, 30]).ravel()
_ROUND = np.append(_ROUND, [0.01, 0.1, 0.5, WEEK, MONTH / 2])


class Step(NamedTuple):
    seconds: float  # A month counts as its mean length.

    @property
    def months(self) -> int:
        """0 unless the step is whole months."""
        return int(self.seconds // MONTH) if self.seconds % MONTH == 0 else 0

    def __str__(self) -> str:
        whole = [length for length in _WORDS if round(self.seconds / length, 6) % 1 == 0]
        length = max((length for length in whole if length <= self.seconds), default=1.0)
        count = self.seconds / length
        return f"{count:g} {_WORDS[length]}{'s' * (count != 1)}"


def check_step(step: Any) -> str | float | None:
    """The option as it is saved: text or seconds."""
    step = getattr(step, "freqstr", step)
    if isinstance(step, np.timedelta64) and np.datetime_data(step.dtype)[0] in "MY":
        step = f"{step.astype('m8[M]').astype(int)}mo"
    elif isinstance(step, np.timedelta64 | dt.timedelta):
        step = np.timedelta64(step) / np.timedelta64(1, "s")
    if isinstance(step, str):
        read_step(step)
        return step
    return None if step is None else check_number(option("step"), step, SHORTEST / 2, 1000 * YEAR)


def read_step(step: str | float) -> Step:
    if not isinstance(step, str):
        return Step(step)
    # pandas may add the weekday or the month on which a step starts, which the times tell anyway.
    if match := re.fullmatch(r"(\d*\.?\d+)? *([a-zA-Z]*)(-[A-Z]{3})?", step.strip()):
        word = match[2] or "s" * bool(match[1])
        spellings = word, word.lower(), word.lower().removesuffix("s")
        length = next((_LENGTHS[each] for each in spellings if each in _LENGTHS), 0.0)
        if SHORTEST <= (seconds := float(match[1] or 1) * length) < 1000 * YEAR:
            return Step(seconds)
    raise ValueError(
        f"{option('step')} must be a length such as 15min, 1h, 1d or 1mo, not {step!r}"
    )


def find_step(times: np.ndarray) -> Step | None:
    """The commonest interval between these rising times, or None if there is only one time."""
    # Seconds since 1970 hold a microsecond only roughly.
    intervals = np.sort(np.diff(times).round(6))
    if not len(intervals := intervals[intervals > 0]):
        return None
    starts = intervals.searchsorted(intervals * (1 - JITTER))
    stops = intervals.searchsorted(intervals * (1 + JITTER), "right")
    best = np.argmax(stops - starts)
    alike = intervals[starts[best] : stops[best]]
    typical = float(alike[len(alike) // 2])
    exact = np.mean(alike == typical) > 0.8

    months = round(typical / MONTH)
    near_months = months and abs(typical - months * MONTH) < 4 * DAY
    if near_months and not (exact and np.ptp(days_of_month(times))):  # Four weeks are no month.
        return Step(months * MONTH)
    if not exact:
        mean = float(alike.mean())
        nearest = float(_ROUND[np.argmin(np.abs(_ROUND / mean - 1))])
        return Step(nearest if abs(nearest / mean - 1) < JITTER / 3 else float(f"{mean:.3g}"))
    # Mondays, Wednesdays and Fridays are days, though mostly two apart.
    values, counts = np.unique(intervals, return_counts=True)
    common = np.append(values[counts > 0.1 * len(intervals)], typical)
    if not (common % (HOUR / 2)).any() and (divisor := np.gcd.reduce(common.astype(int))):
        return Step(float(divisor) if divisor >= typical / 4 else typical)
    return Step(typical)


def days_of_month(times: np.ndarray) -> np.ndarray:
    """From 1, with 31 for any month's last day."""
    days = as_dates(times).astype("M8[D]")
    months = days.astype("M8[M]")
    return np.where((days + 1).astype("M8[M]") > months, 31, (days - months).astype(int) + 1)
