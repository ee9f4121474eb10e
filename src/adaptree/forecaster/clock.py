"""The length of a step, and the grid of steps on which a series lies."""

import datetime as dt
import itertools
import math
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
_LENGTHS |= {"M": MONTH, "MS": MONTH, "SMS": MONTH / 2, "SME": MONTH / 2}  # As in pandas.
_WORDS = {length: max(words.split(), key=len) for words, length in _UNITS.items()}
_ROUND = np.outer([1, MINUTE, HOUR], [1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 24, 30]).ravel()
_ROUND = np.append(_ROUND, [0.01, 0.1, 0.5, WEEK, MONTH / 2])

# 1 March 2000. Counted from here, years of 365.25 days put each leap day where the calendar does.
ANCHOR, ANCHOR_WEEKDAY = 951_868_800.0, 2
RARE = 0.1  # A time of day or a weekday is closed if it has this share of the busiest one's rows.
# Over so many weeks, one that has most of the busiest one's rows is open, and one with none closed.
OPENING_WEEKS, CLOSING_WEEKS = 8, 13
MONTH_SLACK = 4 * DAY  # A month's row may be dated this far into the month before or after.
WORKDAYS = "1111100"
LARGEST_COUNT = 1e6  # Times below this, less than a minute apart, are row numbers or years.
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


class Step(NamedTuple):
    seconds: float  # A month counts as its mean length.

    @property
    def months(self) -> int:
        """0 unless the step is whole months."""
        return int(self.seconds // MONTH) if self.seconds % MONTH == 0 else 0

    def __str__(self) -> str:
        if self.seconds == MONTH / 2:
            return "half a month"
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

    if len(times) > 4 and np.ptp(intervals) > 0 and (np.diff(_months(times)) == 1).all():
        return Step(MONTH)  # Such as each last Friday.
    if len(times) > 2 and abs(typical - MONTH / 2) < 3 * DAY and np.ptp(intervals) > DAY / 2:
        on_days = np.sort(np.bincount(days_of_month(times)))[-2:]
        if on_days.sum() > 0.6 * len(times) and abs(np.median(intervals) - MONTH / 2) < 3 * DAY:
            return Step(MONTH / 2)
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
    second_day: int = 0  # In a month that has two steps.
    shift: float = 0.0  # With months: what is added to a time to find its month.
    roll: str = ""  # With months: "forward" or "backward", to the next day in `roll_days`.
    roll_days: str = WORKDAYS

    @classmethod
    def from_description(cls, description: list[Any]) -> "Clock":
        return cls(*(tuple(f) if isinstance(f, list) else f for f in description))  # type: ignore[arg-type]

    @property
    def step(self) -> Step:
        return Step(self.seconds)

    @property
    def closes(self) -> bool:
        return bool(self.open_slots or self.open_days)

    @property
    def steps_a_day(self) -> float:
        return len(self.open_slots) or DAY / self.seconds

    @property
    def steps_a_week(self) -> float:
        return self.steps_a_day * (len(self.open_days) or 7)

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each time's position, and whether it is open. If not, that of the next open step."""
        is_open = np.ones(len(times), bool)
        if self.second_day:
            shifted = times + self.shift
            return 2 * _months(shifted) + (days_of_month(shifted) > 15), is_open
        if months := self.step.months:
            return (_months(times + self.shift) - self.month) // months, is_open
        slack = 1e-6 if self.binned else 0.5
        steps = np.floor((times - ANCHOR - self.offset) / self.seconds + slack).astype(np.int64)
        if not self.closes:
            return steps, is_open
        slots, days = self._open()
        day, slot = np.divmod(steps, round(DAY / self.seconds))
        week, weekday = np.divmod(day, 7)
        nth_day, nth_slot = days.searchsorted(weekday), slots.searchsorted(slot)
        on_open_day = days.take(nth_day, mode="clip") == weekday
        positions = (week * len(days) + nth_day) * len(slots) + nth_slot * on_open_day
        return positions, on_open_day & (slots.take(nth_slot, mode="clip") == slot)

    def locate_one(self, time: float) -> tuple[int, bool]:
        if self.closes or self.second_day or self.seconds % MONTH == 0:
            positions, is_open = self.locate(np.array([time]))
            return int(positions[0]), bool(is_open[0])
        slack = 1e-6 if self.binned else 0.5
        return math.floor((time - ANCHOR - self.offset) / self.seconds + slack), True

    def times(self, positions: np.ndarray) -> np.ndarray:
        if self.second_day or self.seconds % MONTH == 0:
            return self._days_in_months(positions).astype(int) * DAY + float(self.offset)
        if self.closes:
            slots, days = self._open()
            day, slot = np.divmod(positions, len(slots))
            week, weekday = np.divmod(day, len(days))
            positions = (7 * week + days[weekday]) * round(DAY / self.seconds) + slots[slot]
        return ANCHOR + self.offset + positions * self.seconds

    def _days_in_months(self, positions: np.ndarray) -> np.ndarray:
        months, day = positions * self.step.months + self.month, np.array(self.day)
        if self.second_day:
            months, day = positions // 2, np.where(positions % 2, self.second_day, self.day)
        first, following = ((months + n).astype("M8[M]").astype("M8[D]") for n in (0, 1))
        days = np.minimum(first + day - 1, following - 1)
        return np.busday_offset(days, 0, self.roll, self.roll_days) if self.roll else days  # type: ignore[call-overload]

    def ends(self, positions: np.ndarray) -> np.ndarray:
        if self.second_day or self.step.months:
            return self.times(positions + 1)
        return self.times(positions) + self.seconds

    def days_covered(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each step's first day since 1970, and the day after its last."""
        grid = self
        if months := self.step.months:  # Its date may be its last day, or some day within it.
            first = self.month - (months - 1) * (self.day > 27)
            grid = Clock(self.seconds, month=first)
        starts = grid.times(positions) // DAY
        return starts, starts + 1 if self.seconds <= DAY else grid.ends(positions) // DAY

    def is_filled_by(self, times: np.ndarray) -> bool:
        """Whether these are just the times of consecutive steps."""
        first = self.locate_one(times[0])[0]
        return bool((self.times(np.arange(first, first + len(times))) == times).all())

    def has_on_grid(self, times: np.ndarray) -> np.ndarray:
        return self.times(self.locate(times)[0]) == times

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


def find_clock(times: np.ndarray, given: Step | None, sums: bool = False) -> Clock:
    """The grid that suits these times, which are in order but for daylight saving.

    Rows that are to be added up may come at any time, and in few of the steps.
    """
    times = np.unique(times)
    found = find_step(times)
    small = bool(np.abs(times).max() < LARGEST_COUNT)
    step = given or found or Step(1.0 if small else float(DAY))
    clock = _grid(times, step, bool(found and found.seconds < 0.75 * step.seconds))
    if sums and not (step == found and clock.fits(times) and _is_dense(clock, times)):
        lengths = [1.0] if small else [MONTH, WEEK, DAY, HOUR, HOUR / 2, HOUR / 4]
        grids = (
            _grid(times, s, False) for s in ([given] if given else map(Step, map(float, lengths)))
        )
        binned = _grid(times, given or Step(1.0 if small else float(DAY)), True)
        exact = [grid for grid in grids if not grid.roll and grid.has_on_grid(times).all()]
        if len(times) <= 4:  # A few may share a weekday or a time of day by chance.
            at_starts = binned.has_on_grid(times).all()
            exact = [
                grid
                for grid in exact
                if (found and grid.is_filled_by(times)) or (at_starts and grid.step == binned.step)
            ]
        clock = exact[0] if exact else binned
    clock = clock._replace(dated=not small or clock.seconds >= MINUTE)
    return _with_closures(clock, times, sums) if clock.dated and DAY % clock.seconds == 0 else clock


def _is_dense(clock: Clock, times: np.ndarray) -> bool:
    return len(times) > 4 and len(times) > np.ptp(clock.locate(times)[0]) / 2


def _grid(times: np.ndarray, step: Step, binned: bool) -> Clock:
    clock, halves = Clock(step.seconds, binned=binned), step.seconds == MONTH / 2
    if step.months or halves:
        return clock._replace(second_day=16 * halves) if binned else _in_months(clock, times)
    monday = (7 - ANCHOR_WEEKDAY) * DAY
    return clock._replace(offset=monday % step.seconds if binned else _offset(times, step.seconds))


def _in_months(clock: Clock, times: np.ndarray) -> Clock:
    """With the days of the month, and any rule for weekends, that give most of these times."""
    if months := clock.step.months:
        # In UTC a month may begin on the day before, and a payday may move into another month.
        def distinct(shift: float) -> int:
            return int(np.bincount(np.unique(_months(times + shift)) % months).max())

        shift = float(max([0, MONTH_SLACK, -MONTH_SLACK], key=distinct))
        inside = times[_months(times + shift) == _months(times)]
        inside = inside if len(inside) else times
        month, day = _commonest(_months(times + shift) % months), _commonest(days_of_month(inside))
        clock = clock._replace(month=month, day=day, offset=_commonest(inside % DAY), shift=shift)
        days = [day, 1, 8, 15, 22, 31]
    else:
        counts = np.bincount(days_of_month(times), minlength=32)
        commonest = int(counts.argmax())
        apart = np.flatnonzero(np.abs(np.abs(np.arange(32) - commonest) - 15) < 3)
        day, second = sorted([commonest, int(max(apart[apart > 0], key=counts.__getitem__))])
        shift, days = float((8 - day) * DAY), [day]
        clock = clock._replace(
            day=day, second_day=second, offset=_commonest(times % DAY), shift=shift
        )

    weekdays = np.unique((times // DAY + 3) % 7)  # 1970 began on a Thursday.
    mask = "".join("01"[day in weekdays] for day in range(7)) if len(weekdays) == 1 else WORKDAYS
    if clock.has_on_grid(times).all() or (mask == WORKDAYS and weekdays.max() > 4):
        return clock
    rules = itertools.product(days, ["backward", "forward"])
    rolled = (clock._replace(day=day, roll=roll, roll_days=mask) for day, roll in rules)
    return max([clock, *rolled], key=lambda each: int(each.has_on_grid(times).sum()))


def _offset(times: np.ndarray, seconds: float) -> float:
    phases = ((times - ANCHOR) % seconds).round(6) % seconds
    if np.mean(phases == (commonest := _commonest(phases))) > 0.3:
        return commonest
    # Rows that come a little early or late. The rounding keeps the grid still as more come.
    turns = np.angle(np.exp(2j * np.pi * phases / seconds).mean()) / (2 * np.pi)
    return float(round(4 * turns) % 4 / 4 * seconds)


def _with_closures(clock: Clock, times: np.ndarray, sums: bool) -> Clock:
    slots_a_day = round(DAY / clock.seconds)
    day, slot = np.divmod(np.unique(clock.locate(times)[0]), slots_a_day)
    days = np.unique(day)
    if len(days) < 4 or slots_a_day > DAY:
        return clock

    weeks_ago = (days[-1] - day) // 7
    weekdays = _in_use(day % 7, 7, weeks_ago, sums)
    closed = {(day + ANCHOR_WEEKDAY) % 7 for day in np.flatnonzero(~weekdays).tolist()}
    # One absent weekend is evidence enough. Any other day has to be absent twice.
    if closed and days[-1] - days[0] >= (7 if closed == {5, 6} else 14):
        clock = clock._replace(open_days=tuple(np.flatnonzero(weekdays).tolist()))

    slots = _in_use(slot, slots_a_day, weeks_ago, sums)
    # Steps that are absent by chance do not make up half an hour on end.
    starts = np.flatnonzero(slots)
    lengths = np.diff(starts, append=starts[0] + slots_a_day)
    lengths[(lengths - 1) * clock.seconds >= HOUR / 2] = 1
    if lengths.sum() < slots_a_day:
        within = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
        opened = np.sort((np.repeat(starts, lengths) + within) % slots_a_day)
        clock = clock._replace(open_slots=tuple(opened.tolist()))
    return clock


def _in_use(values: np.ndarray, length: int, weeks_ago: np.ndarray, sums: bool) -> np.ndarray:
    """Which weekdays, or which steps of a day, are open."""
    counts, opening, closing = (
        np.bincount(values[weeks_ago < weeks], minlength=length)
        for weeks in (math.inf, OPENING_WEEKS, CLOSING_WEEKS)
    )
    if sums:  # No row may be lost, and few rows are no sign of being closed.
        return (counts > 0) | (counts[counts > 0].mean() < OPENING_WEEKS)
    has_opened = opening > max(opening.max(), OPENING_WEEKS) / 2
    has_closed = (closing == 0) & (closing.max() >= CLOSING_WEEKS - 1)
    return ((counts > RARE * counts.max()) | has_opened) & ~has_closed


def _commonest(values: np.ndarray) -> Any:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[np.argmax(counts)].item()


def _months(times: np.ndarray) -> np.ndarray:
    return as_dates(times).astype("M8[M]").astype(np.int64)


def _runs(numbers: list[int], names: list[str]) -> list[str]:
    starts = [i for i, number in enumerate(numbers) if number - 1 not in numbers[i - 1 : i]]
    runs = (names[start:stop] for start, stop in zip(starts, [*starts[1:], None], strict=True))
    return [run[0] if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
