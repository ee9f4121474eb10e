"""The length of a step, and the grid of steps on which a series lies."""

import datetime as dt
import re
from typing import Any, NamedTuple

import numpy as np

from adaptree.errors import check_number
from adaptree.inputs.times import DAY, HOUR, MINUTE, WEEK, as_dates
from adaptree.option_names import option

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

# 1 March 2000. Counted from here, years of 365.25 days put each leap day where the calendar does.
ANCHOR, ANCHOR_WEEKDAY = 951_868_800.0, 2
RARE = 0.1  # A time of day or a weekday is closed if it has this share of the busiest one's rows.
LARGEST_COUNT = 1e6  # Times below this, less than a minute apart, are row numbers or years.
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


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


class Clock(NamedTuple):
    seconds: float = 1.0  # Of a step.
    offset: float = 0.0  # Of the grid from the anchor; with months, from the start of the day.
    binned: bool = False  # Whether a row belongs to the step that it falls in, not the nearest.
    dated: bool = False  # If not, the times are plain numbers.
    month: int = 0  # With months: the first of the grid, and the day in it.
    day: int = 1
    open_slots: tuple[int, ...] = ()  # The steps of a day that are open. Empty if all are.
    open_days: tuple[int, ...] = ()  # Likewise of a week, from the anchor's weekday.

    @classmethod
    def from_description(cls, description: list[Any]) -> "Clock":
        *plain, slots, days = description
        return cls(*plain)._replace(open_slots=tuple(slots), open_days=tuple(days))

    @property
    def step(self) -> Step:
        return Step(self.seconds)

    @property
    def steps_a_day(self) -> float:
        return len(self.open_slots) or DAY / self.seconds

    @property
    def steps_a_week(self) -> float:
        return self.steps_a_day * (len(self.open_days) or 7)

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each time's position, and whether it is open. If not, that of the next open step."""
        is_open = np.ones(len(times), bool)
        if self.step.months:
            return (_months(times) - self.month) // self.step.months, is_open
        slack = 1e-6 if self.binned else 0.5
        steps = np.floor((times - ANCHOR - self.offset) / self.seconds + slack).astype(np.int64)
        if not (self.open_slots or self.open_days):
            return steps, is_open
        slots, days = self._open()
        day, slot = np.divmod(steps, round(DAY / self.seconds))
        week, weekday = np.divmod(day, 7)
        on_open_day = np.isin(weekday, days)
        day = week * len(days) + days.searchsorted(weekday)
        positions = day * len(slots) + slots.searchsorted(slot) * on_open_day
        return positions, on_open_day & np.isin(slot, slots)

    def times(self, positions: np.ndarray) -> np.ndarray:
        if self.step.months:
            months = (positions * self.step.months + self.month).astype("M8[M]")
            first, following = months.astype("M8[D]"), (months + 1).astype("M8[D]")
            return np.minimum(first + self.day - 1, following - 1).astype(int) * DAY + self.offset
        if self.open_slots or self.open_days:
            slots, days = self._open()
            day, slot = np.divmod(positions, len(slots))
            week, weekday = np.divmod(day, len(days))
            positions = (7 * week + days[weekday]) * round(DAY / self.seconds) + slots[slot]
        return ANCHOR + self.offset + positions * self.seconds

    def following(self, time: float, steps: np.ndarray) -> np.ndarray:
        """The times so many open steps after this one."""
        (position,), (is_open,) = self.locate(np.array([time]))
        return self.times(position + steps - (not is_open))

    def fits(self, times: np.ndarray) -> bool:
        """Whether nearly every distinct time has an open step to itself."""
        positions, is_open = self.locate(times)
        return len(np.unique(positions[is_open])) > 0.95 * len(np.unique(times))

    def show(self, times: np.ndarray) -> np.ndarray:
        if self.dated:
            return as_dates(times)
        return times.round(6) if (times % 1).any() else times.astype(np.int64)

    def describe_opening(self) -> str | None:
        """Such as "Monday to Friday, 09:00 to 16:00"."""
        parts = []
        if self.open_days:
            days = sorted((day + ANCHOR_WEEKDAY) % 7 for day in self.open_days)
            parts += _runs(days, [WEEKDAYS[day] for day in days])
        if self.open_slots:
            starts = as_dates(self.offset + self.seconds * np.array(self.open_slots))
            parts += _runs(list(self.open_slots), [str(start)[11:16] for start in starts])
        return ", ".join(parts) or None

    def _open(self) -> tuple[np.ndarray, np.ndarray]:
        slots = self.open_slots or range(round(DAY / self.seconds))
        return np.array(slots), np.array(self.open_days or range(7))


def find_clock(times: np.ndarray, given: Step | None) -> Clock:
    """The grid that suits these times, which are in order but for daylight saving."""
    times = np.unique(times)
    found = find_step(times)
    small = bool(np.abs(times).max() < LARGEST_COUNT)
    step = given or found or Step(1.0 if small else float(DAY))
    binned = bool(found and found.seconds < 0.75 * step.seconds)
    clock = Clock(step.seconds, binned=binned, dated=not small or step.seconds >= MINUTE)
    if binned:
        monday = (7 - ANCHOR_WEEKDAY) * DAY
        clock = clock._replace(offset=0.0 if step.months else monday % step.seconds)
    elif step.months:
        month, day = _commonest(_months(times) % step.months), _commonest(days_of_month(times))
        clock = clock._replace(month=month, day=day, offset=_commonest(times % DAY))
    else:
        clock = clock._replace(offset=_offset(times, step.seconds))
    return _with_closures(clock, times) if clock.dated and DAY % step.seconds == 0 else clock


def in_repeated_hour(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Whether each pair lies in one hour of a Saturday night, which a clock may repeat."""
    hour = np.floor(earlier / HOUR)
    since_saturday_at_23 = (hour - (2 * 24 + 23)) % 168  # 1970 began on a Thursday.
    return (hour == np.floor(later / HOUR)) & (since_saturday_at_23 < 5) & (later > LARGEST_COUNT)


def _offset(times: np.ndarray, seconds: float) -> float:
    phases = ((times - ANCHOR) % seconds).round(6) % seconds
    if np.mean(phases == (commonest := _commonest(phases))) > 0.3:
        return commonest
    # Rows that come a little early or late. The rounding keeps the grid still as more come.
    turns = np.angle(np.exp(2j * np.pi * phases / seconds).mean()) / (2 * np.pi)
    return float(round(4 * turns) % 4 / 4 * seconds)


def _with_closures(clock: Clock, times: np.ndarray) -> Clock:
    slots_a_day = round(DAY / clock.seconds)
    day, slot = np.divmod(np.unique(clock.locate(times)[0]), slots_a_day)
    days = np.unique(day)
    if len(days) < 4 or slots_a_day > DAY:
        return clock

    weekdays = _common(day % 7, 7)
    closed = {(day + ANCHOR_WEEKDAY) % 7 for day in np.flatnonzero(~weekdays).tolist()}
    # One absent weekend is evidence enough. Any other day has to be absent twice.
    if closed and days[-1] - days[0] >= (7 if closed == {5, 6} else 14):
        clock = clock._replace(open_days=tuple(np.flatnonzero(weekdays).tolist()))

    slots = _common(slot, slots_a_day)
    # Steps that are absent by chance do not make up half an hour on end.
    starts = np.flatnonzero(slots)
    lengths = np.diff(starts, append=starts[0] + slots_a_day)
    lengths[(lengths - 1) * clock.seconds >= HOUR / 2] = 1
    if lengths.sum() < slots_a_day:
        within = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
        opened = np.sort((np.repeat(starts, lengths) + within) % slots_a_day)
        clock = clock._replace(open_slots=tuple(opened.tolist()))
    return clock


def _common(values: np.ndarray, length: int) -> np.ndarray:
    counts = np.bincount(values, minlength=length)
    return counts > RARE * counts.max()


def _commonest(values: np.ndarray) -> Any:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[np.argmax(counts)].item()


def _months(times: np.ndarray) -> np.ndarray:
    return as_dates(times).astype("M8[M]").astype(np.int64)


def _runs(numbers: list[int], names: list[str]) -> list[str]:
    starts = [i for i, number in enumerate(numbers) if number - 1 not in numbers[i - 1 : i]]
    runs = (names[start:stop] for start, stop in zip(starts, [*starts[1:], None], strict=True))
    return [run[0] if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
