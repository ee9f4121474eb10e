"""Public holidays as known columns, which all holidays share, since each comes only once a year."""

import functools
from typing import Any, NamedTuple

import numpy as np

from adaptree.errors import needs_extra
from adaptree.forecaster.clock import Clock
from adaptree.inputs.times import DAY, as_dates
from adaptree.option_names import option

NAMES = ("holiday", "holiday at a weekend", "before a holiday", "after a holiday")
YEARS = 1800, 2200  # No calendar reaches further.
MARGIN = 32 * DAY


def check_holidays(code: Any) -> str | None:
    if code is None:
        return None
    try:
        _region(code)
    except (NotImplementedError, AttributeError, TypeError) as error:
        reason = f" ({error})" * isinstance(error, NotImplementedError)
        raise ValueError(
            f"{option('holidays')} must be a country's code such as DE, or one with a subdivision "
            f"such as US-CA, not {code!r}{reason}"
        ) from None
    return str(code)


class Calendar(NamedTuple):
    """The years that it holds stay as they were looked up, whatever the package later says."""

    code: str
    years: dict[int, tuple[int, ...]]  # Each one's holidays, in days since 1970.

    def holding(self, first: float, last: float) -> "Calendar":
        """With just the years around these times."""
        bounds = as_dates([first - MARGIN, last + MARGIN]).astype("M8[Y]").astype(int) + 1970
        years = range(max(bounds[0], YEARS[0]), min(bounds[1], YEARS[1]) + 1)
        held = {y: self.years[y] if y in self.years else _look_up(self.code, y) for y in years}
        return Calendar(self.code, held)

    def columns(self, clock: Clock, positions: np.ndarray) -> np.ndarray:
        """For each step, how many of its days are of each kind in NAMES."""
        if not (clock.dated and len(positions)):
            return np.zeros((len(positions), len(NAMES)))
        starts, stops = clock.days_covered(positions)
        years = self.holding(starts.min() * DAY, stops.max() * DAY).years
        days = np.array([day for year in years.values() for day in year], "M8[D]")
        week = _working_days(self.code)
        off = days[np.is_busday(days, week)]
        if clock.seconds > DAY:  # A week's date may be its first day or its last.
            before, after = (off + n * round(clock.seconds / DAY) for n in (-1, 1))
        else:
            before, after = (
                np.setdiff1d(np.busday_offset(off, n, "raise", week), off) for n in (-1, 1)
            )
        kinds = off, np.setdiff1d(days, off), before, after
        sorted_days = (kind.astype(np.int64) for kind in kinds)
        counts = [each.searchsorted(stops) - each.searchsorted(starts) for each in sorted_days]
        return np.column_stack(counts).astype(float)


@functools.cache
def _working_days(code: str) -> list[bool]:
    weekend = _region(code).weekend
    return [weekday not in weekend for weekday in range(7)]


def _region(code: str, year: int | None = None) -> Any:
    with needs_extra("holidays"):
        import holidays

    country, _, subdivision = code.partition("-")
    subdivision = subdivision.upper() if len(subdivision) <= 3 else subdivision
    return holidays.country_holidays(country.upper(), subdiv=subdivision or None, years=year)


@functools.lru_cache(1024)
def _look_up(code: str, year: int) -> tuple[int, ...]:
    days = [day for day in _region(code, year) if day.year == year]
    return tuple(sorted(np.array(days, "M8[D]").astype(int).tolist()))
