"""One value of any Python type, as a kind and a float."""

import datetime as dt
import math
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from adaptree.errors import InputError
from adaptree.inputs.kinds import CATEGORY, DATETIME, KIND_WORDS, MISSING, NUMBER, TIME
from adaptree.inputs.labels import label_code, text_code

INFINITE = "infinity is not a usable value; use NaN or None for a missing one"

_FEW = 16  # Values past which it pays to hash each distinct text once.
_EPOCH = dt.datetime(1970, 1, 1)
_MICROSECOND = dt.timedelta(microseconds=1)


def encode(value: Any) -> tuple[int, float]:
    """Booleans are the numbers 0 and 1, and a duration is its seconds."""
    if isinstance(value, str):
        return CATEGORY, text_code(value)
    if type(value) is np.ndarray and value.ndim == 0:
        return encode(value[()])
    if isinstance(value, np.datetime64 | np.timedelta64):
        kind = DATETIME if isinstance(value, np.datetime64) else NUMBER
        return MISSING if np.isnat(value) else kind, float(seconds(value))
    # pandas' types are known by name, since it may not be installed.
    name = type(value).__name__
    if value is None or value is np.ma.masked or name in ("NAType", "NaTType"):
        return MISSING, math.nan
    if isinstance(value, float | int | Real | Decimal | np.bool_):
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
        if math.isinf(number):
            raise InputError(INFINITE)
        return MISSING if math.isnan(number) else NUMBER, number
    if isinstance(value, dt.datetime):
        return DATETIME, clock_seconds(value)
    if isinstance(value, dt.date):
        return encode(dt.datetime.combine(value, dt.time()))
    if isinstance(value, dt.time):
        return TIME, encode(dt.datetime.combine(_EPOCH, value))[1]
    if isinstance(value, dt.timedelta):
        return NUMBER, value // _MICROSECOND / 1e6
    if name == "Period":
        return encode(value.to_timestamp())
    if name == "Interval":  # The label of a bin.
        return CATEGORY, label_code(value)
    if hasattr(value, "as_py"):  # Arrow's scalars.
        return encode(value.as_py())
    raise InputError(f"expected a number, text, a boolean, a date or a time, not {name}")


def clock_seconds(moment: dt.datetime) -> float:
    """Seconds since 1970 on the moment's own clock."""
    local = moment if moment.tzinfo is None else moment.replace(tzinfo=None)
    return (local - _EPOCH) // _MICROSECOND / 1e6


def seconds(values: Any) -> np.ndarray:
    """NumPy's moments or durations. As for Python's, whole microseconds count."""
    microseconds = values.astype(f"{values.dtype.char}8[us]").astype(np.int64)
    return np.where(np.isnat(values), np.nan, microseconds / 1e6)


def encode_all(values: Any, column: str | int | None) -> tuple[int, np.ndarray]:
    """The kind that all the values of a column share, and their floats."""
    if len(values) > _FEW and set(map(type, values)) in ({str}, {str, type(None)}):
        codes = {value: encode(value)[1] for value in set(values)}
        return CATEGORY, np.fromiter(map(codes.__getitem__, values), np.float64, len(values))
    kind, numbers = MISSING, []
    for row, value in enumerate(values):
        try:
            found, number = encode(value)
        except InputError as error:
            raise InputError(error.problem, row, column) from None
        if found not in (MISSING, kind):
            if kind != MISSING:
                raise InputError(f"{value!r:.60} is among {KIND_WORDS[kind]}", row, column)
            kind = found
        numbers.append(number)
    return kind, np.array(numbers, np.float64)
