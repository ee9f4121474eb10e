"""The arrays of one tree. Nodes are in heap order: the children of p are 2p + 1 and 2p + 2."""

from typing import NamedTuple

import numpy as np


class Tree(NamedTuple):
    planes: np.ndarray  # theta: (inner nodes, x), on the scaled inputs.
    models: np.ndarray  # v: (nodes, x).
    weights: np.ndarray  # w: (nodes,).
    mean_weights: np.ndarray  # E: the mean weight of a pruning of each node's subtree.

    anchors: np.ndarray  # The user's hyperplanes, on the raw inputs, added to planes; or no rows.
    stops: np.ndarray  # q, by level: the share of a subtree's prunings that stop at its root.
    counts: np.ndarray  # gamma, by level: the partitions in which a node is a leaf.
    rate: float  # mu, or 0 for the normalised step.

    # Scratch, by node for DAT and by level for DFT.
    path: np.ndarray
    gates: np.ndarray  # s: the share of the row that goes to child 0.
    reach: np.ndarray  # alpha: the share of the row that gets to the node.
    estimates: np.ndarray  # delta: reach times the node's own prediction.
    outside: np.ndarray  # S: the mean weight of the rest of a partition.
    shares: np.ndarray  # kappa.
    sums: np.ndarray  # The subtree's part of the prediction.

    LEARNED = ("planes", "models", "weights", "mean_weights")  # type: ignore[misc]
