"""Quantiles of a model's own test-then-train errors, with a width and a skew for each row.

Errors are taken in signed square roots, which tames their tails. The root's size is expected to be
a *level*, which the caller follows, times the row's *factor*: a small regression on the inputs, on
their *novelty*, which is how little is known of each, and on the prediction's rank among recent
ones. For each of a ladder of probabilities, a threshold on the root over that size rises when it is
passed and falls when not, in the proportion that holds it still just where the probability is met
(adaptive conformal prediction). Each threshold also has an offset that depends on the rank. Errors
and predictions are standardised.

References
    Gibbs and Candes (2021), Adaptive conformal inference under distribution shift, NeurIPS.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.simd.compiling import rare_step, shared_step, step
from adaptree.simd.lane_math import bits, maximum, minimum, total, where
from adaptree.simd.lanes import LANES, aligned_zeros, broadcast, item, load, store
from adaptree.simd.vectors import STRIDE, clamp, clamp_lanes

COVERAGES = np.array([0.1, 0.3, 0.5, 0.7, 0.8, 0.85, 0.9, 0.95, 0.975, 0.99, 0.999, 0.9999])
SIDE = len(COVERAGES)
PROBABILITIES = (np.r_[1 - COVERAGES[::-1], 1 + COVERAGES] / 2).astype(np.float32)
# The quantiles of Laplace errors: the first thresholds, and the axis along which they interpolate.
_LAPLACE = -np.log1p(-COVERAGES)
# A threshold in a tail is seldom passed, so it takes longer steps.
_TAIL_GAINS = np.minimum(0.5 / np.sqrt(PROBABILITIES * (1 - PROBABILITIES)), 15)
_RANKS = ((np.arange(LANES) + 0.2) / (LANES - 0.6)).astype(np.float32)

# Each rate is the lasting one. All start higher, since the first rows have the most to teach.
FACTOR_RATE, THRESHOLD_RATE, KNOT_RATE = 0.001, 0.0005, 0.0025
RANK_GAIN, INPUT_GAIN, BURST_GAIN, OFFSET_GAIN = 2.0, 2.0, 2.0, 5.0  # Beside those rates.
LARGEST_RATE = 0.03  # However much a row weighs.
NOVELTY_EVIDENCE = 20.0, 400.0  # In rows: that for a slope of 0 at the start, and the most.
MATURE = 20_000  # Steps after which only some rows are learned, each with a longer step.
LARGEST_ROOT = 4.5  # In expected sizes: one error counts for at most about 20 typical ones.
LARGEST_INPUT, TYPICAL_INPUT = 3.0, 0.8
WIDEST = 8.0  # Keeps the factor from about 1/16 to 16, and so the width within its square.
LARGEST_THRESHOLD = 1e4

CALIBRATION = np.dtype(
    [
        ("knots", np.float32, LANES),  # Quantiles of the recent predictions.
        ("rank_weights", np.float32, LANES),  # By knot.
        ("thresholds", np.float32, 2 * SIDE),
        ("offsets", np.float32, (LANES, 2 * SIDE)),  # By knot.
        ("burst_weight", np.float32),
        ("steps", np.float32),  # It stops growing at 2^24, long after it has ceased to matter.
    ]
)


class Calibrator(NamedTuple):
    tables: np.ndarray  # One record of dtype CALIBRATION.
    slopes: np.ndarray  # Of the factor: in x, in |x| and in the novelty; and the evidence on that.

    def saved(self) -> dict[str, Any]:
        return {"tables": self.tables, "slopes": self.slopes}


class Place(NamedTuple):
    """What the calibrator makes of one row."""

    knot: int  # The one below the prediction,
    along: float  # and the share of the way to the next.
    factor: float
    leverage: float  # Of the inputs on the factor.


def new_calibrator(size: int) -> Calibrator:
    tables = np.zeros(1, CALIBRATION)
    tables["knots"] = np.linspace(-1, 1, LANES)
    tables["thresholds"] = 1.12 * np.sqrt(np.r_[_LAPLACE[::-1], _LAPLACE])
    tables["thresholds"][:, :SIDE] *= -1
    return Calibrator(tables, aligned_zeros((4, size)))


@step
def _features(x: np.ndarray, j: int) -> tuple[Any, Any]:
    """0 for padding, and for an input that is missing or constant."""
    signed = clamp_lanes(load(x, j), broadcast(LARGEST_INPUT))
    return signed, where(signed == 0, 0.0, abs(signed) - TYPICAL_INPUT)


@step
def place_row(
    calibrator: Calibrator, x: np.ndarray, novelty: np.ndarray, prediction: float, burst: float
) -> Place:
    """`burst` is how far the last few errors were above their expected size."""
    tables = calibrator.tables[0]
    passed, knot = bits(load(tables.knots, 0) < prediction), 0
    for lane in range(1, LANES - 1):
        knot += passed >> lane & 1
    low, high = item(tables.knots, knot), item(tables.knots, knot + 1)
    along = min(max((prediction - low) / max(high - low, 1e-6), 0.0), 1.0)
    sums = squares = broadcast(0.0)
    for j in range(0, len(x), STRIDE):
        signed, size = _features(x, j)
        sums += signed * load(calibrator.slopes, (0, j)) + size * load(calibrator.slopes, (1, j))
        sums += load(novelty, j) * load(calibrator.slopes, (2, j))
        squares += signed * signed + size * size
    first, second = item(tables.rank_weights, knot), item(tables.rank_weights, knot + 1)
    score = clamp(
        total(sums) + first + along * (second - first) + tables.burst_weight * burst, WIDEST
    )
    return Place(knot, along, score + math.sqrt(1 + score * score), 3 + total(squares))


@shared_step
def calibrate(
    calibrator: Calibrator,
    x: np.ndarray,
    novelty: np.ndarray,
    prediction: float,
    error: float,
    weight: float,
    level: float,
    burst: float,
) -> float:
    """Learn from one error. Returns the row's factor."""
    tables, place = calibrator.tables[0], place_row(calibrator, x, novelty, prediction, burst)
    knot, along = place.knot, place.along
    size = math.sqrt(abs(error)) / (level * place.factor)
    excess, youth = min(size, LARGEST_ROOT) - 1, 1 / (tables.steps + 100.0)
    tables.steps += 1

    pull = excess * min(weight * (FACTOR_RATE + 1.5 * youth), LARGEST_RATE)
    if (place.factor > 2 * WIDEST and pull > 0) or (place.factor < 1 / (2 * WIDEST) and pull < 0):
        pull = 0.0
    # This gain undoes the slope of the factor's logarithm in the score, twice over.
    gain = place.factor + 1 / place.factor if pull else 0.0
    _learn_novelty(calibrator.slopes, novelty, gain * excess, weight)
    tables.burst_weight += BURST_GAIN * pull * burst
    tables.rank_weights[knot] += RANK_GAIN * pull * (1 - along)
    tables.rank_weights[knot + 1] += RANK_GAIN * pull * along
    pull *= INPUT_GAIN / place.leverage
    for j in range(0, len(x), STRIDE):
        for kind, feature in enumerate(_features(x, j)):
            store(calibrator.slopes, (kind, j), load(calibrator.slopes, (kind, j)) + pull * feature)

    root, rate = math.copysign(size, error), THRESHOLD_RATE * (1 + (tables.steps > MATURE))
    rate = min(weight * (rate + 0.6 * youth), LARGEST_RATE)
    for j in range(0, 2 * SIDE, LANES):
        shared = load(tables.thresholds, j)
        first, second = load(tables.offsets, (knot, j)), load(tables.offsets, (knot + 1, j))
        threshold = shared + first + along * (second - first)
        change = load(PROBABILITIES, j) - where(threshold > root, 1.0, 0.0)
        change *= rate * load(_TAIL_GAINS, j) * (1.0 + minimum(abs(threshold), LARGEST_THRESHOLD))
        store(tables.thresholds, j, shared + change)
        store(tables.offsets, (knot, j), first + OFFSET_GAIN * (1 - along) * change)
        store(tables.offsets, (knot + 1, j), second + OFFSET_GAIN * along * change)

    knots, span = load(tables.knots, 0), abs(tables.knots[LANES - 1] - tables.knots[0]) + 1e-3
    change = load(_RANKS, 0) - where(knots > prediction, 1.0, 0.0)
    knots += min(span, 1e6) * max(KNOT_RATE, 5 * youth) * change
    store(tables.knots, 0, maximum(minimum(knots, 1e30), -1e30))
    return place.factor


@step
def root_excess(error: float, expected: float) -> float:
    """The size of an error's root over the expected one, less 1."""
    return min(math.sqrt(abs(error)) / expected, LARGEST_ROOT) - 1


@step
def _learn_novelty(slopes: np.ndarray, novelty: np.ndarray, pull: float, weight: float) -> None:
    """Novel rows are few, so each slope's rate goes by its own evidence."""
    sums = broadcast(0.0)
    for j in range(0, len(novelty), STRIDE):
        sums += load(novelty, j) * load(novelty, j)
    leverage, (fewest, most) = total(sums), NOVELTY_EVIDENCE
    for j in range(0, len(novelty) if leverage else 0, STRIDE):
        own = weight * load(novelty, j)
        evidence = minimum(load(slopes, (3, j)) + own * load(novelty, j), most)
        change = pull / max(leverage, 1.0) * own / (fewest + evidence)
        store(slopes, (2, j), load(slopes, (2, j)) + change)
        store(slopes, (3, j), evidence)


@step
def _threshold(tables: Any, place: Place, j: int) -> float:
    first, second = tables.offsets[place.knot, j], tables.offsets[place.knot + 1, j]
    root = tables.thresholds[j] + first + place.along * (second - first)
    return root * abs(root)


@rare_step
def error_quantile(tables: Any, place: Place, level: float, count: float, chance: float) -> float:
    """The error that is not passed with this chance, after `count` errors."""
    coverage, side = abs(2 * chance - 1), 1 if chance > 0.5 else -1
    # With n errors, even the largest covers only n / (n + 1) of those to come.
    if count < max(coverage / (1 - coverage) - 1e-9, 2) or coverage > COVERAGES[-1] + 1e-12:
        return side * math.inf if coverage else 0.0
    # Going outward from the median, no threshold is taken for less than the one before.
    low = side * (_threshold(tables, place, SIDE - 1) + _threshold(tables, place, SIDE)) / 2
    rung, below, found = -math.log1p(-coverage), 0.0, 0.0
    for j in range(SIDE):
        high = max(low, side * _threshold(tables, place, SIDE + j if side > 0 else SIDE - 1 - j))
        found = low + (high - low) * min((rung - below) / (_LAPLACE[j] - below), 1.0)
        if rung <= _LAPLACE[j]:
            break
        below, low = _LAPLACE[j], high
    return side * min(found, high) * (level * place.factor) ** 2
