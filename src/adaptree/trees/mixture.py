"""The mixture over all partitions of a tree, in time linear in its nodes. See docs/trees.md."""

import numpy as np

from adaptree.simd.compiling import step
from adaptree.simd.lanes import Vector, aligned_zeros, load, store
from adaptree.simd.vectors import STRIDE, dot, padded, unsigned
from adaptree.trees.least_squares import absorb, leverage, new_least_squares
from adaptree.trees.state import Tree, VawMixer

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


def by_node(by_level: np.ndarray) -> np.ndarray:
    """Each node's value, padded with zeros."""
    values = by_level[levels(len(by_level) - 1)]
    padded_values = aligned_zeros((padded(len(values)),))
    padded_values[: len(values)] = values
    return padded_values


def mean_weights(weights: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """By level, for a tree whose weights depend on the level alone."""
    means = weights.copy()
    for level in range(len(stops) - 2, -1, -1):
        below = 2 * means[level + 1]
        means[level] = below + stops[level] * (weights[level] - below)
    return means


def new_forecaster(nodes: int) -> VawMixer:
    size = padded(nodes)
    solver = new_least_squares(1, size, FORECASTER_RIDGE)
    return VawMixer(aligned_zeros((1, size)), solver, aligned_zeros((size,)))


def node_shares(tree: Tree) -> np.ndarray:
    """kappa, for every node."""
    nodes = len(tree.models)
    if tree.forecaster is not None:
        return tree.forecaster.weights[0, :nodes]
    outside = np.zeros(nodes)
    for child in range(1, nodes):
        outside[child] = outside[(child - 1) // 2] + tree.mean_weights[sibling(child)]
    return tree.counts[:nodes] * (tree.weights[:nodes] + outside)


@step
def sibling(node: int) -> int:
    return ((node + 1) ^ 1) - 1


@step
def share(forecaster: VawMixer | None, tree: Tree, node: int, rest: float) -> float:
    """kappa, given the mean weight of the rest of a partition."""
    if forecaster is None:
        return tree.counts[node] * (tree.weights[node] + rest)
    return forecaster.weights[0, node]


@step
def four_shares(forecaster: VawMixer | None, tree: Tree, first: int) -> Vector:
    """As `share`, where `outside` has been found for every node."""
    if forecaster is None:
        return load(tree.counts, first) * (load(tree.weights, first) + load(tree.outside, first))
    return load(forecaster.weights, (0, first))


@step
def forecast(forecaster: VawMixer | None, tree: Tree, mixed: float) -> float:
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
def update_forecaster(forecaster: VawMixer | None, target: float, weight: float) -> None:
    if forecaster is not None:
        error = target - dot(forecaster.weights, 0, forecaster.estimates)
        absorb(forecaster.solver, 0, forecaster.weights, error, weight)


@step
def _refresh_mean(tree: Tree, node: int) -> None:
    """Bring an inner node's mean weight up to date, once its children's are."""
    at = unsigned(node)
    below = tree.mean_weights[unsigned(2 * node + 1)] + tree.mean_weights[unsigned(2 * node + 2)]
    tree.mean_weights[at] = below + tree.stops[at] * (tree.weights[at] - below)


@step
def update_path_weights(forecaster: VawMixer | None, tree: Tree, pull: float) -> None:
    """The paper's mixer: add `pull` times its estimate to the weight of each node on the path."""
    if forecaster is None:
        for level in range(len(tree.path)):
            at = unsigned(tree.path[level])
            tree.weights[at] += pull * tree.estimates[level]
            tree.mean_weights[at] = tree.weights[at]
        for level in range(len(tree.path) - 2, -1, -1):
            _refresh_mean(tree, tree.path[unsigned(level)])


@step
def update_all_weights(forecaster: VawMixer | None, tree: Tree, pull: float) -> None:
    """The same for every node."""
    if forecaster is None:
        for first in range(0, len(tree.weights), STRIDE):
            weights = load(tree.weights, first) + pull * load(tree.estimates, first)
            store(tree.weights, first, weights)
            store(tree.mean_weights, first, weights)
        for node in range(len(tree.planes) - 1, -1, -1):
            _refresh_mean(tree, node)


@step
def direction(forecaster: VawMixer | None, tree: Tree, place: int) -> float:
    """The sign of a node model's step. The paper's is always 1, which is uphill where kappa < 0."""
    as_in_paper = forecaster is None and tree.rate != 0
    return -1.0 if not as_in_paper and tree.shares[place] < 0 else 1.0
