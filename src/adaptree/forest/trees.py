"""Soft piecewise-linear trees, one in each SIMD lane, learned by extended Kalman steps.

An inner node has a split, whose gate runs from -1 (left) to 1 (right), and a linear model that it
adds to one side and takes from the other. The root adds one more for all rows. Each of these is a
*block* of weights with its own covariance. Block 0 is the root's model, block 1 + p is node p's,
and the splits follow in the same order.
"""

import math
from typing import NamedTuple

import numpy as np

from adaptree.core.compiling import rare_step, step
from adaptree.core.lanes import Vector, aligned_zeros, broadcast, load, minimum, store
from adaptree.forest.temperaments import LANES, bundles, trait
from adaptree.forest.triangles import GROUP, PAIRS, add_outer, project

MODEL_DECAY = 0.8  # A model's prior, beside that of the level above.
# More than rounding can take from a float32 covariance in a step, so it stays positive definite.
JITTER = 5e-7
SETTLED, TURNS = 32_768, 3  # From that row on, a covariance is corrected at one row in so many.
LARGEST_VARIANCE = 10.0  # In priors. Drift would add for ever along what the data never shows.


class Trees(NamedTuple):
    """The first axis is the bundle of 8 trees, and the last is the lane."""

    weights: np.ndarray  # By block and slot.
    covariances: np.ndarray  # By block, group of slots, and pair within the group.

    priors: np.ndarray  # By block: the variance of all its weights together.
    drifts: np.ndarray  # By block: what each row adds to that, over the noise.
    level_drifts: np.ndarray  # The same for the root's intercept alone.

    # Scratch.
    z: np.ndarray  # By slot: the warped inputs.
    gradients: np.ndarray  # By block: the output's gradient is this times z.
    gates: np.ndarray  # By inner node.
    nodes: np.ndarray  # By node: its subtree's output on the way up, its reach on the way down.
    gains: np.ndarray  # By block and slot, for one bundle: covariance times z.

    @property
    def LEARNED(self) -> tuple[str, ...]:
        return ("weights", "covariances")


def new_trees(slots: int, depth: int, trees: int, seed: int) -> Trees:
    groups, inner, count = -(-slots // GROUP), 2**depth - 1, bundles(trees)
    slots, blocks = groups * GROUP, 2 * inner + 1

    def zeros(*shape: int) -> np.ndarray:
        return aligned_zeros((*shape, LANES), np.float32)

    levels = np.repeat(np.arange(depth), 2 ** np.arange(depth))[:, None]
    priors, drifts = zeros(count, blocks), zeros(count, blocks)
    for kind, part, decay in (
        ("model", slice(inner + 1), MODEL_DECAY ** np.vstack([[0], levels + 1])),
        ("split", slice(inner + 1, None), 1.0),
    ):
        priors[:, part] = trait(f"{kind} prior", trees)[:, None] * decay
        drifts[:, part] = trait(f"{kind} drift", trees)[:, None] * priors[:, part]

    # RandomState's numbers never change between NumPy releases. Slots are drawn one after another,
    # so each gets the same start however many there are.
    noise = np.random.RandomState(seed).standard_normal((slots, count, inner, LANES))
    weights = zeros(count, blocks, slots)
    weights[:, inner + 1 :] = np.moveaxis(noise, 0, 2)
    return Trees(
        weights=weights,
        covariances=zeros(count, blocks, groups, len(PAIRS)),
        priors=priors,
        drifts=drifts,
        level_drifts=trait("level drift", trees),
        z=zeros(count, slots),
        gradients=zeros(count, blocks),
        gates=zeros(count, inner),
        nodes=zeros(2 * inner + 1),
        gains=zeros(blocks, slots),
    )


@step
def _diagonal(i: int) -> int:
    return i * (i + 3) // 2


@step
def _groups(slots: int) -> int:
    return (slots + GROUP - 1) // GROUP


@rare_step
def open_slot(trees: Trees, slot: int, slots: int, boldness: float) -> None:
    """Give a new input its share of the priors, and of the splits' random start."""
    for bundle in range(len(trees.weights)):
        for block in range(trees.weights.shape[1]):
            prior = load(trees.priors, (bundle, block)) / slots
            store(trees.covariances, (bundle, block, slot // GROUP, _diagonal(slot % GROUP)), prior)
            at = bundle, block, slot
            store(trees.weights, at, load(trees.weights, at) * (boldness / math.sqrt(slots)))


@step
def _response(trees: Trees, bundle: int, block: int, slots: int) -> Vector:
    response = broadcast(np.float32(0))
    for group in range(_groups(slots)):
        for i in range(GROUP):
            slot = group * GROUP + i
            response += load(trees.weights, (bundle, block, slot)) * load(trees.z, (bundle, slot))
    return response


@step
def evaluate(trees: Trees, bundle: int, slots: int) -> Vector:
    """The trees' outputs on z. Each split's gradient is left as if all of the row reached it."""
    inner = trees.gates.shape[1]
    store(trees.z, (bundle, 0), 1.0)
    for slot in range(slots, _groups(slots) * GROUP):
        store(trees.z, (bundle, slot), 0.0)
    for node in range(inner, 2 * inner + 1):
        store(trees.nodes, node, 0.0)
    for node in range(inner - 1, -1, -1):
        side = _response(trees, bundle, 1 + inner + node, slots)
        inverse = 1.0 / math.sqrt(4.0 + side * side)
        soft = side * inverse
        gate = soft * (1.5 - 0.5 * soft * soft)  # It nears -1 and 1 much sooner than `soft` does.
        steepness = 6.0 * inverse * inverse * inverse * (1.0 - soft * soft)
        left, right = load(trees.nodes, 2 * node + 1), load(trees.nodes, 2 * node + 2)
        contrast = _response(trees, bundle, 1 + node, slots) + 0.5 * (right - left)
        store(trees.nodes, node, 0.5 * (left + right) + gate * contrast)
        store(trees.gates, (bundle, node), gate)
        store(trees.gradients, (bundle, 1 + inner + node), steepness * contrast)
    return _response(trees, bundle, 0, slots) + load(trees.nodes, 0)


@step
def differentiate(trees: Trees, bundle: int, slots: int) -> Vector:
    """Finish the gradients and find the gains. Returns the variance of the outputs."""
    inner = trees.gates.shape[1]
    store(trees.nodes, 0, 1.0)
    store(trees.gradients, (bundle, 0), 1.0)
    for node in range(inner):
        reach, split = load(trees.nodes, node), (bundle, 1 + inner + node)
        lean = reach * load(trees.gates, (bundle, node))
        store(trees.nodes, 2 * node + 1, 0.5 * (reach - lean))
        store(trees.nodes, 2 * node + 2, 0.5 * (reach + lean))
        store(trees.gradients, (bundle, 1 + node), lean)
        store(trees.gradients, split, reach * load(trees.gradients, split))

    variance = broadcast(np.float32(0))
    for group in range(_groups(slots)):
        first = group * GROUP
        for block in range(2 * inner + 1):
            at, gradient = (bundle, block, group, 0), load(trees.gradients, (bundle, block))
            square = project(
                trees.covariances, at, trees.z, (bundle, first), trees.gains, (block, first)
            )
            variance += gradient * gradient * abs(square)
    return variance


@step
def slope(trees: Trees, bundle: int, slot: int) -> Vector:
    """The outputs' derivative in one slot of z."""
    models = load(trees.weights, (bundle, 0, slot))
    splits = broadcast(np.float32(0))
    inner = trees.gates.shape[1]
    for model in range(1, inner + 1):
        split = model + inner
        models += load(trees.gradients, (bundle, model)) * load(
            trees.weights, (bundle, model, slot)
        )
        splits += load(trees.gradients, (bundle, split)) * load(
            trees.weights, (bundle, split, slot)
        )
    return models + splits


@step
def correct_weights(trees: Trees, bundle: int, slots: int, pull: Vector) -> None:
    """The first half of the Kalman step. `pull` is the error over its variance."""
    for group in range(_groups(slots)):
        for block in range(trees.weights.shape[1]):
            step_size = load(trees.gradients, (bundle, block)) * pull
            for i in range(GROUP):
                at, gain = (
                    (bundle, block, group * GROUP + i),
                    load(trees.gains, (block, group * GROUP + i)),
                )
                store(trees.weights, at, load(trees.weights, at) + step_size * gain)


@step
def correct_covariances(
    trees: Trees, bundle: int, slots: int, rows: int, variance: Vector, own: Vector, noise: Vector
) -> None:
    """The second half, given the error's variance and the part of it that is the trees' own.

    Once the covariances have settled, the blocks take turns, and each counts its row several times.
    """
    turns = 1 if rows < SETTLED else TURNS
    precision = turns / (variance + (turns - 1) * own)
    jitter, noise_share = broadcast(np.float32(JITTER)), noise * (turns / slots)
    for group in range(_groups(slots)):
        for block in range(rows % turns, trees.weights.shape[1], turns):
            gradient = load(trees.gradients, (bundle, block))
            shrink = 0.0 - gradient * precision * gradient
            drift = load(trees.drifts, (bundle, block)) * noise_share
            matrix, gains = (bundle, block, group, 0), (block, group * GROUP)
            add_outer(trees.covariances, matrix, trees.gains, gains, shrink, jitter, drift)
    level, level_drift = (bundle, 0, 0, 0), load(trees.level_drifts, bundle) * noise
    store(trees.covariances, level, load(trees.covariances, level) + level_drift)


@rare_step
def bound_covariances(trees: Trees, slots: int) -> None:
    """Scale down the row and the column of each variance that has grown too large."""
    for bundle in range(len(trees.weights)):
        for block in range(trees.weights.shape[1]):
            largest = load(trees.priors, (bundle, block)) * (LARGEST_VARIANCE / slots)
            for group in range(_groups(slots)):
                for i in range(GROUP):
                    variance = load(trees.covariances, (bundle, block, group, _diagonal(i)))
                    store(trees.gains, (0, i), math.sqrt(minimum(largest / variance, 1.0)))
                    for j in range(i + 1):
                        at = bundle, block, group, _diagonal(i) - i + j
                        factor = load(trees.gains, (0, i)) * load(trees.gains, (0, j))
                        store(trees.covariances, at, load(trees.covariances, at) * factor)
