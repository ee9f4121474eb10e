"""One series through a forecaster: learning its past, and forecasting with its known future."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from adaptree.base.protocol import Batch
from adaptree.errors import RowError
from adaptree.evaluation.timetable import Timetable
from adaptree.forecaster import Forecast, Forecaster, Summary
from adaptree.forecaster.clock import read_step
from adaptree.forecaster.model import with_zeros_until
from adaptree.inputs.kinds import KIND_NAMES, MISSING
from adaptree.inputs.rows import NOTHING, Name, Rows
from adaptree.inputs.times import Times

ROWS_PER_CALL = 20_000
INNER_COVERAGE = 0.5
USUAL_BLANKS = 0.1  # Of a column's past rows.
FEWEST_DRAWN, MOST_DRAWN, HORIZONS_DRAWN = 60, 3000, 4  # Of the past steps.


class Series(NamedTuple):
    key: str
    first_row: int  # Among those of all series, by which an error counts its row.
    past: Timetable  # With just the columns to learn from.
    future: Timetable
    zone: str | None  # Of the times, which are on its clock.
    numbering: str | None  # How the file's numbers stood for them.
    zeros_until: float | None  # The time up to which a sum with no row is 0, if that is known.


class Drawing(NamedTuple):
    """What only a report needs."""

    inner: Forecast  # With the bounds for INNER_COVERAGE.
    times: np.ndarray  # Of the latest steps.
    y: np.ndarray


class SeriesForecast(NamedTuple):
    key: str
    forecast: Forecast
    summary: Summary
    known: tuple[Name, ...]
    rows: int  # Learned, in earlier runs too.
    closed_rows: int  # Left out, since they lay in steps that are usually closed.
    unknown_steps: int  # How many future steps lacked the value of a known column.
    is_padded: bool  # Whether steps after its last row were taken as 0.
    drawing: Drawing | None

    @property
    def errors(self) -> tuple[float, float, float]:
        """Over all tested steps: the forecaster's, the baseline's, and their ratio. Or NaN."""
        errors = np.array([self.summary.error, self.summary.last_season_error])
        ours, theirs = nanmean(errors, axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(ours), float(theirs), float(ours / theirs)


def forecast_series(
    forecaster: Forecaster,
    series: Series,
    coverage: float,
    drawn: bool,
    count_rows: Callable[[int], None] = lambda rows: None,
) -> SeriesForecast | None:
    """None if the forecaster has still learned nothing."""
    past, skipped = series.past, forecaster.rows_skipped
    for start in range(0, len(past), ROWS_PER_CALL):
        part = past.take(slice(start, start + ROWS_PER_CALL))
        times = part.times.view(Times)
        times.zone, times.numbering = series.zone, series.numbering
        given = NOTHING if np.isnan(times[0]) else times
        try:
            forecaster.advance(Batch(part.X, part.y, part.w, learning=True, times=given))
        except RowError as error:
            problem = f"for the key {series.key!r}, " * bool(series.key) + error.problem
            row = series.first_row + start + (error.row or 0)
            raise type(error)(problem, row, error.column) from None
        count_rows(len(part))
    if not forecaster.rows_seen:
        return None
    closed = forecaster.rows_skipped - skipped - int(np.sum(np.isnan(past.y) & (past.w > 0)))
    learned = forecaster
    if series.zeros_until is not None:  # On a copy, since a later file may still bring such rows.
        forecaster = with_zeros_until(learned, series.zeros_until)
    summary = forecaster.summary()
    X, unknown = _known_future(forecaster, series, as_seconds(summary.latest))
    drawing = None
    if drawn:
        inner = forecaster.forecast(X, INNER_COVERAGE)
        count = min(max(FEWEST_DRAWN, HORIZONS_DRAWN * forecaster.horizon), MOST_DRAWN)
        history = _by_step(past, inner.time[0], summary, adds_up(forecaster))
        drawing = Drawing(inner, *(part[-count:].copy() for part in history))
    counts = forecaster.rows_seen, closed, unknown, forecaster is not learned
    return SeriesForecast(
        series.key, forecaster.forecast(X, coverage), summary, X.names, *counts, drawing
    )


def adds_up(forecaster: Forecaster) -> bool:
    return forecaster.options.get("aggregate") == "sum"


def _by_step(
    past: Timetable, origin: Any, summary: Summary, adding: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The times and targets as the forecaster takes them. A step starts at `origin`."""
    rows = past.take(np.flatnonzero(~np.isnan(past.y) & (past.w > 0)))
    try:
        step = read_step(summary.step or "")
    except ValueError:  # The steps have no calendar, or no one length.
        return past.times, past.y
    if not len(rows) or np.isnan(rows.times[0]):
        return past.times, past.y
    back = np.arange(-min((as_seconds(origin) - rows.times[0]) // step.seconds + 2, MOST_DRAWN), 1)
    starts = as_seconds(origin) + step.seconds * back
    if step.months:
        starts = as_seconds(origin.astype("M8[M]") + step.months * back.astype(int))
    places = starts.searchsorted(rows.times, "right")
    counts, sums = (np.bincount(places, w, len(starts) + 1)[1:] for w in (None, rows.y))
    if adding:
        is_inside = (counts.cumsum() > 0) & (starts <= as_seconds(summary.latest))
        shown = counts > 0 if summary.opening else is_inside
        return starts[shown], sums[shown]
    if np.median(counts[counts > 0] if counts.any() else 1) < 2:
        return past.times, past.y
    return starts[counts > 0], sums[counts > 0] / counts[counts > 0]


def _known_future(forecaster: Forecaster, series: Series, latest: float) -> tuple[Rows, int]:
    """Each step takes the nearest future row in time. Also counts the steps that lack values."""
    kinds = {name: kind for name, kind in forecaster.columns.items() if kind in KIND_NAMES[:2]}
    values = np.full((forecaster.horizon, len(kinds)), np.nan)
    if not (kinds and len(series.future)):
        return Rows(tuple(kinds), (MISSING,) * len(kinds), values, False), len(values) * bool(kinds)
    future = series.future.with_columns(list(kinds))
    X, nearest = future.X._replace(values=values), np.arange(len(values))
    found = nearest < len(future)
    if not np.isnan(future.times).all():
        steps = as_seconds(forecaster.forecast(X).time)
        gaps = np.diff(steps, prepend=latest)  # The first step may have begun already.
        reach = gaps[gaps > 0].min(initial=np.inf) / 2
        later = future.times.searchsorted(steps).clip(0, len(future) - 1)
        both = np.array([later, (later - 1).clip(0)])
        nearest = np.choose(np.abs(future.times[both] - steps).argmin(axis=0), both)
        found = np.abs(future.times[nearest] - steps) <= reach
    values[found] = future.X.values[nearest[found]]
    # A blank is a value like any other in a column that has often been blank.
    blanks = np.isnan(series.past.with_columns(list(kinds)).X.values).sum(axis=0)
    needed = (blanks <= USUAL_BLANKS * len(series.past)) & [k == "number" for k in kinds.values()]
    return X, int(np.sum(~found | np.isnan(values[:, needed]).any(axis=1)))


def mean_errors(results: Sequence[SeriesForecast]) -> np.ndarray:
    """By step, over the series that have tested it: the forecaster's, and then the baseline's."""
    return nanmean(np.array([(s.summary.error, s.summary.last_season_error) for s in results]), 0)


def worst_first(results: Sequence[SeriesForecast]) -> list[SeriesForecast]:
    """By the error over the baseline's. Those that have none come last."""
    return [results[place] for place in np.argsort([-s.errors[2] for s in results], kind="stable")]


def as_seconds(times: Any) -> Any:
    times = np.asarray(times)
    return times.astype("M8[us]").astype(np.int64) / 1e6 if times.dtype.kind == "M" else times


def time_texts(times: np.ndarray) -> list[str]:
    """Dates alone if all are at midnight, and otherwise to the second or finer."""
    if times.dtype.kind != "M":
        return list(map(str, times.tolist()))
    unit: Any = next(u for u in ("D", "s", "ms", "us") if (times == times.astype(f"M8[{u}]")).all())
    return [text.replace("T", " ") for text in np.datetime_as_string(times, unit)]


def nanmean(values: np.ndarray, axis: int) -> np.ndarray:
    """As NumPy's, without its warning."""
    counts = (~np.isnan(values)).sum(axis)
    return np.where(counts, np.nansum(values, axis) / counts.clip(1), np.nan)
