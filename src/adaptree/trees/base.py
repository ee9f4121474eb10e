"""What DFT and DAT share: their options, their state, and what can be read off them."""

from typing import Any

import numpy as np

from adaptree.core.columns import Columns
from adaptree.core.errors import check_integer, check_number
from adaptree.core.lanes import aligned_zeros
from adaptree.core.model import Model
from adaptree.trees import mixture
from adaptree.trees.splits import check_splits, starting_planes
from adaptree.trees.state import Tree

MAX_DEPTH = 12
MAX_LISTED_DEPTH = 4  # 677 partitions; depth 5 has 458,330.
PAPER_INITIAL_WEIGHT = 0.1


class TreeModel(Model):
    def __init__(
        self,
        *,
        depth: int = 2,
        learning_rate: float | None = None,
        initial_weight: float | None = None,
        splits: Any = "paper",
        scale: bool = True,
    ) -> None:
        depth = check_integer("depth", depth, 0, MAX_DEPTH)
        if learning_rate is not None:
            learning_rate = check_number("learning_rate", learning_rate, above=0)
        if initial_weight is not None:
            initial_weight = check_number("initial_weight", initial_weight)
        super().__init__(
            depth=depth,
            learning_rate=learning_rate,
            initial_weight=initial_weight,
            splits=check_splits(splits, depth),
            scale=scale,
        )

    def _new_state(self, columns: Columns) -> Tree:
        depth, rate, initial = self.depth, self.learning_rate, self.initial_weight
        stops, counts = mixture.paper_prior(depth) if rate else mixture.halving_prior(depth)
        weights = 0.5 ** mixture.levels(depth)  # Every partition's weights then sum to 1.
        if rate or initial is not None:
            weights[:] = PAPER_INITIAL_WEIGHT if initial is None else initial
        planes, anchors = starting_planes(self.splits, depth, columns)
        models = aligned_zeros((len(weights), planes.shape[1]))
        means = mixture.mean_weights(weights, stops)
        path, scratch = np.zeros(depth + 1, np.int64), np.zeros((6, len(weights)))
        return Tree(
            planes, models, weights, means, anchors, stops, counts, rate or 0.0, path, *scratch
        )

    def node_weights(self) -> np.ndarray:
        """Each node's weight w, in heap order: the children of node p are 2p + 1 and 2p + 2."""
        with self._lock:
            return self._learner.state.weights.copy()

    def partition_weights(self) -> dict[tuple[int, ...], float]:
        """The factor on each partition's prediction, keyed by the nodes that are its regions."""
        if self.depth > MAX_LISTED_DEPTH:
            raise ValueError(f"partitions are too many to list past depth {MAX_LISTED_DEPTH}")
        weights, inner = self.node_weights(), 2**self.depth - 1

        def prior(leaves: tuple[int, ...]) -> float:
            choices = len(leaves) - 1 + sum(leaf < inner for leaf in leaves)
            return 1.0 if self.learning_rate else 0.5**choices

        return {
            leaves: prior(leaves) * float(weights[list(leaves)].sum())
            for leaves in mixture.list_partitions(self.depth)
        }

    def hyperplanes(self) -> np.ndarray:
        """Each inner node's split, in the user's units: a coefficient per input, then the offset.

        Rows on which it is 0 or more belong to node 2p + 2. It can be another tree's `splits`.
        """
        with self._lock:
            tree = self._learner.state
            planes = self._in_user_units(tree.planes, of_target=False)
            if len(tree.anchors):
                planes += np.roll(tree.anchors[:, : planes.shape[1]], -1, axis=1)
            return planes

    def region_models(self) -> np.ndarray:
        """Each leaf's linear model, in the user's units: a slope per input, then the intercept.

        It is the whole mixture's prediction for rows that get only to that leaf.
        """
        with self._lock:
            tree = self._learner.state
            totals = mixture.node_shares(tree)[:, None] * tree.models
            for child in range(1, len(totals)):
                totals[child] += totals[(child - 1) // 2]
            return self._in_user_units(totals[len(tree.planes) :], of_target=True)
