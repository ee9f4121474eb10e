"""Test-then-train in which each label comes late: delayed progressive validation.

References:
    Blum, Kalai and Langford (1999). Beating the hold-out: bounds for k-fold and progressive
        cross-validation. COLT.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from adaptree.base.estimator import Estimator
from adaptree.base.protocol import Batch, Result, all_or_nothing
from adaptree.base.wrapper import Wrapper, check_model
from adaptree.engine.fast_path import LARGEST
from adaptree.errors import InputError, RowError, check_integer, warn
from adaptree.inputs.cells import PLAIN_NUMBERS
from adaptree.inputs.columns import NO_COLUMNS, Columns
from adaptree.inputs.rows import NOTHING, Name
from adaptree.storage.snapshots import Snapshot

MAX_DELAY = 10**6

# A waiting row is these four numbers, and then its values. The weight of a dropped one is NaN.
TARGET, WEIGHT, TIME, PREDICTION, FIRST_VALUE = range(5)
SPARE_ROWS = 64

WINDOW = 1000
REFRESH = 32  # Errors between one sorting and the next, once there are that many.
EXTREMES = np.array([1e-9, 1 - 1e-9])  # Levels at which a model's quantiles are its bounds.


class Queue(NamedTuple):
    """Rows whose labels have not come yet, the oldest first. It is never changed in place."""

    columns: Columns
    rows: np.ndarray
    room: np.ndarray | None = None  # The rows, and spare ones after them.

    def plus(self, batch: Batch) -> "Queue":
        self.columns.check(batch.rows)
        columns = [self.columns, *self.columns.growth(batch.rows).values()][-1]
        rows = np.full((len(self.rows) + len(batch), FIRST_VALUE + len(columns.names)), np.nan)
        rows[: len(self.rows), : self.rows.shape[1]] = self.rows
        new = rows[len(self.rows) :]
        new[:, WEIGHT], new[:, FIRST_VALUE:] = 1.0, columns.arrange(batch.rows)
        for place, given in (TARGET, batch.targets), (WEIGHT, batch.weights), (TIME, batch.times):
            if len(given):
                new[:, place] = given
        return Queue(columns, rows)

    def shifted(self, target: float, values: Sequence[float]) -> "Queue":
        """Less its first row, and with one more. This queue must not be used again.

        The rows slide along a longer array, so that a long delay costs no more than a short one.
        """
        columns, rows, room = self
        count = len(rows)
        if room is None or len(room) == count:
            room = np.concatenate([rows, np.empty((count + SPARE_ROWS, rows.shape[1]))])
        room[count] = target, 1.0, math.nan, math.nan, *values
        room = room[1:]
        return Queue(columns, room[:count], room)

    def batch(self, index: np.ndarray, like: Batch) -> Batch:
        """These rows, asked about as in `like`."""
        targets, weights = self.rows[index, :TIME].T.copy()
        times = np.empty_like(like.times, shape=len(index))  # These know if they came as numbers.
        times[:] = self.rows[index, TIME]
        rows = self.columns.rows_as_given(self.rows[index, FIRST_VALUE:])
        times = NOTHING if np.isnan(times).all() else times
        return Batch(rows, targets, weights, like.learning, like.levels, times=times)

    def kept(self, start: int, stop: int) -> np.ndarray:
        """The places in this range, but for those of dropped rows."""
        places = np.arange(max(start, 0), stop)
        return places[~np.isnan(self.rows[places, WEIGHT])]

    def errors(self, stop: int) -> np.ndarray:
        """Those of the first rows; NaN for one that is not learned."""
        rows = self.rows[: max(stop, 0)]
        errors = rows[:, TARGET].clip(-1e150, 1e150) - rows[:, PREDICTION]
        return np.where(rows[:, WEIGHT] > 0, errors, np.nan)


class ErrorWindow(NamedTuple):
    """The recent late errors, for a model that measures none. It is never changed in place."""

    errors: np.ndarray = np.empty(0)  # The latest, the oldest first.
    total: int = 0  # How many there have been.

    def plus(self, errors: np.ndarray) -> "ErrorWindow":
        return ErrorWindow(np.append(self.errors, errors), self.total + len(errors))

    def trimmed(self) -> "ErrorWindow":
        return ErrorWindow(self.errors[-WINDOW - REFRESH :].copy(), self.total)

    def quantiles(self, totals: np.ndarray, levels: np.ndarray, skipped: int) -> np.ndarray:
        """For each row, as they stood at its total. The first `skipped` errors are left out."""
        totals = np.where(totals < skipped + REFRESH, totals, totals - (totals - skipped) % REFRESH)
        distinct, places = np.unique(totals, return_inverse=True)
        found, dropped = np.empty((len(distinct), len(levels))), self.total - len(self.errors)
        for place, total in enumerate(distinct):
            first = max(total - WINDOW, total // 2, skipped)  # A young model soon improves.
            errors = np.sort(self.errors[first - dropped : total - dropped])
            # Of n errors, the k-th is passed with the chance 1 - k / (n + 1).
            ranks, ends = levels * (len(errors) + 1), np.where(levels == 0.5, 0.0, np.inf)
            known = np.interp(ranks, np.arange(len(errors)) + 1, errors) if len(errors) else 0.0
            within = (ranks > 1 - 1e-9) & (ranks < len(errors) + 1e-9)
            found[place] = np.where(within, known, np.copysign(ends, levels - 0.5))
        return found[places]


class Delayed(Wrapper):
    """Holds each label back for `delay` rows, as a live system would have to.

    Row t is predicted once rows 0 to t - delay - 1 are learned. The last `delay` rows wait, from
    one call to the next and in the saved file. `model` is copied; None means `Forest()`.
    If it does not measure itself at delays, the intervals come from the last 1,000 late errors.
    A row that proves bad only while it waits, as by a mistyped year, is dropped with a warning.

    >>> late = Delayed(delay=2)
    >>> late.run([[1]] * 5, [7, 7, 7, 7, 7]).tolist()
    [0.0, 0.0, 0.0, 7.0, 7.0]
    >>> late.rows_seen
    3
    """

    def __init__(self, model: Estimator | None = None, *, delay: int) -> None:
        delay = check_integer("delay", delay, 0, MAX_DELAY)
        if isinstance(model, Delayed):
            raise ValueError("model is delayed already: add the two delays in one Delayed")
        super().__init__(copy.deepcopy(check_model(model)), delay=delay)
        self._queue = Queue(NO_COLUMNS, np.empty((0, FIRST_VALUE)))
        self._window = ErrorWindow()
        # A row that waits is not checked again, nor does the fast path keep its error.
        self._has_fast_path = self._model.measures_delays and not self._model.options.get("bounds")

    @property
    def columns(self) -> dict[Name, str]:
        """Each known column's kind, with those of the rows that wait."""
        return self._model.columns | self._queue.columns.kind_names

    @property
    def bytes_to_grow(self) -> int:
        numbers = self.delay * (FIRST_VALUE + len(self.columns)) + WINDOW + REFRESH
        return self._model.bytes_to_grow + self._queue.rows.itemsize * numbers

    def predict_one(self, x: Any = None, *, delay: float | None = None) -> float:
        with self._lock:
            is_plain = delay is None or (type(delay) is int and delay >= 0)
            if not is_plain or self._model.sequential:
                return super().predict_one(x, delay=delay)
            return self._model.predict_one(x, delay=len(self._queue.rows) + (delay or 0))

    def learn_one(self, x: Any, y: float, w: float = 1.0) -> None:
        with self._lock:
            if not (type(w) in PLAIN_NUMBERS and w == 1 and self._learn_by_fast_path(x, y)):
                super().learn_one(x, y, w)

    def _learn_by_fast_path(self, x: Any, y: Any) -> bool:
        """The usual case: a full queue, known columns, and a plain model with no bounds."""
        columns, rows, _ = self._queue
        if not (self._has_fast_path and 0 < len(rows) == self.delay):
            return False
        target, weight, _, _, *due = rows[0].tolist()
        usable = type(y) in PLAIN_NUMBERS and -LARGEST < y < LARGEST and weight == 1
        if not usable or (values := columns.reader.read(x)) is None:
            return False
        if learned := self._model.learn_cells(columns, due, target):
            self._queue = self._queue.shifted(y, values)
        return learned

    def advance(self, batch: Batch) -> Result:
        with self._lock:
            from_window = len(batch.levels) and self._keeps_errors
            asked = batch.but(levels=np.append(batch.levels, EXTREMES)) if from_window else batch
            window, totals = self._window, np.full(len(batch), self._window.total)
            if batch.learning:
                result, errors = self._learn(asked)
                known = ~np.isnan(errors)
                totals += known.cumsum() - known
                window = window.plus(errors[known])
                self._window = window.trimmed()
            else:
                result = self._preview(asked, len(self._queue.rows))
            return self._calibrated(batch, result, window, totals) if from_window else result

    @property
    def _keeps_errors(self) -> bool:
        return self.delay > 0 and not self._model.measures_delays

    def _learn(self, batch: Batch) -> tuple[Result, np.ndarray]:
        """The result, and the error that came to be known after each row; NaN if none is kept."""
        queue, errors = self._queue.plus(batch), np.full(len(batch), np.nan)
        if queue.columns is not self._queue.columns:  # Too many must be refused now, not when due.
            self._model.clone().widen(queue.columns)
        new, due = np.arange(len(self._queue.rows), len(queue.rows)), len(queue.rows) - self.delay
        result = (self._run_signal if self.sequential else self._run_interleaved)(queue, new, batch)
        if self._keeps_errors:
            queue.rows[new, PREDICTION] = result.predictions
            errors[new >= self.delay] = queue.errors(due)
        self._queue = queue._replace(rows=queue.rows[max(due, 0) :].copy())
        return result, errors

    def _calibrated(
        self, batch: Batch, result: Result, window: ErrorWindow, totals: np.ndarray
    ) -> Result:
        """The window knows of one delay only. Rows that lie further keep the model's quantiles."""
        further = batch.delays > 0 if len(batch.delays) else np.zeros(len(batch), bool)
        further[1:] |= self.sequential and not batch.learning
        errors = window.quantiles(totals, batch.levels, skipped=self.delay + 1)
        theirs, lowest, highest = np.split(result.quantiles, [-2, -1], axis=1)
        ours = (result.predictions[:, None] + errors).clip(lowest, highest)
        return result._replace(quantiles=np.where(further[:, None], theirs, ours))

    def _preview(self, batch: Batch, waiting: int) -> Result:
        delays = batch.delays if len(batch.delays) else np.zeros(len(batch))
        if not self.sequential:
            return self._model.advance(batch.but(delays=delays + waiting))
        queue = self._queue.plus(batch)
        ahead = queue.batch(queue.kept(0, len(queue.rows)), batch)
        waiting = len(ahead) - len(batch)
        ahead.targets, ahead.delays = NOTHING, np.append(np.arange(waiting), delays + waiting)
        try:
            return self._model.advance(ahead).take(slice(waiting, None))
        except RowError as error:
            raise error.at(max((error.row or 0) - waiting, 0)) from None

    def _run_interleaved(self, queue: Queue, new: np.ndarray, batch: Batch) -> Result:
        """In one call: predict a new row with weight 0, learn the one that is due, and so on."""
        turns = np.column_stack([new, new - self.delay]).ravel()
        places = np.flatnonzero(turns >= 0)
        both, is_new = queue.batch(turns[places], batch), places % 2 == 0
        both.weights[is_new] = 0.0
        both.delays = np.where(is_new, np.minimum(turns[places], self.delay), 0.0)
        try:
            return self._model.advance(both).take(is_new)
        except RowError as error:
            raise error.at(int(places[error.row or 0]) // 2) from None

    def _run_signal(self, queue: Queue, new: np.ndarray, batch: Batch) -> Result:
        """A signal gets to each new row by a free run along those that wait."""
        result = Result.blank(batch)
        with all_or_nothing(self._model):
            for row, place in enumerate(new):
                due = place - self.delay
                try:
                    ahead = self._checked_up_to(place, queue, batch)
                    free_run = self._model.advance(ahead.but(targets=NOTHING))
                    result.put(slice(row, row + 1), free_run.take(slice(-1, None)))
                    self._learn_waiting(queue.kept(due, due + 1), queue, batch)
                except RowError as error:
                    raise error.at(row) from None
        return result

    def _checked_up_to(self, place: int, queue: Queue, batch: Batch) -> Batch:
        """The waiting rows and the new one, which is refused now if its target or order is bad."""

        def checked() -> Batch:
            ahead = queue.batch(queue.kept(place - self.delay, place + 1), batch)
            self._model.advance(ahead := ahead.but(learning=False))
            return ahead

        try:
            return checked()
        except InputError:  # The fault may be a waiting row's, as when its year was mistyped.
            before = self._model.snapshot()
            self._learn_waiting(queue.kept(place - self.delay, place), queue, batch)
            self._model.restore(before)
            return checked()

    def _learn_waiting(self, places: np.ndarray, queue: Queue, batch: Batch) -> None:
        """A row that is refused this late is dropped, or it would hold up the rest for good."""
        for place in places:
            rows = queue.batch(queue.kept(place, min(place + 2, len(queue.rows))), batch)
            rows.weights[1:] = 0.0
            try:
                try:
                    self._model.advance(rows.take(slice(1)))
                except InputError:  # A forecaster takes a far-off time if the next one confirms it.
                    self._model.advance(rows)
            except InputError as error:
                if not self.delay:
                    raise
                warn(f"a row that waited to be learned was dropped: {error.problem}")
                queue.rows[place, WEIGHT] = np.nan

    def snapshot(self) -> Snapshot:
        with self._lock:
            snapshot, (columns, rows, _), window = super().snapshot(), self._queue, self._window
        snapshot.description.update(
            columns=columns.describe(), waiting=len(rows), errors=len(window.errors)
        )
        snapshot.arrays["queue"] = rows.copy()
        snapshot.arrays["errors"] = window.errors.copy()
        snapshot.arrays["error_count"] = np.array([window.total])
        return snapshot

    def restore(self, snapshot: Snapshot) -> None:
        columns = Columns.from_description(snapshot.description["columns"])
        arrays = snapshot.arrays
        rows = np.array(arrays["queue"], float)
        if rows.shape[1:] != (FIRST_VALUE + len(columns.names),) or len(rows) > self.delay:
            raise ValueError("its waiting rows do not fit its delay and columns")
        window = ErrorWindow(np.array(arrays["errors"], float), int(arrays["error_count"][0]))
        if window.errors.shape != (min(window.total, WINDOW + REFRESH),):
            raise ValueError("its errors do not fit their count")
        with self._lock:
            super().restore(snapshot)
            self._queue, self._window = Queue(columns, rows), window
