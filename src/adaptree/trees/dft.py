"""The decision fixed tree: Algorithm 1 of the paper, on one path of the tree for each row.

References:
    Vanli and Kozat (2014). A comprehensive approach to universal piecewise nonlinear regression
        based on trees. IEEE Transactions on Signal Processing 62(20).
"""

from typing import Any

import numpy as np

from adaptree.filters.basis import evaluate, terms_of
from adaptree.filters.common import normalised_rate
from adaptree.inputs.bounds import Bounds
from adaptree.inputs.columns import Columns
from adaptree.simd.compiling import Kernel, step
from adaptree.simd.vectors import dot, inner, unsigned
from adaptree.trees.base import TreeModel
from adaptree.trees.mixture import (
    WEIGHT_STEP,
    Tree,
    direction,
    finish_mixing,
    share,
    sibling,
    update_path_weights,
    update_vaw,
)
from adaptree.trees.nodes import MODEL_STEP, next_rate, update_model
from adaptree.trees.splits import route


class DFT(TreeModel):
    """A mixture of all the piecewise-linear models that prunings of one fixed tree give.

    Args:
        depth: From 0 to 12. A row costs O(inputs * depth).
        learning_rate: The paper's mu, or "inverse-time" for its 2 / (lambda t). None takes a
            normalised step, stable at any depth and width.
        convexity: The lambda of "inverse-time".
        initial_weight: Every node's first weight. None is 0.1 under a given rate.
        splits: "paper", an array of hyperplanes as `hyperplanes` returns them, or
            {"inputs": names, "planes": such an array}. `adaptree.trees` makes them from a sample.
        mixer: "gradient", as in the paper; or "vaw", whose regret is logarithmic on any sequence,
            at a cost of O(4 ** depth) a row.
        regressor: How the nodes' models learn: "lms", as in the paper, or "rls".
        basis: What those models are linear in: "linear" for the inputs themselves, or "volterra",
            "fourier" or "even-mirror-fourier" for the terms of that filter.
        order: The order of that filter.
        scale: Whether to standardise inputs and target with running statistics.
        bounds: The lowest and the highest that the target can be. Either may be None.

    >>> X = np.random.default_rng(0).normal(size=(5000, 1))
    >>> model = DFT(depth=1, splits=[[1.0, 0.0]])
    >>> model.learn(X, abs(X[:, 0]))
    >>> model.region_models()[:, 0].round(1)
    array([-1.,  1.])
    """

    def __init__(
        self,
        *,
        depth: int = 2,
        learning_rate: float | str | None = None,
        convexity: float = 10.0,
        initial_weight: float | None = None,
        splits: Any = "paper",
        mixer: str = "gradient",
        regressor: str = "lms",
        basis: str = "linear",
        order: int = 2,
        scale: bool = True,
        bounds: Bounds = None,
    ) -> None:
        super().__init__(
            depth=depth,
            learning_rate=learning_rate,
            convexity=convexity,
            initial_weight=initial_weight,
            splits=splits,
            mixer=mixer,
            regressor=regressor,
            basis=basis,
            order=order,
            scale=scale,
            bounds=bounds,
        )

    def _new_state(self, columns: Columns) -> Tree:
        return self._new_tree(columns, path=np.zeros(self.depth + 1, np.int64))

    def _kernel(self) -> Kernel:
        return self._variant("DFT", predict, update)


@step
def predict(tree: Tree, x: np.ndarray, raw: np.ndarray) -> float:
    evaluate(tree.basis, x)
    # The path first: it is one long chain, which the processor can overlap with the row before.
    route(tree, x, raw)
    outside = mixed = 0.0
    for level in range(len(tree.path)):
        at = unsigned(tree.path[level])
        if level:
            outside += tree.mean_weights[unsigned(sibling(tree.path[level]))]
        estimate = tree.estimates[level] = dot(tree.models, at, terms_of(tree.basis, x))
        factor = tree.shares[level] = share(tree.vaw, tree, at, outside)
        mixed += factor * estimate
    return finish_mixing(tree.vaw, tree, mixed)


@step
def update(tree: Tree, x: np.ndarray, target: float, prediction: float, weight: float) -> None:
    error, terms = target - prediction, terms_of(tree.basis, x)
    model_rate = weight_rate = next_rate(tree.clock, tree.rate) * weight
    if tree.rate == 0:
        shares = estimates = 0.0
        for level in range(len(tree.path)):
            shares += abs(tree.shares[level])
            estimates += tree.estimates[level] ** 2
        model_rate = normalised_rate(MODEL_STEP, weight, max(shares, 1.0) * inner(terms, terms))
        weight_rate = normalised_rate(WEIGHT_STEP, weight, 1 + estimates)
    for level in range(len(tree.path)):
        change = direction(tree.vaw, tree, level) * model_rate * error
        update_model(tree.solver, tree.models, tree.path[level], terms, change, target, weight)
    update_path_weights(tree.vaw, tree, weight_rate * error)
    update_vaw(tree.vaw, target, weight)
