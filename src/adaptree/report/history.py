"""What a report shows of a stream, kept in bounded memory."""

from typing import Any

import numpy as np

from adaptree.evaluation.diagnostics import RowSample
from adaptree.evaluation.runner import Outcome
from adaptree.evaluation.scores import FORECASTERS

MAX_STRETCHES = 120
SAMPLED_ROWS = 20_000
LATEST_ROWS = 150

Columns = dict[Any, np.ndarray]


class History:
    """Each part is thinned by row number alone, so the cutting into batches does not show.

    A row has its `number` and `time`, its `truth`, `prediction`, `lower` and `upper`, and any
    further quantiles under 0, 1 and so on.
    """

    def __init__(self) -> None:
        self.latest: Columns = {}
        self.sample = RowSample(SAMPLED_ROWS)  # Of the rows that were scored.
        self.first_frozen: Columns = {}
        self.is_in_time = True  # Whether the rows that have a time are in its order.
        self._latest_time = -np.inf
        self._rows, self._stretch_rows = 0, 1
        self._squared = np.zeros((len(FORECASTERS), MAX_STRETCHES))
        self._ends = np.full((2, MAX_STRETCHES), np.nan)  # Each stretch's last number and time.

    def record(self, outcome: Outcome) -> None:
        chunk, scored = outcome.chunk, outcome.scored
        rows: Columns = {"number": chunk.numbers, "time": chunk.times, "truth": chunk.y}
        rows |= zip(("lower", "upper"), outcome.interval.T, strict=True)
        rows |= [("prediction", outcome.predictions), *enumerate(outcome.quantiles.T)]
        for name, values in rows.items():
            earlier = self.latest.get(name, values[:0])
            self.latest[name] = np.append(earlier, values[-LATEST_ROWS:])[-LATEST_ROWS:]
        if outcome.frozen and not self.first_frozen:
            self.first_frozen = {name: values[:1].copy() for name, values in rows.items()}
        times = np.append(self._latest_time, chunk.times[~np.isnan(chunk.times)])
        self.is_in_time &= bool((np.diff(times) >= 0).all())
        self._latest_time = times[-1]
        self.sample.add(chunk.numbers[scored], {name: v[scored] for name, v in rows.items()})
        self._add_errors(outcome.errors, chunk.numbers[scored], chunk.times[scored])

    def error_curves(self) -> tuple[Columns, np.ndarray]:
        """The last row of each stretch, and each forecaster's root mean square error in it."""
        starts = np.arange(0, self._rows, self._stretch_rows)
        lengths = np.minimum(self._stretch_rows, self._rows - starts)
        ends: Columns = dict(zip(("number", "time"), self._ends[:, : len(starts)], strict=True))
        return ends, np.sqrt(self._squared[:, : len(starts)] / lengths)

    @np.errstate(over="ignore")
    def _add_errors(self, errors: np.ndarray, numbers: np.ndarray, times: np.ndarray) -> None:
        end = self._rows + len(numbers)
        while end > self._stretch_rows * MAX_STRETCHES:
            self._stretch_rows *= 2
            paired = self._squared[:, ::2] + self._squared[:, 1::2]
            self._squared = np.hstack([paired, np.zeros_like(paired)])
            later = np.fmax(self._ends[:, ::2], self._ends[:, 1::2])
            self._ends = np.hstack([later, np.full_like(later, np.nan)])
        stretches = np.arange(self._rows, end) // self._stretch_rows
        for sums, own in zip(self._squared, errors, strict=True):
            sums += np.bincount(stretches, own**2, MAX_STRETCHES)
        for ends, own in zip(self._ends, (numbers.astype(float), times), strict=True):
            np.fmax.at(ends, stretches, own)
        self._rows = end
