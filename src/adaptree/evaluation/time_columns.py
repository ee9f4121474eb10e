"""The columns that tell a row's time: finding them, reading them, and writing times as they do."""

import calendar
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from adaptree.errors import InputError
from adaptree.evaluation.chunks import from_timestamps
from adaptree.inputs import date_numbers
from adaptree.inputs.date_numbers import DIGITS, PARTS, SERIAL, SERIAL_OF_1970, Parts
from adaptree.inputs.kinds import CATEGORY, DATETIME, KIND_WORDS, MISSING, NUMBER, TIME
from adaptree.inputs.labels import text_code
from adaptree.inputs.rows import Rows
from adaptree.inputs.times import DATE_NAME, DAY, HOUR, TIME_NAME, as_dates
from adaptree.option_names import option
from adaptree.tables import Table

SMALLEST_TIMESTAMP = 1e8  # In 1973.
MONTH_NAMES = {
    text_code(spell(name)): (number, spell(name))
    for names in (calendar.month_name, calendar.month_abbr)
    for number, name in enumerate(names)
    for spell in (str, str.lower, str.upper)
}


class Times(NamedTuple):
    names: list[str]
    seconds: np.ndarray  # Or plain numbers, such as years. NaN where missing.
    to_columns: Callable[[np.ndarray], Sequence[np.ndarray]]  # From seconds back to the columns.
    reading: str = ""  # How numbers were taken, for the user to check.
    month_names: Mapping[int, str] = {}  # Where the second column has these, as it spells them.
    numbering: str | None = None


def find_time(X: Rows, keys: np.ndarray | None) -> list[str]:
    """The first dates, with any times of day; or a year and its parts; or numbers named as a time.

    Such numbers must seldom repeat within one of the `keys`, if those are given.
    """
    kinds = {str(name): kind for name, kind in zip(X.names, X.kinds, strict=True)}
    dates, clocks = ([n for n in kinds if kinds[n] == kind] for kind in (DATETIME, TIME))
    if dates:
        return dates[:1] + clocks[: not np.nansum(_column(X, dates[0]) % DAY)]
    named = {name.lower(): name for name in kinds}
    for parts in PARTS[:5], PARTS[:4], PARTS[:3], PARTS[:2], ("year", "week"), ("year", "quarter"):
        if named.keys() >= set(parts):
            return [named[part] for part in parts]
    for name, kind in kinds.items():
        if kind == NUMBER and TIME_NAME.fullmatch(name):
            values = _column(X, name)
            if name.lower() in PARTS[1:] and not (values > 31).any():  # It may start again.
                continue
            if keys is None or pl.DataFrame([keys, values]).n_unique() > 0.9 * len(keys):
                return [name]
    return []


class Expected(NamedTuple):
    """What is known of a column of numbers, beside its name and its values."""

    counts: bool  # Whether numbers that could as well be counts are no dates.
    dates: bool  # Whether an option makes sense only with dates.
    numbering: str | None  # That of the rows which a saved forecaster has learned.


def read_time(X: Rows, names: list[str], expected: Expected) -> Times:
    kinds = [X.kinds[X.names.index(name)] if name in X.names else MISSING for name in names]
    columns, month_names = [], {}
    for place, (name, kind) in enumerate(zip(names, kinds, strict=True)):
        values = _column(X, name) if kind != MISSING else np.empty(0)
        if kind == CATEGORY and place == 1 and np.isin(values, list(MONTH_NAMES)).any():
            spelled = (MONTH_NAMES.get(code) for code in np.unique(values).tolist())
            month_names = dict(filter(None, spelled))
            numbers = {code: number for code, (number, _) in MONTH_NAMES.items()}
            months = pl.Series(values).replace_strict(numbers, default=0).to_numpy()
            values, kinds[place] = np.where(np.isnan(values), np.nan, months), NUMBER
        elif kind not in (DATETIME, TIME, NUMBER):
            holds = KIND_WORDS.get(kind, "no values")
            raise ValueError(f"{option('time')}: {name!r} has {holds}, and not dates or numbers.")
        columns.append(values)
    if kinds == [NUMBER]:
        return _from_numbers(names[0], columns[0], expected)
    if kinds in ([DATETIME], [TIME]):
        return Times(names, columns[0], lambda seconds: [seconds])
    if kinds in ([DATETIME, TIME], [DATETIME, NUMBER]):
        unit = HOUR if kinds[1] == NUMBER else 1
        first = HOUR * _counts_to_24(columns[1] * unit / HOUR)

        def to_columns(seconds: np.ndarray) -> list[np.ndarray]:
            days = (seconds - first) // DAY * DAY
            return [days, (seconds - days) / unit]

        return Times(names, columns[0] + unit * columns[1], to_columns)
    if set(kinds) == {NUMBER}:
        second = names[1].lower()
        units = ("year", second) if second in ("week", "quarter") else PARTS
        parts = dict(zip(units, columns, strict=False))
        if len(parts) == len(names) and (seconds := _if_dates(parts)) is not None:
            return Times(names, seconds, _splitter(parts), month_names=month_names)
    raise ValueError(
        f"{option('time')} takes a column of dates, perhaps followed by one of times or hours; "
        "or one of numbers; or those of the year and month, and perhaps the day and hour."
    )


def zone_of(times: Times, table: Table) -> str | None:
    """The time zone that the file stores with its dates."""
    [dtype] = table.kept_schema([table.match(times.names[0]) or times.names[0]]).values()
    return dtype.time_zone if isinstance(dtype, pl.Datetime) and len(times.names) == 1 else None


def as_in_file(times: Times, seconds: np.ndarray, table: Table) -> dict[str, pl.Series]:
    """These times in the file's own columns and types, and its spelling if that is a usual one."""
    columns = {}
    for name, values in zip(times.names, times.to_columns(seconds), strict=True):
        column = table.columns[table.match(name) or name]
        dtype, cells = table.kept_schema([column.name])[column.name], pl.Series(values)
        if column.dtype.is_temporal():
            cells = pl.Series(as_dates(values))
            is_lossless = column.dtype != pl.Date or not (values % DAY).any()
            cells = cells.cast(column.dtype) if is_lossless else cells
            if is_lossless and (spelling := column.date_format()):
                cells = cells.dt.to_string(spelling)
            elif isinstance(dtype, pl.Datetime):
                zoned = {"ambiguous": "earliest", "non_existent": "null"}
                cells = cells.dt.replace_time_zone(dtype.time_zone, **zoned).cast(dtype)  # type: ignore[arg-type]
        elif times.month_names and name == times.names[1]:
            cells = pl.Series(
                [times.month_names.get(m, calendar.month_name[m]) for m in map(int, values)]
            )
        elif not (values % 1).any() and not dtype.is_float():
            cells = cells.cast(dtype if dtype.is_integer() else pl.Int64, strict=False)
        columns[name] = cells
    return columns


def _column(X: Rows, name: str) -> np.ndarray:
    return X.values[:, X.names.index(name)]


def _from_numbers(name: str, numbers: np.ndarray, expected: Expected) -> Times:
    """Such as 20240131, a timestamp or a spreadsheet's date. Others, as years, stay numbers."""
    typical = abs(float(np.nanmedian(numbers)))
    numbering = date_numbers.find_numbering(numbers, expected.dates or bool(DATE_NAME.search(name)))
    if expected.counts and numbering in (SERIAL, "YYYYQ", "YYYYWW"):
        numbering = None
    # A few new rows cannot show that they are weeks, say, and not months.
    if expected.numbering and date_numbers.digit_count(expected.numbering) == len(f"{typical:.0f}"):
        numbering = expected.numbering
    if numbering:
        seconds = date_numbers.from_numbers(numbers, numbering, name)
        if numbering == SERIAL:
            reading = f"a spreadsheet's dates, unless {option('numbers')} names it"
            times = Times([name], seconds, lambda s: [s / DAY + SERIAL_OF_1970], reading)
        else:
            split = _splitter(date_numbers.split_digits(numbers, numbering))
            places, reading = date_numbers.place_values(numbering), ", ".join(DIGITS[numbering])
            times = Times([name], seconds, lambda s: [places @ split(s)], reading)
        return times._replace(numbering=numbering)
    if np.nanmax(np.abs(numbers)) >= SMALLEST_TIMESTAMP:
        seconds = from_timestamps(pl.Series(numbers)).dt.epoch("us").to_numpy() / 1e6
        scale = 1000.0 ** round(np.log10(max(typical / abs(np.nanmedian(seconds)), 1)) / 3)
        return Times([name], seconds, lambda s: [(s * scale).round(6)], "time since 1970")
    return Times([name], numbers, lambda seconds: [seconds])


def _if_dates(parts: Parts) -> np.ndarray | None:
    """Their seconds, if most rows are dates. Then a row that is none is refused."""
    given, seconds = ~np.isnan(sum(parts.values())), date_numbers.from_parts(parts)
    if (bad := given & np.isnan(seconds)).sum() >= given.sum() / 2:
        return None
    if bad.any():
        row = int(bad.argmax())
        date = ", ".join(f"{unit} {part[row]:g}" for unit, part in parts.items())
        raise InputError(f"there is no such date as {date}", row)
    return seconds


def _splitter(parts: Parts) -> Callable[[np.ndarray], list[np.ndarray]]:
    """A function from seconds to parts like these."""
    first_hour = "hour" in parts and _counts_to_24(parts["hour"])
    units = ["iso_year", "week"] if "week" in parts else list(parts)

    def split(seconds: np.ndarray) -> list[np.ndarray]:
        dates = pl.Series(as_dates(seconds - HOUR * first_hour)).dt
        return [
            getattr(dates, unit)().to_numpy() + float(first_hour and unit == "hour")
            for unit in units
        ]

    return split


def _counts_to_24(hours: np.ndarray) -> bool:
    return bool((hours == 24).any() and not (hours == 0).any())
