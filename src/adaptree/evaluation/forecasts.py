"""A table's way through a forecaster: its times, their order, and what lies in the future."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from adaptree.base.estimator import Estimator
from adaptree.base.protocol import Batch
from adaptree.errors import RowError
from adaptree.evaluation import models
from adaptree.evaluation.chunks import ChunkReader, at_line
from adaptree.evaluation.models import counted
from adaptree.evaluation.timetable import Timetable
from adaptree.forecaster import Forecast, Forecaster, Summary
from adaptree.inputs.kinds import CATEGORY, DATETIME, KIND_NAMES, MISSING, NUMBER
from adaptree.inputs.rows import NOTHING, Name, Rows
from adaptree.option_names import option
from adaptree.tables import Table
from adaptree.tables.base import Notify, listed

INNER_COVERAGE = 0.5

ROWS_PER_CALL = 20_000
MANY_REPEATS = 0.2  # Of the rows. More suggest several series, or a time that is too coarse.


class SeriesForecast(NamedTuple):
    key: str
    forecast: Forecast
    inner: Forecast  # With the bounds for INNER_COVERAGE.
    summary: Summary
    past: Timetable  # The rows that were learned from this file.
    unknown_steps: int  # How many steps lacked the value of a known column.


def forecast_series(
    key: str, forecaster: Forecaster, past: Timetable, future: Timetable, coverage: float
) -> SeriesForecast:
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
    return SeriesForecast(key, forecast, inner, summary, past, int(unknown.sum()))


def as_seconds(times: Any) -> Any:
    times = np.asarray(times)
    return times.astype("M8[us]").astype(np.int64) / 1e6 if times.dtype.kind == "M" else times


def time_texts(times: np.ndarray) -> list[str]:
    """Dates alone if all are at midnight, and otherwise to the second or finer."""
    if times.dtype.kind != "M":
        return list(map(str, times.tolist()))
    unit: Any = next(u for u in ("D", "s", "ms", "us") if (times == times.astype(f"M8[{u}]")).all())
    return [text.replace("T", " ") for text in np.datetime_as_string(times, unit)]


def mean_errors(results: Sequence[SeriesForecast]) -> np.ndarray:
    """By step, over the series that have tested it: the forecaster's, and then the baseline's."""
    errors = np.array([(s.summary.error, s.summary.last_season_error) for s in results])
    return nanmean(errors, axis=0)


def nanmean(values: np.ndarray, axis: int) -> np.ndarray:
    """As NumPy's, without its warning."""
    counts = (~np.isnan(values)).sum(axis)
    return np.where(counts, np.nansum(values, axis) / counts.clip(1), np.nan)


def learn_and_forecast(
    model: Estimator,
    table: Table,
    reader: ChunkReader,
    time_names: list[str],
    features: list[str] | None,
    same_file: bool,
    coverage: float,
    show: Callable[[float, str], None],
) -> list[SeriesForecast]:
    """A forecast for each series that the model knows. `show` is told of the progress."""
    say = table.notify
    if (rows := Timetable.gather(reader)) is None:
        raise ValueError(f"{table.label} has no rows of data.")
    in_file = [name for name in table.names if name in rows.X.names]
    rows = rows.with_columns(list(dict.fromkeys([*in_file, *rows.X.names])))
    time_names = time_names or rows.likely_time()
    rows = _timed(rows, time_names, table)
    pasts, futures = _split(rows, _members(model), same_file, say)
    past = rows.take(np.concatenate(list(pasts.values())))
    if not (len(past) or model.rows_seen):
        raise ValueError(f"{table.label} has no row with a value of {reader.roles.target!r}.")

    future = rows.take(np.concatenate(list(futures.values())))
    inputs = _known(
        rows, future, time_names, list(model.columns) if model.rows_seen else features, say
    )
    # With its dates among the columns, the saved model goes by them in other commands too.
    if len(time_names) == 1 and rows.kind(time_names[0]) == DATETIME:
        inputs += time_names
    skipped = model.rows_skipped
    _learn(model, past.with_columns(inputs), table, show)
    _tell_of_repeats(past, say)
    if lost := model.rows_skipped - skipped - np.count_nonzero(np.isnan(past.y) & (past.w > 0)):
        say(f"Left out {counted(int(lost), 'row')} at hours or on days that are usually closed.")

    members, none = _members(model), np.empty(0, int)
    if strangers := sorted(futures.keys() - members.keys()):
        say(f"Warning: {listed(strangers)} had no target to learn from, and got no forecast.")
    return [
        forecast_series(
            key,
            member,
            rows.take(pasts.get(key, none)),
            rows.take(futures.get(key, none)),
            coverage,
        )
        for key, member in sorted(members.items())
    ]


def _members(model: Estimator) -> dict[str, Forecaster]:
    """Those that have learned, by their keys as a table spells them."""
    members: dict[str, Any] = {"": model}
    if models.is_keyed(model):
        members = {text: model[key] for text, key in models.keys_by_text(model).items()}
    return {key: member for key, member in members.items() if member.rows_seen}


def _timed(rows: Timetable, names: list[str], table: Table) -> Timetable:
    say = table.notify
    if names:
        rows = rows.timed(names)
        rows = rows.take(np.flatnonzero(~(np.isnan(rows.times) & np.isnan(rows.y))))
        say(f"Each row's time is in {' and '.join(map(repr, names))}.")
    else:
        say(
            "There is no column of dates, so each row is the next step. "
            f"{option('time')} names the time."
        )
    no_key = np.array([key is None for key in rows.keys], bool)
    for what, lacking in ("time", np.isnan(rows.times) & bool(names)), ("key", no_key):
        if lacking.any():
            raise ValueError(f"{table.place(int(rows.lines[lacking][0]))}: the {what} is missing.")
    if not len(rows):
        raise ValueError(f"{table.label} has no rows of data.")
    return rows


def _split(
    rows: Timetable, members: dict[str, Forecaster], same_file: bool, say: Notify
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Each key's places up to its last target, and those after it."""
    pasts, futures, passed, disordered = {}, {}, 0, False
    if same_file and np.isnan(rows.times).any():
        raise ValueError("--continue needs the rows' times, to tell which have been learned.")
    for key, places in rows.by_key().items():
        disordered |= bool((np.diff(places) < 0).any())
        if same_file and key in members:
            is_new = rows.times[places] > as_seconds(members[key].summary().latest)
            places, passed = places[is_new], passed + int((~is_new).sum())
        end = np.flatnonzero(~np.isnan(rows.y[places])).max(initial=-1) + 1
        pasts[key], futures[key] = places[:end], places[end:]
    if disordered:
        say("The rows were not in order of time, so they were sorted.")
    if passed:
        say(f"Passed over {counted(passed, 'row')} up to the last time that it had learned.")
    return pasts, futures


def _known(
    rows: Timetable, future: Timetable, time_names: list[str], chosen: list[Any] | None, say: Notify
) -> list[Name]:
    """Unless they are `chosen`, the columns that have values in the future rows."""
    usable = [n for n in rows.X.names if rows.kind(n) in (NUMBER, CATEGORY) and n not in time_names]
    if chosen is None:
        known = [name for name in usable if not np.isnan(future.column(name)).all()]
        if others := [str(name) for name in usable if name not in known]:
            say(
                f"Left out {listed(others)}. To use a column whose future is known, give its "
                "values in rows with a blank target at the end of the file."
            )
    else:
        known = [name for name in usable if name in chosen]
    if known:
        say(f"The future of {listed(list(map(str, known)))} is taken as known.")
    return known


def _learn(
    model: Estimator, rows: Timetable, table: Table, show: Callable[[float, str], None]
) -> None:
    spelled = models.keys_by_text(model)
    latest = {key: as_seconds(m.summary().latest) for key, m in _members(model).items()}
    for start in range(0, len(rows), ROWS_PER_CALL):
        part = rows.take(slice(start, start + ROWS_PER_CALL))
        times = NOTHING if np.isnan(part.times).all() else part.times
        batch = Batch(part.X, part.y, part.w, learning=True, times=times)
        if models.is_keyed(model):
            batch = replace(batch, keys=[spelled.get(key, key) for key in part.keys])
        try:
            if (bad := ~(part.w >= 0)).any():
                raise RowError("the weight must be 0 or more", int(bad.argmax()))
            model.advance(batch)
        except RowError as error:
            is_old = part.times[error.row or 0] < latest.get(part.keys[error.row or 0], -np.inf)
            hint = f" To pass over what has been learned, add {option('continue')}."
            raise at_line(error, part.lines, table.place, hint if is_old else "") from None
        show((start + len(part)) / len(rows), f"{start + len(part):,} rows")


def _tell_of_repeats(past: Timetable, say: Notify) -> None:
    valued = past.take(np.flatnonzero(~np.isnan(past.y)))
    same = (np.diff(valued.times) == 0) & (valued.keys[1:] == valued.keys[:-1])
    if repeats := int(same.sum()):
        say(f"{counted(repeats, 'row')} repeated a time. The targets of one time were averaged.")
    if repeats > MANY_REPEATS * len(valued):
        say(
            "Warning: that is many. If the file has several series, name their column with --key. "
            "If the time is in two columns, name both, as in --time date,hour."
        )
