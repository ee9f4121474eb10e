"""The keys of a batch, checked, and the rows that belong to each."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np

from adaptree.errors import InputError

Key = str | int


def group_rows(column: np.ndarray | list[Any]) -> dict[Key, np.ndarray]:
    """Each key's row numbers, with the keys checked, and in order of arrival."""
    return {check_key(column[rows[0]], int(rows[0])): rows for rows in equal_rows(column)}


def equal_rows(column: np.ndarray | list[Any]) -> list[np.ndarray]:
    """The row numbers of each distinct value, in order of arrival."""
    codes = _number(column)
    # NumPy sorts 16 bits in linear time.
    narrow = codes.astype(np.uint16) if codes.max(initial=0) < 1 << 16 else codes
    order = np.argsort(narrow, kind="stable")
    edges = np.unique(np.append(0, np.bincount(codes).cumsum())).tolist()
    return sorted((order[start:stop] for start, stop in pairwise(edges)), key=lambda g: g[0])


def check_key(key: Any, row: int | None = None) -> Key:
    """Keys are text or whole numbers, so that they can be saved."""
    if type(key) is str or type(key) is int:
        return key
    if isinstance(key, str):
        return str(key) if type(key) is np.str_ else str.__str__(key)
    if isinstance(key, Integral | np.bool_) and not isinstance(key, np.timedelta64):
        return int(key)
    if isinstance(key, float | np.floating) and key.is_integer():
        return int(key)
    if key is None or str(key) in ("nan", "<NA>"):
        raise InputError("the key is missing", row)
    raise InputError(f"a key must be text or a whole number, not {key!r:.60}", row)


def read_keys(keys: Any) -> np.ndarray | list[Any]:
    if hasattr(keys, "to_pylist"):
        keys = keys.to_pylist()
    elif hasattr(keys, "to_list"):  # As an array, whole numbers beside a gap would be rounded.
        whole = str(keys.dtype).lower().startswith(("int", "uint"))
        keys = array if whole and (array := keys.to_numpy()).dtype.kind in "iu" else keys.to_list()
    flat = len(getattr(keys, "shape", [0])) == 1
    if not flat or isinstance(keys, str | bytes | Mapping | set) or not isinstance(keys, Iterable):
        raise InputError(f"expected one key for each row, not {type(keys).__name__}")
    if isinstance(keys, np.ndarray):
        return keys if keys.dtype.kind in "iumM" and type(keys) is np.ndarray else keys.tolist()
    return keys if isinstance(keys, list) else list(keys)


def _number(column: np.ndarray | list[Any]) -> np.ndarray:
    """A small whole number for each row, the same just where the key is the same."""
    if isinstance(column, np.ndarray):
        if len(column) and column.dtype.kind in "iu":
            low, high = int(column.min()), int(column.max())
            if high - low < len(column) and high < 1 << 63:
                return np.subtract(column, low, dtype=np.int64)
        return np.unique(column, return_inverse=True)[1]
    codes = _Codes()
    try:
        return np.fromiter(map(codes.__getitem__, column), np.int64, len(column))
    except TypeError:  # A key that cannot be hashed: find its row.
        for row, key in enumerate(column):
            check_key(key, row)
        raise


class _Codes(dict[Any, int]):
    def __missing__(self, key: Any) -> int:
        self[key] = len(self)
        return self[key]
