"""Decide which kind a column is, from its first values or from the type that it is stored as."""

import polars as pl

from adaptree.tables import dates, numbers
from adaptree.tables.base import Kind

BOOLEANS = {"true": True, "false": False}


def inferred_kind(sample: pl.Series, unit: str | None) -> Kind:
    """Half of the values decide, so that a stray word is reported and does not make a category."""
    half = len(sample) / 2
    if kind := kind_of_digits(sample):
        return kind
    if numbers.count_numbers(sample, unit) >= half:
        return Kind.NUMBER
    if sample.str.to_lowercase().is_in(list(BOOLEANS)).all():
        return Kind.BOOLEAN
    return dates.temporal_kind(sample) or Kind.CATEGORY


def kind_of_digits(sample: pl.Series) -> Kind | None:
    """The kind of values that can be read as numbers, but are none."""
    if numbers.are_codes(sample):
        return Kind.CATEGORY
    is_long = sample.count() and (sample.str.len_bytes() >= 10).all()
    return Kind.DATETIME if is_long and dates.are_stamps(sample.drop_nulls()) else None


def native_kind(values: pl.Series) -> Kind:
    if values.dtype.is_numeric():
        return Kind.NUMBER
    kinds = (kind for kind, dtype in dates.DTYPES.items() if dtype == values.dtype)
    return next(kinds, Kind.BOOLEAN)


def as_text(values: pl.Series) -> pl.Series:
    """As a text file would have them, where 3 and 3.0 are the same category."""
    if values.dtype.is_nested() or values.dtype in (pl.Binary, pl.Duration):
        return pl.Series([None if v is None else str(v) for v in values.to_list()], dtype=pl.String)
    text = values.cast(pl.String)
    return text.str.strip_suffix(".0") if values.dtype.is_float() else text
