"""What the targets so far say about a prediction, whatever the model.

When the target's scale jumps, what a model learned under the old one may or may not hold under the
new: it does if only the unit has changed, and not if a quiet spell has ended. So for a while the
prediction is shrunk toward the *level*, the median of the last three targets, as far as that does
better. A lone large target, as a heavy tail often brings, moves no median and is no jump.
"""

import math
from typing import Any

import numpy as np

from adaptree.engine.scaling import CLIP, HEADROOM, MEMORY, TAIL, WARM_UP
from adaptree.simd.compiling import step
from adaptree.simd.vectors import clamp

# The standard deviation grows so many times in about so many rows. The first two would tie with 2.
JUMP, JUMP_ROWS = 2.1, 64.0
VALIDATION_ROWS, VALIDATION_FADE = 64.0, 0.8
PRIOR = 0.02  # Evidence for the model, in rows.
SUFFICIENT_SLOPE = 0.6  # Of the target on the prediction, from which the model is the better.
MANY = 50.0  # Targets, none of them negative, after which none is expected to be.

# A model goes farther than this many ranges outside the targets only if its recent errors, in
# standard deviations, are below the second number. A line in one even input never gets so far.
REACH, EXACT = 1.95, 0.02
# Targets far past any tail are faults, unless about 1 row in 250 has one, and they differ. A marker
# such as 9999 is always the same.
FREQUENT = 14.0
# A target may have a ceiling or a floor. Predictions past its range are drawn back once more than
# half of the recent ones were wrong, counting from a prior of so many successes.
PRIOR_SUCCESSES, EXTRAPOLATION_FADE = 3.0, 0.98
MARGIN = 0.5  # Root mean square errors past the range at which they count as such.

HISTORY = np.dtype(
    [
        (name, np.float64)
        for name in (
            "non_negative",  # How many targets there were, or -1 once one was negative.
            *("least", "greatest", "level", "usual_std"),
            *("validation_rows", "model_weight", "products", "squares"),
            *("faults", "last_fault"),
        )
    ]
    # Below the range and above it: the predictions that went there, and how many were wrong.
    + [(name, np.float64, 2) for name in ("extrapolations", "failures", "previous")]
)
History = Any
"""One record of dtype HISTORY."""


def new_history() -> np.ndarray:
    history = np.zeros(1, HISTORY)
    history["least"], history["greatest"] = math.inf, -math.inf
    return history


@step
def lower_bound(history: History, given: float, inferred: bool) -> float:
    return 0.0 if inferred and history.non_negative >= MANY and given == -math.inf else given


@step
def limit_to_targets(
    history: History, prediction: float, error_size: float, margin: float, delay: float
) -> float:
    """`error_size` is in standard deviations, and `margin` is as in `_overshoot`."""
    if history.validation_rows:  # The last three targets say little about a row far ahead.
        shrinkage = (1 - history.model_weight) / (1 + delay / VALIDATION_ROWS)
        prediction = (1 - shrinkage) * prediction + shrinkage * history.level
    overshoot = _overshoot(history, prediction, margin)
    if overshoot:
        side = int(overshoot > 0)
        failed = history.failures[side] / (history.extrapolations[side] + PRIOR_SUCCESSES)
        prediction -= min(max(4 * failed - 2, 0.0), 1.0) * overshoot
    span = history.greatest - history.least
    if span > 0 and (history.validation_rows or error_size > EXACT):
        return min(max(prediction, history.least - REACH * span), history.greatest + REACH * span)
    return prediction


@step
def _overshoot(history: History, prediction: float, margin: float) -> float:
    """How far it lies past the range and a margin. To cut off mere jitter would bias totals."""
    if history.greatest <= history.least:
        return 0.0
    return prediction - min(max(prediction, history.least - margin), history.greatest + margin)


@step
def record_extrapolation(history: History, prediction: float, truth: float, margin: float) -> None:
    overshoot = _overshoot(history, prediction, margin)
    if overshoot:
        side, failure = int(overshoot > 0), min(max((prediction - truth) / overshoot, 0.0), 1.0)
        history.extrapolations[side] = EXTRAPOLATION_FADE * history.extrapolations[side] + 1
        history.failures[side] = EXTRAPOLATION_FADE * history.failures[side] + failure
    if not history.least <= truth <= history.greatest:  # A new record speaks against a limit.
        side = int(truth > history.greatest)
        history.extrapolations[side] /= 2
        history.failures[side] /= 2


@step
def update_target_history(history: History, prediction: float, truth: float) -> None:
    """`prediction` is the model's own, in the target's units."""
    history.non_negative = (
        -1.0 if truth < 0 or history.non_negative < 0 else history.non_negative + 1
    )
    if history.validation_rows:
        # Each row counts alike, so that no large one decides.
        move, true_move = prediction - history.level, truth - history.level
        norm = move * move + true_move * true_move + 1e-300
        history.products = VALIDATION_FADE * history.products + move * true_move / norm
        history.squares = VALIDATION_FADE * history.squares + move * move / norm
        slope = (history.products + PRIOR) / (SUFFICIENT_SLOPE * history.squares + PRIOR)
        history.model_weight = min(max(slope, 0.0), 1.0)
        history.validation_rows -= 1


@step
def raise_clip_if_outliers_recur(history: History, scales: Any, truth: float) -> None:
    """Raise the target's limit if such faults come so often that they must be events."""
    limit, history.faults = max(CLIP, scales.peak[0]), history.faults * (1 - 1 / MEMORY) + 1e-30
    if abs(truth - scales.centre[0]) * scales.inverse_std[0] >= TAIL * limit:
        if scales.changes[0] >= WARM_UP and not scales.was_far[0] and truth != history.last_fault:
            history.faults += 1
            if history.faults > FREQUENT:
                scales.peak[0] = HEADROOM * limit
        history.last_fault = truth


@step
def follow_scale(
    history: History, prediction: float, truth: float, centre: float, std: float, learned: bool
) -> None:
    """`learned` is whether a jump could distort anything."""
    history.least, history.greatest = min(history.least, truth), max(history.greatest, truth)
    first, second = history.previous[0], history.previous[1]
    history.previous[0], history.previous[1] = truth, first
    median = min(max(truth, min(first, second)), max(first, second))
    before, history.level = history.level, centre + clamp(median - centre, CLIP * std)
    if learned and min(std, abs(history.level - before)) > JUMP * history.usual_std:
        if not history.validation_rows:
            history.products = history.squares = 0.0
            # A model that foresaw the jump, as from an input with a heavy tail, keeps its weight.
            history.model_weight = 1.0 * (abs(truth - prediction) < abs(truth - before) / JUMP)
        history.validation_rows = VALIDATION_ROWS
    elif learned and std > history.usual_std:
        std = history.usual_std + (std - history.usual_std) * (1 / JUMP_ROWS)
    history.usual_std = std
