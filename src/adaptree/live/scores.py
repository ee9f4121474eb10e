"""How the predictions that were really given compare with their labels."""

import json
import math
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from adaptree.evaluation.late_labels import DelayTracker, Key
from adaptree.inputs.times import DAY
from adaptree.live import records as field

RECENT_ROWS = 1000
LARGEST = 1e140  # Values are cut off here, so that sums of their squares stay finite.
FIRST_POINT_ROWS, STEADY_POINT_ROWS, MOST_POINTS, HISTORY_SECONDS = 25, 200, 120, 30 * DAY

# What each scored row adds to the sums. A point of the history is such a sum, and then its time.
ROWS, SQUARED, ABSOLUTE, BASELINE_SQUARED, BOUNDED, COVERED, ASKED, SCALED_ERROR = range(8)
SUMS = 7


class Scores:
    """All that is counted from the journal's rows, apart from the models."""

    def __init__(self, keys: Iterable[Key] = ()) -> None:
        self.delays = DelayTracker()
        self.running_means = dict.fromkeys(keys, math.nan)  # Keys are in their order of arrival.
        self.learned = self.scored = 0
        self._recent = np.empty((0, SUMS + 1))
        self._points: list[list[float]] = []
        self._point_rows = FIRST_POINT_ROWS

    def to_bytes(self) -> bytes:
        plain = {
            "delays": self.delays.state(),
            "running_means": list(self.running_means.items()),
            "counts": [self.learned, self.scored, self._point_rows],
            "recent": self._recent.tolist(),
            "points": self._points,
        }
        return json.dumps(plain).encode()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        scores, plain = cls(), json.loads(data)
        scores.delays = DelayTracker(plain["delays"])
        scores.running_means = dict(plain["running_means"])
        scores.learned, scores.scored, scores._point_rows = plain["counts"]
        scores._recent = np.array(plain["recent"], float).reshape(-1, SUMS + 1)
        scores._points = plain["points"]
        return scores

    def record(self, records: np.ndarray, keys: Sequence[Key]) -> None:
        """A row of weight 0 counts for nothing, and any other counts once."""
        targets = records[:, field.TARGET].clip(-LARGEST, LARGEST)
        weights, befores = records[:, field.WEIGHT], records[:, field.LEARNED_BEFORE]
        means, delays = self.running_means, self.delays
        for key, target, weight, before in zip(
            keys, targets.tolist(), weights.tolist(), befores.tolist(), strict=True
        ):
            mean = means.setdefault(key, math.nan)
            if weight > 0:
                delays.record(before if before == before else None, key)
                means[key] = (
                    mean + (target - mean) / delays.learned(key) if mean == mean else target
                )
                self.learned += 1
        if (scored := (weights > 0) & (befores == befores)).any():
            self._score(records[scored], targets[scored])

    @np.errstate(all="ignore")
    def _score(self, records: np.ndarray, targets: np.ndarray) -> None:
        prediction, lower, upper, mean, scale, _, asked = records[:, : field.TARGET].T
        errors = (targets - prediction).clip(-LARGEST, LARGEST)
        bounded = np.isfinite(upper - lower)
        rows = np.empty((len(records), SUMS + 1))
        rows[:, ROWS], rows[:, SQUARED], rows[:, ABSOLUTE] = 1, errors**2, abs(errors)
        # With no earlier target the running mean has no guess of its own, so it shares the model's.
        rows[:, BASELINE_SQUARED] = np.where(np.isnan(mean), errors, targets - mean) ** 2
        rows[:, BOUNDED], rows[:, ASKED] = bounded, bounded * asked
        rows[:, COVERED] = bounded & (lower <= targets) & (targets <= upper)
        rows[:, SCALED_ERROR] = errors / scale
        self._recent = np.concatenate([self._recent, rows])[-RECENT_ROWS:]
        self.scored += len(rows)
        self._extend_history(rows[:, :SUMS], records[:, field.LABEL_TIME])

    def _extend_history(self, rows: np.ndarray, times: np.ndarray) -> None:
        start = 0
        while start < len(rows):
            if not self._points or self._points[-1][ROWS] >= self._point_rows:
                self._make_room()
                self._points.append([0.0] * (SUMS + 1))
            stop = min(start + self._point_rows - int(self._points[-1][ROWS]), len(rows))
            sums = rows[start:stop].sum(axis=0) + self._points[-1][:SUMS]
            self._points[-1], start = [*sums.tolist(), float(times[stop - 1])], stop

    def _make_room(self) -> None:
        """Join the points in pairs until they are steady and span enough. Then drop the first."""
        if len(self._points) < MOST_POINTS:
            return
        span = self._points[-1][SUMS] - self._points[0][SUMS]
        if span > HISTORY_SECONDS and self._point_rows >= STEADY_POINT_ROWS:
            del self._points[0]
            return
        points = np.array(self._points)
        points[1::2, :SUMS] += points[::2, :SUMS]
        self._points, self._point_rows = points[1::2].tolist(), 2 * self._point_rows

    def error_quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Of the recent errors, each in units of its model's own. Infinite if they are too few."""
        scaled = self._recent[-max(self.scored // 2, 1) :, SCALED_ERROR]  # A young model improves.
        errors = np.sort(scaled[np.isfinite(scaled)])
        # Of n errors, the k-th is passed with the chance 1 - k / (n + 1).
        ranks = levels * (len(errors) + 1)
        if ranks[0] < 1:
            return np.array([-math.inf, math.inf])
        return np.interp(ranks, np.arange(len(errors)) + 1, errors)

    def recent(self) -> dict[str, float | None]:
        return _summary(self._recent.sum(axis=0, where=np.arange(SUMS + 1) < SUMS).tolist())

    def history(self) -> list[dict[str, Any]]:
        return [{"time": p[SUMS], "rows": int(p[ROWS]), **_summary(p)} for p in self._points]


def _summary(sums: list[float]) -> dict[str, float | None]:
    rows, bounded = sums[ROWS], sums[BOUNDED]
    return {
        "rmse": math.sqrt(sums[SQUARED] / rows) if rows else None,
        "mae": sums[ABSOLUTE] / rows if rows else None,
        "running_mean_rmse": math.sqrt(sums[BASELINE_SQUARED] / rows) if rows else None,
        "coverage": sums[COVERED] / bounded if bounded else None,
        "asked_coverage": round(sums[ASKED] / bounded, 9) if bounded else None,
    }
