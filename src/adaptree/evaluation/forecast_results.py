"""Forecasts as a table to write, as plain data, and as sentences and tables for people."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from adaptree.evaluation.forecasts import Forecasts
from adaptree.evaluation.models import counted
from adaptree.evaluation.predictions import free_name
from adaptree.evaluation.roles import Roles, key_parts
from adaptree.evaluation.scores import rounded
from adaptree.evaluation.series import (
    SeriesForecast,
    as_seconds,
    mean_errors,
    nanmean,
    time_texts,
    worst_first,
)
from adaptree.evaluation.time_columns import as_in_file
from adaptree.forecaster import Summary
from adaptree.tables import Table


def as_frame(forecasts: Forecasts, table: Table, roles: Roles, as_text: bool) -> pl.DataFrame:
    """A line for each step of each series. The file's own time and key columns come last."""
    times, *numbers = zip(*(series.forecast for series in forecasts.series), strict=True)
    columns: dict[str, Any] = {}
    if len({part.dtype.kind == "M" for part in times}) > 1:
        columns["time"] = [text for part in times for text in time_texts(part)]
    elif as_text and times[0].dtype.kind == "M":
        distinct, places = np.unique(np.concatenate(times), return_inverse=True)
        columns["time"] = pl.Series(time_texts(distinct)).gather(places)
    else:
        columns["time"] = np.concatenate(times)
    columns |= zip(("prediction", "lower", "upper"), map(np.concatenate, numbers), strict=True)
    own, repeated = {}, set()
    if forecasts.times:
        seconds = np.concatenate(list(map(as_seconds, times))).astype(float)
        own = as_in_file(forecasts.times, seconds, table)
        repeated |= {"time"} if list(own) == ["time"] else set()
    if roles.keys:
        keys = [series.key for series in forecasts.series]
        places = np.arange(len(keys)).repeat(list(map(len, times)))
        columns["key"] = pl.Series(keys).gather(places)
        parts = zip(*(key_parts(key, len(roles.keys)) for key in keys), strict=True)
        for name, part in zip(roles.keys, parts, strict=True):
            [dtype] = table.kept_schema([table.match(name) or name]).values()
            cells = pl.Series(part, dtype=pl.String).gather(places)
            own[name] = cells.cast(dtype, strict=False) if dtype.is_numeric() else cells
        repeated |= {"key"} if roles.keys == ["key"] else set()
    columns |= {free_name(n, columns, own): cells for n, cells in own.items() if n not in repeated}
    return pl.DataFrame(columns)


def as_data(forecasts: Forecasts, table: Table, roles: Roles, coverage: float) -> dict[str, Any]:
    results, frame = forecasts.series, as_frame(forecasts, table, roles, as_text=True)
    errors, last_season = mean_errors(results)
    found = "step", "opening", "seasons", "helpful_seasons", "gaps"
    return {
        "target": roles.target,
        "horizon": len(errors),
        "interval": coverage,
        "rows": sum(series.rows for series in results),
        "known": list(dict.fromkeys(name for series in results for name in series.known)),
        "error": errors.tolist(),
        "last_season_error": last_season.tolist(),
        "series": [
            {"key": series.key or None, "rows": series.rows}
            | {name: getattr(series.summary, name) for name in found}
            | dict(zip(("error", "last_season_error", "ratio"), series.errors, strict=True))
            for series in results
        ],
        "forecast": pl.DataFrame(
            [cells.cast(pl.String) if cells.dtype.is_temporal() else cells for cells in frame]
        ).to_dicts(),
    }


def overview(results: Sequence[SeriesForecast]) -> Iterator[str]:
    clocks = Counter(describe_clock(series.summary) for series in results)
    count, usual = max((count, clock) for clock, count in clocks.items())
    rows = counted(sum(series.rows for series in results), "row")
    rows += f" in {len(results):,} series" * (len(results) > 1)
    gaps = sum(series.summary.gaps for series in results)
    rows += f", with no value at {counted(gaps, 'step')} between them" * (gaps > 0)
    yield f"Learned from {rows}."
    yield f"In {count:,} of them: " * (len(clocks) > 1) + usual


def baseline_name(results: Sequence[SeriesForecast]) -> str:
    return "last season" if any(s.summary.seasons for s in results) else "last value"


def error_table(results: Sequence[SeriesForecast]) -> list[list[str]]:
    """With its header. It is empty if no forecast has been tested."""
    errors = mean_errors(results)
    if not len(tested := np.flatnonzero(~np.isnan(errors[0]))):
        return []
    shown = sorted({tested[0], tested[(len(tested) - 1) // 2], tested[-1]})
    rows = {f"{step + 1:,}": errors[:, step] for step in shown}
    rows |= {"all": nanmean(errors, axis=1)} if len(tested) > 1 else {}
    header = ["Steps ahead", "Forecaster", f"Repeating the {baseline_name(results)}", "Ratio"]
    return [header] + [[name, *_cells(*pair)] for name, pair in rows.items()]


def key_table(results: Sequence[SeriesForecast], count: int) -> list[list[str]]:
    """With its header: the series whose errors are largest beside their baseline's."""
    header = ["Key", "Rows", "Forecaster", f"Repeating the {baseline_name(results)}", "Ratio"]
    return [header] + [
        [s.key, f"{s.rows:,}", *_cells(*s.errors[:2])] for s in worst_first(results)[:count]
    ]


def _cells(ours: float, theirs: float) -> list[str]:
    return [rounded(ours), rounded(theirs), f"{ours / theirs:.2f}" if theirs > 0 else "-"]


def describe_clock(summary: Summary) -> str:
    def lengths(seasons: Sequence[float]) -> str:
        return ", ".join(f"{season:,g}" for season in seasons)

    text = f"The step is {summary.step}" if summary.step else "The steps have no calendar"
    text += f" ({summary.opening})." if summary.opening else "."
    if not summary.seasons:
        return f"{text} There is no season."
    helping = lengths(summary.helpful_seasons) or "none"
    return f"{text} Seasons tried, in steps: {lengths(summary.seasons)}. Helping so far: {helping}."
