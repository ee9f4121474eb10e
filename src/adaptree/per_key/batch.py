"""The rows of one call, on their way to the keys' models and back."""

from collections.abc import Callable

import numpy as np

from adaptree.core.errors import RowError
from adaptree.core.rows import NOTHING, Rows
from adaptree.per_key.keys import Key
from adaptree.per_key.members import Member
from adaptree.per_key.threads import share, usable_cores

# With less work than this, threads would only queue for the interpreter.
THREADED_ROWS, THREADED_ROWS_PER_KEY = 4000, 200

Find = Callable[[Key, Rows, np.ndarray, np.ndarray], Member]
"""Gives the model for a key, knowing its rows, targets and weights."""


class Batch:
    def __init__(
        self,
        groups: dict[Key, np.ndarray],
        rows: Rows,
        y: np.ndarray,
        w: np.ndarray,
        coverage: float,
    ) -> None:
        self.groups, self.rows, self._outcomes, self._coverage = groups, rows, (y, w), coverage
        count = len(rows.values)
        self.predictions, self.margins = np.empty(count), np.empty(count) if coverage else NOTHING

    def feed(self, keys: list[Key], find: Find, threads: int | None) -> None:
        """Give each key its rows. Of several faults the earliest is raised, whatever the timing."""
        faults: list[RowError] = []

        def feed_one(key: Key) -> None:
            index = self.groups[key]
            rows = self.rows.take(index)
            y, w = (values[index] if len(values) else values for values in self._outcomes)
            try:
                predictions, margins = find(key, rows, y, w)._advance(rows, y, w, self._coverage)
            except RowError as error:
                problem = f"for the key {key!r}, {error.problem}"
                faults.append(type(error)(problem, int(index[error.row or 0]), error.column))
                return
            self.predictions[index] = predictions
            if self._coverage:
                self.margins[index] = margins

        sizes = {key: len(self.groups[key]) for key in keys}
        if sum(sizes.values()) < max(THREADED_ROWS, THREADED_ROWS_PER_KEY * len(keys)):
            threads = 1
        # The longest first, so that the threads finish together.
        share(feed_one, sorted(keys, key=lambda key: -sizes[key]), threads or usable_cores())
        if faults:
            raise min(faults, key=lambda fault: fault.row or 0)
