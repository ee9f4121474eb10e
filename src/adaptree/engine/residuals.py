"""Running sizes of a model's test-then-train errors."""

import math
from typing import Any

import numpy as np

from adaptree.engine.quantiles import MATURE, Calibrator, calibrate, root_excess
from adaptree.simd.compiling import step

SIZE_RATE, SQUARE_RATE = 0.03, 0.001
LARGEST_RATIO = 20.0  # One error counts for at most this many typical ones.
PLAUSIBLE = 3.0  # Up to this size it counts in full in the square, as rare events must.
FLOOR = 1e-12  # Keeps the sizes from 0, which no factor could raise again.
LEVEL_RATE, BURST_RATE, LASTING_RATE = 0.005, 0.15, 0.01
EFFECT_RATE = 0.0015
# In a mature model the errors' shape is learned from one in so many, which saves a small model
# much time. The golden ratio picks them, so that they avoid the data's own cycles.
CALIBRATED, GOLDEN = 4, (1 + math.sqrt(5)) / 2
RECENT_ROWS, BLOCKS = 1000, 9

ERRORS = np.dtype(
    [
        # In the target's standard deviations.
        *((name, np.float64) for name in ("count", "size", "square")),
        # The expected root of the error; and how far above it the last few were, and the last 100.
        *((name, np.float64) for name in ("level", "burst", "lasting")),
        # Of the model's own error times what the categories' effects add, and of that squared.
        *((name, np.float64) for name in ("effect_products", "effect_squares")),
        # In the target's units: the summed squares of blocks of rows, the latest first.
        *((name, np.float64, BLOCKS) for name in ("block_rows", "block_squares")),
        ("factor", np.float64),  # The mean of the calibrator's.
    ]
)
Errors = Any
"""One record of dtype ERRORS."""


def new_errors() -> np.ndarray:
    errors = np.zeros(1, ERRORS)
    errors["size"] = errors["level"] = errors["factor"] = 1.0
    return errors


def recent_error(errors: np.ndarray) -> float | None:
    """The root mean square of about the last 1,000, or of the later half if that is fewer."""
    rows, squares = errors["block_rows"][0].cumsum(), errors["block_squares"][0].cumsum()
    last = np.argmin(np.where(rows, abs(rows - min(RECENT_ROWS, errors["count"][0] / 2)), np.inf))
    return math.sqrt(squares[last] / rows[last]) if rows[last] else None


@step
def count_error(errors: Errors, error: float) -> None:
    """The error is in the target's units, so that it outlives a change of scale."""
    if errors.block_rows[0] >= min(errors.count / (BLOCKS + 1), RECENT_ROWS / (BLOCKS - 1)):
        for block in range(BLOCKS - 1, -1, -1):
            errors.block_rows[block] = errors.block_rows[block - 1] if block else 0.0
            errors.block_squares[block] = errors.block_squares[block - 1] if block else 0.0
    errors.count += 1
    errors.block_rows[0] += 1
    errors.block_squares[0] += error * error


@step
def follow_error(
    errors: Errors,
    calibrator: Calibrator,
    x: np.ndarray,
    novelty: np.ndarray,
    prediction: float,
    error: float,
    weight: float,
) -> None:
    """The prediction and its error are standardised."""
    factor = 1.0
    if errors.count < MATURE or math.floor(errors.count * GOLDEN) % CALIBRATED == 0:
        factor = calibrate(
            calibrator, x, novelty, prediction, error, weight, errors.level, errors.burst
        )
        errors.factor += LEVEL_RATE * (factor - errors.factor)
    # The mean factor stands in for the row's own, which takes long to work out.
    factor = factor if errors.count < MATURE else errors.factor
    excess = root_excess(error, errors.level * factor)
    errors.burst += BURST_RATE * (excess - errors.burst)
    errors.lasting += min(weight * LASTING_RATE, BURST_RATE) * (excess - errors.lasting)
    # The level is calm, unless it has been wrong on one side for long.
    rate = min(weight * (LEVEL_RATE + 0.5 * errors.lasting**2), 0.1) + 2 / (errors.count + 3)
    errors.level = max(errors.level * (1 + rate * excess), FLOOR)

    size = abs(error)
    largest = LARGEST_RATIO * errors.size if errors.count > 1 else size
    square, size = min(size, max(largest, PLAUSIBLE)) ** 2, min(size, largest)
    rate = 1 / max(errors.count, 1.0) if errors.count < 1 / SQUARE_RATE else SQUARE_RATE
    errors.size = max(errors.size + max(rate, SIZE_RATE) * (size - errors.size), FLOOR)
    errors.square += rate * (square - errors.square)


@step
def effect_weight(errors: Errors) -> float:
    """How much of the effects to add. They are left over once the model has learned the same."""
    slope = (errors.effect_products + FLOOR) / (errors.effect_squares + FLOOR)
    return min(max(slope, 0.0), 1.0)


@step
def follow_effect(errors: Errors, effect: float, own_error: float) -> None:
    rate = EFFECT_RATE / (errors.size**2 + 0.01 * (effect**2 + own_error**2))
    errors.effect_products += rate * effect * own_error - EFFECT_RATE * errors.effect_products
    errors.effect_squares += rate * effect * effect - EFFECT_RATE * errors.effect_squares


@step
def is_failing(errors: Errors) -> bool:
    """Whether the latest errors are well above the usual ones."""
    return errors.size * errors.size > errors.square
