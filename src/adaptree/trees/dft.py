"""The decision fixed tree: Algorithm 1 of the paper, on one path of the tree for each row."""

import numpy as np

from adaptree.core.compiling import Kernel, step
from adaptree.core.driver import drive
from adaptree.core.vectors import add_scaled, dot, inner
from adaptree.trees.base import TreeModel
from adaptree.trees.mixture import (
    MODEL_STEP,
    WEIGHT_STEP,
    add_weight,
    direction,
    normalised,
    sibling,
)
from adaptree.trees.state import Tree


class DFT(TreeModel):
    """A mixture of all the piecewise-linear models that prunings of one fixed tree give.

    Args:
        depth: From 0 to 12. A row costs O(inputs * depth).
        learning_rate: The paper's mu. None takes a normalised step, stable at any depth and width.
        initial_weight: Every node's first weight. None is 0.1 under a given rate.
        splits: "paper", or an array of hyperplanes as `hyperplanes` returns them.
        scale: Whether to standardise inputs and target with running statistics.

    >>> X = np.random.default_rng(0).normal(size=(5000, 1))
    >>> model = DFT(depth=1, splits=[[1.0, 0.0]])
    >>> model.learn(X, abs(X[:, 0]))
    >>> model.region_models()[:, 0].round(1)
    array([-1.,  1.])
    """

    def _kernel(self) -> Kernel:
        return _KERNEL


@step
def predict(tree: Tree, x: np.ndarray, raw: np.ndarray) -> float:
    node, outside, prediction = 0, 0.0, 0.0
    for level in range(len(tree.path)):
        tree.path[level] = node
        tree.estimates[level] = dot(tree.models, node, x)
        tree.shares[level] = tree.counts[level] * (tree.weights[node] + outside)
        prediction += tree.shares[level] * tree.estimates[level]
        if level < len(tree.path) - 1:
            side = dot(tree.anchors, node, raw) if len(tree.anchors) else dot(tree.planes, node, x)
            node = 2 * node + 1 + (side >= 0)
            outside += tree.mean_weights[sibling(node)]
    return prediction


@step
def update(tree: Tree, x: np.ndarray, target: float, prediction: float, weight: float) -> None:
    error = target - prediction
    model_rate = weight_rate = tree.rate * weight
    if tree.rate == 0:
        shares = estimates = 0.0
        for level in range(len(tree.path)):
            shares += abs(tree.shares[level])
            estimates += tree.estimates[level] ** 2
        model_rate = normalised(MODEL_STEP, weight, max(shares, 1.0) * inner(x, x))
        weight_rate = normalised(WEIGHT_STEP, weight, 1 + estimates)
    for level in range(len(tree.path) - 1, -1, -1):
        node = tree.path[level]
        add_scaled(tree.models, node, direction(tree, level) * model_rate * error, x)
        add_weight(tree, node, level, weight_rate * error * tree.estimates[level])


_KERNEL = drive("DFT", predict, update)
