"""Numbers that stand for dates: digits such as 20240131, and a spreadsheet's serial numbers."""

from collections.abc import Mapping

import numpy as np

from adaptree.errors import InputError
from adaptree.inputs.times import DAY, HOUR, MINUTE, as_dates

PARTS = "year", "month", "day", "hour", "minute", "second"
CLOCK_PARTS = {"hour": (HOUR, 24), "minute": (MINUTE, 59), "second": (1, 59)}  # Length, highest.
YEARS = 1600, 2200

# The parts of each way to write a date in digits. Its name has a letter for each digit.
DIGITS = {
    "YYYYQ": ("year", "quarter"),
    "YYYYWW": ("year", "week"),
    "YYYYMM": PARTS[:2],
    "YYYYMMDD": PARTS[:3],
    "YYYYMMDDHH": PARTS[:4],
    "YYYYMMDDHHMM": PARTS[:5],
    "YYYYMMDDHHMMSS": PARTS,
}
SERIAL = "serial"  # Days from 30 December 1899.
SERIAL_OF_1970, SERIAL_OF_2100 = 25_569, 73_051
NUMBERINGS = (*DIGITS, SERIAL)
FEWEST = 5  # Distinct numbers, to tell quarters from a count, or hours from timestamps.

Parts = Mapping[str, np.ndarray]


def find_numbering(numbers: np.ndarray, expects_dates: bool = False) -> str | None:
    """The way in which a series' numbers stand for dates, if they do.

    Serial numbers look like any count, so they need `expects_dates`, or a calendar's intervals.
    """
    distinct = np.unique(np.asarray(numbers)[~np.isnan(numbers)])
    middle = distinct[len(distinct) // 2]
    for numbering in DIGITS:
        if len(numbering) == len(f"{middle:.0f}") and _are_digits(distinct, numbering):
            return numbering
    if SERIAL_OF_1970 <= middle < SERIAL_OF_2100 and (expects_dates or _follow_calendar(distinct)):
        return SERIAL
    return None


def from_numbers(numbers: np.ndarray, numbering: str, column: str | None = None) -> np.ndarray:
    """Seconds since 1970. A number that is no date is refused."""
    seconds = _as_seconds(numbers := np.asarray(numbers), numbering)
    if (impossible := np.isnan(seconds) & ~np.isnan(numbers)).any():
        row = int(np.argmax(impossible))
        form = "a spreadsheet's serial numbers" if numbering == SERIAL else numbering
        problem = f"there is no such date as {numbers[row]:.14g}: the times are read as {form}"
        raise InputError(problem, row, column)
    return seconds


def from_parts(parts: Parts) -> np.ndarray:
    """Seconds since 1970, or NaN where the parts make no date."""
    whole = {unit: np.nan_to_num(part, nan=-1).clip(-1, 10_000) for unit, part in parts.items()}
    year, month = whole["year"], whole.get("month", 3 * whole.get("quarter", 1) - 2)
    valid = (YEARS[0] <= year) & (year <= YEARS[1]) & (month >= 1) & (month <= 12)
    if "week" in whole:
        first, end = (_first_monday(year + n) for n in (0, 1))
        days = first + 7 * (whole["week"] - 1)
    else:
        first, end = (_first_day(year, month + n) for n in (0, 1))
        days = first + whole.get("day", 1) - 1
    valid &= (first <= days) & (days < end)
    seconds = days * float(DAY)
    for unit, part in whole.items():
        length, highest = CLOCK_PARTS.get(unit, (0, 0))
        seconds = seconds + length * part
        valid &= (part >= 0) & (part < highest + 1) if length else part % 1 == 0
    return np.where(valid, seconds, np.nan)


def digit_count(numbering: str) -> int:
    return 5 if numbering == SERIAL else len(numbering)


def place_values(numbering: str) -> np.ndarray:
    """What each part is multiplied by, the year first."""
    return (10.0 if numbering == "YYYYQ" else 100.0) ** np.arange(len(DIGITS[numbering]))[::-1]


def split_digits(numbers: np.ndarray, numbering: str) -> Parts:
    parts = {}
    for unit, place_value in zip(DIGITS[numbering], place_values(numbering), strict=True):
        parts[unit] = numbers // place_value if place_value > 1 else numbers
        numbers = numbers - parts[unit] * place_value
    return parts


def _are_digits(distinct: np.ndarray, numbering: str) -> bool:
    is_date = ~np.isnan(_as_seconds(distinct, numbering))
    if (
        numbering == "YYYYWW"
        and len(np.unique(distinct[is_date & (distinct % 100 > 12)] % 100)) < 2
    ):
        return False
    if numbering in ("YYYYQ", "YYYYMMDDHH") and len(distinct) < FEWEST:
        return False
    # Timestamps of today start with 17, as the digits of a date in the 18th century do.
    if len(numbering) >= 10 and f"{distinct[len(distinct) // 2]:.0f}"[:2] not in ("19", "20"):
        return False
    # A few impossible dates are mistakes, for `from_numbers` to name. But many shorter numbers are
    # dates by chance, and a count runs on through those that are not.
    if len(numbering) >= 8:
        return bool(is_date.mean() > 0.5)
    is_count = (~is_date).sum() > 1 and np.ptp(np.diff(distinct)) == 0
    return bool(is_date.mean() > 0.8 and not is_count)


def _follow_calendar(serials: np.ndarray) -> bool:
    """Whether they lie an hour or less apart, leave out weekends, or keep a day of the month."""
    if len(serials) < FEWEST:
        return False
    intervals = np.diff(serials)
    usual = float(np.median(intervals))
    if usual < 1:  # Tenths and hundredths are more likely of a second.
        minutes = usual * DAY / MINUTE
        return any(abs(minutes / n - 1) < 0.02 for n in (1, 5, 10, 15, 30, 60))
    if usual == 1:  # Serial number 0 was a Saturday.
        return bool(np.ptp(serials) >= 14 and (serials % 7 >= 2).all())
    days = as_dates((serials - SERIAL_OF_1970) * DAY).astype("M8[D]")
    in_month = (days - days.astype("M8[M]")).astype(int)
    is_last = (days + 1).astype("M8[M]") > days.astype("M8[M]")
    return bool(max(np.bincount(in_month).max(), is_last.sum()) > 0.8 * len(days))


def _as_seconds(numbers: np.ndarray, numbering: str) -> np.ndarray:
    """NaN for a number that is no date."""
    if numbering != SERIAL:
        return from_parts(split_digits(numbers, numbering))
    seconds = np.where(np.abs(numbers) < 1e6, (numbers - SERIAL_OF_1970) * DAY, np.nan)
    # Four decimals, as spreadsheets often show, miss the minute by up to 5 seconds.
    minutes = (seconds / MINUTE).round() * MINUTE
    return np.where(
        (np.abs(seconds - minutes) < 5) & (numbers.round(5) == numbers), minutes, seconds.round()
    )


def _first_day(year: np.ndarray, month: np.ndarray | int) -> np.ndarray:
    """In days since 1970."""
    months = (12 * (year - 1970) + month - 1).astype(np.int64)
    return months.astype("M8[M]").astype("M8[D]").astype(float)


def _first_monday(year: np.ndarray) -> np.ndarray:
    """The first week of ISO 8601 has 4 January. Day 0 was a Thursday."""
    fourth = _first_day(year, 1) + 3
    return fourth - (fourth + 3) % 7
