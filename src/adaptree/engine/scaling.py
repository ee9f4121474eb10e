"""Running standardisation by winsorised moments, which outliers and lasting changes do not break.

Values are scaled by a *frame*: a centre and a standard deviation. Moving the frame changes the
function that a model has learned, so it stays put until the running moments leave a dead zone
around it. The moments count only changes of value: a long constant stretch cannot shrink the
scale, and a rare flag gets the scale of its jumps.

A record holds four columns, one in each lane. The very first is the target.

References
    West (1979), Updating mean and variance estimates: an improved method, CACM 22(9).
"""

import math
from typing import Any

import numpy as np

from adaptree.simd.compiling import rare_step, shared_step, step
from adaptree.simd.lane_math import bits, maximum, minimum, pick, total, where
from adaptree.simd.lanes import Vector, aligned_zeros, load, store
from adaptree.simd.vectors import STRIDE, clamp_lanes, padded

CLIP = 8.0  # Standard deviations from the centre past which a value is far, and at first cut off.
FIRST_CLIP = 2.5  # Where they are cut off for a model with few rows for each input.
# That limit rises steeply past so many rows. With the head start, 8 inputs begin at the usual clip.
ROWS_PER_INPUT, HEAD_START = 15.0, 200.0
WILD = 1e6  # Standard deviations past which a value that was not foreseen leaves the moments alone.
MEMORY = 4000.0  # Changes over which the moments forget.
WARM_UP = 16  # Values kept at the start, so that a wild one among them can be taken back.
WARM_UP_CLIP = 30.0  # Typical distances from their median past which it is.
SENTINEL = 1e18  # One such value at the start is taken for a fault, even with nothing to compare.
SETTLING = 500.0  # Rows after which the dead zone has opened to one deviation and a factor of 2.
RECENT = 1 / 16  # Rate of the moments that watch for a lasting change.
TOO_WIDE = 40.0  # Recent mean square, in variances, that about 15 clipped values in a row reach.
# Recent variances, in variances, below which a column has shrunk. An input that merely idles must
# keep its frame, so it is let go early only if the model has begun to fail.
NARROW_TARGET, NARROW_INPUT, NARROW_SUSPECT = 1e-5, 1e-8, 2e-4
# Restarts that come within CALM rows each wait 4 times longer, so that two modes share one frame.
CALM, FIRST_WAIT = 1000.0, 100.0
LULL = 500.0  # Rows over which the tail of a target that has shrunk fades.
FORESEEN = 4.0  # A target may be this many times its prediction.
TAIL = 30.0  # A value this many times past its limit is a fault, and no part of a heavy tail.
HEADROOM = 3.0  # A target in the tail raises the limit to this many times its size.

SCALES = np.dtype(
    [
        (name, np.float64, STRIDE)
        for name in (
            *("centre", "std", "inverse_std"),
            *("mean", "variance", "last", "changes", "rows"),
            *("recent_mean", "recent_variance", "recent_excess", "wait"),
            *("peak", "was_far", "was_refused"),
        )
    ]
    + [("first", np.float64, (STRIDE, WARM_UP))]
)
Scales = Any
"""One record of dtype SCALES."""


def new_scales(columns: int, running: bool) -> np.ndarray:
    scales = aligned_zeros((padded(columns) // STRIDE,), SCALES)
    scales["std"] = scales["inverse_std"] = 0.0 if running else 1.0
    return scales


@step
def standardise(scales: Scales, values: Vector) -> Vector:
    """The values' z-scores; 0 for as long as a column has been constant."""
    return (values - load(scales.centre, 0)) * load(scales.inverse_std, 0)


@step
def target_limit(scales: Scales, prediction: float) -> float:
    """Where a standardised target is cut off. Spikes are let in as they recur, or are foreseen.

    Within a run of far values the model would only be chasing them, so a restart is awaited.
    """
    in_a_run = scales.was_far[0] and not scales.was_refused[0]
    if scales.changes[0] < WARM_UP:
        return CLIP
    if in_a_run:  # Only as far as earlier runs have reached, which is how bursts are let in.
        return max(CLIP, scales.peak[0] / HEADROOM)
    return max(CLIP, FORESEEN * abs(prediction), scales.peak[0])


@step
def lasting_limit(scales: Scales) -> float:
    """The most that a standardised target can be, once it has widened the frame.

    A model that learned a larger one would see its output magnified with the frame.
    """
    return max(CLIP, 2 * math.sqrt(min(scales.changes[0], MEMORY)))


@step
def input_limits(scales: Scales) -> Vector:
    """Where standardised inputs are cut off. A heavy tail is let in as it keeps coming."""
    return maximum(load(scales.peak, 0), CLIP)


@shared_step
def input_clip_limit(scales: np.ndarray, rows: float) -> float:
    """How far out a model may follow its inputs, once it has learned these rows.

    With few rows for each input, the slopes say little about what lies far out.
    """
    varied = -1.0  # The target is no input.
    for group in range(len(scales)):
        varied += total(where(load(scales[group].std, 0) > 0, 1.0, 0.0))
    return FIRST_CLIP + ((rows + HEAD_START) / (ROWS_PER_INPUT * max(varied, 1.0))) ** 4.0


@step
def capped_input_limits(scales: Scales, clip: float) -> Vector:
    """A `clip` of 0 is one that has not been worked out."""
    return minimum(input_limits(scales), clip if clip else math.inf)


@step
def observe(scales: Scales, values: Vector, is_target: Vector, limit: float, narrow: float) -> bool:
    """Take in values, of which NaN are missing. Returns whether a frame has moved.

    `limit` is the target's, and `narrow` the inputs'.
    """
    present, changes = values == values, load(scales.changes, 0)
    warm = present & (changes >= WARM_UP)
    store(scales.rows, 0, load(scales.rows, 0) + where(present & (changes > 1), 1.0, 0.0))
    _follow_tails(scales, values, present, warm, is_target)

    deviation, std = values - load(scales.mean, 0), load(scales.std, 0)
    far, repeated = abs(deviation) > CLIP * std, values == load(scales.last, 0)
    store(scales.was_far, 0, where(warm, where(far, 1.0, 0.0), load(scales.was_far, 0)))
    # An input that is stuck, as in an outage, only has to be cut off.
    fresh = warm & (~repeated | (far & is_target))
    changed = fresh & _detect_scale_change(scales, values, fresh, is_target, narrow)
    limits = where(is_target, limit, CLIP)
    wild = (limits == CLIP) & (abs(deviation) > WILD * std)
    deviation = where(changed, deviation, clamp_lanes(deviation, limits * std))
    _move_moments(scales, deviation, changed | (fresh & ~wild))

    starting = present & ~warm & (~repeated | (changes == 0) | (far & is_target))
    if bits(starting | changed):
        _start_lanes(scales, values, bits(starting), bits(changed))
    return _drag_frames(scales, is_target)


@step
def _follow_tails(
    scales: Scales, values: Vector, present: Vector, warm: Vector, is_target: Vector
) -> None:
    size, limits = abs(standardise(scales, values)), input_limits(scales)
    fades = present & ~(is_target & (values == load(scales.last, 0)))
    peak = load(scales.peak, 0) * where(fades, 1 - 1 / MEMORY, 1.0)
    alone = warm & (size > CLIP / 2) & (load(scales.was_far, 0) == 0)
    raised = where(is_target, HEADROOM, 2.0) * minimum(size, limits)
    # The floor keeps the peak from fading into the subnormal numbers, which are slow.
    store(scales.peak, 0, maximum(peak, where(alone & (size < TAIL * limits), raised, 1.0)))


@step
def _detect_scale_change(
    scales: Scales, values: Vector, fresh: Vector, is_target: Vector, narrow: float
) -> Vector:
    """Where the recent values no longer fit the frame."""
    rate, last = where(fresh, RECENT, 0.0), load(scales.last, 0)
    values = where(fresh, values, last)
    centre = load(scales.centre, 0)
    deviation = clamp_lanes(values - centre, CLIP * load(scales.std, 0))
    size = deviation * load(scales.inverse_std, 0)
    mean, variance = load(scales.recent_mean, 0), load(scales.recent_variance, 0)
    # Not from the centre: a trend drags that along, and would seem to stand still.
    wobble, jump, excess = centre + deviation - mean, values - last, load(scales.recent_excess, 0)
    variance += rate * (wobble * wobble - variance)
    excess += rate * (size * size - excess)
    store(scales.last, 0, values)
    store(scales.recent_mean, 0, mean + rate * wobble)
    store(scales.recent_variance, 0, variance)
    store(scales.recent_excess, 0, excess)
    # A smooth trend varies little too, but it does not jump about.
    shrunk = (
        (variance < where(is_target, NARROW_TARGET, narrow) * load(scales.variance, 0))
        & fresh
        & (jump * jump > variance)
    )
    # It may be only a lull between events: wait for the tail to fade, if `wait` is not in charge.
    if bits(shrunk & is_target) and not scales.was_refused[0]:
        scales.peak[0] *= 1 - 1 / LULL
        shrunk &= ~(is_target & (load(scales.peak, 0) > CLIP))
    return shrunk | (excess > TOO_WIDE)


@step
def _move_moments(scales: Scales, deviation: Vector, counted: Vector) -> None:
    changes = load(scales.changes, 0) + where(counted, 1.0, 0.0)
    rate = where(counted, 1 / minimum(changes, MEMORY), 0.0)
    deviation = where(counted, deviation, 0.0)
    shift = rate * deviation
    store(scales.changes, 0, changes)
    store(scales.mean, 0, load(scales.mean, 0) + shift)
    store(scales.variance, 0, (1 - rate) * (load(scales.variance, 0) + shift * deviation))


@step
def _drag_frames(scales: Scales, is_target: Vector) -> bool:
    slack = minimum(load(scales.rows, 0) * (1 / SETTLING), 1.0)
    centre, std = load(scales.centre, 0), load(scales.std, 0)
    mean, variance = load(scales.mean, 0), load(scales.variance, 0)
    # The usual case is settled without a square root.
    offset, square, widening = centre - mean, std * std, (1 + slack) * (1 + slack)
    anchored, astray = _is_anchored(scales) & ~is_target, offset * offset > slack * slack * variance
    astray = (anchored & ~(centre == 0)) | (~anchored & astray)
    misfit = (variance > square * widening) | (square > variance * widening)
    if bits(astray | misfit):
        deviation = math.sqrt(variance)
        dragged = where(anchored, 0.0, mean + clamp_lanes(offset, slack * deviation))
        store(scales.centre, 0, where(astray, dragged, centre))
        std = minimum(maximum(std, deviation / (1 + slack)), deviation * (1 + slack))
        store(scales.std, 0, std)
        store(scales.inverse_std, 0, where(std > 0, 1 / std, 0.0))
    return bits(astray | misfit) != 0


@step
def _is_anchored(scales: Scales) -> Vector:
    """An input that idles at 0 early on keeps that as its centre, for as long as it is near.

    Else the absent words of a text would all be the same constant, which is slow to untangle.
    """
    changes, mean = load(scales.changes, 0), load(scales.mean, 0)
    idles = (load(scales.last, 0) == 0) & (load(scales.rows, 0) > 3 * changes)
    kept = (load(scales.centre, 0) == 0) & (changes > 2)
    return (kept | (idles & (changes < WARM_UP))) & (4 * load(scales.variance, 0) > mean * mean)


@rare_step
def _start_lanes(scales: Scales, values: Vector, starting: int, changed: int) -> None:
    """Warm up the columns that are new, and restart those that have changed, if they may."""
    for lane in range(STRIDE):
        value, warms_up = pick(values, lane), False
        if starting >> lane & 1:
            warms_up = abs(value) <= SENTINEL or scales.was_far[lane] != 0
            scales.was_far[lane] = scales.was_far[lane] or not warms_up
        elif changed >> lane & 1:
            warms_up = scales.rows[lane] >= scales.wait[lane]
            if warms_up:
                _forget(scales, lane)
            scales.was_refused[lane] = not warms_up
        if warms_up:
            _warm_up(scales, lane, value)


@shared_step
def _forget(scales: Scales, lane: int) -> None:
    calm = scales.rows[lane] >= CALM and not scales.was_refused[lane]
    scales.wait[lane] = 0.0 if calm else max(4 * scales.wait[lane], FIRST_WAIT)
    scales.changes[lane] = scales.rows[lane] = scales.peak[lane] = scales.recent_excess[lane] = 0.0


@shared_step
def _warm_up(scales: Scales, lane: int, value: float) -> None:
    """Add a value to the sorted first ones, and take the moments of those that are not wild."""
    first, count = scales.first[lane], max(int(scales.changes[lane]), 0) + 1
    place = count - 1
    while place > 0 and first[place - 1] > value:
        first[place] = first[place - 1]
        place -= 1
    first[place], scales.last[lane], scales.changes[lane] = value, value, count

    median = first[(count - 1) // 2]
    limit = WARM_UP_CLIP * (WARM_UP / count) ** 2 * _typical_distance(first, count, median)
    kept = mean = squares = 0.0
    for i in range(count):
        if abs(first[i] - median) <= limit:
            kept += 1
            deviation = first[i] - mean
            mean += deviation / kept
            squares += deviation * (first[i] - mean)
    scales.mean[lane] = scales.recent_mean[lane] = mean
    scales.variance[lane] = scales.recent_variance[lane] = squares / kept


@step
def _typical_distance(values: np.ndarray, count: int, median: float) -> float:
    """The lower median of the distances from `median` that are not 0."""
    typical = math.inf
    for i in range(count):
        distance = abs(values[i] - median)
        balance = 0
        for j in range(count):
            if values[j] != median:
                balance += 1 if abs(values[j] - median) <= distance else -1
        if balance >= 0:
            typical = min(typical, distance)
    return typical
