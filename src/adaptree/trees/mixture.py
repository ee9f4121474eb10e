"""The mixture over all partitions of a tree, in time linear in its nodes. See docs/trees.md."""

import numpy as np

from adaptree.core.compiling import step
from adaptree.trees.state import Tree

LARGEST_COUNT = 1e300  # The number of partitions overflows at depth 11.

# The normalised steps: each is the part of a row's error that it removes, at most.
MODEL_STEP = 0.1
WEIGHT_STEP = 0.02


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


def node_shares(tree: Tree) -> np.ndarray:
    """kappa, for every node."""
    outside = np.zeros(len(tree.weights))
    for child in range(1, len(outside)):
        outside[child] = outside[(child - 1) // 2] + tree.mean_weights[sibling(child)]
    return tree.counts[levels(len(tree.stops) - 1)] * (tree.weights + outside)


@step
def sibling(node: int) -> int:
    return ((node + 1) ^ 1) - 1


@step
def add_weight(tree: Tree, node: int, level: int, change: float) -> None:
    """Change a node's weight. Its children's must have been changed first."""
    mean = tree.weights[node] = tree.weights[node] + change
    if level < len(tree.stops) - 1:
        below = tree.mean_weights[2 * node + 1] + tree.mean_weights[2 * node + 2]
        mean = below + tree.stops[level] * (mean - below)
    tree.mean_weights[node] = mean


@step
def normalised(size: float, weight: float, leverage: float) -> float:
    """The rate at which a step with this leverage on the prediction never overshoots."""
    return size * weight / ((1 + size * weight) * leverage)


@step
def direction(tree: Tree, place: int) -> float:
    """The sign of a node model's step. The paper's is always 1, which is uphill where kappa < 0."""
    return -1.0 if tree.rate == 0 and tree.shares[place] < 0 else 1.0
