"""Prediction intervals from a model's own test-then-train errors (adaptive conformal prediction).

Each error is divided by the recent mean absolute error. For each of a ladder of coverages, a
threshold on that ratio rises after a miss and falls after a hit, in the proportion that holds it
still exactly when the coverage is met. The thresholds are bounded, so the long-run coverage is
met whatever the errors are. Errors are standardised, so they follow the target's scale.
"""

import math
from typing import Any

import numpy as np

from adaptree.simd.compiling import step
from adaptree.simd.lane_math import maximum, where
from adaptree.simd.lanes import load, store
from adaptree.simd.vectors import STRIDE

COVERAGES = np.array([0.1, 0.3, 0.5, 0.7, 0.8, 0.85, 0.9, 0.95, 0.975, 0.99, 0.999, 0.9999])
THRESHOLD_RATE = 0.03
SIZE_RATE = 0.03  # The mean absolute error follows a change of noise within about 100 rows.
SQUARE_RATE = 0.001
LARGEST_RATIO = 20.0  # One error counts for at most this many typical ones.
PLAUSIBLE = (
    3.0  # Up to so many standard deviations it counts in full in the square, as rare events must.
)
FLOOR = 1e-12  # Keeps the sizes from 0, which no factor could raise again.

_RISE = np.exp(THRESHOLD_RATE * COVERAGES)
_FALL = np.exp(-THRESHOLD_RATE * (1 - COVERAGES))
# The quantiles of Laplace errors: the first thresholds, and the axis along which they interpolate.
_RUNGS = -np.log1p(-COVERAGES)

ERRORS = np.dtype(
    [(name, np.float64) for name in ("count", "size", "square")]
    + [("thresholds", np.float64, len(COVERAGES))]
)
Errors = Any
"""One record of dtype ERRORS."""


def new_errors() -> np.ndarray:
    errors = np.zeros(1, ERRORS)
    errors["thresholds"] = _RUNGS
    errors["size"] = 1.0
    return errors


@step
def record(errors: Errors, error: float) -> None:
    size = abs(error)
    thresholds = errors.thresholds
    for j in range(0, len(COVERAGES), STRIDE):
        current = load(thresholds, j)
        factor = where(current * errors.size < size, load(_RISE, j), load(_FALL, j))
        store(thresholds, j, maximum(current * factor, FLOOR))
    errors.count += 1
    largest = LARGEST_RATIO * errors.size if errors.count > 1 else size
    square, size = min(size, max(largest, PLAUSIBLE)) ** 2, min(size, largest)
    rate = 1 / errors.count if errors.count < 1 / SQUARE_RATE else SQUARE_RATE
    errors.size = max(errors.size + max(rate, SIZE_RATE) * (size - errors.size), FLOOR)
    errors.square += rate * (square - errors.square)


@step
def is_failing(errors: Errors) -> bool:
    """Whether the latest errors are well above the usual ones."""
    return errors.size * errors.size > errors.square


@step
def margin(errors: Errors, coverage: float, std: float) -> float:
    """Half the width of the interval, in the target's units."""
    # With n errors, even the largest covers only n / (n + 1) of those to come.
    if errors.count < max(coverage / (1 - coverage) - 1e-9, 2) or coverage > COVERAGES[-1]:
        return math.inf
    rung = -math.log1p(-coverage)
    below = low = threshold = 0.0
    for j in range(len(COVERAGES)):
        high = max(low, errors.thresholds[j])
        threshold = low + (high - low) * (rung - below) / (_RUNGS[j] - below)
        if rung <= _RUNGS[j]:
            break
        below, low = _RUNGS[j], high
    return threshold * errors.size * std
