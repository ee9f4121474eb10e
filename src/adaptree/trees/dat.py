"""The decision adaptive tree: Algorithm 2 of the paper, in time linear in the nodes."""

import math

import numpy as np

from adaptree.core.compiling import Kernel, step
from adaptree.core.driver import drive
from adaptree.core.vectors import add_scaled, dot, inner
from adaptree.trees.base import TreeModel
from adaptree.trees.mixture import MODEL_STEP, WEIGHT_STEP, add_weight, direction, normalised
from adaptree.trees.state import Tree

GATE_FLOOR = 0.01  # s+
SLOPE_CAP = 10 * GATE_FLOOR * (1 - GATE_FLOOR)
SPLIT_STEP = 0.1
SPLIT_DAMPING = 0.01  # Bounds a split's normalised step where its two sides agree.


class DAT(TreeModel):
    """As `DFT`, with soft splits that are learned too. A row costs O(inputs * 2 ** depth).

    `DAT(depth=2, learning_rate=0.005, initial_weight=0.1, scale=False)` is the paper's setting.

    >>> X = np.random.default_rng(0).normal(size=(20_000, 2))
    >>> y = abs(X[:, 0] - X[:, 1] - 1)
    >>> errors = DAT().run(X, y) - y
    >>> bool(np.mean(errors[-1000:] ** 2) < 0.01 * y.var())
    True
    """

    def _kernel(self) -> Kernel:
        return _KERNEL


@step
def predict(tree: Tree, x: np.ndarray, raw: np.ndarray) -> float:
    tree.reach[0], tree.outside[0] = 1.0, 0.0
    for node in range(len(tree.planes)):
        side = dot(tree.planes, node, x)
        if len(tree.anchors):
            side += dot(tree.anchors, node, raw)
        gate = tree.gates[node] = GATE_FLOOR + (1 - 2 * GATE_FLOOR) / (1 + math.exp(side))
        left, right = 2 * node + 1, 2 * node + 2
        tree.reach[left] = tree.reach[node] * gate
        tree.reach[right] = tree.reach[node] * (1 - gate)
        tree.outside[left] = tree.outside[node] + tree.mean_weights[right]
        tree.outside[right] = tree.outside[node] + tree.mean_weights[left]

    level = len(tree.counts) - 1
    for node in range(len(tree.models) - 1, -1, -1):
        level -= node < (1 << level) - 1
        tree.estimates[node] = tree.reach[node] * dot(tree.models, node, x)
        tree.shares[node] = tree.counts[level] * (tree.weights[node] + tree.outside[node])
        tree.sums[node] = tree.shares[node] * tree.estimates[node]
        if node < len(tree.planes):
            tree.sums[node] += tree.sums[2 * node + 1] + tree.sums[2 * node + 2]
    return tree.sums[0]


@step
def _split_slope(tree: Tree, node: int) -> float:
    """sigma s (1 - s), capped: how fast the prediction falls as theta.x grows."""
    gate = tree.gates[node]
    slope = tree.sums[2 * node + 1] * (1 - gate) - tree.sums[2 * node + 2] * gate
    return slope * min(1.0, SLOPE_CAP / (gate * (1 - gate)))


@step
def _normalised_rates(tree: Tree, x: np.ndarray, weight: float) -> tuple[float, float, float]:
    shares = estimates = slopes = 0.0
    for node in range(len(tree.models)):
        shares += abs(tree.shares[node]) * tree.reach[node] ** 2
        estimates += abs(tree.estimates[node])
    for node in range(len(tree.planes)):
        slopes += _split_slope(tree, node) ** 2
    length = inner(x, x)
    return (
        normalised(MODEL_STEP, weight, max(shares, 0.5) * length),
        normalised(WEIGHT_STEP, weight, 1 + estimates**2),
        normalised(SPLIT_STEP, weight, (SPLIT_DAMPING + slopes) * length),
    )


@step
def update(tree: Tree, x: np.ndarray, target: float, prediction: float, weight: float) -> None:
    error = target - prediction
    model_rate = weight_rate = tree.rate * weight
    split_rate = model_rate * (1 / (GATE_FLOOR * (1 - GATE_FLOOR)))
    if tree.rate == 0:
        model_rate, weight_rate, split_rate = _normalised_rates(tree, x, weight)
    for node in range(len(tree.planes)):
        add_scaled(tree.planes, node, -split_rate * error * _split_slope(tree, node), x)
    level = len(tree.counts) - 1
    for node in range(len(tree.models) - 1, -1, -1):
        level -= node < (1 << level) - 1
        pull = direction(tree, node) * tree.reach[node]
        add_scaled(tree.models, node, pull * model_rate * error, x)
        add_weight(tree, node, level, weight_rate * error * tree.estimates[node])


_KERNEL = drive("DAT", predict, update)
