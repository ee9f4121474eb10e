"""Each row's time, as seconds since 1970 on the local clock."""

from typing import Any

import numpy as np

from adaptree.errors import InputError
from adaptree.inputs.kinds import CATEGORY, DATETIME, NUMBER
from adaptree.inputs.rows import NOTHING, read_rows

LATEST = 253_402_300_800.0  # The year 10,000. Larger numbers are not seconds.
NOT_A_TIME = "a time must be a date or a number of seconds"


def read_times(time: Any, count: int, *indexed: Any) -> np.ndarray:
    """Dates, periods or seconds. None means the dates in the pandas index of one of `indexed`."""
    if time is None:
        indexes = (getattr(each, "index", None) for each in indexed)
        time = next((index for index in indexes if _is_dated(index)), None)
        if time is None:
            return NOTHING
    if isinstance(time, str) or np.ndim(time) != 1:
        raise InputError(f"expected one time for each row, such as frame['date'], not {time!r:.60}")
    if len(time) != count:
        raise InputError(f"there are {count:,} rows but {len(time):,} times")
    try:
        rows = read_rows({"time": _plain(time)})
    except InputError as error:
        raise InputError(f"in the time, {error.problem}", error.row) from None
    if rows.kinds[0] not in (NUMBER, DATETIME) and not np.isnan(rows.values).all():
        remedy = ": parse it first, for example with pandas.to_datetime"
        raise InputError(NOT_A_TIME + remedy * (rows.kinds[0] == CATEGORY), 0)
    return check_times(rows.values[:, 0])


def check_times(seconds: np.ndarray) -> np.ndarray:
    if not (usable := np.abs(seconds) < LATEST).all():
        row = int(np.argmin(usable))
        if np.isnan(seconds[row]):
            raise InputError("the time is missing", row)
        raise InputError(f"{NOT_A_TIME}, and {seconds[row]:g} is too large for seconds", row)
    return seconds


def as_dates(seconds: Any) -> Any:
    return np.round(np.multiply(seconds, 1e6)).astype(np.int64).astype("M8[us]")


def _is_dated(index: Any) -> bool:
    return type(index).__name__ in ("DatetimeIndex", "PeriodIndex")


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
