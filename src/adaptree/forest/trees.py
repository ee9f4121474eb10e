"""Soft piecewise-linear trees, one in each SIMD lane, learned by extended Kalman steps.

An inner node has a split, whose gate runs from -1 (left) to 1 (right), and a linear model that it
adds to one side and takes from the other. The root adds one more for all rows. Each of these is a
*block* of weights with its own covariance. Block 0 is the root's model, block 1 + p is node p's,
and the splits follow in the same order.

References
    Vanli and Kozat (2014), A comprehensive approach to universal piecewise nonlinear regression
        based on trees, IEEE Transactions on Signal Processing 62(20).
    Puskorius and Feldkamp (1991), Decoupled extended Kalman filter training of feedforward layered
        networks, IJCNN.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.forest.ensemble import bundles, hyperparameter
from adaptree.forest.groups import (
    GROUP,
    PAIRS,
    add_outer,
    group_dot,
    load_group,
    plus_scaled,
    project,
    store_group,
)
from adaptree.simd.compiling import rare_step, step
from adaptree.simd.lane_math import minimum
from adaptree.simd.lanes import LANES, Vector, aligned_zeros, broadcast, load, store

# More than rounding can take from a float32 covariance in a step, so it stays positive definite.
JITTER = 5e-7
SETTLED, TURNS = 4096, 3  # From that update on, a covariance is corrected at one in so many.
REPLAYED_DRIFT = 0.1  # Rows in random order have no passing trends to follow.
LARGEST_VARIANCE = 10.0  # In priors. Drift would add for ever along what the data never shows.


class Trees(NamedTuple):
    """The first axis is the bundle of 8 trees, member after member. The last is the lane."""

    weights: np.ndarray  # By group of slots, block, and slot within the group.
    covariances: np.ndarray  # By group of slots, block, and pair within the group.

    priors: np.ndarray  # By block: the variance of all its weights together.
    drifts: np.ndarray  # By block: what each row adds to that, over the noise.
    level_drifts: np.ndarray  # The same for the root's intercept alone.

    # Scratch.
    z: np.ndarray  # By slot: the warped inputs.
    responses: np.ndarray  # By block, for one bundle: its weights times z.
    gradients: np.ndarray  # By block: the output's gradient is this times z.
    gates: np.ndarray  # By inner node.
    nodes: np.ndarray  # By node: its subtree's output on the way up, its reach on the way down.
    gains: np.ndarray  # As the weights, for one bundle: covariance times z.
    slopes: np.ndarray  # By slot, for one bundle: the outputs' derivative in z.

    def saved(self) -> dict[str, Any]:
        return {"weights": self.weights, "covariances": self.covariances}


def new_trees(slots: int, depth: int, trees: int, seed: int, learners: int, members: int) -> Trees:
    groups, inner, own = -(-slots // GROUP), 2**depth - 1, bundles(trees)
    count, every = learners * own, members * own
    slots, blocks = groups * GROUP, 2 * inner + 1

    def zeros(*shape: int) -> np.ndarray:
        return aligned_zeros((*shape, LANES), np.float32)

    priors, drifts = zeros(count, blocks), zeros(count, blocks)
    for kind, part in ("model", slice(inner + 1)), ("split", slice(inner + 1, None)):
        priors[:, part] = hyperparameter(f"{kind} prior", count)[:, None]
        drifts[:, part] = hyperparameter(f"{kind} drift", count)[:, None] * priors[:, part]

    level_drifts = hyperparameter("level drift", count)
    drifts[own:] *= REPLAYED_DRIFT
    level_drifts[own:] = 0

    # RandomState's numbers never change between NumPy releases. Slots are drawn one after another,
    # so each gets the same start however many there are.
    weights = zeros(every, groups, blocks, GROUP)
    for member in range(learners):
        random = np.random.RandomState([seed, member] if member else seed)
        noise = random.standard_normal((groups, GROUP, own, inner, LANES)).transpose(2, 0, 3, 1, 4)
        weights[member * own : (member + 1) * own, :, inner + 1 :] = noise
    return Trees(
        weights=weights,
        covariances=zeros(count, groups, blocks, len(PAIRS)),
        priors=priors,
        drifts=drifts,
        level_drifts=level_drifts,
        z=zeros(every, slots),
        responses=zeros(blocks),
        gradients=zeros(every, blocks),
        gates=zeros(every, inner),
        nodes=zeros(2 * inner + 1),
        gains=zeros(groups, blocks, GROUP),
        slopes=zeros(slots),
    )


@step
def _diagonal(i: int) -> int:
    return i * (i + 3) // 2


@step
def _groups(slots: int) -> int:
    return (slots + GROUP - 1) // GROUP


@rare_step
def open_slot(trees: Trees, bundle: int, slot: int, slots: int, start_scale: float) -> None:
    """Give a new input its share of the priors, and of the splits' random start."""
    for block in range(len(trees.responses)):
        prior = load(trees.priors, (bundle, block)) / slots
        store(trees.covariances, (bundle, slot // GROUP, block, _diagonal(slot % GROUP)), prior)
        at = bundle, slot // GROUP, block, slot % GROUP
        store(trees.weights, at, load(trees.weights, at) * (start_scale / math.sqrt(slots)))


@step
def evaluate(trees: Trees, bundle: int, slots: int) -> Vector:
    """The trees' outputs on z. Each split's gradient is left as if all of the row reached it."""
    inner = trees.gates.shape[1]
    store(trees.z, (bundle, 0), 1.0)
    for slot in range(slots, _groups(slots) * GROUP):
        store(trees.z, (bundle, slot), 0.0)
    for group in range(_groups(slots)):
        z = load_group(trees.z, (bundle, group * GROUP))
        for block in range(2 * inner + 1):
            response = group_dot(load_group(trees.weights, (bundle, group, block, 0)), z)
            store(
                trees.responses,
                block,
                response + load(trees.responses, block) if group else response,
            )
    for node in range(inner, 2 * inner + 1):
        store(trees.nodes, node, 0.0)
    for node in range(inner - 1, -1, -1):
        side = load(trees.responses, 1 + inner + node)
        inverse = 1.0 / math.sqrt(4.0 + side * side)
        soft = side * inverse
        gate = soft * (1.5 - 0.5 * soft * soft)  # It nears -1 and 1 much sooner than `soft` does.
        steepness = 6.0 * inverse * inverse * inverse * (1.0 - soft * soft)
        left, right = load(trees.nodes, 2 * node + 1), load(trees.nodes, 2 * node + 2)
        contrast = load(trees.responses, 1 + node) + 0.5 * (right - left)
        store(trees.nodes, node, 0.5 * (left + right) + gate * contrast)
        store(trees.gates, (bundle, node), gate)
        store(trees.gradients, (bundle, 1 + inner + node), steepness * contrast)
    return load(trees.responses, 0) + load(trees.nodes, 0)


@step
def differentiate(trees: Trees, bundle: int, slots: int) -> Vector:
    """Finish the gradients, and find the gains and slopes. Returns the variance of the outputs."""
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
        z = load_group(trees.z, (bundle, group * GROUP))
        for block in range(2 * inner + 1):
            gradient = load(trees.gradients, (bundle, block))
            gain = project(trees.covariances, (bundle, group, block, 0), z)
            store_group(trees.gains, (group, block, 0), gain)
            variance += gradient * gradient * abs(group_dot(gain, z))
        slopes = load_group(trees.weights, (bundle, group, 0, 0))
        for block in range(1, 2 * inner + 1):
            weights = load_group(trees.weights, (bundle, group, block, 0))
            slopes = plus_scaled(slopes, load(trees.gradients, (bundle, block)), weights)
        store_group(trees.slopes, group * GROUP, slopes)
    return variance


@step
def correct_weights(trees: Trees, bundle: int, slots: int, pull: Vector) -> None:
    """The first half of the Kalman step. `pull` is the error over its variance."""
    for group in range(_groups(slots)):
        for block in range(len(trees.responses)):
            at, step_size = (bundle, group, block, 0), load(trees.gradients, (bundle, block)) * pull
            gain = load_group(trees.gains, (group, block, 0))
            store_group(
                trees.weights, at, plus_scaled(load_group(trees.weights, at), step_size, gain)
            )


@step
def correct_covariances(
    trees: Trees,
    bundle: int,
    slots: int,
    updates: int,
    variance: Vector,
    own: Vector,
    noise: Vector,
) -> None:
    """The second half, given the error's variance and the part of it that is the trees' own.

    `noise` is summed over the rows since the last step. Once the
    covariances have settled, the blocks take turns, and each counts for the turns that it missed.
    """
    turns, turn = (1, 0) if updates < SETTLED else (TURNS, updates % TURNS)
    precision = turns / (variance + (turns - 1) * own)
    jitter, noise_share = broadcast(np.float32(JITTER)), noise * (turns / slots)
    for group in range(_groups(slots)):
        block = turn
        while block < len(trees.responses):
            gradient = load(trees.gradients, (bundle, block))
            shrink = 0.0 - gradient * precision * gradient
            drift = load(trees.drifts, (bundle, block)) * noise_share
            gain = load_group(trees.gains, (group, block, 0))
            add_outer(trees.covariances, (bundle, group, block, 0), gain, shrink, jitter, drift)
            block += turns
    level, level_drift = (bundle, 0, 0, 0), load(trees.level_drifts, bundle) * noise
    store(trees.covariances, level, load(trees.covariances, level) + level_drift)


@rare_step
def bound_covariances(trees: Trees, bundle: int, slots: int) -> None:
    """Scale down the row and the column of each variance that has grown too large."""
    for block in range(len(trees.responses)):
        largest = load(trees.priors, (bundle, block)) * (LARGEST_VARIANCE / slots)
        for group in range(_groups(slots)):
            for i in range(GROUP):
                variance = load(trees.covariances, (bundle, group, block, _diagonal(i)))
                store(trees.slopes, i, math.sqrt(minimum(largest / variance, 1.0)))
                for j in range(i + 1):
                    at = bundle, group, block, _diagonal(i) - i + j
                    factor = load(trees.slopes, i) * load(trees.slopes, j)
                    store(trees.covariances, at, load(trees.covariances, at) * factor)
