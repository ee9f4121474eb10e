"""Warnings about inputs that are valid, but probably not what was meant."""

import re
from typing import Any

import numpy as np

from adaptree.errors import warn
from adaptree.inputs.kinds import CATEGORY, DATETIME
from adaptree.inputs.rows import Name, Rows
from adaptree.inputs.values import Labels, unwrap

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR, _PART = r"(1[89]|2[01])\d\d", r"[0-3]?\d"
_DAYS = (
    rf"{_YEAR}[-/.]{_PART}[-/.]{_PART}",
    rf"{_PART}[-/.]{_PART}[-/.]{_YEAR}",
    rf"{_PART}/{_PART}/\d\d",
    rf"{_PART}[- ]?{_MONTH}[- ]?({_YEAR}|\d\d)",
    rf"{_MONTH} {_PART},? {_YEAR}",
    rf"{_YEAR}[01]\d[0-3]\d[T:_]\d{{4,6}}Z?",
    # Months, quarters and weeks.
    rf"{_YEAR}([-/]|[- ]?M)(0[1-9]|1[0-2])|(0?[1-9]|1[0-2])[-/]{_YEAR}",
    rf"{_MONTH}[-/, ']*({_YEAR}|\d\d)|{_YEAR}[-/ ]{_MONTH}",
    rf"{_YEAR}[- ]?(Q[1-4]|W[0-5]?\d(-?[1-7])?)|Q[1-4][-/ ]{_YEAR}",
)
_DATE = re.compile(
    rf"((mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?({'|'.join(_DAYS)})((T|,? )\d\d?:\d\d.*)?",
    re.IGNORECASE,
)


def caution_of_order(X: Any, **outcomes: Any) -> None:
    """Warn if pandas would pair these targets or weights with other rows of X than we do."""
    if (own := _index(X)) is None:
        return
    for name, values in outcomes.items():
        index = _index(values)
        if index is None or len(index) != len(own) or index.equals(own):
            continue
        if index.isin(own).all() and own.isin(index).all():
            warn(
                f"{name} has the index of X in another order, but rows are matched by position. "
                f"To match them by index, pass {name}.loc[X.index]."
            )


def caution_of_dates(X: Any, rows: Rows, checked: set[Name | None]) -> None:
    """Warn of dates that will not be learned as dates. `rows` is what was read from X.

    `checked` gathers the columns that need no second look, with None for the index.
    """
    for name, kind in zip(rows.names, rows.kinds, strict=True):
        if kind == CATEGORY and name not in checked:
            if _are_dates(_column(X, name)):
                warn(
                    f"The column {name!r} holds dates as text, so each is learned as a category. "
                    "Parse it first, for example with pandas.to_datetime."
                )
            checked.add(name)
    index = _index(X) if hasattr(X, "columns") and DATETIME not in rows.kinds else None
    levels = [] if index is None or None in checked else getattr(index, "levels", [index])
    if any(map(_holds_dates, levels)):
        warn(
            "The only dates of X are in its index, which is not an input. "
            "To learn from the hour, the weekday and the season, pass X.reset_index()."
        )
        checked.add(None)


def _column(X: Any, name: Name) -> Any:
    """Nothing, if X cannot be asked again or spells the name otherwise."""
    try:
        if isinstance(X, list | tuple) or (isinstance(X, np.ndarray) and X.ndim == 2):
            return [row.get(name) if hasattr(row, "get") else row[name] for row in X]
        return list(column) if type(column := unwrap(X[name])) is not Labels else []
    except (LookupError, TypeError):
        return []


def _are_dates(column: list[Any]) -> bool:
    texts = {cell for cell in column if isinstance(cell, str)}
    return bool(texts) and all(map(_DATE.fullmatch, texts))


def _index(values: Any) -> Any:
    return values.index if hasattr(values, "iloc") else None


def _holds_dates(index: Any) -> bool:
    return index.dtype.kind == "M" or index.inferred_type in ("date", "datetime", "period")
