"""Test-then-train in which each label comes late."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.base.estimator import Estimator
from adaptree.base.protocol import Batch, Result, all_or_nothing
from adaptree.base.wrapper import Wrapper, check_model
from adaptree.errors import RowError, check_integer
from adaptree.inputs.cells import PLAIN_NUMBERS, Cells
from adaptree.inputs.columns import NO_COLUMNS, Columns
from adaptree.inputs.rows import NOTHING, Name
from adaptree.storage.snapshots import Snapshot

MAX_DELAY = 10**6
# A waiting row is these three numbers, and then its values.
TARGET, WEIGHT, TIME, FIRST_VALUE = range(4)


class Queue(NamedTuple):
    """Rows whose labels have not come yet, the oldest first. It is never changed in place."""

    columns: Columns
    rows: np.ndarray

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

    def batch(self, index: np.ndarray, like: Batch) -> Batch:
        """These rows, asked about as in `like`."""
        targets, weights, times = self.rows[index, :FIRST_VALUE].T.copy()
        rows = self.columns.rows_as_given(self.rows[index, FIRST_VALUE:])
        times = NOTHING if np.isnan(times).all() else times
        return Batch(rows, targets, weights, like.learning, like.levels, times=times)


class Delayed(Wrapper):
    """Holds each label back for `delay` rows, as a live system would have to.

    Row t is predicted once rows 0 to t - delay - 1 are learned. The last `delay` rows wait, from
    one call to the next and in the saved file. `model` is copied; None means `Forest()`.

    >>> late = Delayed(delay=2)
    >>> late.run([[1]] * 5, [7, 7, 7, 7, 7]).tolist()
    [0.0, 0.0, 0.0, 7.0, 7.0]
    >>> late.rows_seen
    3
    """

    def __init__(self, model: Estimator | None = None, *, delay: int) -> None:
        delay = check_integer("delay", delay, 0, MAX_DELAY)
        super().__init__(copy.deepcopy(check_model(model)), delay=delay)
        self._queue = Queue(NO_COLUMNS, np.empty((0, FIRST_VALUE)))

    @property
    def columns(self) -> dict[Name, str]:
        """Each known column's kind, with those of the rows that wait."""
        return self._model.columns | self._queue.columns.kind_names

    def predict_one(self, x: Any = None, *, delay: float | None = None) -> float:
        with self._lock:
            is_plain = delay is None or (type(delay) is int and delay >= 0)
            if not is_plain or self._model.sequential:
                return super().predict_one(x, delay=delay)
            return self._model.predict_one(x, delay=len(self._queue.rows) + (delay or 0))

    def learn_one(self, x: Any, y: float, w: float = 1.0) -> None:
        with self._lock:
            if not (type(w) in PLAIN_NUMBERS and w == 1 and self._learn_quickly(x, y)):
                super().learn_one(x, y, w)

    def _learn_quickly(self, x: Any, y: Any) -> bool:
        """The usual case: a full queue, known columns, and a plain model with no bounds."""
        columns, rows = self._queue
        if (
            not 0 < len(rows) == self.delay
            or getattr(self._model, "bounds", True)
            or self.sequential
        ):
            return False
        target, weight, _, *due = rows[0].tolist()
        usable = type(y) in PLAIN_NUMBERS and abs(y) < 1e38 and not math.isnan(target)
        if not usable or (values := columns.reader.read(x)) is None:
            return False
        self._model.learn_one(Cells(columns, due), target, weight)
        moved = np.empty(rows.shape)
        moved[:-1], moved[-1] = rows[1:], (y, 1.0, math.nan, *values)
        self._queue = Queue(columns, moved)
        return True

    def advance(self, batch: Batch) -> Result:
        with self._lock:
            waiting = len(self._queue.rows)
            if not batch.learning:
                return self._preview(batch, waiting)
            queue = self._queue.plus(batch)
            run = self._run_signal if self.sequential else self._run_interleaved
            result = run(queue, np.arange(waiting, len(queue.rows)), batch)
            self._queue = queue._replace(
                rows=queue.rows[max(len(queue.rows) - self.delay, 0) :].copy()
            )
            return result

    def _preview(self, batch: Batch, waiting: int) -> Result:
        delays = batch.delays if len(batch.delays) else np.zeros(len(batch))
        if not self.sequential:
            return self._model.advance(batch.but(delays=delays + waiting))
        queue = self._queue.plus(batch)
        ahead = queue.batch(np.arange(len(queue.rows)), batch)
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
                ahead = queue.batch(np.arange(max(place - self.delay, 0), place + 1), batch)
                try:
                    self._model.advance(
                        ahead.take(slice(-1, None)).but(learning=False)
                    )  # Checks it.
                    free_run = self._model.advance(ahead.but(targets=NOTHING, learning=False))
                    result.put(slice(row, row + 1), free_run.take(slice(-1, None)))
                    if place >= self.delay:
                        self._model.advance(ahead.take(slice(1)))
                except RowError as error:
                    raise error.at(row) from None
        return result

    def snapshot(self) -> Snapshot:
        with self._lock:
            snapshot, (columns, rows) = super().snapshot(), self._queue
        snapshot.description.update(columns=columns.describe(), waiting=len(rows))
        snapshot.arrays["queue"] = rows.copy()
        return snapshot

    def restore(self, snapshot: Snapshot) -> None:
        columns = Columns.from_description(snapshot.description["columns"])
        rows = np.array(snapshot.arrays["queue"], float)
        if rows.shape[1:] != (FIRST_VALUE + len(columns.names),) or len(rows) > self.delay:
            raise ValueError("its waiting rows do not fit its delay and columns")
        with self._lock:
            super().restore(snapshot)
            self._queue = Queue(columns, rows)
