"""Where a signal's targets are blank it feeds back its own predictions, and its errors grow."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from adaptree.base.protocol import Batch, Result
from adaptree.errors import RowError
from adaptree.evaluation.models import innermost
from adaptree.inputs.rows import NOTHING


class FreeRuns:
    """Gives such rows, and the one that ends them, the quantiles of a forecast from the last label.

    Call `find` for each batch, `look_ahead` when the model has reached each start that it gave, and
    `widen` on the model's own results.
    """

    def __init__(self, model: Any) -> None:
        self._model = model
        self.blanks: dict[str | None, int] = {}  # How many rows in a row each key has had blank.

    def find(self, batch: Batch, by_key: Mapping[str | None, np.ndarray]) -> list[int]:
        """The rows at which free runs start, or go on from the batch before."""
        self._batch, self._runs = batch, dict[int, tuple[np.ndarray, int]]()
        self._forecasts = Result(*(np.full_like(array, np.nan) for array in Result.blank(batch)))
        self._ranges = np.full((len(batch), 2), [-np.inf, np.inf])
        for key, rows in by_key.items():
            labelled = np.flatnonzero(~np.isnan(batch.targets[rows]))
            starts, stops = np.append(0, labelled + 1), np.append(labelled + 1, len(rows))
            passed = np.zeros(len(starts), int)
            passed[0] = self.blanks.get(key, 0)
            for run in np.flatnonzero(passed + stops - starts > 1):
                self._runs[int(rows[starts[run]])] = rows[starts[run] : stops[run]], passed[run]
            self.blanks[key] = passed[-1] + stops[-1] - starts[-1]
        return sorted(self._runs)

    def look_ahead(self, start: int) -> None:
        if start in self._runs:
            rows, passed = self._runs[start]
            delays = passed + np.arange(len(rows), dtype=float) if passed else NOTHING
            ahead = self._batch.take(rows).but(targets=NOTHING, weights=NOTHING, learning=False)
            with contextlib.suppress(RowError):  # The model will meet that row in its turn.
                self._forecasts.put(rows, self._model.advance(ahead.but(delays=delays)))
            member = self._model if ahead.keys is None else self._model.get(ahead.keys[0])
            if member is not None:
                self._ranges[rows] = innermost(member).target_range

    def widen(self, rows: slice, result: Result) -> Result:
        """A forecast that took up a run midway has another centre, so it lends only its widths."""
        centres, quantiles = self._forecasts.take(rows)
        lowest, highest = np.hsplit(self._ranges[rows], 2)
        moved = (quantiles + (result.predictions - centres)[:, None]).clip(lowest, highest)
        widened = np.where(np.isnan(centres)[:, None], result.quantiles, moved)
        return result._replace(quantiles=widened)
