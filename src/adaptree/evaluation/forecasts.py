"""A table of many series through forecasters, with what is odd about it said on the way."""

import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from adaptree.base.estimator import Estimator
from adaptree.base.threads import share, usable_cores
from adaptree.errors import RowError, warn
from adaptree.evaluation import hints, models
from adaptree.evaluation.chunks import ChunkReader, at_line
from adaptree.evaluation.models import counted
from adaptree.evaluation.processes import helper_processes
from adaptree.evaluation.series import (
    Series,
    SeriesForecast,
    adds_up,
    as_seconds,
    forecast_series,
    time_texts,
)
from adaptree.evaluation.time_columns import Expected, Times, find_time, read_time, zone_of
from adaptree.evaluation.timetable import NO_KEY, Timetable
from adaptree.forecaster import Forecaster
from adaptree.forecaster.model import numbering_of
from adaptree.inputs.kinds import CATEGORY, DATETIME, NUMBER
from adaptree.inputs.rows import Name
from adaptree.inputs.times import TIME_NAME, WEEK
from adaptree.option_names import option
from adaptree.tables import Table
from adaptree.tables.base import listed, quoted
from adaptree.tables.cells import folded

MANY_REPEATS = 0.2  # Of the rows. More suggest several series, or a time that is too coarse.
STRAY_SHARE = 0.01  # Of the rows. So few, after a long gap, do not show where the file ends.
KEYS_PER_PROCESS = 150  # Fewer are done before a process has started.
KEYS_PER_JOB = 25
ROWS_FOR_THREADS = 1000  # Of a series. Shorter ones take mostly Python, which threads cannot share.

Progress = Callable[[float, str], None]


@dataclass(frozen=True, kw_only=True)
class Request:
    time_names: list[str]  # Empty if they are to be found.
    numbers: list[str]  # The columns that the user has called numbers.
    features: list[str] | None
    continuing: bool  # Whether to pass over the rows up to each series' latest time.
    coverage: float
    drawn: bool
    keeps_models: bool  # If not, a new key's forecaster is dropped once it has forecast.
    max_keys: int | None


class Forecasts(NamedTuple):
    series: list[SeriesForecast]  # In order of key.
    times: Times | None


def forecast_table(
    model: Estimator, table: Table, reader: ChunkReader, request: Request, show: Progress
) -> Forecasts:
    """A forecast for each series in the table or in the model, which goes on learning."""
    job = _Job(model, table, reader, request)
    if not (results := job.run(show)):
        raise ValueError(f"{table.label} has no row with a value of {reader.roles.target!r}.")
    if closed := sum(series.closed_rows for series in results):
        table.notify(
            f"Left out {counted(closed, 'row')} at hours or on days that are usually closed."
        )
    if unlearned := sorted(set(job.keys) - {series.key for series in results}):
        warn(f"{listed(unlearned)} had no target to learn from, and got no forecast.")
    for warning in *_odd_keys(results), *_weak_bounds(results):
        warn(warning)
    return Forecasts(results, job.times)


class _Job:
    """The rows in order of key and time, and each key's place among them."""

    def __init__(
        self, model: Estimator, table: Table, reader: ChunkReader, request: Request
    ) -> None:
        self._model, self._table, self._request, self._say = model, table, request, table.notify
        self._members = _members(model)
        self._template = cast(Forecaster, model.model if models.is_keyed(model) else model)
        self._adds_up = adds_up(self._template)
        latest = {key: member.summary().latest for key, member in self._members.items()}
        self._latest = {key: float(as_seconds(time)) for key, time in latest.items()}
        reader.tolerant = True  # Most columns will be left out, but which is known only at the end.
        if (gathered := Timetable.gather(reader)) is None:
            raise ValueError(f"{table.label} has no rows of data.")
        rows, self.keys = gathered
        self._problems = {reader.name_for_model(n): error for n, error in table.problems.items()}
        in_file = [name for name in table.names if name in rows.X.names]
        rows = rows.with_columns(list(dict.fromkeys([*in_file, *rows.X.names])))
        plain = bool(latest) and np.datetime64 not in map(type, latest.values())
        self.times = self._read_times(rows, plain)
        self._rows = self._in_order(replace(rows, times=self.times.seconds) if self.times else rows)
        self._zone = zone_of(self.times, table) if self.times else None
        self._spans = self._split()
        self._inputs = self._choose_inputs()
        self._end = self._find_end()
        used = {name for names in self._inputs.values() for name in names}
        numbers = {
            str(n): rows.column(n) for n in rows.X.names if n in used and rows.kind(n) == NUMBER
        }
        for hint in hints.markers({str(reader.roles.target): rows.y} | numbers):
            warn(hint)
        if not self._adds_up:
            self._tell_of_repeats()

    def _read_times(self, rows: Timetable, plain: bool) -> Times | None:
        names = self._request.time_names or find_time(rows.X, None if self._adds_up else rows.keys)
        self._require(names or [name for name in self._problems if TIME_NAME.fullmatch(str(name))])
        if not names:
            self._say(
                "There is no column of dates, so each row is the next step. "
                f"{option('time')} names the time."
            )
            return None
        numbering, dates = numbering_of(next(iter(self._members.values()), self._template))
        expected = Expected(plain or names[0] in self._request.numbers, dates, numbering)
        try:
            times = read_time(rows.X, names, expected)
        except RowError as error:
            raise at_line(error, rows.lines, self._table.place) from None
        reading = f", read as {times.reading}" * bool(times.reading)
        self._say(f"Each row's time is in {' and '.join(map(repr, names))}{reading}.")
        return times

    def _require(self, names: Sequence[Name]) -> None:
        for name, error in self._problems.items():
            if name in names:
                raise error

    def _in_order(self, rows: Timetable) -> Timetable:
        untimed = np.isnan(rows.times) & bool(self.times)
        used = ~(untimed & np.isnan(rows.y))
        for problem, bad in {
            "the time is missing": untimed,
            "the key is missing": rows.keys == NO_KEY,
            "the weight must be 0 or more": ~(rows.w >= 0),
        }.items():
            if (bad := bad & used).any():
                raise at_line(RowError(problem, int(bad.argmax())), rows.lines, self._table.place)
        if not used.any():
            raise ValueError(f"{self._table.label} has no rows of data.")
        order = np.lexsort((rows.times, rows.keys))
        rows = rows.take(order[used[order]])
        if ((np.diff(rows.lines) < 0) & (np.diff(rows.keys) == 0)).any():
            self._say("The rows were not in order of time, so they were sorted.")
        return rows

    def _split(self) -> dict[str, tuple[int, int, int]]:
        """For each key in order: its first row to learn, its first future row, and its end."""
        rows, spans, passed = self._rows, dict.fromkeys(self._members, (0, 0, 0)), 0
        if self._request.continuing and not self.times:
            raise ValueError(
                f"{option('continue')} needs the rows' times, to tell which have been learned."
            )
        edges = rows.keys.searchsorted(np.arange(len(self.keys) + 1)).tolist()
        for key, start, stop in zip(self.keys, edges, edges[1:], strict=False):
            if self._request.continuing and key in self._latest:
                old = self._count_learned(key, rows.take(slice(start, stop)))
                start, passed = start + old, passed + old
            end = start + int(np.flatnonzero(~np.isnan(rows.y[start:stop])).max(initial=-1)) + 1
            if end > start or key in spans:
                spans[key] = start, end, stop
        if passed:
            self._say(
                f"Passed over {counted(passed, 'row')} up to the last time that it had learned."
            )
        return dict(sorted(spans.items()))

    def _count_learned(self, key: str, rows: Timetable) -> int:
        """Those up to its latest time. Its count of rows tells if more have come at that time."""
        member, latest = self._members[key], self._latest[key]
        before, up_to = rows.times.searchsorted(latest), rows.times.searchsorted(latest, "right")
        read = np.cumsum(rows.w > 0).searchsorted(member.rows_seen + member.rows_skipped) + 1
        return int(read if before < read < up_to else up_to)

    def _choose_inputs(self) -> dict[str, tuple[Name, ...]]:
        """Unless they are chosen, a series' known columns are those that its future rows fill."""
        rows, features = self._rows, self._request.features
        time_names = self.times.names if self.times else []
        usable = [
            n for n in rows.X.names if rows.kind(n) in (NUMBER, CATEGORY) and n not in time_names
        ]
        allowed = self._model.columns if self._members else usable
        for feature in features or ():
            if self._members and feature not in (*allowed, *time_names):
                raise ValueError(
                    f"{option('features')}: the saved forecaster has not learned {feature!r}. "
                    "To use it, start anew on the whole history."
                )
        chosen: dict[str, tuple[Name, ...]] = {}
        for key, (_, end, stop) in self._spans.items():
            if key in self._members:
                chosen[key] = tuple(name for name in usable if name in self._members[key].columns)
            elif features is not None:
                chosen[key] = tuple(name for name in usable if name in features)
            else:
                filled = (n for n in usable if not np.isnan(rows.column(n)[end:stop]).all())
                chosen[key] = tuple(name for name in filled if name in allowed)
        used = [name for name in usable if any(name in names for names in chosen.values())]
        self._require([*used, *(features or ())])
        if features is None and (others := [str(name) for name in usable if name not in used]):
            remedy = (
                "To use a column whose future is known, give its values in rows with a blank "
                "target at the end of the file."
            )
            if self._members:
                remedy = "The saved forecaster has not learned from these."
            self._say(f"Left out {listed(others)}. {remedy}")
        if used:
            self._say(f"The future of {listed(list(map(str, used)))} is taken as known.")
        for name in used:
            if (keys := [key for key in chosen if name in chosen[key]]) != list(chosen):
                warn(
                    f"{name!r} is used only for {listed(keys)}. Each series uses the columns that "
                    f"its rows with a blank target fill, unless {option('features')} names them."
                )
        # With its dates among the columns, the saved model goes by them in other commands too.
        is_dated = len(time_names) == 1 and rows.kind(time_names[0]) == DATETIME
        return {key: (*names, *time_names[:is_dated]) for key, names in chosen.items()}

    def _tell_of_repeats(self) -> None:
        valued = ~np.isnan(self._rows.y)
        same = (np.diff(self._rows.times[valued]) == 0) & (np.diff(self._rows.keys[valued]) == 0)
        if repeats := int(same.sum()):
            self._say(
                f"{counted(repeats, 'row')} repeated a time. The targets of one time were averaged."
            )
        if repeats > MANY_REPEATS * valued.sum():
            warn(
                "many rows repeat a time. If the file has several series, name their column with "
                f"{option('key')}. If the time is in two columns, name both, as in "
                f"{option('time', 'date,hour')}."
            )

    def _find_end(self) -> float | None:
        """For sums: the last time with a target in any series, up to which all are complete.

        A few rows long after the rest may be mistyped, and must not fill every series with zeros.
        """
        if not (self._adds_up and self.times):
            return None
        valued = self._rows.times[~np.isnan(self._rows.y) & (self._rows.w > 0)]
        if not len(times := np.sort(np.append(valued, list(self._latest.values())))):
            return None
        bulk, gaps = int((1 - STRAY_SHARE) * (len(times) - 1)), np.diff(times, append=np.inf)
        is_long = gaps[bulk:] > max(2 * gaps[:bulk].max(initial=0), WEEK)
        return float(times[bulk + is_long.argmax()])

    def _series(self, key: str) -> Series:
        start, end, stop = self._spans[key]
        past = self._rows.take(slice(start, end)).with_columns(self._inputs[key])
        future, until = self._rows.take(slice(end, stop)), self._end
        if until is not None and (future.times <= until).any():  # A blank is unknown, and not 0.
            until = None
        numbering = self.times.numbering if self.times else None
        return Series(key, start, past, future, self._zone, numbering, until)

    def _check_key_count(self) -> None:
        limit, new = self._request.max_keys, self._spans.keys() - self._members.keys()
        if limit and len(new) > (room := max(limit - len(self._members), 0)):
            firsts = ((self._rows.lines[slice(*self._spans[key][:2])].min(), key) for key in new)
            line, key = sorted(firsts)[room]
            raise ValueError(
                f"{self._table.place(int(line))}: the key {quoted(key)} is one more than "
                f"{option('max_keys', f'{limit:,}')}. There are {len(self._spans):,}. Raise that "
                f"limit if there is memory for a model each. Only {option('save')} needs it."
            )

    def run(self, show: Progress) -> list[SeriesForecast]:
        self._check_key_count()
        model, request, keys = self._model, self._request, list(self._spans)
        template = self._template
        asked, found = (request.coverage, request.drawn), dict[str, SeriesForecast | None]()
        learned: dict[str, Forecaster] = {}
        total, done, lock = (
            sum(end - start for start, end, _ in self._spans.values()),
            0,
            threading.Lock(),
        )

        def count_rows(rows: int) -> None:
            nonlocal done
            with lock:
                done += rows
                show(done / total, f"{done:,} rows")

        def work_here(key: str) -> None:
            member = self._members.get(key) or (template.spawn() if key else template)
            found[key] = forecast_series(member, self._series(key), *asked, count_rows)
            if request.keeps_models and key not in self._members and found[key]:
                learned[key] = member

        def work_anywhere(part: list[str]) -> None:
            series = list(map(self._series, part))
            found.update(zip(part, call(_forecast_new, template, series, *asked), strict=True))
            count_rows(sum(len(each.past) for each in series))

        # A model that is kept would take longer to send between processes than to learn.
        stays = request.keeps_models or bool(self._members)
        helpers = 0 if stays else min(usable_cores() - 1, len(keys) // KEYS_PER_PROCESS - 1)
        if helpers > 0:
            self._share(work_here, keys[:1], 1)  # So any kernel is compiled once, not in each.
            parts = [keys[at : at + KEYS_PER_JOB] for at in range(1, len(keys), KEYS_PER_JOB)]
            with helper_processes(helpers) as call:
                self._share(work_anywhere, parts, helpers + 1)
        else:
            is_long = total >= ROWS_FOR_THREADS * len(keys)
            self._share(work_here, keys, usable_cores() if is_long else 1)
        if models.is_keyed(model):
            model.adopt({key: learned[key] for key in keys if key in learned})
        return [result for key in keys if (result := found[key])]

    def _share(self, work: Callable[[Any], None], jobs: list[Any], threads: int) -> None:
        """The first fault stops it. After a `RowError`, `share` would do all the other jobs."""

        def naming_lines(job: Any) -> None:
            try:
                work(job)
            except RowError as error:
                rows, row = self._rows, error.row or 0
                is_old = rows.times[row] < self._latest.get(self.keys[rows.keys[row]], -np.inf)
                hint = f" To pass over what has been learned, add {option('continue')}."
                raise at_line(error, rows.lines, self._table.place, hint * bool(is_old)) from None

        share(naming_lines, jobs, threads)


def _forecast_new(
    template: Forecaster, series: list[Series], coverage: float, drawn: bool
) -> list[SeriesForecast | None]:
    return [forecast_series(template.spawn(), each, coverage, drawn) for each in series]


def _members(model: Estimator) -> dict[str, Forecaster]:
    """Those that have learned, by their keys as a table spells them."""
    members = {"": cast(Forecaster, model)}
    if models.is_keyed(model):
        members = {text: model[key] for text, key in models.keys_by_text(model).items()}
    return {key: member for key, member in members.items() if member.rows_seen}


def _odd_keys(results: Sequence[SeriesForecast]) -> Iterator[str]:
    dated = [series for series in results if series.summary.step]
    last = max(dated, key=lambda series: series.summary.latest, default=results[0])
    latest, start = last.summary.latest, last.forecast.time[0]
    if padded := [series.key for series in results if series.is_padded]:
        yield (
            f"the rows of {listed(padded)} end before the others. The steps since then were taken "
            "as 0. If they are unknown, give the key a row with a blank target after its last."
        )
    if early := [s.key for s in dated if latest >= s.forecast.time[0] < start]:
        yield (
            f"the rows run to {time_texts(np.array([latest]))[0]}, but not for {listed(early)}. "
            "Each forecast starts after its own key's last value. If there was nothing to count "
            "since then, add a row with 0."
        )
    steps = Counter(series.summary.step for series in dated)
    if len(steps) > 1:
        [(usual, _)] = steps.most_common(1)
        others = [f"{s.key} ({s.summary.step})" for s in dated if s.summary.step != usual]
        yield (
            f"the usual step is {usual}, but not for {listed(others)}. "
            f"{option('step')} gives all keys the same."
        )
    alike = defaultdict(list)
    for series in results:
        alike[folded(series.key).replace(" ", "")].append(quoted(series.key))
    if groups := [" and ".join(keys) for keys in alike.values() if len(keys) > 1]:
        yield f"keys that differ only in case or spaces are separate series: {listed(groups)}."


def _weak_bounds(results: Sequence[SeriesForecast]) -> Iterator[str]:
    def of(keys: list[str]) -> str:
        return f" for {listed(keys)}" * any(keys)

    if unknown := {s.key: s.unknown_steps for s in results if s.unknown_steps}:
        yield (
            f"a known column has no value at {counted(sum(unknown.values()), 'future step')}"
            f"{of(list(unknown))}. It is taken to go on as it has, and the bounds there are too "
            "narrow. Give its values in rows with a blank target at the end of the file."
        )
    if short := [series.key for series in results if not np.isfinite(series.forecast.upper).all()]:
        yield f"there are too few rows to set bounds{of(short)}."
