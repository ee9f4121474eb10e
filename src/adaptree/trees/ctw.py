"""Context tree weighting, after Kozat, Singer and Zeitler: the tree that the paper compares with.

Each node has E = exp(-L / 2a), from the squared errors L of its own model, and the mixture
P = (E + P_left P_right) / 2. Only the odds E / (P_left P_right) matter, and their logarithms keep
their precision on an endless stream, which those of E and P would not.

References:
    Kozat, Singer and Zeitler (2007). Universal piecewise linear prediction via context trees. IEEE
        Transactions on Signal Processing 55(7).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.engine.loop import make_kernel
from adaptree.errors import check_number
from adaptree.filters.common import annealed_step, check_rate, normalised_rate
from adaptree.inputs.bounds import Bounds
from adaptree.inputs.columns import Columns
from adaptree.simd.compiling import Kernel, step
from adaptree.simd.lanes import aligned_zeros
from adaptree.simd.vectors import add_scaled, dot, inner
from adaptree.trees.splits import SplitModel, route


class ContextTree(NamedTuple):
    models: np.ndarray  # (nodes, x).
    rows: np.ndarray  # (nodes,): how many each has learned.
    log_odds: np.ndarray  # (inner nodes,).

    planes: np.ndarray
    anchors: np.ndarray
    sharpness: float  # 1 / 2a.
    rate: float  # mu, or 0 for the normalised step.

    # Scratch, by level.
    path: np.ndarray
    estimates: np.ndarray

    def saved(self) -> dict[str, Any]:
        return {"models": self.models, "rows": self.rows, "log_odds": self.log_odds}


class CTW(SplitModel):
    """A mixture of the prunings of one fixed tree, with weights that are positive and sum to 1.

    Args:
        depth: From 0 to 12. A row costs O(inputs * depth).
        learning_rate: The step mu of each node's own linear filter. None takes a normalised step.
        splits: As for `DFT`.
        bound: The A of a = 4 A^2, in standard deviations of the target, or in its units if it is
            not scaled.
            The guarantee needs targets and estimates within it; a smaller one adapts sooner.
        scale: Whether to standardise inputs and target with running statistics.
        bounds: The lowest and the highest that the target can be. Either may be None.

    >>> X = np.random.default_rng(0).normal(size=(1000, 1))
    >>> model = CTW(depth=1, splits=[[1.0, 0.0]])
    >>> model.learn(X, abs(X[:, 0]))
    >>> {leaves: round(weight, 3) for leaves, weight in model.partition_weights().items()}
    {(0,): 0.0, (1, 2): 1.0}
    """

    def __init__(
        self,
        *,
        depth: int = 2,
        learning_rate: float | None = None,
        splits: Any = "paper",
        bound: float = 1.0,
        scale: bool = True,
        bounds: Bounds = None,
    ) -> None:
        super().__init__(
            depth=depth,
            learning_rate=check_rate(learning_rate),
            splits=splits,
            bound=check_number("bound", bound, 1e-100, 1e100),
            scale=scale,
            bounds=bounds,
        )

    def partition_weights(self) -> dict[tuple[int, ...], float]:
        """The factor on each partition's prediction, keyed by the nodes that are its regions."""
        with self._lock:
            log_odds = self._engine.state.log_odds.copy()
        # The chance that a pruning that gets to each node stops there.
        stops = np.append(np.exp(-np.logaddexp(0, -log_odds)), np.ones(2**self.depth))

        def weight(leaves: tuple[int, ...], node: int = 0) -> float:
            if node in leaves:
                return float(stops[node])
            below = weight(leaves, 2 * node + 1) * weight(leaves, 2 * node + 2)
            return float(1 - stops[node]) * below

        return {leaves: weight(leaves) for leaves in self._partitions()}

    def _new_state(self, columns: Columns) -> ContextTree:
        planes, anchors = self._starting_planes(columns)
        nodes = 2 * len(planes) + 1
        return ContextTree(
            models=aligned_zeros((nodes, planes.shape[1])),
            rows=np.zeros(nodes),
            log_odds=np.zeros(len(planes)),
            planes=planes,
            anchors=anchors,
            sharpness=1 / (8 * self.bound**2),
            rate=self.learning_rate or 0.0,
            path=np.zeros(self.depth + 1, np.int64),
            estimates=np.zeros(self.depth + 1),
        )

    def _kernel(self) -> Kernel:
        return _KERNEL


@step
def predict(tree: ContextTree, x: np.ndarray, raw: np.ndarray) -> float:
    route(tree, x, raw)
    prediction, remaining, depth = 0.0, 1.0, len(tree.path) - 1
    for level, node in enumerate(tree.path):
        tree.estimates[level] = dot(tree.models, node, x)
        stop = 1 / (1 + math.exp(-tree.log_odds[node])) if level < depth else 1.0
        prediction += remaining * stop * tree.estimates[level]
        remaining *= 1 - stop
    return prediction


@step
def update(
    tree: ContextTree, x: np.ndarray, target: float, prediction: float, weight: float
) -> None:
    length, depth = inner(x, x), len(tree.path) - 1
    below = 0.0  # The change in ln P of the child on the path.
    for level in range(depth, -1, -1):
        node, error = tree.path[level], target - tree.estimates[level]
        own = -tree.sharpness * weight * error * error  # The change in ln E.
        if level == depth:
            below = own
        else:
            before = tree.log_odds[node]
            after = tree.log_odds[node] = before + own - below
            if level > 0:
                below += _softplus(after) - _softplus(before)
        rate = tree.rate * weight
        if tree.rate == 0:
            rate = normalised_rate(annealed_step(len(x), tree.rows[node]), weight, length)
        add_scaled(tree.models, node, rate * error, x)
        tree.rows[node] += 1


@step
def _softplus(log_odds: float) -> float:
    """ln(1 + odds), with no overflow."""
    return max(log_odds, 0.0) + math.log1p(math.exp(-abs(log_odds)))


_KERNEL = make_kernel("CTW", predict, update)
