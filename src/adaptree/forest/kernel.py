"""One row's way through the Forest. See docs/forest.md."""

import math
from typing import NamedTuple

import numpy as np

from adaptree.core.compiling import rare_step, step
from adaptree.core.driver import drive
from adaptree.core.lanes import aligned_zeros, broadcast, load, maximum, minimum, store, total
from adaptree.core.scaling import CLIP
from adaptree.core.vectors import clamp, inner
from adaptree.forest.kalman import LARGEST_SURPRISE, Kalman, correct, new_kalman, noise_rate
from adaptree.forest.memory import HINTS, Memory, ask, memorise, new_memory, recall, restretch
from adaptree.forest.temperaments import LANES, bundles
from adaptree.forest.trees import (
    Trees,
    bound_covariances,
    correct_covariances,
    correct_weights,
    differentiate,
    evaluate,
    new_trees,
    open_slot,
    slope,
)
from adaptree.forest.warps import Warps, correct_warp, locate, new_warps, warp, warp_variance

LINEAR_PRIOR, LINEAR_DRIFT = 3.0, 1e-7
MIXER_PRIOR, MIXER_DRIFT = 0.07, 2e-6
LINEAR_TRUST = 1.0  # The mixer's prior on the linear model: a few rows can hand it the lead.
MIXER_CAUTION, CAUTION = 0.05, 0.005  # See kalman.correct.
LOYALTY = 0.3  # The part of a tree's error that is the forest's, so the trees share out the work.
LEASH = 3.0  # How far a tree's say may be from the others', in root mean square errors.
TREE_NOISE_FLOOR = 1e-5  # With less, a tree bends to fit every row, and strays on the next odd one.
REMEMBERED_ERROR = 10.0  # In root mean square errors: a fault must not haunt its neighbours.
LIGHTEST = 1e-9  # Lighter weights would overflow float32, and teach nothing anyway.
BOLD_ROWS = 50  # An input that wakes after this many rows hardly moves the splits at first.
UPKEEP = 64  # Rows between tasks that need not be done at every row.

# The mixer's inputs are the memory's hints, then the linear model's output, then each tree's.
LINEAR, FIRST_TREE = HINTS, HINTS + 1

COUNTS = np.dtype([(name, np.int64) for name in ("rows", "slots", "lively_rows")])


class State(NamedTuple):
    warps: Warps
    trees: Trees
    memory: Memory
    linear: Kalman
    mixer: Kalman
    noise: np.ndarray  # By bundle and lane: each tree's recent mean squared error.
    slots: np.ndarray  # By input: its place in z, or 0 for as long as it has been constant.
    counts: np.ndarray

    tree_count: int
    shares: np.ndarray  # By bundle and lane: 1 / trees, or 0 in a spare lane.

    # Scratch.
    outputs: np.ndarray
    slopes: np.ndarray  # By slot and lane.
    opinions: np.ndarray  # The mixer's inputs.
    guesses: np.ndarray  # The linear model's, the trees' mean, and their mixture.

    @property
    def LEARNED(self) -> tuple[str, ...]:
        return (
            *("warps", "trees", "memory", "linear", "mixer"),
            *("noise", "slots", "counts"),
        )


def new_state(inputs: int, depth: int, trees: int, seed: int) -> State:
    size, shape = inputs + 1, (bundles(trees), LANES)
    mixer = new_kalman(FIRST_TREE + math.prod(shape), MIXER_PRIOR)
    mixer.covariance[LINEAR, LINEAR] = LINEAR_TRUST
    shares = np.zeros(shape, np.float32)
    shares.flat[:trees] = 1 / trees
    return State(
        warps=new_warps(size, trees),
        trees=new_trees(size, depth, trees, seed),
        memory=new_memory(size),
        linear=new_kalman(size, LINEAR_PRIOR),
        mixer=mixer,
        noise=np.ones(shape, np.float32),
        slots=np.zeros(size, np.int64),
        counts=np.zeros(1, COUNTS),
        tree_count=trees,
        shares=shares,
        outputs=np.zeros(shape, np.float32),
        slopes=aligned_zeros((size, LANES), np.float32),
        opinions=aligned_zeros(mixer.weights.shape),
        guesses=np.zeros(3),
    )


@step
def predict(state: State, x: np.ndarray, raw: np.ndarray) -> float:
    counts, opinions = state.counts[0], state.opinions
    for j in range(1, len(state.slots)):
        slot = state.slots[j]
        if slot:
            value = clamp(x[j], CLIP)  # Only the linear model is trusted with a long tail.
            locate(state.warps, slot, value)
            ask(state.memory, slot, value)
            for bundle in range(len(state.outputs)):
                store(state.trees.z, (bundle, slot), warp(state.warps, bundle, slot, value))
    for bundle in range(len(state.outputs)):
        store(state.outputs, bundle, evaluate(state.trees, bundle, counts.slots))
    mean = _poll(state.outputs, state.noise, state.tree_count, opinions)
    linear = inner(state.linear.weights, x)
    opinions[LINEAR] = linear - mean
    guess = mean
    for place in range(LINEAR, FIRST_TREE + state.tree_count):
        guess += state.mixer.weights[place] * opinions[place]
    state.guesses[0], state.guesses[1], state.guesses[2] = linear, mean, guess
    recall(state.memory, counts.slots, counts.rows, guess, opinions)
    return mean + inner(state.mixer.weights, opinions)


@step
def _poll(outputs: np.ndarray, noise: np.ndarray, count: int, opinions: np.ndarray) -> float:
    """The trees' mean, with their distances from it in `opinions`. A stray one is reined in."""
    summed, noises, lowest, highest = 0.0, 0.0, math.inf, -math.inf
    for tree in range(count):
        output = opinions[FIRST_TREE + tree] = outputs[tree // LANES, tree % LANES]
        summed, noises = summed + output, noises + noise[tree // LANES, tree % LANES]
        lowest, highest = min(lowest, output), max(highest, output)
    if count > 2 and (highest - lowest) ** 2 * count > LEASH**2 * noises:
        centre, leash = (summed - lowest - highest) / (count - 2), LEASH * math.sqrt(noises / count)
        summed = 0.0
        for place in range(FIRST_TREE, FIRST_TREE + count):
            opinions[place] = centre + clamp(opinions[place] - centre, leash)
            summed += opinions[place]
    mean = summed / count
    for place in range(FIRST_TREE, FIRST_TREE + count):
        opinions[place] -= mean
    return mean


@step
def update(state: State, x: np.ndarray, target: float, prediction: float, weight: float) -> None:
    if weight < LIGHTEST:
        return
    counts, linear, guess = state.counts[0], state.guesses[0], state.guesses[2]
    rate = noise_rate(counts.rows, weight)
    if counts.slots:
        for slot in range(1, counts.slots):
            state.memory.relevance[slot] *= 1 - rate
        for bundle in range(len(state.outputs)):
            _update_bundle(state, bundle, target, weight, rate)
    drift = LINEAR_DRIFT * state.linear.noise[0]
    correct(state.linear, x, target - linear, weight, rate, drift, CAUTION)
    error = target - prediction
    correct(state.mixer, state.opinions, error, weight, rate, MIXER_DRIFT, MIXER_CAUTION)
    error = clamp(target - guess, REMEMBERED_ERROR * math.sqrt(state.mixer.noise[0]))
    memorise(state.memory, counts.slots, counts.rows, guess, error, weight)

    counts.rows += 1
    counts.lively_rows += counts.slots > 1
    slots = counts.slots
    if slots < len(state.slots):
        _open_slots(state.trees, state.slots, state.counts, x)
    if counts.rows % UPKEEP == 0 or counts.slots > slots:
        restretch(state.memory, counts.slots)
        bound_covariances(state.trees, counts.slots)


@step
def _update_bundle(state: State, bundle: int, target: float, weight: float, rate: float) -> None:
    trees, warps, slots = state.trees, state.warps, state.counts[0].slots
    outputs, noise = load(state.outputs, bundle), load(state.noise, bundle)
    mean = state.guesses[1]
    error = target - outputs + LOYALTY * (outputs - mean)
    noise += rate * (minimum(error * error, LARGEST_SURPRISE * noise) - noise)
    noise = maximum(noise, TREE_NOISE_FLOOR)
    store(state.noise, bundle, noise)

    own = differentiate(trees, bundle, slots)
    variance = own + maximum(noise, CAUTION * error * error) / weight
    for slot in range(1, slots):
        slopes = slope(trees, bundle, slot)
        store(state.slopes, slot, slopes)
        variance += (
            slopes * slopes * warp_variance(warps, bundle, slot, load(trees.z, (bundle, slot)))
        )
        mean_slope = total(
            slopes * load(warps.volumes, (bundle, slot)) * load(state.shares, bundle)
        )
        state.memory.relevance[slot] += rate * mean_slope * mean_slope

    precision = broadcast(np.float32(1)) / variance
    correct_weights(trees, bundle, slots, error * precision)
    correct_covariances(trees, bundle, slots, state.counts[0].rows, variance, own, noise)
    for slot in range(1, slots):
        z, slopes = load(trees.z, (bundle, slot)), load(state.slopes, slot)
        pull, shrink = slopes * precision * error, slopes * precision * slopes
        correct_warp(warps, bundle, slot, z, pull, shrink, noise)


@rare_step
def _open_slots(trees: Trees, slots: np.ndarray, all_counts: np.ndarray, x: np.ndarray) -> None:
    """Give a slot to each input that has just varied. Constant ones cost and change nothing."""
    counts = all_counts[0]
    first, counts.slots = counts.slots, max(counts.slots, 1)
    for j in range(1, len(slots)):
        if slots[j] == 0 and x[j] != 0:
            slots[j] = counts.slots
            counts.slots += 1
    for slot in range(first, counts.slots):
        open_slot(trees, slot, counts.slots, 1 / (1 + counts.lively_rows / BOLD_ROWS))


KERNEL = drive("Forest", predict, update)
