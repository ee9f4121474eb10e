"""What a user can read off any model, in the user's own units."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from adaptree.engine.residuals import recent_error
from adaptree.engine.state import Engine
from adaptree.inputs.columns import Columns
from adaptree.inputs.kinds import NUMBER, PARTS
from adaptree.inputs.rows import Name, Rows, read_row

SWAPS = 8  # How many other rows each sampled row borrows a column's value from.


class LocalModel(NamedTuple):
    """Near one row, prediction = intercept + the sum of slope * value over the numeric columns."""

    prediction: float
    intercept: float
    slopes: dict[Name, float]


class Inspection(ABC):
    _lock: Any
    _columns: Columns
    predict: Any
    _slope_step: ClassVar[float] = 0.01  # In standard deviations: short beside any bend.

    @property
    @abstractmethod
    def _engine(self) -> Engine: ...

    @property
    def columns(self) -> dict[Name, str]:
        """Each known column's kind: "number", "category", "datetime" or "time"."""
        return self._columns.kind_names

    @property
    def inputs(self) -> tuple[Name, ...]:
        """The numbers that the columns turn into, in the order of the model's coefficients."""
        return self._columns.inputs

    @property
    def rows_seen(self) -> int:
        """How many rows were learned from."""
        return int(self._engine.loop.counts["rows"][0])

    @property
    def rows_skipped(self) -> int:
        """How many rows had no target."""
        return int(self._engine.loop.counts["skipped"][0])

    @property
    def recent_error(self) -> float | None:
        """The root mean square error of about the last 1,000 rows, or the later half of fewer.

        A wild target counts as far as the model let it in.
        """
        return recent_error(self._engine.loop.errors)

    def error_by_delay(self) -> dict[int, float]:
        """The root mean square error at each delay at which the model has measured it."""
        return {}

    def importance(self) -> dict[Name, float]:
        """Each column's share of the influence on predictions, the largest first.

        A column's influence is the mean squared change in the prediction when its value is swapped
        for another row's, among the few recent rows that the model keeps.
        """
        with self._lock:
            known = self._engine.columns
            sample = self.sampled_rows().values
            if not sample.size:
                return {}
            repeated = np.tile(sample, (SWAPS, 1))
            shifts = range(1, SWAPS + 1)
            donors = np.concatenate([np.roll(sample, shift * 3 - 2, axis=0) for shift in shifts])
            unchanged = self._predict_known(repeated)
            influence = np.zeros(len(known.names))
            for column in range(len(known.names)):
                swapped = repeated.copy()
                swapped[:, column] = donors[:, column]
                influence[column] = np.mean((self._predict_known(swapped) - unchanged) ** 2)
        shares = influence / (influence.sum() or 1.0)
        return {known.names[j]: float(shares[j]) for j in np.argsort(-shares, kind="stable")}

    def local_model(self, x: Any) -> LocalModel:
        """The linear model that agrees with this one around the row `x`.

        Text, dates and missing values are held as they are, so they count in the intercept.
        """
        row = read_row(x)
        with self._lock:
            known = self._engine.columns
            known.check(row)
            values = known.arrange(row)
            prediction = intercept = float(self._predict_known(values)[0])
            slopes, first_input, stds = {}, 1, self._scale("std")
            for column, kind in enumerate(known.kinds):
                value = float(values[0, column])
                if kind == NUMBER and not math.isnan(value):
                    std = stds[first_input]
                    reach = max(self._slope_step * std, 1e3 * math.ulp(value), 1e-300)
                    ends = np.repeat(values, 2, axis=0)
                    ends[:, column] += -reach, reach
                    slope = float(np.diff(self._predict_known(ends))[0] / np.ptp(ends[:, column]))
                    slopes[known.names[column]] = slope
                    intercept -= slope * value
                first_input += len(PARTS[kind])
        return LocalModel(prediction, intercept, slopes)

    def sampled_rows(self) -> Rows:
        """The few recent rows that the model keeps, in a form that `predict` takes."""
        with self._lock:
            return self._engine.columns.rows(self._engine.loop.sample[: self.rows_seen].copy())

    def _predict_known(self, values: np.ndarray) -> np.ndarray:
        return self.predict(self._engine.columns.rows(values))

    def _scale(self, field: str) -> np.ndarray:
        """One field of the scales: the target's, then each input's."""
        return self._engine.loop.scales[field].ravel()[: 1 + len(self.inputs)]

    def _in_user_units(self, coefficients: np.ndarray, of_target: bool) -> np.ndarray:
        """Rows of coefficients on the kernel's x, as rows on (the raw inputs, 1)."""
        centres = self._scale("centre")
        slopes = coefficients[:, 1 : len(centres)] * self._scale("inverse_std")[1:]
        planes = np.column_stack([slopes, coefficients[:, 0] - slopes @ centres[1:]])
        if of_target:
            planes *= self._scale("std")[0]
            planes[:, -1] += centres[0]
        return planes
