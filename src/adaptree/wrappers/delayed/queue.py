"""The rows that wait for their labels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from adaptree.base.protocol import Batch
from adaptree.inputs.columns import Columns
from adaptree.inputs.rows import NOTHING

# A waiting row is these four numbers, and then its values.
TARGET, WEIGHT, TIME, PREDICTION, FIRST_VALUE = range(5)
SPARE_ROWS = 64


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

    def moved_on(self, target: float, values: Sequence[float]) -> "Queue":
        """Less its first row, and with one more. This queue is then spent.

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
        targets, weights, times = self.rows[index, :PREDICTION].T.copy()
        rows = self.columns.rows_as_given(self.rows[index, FIRST_VALUE:])
        times = NOTHING if np.isnan(times).all() else times
        return Batch(rows, targets, weights, like.learning, like.levels, times=times)

    def errors(self, stop: int) -> np.ndarray:
        """Those of the first rows; NaN for one that is not learned."""
        rows = self.rows[: max(stop, 0)]
        errors = rows[:, TARGET].clip(-1e150, 1e150) - rows[:, PREDICTION]
        return np.where(rows[:, WEIGHT] > 0, errors, np.nan)
