"""The columns that tell a row's time: finding them, reading them, and writing times as they do."""

import calendar
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from adaptree.errors import InputError
from adaptree.evaluation.chunks import from_timestamps
from adaptree.inputs.kinds import CATEGORY, DATETIME, KIND_WORDS, MISSING, NUMBER, TIME
from adaptree.inputs.labels import text_code
from adaptree.inputs.rows import Rows
from adaptree.inputs.times import DAY, HOUR, MINUTE, TIME_NAME, WEEK, as_dates
from adaptree.option_names import option
from adaptree.tables import Table

PARTS = "year", "month", "day", "hour", "minute", "second"
CLOCK_PARTS = {"hour": (HOUR, 24), "minute": (MINUTE, 59), "second": (1, 59)}  # Length, highest.
YEARS = 1600, 2200
SMALLEST_TIMESTAMP = 1e8  # In 1973.
# Spreadsheets count days from 30 December 1899. Counts from 1990 to 2050 are taken for theirs, and
# under a date's name, those from 1927 to 2100.
SERIAL_OF_1970, RECENT_SERIALS, SERIALS = 25_569, (32_874, 54_789), (10_000, 73_051)
MONTH_NAMES = {
    text_code(spell(name)): (number, spell(name))
    for names in (calendar.month_name, calendar.month_abbr)
    for number, name in enumerate(names)
    for spell in (str, str.lower, str.upper)
}

Parts = Mapping[str, np.ndarray]


class Times(NamedTuple):
    names: list[str]
    seconds: np.ndarray  # Or plain numbers, such as years. NaN where missing.
    to_columns: Callable[[np.ndarray], Sequence[np.ndarray]]  # From seconds back to the columns.
    reading: str = ""  # How numbers were taken, for the user to check.
    month_names: Mapping[int, str] = {}  # Where the second column has these, as it spells them.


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


def read_time(X: Rows, names: list[str], plain: bool) -> Times:
    """`plain` says that numbers which could as well be counts are no dates."""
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
        return _from_numbers(names[0], columns[0], plain)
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
        if len(parts) == len(names) and (seconds := _if_dates(parts, None)) is not None:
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


def _from_numbers(name: str, numbers: np.ndarray, plain: bool) -> Times:
    """Such as 20240131, a timestamp or a spreadsheet's date. Others, as years, stay numbers."""
    typical = abs(float(np.nanmedian(numbers)))
    if units := _packed_units(numbers, digits := len(f"{typical:.0f}"), plain):
        base = 10.0 if "quarter" in units else 100.0
        scales = base ** np.arange(len(units))[::-1]
        pairs = [numbers // scales[0], *(numbers // scale % base for scale in scales[1:-1])]
        parts = dict(zip(units, [*pairs, numbers % base], strict=True))
        # Timestamps of today start with 17, as the digits of a date in the 18th century do.
        is_timestamp = digits >= 10 and f"{typical:.0f}"[:2] not in ("19", "20")
        if not is_timestamp and (seconds := _if_dates(parts, name)) is not None:
            split = _splitter(parts)
            return Times([name], seconds, lambda s: [scales @ split(s)], ", ".join(units))
    if np.nanmax(np.abs(numbers)) >= SMALLEST_TIMESTAMP:
        seconds = from_timestamps(pl.Series(numbers)).dt.epoch("us").to_numpy() / 1e6
        scale = 1000.0 ** round(np.log10(max(typical / abs(np.nanmedian(seconds)), 1)) / 3)
        return Times([name], seconds, lambda s: [(s * scale).round(6)], "time since 1970")
    low, high = SERIALS if "dat" in name.lower() else RECENT_SERIALS
    if not plain and low <= np.nanquantile(numbers, 0.01) <= np.nanquantile(numbers, 0.99) <= high:
        seconds = (numbers - SERIAL_OF_1970) * DAY
        # Four decimals, as spreadsheets often show, miss the minute by up to 5 seconds.
        minutes = (seconds / MINUTE).round() * MINUTE
        seconds = minutes if np.nanmax(abs(seconds - minutes)) < 5 else seconds.round()
        reading = f"a spreadsheet's dates, unless {option('numbers')} names it"
        return Times([name], seconds, lambda s: [s / DAY + SERIAL_OF_1970], reading)
    return Times([name], numbers, lambda seconds: [seconds])


def _packed_units(numbers: np.ndarray, digits: int, plain: bool) -> tuple[str, ...]:
    """What numbers of so many digits would be made of, if they were dates."""
    distinct = np.unique(numbers[~np.isnan(numbers)])
    if digits == 5 and not plain and len(distinct) > 4 and set(distinct % 10) <= {1, 2, 3, 4}:
        return "year", "quarter"
    ends = np.unique(distinct % 100)
    if digits == 6 and not plain and ends[0] >= 1 and ends[-1] <= 53 and (ends > 12).sum() > 1:
        return "year", "week"
    return PARTS[: digits // 2 - 1] if digits in (6, 8, 10, 12, 14) else ()


def _if_dates(parts: Parts, name: str | None) -> np.ndarray | None:
    """Their seconds, if most rows are dates. Then a row that is none is refused."""
    given = ~np.isnan(sum(parts.values()))
    known = {unit: np.where(given, part, 1).clip(-1, 10_000) for unit, part in parts.items()}
    year = known["year"]
    months = 12 * (year - 1970) + known.get("month", 3 * known.get("quarter", 1) - 2) - 1
    days = months.astype(np.int64).astype("M8[M]").astype("M8[D]").astype(float)
    if "week" in known:  # The first week of ISO 8601 has 4 January. Day 0 was a Thursday.
        days += 3 - (days + 6) % 7 + (known["week"] - 1) * WEEK / DAY
    seconds = (days + known.get("day", 1) - 1) * DAY
    # An impossible day or week has run over into the next month or year.
    dates = {unit: part for unit, part in known.items() if unit not in CLOCK_PARTS}
    valid = np.equal(_splitter(dates)(seconds), list(dates.values())).all(axis=0)
    valid &= (YEARS[0] <= year) & (year <= YEARS[1])
    for unit in known.keys() & CLOCK_PARTS:
        length, highest = CLOCK_PARTS[unit]
        seconds = seconds + length * known[unit]
        valid &= (known[unit] >= 0) & (known[unit] < highest + 1)
    if not valid[given].sum() > given.sum() / 2:
        return None
    if (bad := given & ~valid).any():
        row = int(bad.argmax())
        date = ", ".join(f"{unit} {part[row]:g}" for unit, part in parts.items())
        raise InputError(f"there is no such date as {date}", row, name)
    return np.where(given, seconds, np.nan)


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
