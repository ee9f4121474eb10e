"""The compiled loop over rows that every model runs in: expand, scale, predict, learn."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from adaptree.engine.effects import learn_effects, sum_effects
from adaptree.engine.encoding import expand, learn_categories
from adaptree.engine.missing import fill_gaps, has_met_gaps, learn_gaps
from adaptree.engine.quantiles import error_quantile, place_row
from adaptree.engine.ranges import follow_ranges
from adaptree.engine.repeats import learn_repeats, sum_repeats
from adaptree.engine.residuals import (
    count_error,
    effect_weight,
    follow_effect,
    follow_error,
    is_failing,
)
from adaptree.engine.scaling import (
    CLIP,
    NARROW_INPUT,
    NARROW_SUSPECT,
    SETTLING,
    capped_input_limits,
    input_clip_limit,
    lasting_limit,
    observe,
    standardise,
    target_limit,
)
from adaptree.engine.stream import SAMPLE_ROWS, Loop
from adaptree.engine.targets import (
    MARGIN,
    follow_scale,
    limit_to_targets,
    lower_bound,
    raise_clip_if_outliers_recur,
    record_extrapolation,
    update_target_history,
)
from adaptree.simd.compiling import Kernel, shared_step, step
from adaptree.simd.lane_math import bits, where
from adaptree.simd.lanes import broadcast, load, load_where, prefetch, store
from adaptree.simd.vectors import STRIDE, clamp, clamp_lanes

HUGE = 1e150  # Values are cut off here, so that their squares stay finite.
RUNAWAY = 1e12  # Under a fixed rate, a prediction this many times the largest target has diverged.
FEEDBACK_LIMIT = 10.0  # A prediction that is fed back is cut off at this many largest targets.
WEIGHT_RATE = 0.01
HEAVIEST = 100.0  # One row counts for at most this many typical ones.
NEGLIGIBLE = 1e-4  # A lighter row has no say in scales, categories, intervals or a Forest.
ROWS_AHEAD = 16  # The processor's own prefetching stops at the end of each page.
CLIP_REVIEW_ROWS = 16
SAMPLE_STEP = 61  # Rows between samples. It is prime, so that it avoids the data's own cycles.
# The model need not learn what the effects explain. Left a little, it still anchors their sum.
SUBTRACTED_SHARE = 0.9
NEEDS_ROOM = -2  # A kernel allocates nothing, so it stops and is called again with longer arrays.


class Feedback(NamedTuple):
    """Makes the first `lags` columns of X a delay line of the target, filled as the rows go by."""

    X: np.ndarray  # The same array, but known to be writable. It has a spare row at the end.
    lags: int


NO_FEEDBACK = Feedback(np.empty((0, 0)), 0)


class Call(NamedTuple):
    """The rows of one call, and room for the results. y, w, delays and levels may be empty."""

    X: np.ndarray
    y: np.ndarray
    w: np.ndarray
    delays: np.ndarray
    levels: np.ndarray
    predictions: np.ndarray
    quantiles: np.ndarray
    feedback: Feedback
    keeps_guess: bool = False  # For one row, so that the next call need not work it out again,
    reuses_guess: bool = False  # if that has the same row.
    first: int = 0  # The rows before it are done.


@step
def _unadjusted(state: Any, loop: Loop, prediction: float) -> float:
    return prediction


@step
def _unchanged(state: Any, prediction: float, delay: float) -> float:
    return prediction


@step
def _unbounded(state: Any, loop: Loop, prediction: float, delay: float, chance: float) -> float:
    return math.copysign(math.inf, chance - 0.5) if chance != 0.5 else 0.0


@step
def _ignored(state: Any, *arguments: Any) -> None:
    pass


@step
def _never(state: Any) -> bool:
    return False


class Hooks(NamedTuple):
    """Further steps, which only the Forest has."""

    adjust: Callable[..., float] = _unadjusted  # Amends the prediction once its effects are added.
    predict_late: Callable[..., float] = _unchanged  # Amends its own, for a delay above 0.
    late_quantile: Callable[..., float] = _unbounded  # Of its error at that delay.
    after_update: Callable[..., None] = _ignored  # Before the scales move,
    finish_row: Callable[..., None] = _ignored  # and after.
    needs_room: Callable[..., bool] = _never  # Whether its arrays must grow before it learns more.


NO_HOOKS = Hooks()


def make_kernel(
    name: str,
    predict: Callable[..., float],
    update: Callable[..., None],
    hooks: Hooks = NO_HOOKS,
) -> Kernel:
    """The kernel of a model with these steps.

    `predict(state, x, raw)` returns the scaled prediction, and may write only to scratch arrays.
    `update(state, x, target, prediction, weight)` follows it at once, if the row is learned. Its
    prediction includes the effects that were not taken from the target.
    """
    adjust, predict_late, late_quantile, after_update, finish_row, needs_room = hooks

    def run(model: Any, call: Call) -> int:
        """Return the row at which the model diverged, `NEEDS_ROOM - row` if it must grow, or -1."""
        loop, state, X, y, w, delays = model.loop, model.state, call.X, call.y, call.w, call.delays
        levels, predictions, feedback = call.levels, call.predictions, call.feedback
        scales, errors, counts = loop.scales[0], loop.errors[0], loop.counts[0]
        history, guess = loop.history[0], loop.guess[0]
        for row in range(call.first, len(predictions)):
            if len(y) and needs_room(state):
                return NEEDS_ROOM - row
            delay = delays[row] if len(delays) and counts.rows_until_delay_aware == 0 else 0.0
            if not (call.reuses_guess and guess.is_kept):
                guess.gappy, guess.offset = _prepare(loop, X, row)
                guess.own = predict(state, loop.x, loop.raw)
                _add_effects(loop, X, row, delay)
            guess.is_kept = call.keeps_guess and delay == 0
            own, added = guess.own, guess.added
            prediction = delay_adjusted = adjust(state, loop, own + added)
            if delay > 0:
                delay_adjusted = adjust(state, loop, predict_late(state, own, delay) + added)
            if not abs(delay_adjusted) < HUGE:
                return row
            centre, std, inverse_std = scales.centre[0], scales.std[0], scales.inverse_std[0]
            lowest = lower_bound(history, loop.lowest, loop.infers_floor)
            margin = MARGIN * std * math.sqrt(errors.square)
            answer, ahead = centre + std * delay_adjusted, delay if loop.measures_delays else 0.0
            answer = limit_to_targets(history, answer, errors.size, margin, ahead)
            answer = min(max(answer, lowest), loop.highest)
            predictions[row], delay_adjusted = answer, (answer - centre) * inverse_std
            for place in range(len(levels)):
                if delay > 0:
                    error = late_quantile(state, loop, delay_adjusted, delay, levels[place])
                else:
                    error = _quantile(loop, delay_adjusted, levels[place])
                bound = error if math.isinf(error) else answer + std * error
                call.quantiles[row, place] = min(max(bound, lowest), loop.highest)
            if feedback.lags:
                _feed_back(loop, feedback, row, y[row] if len(y) else math.nan, answer)
            weight = w[row] if len(w) else 1.0
            if len(y) == 0 or weight == 0:
                continue
            if math.isnan(y[row]):
                counts.skipped += 1
                continue

            truth = clamp(y[row], HUGE)
            target, limit = (truth - centre) * inverse_std, target_limit(scales, prediction)
            error, plausible = clamp(target - delay_adjusted, HUGE), truth
            if loop.scaled:
                plausible = centre + std * clamp(target, limit)
                target = clamp(target, min(limit, lasting_limit(scales)))
            largest = max(counts.largest, abs(target), 1.0)
            if loop.fixed_rate and abs(prediction) > RUNAWAY * largest:
                return row
            counts.largest = largest
            relative = _relative_weight(counts, weight)
            if std > 0:
                left, given = (
                    target - guess.subtracted_effects,
                    own + (added - guess.subtracted_effects),
                )
                update(state, loop.x, left, given, weight if loop.fixed_rate else relative)
            has_moved = counts.rows == 0
            if relative > NEGLIGIBLE:
                if counts.rows > 0:  # The first row's prediction is a blind guess.
                    count_error(errors, clamp(plausible - answer, HUGE))
                if std > 0:
                    follow_error(
                        errors,
                        loop.calibrator,
                        loop.x,
                        loop.novelty,
                        delay_adjusted,
                        error,
                        relative,
                    )
                    after_update(state, loop, truth, plausible, target - delay_adjusted, relative)
                    _learn_effects(loop, X, row, target, relative)
                if guess.gappy and loop.scaled:
                    missed = target - guess.offset - own
                    learn_gaps(loop.gaps, loop.scales, plausible, missed, relative)
                if counts.rows > SETTLING:
                    record_extrapolation(history, centre + std * prediction, truth, margin)
                update_target_history(history, centre + std * prediction, truth)
                has_moved |= _follow(loop, X, row, centre + std * prediction, truth, target, limit)
            finish_row(state, loop.scales, has_moved)
            _count(loop, X, row)
        return -1

    return Kernel(run, name)


@step
def _prepare(loop: Loop, X: np.ndarray, row: int) -> tuple[bool, float]:
    """Fill `raw` and `x`. Returns whether gaps are of concern, and what they add to the prediction.

    A missing input that is not sparse takes its running mean, or 0 without scaling.
    """
    prefetch(X, (row + ROWS_AHEAD, 0))
    gappy, offset = has_met_gaps(loop.gaps), 0.0
    plain, clip = loop.plain and not gappy, loop.counts[0].input_clip
    for j in range(0, len(loop.x), STRIDE):
        store(loop.novelty, j, 0.0)
    if not plain:
        expand(loop.kinds, loop.categories, X, row, loop.given, loop.novelty)
    if gappy:
        offset = fill_gaps(loop.gaps, loop.given)
    for group in range(len(loop.scales)):
        j, scales = STRIDE * group, loop.scales[group]
        roles = load(loop.roles, j)
        fixed = roles == roles
        given = load_where(X, (row, j - 1), ~fixed) if plain else load(loop.given, j)
        x = raw = where(fixed, roles, given)
        # A branch, which the processor guesses, so that a usual row waits for none of this.
        if bits(~(abs(raw) < HUGE)):
            present, cut = given == given, clamp_lanes(given, HUGE)
            x = raw = where(present, cut, where(fixed, roles, load(scales.mean, 0)))
            given, gappy = where(present, cut, given), True
            store(loop.novelty, j, where(present | fixed, load(loop.novelty, j), 1.0))
        if loop.scaled:
            limits = capped_input_limits(scales, clip) if loop.long_tails else broadcast(CLIP)
            x = where(fixed, roles, clamp_lanes(standardise(scales, raw), limits))
            store(loop.given, j, given)
        store(loop.raw, j, raw)
        store(loop.x, j, x)
    return gappy, 0.0 if loop.fixed_rate else offset


@step
def _add_effects(loop: Loop, X: np.ndarray, row: int, delay: float) -> None:
    """Finish the loop's guess, whose own part and offset are filled in."""
    guess, added = loop.guess[0], 0.0
    if len(loop.effects.terms):
        guess.effect = sum_effects(loop.effects, loop.kinds, X, row, loop.x, guess.own, delay)
        added = effect_weight(loop.errors[0]) * guess.effect
    guess.subtracted_effects = guess.offset + SUBTRACTED_SHARE * added
    guess.recurring = sum_repeats(loop.repeats, X, row, int(loop.counts[0].rows), loop.novelty)
    guess.added = guess.offset + added + guess.recurring


@step
def _learn_effects(loop: Loop, X: np.ndarray, row: int, target: float, weight: float) -> None:
    guess, errors, rows = loop.guess[0], loop.errors[0], int(loop.counts[0].rows)
    error = target - guess.own - guess.added
    learn_repeats(loop.repeats, X, row, rows, error, errors.size, weight)
    if len(loop.effects.terms):
        follow_effect(errors, guess.effect, target - guess.offset - guess.own)
        learn_effects(loop.effects, target - guess.offset - guess.own, weight)


@shared_step
def _quantile(loop: Loop, prediction: float, chance: float) -> float:
    calibrator, errors = loop.calibrator, loop.errors[0]
    place = place_row(calibrator, loop.x, loop.novelty, prediction, errors.burst)
    return error_quantile(calibrator.tables[0], place, errors.level, errors.count, chance)


@shared_step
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
def _follow(
    loop: Loop,
    X: np.ndarray,
    row: int,
    prediction: float,
    truth: float,
    target: float,
    limit: float,
) -> bool:
    """Bring the scales and the categories up to date. Returns whether a frame has moved."""
    has_moved = False
    if loop.scaled:
        raise_clip_if_outliers_recur(loop.history[0], loop.scales[0], truth)
        narrow = NARROW_SUSPECT if is_failing(loop.errors[0]) else NARROW_INPUT
        for group in range(len(loop.scales)):
            is_target = load(loop.roles, STRIDE * group) == 1
            values = where(is_target, truth, load(loop.given, STRIDE * group))
            has_moved |= observe(loop.scales[group], values, is_target, limit, narrow)
    if loop.scaled and not loop.fixed_rate:
        own, learned = loop.scales[0], loop.calibrator.tables[0].steps > 0
        follow_scale(loop.history[0], prediction, truth, own.centre[0], own.std[0], learned)
    counts = loop.counts[0]
    if loop.scaled and loop.long_tails and int(counts.rows) % CLIP_REVIEW_ROWS == 0:
        counts.input_clip = input_clip_limit(loop.scales, counts.rows)
    follow_ranges(loop.ranges, X, row)
    if len(loop.arrivals):
        learn_categories(loop.kinds, loop.categories, loop.arrivals, X, row, target)
    return has_moved


@step
def _count(loop: Loop, X: np.ndarray, row: int) -> None:
    rows = int(loop.counts[0].rows)
    if rows < SAMPLE_ROWS or rows % SAMPLE_STEP == 0:
        for column in range(len(loop.kinds)):
            loop.sample[rows % SAMPLE_ROWS, column] = X[row, column]
    loop.counts[0].rows += 1
    loop.counts[0].rows_until_delay_aware = max(loop.counts[0].rows_until_delay_aware - 1, 0.0)
