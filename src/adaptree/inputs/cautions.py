"""Warnings about inputs that are valid, but probably not what was meant."""

import inspect
import re
import warnings
from typing import Any

from adaptree.inputs.kinds import DATETIME

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR, _PART = r"(1[89]|2[01])\d\d", r"[0-3]?\d"
_DAYS = (
    rf"{_YEAR}[-/.]{_PART}[-/.]{_PART}",
    rf"{_YEAR}-(0[1-9]|1[0-2])",
    rf"{_PART}[-/.]{_PART}[-/.]{_YEAR}",
    rf"{_PART}/{_PART}/\d\d",
    rf"{_PART}[- ]{_MONTH}[- ]({_YEAR}|\d\d)",
    rf"{_MONTH} {_PART},? {_YEAR}",
)
_DATE = re.compile(rf"({'|'.join(_DAYS)})([T ]\d\d?:\d\d.*)?", re.IGNORECASE)


def is_date_text(value: Any) -> bool:
    return isinstance(value, str) and _DATE.fullmatch(value) is not None


def are_dates(column: Any) -> bool:
    """Whether a column has text, and all of it looks like dates."""
    texts = (cell for cell in column if isinstance(cell, str))
    return is_date_text(next(texts, None)) and all(map(is_date_text, set(texts)))


def caution_of_order(X: Any, **outcomes: Any) -> None:
    """Warn if pandas would pair these targets or weights with other rows of X than we do."""
    if (own := _index(X)) is None:
        return
    for name, values in outcomes.items():
        index = _index(values)
        if index is None or len(index) != len(own) or index.equals(own):
            continue
        if index.isin(own).all() and own.isin(index).all():
            _warn(
                f"{name} has the index of X in another order, but rows are matched by position. "
                f"To match them by index, pass {name}.loc[X.index]."
            )


def caution_of_dates(X: Any, rows: Any, given: set[str]) -> None:
    """Warn of dates that will not be learned as dates. `given` keeps the warnings made so far."""
    messages = [
        f"The column {name!r} holds dates as text, so each is learned as a category. "
        "Parse it first, for example with pandas.to_datetime."
        for name in rows.date_texts
    ]
    index = _index(X) if hasattr(X, "columns") and DATETIME not in rows.kinds else None
    if index is not None and any(map(_holds_dates, getattr(index, "levels", [index]))):
        messages.append(
            "The only dates of X are in its index, which is not an input. "
            "To learn from the hour, the weekday and the season, pass X.reset_index()."
        )
    for message in messages:
        if message not in given:
            _warn(message)
            given.add(message)


def _index(values: Any) -> Any:
    return values.index if hasattr(values, "iloc") else None


def _holds_dates(index: Any) -> bool:
    return index.dtype.kind == "M" or index.inferred_type in ("date", "datetime", "period")


def _warn(message: str) -> None:
    """The warning points at the first caller outside this package."""
    frame, level, package = inspect.currentframe(), 1, __name__.partition(".")[0]
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
