"""Rows put on a clock, and the last of them kept, from which the clock and the seasons are found.

Those are reviewed after set numbers of rows, so the cutting of rows into calls changes nothing. If
either has changed, the kept rows are learned afresh.
"""

import itertools
import math
from typing import Any

import numpy as np

from adaptree.base.estimator import Estimator
from adaptree.base.protocol import Batch, Result
from adaptree.errors import InputError, RowError
from adaptree.forecaster.clock import Clock, Step, find_clock, in_repeated_hour
from adaptree.forecaster.experts import WIDTHS
from adaptree.forecaster.seasons import Seasons, calendar_seasons, check_seasons, observed_seasons
from adaptree.forecaster.tracker import Steps, new_state
from adaptree.inputs.columns import NO_COLUMNS, Columns
from adaptree.inputs.kinds import DATETIME
from adaptree.inputs.rows import NOTHING
from adaptree.inputs.times import as_dates, check_times
from adaptree.option_names import option
from adaptree.storage.migrations import Arrays

HISTORY_ROWS = 4096
TIME, TARGET, WEIGHT, FIRST_KNOWN = range(4)

# Often at first, when each row may change the picture, and then every quarter of the rows kept.
_EARLY = list(
    itertools.takewhile(
        lambda count: count < HISTORY_ROWS,
        itertools.accumulate(itertools.count(), lambda n, _: math.ceil(1.25 * n), initial=1),
    )
)
_LATER = HISTORY_ROWS // 4

LONGEST_DELAY = 1_000_000

# How many rows were kept in the history, learned and skipped; whether rows have come with times;
# and the time of the last row, and the latest time that had a target.
COUNTS = np.dtype(
    [(name, np.float64) for name in ("kept", "seen", "skipped", "timed", "last", "latest")]
)


class Series:
    def __init__(self, horizon: int, step: Step | None, seasons: Seasons | None) -> None:
        self._step, self._seasons = step, seasons
        self.columns, self.clock = NO_COLUMNS, Clock()
        self.state = new_state(horizon, seasons or (), NO_COLUMNS)
        self._history = _new_history(0)
        self._counts = np.array([(0, 0, 0, 0, -1, -math.inf)], COUNTS)

    @property
    def seen(self) -> int:
        return int(self._counts["seen"][0])

    @property
    def skipped(self) -> int:
        return int(self._counts["skipped"][0])

    @property
    def latest(self) -> float:
        return float(self._counts["latest"][0])

    def times_of(self, batch: Batch) -> np.ndarray:
        """Rows without times are the next steps, or later ones if their delays say so."""
        if len(times := _given_times(batch)):
            return times
        steps = np.arange(len(batch))
        if len(batch.delays) and not len(batch.targets):
            steps += np.maximum.accumulate((batch.delays - steps).clip(0, LONGEST_DELAY)).astype(
                int
            )
        last = self._counts["last"][0]
        return (
            self.clock.following(last, steps + 1) if self._counts["timed"][0] else last + steps + 1
        )

    def check_order(self, batch: Batch) -> None:
        if not len(times := _given_times(batch)):
            return
        if self.seen and not self._counts["timed"][0]:
            raise InputError("the rows before came without times, so this one cannot have one", 0)
        latest = _latest(times, _weights(batch), self.latest)
        older = np.flatnonzero(times < latest)
        if len(older := older[~in_repeated_hour(times[older], latest[older])]):
            row = int(older[0])
            time, last = _show(times[row]), _show(latest[row])
            problem = f"its time, {time}, is before {last}, which came earlier"
            raise InputError(f"{problem}: rows must be in order of time", row)

    def preview(self, model: Estimator, batch: Batch) -> Result:
        steps = self._on_grid(self._table(batch), self.latest)
        return self.state.copy().advance(model, steps, False, batch.levels)

    def learn(self, model: Estimator, batch: Batch) -> tuple[Result, Estimator]:
        """Also returns the model to go on with."""
        result, start, counts = Result.blank(batch), 0, self._counts[0]
        valued = np.flatnonzero(_weights(batch) > 0)
        while start < len(batch):
            kept = int(counts["kept"])
            due, valued = np.split(valued, [_next_review(kept) - kept])
            reviewing = kept + len(due) == _next_review(kept)
            part = slice(start, int(due[-1]) + 1 if reviewing else len(batch))
            try:
                result.put(part, self._learn_piece(model, batch.take(part)))
            except RowError as error:
                raise error.at(start + (error.row or 0)) from None
            try:
                model = self._review(model) if reviewing else model
            except RowError as error:
                raise error.at(part.stop - 1) from None
            start = part.stop
        return result, model

    def _learn_piece(self, model: Estimator, batch: Batch) -> Result:
        table, counts = self._table(batch), self._counts[0]
        counts["timed"] = counts["timed"] or len(_given_times(batch)) > 0
        steps, valued = self._on_grid(table, counts["latest"]), table[table[:, WEIGHT] > 0]
        result = self.state.advance(model, steps, True, batch.levels)
        self._history[(int(counts["kept"]) + np.arange(len(valued))) % HISTORY_ROWS] = valued
        counts["kept"] += len(valued)
        counts["seen"] += np.count_nonzero(steps.weights)
        counts["skipped"] += len(valued) - np.count_nonzero(steps.weights)
        counts["skipped"] += np.count_nonzero(np.isnan(batch.targets) & _is_weighty(batch))
        counts["latest"] = valued[:, TIME].max(initial=counts["latest"])
        counts["last"] = max(table[-1, TIME], counts["latest"])
        return result

    def _review(self, model: Estimator) -> Estimator:
        """Once some rows are no longer kept, only a clock that has stopped fitting is replaced."""
        counts, clock, kept = self._counts[0], self.clock, int(self._counts["kept"][0])
        is_whole = kept <= HISTORY_ROWS
        table = self._history[:kept] if is_whole else np.roll(self._history, -kept, axis=0)
        if counts["timed"] and (is_whole or not clock.fits(table[:, TIME])):
            clock = find_clock(table[:, TIME], self._step)
        if clock == self.clock and not is_whole:
            return model
        seasons = self._find_seasons(clock, table)
        if (clock, seasons) == (self.clock, self.state.seasons):
            return model
        self.clock, model = clock, model.clone()
        self.state = new_state(self.state.horizon, seasons, self.state.known)
        model.widen(self.state.model_columns)
        steps = self._on_grid(table, -math.inf)
        self.state.advance(model, steps, True, NOTHING)
        if is_whole:
            regained = np.count_nonzero(steps.weights) - counts["seen"]
            counts["seen"] += regained
            counts["skipped"] -= regained
        return model

    def _find_seasons(self, clock: Clock, table: np.ndarray) -> Seasons:
        if self._seasons is not None:
            return self._seasons
        if self._step and not self._counts["timed"][0]:
            return calendar_seasons(Clock(self._step.seconds, dated=True))
        positions, rows = np.unique(clock.locate(table[:, TIME])[0], return_index=True)
        return calendar_seasons(clock) or observed_seasons(positions, table[rows, TARGET])

    def _table(self, batch: Batch) -> np.ndarray:
        """The rows as the history keeps them."""
        table = np.empty((len(batch), self._history.shape[1]))
        table[:, TIME], table[:, WEIGHT] = self.times_of(batch), _weights(batch)
        table[:, TARGET] = batch.targets if len(batch.targets) else np.nan
        table[:, FIRST_KNOWN:] = self.state.known.arrange(batch.rows)
        return table

    def _on_grid(self, table: np.ndarray, latest: float) -> Steps:
        """A row in a closed step, or before the latest step with a value, gets the weight 0."""
        times, weights = table[:, TIME], table[:, WEIGHT]
        positions, usable = self.clock.locate(times)
        if len(older := np.flatnonzero(times < (reached := _latest(times, weights, latest)))):
            usable[older] &= positions[older] == self.clock.locate(reached[older])[0]
        known = np.ascontiguousarray(table[:, FIRST_KNOWN:])
        return Steps(positions, known, table[:, TARGET].copy(), weights * usable)

    def widen(self, model: Estimator, columns: Columns) -> None:
        state = self.state.widened(known_columns(columns))
        model.widen(state.model_columns)
        wider = _new_history(len(state.known.names))
        wider[:, : self._history.shape[1]] = self._history
        self.columns, self.state, self._history = columns, state, wider

    def describe(self) -> dict[str, Any]:
        found = {"clock": list(self.clock), "seasons": list(self.state.seasons)}
        return {"columns": self.columns.describe(), **found}

    def arrays(self) -> Arrays:
        counts = self._counts.view(np.float64)
        return {"history": self._history, "counts": counts, **self.state.arrays()}

    def restore(self, description: dict[str, Any], saved: Arrays) -> None:
        self.columns = Columns.from_description(description["columns"])
        self.clock = Clock.from_description(description["clock"])
        known, seasons = known_columns(self.columns), check_seasons(description["seasons"])
        self.state = new_state(self.state.horizon, seasons or (), known)
        self._history = _new_history(len(known.names))
        for name, array in self.arrays().items():
            if (saved[name].shape, saved[name].dtype) != (array.shape, array.dtype):
                raise ValueError(f"its array {name} does not fit its horizon, seasons and columns")
            array[...] = saved[name]
        self.state.check()


def known_columns(columns: Columns) -> Columns:
    """All but dates and times of day, which tell nothing that the clock does not."""
    pairs = [pair for pair in zip(columns.names, columns.kinds, strict=True) if pair[1] in WIDTHS]
    return Columns(tuple(name for name, _ in pairs), tuple(kind for _, kind in pairs))


def _given_times(batch: Batch) -> np.ndarray:
    """The batch's own, or else its column of dates."""
    places = [place for place, kind in enumerate(batch.rows.kinds) if kind == DATETIME]
    if len(batch.times) or not places:
        return check_times(batch.times)
    if len(places) > 1:
        names = " and ".join(repr(batch.rows.names[place]) for place in places[:2])
        raise InputError(f"{names} both hold dates: say which is the time, with {option('time')}")
    return check_times(batch.rows.values[:, places[0]])


def _is_weighty(batch: Batch) -> Any:
    return batch.weights > 0 if len(batch.weights) else True


def _weights(batch: Batch) -> np.ndarray:
    """0 where there is no target."""
    if not len(batch.targets):
        return np.zeros(len(batch))
    return np.where(np.isnan(batch.targets), 0.0, batch.weights if len(batch.weights) else 1.0)


def _show(time: float) -> str:
    if abs(time) < 1e6:
        return f"{time:g}"
    return str(as_dates(time).item()).removesuffix(" 00:00:00")


def _latest(times: np.ndarray, weights: np.ndarray, before: float) -> np.ndarray:
    """For each row, the latest time among the earlier rows that had targets."""
    return np.maximum.accumulate(np.append(before, np.where(weights > 0, times, -math.inf)))[:-1]


def _next_review(count: int) -> int:
    """The least number of rows, above `count`, at which they are looked at."""
    later = max(HISTORY_ROWS, (count // _LATER + 1) * _LATER)
    return next((review for review in _EARLY if review > count), later)


def _new_history(known: int) -> np.ndarray:
    return np.full((HISTORY_ROWS, FIRST_KNOWN + known), np.nan)
