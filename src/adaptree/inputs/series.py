"""One column of any library, as a kind and floats."""

import sys
from typing import Any

import numpy as np

from adaptree.inputs.kinds import CATEGORY, DATETIME, NUMBER
from adaptree.inputs.labels import label_code
from adaptree.inputs.values import encode_all, seconds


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
