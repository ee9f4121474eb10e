"""A file's way through a forecaster: its times, their order, and what lies in the future."""

from dataclasses import replace
from typing import Any

import numpy as np

from adaptree.base.protocol import Batch
from adaptree.cli.console import progress_bar, say
from adaptree.errors import RowError
from adaptree.evaluation import models
from adaptree.evaluation.chunks import ChunkReader
from adaptree.evaluation.models import counted
from adaptree.evaluation.outlook import Outlook, as_seconds, look_out
from adaptree.evaluation.timetable import Timetable
from adaptree.inputs.kinds import CATEGORY, DATETIME, NUMBER
from adaptree.inputs.rows import NOTHING, Name
from adaptree.tables import Table, key_text
from adaptree.tables.base import listed

ROWS_PER_CALL = 20_000
MANY_REPEATS = 0.2  # Of the rows. More suggest several series, or a time that is too coarse.


def learn_and_forecast(
    model: Any,
    table: Table,
    reader: ChunkReader,
    time_names: list[str],
    features: list[str] | None,
    same_file: bool,
    coverage: float,
) -> list[Outlook]:
    """One outlook for each series that the model knows."""
    if (rows := Timetable.gather(reader)) is None:
        raise ValueError(f"{table.label} has no rows of data.")
    in_file = [name for name in table.names if name in rows.X.names]
    rows = rows.with_columns(list(dict.fromkeys([*in_file, *rows.X.names])))
    time_names = time_names or rows.likely_time()
    rows = _timed(rows, time_names, table)
    pasts, futures = _split(rows, _members(model), same_file)
    past = rows.take(np.concatenate(list(pasts.values())))
    if not (len(past) or model.rows_seen):
        raise ValueError(f"{table.label} has no row with a value of {reader.roles.target!r}.")

    future = rows.take(np.concatenate(list(futures.values())))
    inputs = _known(rows, future, time_names, list(model.columns) if model.rows_seen else features)
    # With its dates among the columns, the saved model goes by them in other commands too.
    if len(time_names) == 1 and rows.kind(time_names[0]) == DATETIME:
        inputs += time_names
    skipped = model.rows_skipped
    _learn(model, past.with_columns(inputs), table)
    _tell_of_repeats(past)
    if lost := model.rows_skipped - skipped - np.count_nonzero(np.isnan(past.y) & (past.w > 0)):
        say(f"Left out {counted(int(lost), 'row')} at hours or on days that are usually closed.")

    members, none = _members(model), np.empty(0, int)
    if strangers := sorted(futures.keys() - members.keys()):
        say(f"Warning: {listed(strangers)} had no target to learn from, and got no forecast.")
    return [
        look_out(
            key,
            member,
            rows.take(pasts.get(key, none)),
            rows.take(futures.get(key, none)),
            coverage,
        )
        for key, member in sorted(members.items())
    ]


def _members(model: Any) -> dict[str, Any]:
    """Those that have learned, by their keys as a table spells them."""
    members = {key_text(k): m for k, m in model.items()} if models.is_keyed(model) else {"": model}
    return {key: member for key, member in members.items() if member.rows_seen}


def _timed(rows: Timetable, names: list[str], table: Table) -> Timetable:
    if names:
        rows = rows.timed(names)
        rows = rows.take(np.flatnonzero(~(np.isnan(rows.times) & np.isnan(rows.y))))
        say(f"Each row's time is in {' and '.join(map(repr, names))}.")
    else:
        say("There is no column of dates, so each row is the next step. --time names the time.")
    no_key = np.array([key is None for key in rows.keys], bool)
    for what, lacking in ("time", np.isnan(rows.times) & bool(names)), ("key", no_key):
        if lacking.any():
            raise ValueError(f"{table.place(int(rows.lines[lacking][0]))}: the {what} is missing.")
    if not len(rows):
        raise ValueError(f"{table.label} has no rows of data.")
    return rows


def _split(
    rows: Timetable, members: dict[str, Any], same_file: bool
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
    rows: Timetable, future: Timetable, time_names: list[str], chosen: list[Any] | None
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


def _learn(model: Any, rows: Timetable, table: Table) -> None:
    spelled = {key_text(key): key for key in model} if models.is_keyed(model) else None
    with progress_bar() as show:
        for start in range(0, len(rows), ROWS_PER_CALL):
            part = rows.take(slice(start, start + ROWS_PER_CALL))
            times = NOTHING if np.isnan(part.times).all() else part.times
            batch = Batch(part.X, part.y, part.w, learning=True, times=times)
            if spelled is not None:
                batch = replace(batch, keys=[spelled.get(key, key) for key in part.keys])
            try:
                if (bad := ~(part.w >= 0)).any():
                    raise RowError("the weight must be 0 or more", int(bad.argmax()))
                model.advance(batch)
            except RowError as error:
                place = table.place(int(part.lines[error.row or 0]))
                hint = " To pass over what has been learned, add --continue." * (
                    "order" in error.problem
                )
                raise ValueError(f"{place}: {error.at(None)}.{hint}") from None
            show((start + len(part)) / len(rows), f"{start + len(part):,} rows")


def _tell_of_repeats(past: Timetable) -> None:
    valued = past.take(np.flatnonzero(~np.isnan(past.y)))
    same = (np.diff(valued.times) == 0) & (valued.keys[1:] == valued.keys[:-1])
    if repeats := int(same.sum()):
        say(f"{counted(repeats, 'row')} repeated a time. The targets of one time were averaged.")
    if repeats > MANY_REPEATS * len(valued):
        say(
            "Warning: that is many. If the file has several series, name their column with --key. "
            "If the time is in two columns, name both, as in --time date,hour."
        )
