"""One series' forecast with its recent past, and the account of how earlier forecasts did."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from adaptree.evaluation.scores import rounded
from adaptree.evaluation.timetable import Timetable
from adaptree.forecaster import Forecast, Summary
from adaptree.inputs.kinds import KIND_NAMES, MISSING
from adaptree.inputs.rows import Rows

INNER_COVERAGE = 0.5


class Outlook(NamedTuple):
    key: str
    forecast: Forecast
    inner: Forecast  # With the bounds for INNER_COVERAGE.
    summary: Summary
    past: Timetable  # The rows that were learned from this file.
    unknown_steps: int  # How many steps lacked the value of a known column.


def look_out(
    key: str, forecaster: Any, past: Timetable, future: Timetable, coverage: float
) -> Outlook:
    """Each step takes the known columns of the future row that is nearest to it in time."""
    names = tuple(n for n, kind in forecaster.columns.items() if kind in KIND_NAMES[:2])
    future, summary = future.with_columns(names), forecaster.summary()
    values = np.full((forecaster.horizon, len(names)), np.nan)
    X = Rows(names, future.X.kinds if len(future) else (MISSING,) * len(names), values, False)
    if names and len(future) and np.isnan(future.times).all():
        values[: len(future)] = future.X.values[: len(values)]
    elif names and len(future):
        steps = as_seconds(forecaster.forecast(X).time)
        reach = np.diff(steps, prepend=as_seconds(summary.latest)).min() / 2
        later = future.times.searchsorted(steps).clip(0, len(future) - 1)
        both = np.array([later, (later - 1).clip(0)])
        nearest = np.choose(np.abs(future.times[both] - steps).argmin(axis=0), both)
        found = np.abs(future.times[nearest] - steps) <= reach
        values[found] = future.X.values[nearest[found]]
    numbers = [forecaster.columns[name] == "number" for name in names]
    unknown = (
        np.isnan(values[:, numbers]).any(axis=1)
        if len(future)
        else np.full(len(values), bool(names))
    )
    forecast, inner = (forecaster.forecast(X, share) for share in (coverage, INNER_COVERAGE))
    return Outlook(key, forecast, inner, summary, past, int(unknown.sum()))


def as_seconds(times: Any) -> Any:
    times = np.asarray(times)
    return times.astype("M8[us]").astype(np.int64) / 1e6 if times.dtype.kind == "M" else times


def time_texts(times: np.ndarray) -> list[str]:
    """Dates alone if all are at midnight, and otherwise to the second or finer."""
    if times.dtype.kind != "M":
        return list(map(str, times.tolist()))
    unit: Any = next(u for u in ("D", "s", "ms", "us") if (times == times.astype(f"M8[{u}]")).all())
    return [text.replace("T", " ") for text in np.datetime_as_string(times, unit)]


def mean_errors(outlooks: Sequence[Outlook]) -> np.ndarray:
    """By step, over the series that have tested it: the forecaster's, and then the baseline's."""
    errors = np.array([(o.summary.error, o.summary.last_season_error) for o in outlooks])
    return _mean(errors, axis=0)


def baseline_name(outlooks: Sequence[Outlook]) -> str:
    return "last season" if any(o.summary.seasons for o in outlooks) else "last value"


def error_table(outlooks: Sequence[Outlook]) -> list[list[str]]:
    """With its header. It is empty if no forecast has been tested."""
    errors = mean_errors(outlooks)
    if not len(tested := np.flatnonzero(~np.isnan(errors[0]))):
        return []
    shown = sorted({tested[0], tested[(len(tested) - 1) // 2], tested[-1]})
    rows = {f"{step + 1:,}": errors[:, step] for step in shown}
    rows |= {"all": _mean(errors, axis=1)} if len(tested) > 1 else {}
    header = ["Steps ahead", "Forecaster", f"Repeating the {baseline_name(outlooks)}", "Ratio"]
    return [header] + [
        [name, rounded(ours), rounded(theirs), f"{ours / theirs:.2f}" if theirs else "-"]
        for name, (ours, theirs) in rows.items()
    ]


def describe_clock(summary: Summary) -> str:
    def lengths(seasons: Sequence[float]) -> str:
        return ", ".join(f"{season:,g}" for season in seasons)

    text = f"The step is {summary.step}" if summary.step else "The steps have no calendar"
    text += f" ({summary.opening})." if summary.opening else "."
    if not summary.seasons:
        return f"{text} There is no season."
    helping = lengths(summary.helpful_seasons) or "none"
    return f"{text} Seasons tried, in steps: {lengths(summary.seasons)}. Helping so far: {helping}."


def _mean(values: np.ndarray, axis: int) -> np.ndarray:
    """As `nanmean`, without its warning."""
    counts = (~np.isnan(values)).sum(axis)
    return np.where(counts, np.nansum(values, axis) / counts.clip(1), np.nan)
