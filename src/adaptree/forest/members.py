"""A *member* of the Forest: trees, a linear model, and the mixer of their outputs.

Member 0 learns the rows as they come. Member 1 learns them again in random order. The rest are
frozen copies of those two, and have weights but no variances. All share one set of arrays.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.engine.scaling import CLIP
from adaptree.forest.ensemble import (
    Ensemble,
    bundles,
    errors,
    follow_noises,
    in_use,
    new_ensemble,
    robust_mean,
    surprise,
)
from adaptree.forest.kalman import (
    EVENT,
    OUTLIER,
    Kalman,
    add_drift,
    correct,
    follow_noise,
    follow_outliers,
    new_kalman,
    noise_rate,
)
from adaptree.forest.trees import (
    Trees,
    bound_covariances,
    correct_covariances,
    correct_weights,
    differentiate,
    evaluate,
    new_trees,
    open_slot,
)
from adaptree.forest.warps import Warps, correct_warp, locate, new_warps, warp, warp_variance
from adaptree.simd.compiling import rare_step, step
from adaptree.simd.lane_math import maximum, total, where
from adaptree.simd.lanes import LANES, aligned_zeros, item, load, store
from adaptree.simd.vectors import clamp, dot, inner, unsigned

ONLINE, REPLAYED, LEARNERS = range(3)

LINEAR_PRIOR, LINEAR_DRIFT = 3.0, 1e-7
MIXER_PRIOR, MIXER_DRIFT = 0.08, 1e-6
LINEAR_TRUST = 1.0  # The mixer's prior on the linear model: a few rows can hand it the lead.
# An intercept sums the errors, and so keeps totals true. It is at most this share of their root
# mean square, so that it can add only 1% to the squared error after a sudden change.
BIAS_RATE, LARGEST_BIAS = 0.0003, 0.1
FULL_START_ROWS = 50  # An input that wakes after this many rows hardly moves the splits at first.
MAINTENANCE_ROWS = 64  # Rows between tasks that need not be done at every row.
# Only some rows update the trees and the linear model, since a step for a small error changes
# little. A row's chance is its surprise over this bar, and it is weighted by the inverse: updates
# picked by their errors alone would lean toward the long tail of skewed noise.
SURPRISING = 1.2
HALF_BAR_ROWS = 1000.0  # The bar is half as high after so many rows, since the first teach much.
LEAST_CHANCE = 0.25
CERTAIN = 1 << 16  # A chance of 1, in the whole numbers in which chances add up to an update.

# The mixer's inputs: padding, the neighbours' errors, the latest errors, the linear model's output,
# and then each tree's.
LINEAR, FIRST_TREE = 3, 4

COUNTS = np.dtype(
    [
        (name, np.int64)
        for name in ("rows", "rows_with_inputs", "slots", "updates", "passed", "credit")
    ]
)
Counts = Any
"""One record of dtype COUNTS."""
OUTPUTS = np.dtype([(name, np.float64) for name in ("linear", "mean", "guess")])


class Members(NamedTuple):
    warps: Warps
    trees: Trees
    ensemble: Ensemble
    linear: Kalman
    mixer: Kalman
    slots: np.ndarray  # By input: its place in z, or 0 for as long as it has been constant.
    counts: np.ndarray  # By member.
    biases: np.ndarray  # By member: the intercept of its guess.
    outliers: np.ndarray  # By member: the limit on a squared error, in usual ones.

    # Scratch.
    values: np.ndarray  # The inputs that have a slot, in its order.
    experts: np.ndarray  # By member: the mixer's inputs.
    outputs: np.ndarray  # By member: the linear model's, the trees' mean, and their mixture.

    def saved(self) -> dict[str, Any]:
        return {
            "warps": self.warps,
            "trees": self.trees,
            "poll": self.ensemble,
            "linear": self.linear,
            "mixer": self.mixer,
            "slots": self.slots,
            "counts": self.counts,
            "biases": self.biases,
            "outliers": self.outliers,
        }


def new_members(inputs: int, depth: int, trees: int, seed: int, count: int) -> Members:
    learners, own = min(count, LEARNERS), bundles(trees)
    experts = aligned_zeros((count, FIRST_TREE + own * LANES))
    mixer = new_kalman(experts.shape[1], MIXER_PRIOR, learners, count)
    mixer.covariance[:, LINEAR, LINEAR] = LINEAR_TRUST
    return Members(
        warps=new_warps(inputs, learners * own, count * own),
        trees=new_trees(inputs + 1, depth, trees, seed, learners, count),
        ensemble=new_ensemble(trees, count),
        linear=new_kalman(inputs + 1, LINEAR_PRIOR, learners, count),
        mixer=mixer,
        slots=np.zeros(inputs + 1, np.int64),
        counts=np.zeros(count, COUNTS),
        biases=np.zeros(count),
        outliers=np.full(learners, OUTLIER),
        values=np.zeros(inputs + LANES, np.float32),
        experts=experts,
        outputs=np.zeros(count, OUTPUTS),
    )


@rare_step
def predict_members(members: Members, first: int, stop: int, x: np.ndarray) -> None:
    """Fill the outputs of these members, of which the first has the most slots."""
    warps, trees, ensemble, values = members.warps, members.trees, members.ensemble, members.values
    own = ensemble.outputs.shape[1]
    for j in range(1, len(members.slots)):
        slot = item(members.slots, j)
        if slot:  # Only the linear model is trusted with a long tail.
            values[unsigned(slot - 1)] = clamp(item(x, j), CLIP)
    for start in range(0, members.counts[first].slots - 1, LANES):
        locate(warps, start, load(values, start))
    for member in range(first, stop):
        inputs = max(members.counts[member].slots - 1, 0)
        for part in range(own):
            bundle = member * own + part
            for j in range(inputs):
                store(trees.z, (bundle, j + 1), warp(warps, bundle, j, item(values, j)))
            store(ensemble.outputs, (member, part), evaluate(trees, bundle, inputs + 1))
        weights, experts = members.mixer.weights[member], members.experts[member]
        outputs = members.outputs[member]
        outputs.linear = dot(members.linear.weights, member, x)
        outputs.mean = robust_mean(ensemble, member, experts[FIRST_TREE:])
        experts[LINEAR] = outputs.linear - outputs.mean
        outputs.guess = outputs.mean + inner(experts[FIRST_TREE:], weights[FIRST_TREE:])
        outputs.guess += weights[LINEAR] * experts[LINEAR] + members.biases[member]


@step
def outlier_limit(members: Members, member: int, error: float) -> float:
    return members.outliers[member] if abs(error) > EVENT else OUTLIER


@rare_step
def learn(
    members: Members,
    member: int,
    x: np.ndarray,
    target: float,
    error: float,
    weight: float,
    relevance: np.ndarray,
) -> None:
    """Learn the row that was just guessed, on which the mixer made this `error`."""
    counts, outputs = members.counts[member], members.outputs[member]
    rate, taken = noise_rate(counts.rows, weight, members.outliers[member]), counts.slots
    outlier = outlier_limit(members, member, error)
    correct(members.mixer, member, members.experts[member], error, weight, 1 / outlier)
    news = surprise(members.ensemble, member, target, outputs.mean) if taken else math.inf
    chance = _draw_update(counts, weight * news)
    if chance:
        correct(members.linear, member, x, target - outputs.linear, weight / chance, 1 / outlier)
        if taken:
            pace = min(rate / chance, 1.0) if member == ONLINE else 0.0
            _update_trees(members, member, relevance, target, weight / chance, outlier, pace)
        counts.updates, counts.passed = counts.updates + 1, 0
    noise = members.mixer.noise[member]
    members.biases[member] = moved_intercept(members.biases[member], error, weight, noise)
    # Only now: a row that raised the noise before it was learned would count for less the larger
    # its error, and skewed targets would be predicted too low.
    members.outliers[member] = follow_outliers(members.outliers[member], error, noise)
    follow_noise(members.linear, member, target - outputs.linear, rate, outlier)
    follow_noise(members.mixer, member, error, rate, outlier)
    if taken:
        follow_noises(members.ensemble, member, target, outputs.mean, rate, outlier)

    counts.rows += 1
    counts.rows_with_inputs += taken > 1
    if taken < len(members.slots):
        _open_slots(members, member, x)
    if counts.rows % MAINTENANCE_ROWS == 0:
        add_drift(
            members.linear, member, MAINTENANCE_ROWS * LINEAR_DRIFT * members.linear.noise[member]
        )
        add_drift(members.mixer, member, MAINTENANCE_ROWS * MIXER_DRIFT)
        own = members.ensemble.outputs.shape[1]
        for bundle in range(member * own, (member + 1) * own):
            bound_covariances(members.trees, bundle, counts.slots)


@step
def moved_intercept(intercept: float, error: float, weight: float, noise: float) -> float:
    return clamp(intercept + BIAS_RATE * min(weight, 10.0) * error, LARGEST_BIAS * math.sqrt(noise))


@step
def _draw_update(counts: Counts, news: float) -> float:
    """The row's chance if it makes an update, and else 0."""
    chance = min(
        max(news * (1 + HALF_BAR_ROWS / (counts.rows + 1)) / SURPRISING, LEAST_CHANCE), 1.0
    )
    counts.credit += int(chance * CERTAIN)
    if counts.credit < CERTAIN:
        counts.passed += 1
        return 0.0
    counts.credit -= CERTAIN
    return chance


@step
def _update_trees(
    members: Members,
    member: int,
    relevance: np.ndarray,
    target: float,
    weight: float,
    outlier: float,
    rate: float,
) -> None:
    """One Kalman step for each tree and its warps. Their slopes move the relevance at `rate`."""
    warps, trees, ensemble = members.warps, members.trees, members.ensemble
    counts, own_bundles = members.counts[member], ensemble.outputs.shape[1]
    slots = counts.slots
    for j in range(slots - 1):
        relevance[j] *= 1 - rate
    for part in range(own_bundles):
        bundle, noise = member * own_bundles + part, load(ensemble.noise, (member, part))
        error = errors(ensemble, member, part, target, members.outputs[member].mean)
        own = differentiate(trees, bundle, slots)
        variance = own + maximum(noise, error * error / outlier) / weight
        shares = where(in_use(ensemble.trees, part), 1 / ensemble.trees, 0.0)
        for j in range(slots - 1):
            z, slopes = load(trees.z, (bundle, j + 1)), load(trees.slopes, j + 1)
            variance += slopes * slopes * warp_variance(warps, bundle, j, z)
            mean_slope = total(slopes * load(warps.amplitudes, (bundle, j)) * shares)
            relevance[j] += rate * mean_slope * mean_slope

        precision, noises = 1 / variance, noise * (1 + counts.passed)
        correct_weights(trees, bundle, slots, error * precision)
        correct_covariances(trees, bundle, slots, counts.updates, variance, own, noises)
        for j in range(slots - 1):
            z, slopes = load(trees.z, (bundle, j + 1)), load(trees.slopes, j + 1)
            pull, shrink = slopes * precision * error, slopes * precision * slopes
            correct_warp(warps, bundle, j, z, pull, shrink, noises)


@step
def _open_slots(members: Members, member: int, x: np.ndarray) -> None:
    """Give a slot to each input that has just varied. Constant ones cost and change nothing."""
    counts, slots, own = members.counts[member], members.slots, members.ensemble.outputs.shape[1]
    first, counts.slots = counts.slots, max(members.counts[ONLINE].slots, 1)
    for j in range(1, len(slots) if member == ONLINE else 0):
        if slots[j] == 0 and x[j] != 0:
            slots[j] = counts.slots
            counts.slots += 1
    start_scale = 1 / (1 + counts.rows_with_inputs / FULL_START_ROWS)
    for slot in range(first, counts.slots):
        for bundle in range(member * own, (member + 1) * own):
            open_slot(members.trees, bundle, slot, counts.slots, start_scale)


@rare_step
def scale_output(members: Members, member: int, factor: float) -> None:
    """Multiply a learner's guess, for every row."""
    weights, own = members.trees.weights, members.ensemble.outputs.shape[1]
    for part in range(own):
        for group in range(weights.shape[1]):
            for vector in range((members.trees.gates.shape[1] + 1) * weights.shape[3]):  # No split.
                at = member * own + part, group, 0, vector
                store(weights, at, load(weights, at) * factor)
    for j in range(members.linear.weights.shape[1]):
        members.linear.weights[member, j] *= factor
    members.biases[member] *= factor


@rare_step
def freeze(members: Members, first: int) -> None:
    """Copy the learners' weights to the members from `first` on."""
    _copy(members.trees.weights, len(members.counts), first)
    _copy(members.warps.heights, len(members.counts), first)
    _copy(members.warps.amplitudes, len(members.counts), first)
    _copy(members.ensemble.noise, len(members.counts), first)
    for member in range(LEARNERS):
        members.counts[first + member].slots = members.counts[member].slots
        members.biases[first + member] = members.biases[member]
        for weights in members.linear.weights, members.mixer.weights:
            for j in range(weights.shape[1]):
                weights[first + member, j] = weights[member, j]


@step
def _copy(array: np.ndarray, members: int, first: int) -> None:
    """The last axis is the lane, so that a single index counts vectors."""
    vectors = array.size // (members * LANES)
    for vector in range(LEARNERS * vectors):
        store(array, first * vectors + vector, load(array, vector))
