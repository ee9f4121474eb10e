"""Dates and times in the spellings that files use. Every function takes trimmed text.

A time zone or an offset from UTC is dropped: the clock on the wall is what a day's rhythm follows.
"""

from collections.abc import Iterable

import polars as pl

from adaptree.inputs.times import DAY, HOUR, MINUTE
from adaptree.tables.base import Kind

MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
MONTH = rf"(?:{'|'.join(MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
ISO_FORMATS = {
    Kind.DATE: "%Y-%m-%d",
    Kind.TIME: "%H:%M:%S%.f",
    Kind.DATETIME: "%Y-%m-%d %H:%M:%S%.f",
}
DTYPES = {Kind.DATE: pl.Date(), Kind.TIME: pl.Time(), Kind.DATETIME: pl.Datetime("us")}
CENTURY_PIVOT = 69  # As in POSIX: 68 is 2068, and 69 is 1969.

_OFFSET = r"[-+][0-9]{1,2}(?::?[0-9]{2})?"
_ZONE_NAME = r"(?:z|utc|[a-z]{1,4}t|msk|wib|mes?z|[a-z]+/[a-z_/]+)"
_ZONE = rf"(?: ?[-+][0-9]{{2}}(?::?[0-9]{{2}})?)?(?: ?[(\[]?{_ZONE_NAME}(?: ?{_OFFSET})?[)\]]?)?"
_CLOCK = (
    r"(?<hour>[0-9]{1,2})[:.](?<minute>[0-9]{2})(?:[:.](?<second>[0-9]{2})"
    rf"(?:[.,](?<fraction>[0-9]{{1,9}}))?)? ?(?<half>[ap]m)?{_ZONE}"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY = (
    rf"{_WEEKDAY}(?<first>[0-9]{{1,4}}|{MONTH})(?<mark>[-/. ]) ?(?<middle>[0-9]{{1,2}}|{MONTH})"
    r"(?:(?:[-/.]|,? )(?<last>[0-9]{1,4}))?"
)
_MOMENT = rf"^{_DAY}(?:(?:t|,? +|[_:]){_CLOCK})?$"
_YEAR, _TWO = "((?:1[6-9]|2[01])[0-9]{2})", "([0-9]{2})"
_SHORT_MONTH = rf"^({MONTH})[-/ ]'?{_TWO}$"
_WHOLE_DAY = r"(?:[0-9]{4}[-/.][0-9]{2}[-/.][0-9]{2}|[0-9]{1,2}[-/.][0-9]{1,2}[-/.][0-9]{4})"
_WEEK = rf"^{_YEAR}[- ]?w([0-9]{{1,2}})(?:-?([1-7]))?$"
# Rarer spellings, and how each is rewritten to match `_MOMENT`, in this order.
_RESPELLINGS = {
    rf"^(.{{8,}}?)(?: ?[-\u2013/] ?| to ){_WHOLE_DAY}.*$": "${1}",  # A range counts as its start.
    r"^(.{8,} [0-9]{1,2}:[0-9:]{2,5}) (?:[-\u2013]|to) [0-9]{1,2}:.*$": "${1}",
    rf"^{_YEAR}{_TWO}{_TWO}[t:_ -]?([0-9]{{2}}.*)$": "${1}-${2}-${3} ${4}",  # 20240131:2005
    rf"^{_YEAR}{_TWO}{_TWO}$": "${1}-${2}-${3}",
    rf"^([0-9]{{1,2}})({MONTH})([0-9]{{2}}.*)$": "${1} ${2} ${3}",  # 31JAN2024
    rf"^([-0-9/]{{10}})[t_ ]{_TWO}{_TWO}{_TWO}(\.[0-9]+)?({_ZONE})$": "${1} ${2}:${3}:${4}${5}${6}",
    rf"^([-0-9/]{{10}})[t_ ]{_TWO}{_TWO}({_ZONE})$": "${1} ${2}:${3}${4}",
    rf"^([-0-9/]{{10}})[t_ ]{_TWO}z?$": "${1} ${2}:00",
    rf"^{_WEEKDAY}({MONTH}) +([0-9]+) ([0-9:]{{8}}){_ZONE} {_YEAR}$": "${1} ${2} ${4} ${3}",
    rf"^({MONTH}|[0-9]{{1,2}})(?:[-/]|, ){_YEAR}$": "${2}-${1}",  # 01/2024
    rf"^({MONTH}) ?{_YEAR}$": "${2}-${1}",
    _SHORT_MONTH: "${1} 1 ${2}",  # Jan-24
    rf"^{_YEAR}[- ]?m{_TWO}$": "${1}-${2}",  # 2024M01
    **{
        rf"^(?:{_YEAR}[- ]?q{quarter}|q{quarter}[-/ ]{_YEAR})$": f"${{1}}${{2}}-{3 * quarter - 2}"
        for quarter in (1, 2, 3, 4)
    },
}
_DAY_FORMATS = [
    *(
        mark.join(parts)
        for day, month in (("%d", "%m"), ("%-d", "%-m"), ("%d", "%b"), ("%-d", "%b"))
        for year in ("%Y", "%y")
        for parts in ((year, month, day), (day, month, year), (month, day, year))
        for mark in "-/. "
    ),
    *("%Y%m%d", "%b %-d, %Y", "%B %-d, %Y", "%-d %B %Y", "%G-W%V", "%GW%V"),
    *("%Y-%m", "%Y/%m", "%m/%Y", "%YM%m", "%b-%y", "%b-%Y", "%b %Y", "%B %Y", "%YQ%q", "%Y-Q%q"),
]
_CLOCK_FORMATS = [
    *("%H:%M:%S%.f", "%H:%M:%S%.3f", "%H:%M:%S%.6f", "%H:%M:%SZ", "%H:%M:%S%.3fZ", "%H:%M"),
    *("%H:%M:%S+00:00", "%-H:%M", "%-H:%M:%S", "%-I:%M %p", "%-I:%M:%S %p", "%I:%M:%S %p"),
]
_DURATION = (
    r"^(?<sign>-)?(?:(?<days>[0-9]+) days?,? \+?)?(?<hours>[0-9]+):(?<minutes>[0-5][0-9])"
    r"(?::(?<seconds>[0-5][0-9](?:[.,][0-9]+)?))?$"
)
# What may be a date, a time or a duration, at a glance, in the syntax of Python's `re`.
LOOKS = (
    rf"\d[-+\d/.,:t_ ]*\d( ?[ap]m)?{_ZONE}|\d+ days?,? [+\d:.]+"
    rf"|\d{{4}}[- ]?[qmw]\d\d?(-?\d)?|q\d[-/ ]\d{{4}}"
    rf"|{_WEEKDAY}({MONTH}[.,/' -]+\d|\d[\d -]*{MONTH})[\d.,:/ -]*([ap]m)?{_ZONE}( \d{{4}})?"
)


def temporal_kind(text: pl.Series) -> Kind | None:
    """The kind that at least half of the values have, if any."""
    half, moments = text.count() / 2, 0
    if text.str.contains("[0-9][-/.:_ ]+[0-9A-Za-z]|[A-Za-z][-/' ]*[0-9]").sum() < half:
        return None
    parts = _moment_parts(text)
    for order in ORDERS:
        moments = max(moments, _moments(parts, order).count())
        if moments == text.count():
            break
    else:
        if (times := _times(text).count()) > moments and times >= half:
            return Kind.TIME
    if moments < half or _are_days_of_no_year(text):
        return None
    return Kind.DATETIME if parts["hour"].count() else Kind.DATE


def are_stamps(text: pl.Series) -> bool:
    """Whether these are all like 202401312005. Fewer digits are too easily a number or an id."""
    if not text.str.contains("^(19|20)([0-9]{8}|[0-9]{10}|[0-9]{12})$").all():
        return False
    return not _moments(_moment_parts(text), "ymd").has_nulls()


def seconds(text: pl.Series) -> pl.Series:
    """Durations such as `26:30:00` and `1 day, 2:30:00`, with null where the text is not one."""
    scales = {"days": DAY, "hours": HOUR, "minutes": MINUTE, "seconds": 1}
    days, *clock = (
        pl.col(part).str.replace(",", ".").cast(pl.Float64).fill_null(0) * scale
        for part, scale in scales.items()
    )
    sign = pl.when(pl.col("sign").is_null()).then(1).otherwise(-1)
    # Python writes minus one hour as `-1 day, 23:00:00`.
    total = pl.when(days > 0).then(sign * days + sum(clock)).otherwise(sign * sum(clock))
    parts = text.str.extract_groups(_DURATION).struct.unnest()
    return parts.select(pl.when(pl.col("hours").is_not_null()).then(total)).to_series()


def are_durations(text: pl.Series, later: Iterable[pl.Series]) -> bool:
    """Whether clock readings pass 24 hours. A stopwatch may do so only in the `later` values."""
    values = seconds(text).drop_nulls()
    if len(values) <= text.count() / 2:
        return False
    beyond = values.filter(~values.is_between(0, DAY))
    if beyond.n_unique() > 1 or len(beyond) > len(values) / 10 or text.str.contains("day").any():
        return True
    if values.is_sorted() and values.n_unique() > 1:
        for values in (seconds(part).drop_nulls() for part in later):
            if (values > DAY).sum() > 1 or not values.is_sorted():
                return values.is_sorted()
    return False


def parse(text: pl.Series, kind: Kind, order: str | None) -> pl.Series:
    """Values of that kind, with null where the text is not one."""
    if kind is Kind.TIME:
        return _times(text)
    if text.str.contains(r"^[0-9]{4}-").all():
        iso = text.str.replace("T", " ", literal=True)
        values = iso.str.strptime(DTYPES[kind], ISO_FORMATS[kind], strict=False)
        if values.null_count() == text.null_count():
            return values
    moments = _moments(_moment_parts(text), order or "dmy")
    if kind is Kind.DATETIME:
        return moments
    # A time of day must not be lost in silence.
    return pl.select(
        pl.when(moments == moments.dt.truncate("1d")).then(moments.dt.date())
    ).to_series()


def format_of(text: pl.Series, values: pl.Series) -> str | None:
    """The usual `strftime` format that writes these values as this text, if there is one."""
    days = [""] if values.dtype == pl.Time else _DAY_FORMATS
    clocks = [""] if values.dtype == pl.Date else _CLOCK_FORMATS
    for day in days:
        if not day or all(map(str.startswith, text, values.dt.to_string(day))):
            marks = (" ", "T") if day and clocks[0] else ("",)
            for whole in (day + mark + clock for mark in marks for clock in clocks):
                if (values.dt.to_string(whole) == text).all():
                    return whole
    return None


def offsets(text: pl.Series) -> pl.Series:
    """The seconds by which each value says that its clock is ahead of UTC, or else 0."""
    sign, hours, minutes = _parts(text, r":[0-9]{2}(?:[.,][0-9]+)? ?([-+])([0-9]{2}):?([0-9]{2})?$")
    ahead = hours.cast(pl.Int64) * HOUR + minutes.cast(pl.Int64).fill_null(0) * MINUTE
    return (ahead * (sign + "1").cast(pl.Int64)).fill_null(0)


def with_ambiguous_order(text: pl.Series) -> pl.Series:
    """The values that start with neither the year nor show their month by name."""
    return text.filter(
        text.str.contains(r"^([A-Za-z]+,? )?[0-9]{1,2}[-/. ] ?[0-9]{1,2}[-/. ][0-9]")
    )


def infer_order(text: pl.Series) -> str | None:
    """The order of day and month that such ambiguous values prove, if any."""
    parts = _moment_parts(text.unique())
    valid = {order: _moments(parts, order).count() for order in ("dmy", "mdy")}
    if valid["dmy"] != valid["mdy"]:
        return max(valid, key=valid.__getitem__)
    # No country that writes dates with points puts the month first.
    return "dmy" if (parts["mark"] == ".").any() else None


def _are_days_of_no_year(text: pl.Series) -> bool:
    """In `Jan-24`, a number that changes more often than the month is a day."""
    month, number = _parts(text, _SHORT_MONTH).drop_nulls()
    return number.rle_id().n_unique() > month.rle_id().n_unique()


def _parts(text: pl.Series, pattern: str) -> pl.DataFrame:
    return text.str.normalize("NFKC").str.to_lowercase().str.extract_groups(pattern).struct.unnest()


def _moment_parts(text: pl.Series) -> pl.DataFrame:
    parts = _parts(text, _MOMENT)
    if parts["last"].count() == text.count():
        return parts
    text = text.str.to_lowercase()
    if text.str.contains(_WEEK).any():
        year, week, day = _parts(text, _WEEK)
        iso = year + " " + week + " " + day.fill_null("1")
        text = iso.str.to_date("%G %V %u", strict=False).cast(pl.String).fill_null(text)
    for pattern, plain in _RESPELLINGS.items():
        text = text.str.replace(pattern, plain)
    return _parts(text, _MOMENT)


def _moments(parts: pl.DataFrame, order: str) -> pl.Series:
    first, middle, last = pl.col("first"), pl.col("middle"), pl.col("last")
    month_leads, month_is_named = first.str.contains("^[a-z]"), middle.str.contains("^[a-z]")
    year_first = ~month_leads & ((first.str.len_chars() == 4) | (order == "ymd"))
    month_first = ~year_first & (month_leads | (~month_is_named & (order == "mdy")))
    year = pl.when(year_first).then(first).otherwise(last)
    month = pl.when(month_first).then(first).otherwise(middle)
    # 2024-03 is a month, and 2024.03 is a number.
    last_or_one = pl.when(pl.col("mark") == ".").then(last).otherwise(last.fill_null("1"))
    day = pl.when(year_first).then(last_or_one).when(month_first).then(middle).otherwise(first)
    iso = _joined("-", _full_year(year), _month_number(month), day) + " " + _iso_clock()
    moments = iso.str.strptime(DTYPES[Kind.DATETIME], ISO_FORMATS[Kind.DATETIME], strict=False)
    return parts.select(moments + pl.duration(days=_ends_day().cast(pl.Int8))).to_series()


def _times(text: pl.Series) -> pl.Series:
    # 18.00.00 is a time, and 18.00 is a number.
    parts = _parts(text, rf"^{_CLOCK}$").with_columns(is_time=text.str.contains(r":|\..*\."))
    iso = pl.when(pl.col("is_time") & pl.col("hour").is_not_null()).then(_iso_clock())
    return parts.select(iso.str.to_time(ISO_FORMATS[Kind.TIME], strict=False)).to_series()


def _full_year(year: pl.Expr) -> pl.Expr:
    number, digits = year.cast(pl.Int32, strict=False), year.str.len_chars()
    century = pl.when(number < CENTURY_PIVOT).then(2000).otherwise(1900)
    return pl.when(digits == 4).then(number).when(digits == 2).then(number + century)


def _month_number(month: pl.Expr) -> pl.Expr:
    return month.str.head(3).replace({name: str(number) for number, name in enumerate(MONTHS, 1)})


def _ends_day() -> pl.Expr:
    """24:00 is the next day's 00:00."""
    rest = (pl.col(part).fill_null("0").cast(pl.Int64) for part in ("minute", "second", "fraction"))
    return pl.col("hour").eq_missing("24") & (sum(rest) == 0)


def _iso_clock() -> pl.Expr:
    hour, half = pl.col("hour").fill_null("0").cast(pl.Int32), pl.col("half")
    hour = (
        pl.when(half.is_null() | (hour > 12)).then(hour).otherwise(hour % 12 + 12 * (half == "pm"))
    )
    hour = pl.when(_ends_day()).then(0).otherwise(hour)
    minute, second, fraction = (
        pl.col(part).fill_null("0") for part in ("minute", "second", "fraction")
    )
    return _joined(":", hour, minute, second) + "." + fraction


def _joined(mark: str, *parts: pl.Expr) -> pl.Expr:
    """`pl.format` of Polars 1.35 can abort on a column with nulls that is stored in chunks."""
    return pl.concat_str(parts, separator=mark)
