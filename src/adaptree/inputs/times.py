"""Each row's time, as seconds since 1970 on the local clock."""

import datetime as dt
import re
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
DATED_INDEXES = ("DatetimeIndex", "PeriodIndex")
NOT_A_TIME = "a time must be a date or a number of seconds"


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
    return _seconds(rows.kinds[0], rows.values[:, 0])


def index_times(values: Any) -> np.ndarray:
    """Those of a pandas index of dates or periods, unchecked. Empty if there is no such index."""
    if type(index := getattr(values, "index", None)).__name__ not in DATED_INDEXES:
        return NOTHING
    return read_rows({"time": _plain(index)}).values[:, 0]


def check_times(seconds: np.ndarray) -> np.ndarray:
    if not (usable := np.abs(seconds) < LATEST).all():
        row = int(np.argmin(usable))
        if np.isnan(seconds[row]):
            raise InputError("the time is missing", row)
        raise InputError(f"{NOT_A_TIME}, and {seconds[row]:g} is too large for seconds", row)
    return seconds


def as_dates(seconds: Any) -> Any:
    return np.round(np.multiply(seconds, 1e6)).astype(np.int64).astype("M8[us]")


def _seconds(kind: int, values: np.ndarray) -> np.ndarray:
    if kind not in (NUMBER, DATETIME) and not np.isnan(values).all():
        remedy = ": parse it first, for example with pandas.to_datetime"
        raise InputError(NOT_A_TIME + remedy * (kind == CATEGORY), 0)
    return check_times(values)


def _from_text(text: Any) -> Any:
    """Only ISO 8601, which has one reading."""
    try:
        return dt.datetime.fromisoformat(text + "-01" * (len(text) == len("2024-01")))
    except (TypeError, ValueError):
        return text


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
