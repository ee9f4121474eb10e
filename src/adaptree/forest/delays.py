"""What the Forest knows of each delay: how to blend its parts there, and how large its errors are.

It is kept in *bins*, one for delay 0 and one around each power of 4, and interpolated between them.
Long delays are seldom tested. So each bin's blend is added to that of delay 0, and what one bin
learns is passed on to the later ones.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.engine.quantiles import (
    Calibrator,
    calibrate,
    error_quantile,
    new_calibrator,
    place_row,
    root_excess,
)
from adaptree.engine.stream import Loop
from adaptree.forest.kalman import JITTER, NOISE_FLOOR
from adaptree.simd.compiling import rare_step, step
from adaptree.simd.lane_math import total
from adaptree.simd.lanes import Vector, aligned_zeros, broadcast, item, load, store
from adaptree.simd.vectors import STRIDE

BINS = 11
# The blend's inputs: the replayed member's guess less the online one's, and the three estimates.
DIFFERENCE, TARGETS, ERRORS, LATEST_ERRORS = range(STRIDE)
# What a delay adds at the start. Each of the next four bins trusts the replayed member a step more.
FIRST_BLEND, REPLAY_STEP = (0.15, 0.0, 0.0, 0.25), 0.06
BLEND_PRIOR, BLEND_DRIFT, LATE_PRIOR_SHARE = 0.03, 5e-7, 0.3
PASSED_ON = 0.9
BIN_RATE = 0.004  # A bin forgets over some hundreds of tests, which come from many frozen copies.
# The tests of one copy are much alike, and must not be taken for so many separate ones.
TEST_WEIGHT = 0.2
LAPLACE_SQUARE, LARGEST_SQUARE = 3.0, 100.0  # Squared errors, over their mean root to the 4th.
FEWEST_TESTS = 8
REACH = 2.0  # Powers of 4 past the oldest test to which the errors' growth is extrapolated.
LEVELLED = 1.3  # If their last growth was less than this, it is taken to end there.

BIN = np.dtype(
    [
        ("blend", np.float64, STRIDE),
        ("covariance", np.float64, (STRIDE, STRIDE)),
        ("tests", np.float64),
        ("position", np.float64),  # The mean of the tests' log4(delay).
        ("level", np.float64),  # The errors' expected root, over that at delay 0.
        ("square", np.float64),  # The mean squared error, in the unit of its time,
        ("prompt_square", np.float64),  # and that at delay 0 on the same rows.
    ]
)
Bin = Any
"""One record of dtype BIN."""


class Delays(NamedTuple):
    bins: np.ndarray
    calibrator: Calibrator  # For all delays above 0.

    def saved(self) -> dict[str, Any]:
        return {"bins": self.bins, "calibrator": self.calibrator}


def new_delays(size: int, late: bool) -> Delays:
    bins = aligned_zeros((BINS,), BIN)
    bins["blend"][1:] = FIRST_BLEND
    bins["blend"][2:, DIFFERENCE] += REPLAY_STEP * np.arange(1, BINS - 1).clip(max=4)
    bins["covariance"] = BLEND_PRIOR * np.eye(STRIDE)
    bins["covariance"][1:] *= LATE_PRIOR_SHARE
    bins["level"] = 1.0
    return Delays(bins if late else bins[:1].copy(), new_calibrator(size))


def error_growth(delays: Delays) -> dict[int, float]:
    """The root mean square error over that at delay 0, at each power of 4 that was measured."""
    bins = delays.bins[1:][delays.bins["tests"][1:] >= 4 * FEWEST_TESTS]
    if not len(bins):
        return {}
    growth = np.log((bins["square"] + NOISE_FLOOR) / (bins["prompt_square"] + NOISE_FLOOR)) / 2
    powers = np.arange(math.floor(bins["position"][-1] + 0.25) + 1)
    found = np.exp(np.interp(powers, bins["position"], growth))
    return dict(zip((4**powers).tolist(), found.tolist(), strict=True))


@step
def position_of(delay: float) -> float:
    return math.log(max(delay, 1.0)) * (1 / math.log(4))


@step
def _between(bins: np.ndarray, position: float) -> tuple[int, int, float]:
    """The measured bins on both sides, and the share of the way. Past the last, it is above 1."""
    below = above = 1
    for place in range(2, BINS):
        if bins[place].tests >= FEWEST_TESTS and bins[above].position < position:
            below, above = above, place
    gap = bins[above].position - bins[below].position
    return below, above, max(position - bins[below].position, 0.0) / max(gap, 0.25)


@rare_step
def blend_at(bins: np.ndarray, delay: float) -> Vector:
    below, above, along = _between(bins, position_of(delay))
    first = load(bins[below].blend, 0)
    return load(bins[0].blend, 0) + first + min(along, 1.0) * (load(bins[above].blend, 0) - first)


@step
def _level_at(bins: np.ndarray, position: float) -> float:
    """Infinite where nothing can be said."""
    below, above, along = _between(bins, position)
    first = bins[1].level
    for place in range(2, below + 1):  # No delay is taken to be easier than a shorter one.
        first = max(first, bins[place].level) if bins[place].tests >= FEWEST_TESTS else first
    growth, past = max(bins[above].level / first, 1.0), position - bins[above].position
    if past > REACH and (growth * growth > LEVELLED or bins[above].position < 3):
        return math.inf
    return first * growth ** min(along, 1 + REACH)


@rare_step
def quantile_at(
    delays: Delays, loop: Loop, prediction: float, unit: float, delay: float, chance: float
) -> float:
    """`unit` is the typical root of the error at delay 0."""
    tables, level = delays.calibrator.tables[0], unit * _level_at(delays.bins, position_of(delay))
    place = place_row(delays.calibrator, loop.x, loop.novelty, prediction, 0.0)
    return error_quantile(tables, place, level, tables.steps if level < math.inf else 0.0, chance)


@step
def correct_blend(bin: Bin, inputs: np.ndarray, error: float, noise: float, outlier: float) -> None:
    """One Kalman step, which overwrites the inputs."""
    gain = broadcast(0.0)
    for j in range(STRIDE):
        gain += load(bin.covariance, j) * item(inputs, j)
    precision = 1 / (max(noise, error * error / outlier) + abs(total(gain * load(inputs, 0))))
    store(bin.blend, 0, load(bin.blend, 0) + precision * error * gain)
    store(inputs, 0, gain)
    for j in range(STRIDE):
        store(bin.covariance, j, load(bin.covariance, j) - precision * (gain * item(inputs, j)))
        variance = bin.covariance[j, j]
        bin.covariance[j, j] += BLEND_DRIFT + JITTER * variance if variance < BLEND_PRIOR else 0.0


@step
def inflate_blend(bin: Bin, factor: float) -> None:
    """Multiply each variance by the factor, up to the prior."""
    for j in range(STRIDE):
        variance = bin.covariance[j, j]
        bin.covariance[j, j] = max(min(factor * variance, BLEND_PRIOR), variance)


@step
def _bin_at(delay: float) -> int:
    return min(int(position_of(delay) + 1.5), BINS - 1)


@step
def test_blend(
    delays: Delays,
    delay: float,
    inputs: np.ndarray,
    error: float,
    unit: float,
    noise: float,
    outlier: float,
    weight: float,
) -> float:
    """Learn from the error of a copy that is `delay` rows old. Returns what the blend left."""
    bins, place = delays.bins, _bin_at(delay)
    bin, before = bins[place], load(bins[place].blend, 0)
    if bin.tests == 0 and place > 1:
        bin.level = bins[place - 1].level
    error -= total((load(bins[0].blend, 0) + before) * load(inputs, 0))
    noise = max(LAPLACE_SQUARE * (unit * bin.level) ** 4, noise) / (TEST_WEIGHT * weight)
    correct_blend(bin, inputs, error, noise, outlier * TEST_WEIGHT)
    # To lean away from the neighbours' targets would magnify a level that has passed.
    bin.blend[TARGETS] = max(bin.blend[TARGETS], -bins[0].blend[TARGETS])
    change = PASSED_ON * (load(bin.blend, 0) - before)
    for later in range(place + 1, BINS):
        store(bins[later].blend, 0, load(bins[later].blend, 0) + change)
    return error


@step
def record_error(
    delays: Delays,
    delay: float,
    x: np.ndarray,
    novelty: np.ndarray,
    target: float,
    error: float,
    unit: float,
    prompt_error: float,  # Over the square of its own unit.
    weight: float,
) -> None:
    bin, calibrator = delays.bins[_bin_at(delay)], delays.calibrator
    rate = max(2 / (bin.tests + 2), BIN_RATE)
    factor = calibrate(calibrator, x, novelty, target - error, error, weight, unit * bin.level, 0.0)
    excess = root_excess(error, unit * bin.level * factor)
    bin.level = min(max(bin.level * (1 + min(weight * rate, 0.25) * excess), 1e-3), 1e9)
    bin.position += rate * (position_of(delay) - bin.position)
    bin.square += rate * (min((error / unit**2) ** 2, LARGEST_SQUARE * bin.level**4) - bin.square)
    bin.prompt_square += rate * (min(prompt_error**2, LARGEST_SQUARE) - bin.prompt_square)
    bin.tests += 1
