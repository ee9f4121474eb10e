"""The mixture over all partitions of a tree, in time linear in its nodes. See docs/trees.md."""

import numpy as np

from adaptree.core.compiling import step
from adaptree.core.lanes import aligned_zeros
from adaptree.core.vectors import dot, padded
from adaptree.trees.least_squares import absorb, leverage, new_least_squares
from adaptree.trees.state import Forecaster, Tree

LARGEST_COUNT = 1e300  # The number of partitions overflows at depth 11.
WEIGHT_STEP = 0.02  # The most of a row's error that the weights' normalised step removes.
FORECASTER_RIDGE = 1.0  # a


def paper_prior(depth: int) -> tuple[np.ndarray, np.ndarray]:
    """Stops and counts when every partition counts once, as in the paper."""
    partitions = [1.0]  # beta_0 to beta_depth
    for _ in range(depth):
        partitions.append(min(partitions[-1] * partitions[-1] + 1, LARGEST_COUNT))
    counts = [1.0]
    for level in range(1, depth + 1):
        counts.append(min(counts[-1] * partitions[depth - level], LARGEST_COUNT))
    return 1 / np.array(partitions[::-1]), np.array(counts)


def halving_prior(depth: int) -> tuple[np.ndarray, np.ndarray]:
    """Stops and counts when each inner node is a leaf with chance 1/2.

    The counts then sum to 1 at any depth, and the coarse partitions, which learn first, matter.
    """
    stops = np.append(np.full(depth, 0.5), 1.0)
    return stops, stops * 0.5 ** np.arange(depth + 1)


def list_partitions(depth: int, node: int = 0) -> list[tuple[int, ...]]:
    """The leaves of every pruning of a subtree."""
    if depth == 0:
        return [(node,)]
    left, right = (list_partitions(depth - 1, 2 * node + side) for side in (1, 2))
    return [(node,), *(a + b for a in left for b in right)]


def levels(depth: int) -> np.ndarray:
    return np.repeat(np.arange(depth + 1), 2 ** np.arange(depth + 1))


def mean_weights(weights: np.ndarray, stops: np.ndarray) -> np.ndarray:
    means = weights.copy()
    for level in range(len(stops) - 2, -1, -1):
        nodes = np.arange(2**level - 1, 2 ** (level + 1) - 1)
        below = means[2 * nodes + 1] + means[2 * nodes + 2]
        means[nodes] = below + stops[level] * (weights[nodes] - below)
    return means


def new_forecaster(nodes: int) -> Forecaster:
    size = padded(nodes)
    solver = new_least_squares(1, size, FORECASTER_RIDGE)
    return Forecaster(aligned_zeros((1, size)), solver, aligned_zeros((size,)))


def node_shares(tree: Tree) -> np.ndarray:
    """kappa, for every node."""
    if tree.forecaster is not None:
        return tree.forecaster.weights[0, : len(tree.weights)]
    outside = np.zeros(len(tree.weights))
    for child in range(1, len(outside)):
        outside[child] = outside[(child - 1) // 2] + tree.mean_weights[sibling(child)]
    return tree.counts[levels(len(tree.stops) - 1)] * (tree.weights + outside)


@step
def sibling(node: int) -> int:
    return ((node + 1) ^ 1) - 1


@step
def share(forecaster: Forecaster | None, tree: Tree, node: int, level: int, rest: float) -> float:
    """kappa, given the mean weight of the rest of a partition."""
    if forecaster is None:
        return tree.counts[level] * (tree.weights[node] + rest)
    return forecaster.weights[0, node]


@step
def forecast(forecaster: Forecaster | None, tree: Tree, mixed: float) -> float:
    """The prediction, from the sum of kappa * delta.

    The forecaster adds delta delta' to A before it predicts, which shrinks that sum by a factor.
    """
    if forecaster is None:
        return mixed
    for node in range(len(forecaster.estimates)):
        forecaster.estimates[node] = 0.0
    for place in range(len(tree.path)):
        forecaster.estimates[tree.path[place]] = tree.estimates[place]
    return mixed / (1 + leverage(forecaster.solver, 0, forecaster.estimates))


@step
def teach_forecaster(forecaster: Forecaster | None, target: float, weight: float) -> None:
    if forecaster is not None:
        error = target - dot(forecaster.weights, 0, forecaster.estimates)
        absorb(forecaster.solver, 0, forecaster.weights, error, weight)


@step
def add_weight(
    forecaster: Forecaster | None, tree: Tree, node: int, level: int, change: float
) -> None:
    """Change a node's weight, in the paper's mixer. Its children's must have been changed first."""
    if forecaster is None:
        mean = tree.weights[node] = tree.weights[node] + change
        if level < len(tree.stops) - 1:
            below = tree.mean_weights[2 * node + 1] + tree.mean_weights[2 * node + 2]
            mean = below + tree.stops[level] * (mean - below)
        tree.mean_weights[node] = mean


@step
def direction(forecaster: Forecaster | None, tree: Tree, place: int) -> float:
    """The sign of a node model's step. The paper's is always 1, which is uphill where kappa < 0."""
    as_in_paper = forecaster is None and tree.rate != 0
    return -1.0 if not as_in_paper and tree.shares[place] < 0 else 1.0
