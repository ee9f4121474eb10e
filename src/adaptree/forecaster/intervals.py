"""Quantiles of the error at each step of the horizon, from the tests of earlier forecasts.

An error's expected size is that of its band lately, times a factor for its own step and one for its
phase in the season. Each band keeps a histogram of errors over the size that was expected of them.
"""

import math
from typing import NamedTuple

import numpy as np

from adaptree.simd.compiling import rare_step, step

BINS, BIN_WIDTH, KNEE = 128, 0.1, 0.25  # Even in asinh(ratio / KNEE): up to 75 expected sizes.
PHASES = 24
SIZE_RATE, FACTOR_RATE = 0.02, 0.01
LARGEST_RATIO = 5.0  # One error counts for at most so many expected ones in a size or a factor.
MEMORY = 4000.0  # Tests, over which a histogram forgets.
FEWEST = 3  # Tests, before a band's own size is used.
PRIOR_TESTS = 10.0  # The weight of what is assumed before there are tests.

_EDGES = KNEE * np.sinh(BIN_WIDTH * (np.arange(BINS + 1) - BINS / 2))
# Student's t with 2 degrees of freedom, whose tails allow for a size that is itself a guess.
_PRIOR = np.diff(_EDGES / np.sqrt(2 + _EDGES**2)) / 2


class Intervals(NamedTuple):
    tests: np.ndarray  # By band.
    sizes: np.ndarray  # By band.
    histograms: np.ndarray  # (bands, BINS), each with the sum 1.
    ranked: np.ndarray  # By band: how many errors its histogram has had.
    factors: np.ndarray  # (steps and then phases, 2): each one's tests, and its factor less 1.

    def saved(self) -> dict[str, np.ndarray]:
        return self._asdict()


def new_intervals(bands: int, horizon: int) -> Intervals:
    tests, sizes, ranked = np.zeros((3, bands))
    return Intervals(tests, sizes, np.zeros((bands, BINS)), ranked, np.zeros((horizon + PHASES, 2)))


@rare_step
def discount(intervals: Intervals) -> None:
    """Forget all but a rough size of the first step's error."""
    for band in range(len(intervals.tests)):
        intervals.tests[band] = 0 if band else min(intervals.tests[band], FEWEST)
        intervals.ranked[band] = 0


@rare_step
def band_size(intervals: Intervals, band: int, band_ends: np.ndarray) -> float:
    """A band with few tests leans on the one before, as if the series were a random walk."""
    size = intervals.sizes[0] if intervals.tests[0] >= FEWEST else math.inf
    for later in range(1, band + 1):
        size *= math.sqrt(band_ends[later] / band_ends[later - 1])
        own = intervals.tests[later] / (intervals.tests[later] + FEWEST)
        size += own * (intervals.sizes[later] - size) if size < math.inf else 0.0
    return size


@step
def factor(intervals: Intervals, steps: int, phase: int) -> float:
    horizon = len(intervals.factors) - PHASES
    beyond = math.sqrt(max(steps / horizon, 1.0))
    own = 1 + intervals.factors[min(steps, horizon) - 1, 1]
    return beyond * own * (1 + intervals.factors[horizon + phase, 1])


@rare_step
def record(
    intervals: Intervals, band: int, steps: int, phase: int, error: float, expected: float
) -> None:
    """`expected` is the size that the error was given at the time of the forecast."""
    horizon, size = len(intervals.factors) - PHASES, intervals.sizes[band]
    if 0 < expected < math.inf:
        intervals.ranked[band] += 1
        rate = max(2 / (intervals.ranked[band] + 1), 1 / MEMORY)
        place = math.asinh(min(max(error / expected, -1e9), 1e9) / KNEE) / BIN_WIDTH + BINS / 2
        for other in range(BINS):
            intervals.histograms[band, other] *= 1 - rate
        intervals.histograms[band, min(max(int(place), 0), BINS - 1)] += rate
    if size > 0 and intervals.tests[band] >= PRIOR_TESTS:
        ratio = min(abs(error) / size, 2 * LARGEST_RATIO)
        for row in min(steps, horizon) - 1, horizon + phase:
            intervals.factors[row, 0] += 1
            rate = max(1 / (intervals.factors[row, 0] + 4 * PRIOR_TESTS), FACTOR_RATE)
            intervals.factors[row, 1] += rate * (max(ratio, 0.05) - 1 - intervals.factors[row, 1])
    intervals.tests[band] += 1
    largest = LARGEST_RATIO * size if size > 0 and intervals.tests[band] > PRIOR_TESTS else math.inf
    rate = max(2 / (intervals.tests[band] + 1), SIZE_RATE)
    intervals.sizes[band] += rate * (min(abs(error), largest) - size)


@rare_step
def quantile(intervals: Intervals, band: int, steps: int, level: float) -> float:
    """Of an error over its expected size.

    Tests of overlapping spans tell less than their number. While they are few, the histogram is
    mixed with the prior and with its own mirror image, since a few errors on one side are no skew.
    """
    tests, histogram = intervals.ranked[band] / math.sqrt(steps), intervals.histograms[band]
    own = tests / (tests + PRIOR_TESTS)
    mirrored = 0.5 / (1 + tests / (5 * PRIOR_TESTS))
    below = 0.0
    for place in range(BINS):
        share = histogram[place] + mirrored * (histogram[BINS - 1 - place] - histogram[place])
        share = _PRIOR[place] + own * (share - _PRIOR[place])
        if below + share >= level:
            return _EDGES[place] + (level - below) / share * (_EDGES[place + 1] - _EDGES[place])
        below += share
    return _EDGES[BINS]
