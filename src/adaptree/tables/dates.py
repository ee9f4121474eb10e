"""Dates and times in the spellings that files use. Every function takes trimmed text.

An offset from UTC is dropped: the clock on the wall is what a day's rhythm follows.
"""

import polars as pl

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

_CLOCK = (
    r"(?<hour>[0-9]{1,2})[:.](?<minute>[0-9]{2})(?:[:.](?<second>[0-9]{2})"
    r"(?:[.,](?<fraction>[0-9]{1,9}))?)? ?(?<half>[ap]m)?"
    r" ?(?:z|utc|gmt|[-+][0-9]{2}(?::?[0-9]{2})?)?"
)
_DAY = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?<first>[0-9]{{1,4}}|{MONTH})(?<mark>[-/. ]) ?(?<middle>[0-9]{{1,2}}|{MONTH})"
    r"(?:(?:[-/.]|,? )(?<last>[0-9]{1,4}))?"
)
_MOMENT = rf"^{_DAY}(?:(?:t|,? +|_){_CLOCK})?$"


def temporal_kind(text: pl.Series) -> Kind | None:
    """The kind that at least half of the values have, if any."""
    if text.str.contains("[0-9][-/.: ]+[0-9A-Za-z]|[A-Za-z][-/ ][0-9]").sum() < text.count() / 2:
        return None
    half, moments = text.count() / 2, 0
    for order in ORDERS:
        moments = max(moments, _moments(text, order).count())
        if moments == text.count():
            break
    else:
        if (times := _times(text).count()) > moments and times >= half:
            return Kind.TIME
    if moments < half:
        return None
    return Kind.DATETIME if _parts(text)["hour"].count() else Kind.DATE


def parse(text: pl.Series, kind: Kind, order: str | None) -> pl.Series:
    """Values of that kind, with null where the text is not one."""
    if kind is Kind.TIME:
        return _times(text)
    if text.str.contains(r"^[0-9]{4}-").all():
        iso = text.str.replace("T", " ", literal=True)
        values = iso.str.strptime(DTYPES[kind], ISO_FORMATS[kind], strict=False)
        if values.null_count() == text.null_count():
            return values
    moments = _moments(text, order or "dmy")
    if kind is Kind.DATETIME:
        return moments
    # A time of day must not be lost in silence.
    return moments.dt.date().set((moments != moments.dt.truncate("1d")).fill_null(False), None)


def unordered(text: pl.Series) -> pl.Series:
    """The values that start with neither the year nor show their month by name."""
    return text.filter(
        text.str.contains(r"^([A-Za-z]+,? )?[0-9]{1,2}[-/. ] ?[0-9]{1,2}[-/. ][0-9]")
    )


def shown_order(text: pl.Series) -> str | None:
    """The order of day and month that the `unordered` values prove, if any."""
    text = text.unique()
    valid = {order: _moments(text, order).count() for order in ("dmy", "mdy")}
    if valid["dmy"] != valid["mdy"]:
        return max(valid, key=valid.__getitem__)
    # No country that writes dates with points puts the month first.
    return "dmy" if (_parts(text)["mark"] == ".").any() else None


def _parts(text: pl.Series, pattern: str = _MOMENT) -> pl.DataFrame:
    return text.str.normalize("NFKC").str.to_lowercase().str.extract_groups(pattern).struct.unnest()


def _moments(text: pl.Series, order: str) -> pl.Series:
    first, middle, last = pl.col("first"), pl.col("middle"), pl.col("last")
    month_leads, month_is_named = first.str.contains("^[a-z]"), middle.str.contains("^[a-z]")
    year_first = ~month_leads & ((first.str.len_chars() == 4) | (order == "ymd"))
    month_first = ~year_first & (month_leads | (~month_is_named & (order == "mdy")))
    year = pl.when(year_first).then(first).otherwise(last)
    month = pl.when(month_first).then(first).otherwise(middle)
    # 2024-03 is a month, and 2024.03 is a number.
    last_or_one = pl.when(pl.col("mark") == ".").then(last).otherwise(last.fill_null("1"))
    day = pl.when(year_first).then(last_or_one).when(month_first).then(middle).otherwise(first)
    iso = pl.format("{}-{}-{} {}", _full_year(year), _month_number(month), day, _iso_clock())
    moments = iso.str.strptime(DTYPES[Kind.DATETIME], ISO_FORMATS[Kind.DATETIME], strict=False)
    return _parts(text).select(moments).to_series()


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


def _iso_clock() -> pl.Expr:
    hour, half = pl.col("hour").fill_null("0").cast(pl.Int32), pl.col("half")
    hour = (
        pl.when(half.is_null() | (hour > 12)).then(hour).otherwise(hour % 12 + 12 * (half == "pm"))
    )
    rest = (pl.col(part).fill_null("0") for part in ("minute", "second", "fraction"))
    return pl.format("{}:{}:{}.{}", hour, *rest)
