"""What a report shows of a stream, kept in bounded memory."""

import numpy as np

from adaptree.evaluation.scores import FORECASTERS

MAX_STRETCHES = 120
MAX_SAMPLED = 1200
LATEST_ROWS = 150


class History:
    """Each part is thinned by row number alone, so the cutting into batches does not show."""

    def __init__(self, coverage: float) -> None:
        self.coverage = coverage
        self.rows = 0
        # Both have four rows: the targets, the predictions, and the lower and upper bounds.
        self.latest = self.sampled = np.empty((4, 0))
        self._sample_step = self._stretch_rows = 1
        self._squared = np.zeros((len(FORECASTERS), MAX_STRETCHES))

    def record(
        self,
        y: np.ndarray,
        predictions: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray],
        errors: np.ndarray,
    ) -> None:
        """Add rows that were learned from. `errors` has a row per forecaster."""
        rows = np.stack([y, predictions, *bounds])
        self.latest = np.hstack([self.latest, rows[:, -LATEST_ROWS:]])[:, -LATEST_ROWS:]
        self._sample(rows)
        self._add_errors(errors)
        self.rows += len(y)

    def error_curves(self) -> tuple[np.ndarray, np.ndarray]:
        """The last row of each stretch, and each forecaster's root mean square error in it."""
        starts = np.arange(0, self.rows, self._stretch_rows)
        ends = np.minimum(starts + self._stretch_rows, self.rows)
        return ends, np.sqrt(self._squared[:, : len(ends)] / (ends - starts))

    def _sample(self, rows: np.ndarray) -> None:
        while self.rows + rows.shape[1] > self._sample_step * MAX_SAMPLED:
            self._sample_step *= 2
            self.sampled = self.sampled[:, ::2]
        first = -self.rows % self._sample_step
        self.sampled = np.hstack([self.sampled, rows[:, first :: self._sample_step]])

    @np.errstate(over="ignore")
    def _add_errors(self, errors: np.ndarray) -> None:
        end = self.rows + errors.shape[1]
        while end > self._stretch_rows * MAX_STRETCHES:
            self._stretch_rows *= 2
            paired = self._squared[:, ::2] + self._squared[:, 1::2]
            self._squared = np.hstack([paired, np.zeros_like(paired)])
        stretches = np.arange(self.rows, end) // self._stretch_rows
        for sums, own in zip(self._squared, errors, strict=True):
            sums += np.bincount(stretches, own**2, MAX_STRETCHES)
