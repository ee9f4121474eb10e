"""The arrays of one tree. Nodes are in heap order: the children of p are 2p + 1 and 2p + 2.

A part that the options leave out is None. Each choice of parts has a kernel of its own, in which
Numba drops the code behind `if part is None`, as long as the part is an argument of that step.
"""

from typing import Any, NamedTuple

import numpy as np

from adaptree.filters.basis import Basis
from adaptree.trees.least_squares import LeastSquares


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
    forecaster: VawMixer | None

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
            "forecaster": self.forecaster,
        }
