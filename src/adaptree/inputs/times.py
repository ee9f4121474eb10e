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

MINUTE, HOUR, DAY, WEEK = 60, 3600, 86_400, 604_800
LATEST = 253_402_300_800.0  # The year 10,000. Larger numbers are not seconds.
# A column's name that is all of these words is the time's. One that has any of them may be.
TIME_NAME = re.compile(
    r"((date|time|stamp|epoch|unix|year|month|day|period|datum"
    r"|(?<![a-z])[td]s(?![a-z])|(?<=_)(at|dt|t)\b)[ _/]*)+",
    re.IGNORECASE,
)
DATE_NAME = re.compile(r"(?<!up)dat(e|um)|^day$", re.IGNORECASE)
DATED_INDEXES = ("DatetimeIndex", "PeriodIndex")
NOT_A_TIME = "a time must be a date or a number of seconds"

_MONTHS = ("january", "february", "march", "april", "may", "june", "july", "august")
_MONTHS += ("september", "october", "november", "december")  # type: ignore[assignment]
_YEAR, _PART = r"(?P<year>\d{4})", r"(?P<part>[qhm]\d\d?|[a-z]{3,9})\.?"
_PERIODS = [re.compile(f"{a}[-/, ]*{b}") for a, b in ((_YEAR, _PART), (_PART, _YEAR))]


class Times(np.ndarray):
    """Seconds that remember how they were given, through any selection of rows."""

    zone: str | None = None
    are_numbers = False  # If so, only the series that they belong to can tell what they stand for.
    is_named_date = False
    numbering: str | None = None  # That of the numbers which they have already been read from.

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
    return others, _seconds(rows.kinds[place], rows.values[:, place], time)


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
    return _seconds(rows.kinds[0], rows.values[:, 0], getattr(time, "name", ""), _zone_of(time))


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


def _seconds(kind: int, values: np.ndarray, name: Any, zone: str | None = None) -> np.ndarray:
    if kind not in (NUMBER, DATETIME) and not np.isnan(values).all():
        remedy = ": parse it first, for example with pandas.to_datetime"
        raise InputError(NOT_A_TIME + remedy * (kind == CATEGORY), 0)
    times = check_times(values).view(Times)
    times.zone, times.are_numbers = zone, kind == NUMBER
    times.is_named_date = bool(DATE_NAME.search(str(name)))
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
