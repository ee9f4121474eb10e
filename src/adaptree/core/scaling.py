"""Running standardisation of one column, which wild values and lasting changes do not break.

Values are scaled by a *frame*, a centre and a spread. Moving the frame changes the function that a
model has learned, so it stays put until the running moments leave a dead zone around it. The
moments count only changes of value: a long constant stretch cannot shrink the spread, and a rare
flag gets the scale of its jumps.
"""

import math
from typing import Any

import numpy as np

from adaptree.core.compiling import rare_step, step
from adaptree.core.vectors import clamp

CLIP = 8.0  # Spreads from the centre past which a value is far, and at first cut off.
WILD = 1e6  # Spreads past which a value that was not foreseen leaves the moments alone.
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
FORESEEN = 4.0  # A target may be this many times its prediction.
TAIL = 30.0  # An input this many times past its limit is a fault, and no part of a heavy tail.

SCALE = np.dtype(
    [
        (name, np.float64)
        for name in (
            *("centre", "spread", "inverse_spread"),
            *("mean", "variance", "last", "changes", "rows"),
            *("recent_mean", "recent_variance", "recent_excess", "wait"),
            *("peak", "was_far", "was_refused"),
        )
    ]
    + [("first", np.float64, WARM_UP)]
)
Scale = Any
"""One record of dtype SCALE."""


def new_scales(count: int, running: bool) -> np.ndarray:
    scales = np.zeros(count, SCALE)
    scales["spread"] = scales["inverse_spread"] = 0.0 if running else 1.0
    return scales


@step
def standardise(scale: Scale, value: float) -> float:
    """The value in spreads from the centre; 0 for as long as the column has been constant."""
    return (value - scale.centre) * scale.inverse_spread


@step
def target_limit(scale: Scale, prediction: float) -> float:
    """Where a standardised target is cut off. Spikes are let in as the model comes to foresee them.

    Within a run of far values the model would only be chasing them: that is left to `_watch`.
    """
    return (
        CLIP if scale.was_far and not scale.was_refused else max(CLIP, FORESEEN * abs(prediction))
    )


@step
def input_limit(scale: Scale) -> float:
    """Where a standardised input is cut off. A heavy tail is let in as it keeps coming."""
    return max(CLIP, scale.peak)


@step
def observe_target(scale: Scale, value: float, limit: float) -> None:
    _observe(scale, value, limit, NARROW_TARGET, True)


@step
def observe_input(scale: Scale, value: float, narrow: float) -> None:
    size, limit = abs(standardise(scale, value)), input_limit(scale)
    scale.peak *= 1 - 1 / MEMORY
    if CLIP / 2 < size < TAIL * limit and not scale.was_far and scale.changes >= WARM_UP:
        scale.peak = max(scale.peak, 2 * min(size, limit))
    # An input that is stuck, as in an outage, only has to be cut off.
    _observe(scale, value, CLIP, narrow, False)


@step
def _observe(scale: Scale, value: float, limit: float, narrow: float, if_stuck: bool) -> None:
    scale.rows += scale.changes > 1
    if scale.changes < WARM_UP:
        if abs(value) > SENTINEL and not scale.was_far:
            scale.was_far = True
        elif value != scale.last or scale.changes == 0:
            _warm_up(scale, value)
        return
    deviation = value - scale.mean
    scale.was_far = abs(deviation) > CLIP * scale.spread
    if value == scale.last and not (scale.was_far and if_stuck):
        return
    changed = _watch(scale, value, narrow)
    scale.last = value
    if changed and scale.rows >= scale.wait:
        _restart(scale, value)
        return
    if changed:
        scale.was_refused = True
    elif limit == CLIP and abs(deviation) > WILD * scale.spread:
        return
    else:
        deviation = clamp(deviation, limit * scale.spread)
    scale.changes += 1
    rate = 1 / scale.changes if scale.changes < MEMORY else 1 / MEMORY
    scale.mean += rate * deviation
    scale.variance = (1 - rate) * (scale.variance + rate * deviation * deviation)
    _drag_frame(scale)


@step
def _watch(scale: Scale, value: float, narrow: float) -> bool:
    """Whether the recent values no longer fit the frame."""
    deviation, jump = clamp(value - scale.centre, CLIP * scale.spread), value - scale.last
    wobble = deviation - scale.recent_mean
    scale.recent_mean += RECENT * wobble
    scale.recent_variance += RECENT * (wobble * wobble - scale.recent_variance)
    scale.recent_excess += RECENT * ((deviation * scale.inverse_spread) ** 2 - scale.recent_excess)
    # A smooth trend varies little too, but it does not jump about.
    shrunk = scale.recent_variance < narrow * scale.variance and jump * jump > scale.recent_variance
    return shrunk or scale.recent_excess > TOO_WIDE


@step
def _drag_frame(scale: Scale) -> None:
    slack = min(scale.rows * (1 / SETTLING), 1.0)
    # The usual case is settled without a square root.
    square, widening = scale.spread * scale.spread, (1 + slack) * (1 + slack)
    centred = (scale.centre - scale.mean) ** 2 < slack * slack * scale.variance
    if centred and scale.variance < square * widening and square < scale.variance * widening:
        return
    deviation = math.sqrt(scale.variance)
    if abs(scale.centre - scale.mean) > slack * deviation:
        scale.centre = scale.mean + clamp(scale.centre - scale.mean, slack * deviation)
    if scale.spread * (1 + slack) < deviation or scale.spread > deviation * (1 + slack):
        widest = deviation * (1 + slack)
        scale.spread = min(max(scale.spread, deviation / (1 + slack)), widest)
        scale.inverse_spread = 1 / scale.spread if deviation > 0 else 0.0


@step
def _restart(scale: Scale, value: float) -> None:
    calm = scale.rows >= CALM and not scale.was_refused
    scale.wait = 0.0 if calm else max(4 * scale.wait, FIRST_WAIT)
    scale.was_refused = False
    scale.changes = scale.rows = scale.peak = scale.recent_mean = scale.recent_excess = 0.0
    _warm_up(scale, value)


@rare_step
def _warm_up(scale: Scale, value: float) -> None:
    """Add a value to the sorted first ones, and take the moments of those that are not wild."""
    first, count = scale.first, max(int(scale.changes), 0) + 1
    place = count - 1
    while place > 0 and first[place - 1] > value:
        first[place] = first[place - 1]
        place -= 1
    first[place], scale.last, scale.changes = value, value, count

    median = first[(count - 1) // 2]
    limit = WARM_UP_CLIP * (WARM_UP / count) ** 2 * _typical_distance(first, count, median)
    kept = mean = squares = 0.0
    for i in range(count):
        if abs(first[i] - median) <= limit:
            kept += 1
            deviation = first[i] - mean
            mean += deviation / kept
            squares += deviation * (first[i] - mean)
    if scale.spread == 0:
        scale.spread = math.inf  # Any first variance then sets the spread and its inverse.
    scale.mean = mean
    scale.variance = scale.recent_variance = squares / kept
    _drag_frame(scale)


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
