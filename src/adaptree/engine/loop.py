"""The compiled loop over rows that every model runs in: expand, scale, predict, learn."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from adaptree.engine.encoding import BUCKET_SIZE, BUCKETS, ENTRY, expand, learn_categories
from adaptree.engine.intervals import is_failing, margin, new_errors, record
from adaptree.engine.scaling import (
    CLIP,
    NARROW_INPUT,
    NARROW_SUSPECT,
    input_limits,
    new_scales,
    observe,
    standardise,
    target_limit,
)
from adaptree.inputs.kinds import CATEGORY, PARTS
from adaptree.simd.compiling import Kernel, step
from adaptree.simd.lane_math import bits, where
from adaptree.simd.lanes import aligned_zeros, broadcast, load, load_where, prefetch, store
from adaptree.simd.vectors import STRIDE, clamp, clamp_lanes, padded

HUGE = 1e150  # Values are cut off here, so that their squares stay finite.
RUNAWAY = 1e12  # Under a fixed rate, a prediction this many times the largest target has diverged.
FEEDBACK_LIMIT = 10.0  # A prediction that is fed back is cut off at this many largest targets.
WEIGHT_RATE = 0.01
HEAVIEST = 100.0  # One row counts for at most this many typical ones.
NEGLIGIBLE = 1e-4  # A row that counts for less has no say in scales, categories or intervals.
ROWS_AHEAD = 16  # The processor's own prefetching stops at the end of each page.
SAMPLE_ROWS, SAMPLE_STEP = 32, 61  # The step is prime, so that it avoids the data's own cycles.

ROW_COUNTS = np.dtype([(name, np.float64) for name in ("rows", "skipped", "weight", "largest")])


class Loop(NamedTuple):
    """What every model keeps about its stream."""

    scales: np.ndarray  # The target's, then each input's.
    errors: np.ndarray
    counts: np.ndarray
    categories: np.ndarray
    arrivals: np.ndarray  # How many categories each column has met.
    sample: np.ndarray  # A few recent rows, on which the inputs' importance is measured.
    kinds: np.ndarray
    roles: np.ndarray  # By place in x: 1 for the constant, NaN for an input, and 0 for padding.
    given: np.ndarray  # By place: the row's inputs, and NaN where there is none.
    raw: np.ndarray  # 1, then the row's inputs in the user's units, then zeros.
    x: np.ndarray  # The same, scaled.
    plain: bool  # Whether each column is one input.
    scaled: bool
    fixed_rate: bool
    long_tails: bool
    lowest: float  # The bounds of the target.
    highest: float

    def saved(self) -> dict[str, Any]:
        return {
            "scales": self.scales,
            "errors": self.errors,
            "tally": self.counts,
            "categories": self.categories,
            "arrivals": self.arrivals,
            "sample": self.sample,
        }


class Feedback(NamedTuple):
    """Makes the first `lags` columns of X a delay line of the target, filled as the rows go by."""

    X: np.ndarray  # The same array, but known to be writable. It has a spare row at the end.
    lags: int


NO_FEEDBACK = Feedback(np.empty((0, 0)), 0)


def new_loop(
    kinds: Sequence[int],
    scaled: bool,
    fixed_rate: bool,
    long_tails: bool,
    bounds: tuple[float, float],
) -> Loop:
    size = 1 + sum(len(PARTS[kind]) for kind in kinds)
    tables = sum(kind == CATEGORY for kind in kinds)
    roles, given, raw, x = aligned_zeros((4, padded(size)))
    roles[0], roles[1:size], given[:] = 1.0, np.nan, np.nan
    return Loop(
        scales=new_scales(size, scaled),
        errors=new_errors(),
        counts=np.zeros(1, ROW_COUNTS),
        categories=np.zeros((tables, BUCKETS * BUCKET_SIZE), ENTRY),
        arrivals=np.zeros(tables),
        sample=np.full((SAMPLE_ROWS, len(kinds)), np.nan),
        kinds=np.array(kinds, np.int64),
        roles=roles,
        given=given,
        raw=raw,
        x=x,
        plain=size == 1 + len(kinds),
        scaled=scaled,
        fixed_rate=fixed_rate,
        long_tails=long_tails,
        lowest=bounds[0],
        highest=bounds[1],
    )


def make_kernel(name: str, predict: Callable[..., float], update: Callable[..., None]) -> Kernel:
    """The kernel of a model with these two steps.

    `predict(state, x, raw)` returns the scaled prediction, and may write only to scratch arrays.
    `update(state, x, target, prediction, weight)` follows it at once, if the row is learned.
    """

    def run(
        loop: Loop,
        state: Any,
        X: np.ndarray,
        y: np.ndarray,
        w: np.ndarray,
        delays: np.ndarray,
        levels: np.ndarray,
        predictions: np.ndarray,
        quantiles: np.ndarray,
        feedback: Feedback,
    ) -> int:
        """Return the row at which the model diverged, or -1. y, w and levels may be empty."""
        scales, errors, counts = loop.scales[0], loop.errors[0], loop.counts[0]
        for row in range(len(predictions)):
            _prepare(loop, X, row)
            prediction = predict(state, loop.x, loop.raw)
            if not abs(prediction) < HUGE:
                return row
            centre, std = scales.centre[0], scales.std[0]
            predictions[row] = min(max(centre + std * prediction, loop.lowest), loop.highest)
            for place in range(len(levels)):
                distance = margin(errors, abs(2 * levels[place] - 1), std)
                if len(delays) and delays[row] > 0:
                    distance = math.inf
                side = math.copysign(distance, levels[place] - 0.5)
                quantiles[row, place] = min(max(predictions[row] + side, loop.lowest), loop.highest)
            if feedback.lags:
                _feed_back(loop, feedback, row, y[row] if len(y) else math.nan, predictions[row])
            weight = w[row] if len(w) else 1.0
            if len(y) == 0 or weight == 0:
                continue
            if math.isnan(y[row]):
                counts.skipped += 1
                continue

            truth = clamp(y[row], HUGE)
            target = (truth - centre) * scales.inverse_std[0]
            limit = target_limit(scales, prediction)
            error = clamp(target - prediction, HUGE)
            if loop.scaled:
                target = clamp(target, limit)
            largest = max(counts.largest, abs(target), 1.0)
            if loop.fixed_rate and abs(prediction) > RUNAWAY * largest:
                return row
            counts.largest = largest
            relative = _relative_weight(counts, weight)
            if std > 0:
                step_weight = weight if loop.fixed_rate else relative
                update(state, loop.x, target, prediction, step_weight)
            if relative > NEGLIGIBLE:
                if std > 0:
                    record(errors, error)
                elif counts.rows > 0:
                    errors.count += 1  # A target that has never varied is predicted exactly.
                _follow(loop, X, row, truth, target, limit)
            _count(loop, X, row)
        return -1

    return Kernel(run, name)


@step
def _prepare(loop: Loop, X: np.ndarray, row: int) -> None:
    """Fill `raw` and `x`. A missing input takes its running mean, or 0 without scaling."""
    prefetch(X, (row + ROWS_AHEAD, 0))
    if not loop.plain:
        expand(loop.kinds, loop.categories, X, row, loop.given)
    for group in range(len(loop.scales)):
        j, scales = STRIDE * group, loop.scales[group]
        roles = load(loop.roles, j)
        fixed = roles == roles
        given = load_where(X, (row, j - 1), ~fixed) if loop.plain else load(loop.given, j)
        x = raw = where(fixed, roles, given)
        # A branch, which the processor guesses, so that a usual row waits for none of this.
        if bits(~(abs(raw) < HUGE)):
            present, cut = given == given, clamp_lanes(given, HUGE)
            x = raw = where(present, cut, where(fixed, roles, load(scales.mean, 0)))
            given = where(present, cut, given)
        if loop.scaled:
            limits = input_limits(scales) if loop.long_tails else broadcast(CLIP)
            x = where(fixed, roles, clamp_lanes(standardise(scales, raw), limits))
            store(loop.given, j, given)
        store(loop.raw, j, raw)
        store(loop.x, j, x)


@step
def _feed_back(loop: Loop, feedback: Feedback, row: int, y: float, prediction: float) -> None:
    """Shift the target into the next row's lags. The prediction stands in for a missing one."""
    if math.isnan(y) and loop.counts[0].rows > 0:
        centre, std = loop.scales[0].centre[0], loop.scales[0].std[0]
        reach = FEEDBACK_LIMIT * loop.counts[0].largest * std
        y = min(max(prediction, centre - reach), centre + reach)
    feedback.X[row + 1, 0] = y
    for lag in range(1, feedback.lags):
        feedback.X[row + 1, lag] = feedback.X[row, lag - 1]


@step
def _relative_weight(counts: Any, weight: float) -> float:
    """The weight over the recent typical one, so that the unit of the weights does not matter."""
    if counts.rows == 0:
        counts.weight = weight
    if weight == counts.weight:
        return 1.0
    relative = min(weight / counts.weight, HEAVIEST)
    counts.weight *= 1 + max(1 / (counts.rows + 1), WEIGHT_RATE) * (relative - 1)
    return relative


@step
def _follow(loop: Loop, X: np.ndarray, row: int, truth: float, target: float, limit: float) -> None:
    """Bring the scales and the categories up to date."""
    if loop.scaled:
        narrow = NARROW_SUSPECT if is_failing(loop.errors[0]) else NARROW_INPUT
        for group in range(len(loop.scales)):
            is_target = load(loop.roles, STRIDE * group) == 1
            values = where(is_target, truth, load(loop.given, STRIDE * group))
            observe(loop.scales[group], values, is_target, limit, narrow)
    if len(loop.arrivals):
        learn_categories(loop.kinds, loop.categories, loop.arrivals, X, row, target)


@step
def _count(loop: Loop, X: np.ndarray, row: int) -> None:
    rows = int(loop.counts[0].rows)
    if rows < SAMPLE_ROWS or rows % SAMPLE_STEP == 0:
        for column in range(len(loop.kinds)):
            loop.sample[rows % SAMPLE_ROWS, column] = X[row, column]
    loop.counts[0].rows += 1
