"""One row's way through the Forest. See docs/forest.md."""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.engine.loop import make_kernel
from adaptree.engine.scaling import CLIP
from adaptree.forest.ensemble import Ensemble, errors, in_use, new_ensemble, robust_mean, surprise
from adaptree.forest.hyperparameters import bundles
from adaptree.forest.kalman import (
    CAUTION,
    Kalman,
    add_drift,
    correct,
    follow_noise,
    new_kalman,
    noise_rate,
)
from adaptree.forest.memory import ESTIMATES, Memory, ask, memorise, new_memory, recall, restretch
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
from adaptree.simd.vectors import clamp, inner, unsigned

LINEAR_PRIOR, LINEAR_DRIFT = 3.0, 1e-7
MIXER_PRIOR, MIXER_DRIFT = 0.08, 3e-6
LINEAR_TRUST = 1.0  # The mixer's prior on the linear model: a few rows can hand it the lead.
REMEMBERED_ERROR = 10.0  # In root mean square errors: a fault must not haunt its neighbours.
LIGHTEST = 1e-9  # Lighter weights would overflow float32, and teach nothing anyway.
BOLD_ROWS = 50  # An input that wakes after this many rows hardly moves the splits at first.
UPKEEP = 64  # Rows between tasks that need not be done at every row.
# Only some rows are *updates* for the trees and the linear model, since a step for a small error
# changes little. A row's chance is its surprise over this bar, and it is weighted by the inverse:
# updates picked by their errors alone would lean toward the long tail of skewed noise.
SURPRISING = 1.2
EAGER_ROWS = 1000.0  # The bar is half as high after so many rows, since the first all teach much.
LEAST_CHANCE = 0.25
CERTAIN = 1 << 16  # A chance of 1, in the whole numbers in which chances add up to an update.

# The mixer's inputs are the memory's estimates, then the linear model's output, then each tree's.
LINEAR, FIRST_TREE = ESTIMATES, ESTIMATES + 1

COUNTS = np.dtype(
    [(name, np.int64) for name in ("rows", "lively_rows", "slots", "updates", "passed", "credit")]
)
Counts = Any
"""One record of dtype COUNTS."""


class State(NamedTuple):
    warps: Warps
    trees: Trees
    ensemble: Ensemble
    memory: Memory
    linear: Kalman
    mixer: Kalman
    slots: np.ndarray  # By input: its place in z, or 0 for as long as it has been constant.
    counts: np.ndarray

    # Scratch.
    values: np.ndarray  # The inputs that have a slot, in its order.
    experts: np.ndarray  # The mixer's inputs.
    guesses: np.ndarray  # The linear model's, the trees' mean, and their mixture.

    def saved(self) -> dict[str, Any]:
        return {
            "warps": self.warps,
            "trees": self.trees,
            "poll": self.ensemble,
            "memory": self.memory,
            "linear": self.linear,
            "mixer": self.mixer,
            "slots": self.slots,
            "counts": self.counts,
        }


def new_state(inputs: int, depth: int, trees: int, seed: int) -> State:
    experts = aligned_zeros((FIRST_TREE + bundles(trees) * LANES,))
    mixer = new_kalman(len(experts), MIXER_PRIOR)
    mixer.covariance[LINEAR, LINEAR] = LINEAR_TRUST
    return State(
        warps=new_warps(inputs, trees),
        trees=new_trees(inputs + 1, depth, trees, seed),
        ensemble=new_ensemble(trees),
        memory=new_memory(inputs),
        linear=new_kalman(inputs + 1, LINEAR_PRIOR),
        mixer=mixer,
        slots=np.zeros(inputs + 1, np.int64),
        counts=np.zeros(1, COUNTS),
        values=np.zeros(inputs + LANES, np.float32),
        experts=experts,
        guesses=np.zeros(3),
    )


@step
def predict(state: State, x: np.ndarray, raw: np.ndarray) -> float:
    warps, trees, ensemble, memory, linear_model, mixer, slots, counts, values, experts, guesses = (
        state
    )
    inputs = max(counts[0].slots - 1, 0)
    for j in range(1, len(slots)):
        slot = item(slots, j)
        if slot:  # Only the linear model is trusted with a long tail.
            values[unsigned(slot - 1)] = clamp(item(x, j), CLIP)
    for first in range(0, inputs, LANES):
        locate(warps, first, load(values, first))
        ask(memory, first, load(values, first))
    for bundle in range(len(ensemble.outputs)):
        for j in range(inputs):
            store(trees.z, (bundle, j + 1), warp(warps, bundle, j, item(values, j)))
        store(ensemble.outputs, bundle, evaluate(trees, bundle, inputs + 1))

    weights, deviations = mixer.weights, experts[FIRST_TREE:]
    linear, mean = inner(x, linear_model.weights), robust_mean(ensemble, deviations)
    guess = mean + inner(deviations, weights[FIRST_TREE:]) + weights[LINEAR] * (linear - mean)
    guesses[0], guesses[1], guesses[2] = linear, mean, guess
    estimates = recall(memory, inputs, counts[0].rows, guess)
    experts[0], experts[1], experts[2] = estimates
    experts[LINEAR] = linear - mean
    return guess + weights[0] * estimates[0] + weights[1] * estimates[1] + weights[2] * estimates[2]


@step
def update(state: State, x: np.ndarray, target: float, prediction: float, weight: float) -> None:
    if weight < LIGHTEST:
        return
    warps, trees, ensemble, memory, linear_model, mixer, slots, all_counts, _, experts, guesses = (
        state
    )
    counts, linear, mean, guess = all_counts[0], guesses[0], guesses[1], guesses[2]
    rate, taken = noise_rate(counts.rows, weight), counts.slots
    follow_noise(linear_model, target - linear, rate)
    follow_noise(mixer, target - prediction, rate)
    news = weight * surprise(ensemble, target, mean, rate) if taken else math.inf
    correct(mixer, experts, target - prediction, weight)
    error = clamp(target - guess, REMEMBERED_ERROR * math.sqrt(mixer.noise[0]))
    memorise(memory, max(taken - 1, 0), counts.rows, guess, error, weight)

    chance = _draw_update(counts, news)
    if chance:
        weight, rate = weight / chance, min(rate / chance, 1.0)
        correct(linear_model, x, target - linear, weight)
        if taken:
            _update_trees(
                trees, warps, ensemble, memory.relevance, counts, target, mean, weight, rate
            )
        counts.updates, counts.passed = counts.updates + 1, 0

    counts.rows += 1
    counts.lively_rows += taken > 1
    if taken < len(slots):
        _open_slots(trees, slots, counts, x)
    if counts.rows % UPKEEP == 0 or counts.slots > taken:
        restretch(memory.relevance, memory.stretches, counts.slots - 1)
    if counts.rows % UPKEEP == 0:
        add_drift(linear_model, UPKEEP * LINEAR_DRIFT * linear_model.noise[0])
        add_drift(mixer, UPKEEP * MIXER_DRIFT)
        bound_covariances(trees, counts.slots)


@step
def _draw_update(counts: Counts, news: float) -> float:
    """The row's chance if it is an update, and else 0."""
    chance = min(max(news * (1 + EAGER_ROWS / (counts.rows + 1)) / SURPRISING, LEAST_CHANCE), 1.0)
    counts.credit += int(chance * CERTAIN)
    if counts.credit < CERTAIN:
        counts.passed += 1
        return 0.0
    counts.credit -= CERTAIN
    return chance


@step
def _update_trees(
    trees: Trees,
    warps: Warps,
    ensemble: Ensemble,
    relevance: np.ndarray,
    counts: Counts,
    target: float,
    mean: float,
    weight: float,
    rate: float,
) -> None:
    """One Kalman step for each tree and its warps. Their slopes give the inputs' relevance."""
    slots = counts.slots
    for j in range(slots - 1):
        relevance[j] *= 1 - rate
    for bundle in range(len(ensemble.outputs)):
        error, noise = errors(ensemble, bundle, target, mean), load(ensemble.noise, bundle)
        own = differentiate(trees, bundle, slots)
        variance = own + maximum(noise, CAUTION * error * error) / weight
        shares = where(in_use(ensemble.trees, bundle), 1 / ensemble.trees, 0.0)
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


@rare_step
def _open_slots(trees: Trees, slots: np.ndarray, counts: Counts, x: np.ndarray) -> None:
    """Give a slot to each input that has just varied. Constant ones cost and change nothing."""
    first, counts.slots = counts.slots, max(counts.slots, 1)
    for j in range(1, len(slots)):
        if slots[j] == 0 and x[j] != 0:
            slots[j] = counts.slots
            counts.slots += 1
    for slot in range(first, counts.slots):
        open_slot(trees, slot, counts.slots, 1 / (1 + counts.lively_rows / BOLD_ROWS))


KERNEL = make_kernel("Forest", predict, update)
