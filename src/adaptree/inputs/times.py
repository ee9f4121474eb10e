"""Each row's time, as seconds since 1970 on the local clock."""

import contextlib
import datetime as dt
import functools
import re
import zoneinfo
from typing import Any

import numpy as np

from adaptree.errors import InputError
from adaptree.inputs.kinds import CATEGORY, DATETIME, NUMBER
from adaptree.inputs.rows import NOTHING, Rows, read_rows
from adaptree.inputs.values import clock_seconds

MINUTE, HOUR, DAY, WEEK = 60, 3600, 86_400, 604_800
LATEST = 253_402_300_800.0  # The year 10,000. Larger numbers are not seconds.
# A column's name that is all of these words is the time's. One that has any of them may be.
TIME_NAME = re.compile(
    r"((date|time|stamp|epoch|unix|year|month|day|period|datum"
    r"|(?<![a-z])[td]s(?![a-z])|(?<=_)(at|dt|t)\b)[ _/]*)+",
    re.IGNORECASE,
)
DATED_INDEXES = ("DatetimeIndex", "PeriodIndex")
NOT_A_TIME = "a time must be a date or a number of seconds"

# Numbers that stand for dates: each way's range, and the fewest distinct ones that show it. Those
# of ten digits are also seconds in the 2030s, and those of a quarter are also small counts.
NUMBERINGS = {
    "YYYYMM": (1800_00, 2200_00, 1),
    "YYYYWW": (1800_00, 2200_00, 1),
    "YYYYMMDD": (1800_00_00, 2200_00_00, 1),
    "YYYYMMDDHH": (1900_00_00_00, 2200_00_00_00, 25),
    "YYYYMMDDHHMM": (1800_00_00_00_00, 2200_00_00_00_00, 1),
    "YYYYQ": (1800_0, 2200_0, 5),
    "serial": (36_526, 51_136, 1),  # A spreadsheet's days from 2000 to 2039.
}
SERIAL_1970 = 25_569
_MONTHS = ("january", "february", "march", "april", "may", "june", "july", "august")
_MONTHS += ("september", "october", "november", "december")  # type: ignore[assignment]
_YEAR, _PART = r"(?P<year>\d{4})", r"(?P<part>[qhm]\d\d?|[a-z]{3,9})\.?"
_PERIODS = [re.compile(f"{a}[-/, ]*{b}") for a, b in ((_YEAR, _PART), (_PART, _YEAR))]


class Times(np.ndarray):
    """Seconds that remember how they were given, through any selection of rows."""

    zone: str | None = None
    are_numbers = False  # If so, only the series that they belong to can tell what they stand for.

    def __array_finalize__(self, source: Any) -> None:
        vars(self).update(getattr(source, "__dict__", {}))


def with_times(rows: Rows, time: Any) -> tuple[Rows, np.ndarray]:
    """`time` has dates, periods or seconds, or names the column that has. That is then no input."""
    if not isinstance(time, str):
        return rows, read_times(time, len(rows.values))
    if time not in rows.names:
        raise InputError(f"the time must be one for each row or a column's name, not {time!r:.60}")
    place = rows.names.index(time)
    names = rows.names[:place] + rows.names[place + 1 :]
    kinds = rows.kinds[:place] + rows.kinds[place + 1 :]
    others = Rows(names, kinds, np.delete(rows.values, place, axis=1), rows.by_position)
    return others, _seconds(rows.kinds[place], rows.values[:, place])


def read_times(time: Any, count: int) -> np.ndarray:
    if time is None:
        return NOTHING
    if np.ndim(time) != 1:
        raise InputError(f"expected one time for each row, not {time!r:.60}")
    if len(time) != count:
        raise InputError(f"there are {count:,} rows but {len(time):,} times")
    try:
        rows = read_rows({"time": _plain(time)})
        if rows.kinds[0] == CATEGORY:
            rows = read_rows({"time": list(map(_from_text, time))})
    except InputError as error:
        raise InputError(f"in the time, {error.problem}", error.row) from None
    return _seconds(rows.kinds[0], rows.values[:, 0], _zone_of(time))


def index_times(values: Any) -> np.ndarray:
    """Those of a pandas index of dates or periods, unchecked. Empty if there is no such index."""
    if type(index := getattr(values, "index", None)).__name__ not in DATED_INDEXES:
        return NOTHING
    times = read_rows({"time": _plain(index)}).values[:, 0].view(Times)
    times.zone = _zone_of(index)
    return times


def check_times(seconds: np.ndarray) -> np.ndarray:
    if not (usable := np.abs(seconds) < LATEST).all():
        row = int(np.argmin(usable))
        if np.isnan(seconds[row]):
            raise InputError("the time is missing", row)
        raise InputError(f"{NOT_A_TIME}, and {seconds[row]:g} is too large for seconds", row)
    return seconds


def as_dates(seconds: Any) -> Any:
    return np.round(np.multiply(seconds, 1e6)).astype(np.int64).astype("M8[us]")


def find_numbering(numbers: np.ndarray) -> str | None:
    """The way in which the first numbers of a series stand for dates, if they do."""
    distinct, shares = np.unique(np.asarray(numbers)), {}
    middle = distinct[len(distinct) // 2]
    for name, (lowest, highest, fewest) in NUMBERINGS.items():
        if lowest <= middle < highest and len(distinct) >= fewest:
            shares[name] = np.mean(~np.isnan(_as_seconds(distinct, name)))
    if (
        "serial" in shares and len(distinct) > 1
    ):  # Seconds of a day look alike, but not their steps.
        days = np.median(np.diff(distinct))
        shares["serial"] *= (
            days <= 1
            or days in (7, 14)
            or 28 <= days <= 31
            or 89 <= days <= 92
            or 365 <= days <= 366
        )
    # A few impossible ones are mistakes, for `from_numbers` to name.
    best = max(shares, key=lambda name: shares[name] - 0.1 * (name == "YYYYWW"), default=None)
    return best if best and shares[best] > 0.8 else None


def from_numbers(numbers: np.ndarray, numbering: str) -> np.ndarray:
    if (impossible := np.isnan(seconds := _as_seconds(np.asarray(numbers), numbering))).any():
        row = int(np.argmax(impossible))
        form = "a spreadsheet's serial numbers" if numbering == "serial" else numbering
        raise InputError(
            f"the times are dates written as {form}, but {numbers[row]:.12g} is none", row
        )
    return seconds


def _as_seconds(numbers: np.ndarray, numbering: str) -> np.ndarray:
    """NaN for a number that is no date."""
    if numbering == "serial":
        return np.where(abs(numbers) < 1e6, ((numbers - SERIAL_1970) * DAY).round(), np.nan)
    seconds = np.full(len(numbers), np.nan)
    for row, number in enumerate(numbers.tolist()):
        if number % 1 or len(digits := f"{number:.0f}") != len(numbering):
            continue
        year, rest = int(digits[:4]), [int(digits[i : i + 2]) for i in range(4, len(digits), 2)]
        with contextlib.suppress(ValueError):
            if numbering == "YYYYWW":
                moment = dt.datetime.fromisocalendar(year, rest[0], 1)
            else:
                month = 3 * rest[0] - 2 if numbering == "YYYYQ" else rest[0]
                day, hour, minute = rest[1:] + [1, 0, 0][len(rest) - 1 :]
                moment = dt.datetime(year, month, day, hour, minute)
            seconds[row] = clock_seconds(moment)
    return seconds


def is_repeated_hour(earlier: float, later: float, zone: str | None) -> bool:
    """Whether the zone's clock went through both times twice. With no zone, any will do."""
    if later - earlier >= 2 * HOUR or not 0 < later < LATEST - DAY:
        return False
    moments = as_dates([earlier, later]).tolist()

    def repeats(each: dt.tzinfo) -> bool:
        return all(each.utcoffset(m) > each.utcoffset(m.replace(fold=1)) for m in moments)  # type: ignore[operator]

    with contextlib.suppress(KeyError, ValueError, OSError):  # Not the name of a zone.
        if zone:
            return repeats(zoneinfo.ZoneInfo(zone))
    return any(map(repeats, _all_zones()))


@functools.cache
def _all_zones() -> list[dt.tzinfo]:
    return [zoneinfo.ZoneInfo(name) for name in zoneinfo.available_timezones()]


def _seconds(kind: int, values: np.ndarray, zone: str | None = None) -> np.ndarray:
    if kind not in (NUMBER, DATETIME) and not np.isnan(values).all():
        remedy = ": parse it first, for example with pandas.to_datetime"
        raise InputError(NOT_A_TIME + remedy * (kind == CATEGORY), 0)
    times = check_times(values).view(Times)
    times.zone, times.are_numbers = zone, kind == NUMBER
    return times


def _from_text(text: Any) -> Any:
    """Only what has one reading: ISO 8601, and periods such as January 2024 and 2024Q1."""
    if not isinstance(text, str):
        return text
    words = text.strip()
    with contextlib.suppress(ValueError):
        if match := re.fullmatch(r"(\d{4})(?:[-/](\d\d?))?", words):
            return dt.datetime(int(match[1]), int(match[2] or 1), 1)
        if match := next(filter(None, (each.fullmatch(words.lower()) for each in _PERIODS)), None):
            part = match["part"]
            if part[1:].isdigit():
                month = 1 + {"m": 1, "q": 3, "h": 6}[part[0]] * (int(part[1:]) - 1)
            else:
                month = 1 + [name.startswith(part) for name in _MONTHS].index(True)
            return dt.datetime(int(match["year"]), month, 1)
        return dt.datetime.fromisoformat(words)
    return text


def _zone_of(time: Any) -> str | None:
    """None for Python's fixed offsets, which say nothing of when they change."""
    if isinstance(time, list | tuple):
        zones = {getattr(each, "tzinfo", None) for each in time}
        zone = zones.pop() if len(zones) == 1 else None
        return None if zone is None or isinstance(zone, dt.timezone) else str(zone)
    kind = getattr(time, "dtype", None) or getattr(time, "type", None)
    kind = getattr(kind, "pyarrow_dtype", kind)
    zone = getattr(kind, "tz", None) or getattr(kind, "time_zone", None)
    return None if zone is None else str(zone)


def _plain(time: Any) -> Any:
    """A period stands for its start."""
    if type(time).__module__.startswith("pandas"):
        time = getattr(time, "array", time)
        if hasattr(time, "to_timestamp"):
            time = time.to_timestamp()
        return np.asarray(time.tz_localize(None) if hasattr(time, "tz_localize") else time)
    if isinstance(time, list | tuple):
        return [getattr(each, "start_time", each) for each in time]
    return time
