"""Arrays, lists, dicts and data frames, checked and turned into one matrix of floats."""

import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from adaptree.errors import InputError
from adaptree.inputs.kinds import MISSING, NUMBER
from adaptree.inputs.sparse import SparseValues, is_sparse
from adaptree.inputs.values import INFINITE, encode, encode_column, unwrap

Name = str | int
NOTHING = np.empty(0)


class Rows(NamedTuple):
    """Checked inputs that belong to no model yet. Every model takes them in place of X."""

    names: tuple[Name, ...]
    kinds: tuple[int, ...]
    values: np.ndarray  # (rows, columns) of float64, C-contiguous; NaN where missing.
    by_position: bool

    def take(self, index: slice | np.ndarray) -> "Rows":
        values = self.values[index] if isinstance(index, slice) else self.values.take(index, axis=0)
        return Rows(self.names, self.kinds, values, self.by_position)


def read_row(x: Any) -> Rows:
    """One row: a mapping or a pandas Series by name, or a sequence by position."""
    if isinstance(x, Rows):
        return x
    if is_sparse(x) and x.shape[0] == 1:
        return read_rows(x)
    if hasattr(x, "tocsr") and x.ndim == 1:
        x = x.toarray()
    by_position = not hasattr(x, "items")
    if not by_position:
        names, cells = _names(x.keys()), x.values() if isinstance(x, Mapping) else x
    elif _is_sequence(x) and getattr(x, "ndim", 1) == 1:
        cells = x.tolist() if isinstance(x, np.ndarray) and x.dtype.kind == "f" else x
        names = tuple(range(len(cells)))
    else:
        raise InputError(f"a row must be a mapping or a flat sequence, not {_describe(x)}")
    kinds, numbers = [NUMBER] * len(names), list(cells)
    for place, cell in enumerate(numbers):
        if type(cell) is not float or not math.isfinite(cell):
            try:
                kinds[place], numbers[place] = encode(cell)
            except InputError as error:
                raise InputError(error.problem, column=names[place]) from None
    return Rows(names, tuple(kinds), np.array([numbers], np.float64), by_position)


def has_fields(x: Any) -> bool:
    """Whether this is a named tuple, such as `itertuples` gives, or a row of Spark."""
    return isinstance(x, tuple) and (hasattr(x, "_fields") or hasattr(x, "__fields__"))


def by_fields(x: Any) -> dict[str, Any]:
    row = x._asdict() if hasattr(x, "_fields") else x.asDict()
    if type(x).__name__ == "Pandas":
        if any(name.startswith("_") for name in row):
            raise InputError("itertuples has renamed a column: use iterrows or to_dict")
        row.pop("Index", None)
    return row


def read_rows(X: Any, keep_sparse: bool = False) -> Rows:
    """Many rows: a matrix, a data frame, a mapping of columns, or a sequence of rows.

    With `keep_sparse`, the values of a sparse matrix are `SparseValues`.
    """
    if isinstance(X, Rows):
        return X
    if isinstance(X, np.ndarray):
        return _from_array(X)
    if is_sparse(X):
        sparse: Any = SparseValues.checked(X)
        values = sparse if keep_sparse else sparse.dense()
        return Rows(tuple(range(X.shape[1])), (NUMBER,) * X.shape[1], values, True)
    if isinstance(X, Mapping):
        return _from_columns(list(X), list(X.values()))
    if not isinstance(X, list | tuple):
        if (rows := _from_frame(X)) is not None:
            return rows
        if hasattr(X, "__array__"):
            return _from_array(np.asarray(X))
        if isinstance(X, str | bytes) or not isinstance(X, Iterable):
            raise InputError(f"X must be an array, a data frame or rows, not {_describe(X)}")
    return _from_records(list(X))


def read_numbers(values: Any, what: str, count: int) -> np.ndarray:
    """One finite or missing number for each row. `what` is "target" or "weight"."""
    if hasattr(values, "columns"):
        values = read_rows(values).values
    if isinstance(values, np.ndarray) and values.shape[1:] == (1,):
        values = values[:, 0]
    if not _is_sequence(values) or getattr(values, "ndim", 1) != 1:
        raise InputError(f"expected one {what} for each row, not {_describe(values)}")
    if len(values) != count:
        raise InputError(f"there are {count:,} rows but {len(values):,} {what}s")
    try:
        kind, numbers = encode_column(unwrap(values), None)
        _refuse_infinity(numbers[:, None], [None])
    except InputError as error:
        raise InputError(f"in the {what}, {error.problem}", error.row) from None
    if kind not in (NUMBER, MISSING):
        raise InputError(f"the {what} must be a number", int(np.argmax(~np.isnan(numbers))))
    return numbers


def read_weights(w: Any, count: int) -> np.ndarray:
    """The rows' weights; empty, which kernels read as ones, if none are given."""
    if w is None:
        return NOTHING
    weights = read_numbers(w if _is_sequence(w) else [w] * count, "weight", count)
    if not (weights >= 0).all():
        row = int(np.argmin(weights >= 0))
        raise InputError(f"the weight must be 0 or more, not {weights[row]}", row)
    return weights


def read_delays(delay: Any, count: int) -> np.ndarray:
    """One for each row, 0 or more and perhaps infinite; empty if none is given."""
    if delay is None:
        return NOTHING
    given = np.asarray(delay)
    if given.dtype.kind not in "fiu" or given.shape not in ((), (count,)):
        wanted = f"a number of rows, or one for each of the {count:,} rows"
        raise InputError(f"delay must be {wanted}, not {_describe(delay)}")
    if not (valid := given >= 0).all():
        row = int(np.argmin(valid)) if given.ndim else None
        raise InputError(f"delay must be 0 or more, not {given.flat[row or 0]}", row)
    return np.full(count, given, np.float64)


def read_outcome(y: Any, w: Any) -> tuple[np.ndarray, np.ndarray]:
    """The target and the weight of one row that is to be learned."""
    if type(y) is float and math.isfinite(y) and type(w) is float and w == 1:
        return np.array([y]), NOTHING
    try:
        target, weight = read_numbers([y], "target", 1), read_weights([1 if w is None else w], 1)
    except InputError as error:
        raise error.at(None) from None
    if np.isnan(target[0]):
        raise InputError("the target is missing, so there is nothing to learn")
    return target, weight


def _from_array(X: np.ndarray) -> Rows:
    if X.dtype.names and X.ndim == 1:
        return _from_columns(X.dtype.names, [X[name] for name in X.dtype.names])
    if X.ndim != 2:
        raise InputError(
            f"X must have one row for each example, not shape {X.shape}: "
            "X.reshape(-1, 1) is one input, and X.reshape(1, -1) one row"
        )
    names = tuple(range(X.shape[1]))
    if X.dtype.kind not in "fiub" or np.ma.isMaskedArray(X):
        return _from_columns(names, list(X.T), len(X), by_position=True)
    values = np.ascontiguousarray(X, np.float64)
    _refuse_infinity(values, names)
    return Rows(names, (NUMBER,) * len(names), values, True)


def _from_records(records: list[Any]) -> Rows:
    named = not records or hasattr(records[0], "items")
    for row, record in enumerate(records):
        if not _is_sequence(record) or hasattr(record, "items") != named:
            wanted = "a mapping" if named else "a sequence"
            raise InputError(f"expected {wanted} of inputs, not {_describe(record)}", row)
        if not named and len(record) != len(records[0]):
            raise InputError(f"it has {len(record)} values, but row 0 has {len(records[0])}", row)
    if named:
        keys = list(dict.fromkeys(key for record in records for key, _ in record.items()))
        columns: list[Any] = [[record.get(key) for record in records] for key in keys]
        return _from_columns(keys, columns, len(records))
    columns = list(zip(*records, strict=True))
    return _from_columns(range(len(columns)), columns, len(records), by_position=True)


def _from_frame(X: Any) -> Rows | None:
    import narwhals  # Here, since it is slow to import and many users have no frames.

    if hasattr(X, "iloc") and hasattr(X, "columns"):
        _names(X.columns)  # Narwhals refuses repeated names too, but less plainly.
    if type(X).__name__ == "RecordBatch":
        X = sys.modules["pyarrow"].table(X)
    frame = narwhals.from_native(X, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        raise InputError("X is a lazy frame: collect it first, whole or in batches")
    if not isinstance(frame, narwhals.DataFrame):
        return None
    return _from_columns(frame.columns, list(frame.iter_columns()), len(frame))


def _from_columns(
    keys: Iterable[Any], columns: list[Any], count: int | None = None, by_position: bool = False
) -> Rows:
    names, kinds = _names(keys), []
    for name, column in zip(names, columns, strict=True):
        if not _is_sequence(column):
            raise InputError("expected a column; for one row use the _one methods", column=name)
        count = len(column) if count is None else count
        if len(column) != count:
            raise InputError(f"it has {len(column)} rows, but others have {count}", column=name)
    values = np.empty((len(names), count or 0))
    for place, name in enumerate(names):
        kind, values[place] = encode_column(unwrap(columns[place]), name)
        kinds.append(kind)
    _refuse_infinity(values.T, names)
    return Rows(names, tuple(kinds), np.ascontiguousarray(values.T), by_position)


def _refuse_infinity(values: np.ndarray, names: Sequence[Name | None]) -> None:
    infinite = np.isinf(values)
    if infinite.any():
        row, place = np.argwhere(infinite)[0]
        raise InputError(INFINITE, int(row), names[place])


def _names(keys: Iterable[Any]) -> tuple[Name, ...]:
    """Names are text or whole numbers, so that they can be saved."""
    names = tuple(
        [k if type(k) is str else int(k) if isinstance(k, Integral) else str(k) for k in keys]
    )
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise InputError("two columns have this name", column=repeated)
    return names


def _is_sequence(value: Any) -> bool:
    sized = hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0
    return sized and not isinstance(value, str | bytes | set | frozenset)


def _describe(value: Any) -> str:
    return f"shape {value.shape}" if getattr(value, "shape", ()) else type(value).__name__
