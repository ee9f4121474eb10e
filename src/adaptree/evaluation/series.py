"""One series through a forecaster: learning its past, and forecasting with its known future."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from adaptree.base.protocol import Batch
from adaptree.errors import RowError
from adaptree.evaluation.timetable import Timetable
from adaptree.forecaster import Forecast, Forecaster, Summary
from adaptree.inputs.kinds import KIND_NAMES, MISSING
from adaptree.inputs.rows import NOTHING, Name, Rows

ROWS_PER_CALL = 20_000
INNER_COVERAGE = 0.5
FEWEST_DRAWN, MOST_DRAWN, HORIZONS_DRAWN = 60, 3000, 4  # Of the past rows.


class Series(NamedTuple):
    key: str
    first_row: int  # Among those of all series, by which an error counts its row.
    past: Timetable  # With just the columns to learn from.
    future: Timetable


class Drawing(NamedTuple):
    """What only a report needs."""

    inner: Forecast  # With the bounds for INNER_COVERAGE.
    times: np.ndarray  # Of the latest rows.
    y: np.ndarray


class SeriesForecast(NamedTuple):
    key: str
    forecast: Forecast
    summary: Summary
    known: tuple[Name, ...]
    rows: int  # Learned, in earlier runs too.
    closed_rows: int  # Left out, since they lay in steps that are usually closed.
    unknown_steps: int  # How many future steps lacked the value of a known column.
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
        times = NOTHING if np.isnan(part.times[0]) else part.times
        try:
            forecaster.advance(Batch(part.X, part.y, part.w, learning=True, times=times))
        except RowError as error:
            problem = f"for the key {series.key!r}, " * bool(series.key) + error.problem
            row = series.first_row + start + (error.row or 0)
            raise type(error)(problem, row, error.column) from None
        count_rows(len(part))
    if not forecaster.rows_seen:
        return None
    closed = forecaster.rows_skipped - skipped - int(np.sum(np.isnan(past.y) & (past.w > 0)))
    summary = forecaster.summary()
    X, unknown = _known_future(forecaster, series, as_seconds(summary.latest))
    drawing = None
    if drawn:
        last = slice(-min(max(FEWEST_DRAWN, HORIZONS_DRAWN * forecaster.horizon), MOST_DRAWN), None)
        drawing = Drawing(forecaster.forecast(X, INNER_COVERAGE), past.times[last], past.y[last])
    counts = forecaster.rows_seen, closed, unknown
    return SeriesForecast(
        series.key, forecaster.forecast(X, coverage), summary, X.names, *counts, drawing
    )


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
        reach = np.diff(steps, prepend=latest).min() / 2
        later = future.times.searchsorted(steps).clip(0, len(future) - 1)
        both = np.array([later, (later - 1).clip(0)])
        nearest = np.choose(np.abs(future.times[both] - steps).argmin(axis=0), both)
        found = np.abs(future.times[nearest] - steps) <= reach
    values[found] = future.X.values[nearest[found]]
    return X, int(np.isnan(values[:, [kind == "number" for kind in kinds.values()]]).any(1).sum())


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
