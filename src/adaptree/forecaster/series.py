"""Rows put on a clock, and through the state.

The clock and the seasons are reviewed after set numbers of rows, so the cutting of rows into calls
changes nothing. If either has changed, the rows in the history are learned afresh.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from adaptree.base.estimator import Estimator
from adaptree.base.protocol import Batch, Result
from adaptree.errors import InputError, RowError
from adaptree.forecaster import history, holidays
from adaptree.forecaster.clock import LARGEST_COUNT, YEAR, Clock, Step, find_clock
from adaptree.forecaster.episodes import find_episodes
from adaptree.forecaster.experts import BLANKS, FLAG, HUGE, WIDTHS
from adaptree.forecaster.history import FIRST_KNOWN, TARGET, TIME, WEIGHT, History
from adaptree.forecaster.seasons import Seasons, calendar_seasons, check_seasons, observed_seasons
from adaptree.forecaster.state import Layout, State, Steps
from adaptree.forecaster.tracker import ANSWERING, FOLLOWING, LEARNING
from adaptree.inputs.columns import NO_COLUMNS, Columns
from adaptree.inputs.date_numbers import NUMBERINGS, find_numbering, from_numbers
from adaptree.inputs.kinds import DATETIME, NUMBER
from adaptree.inputs.rows import NOTHING
from adaptree.inputs.times import DAY, WEEK, check_times
from adaptree.option_names import option
from adaptree.storage.migrations import Arrays

LONGEST_DELAY = 1_000_000
# Up to the review at so many rows, a record is too short to gain much from the inner model, or
# from a second season of over half that length.
SHORT = 232
STRAY_ROWS = 16  # If steps are closed, each run of so many rows is searched for one in such a step.
OFTEN_BLANK = 0.03  # The share of rows from which a number's being blank is an input.
MOST_ZEROS = 4096  # Of a longer run of absent steps, only the last are sums of 0.
PARTIAL = 0.02  # A step is incomplete if this share of its rows is usually still to come.

Episodes = tuple[tuple[int, int], ...]  # Each from a position, up to another.


class Findings(NamedTuple):
    clock: Clock
    layout: Layout
    episodes: Episodes


class Series:
    def __init__(
        self, layout: Layout, step: Step | None, seasons: Seasons | None, region: str | None
    ) -> None:
        self._given_step, self._given_seasons = step, seasons
        self.columns = self.known = NO_COLUMNS
        self.clock, self.seasons, self._history = Clock(), seasons or (), History()
        self._calendar = holidays.Calendar(region, {}) if region else None
        flags = holidays.NAMES if region else ()
        groups = tuple((FLAG, column) for column in range(len(flags)))
        self.state = State.new(layout._replace(names=flags, groups=groups))
        self._episodes: Episodes = ()
        self.seen = self.skipped = 0
        self.timed, self.numbering = False, None
        self.last, self.latest = -1.0, -math.inf  # The last row's time, and that of a target.
        self.refused = math.nan  # A lone time. A row soon after it shows that it was no mistake.

    def __deepcopy__(self, _: Any) -> "Series":
        twin = copy.copy(self)
        twin.state, twin._history = self.state.copy(), copy.copy(self._history)
        twin._history.ring = self._history.ring.copy()
        return twin

    def with_times(self, batch: Batch) -> tuple[Batch, Any]:
        """The batch with its times checked and in seconds, and how its numbers stood for dates."""
        if not len(times := _given_times(batch)):
            self._check_dated(self.timed or not len(batch))
            return batch, self.numbering
        if self.seen and not self.timed:
            raise InputError("the rows before came without times, so this one cannot have one", 0)
        numbering, zone = (
            getattr(times, "numbering", None) or self.numbering,
            getattr(times, "zone", None),
        )
        if getattr(times, "are_numbers", False):
            if not self._history.count:
                numbering = find_numbering(
                    times, self.expects_dates or getattr(times, "is_named_date", False)
                )
            times = from_numbers(times, numbering) if numbering else times
        times = np.asarray(times)
        self._check_dated(np.abs(times).max() > LARGEST_COUNT or self.clock.dated)
        if batch.learning:
            self._check_lone_time(times)
        history.check_order(times, history.latest_before(times, _weights(batch), self.latest), zone)
        return batch.but(times=times), numbering

    @property
    def expects_dates(self) -> bool:
        return bool(self._calendar or (self._given_step and self._given_step.seconds >= DAY))

    def _check_dated(self, is_dated: bool) -> None:
        if self._calendar and not is_dated:
            raise InputError(f"{option('holidays')} needs each row's date", 0)

    def _check_lone_time(self, times: np.ndarray) -> None:
        if (row := history.find_lone_time(self._history, times, self.latest)) is None:
            return
        time = float(times[row])
        if not 0 < time - self.refused < (time - self.latest) / 100:
            self.refused = time
            raise InputError(
                f"its time, {history.show_time(time)}, is far from all the others: correct it, or "
                "if the series does go on from there, give this row together with the next",
                row,
            )

    def times_of(self, batch: Batch) -> np.ndarray:
        """Rows without times are the next steps, or later ones if their delays say so."""
        if len(batch.times):
            return batch.times
        steps = np.arange(len(batch))
        if len(batch.delays) and not len(batch.targets):
            later = np.maximum.accumulate((batch.delays - steps).clip(0, LONGEST_DELAY))
            steps += later.astype(int)
        if not self.timed:
            return self.last + 1 + steps
        return self.clock.times(self._next_position() + steps)

    def _next_position(self) -> int:
        position, is_open = self.clock.locate_one(self.last)
        return position + is_open

    def preview(self, model: Estimator, batch: Batch) -> Result:
        table = self._table(batch)
        if not table[:, WEIGHT].any():
            return self._answer(model, self._on_grid(table, self.latest), batch.levels)
        state = self.state.copy()
        return self._advance(state, model, table, self.latest, FOLLOWING, batch.levels)[0]

    def forecast(
        self, model: Estimator, known: np.ndarray, levels: np.ndarray
    ) -> tuple[np.ndarray, Result]:
        """The next steps' times, and what `preview` would say of them."""
        first = self._next_position()
        positions, nothing = np.arange(first, first + len(known)), np.zeros(len(known))
        times = self.clock.times(positions) if self.timed else self.last + 1 + positions - first
        steps = Steps(positions, self._with_holidays(positions, known), nothing, nothing)
        return times, self._answer(model, steps, levels)

    def _answer(self, model: Estimator, steps: Steps, levels: np.ndarray) -> Result:
        state = self.state.copy(ANSWERING)
        if state.layout.sums and self._is_incomplete():
            state.progress["is_partial"] = 1.0
        return state.advance(model, steps, ANSWERING, levels)

    def _is_incomplete(self) -> bool:
        """Whether earlier steps had rows nearer to their end than the latest row is to its own."""
        if not (self.clock.binned and len(times := self._history.valued()[:, TIME])):
            return False
        positions = self.clock.locate(times)[0]
        left, earlier = self.clock.ends(positions) - times, positions < positions[-1]
        if positions[-1] - positions[0] < 2:  # No whole step has been seen.
            return bool(left[-1] - np.diff(times).max(initial=0) > PARTIAL * self.clock.seconds)
        return bool(np.mean(left[earlier] < left[-1]) > PARTIAL)

    def learn_next(
        self, model: Estimator, time: float | None, cells: Sequence[float], target: float
    ) -> bool:
        """The fast path, for a row in the very next step. False declines it."""
        count = self._history.count
        if not count or count + 1 == self._next_check() or self.last != self.latest:
            return False
        position = self._next_position()
        if time is None:
            time = self.clock.times(np.array([position]))[0] if self.timed else self.last + 1
        elif not (self.timed and self.clock.locate_one(time) == (position, True)):
            return False
        row, positions = np.array([[time, target, 1.0, *cells]]), np.array([position])
        known = self._with_holidays(positions, row[:, FIRST_KNOWN:])
        steps = Steps(positions, known, row[:, TARGET], row[:, WEIGHT])
        self.state.advance(model, steps, LEARNING, NOTHING)
        self._history.append(row)
        self.seen += 1
        self.last = self.latest = float(time)
        self._hold_holidays()
        return True

    def learn(self, model: Estimator, batch: Batch) -> tuple[Result, Estimator]:
        """Also returns the model to go on with."""
        result, start = Result.blank(batch), 0
        self.timed = self.timed or len(batch.times) > 0
        while start < len(batch):
            piece = batch.take(slice(start, start + history.ROWS))
            table = self._table(piece)
            count, change = self._keep(table)
            table, part = table[:count], slice(start, start + count)
            try:
                learned, seen = self._advance(
                    self.state, model, table, self.latest, LEARNING, batch.levels
                )
            except RowError as error:
                raise error.at(start + (error.row or 0)) from None
            result.put(part, learned)
            valued = table[:, WEIGHT] > 0
            self.seen += seen
            self.skipped += int(np.count_nonzero(valued | _is_blank(piece)[:count])) - seen
            self.latest = float(table[valued, TIME].max(initial=self.latest))
            self.last = max(float(table[-1, TIME]), self.latest)
            try:
                model = self._change(model, change) if change else model
            except RowError as error:
                raise error.at(part.stop - 1) from None
            start = part.stop
        self._hold_holidays()
        return result, model

    def add_zeros(self, model: Estimator, until: float) -> bool:
        """Learn that the sums were 0 up to this time. False if it has reached that step already.

        The clock is not reviewed, since these are no rows to tell when the series is open.
        """
        position, is_open = self.clock.locate_one(until)
        if not is_open or self.clock.times(np.array([position]))[0] > until:
            position -= 1
            until = float(self.clock.times(np.array([position]))[0])
        if position < self._next_position():
            return False
        table = np.array([[until, 0.0, 1.0, *[np.nan] * len(self.known.names)]])
        self._advance(self.state, model, table, self.latest, LEARNING, NOTHING)
        self._history.append(table)
        self.last = self.latest = until
        return True

    def _keep(self, table: np.ndarray) -> tuple[int, Findings | None]:
        """Put rows in the history until a review finds a change. Returns their number, and that.

        A sum keeps the rows with no target too, whose steps are unknown and not 0.
        """
        kept = np.flatnonzero((table[:, WEIGHT] > 0) | self.state.layout.sums)
        rows, done = table[kept], 0
        while (stop := done + self._next_check() - self._history.count) <= len(rows):
            is_due = self._history.count + stop - done == history.next_review(self._history.count)
            self._history.append(rows[done:stop])
            change, done = self._review(is_due), stop
            if change or (is_due and self._history.count >= history.ROWS):
                return int(kept[stop - 1]) + 1, change
        self._history.append(rows[done:])
        return len(table), None

    def _next_check(self) -> int:
        count = self._history.count
        checks = [history.next_review(count)]
        for rows in STRAY_ROWS * self.clock.closes, self._rows_between_searches():
            checks += [count - count % rows + rows] if rows else []
        return min(checks)

    def _rows_between_searches(self) -> int:
        """For episodes, which matter only where there is a yearly season. 0 if there is none."""
        year, longest = _steps_a_year(self.clock), max(self.seasons, default=0)
        is_yearly = 4 <= year < 366 and abs(longest / year - 1) < 0.01
        rows = 28 if self.clock.binned else max(round(year / 13), 1)  # Of about four weeks.
        if rows == 1 and self._history.count >= history.SIZES[0]:  # Decades are slow to search.
            rows = 4
        return rows if is_yearly and self._history.count > year else 0

    def _review(self, is_due: bool) -> Findings | None:
        """None if nothing has changed. Only a review that `is_due` looks at everything."""
        clock, layout, episodes = self._review_clock(is_due), self.state.layout, self._episodes
        every, is_new = self._rows_between_searches(), clock != self.clock
        searches = bool(every) and self._history.count % every == 0
        if not (is_due or is_new or searches) or not len(table := self._history.valued()):
            return None
        if is_new or (is_due and self._history.is_whole):
            self.seasons = self._find_seasons(clock, table)
        if is_new or is_due:
            layout = self._layout(layout, table)
        episodes = () if is_new else episodes
        if every and (searches or is_new):
            episodes = self._review_episodes(clock, table, episodes)
        findings = Findings(clock, layout, episodes)
        return None if findings == (self.clock, self.state.layout, self._episodes) else findings

    def _review_episodes(self, clock: Clock, table: np.ndarray, old: Episodes) -> Episodes:
        """Their ends move a little as rows come, which is not worth learning afresh for."""
        positions, values = clock.locate(table[:, TIME])[0], table.clip(-HUGE, HUGE)
        year, sums = _steps_a_year(clock), self.state.layout.sums
        found = find_episodes(positions, values[:, TARGET], values[:, FIRST_KNOWN:], year, sums)
        new = [(a, b) for a, b in found if not any(a <= stop and start <= b for start, stop in old)]
        if self._history.is_whole:
            return tuple(found) if new or len(found) < len(old) else old
        kept = [(start, stop) for start, stop in old if stop > positions[0]]
        return tuple(sorted(kept + new)) if new else old

    def _review_clock(self, is_due: bool) -> Clock:
        """Once some rows are no longer kept, only a clock that has stopped fitting is replaced."""
        clock, strays = self.clock, NOTHING
        if clock.closes and self._history.count % STRAY_ROWS == 0:
            recent = self._history.last(STRAY_ROWS)
            strays = recent[~clock.locate(recent[:, TIME])[1] & (recent[:, WEIGHT] > 0), TIME]
        if not (self.timed and (is_due or len(strays))):
            return clock
        times = self._history.valued()[:, TIME]
        if not len(times) or (len(times) > 1 and clock.is_filled_by(times)):
            return clock
        must = is_due and (self._history.is_whole or not (clock.binned or clock.fits(times)))
        if not (must or len(strays)):
            return clock
        found = find_clock(times, self._given_step, self.state.layout.sums)
        return found if must or found.locate(strays)[1].any() else clock

    def _find_seasons(self, clock: Clock, table: np.ndarray) -> Seasons:
        if self._given_seasons is not None:
            return self._given_seasons
        if self._given_step and not self.timed:
            return calendar_seasons(Clock(self._given_step.seconds, dated=True))
        if seasons := calendar_seasons(clock):
            return seasons
        positions, rows = np.unique(clock.locate(table[:, TIME])[0], return_index=True)
        return observed_seasons(positions, table[rows, TARGET])

    def _layout(self, layout: Layout, table: np.ndarray) -> Layout:
        """What suits the record so far."""
        seasons, groups, is_short = self.seasons, layout.groups, self._history.count < SHORT
        if self.known.names:
            blanks = np.isnan(table[:, FIRST_KNOWN:]).sum(0) >= max(OFTEN_BLANK * len(table), 3)
            first = len(layout.names) - len(self.known.names)
            columns = (first + column for column in np.flatnonzero(blanks).tolist())
            groups += tuple(
                (BLANKS, c) for c in columns if (NUMBER, c) in groups and (BLANKS, c) not in groups
            )
        if is_short:
            seasons = seasons[:1] + tuple(season for season in seasons[1:] if season <= SHORT / 2)
        modelled = layout.modelled or not is_short
        return layout._replace(seasons=seasons, groups=groups, modelled=modelled)

    def _change(self, model: Estimator, findings: Findings) -> Estimator:
        """Further channels join what has been learned. Any other change starts from the history."""
        (clock, layout, episodes), old = findings, self.state.layout
        same = layout.seasons == old.seasons and layout.modelled == old.modelled
        if same and (clock, episodes) == (self.clock, self._episodes):
            state = self.state.widened(layout)
            if state.model_columns.names != self.state.model_columns.names:
                model.widen(state.model_columns)
            self.state = state
            return model
        state, model = State.new(layout), model.clone() if old.modelled else model
        if layout.modelled:
            model.widen(state.model_columns)
        self.clock, self.state, self._episodes = clock, state, episodes
        table = self._history.valued()
        positions = clock.locate(table[:, TIME])[0]
        if layout.sums and len(table):  # The first step may have begun before its first row.
            is_late = clock.binned and clock.times(positions[:1])[0] < table[0, TIME]
            state.progress["is_partial"] = is_late or not self._history.is_whole
        usual = table[~self._in_episodes(positions)]
        used = self._advance(state, model, usual, -math.inf, LEARNING, NOTHING)[1]
        if self._history.is_whole:
            seen = used + len(table) - len(usual)
            self.seen, self.skipped = seen, self.skipped + self.seen - seen
        return model

    def _in_episodes(self, positions: np.ndarray) -> np.ndarray:
        starts, stops = np.reshape(self._episodes, (-1, 2)).T
        return ((starts <= positions[:, None]) & (positions[:, None] < stops)).any(axis=1)

    def _table(self, batch: Batch) -> np.ndarray:
        """The rows as the history keeps them."""
        table = np.empty((len(batch), self._history.ring.shape[1]))
        table[:, TIME], table[:, WEIGHT] = self.times_of(batch), _weights(batch)
        table[:, TARGET] = batch.targets if len(batch.targets) else np.nan
        table[:, FIRST_KNOWN:] = self.known.arrange(batch.rows)
        return table

    def _advance(
        self,
        state: State,
        model: Estimator,
        table: np.ndarray,
        latest: float,
        mode: int,
        levels: np.ndarray,
    ) -> tuple[Result, int]:
        """Also returns how many of the rows were used."""
        steps = self._on_grid(table, latest)
        used = int(np.count_nonzero(steps.weights))
        if not state.layout.sums:
            return state.advance(model, steps, mode, levels), used
        steps, places = self._with_zeros(state, steps, table)
        try:
            return state.advance(model, steps, mode, levels).take(places), used
        except RowError as error:
            raise error.at(int(places.searchsorted(error.row or 0))) from None

    def _on_grid(self, table: np.ndarray, latest: float) -> Steps:
        """A row in a closed step, or before the latest step with a value, gets the weight 0."""
        times, weights = table[:, TIME], table[:, WEIGHT]
        positions, usable = self.clock.locate(times)
        reached = history.latest_before(times, weights, latest)
        if len(older := np.flatnonzero(times < reached)):
            usable[older] &= positions[older] == self.clock.locate(reached[older])[0]
        known = self._with_holidays(positions, table[:, FIRST_KNOWN:])
        return Steps(positions, known, table[:, TARGET].clip(-HUGE, HUGE), weights * usable)

    def _with_zeros(
        self, state: State, steps: Steps, table: np.ndarray
    ) -> tuple[Steps, np.ndarray]:
        """The steps with a 0 for each absent one before a target, and the places of those given."""
        progress, valued = state.progress, np.flatnonzero(steps.weights)
        reached = progress["open_position"] if progress["open_weight"] else progress["last"]
        if len(valued) and not (progress["open_weight"] or progress["seen"]):
            reached = steps.positions[valued[0]]
        stops = steps.positions[valued]
        starts = np.maximum(np.append(int(reached), stops[:-1]) + 1, stops - MOST_ZEROS)
        counts = (stops - starts).clip(0)
        zeros = np.repeat(starts - (counts.cumsum() - counts), counts) + np.arange(counts.sum())
        rows = np.concatenate([self._history.last(), table])
        blank = self.clock.locate(rows[rows[:, WEIGHT] == 0, TIME])
        zeros = zeros[~(np.isin(zeros, blank[0][blank[1]]) | self._in_episodes(zeros))]
        before = valued[stops.searchsorted(zeros)]
        known = self._with_holidays(zeros, np.full((len(zeros), len(self.known.names)), np.nan))
        added: tuple[Any, ...] = zeros, known, 0.0, 1.0
        filled = [np.insert(a, before, b, axis=0) for a, b in zip(steps, added, strict=True)]
        given = np.arange(len(steps.positions))
        return Steps(*filled), given + before.searchsorted(given, "right")

    def _with_holidays(self, positions: np.ndarray, known: np.ndarray) -> np.ndarray:
        known = known.clip(-HUGE, HUGE) if known.size else known
        if self._calendar:
            known = np.column_stack([self._calendar.columns(self.clock, positions), known])
        return np.ascontiguousarray(known)

    def _hold_holidays(self) -> None:
        """Those that the history and the next forecast depend on."""
        if self._calendar and (count := self._history.count):
            first = self._history.ring[0 if self._history.is_whole else count % history.ROWS, TIME]
            end = self.clock.times(np.array([self._next_position() + self.state.layout.horizon]))
            self._calendar = self._calendar.holding(first - 366 * DAY, end[0])

    def widen(self, model: Estimator, columns: Columns) -> Estimator:
        known, layout = known_columns(columns), self.state.layout
        new = known.kinds[len(self.known.names) :]
        groups = layout.groups + tuple((kind, len(layout.names) + n) for n, kind in enumerate(new))
        names = layout.names + known.names[len(self.known.names) :]
        layout = layout._replace(names=names, groups=groups)
        self.columns, self.known = columns, known
        self._history.resize(len(self._history.ring), len(known.names))
        if not new:
            return model
        if self._history.count:
            layout = self._layout(layout, self._history.valued())
        return self._change(model, Findings(self.clock, layout, self._episodes))

    def describe(self) -> dict[str, Any]:
        layout, years = self.state.layout, self._calendar.years if self._calendar else {}
        return {
            "columns": self.columns.describe(),
            "clock": list(self.clock),
            "seasons": list(self.seasons),
            "seasons_in_use": list(layout.seasons),
            "groups": [list(group) for group in layout.groups],
            "modelled": layout.modelled,
            "history_rows": len(self._history.ring),
            "episodes": [list(episode) for episode in self._episodes],
            "numbering": self.numbering,
            "holidays": {str(year): list(days) for year, days in years.items()},
        }

    def arrays(self) -> Arrays:
        counts = self._history.count, self.seen, self.skipped, self.timed, self.last, self.latest
        own = {"history": self._history.ring, "counts": np.array(counts, float)}
        return own | self.state.arrays()

    def set_up(self, description: dict[str, Any]) -> None:
        """Become a series of this description that has learned nothing."""
        self.columns = Columns.from_description(description["columns"])
        self.known, self.numbering = known_columns(self.columns), description["numbering"]
        self.clock = Clock.from_description(description["clock"])
        self.seasons = check_seasons(description["seasons"]) or ()
        self._episodes = tuple((int(start), int(stop)) for start, stop in description["episodes"])
        if self._calendar:
            years = {int(y): tuple(map(int, days)) for y, days in description["holidays"].items()}
            self._calendar = self._calendar._replace(years=years)
        layout = self.state.layout
        kinds = (FLAG,) * len(layout.names) + self.known.kinds
        groups = tuple((int(kind), int(column)) for kind, column in description["groups"])
        plain = [group for group in groups if group[0] != BLANKS]
        fits = plain == [(kind, column) for column, kind in enumerate(kinds)]
        fits &= all((NUMBER, column) in plain for kind, column in groups if kind == BLANKS)
        fits &= description["history_rows"] in history.SIZES
        if not fits or self.numbering not in (None, *NUMBERINGS):
            raise ValueError("its description does not fit its known columns")
        layout = layout._replace(
            seasons=check_seasons(description["seasons_in_use"]) or (),
            names=layout.names + self.known.names,
            groups=groups,
            modelled=bool(description["modelled"]),
        )
        self.state = State.new(layout)
        self._history = History(description["history_rows"], len(self.known.names))

    def fill(self, saved: Arrays) -> None:
        for name, array in self.arrays().items():
            given = saved.get(name)
            if given is None or (given.shape, given.dtype) != (array.shape, array.dtype):
                raise ValueError(f"its array {name} does not fit its horizon, seasons and columns")
            array[...] = given
        *counts, timed, self.last, self.latest = saved["counts"].tolist()
        self._history.count, self.seen, self.skipped = map(int, counts)
        self.timed = bool(timed)
        self.state.check()


def known_columns(columns: Columns) -> Columns:
    """All but dates and times of day, which tell nothing that the clock does not."""
    pairs = [pair for pair in zip(columns.names, columns.kinds, strict=True) if pair[1] in WIDTHS]
    return Columns(tuple(name for name, _ in pairs), tuple(kind for _, kind in pairs))


def _steps_a_year(clock: Clock) -> float:
    """Without dates, only a season of 12 is taken for a year."""
    return round(clock.steps_a_week * YEAR / WEEK, 6) if clock.dated else 12.0


def _given_times(batch: Batch) -> np.ndarray:
    """The batch's own, or else its column of dates."""
    places = [place for place, kind in enumerate(batch.rows.kinds) if kind == DATETIME]
    if len(batch.times) or not places:
        return check_times(batch.times)
    if len(places) > 1:
        names = " and ".join(repr(batch.rows.names[place]) for place in places[:2])
        raise InputError(f"{names} both hold dates: say which is the time, with {option('time')}")
    return check_times(batch.rows.values[:, places[0]])


def _is_blank(batch: Batch) -> np.ndarray:
    return np.isnan(batch.targets) & (batch.weights > 0 if len(batch.weights) else True)


def _weights(batch: Batch) -> np.ndarray:
    """0 where there is no target."""
    if not len(batch.targets):
        return np.zeros(len(batch))
    return np.where(np.isnan(batch.targets), 0.0, batch.weights if len(batch.weights) else 1.0)
