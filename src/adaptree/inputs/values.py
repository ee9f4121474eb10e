"""One value of any Python type, or one column of any library, as a kind and floats."""

import datetime as dt
import math
import sys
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
    since = (moment if moment.tzinfo is None else moment.replace(tzinfo=None)) - _EPOCH
    if since.microseconds:
        return since // _MICROSECOND / 1e6
    return since.days * 86400.0 + since.seconds  # The same, and quicker.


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


class Labels(list[Any]):
    """The values of a column that is declared to hold categories, with None for a missing one."""


def unwrap(column: Any) -> Any:
    """A library's column as an array or a list. Any other sequence is left as it is."""
    library = type(column).__module__.partition(".")[0]
    if library not in ("pandas", "polars", "pyarrow", "narwhals"):
        return column
    import narwhals  # Here, since it is slow to import and many users have no frames.

    native = narwhals.to_native(column, pass_through=True)
    library = type(native).__module__.partition(".")[0]
    if library == "polars" and getattr(native.dtype, "ext_name", str)().startswith("pandas."):
        native, library = native.to_arrow(), "pyarrow"
    if library == "pandas" and getattr(getattr(native.dtype, "pyarrow_dtype", None), "tz", None):
        # pandas 2 would give UTC, not the local time, once the zone is dropped.
        native, library = sys.modules["pyarrow"].array(native), "pyarrow"
    if library == "pyarrow":
        native = native if hasattr(native, "chunks") else sys.modules[library].chunked_array(native)
        if hasattr(native.type, "index_type"):
            return Labels(label for chunk in native.chunks for label in _decode(chunk))
        if getattr(native.type, "extension_name", "").startswith("pandas."):  # Such as periods.
            native, library = native.to_pandas(), "pandas"
    if library == "pandas":
        native = sys.modules[library].Series(native, copy=False)
        if (plain := _from_pandas(native)) is not None:
            return plain
    series = narwhals.from_native(native, series_only=True)
    dtype = series.dtype
    if isinstance(dtype, narwhals.Categorical | narwhals.Enum):
        pairs = zip(series.to_list(), series.is_null().to_list(), strict=True)
        return Labels(None if missing else value for value, missing in pairs)
    if dtype in (narwhals.Int128, narwhals.UInt128):
        series = series.cast(narwhals.Float64)
    if isinstance(dtype, narwhals.Datetime):
        return (series.dt.replace_time_zone(None) if dtype.time_zone else series).to_numpy()
    return series.to_numpy() if dtype.is_numeric() or dtype == narwhals.Date else series.to_list()


def encode_column(column: Any, name: str | int | None) -> tuple[int, np.ndarray]:
    """The kind and the floats of what `unwrap` returns."""
    if isinstance(column, Labels):
        codes = {label: np.nan if label is None else label_code(label) for label in set(column)}
        return CATEGORY, np.fromiter(map(codes.__getitem__, column), np.float64, len(column))
    if isinstance(column, np.ndarray) and not np.ma.isMaskedArray(column):
        if column.dtype.kind in "fiub":
            return NUMBER, np.ascontiguousarray(column, np.float64)
        if column.dtype.kind in "mM":
            return DATETIME if column.dtype.kind == "M" else NUMBER, seconds(column)
    return encode_all(column, name)


def _decode(chunk: Any) -> list[Any]:
    """The labels of an Arrow dictionary array."""
    known = chunk.dictionary
    from_pandas = hasattr(known.type, "extension_name")
    labels = known.to_pandas().tolist() if from_pandas else known.to_pylist()
    return [None if index is None else labels[index] for index in chunk.indices.to_pylist()]


def _from_pandas(series: Any) -> Any:
    """The types that Narwhals does not know, or reads differently beside a missing value."""
    match type(series.dtype).__name__:
        case "CategoricalDtype":
            labels = [*series.cat.categories.tolist(), None]
            return Labels(map(labels.__getitem__, series.cat.codes.tolist()))
        case "PeriodDtype":
            return series.dt.to_timestamp().to_numpy()
        case "SparseDtype":
            return series.to_numpy()
    return None
