"""The mixture over all partitions of a tree, in time linear in its nodes. See docs/trees.md.

Nodes are in heap order: the children of p are 2p + 1 and 2p + 2. A part that the options leave out
is None. Each choice of parts has a kernel of its own, in which Numba drops the code behind
`if part is None`, as long as the part is an argument of that step.

References:
    Vanli and Kozat (2014). A comprehensive approach to universal piecewise nonlinear regression
        based on trees. IEEE Transactions on Signal Processing 62(20).
    Vovk (2001). Competitive on-line statistics. International Statistical Review 69(2).
    Azoury and Warmuth (2001). Relative loss bounds for on-line density estimation with the
        exponential family of distributions. Machine Learning 43(3).
"""

from typing import Any, NamedTuple

import numpy as np

from adaptree.filters.basis import Basis
from adaptree.simd.compiling import step
from adaptree.simd.lanes import Vector, aligned_zeros, load, store
from adaptree.simd.vectors import STRIDE, dot, padded, unsigned
from adaptree.trees.nodes import LeastSquares, leverage, new_least_squares, update_least_squares

LARGEST_COUNT = 1e300  # The number of partitions overflows at depth 11.
WEIGHT_STEP = 0.02  # The most of a row's error that the weights' normalised step removes.
VAW_RIDGE = 1.0  # a


class VawMixer(NamedTuple):
    """The Vovk-Azoury-Warmuth mixer. Its arrays are by node, and padded."""

    weights: np.ndarray  # u = A^-1 b, as one row.
    solver: LeastSquares
    estimates: np.ndarray  # Scratch. delta.

    def saved(self) -> dict[str, Any]:
        return {"weights": self.weights, "solver": self.solver}


class Separator(NamedTuple):
    """A separator other than the logistic one."""

    function: Any  # A pointer to compiled code, so that all separators share one kernel.
    steepness: np.ndarray  # Scratch, by inner node. What stands for s (1 - s).


class Tree(NamedTuple):
    planes: np.ndarray  # theta: (inner nodes, x), on the scaled inputs.
    models: np.ndarray  # v: (nodes, x), or (nodes, terms) with a basis.
    weights: np.ndarray  # w, by node. Like the other arrays by node or place, it is padded.
    mean_weights: np.ndarray  # E: the mean weight of a pruning of each node's subtree.

    anchors: np.ndarray  # The user's hyperplanes, on the raw inputs, added to planes; or no rows.
    stops: np.ndarray  # q, by node: the share of a subtree's prunings that stop at its root.
    counts: np.ndarray  # gamma, by node: the partitions in which a node is a leaf.
    rate: float  # mu, or 0 for the normalised step.

    # Scratch, by place: a place is a node for DAT, and a level for DFT.
    path: np.ndarray  # The node at each place.
    gates: np.ndarray  # s: the share of the row that goes to child 0.
    reach: np.ndarray  # alpha: the share of the row that gets to the node.
    estimates: np.ndarray  # delta: reach times the node's own prediction.
    outside: np.ndarray  # S: the mean weight of the rest of a partition.
    shares: np.ndarray  # kappa.
    sums: np.ndarray  # The subtree's part of the prediction.
    slopes: np.ndarray  # sigma s (1 - s), capped: how fast the prediction falls as theta.x grows.

    clock: np.ndarray | None  # (1,): the steps taken, by which the rate is divided.
    basis: Basis | None
    solver: LeastSquares | None  # For the nodes' models.
    vaw: VawMixer | None

    # For DAT only.
    separator: Separator | None = None
    gate_floor: float = 0.0  # s+.
    slope_cap: float = 0.0  # The most that s (1 - s) counts for.

    def saved(self) -> dict[str, Any]:
        return {
            "planes": self.planes,
            "models": self.models,
            "weights": self.weights,
            "mean_weights": self.mean_weights,
            "clock": self.clock,
            "solver": self.solver,
            "forecaster": self.vaw,
        }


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


def new_vaw(nodes: int) -> VawMixer:
    size = padded(nodes)
    solver = new_least_squares(1, size, VAW_RIDGE)
    return VawMixer(aligned_zeros((1, size)), solver, aligned_zeros((size,)))


def node_shares(tree: Tree) -> np.ndarray:
    """kappa, for every node."""
    nodes = len(tree.models)
    if tree.vaw is not None:
        return tree.vaw.weights[0, :nodes]
    outside = np.zeros(nodes)
    for child in range(1, nodes):
        outside[child] = outside[(child - 1) // 2] + tree.mean_weights[sibling(child)]
    return tree.counts[:nodes] * (tree.weights[:nodes] + outside)


@step
def sibling(node: int) -> int:
    return ((node + 1) ^ 1) - 1


@step
def share(vaw: VawMixer | None, tree: Tree, node: int, rest: float) -> float:
    """kappa, given the mean weight of the rest of a partition."""
    if vaw is None:
        return tree.counts[node] * (tree.weights[node] + rest)
    return vaw.weights[0, node]


@step
def four_shares(vaw: VawMixer | None, tree: Tree, first: int) -> Vector:
    """As `share`, where `outside` has been found for every node."""
    if vaw is None:
        return load(tree.counts, first) * (load(tree.weights, first) + load(tree.outside, first))
    return load(vaw.weights, (0, first))


@step
def finish_mixing(vaw: VawMixer | None, tree: Tree, mixed: float) -> float:
    """The prediction, from the sum of kappa * delta.

    VAW adds delta delta' to A before it predicts, which shrinks that sum by a factor.
    """
    if vaw is None:
        return mixed
    for node in range(len(vaw.estimates)):
        vaw.estimates[node] = 0.0
    for place in range(len(tree.path)):
        vaw.estimates[tree.path[place]] = tree.estimates[place]
    return mixed / (1 + leverage(vaw.solver, 0, vaw.estimates))


@step
def update_vaw(vaw: VawMixer | None, target: float, weight: float) -> None:
    if vaw is not None:
        error = target - dot(vaw.weights, 0, vaw.estimates)
        update_least_squares(vaw.solver, 0, vaw.weights, error, weight)


@step
def _refresh_mean(tree: Tree, node: int) -> None:
    """Bring an inner node's mean weight up to date, once its children's are."""
    at = unsigned(node)
    below = tree.mean_weights[unsigned(2 * node + 1)] + tree.mean_weights[unsigned(2 * node + 2)]
    tree.mean_weights[at] = below + tree.stops[at] * (tree.weights[at] - below)


@step
def update_path_weights(vaw: VawMixer | None, tree: Tree, change: float) -> None:
    """The paper's mixer: add `change` times its estimate to the weight of each node on the path."""
    if vaw is None:
        for level in range(len(tree.path)):
            at = unsigned(tree.path[level])
            tree.weights[at] += change * tree.estimates[level]
            tree.mean_weights[at] = tree.weights[at]
        for level in range(len(tree.path) - 2, -1, -1):
            _refresh_mean(tree, tree.path[unsigned(level)])


@step
def update_all_weights(vaw: VawMixer | None, tree: Tree, change: float) -> None:
    """The same for every node."""
    if vaw is None:
        for first in range(0, len(tree.weights), STRIDE):
            weights = load(tree.weights, first) + change * load(tree.estimates, first)
            store(tree.weights, first, weights)
            store(tree.mean_weights, first, weights)
        for node in range(len(tree.planes) - 1, -1, -1):
            _refresh_mean(tree, node)


@step
def direction(vaw: VawMixer | None, tree: Tree, place: int) -> float:
    """The sign of a node model's step. The paper's is always 1, which is uphill where kappa < 0."""
    as_in_paper = vaw is None and tree.rate != 0
    return -1.0 if not as_in_paper and tree.shares[place] < 0 else 1.0
