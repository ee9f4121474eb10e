"""What DFT and DAT share: their options, their state, and what can be read off them."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from adaptree.engine.loop import make_kernel
from adaptree.errors import check_choice, check_number
from adaptree.filters.basis import FAMILIES, check_order, check_size, new_basis
from adaptree.filters.common import check_rate
from adaptree.inputs.columns import Columns
from adaptree.simd.compiling import Kernel
from adaptree.simd.lanes import aligned_zeros
from adaptree.simd.vectors import padded
from adaptree.trees import mixture
from adaptree.trees.mixture import Tree
from adaptree.trees.nodes import RIDGE, new_least_squares
from adaptree.trees.splits import SplitModel

MAX_VAW_DEPTH = 10  # Its matrix then takes 32 MiB, and four times as much for each further level.
PAPER_INITIAL_WEIGHT = 0.1
SCHEDULE = "inverse-time"


class TreeModel(SplitModel):
    def __init__(
        self,
        *,
        learning_rate: float | str | None,
        convexity: float,
        initial_weight: float | None,
        mixer: str,
        regressor: str,
        basis: str,
        order: int,
        **options: Any,
    ) -> None:
        if isinstance(learning_rate, str):
            check_choice("a named learning_rate", learning_rate, [SCHEDULE])
        else:
            learning_rate = check_rate(learning_rate)
        if initial_weight is not None:
            initial_weight = check_number("initial_weight", initial_weight)
        super().__init__(
            learning_rate=learning_rate,
            convexity=check_number("convexity", convexity, above=0),
            initial_weight=initial_weight,
            mixer=check_choice("mixer", mixer, ["gradient", "vaw"]),
            regressor=check_choice("regressor", regressor, ["lms", "rls"]),
            basis=check_choice("basis", basis, ["linear", *FAMILIES]),
            order=check_order(order),
            **options,
        )
        if mixer == "vaw" and self.depth > MAX_VAW_DEPTH:
            raise ValueError(f"mixer='vaw' takes a depth of at most {MAX_VAW_DEPTH}")
        if mixer == "vaw" and initial_weight is not None:
            raise ValueError("mixer='vaw' takes no initial_weight: its weights start at 0")

    def _new_tree(self, columns: Columns, path: np.ndarray, **parts: Any) -> Tree:
        depth, initial, scheduled = self.depth, self.initial_weight, self.learning_rate == SCHEDULE
        rate = 2 / self.convexity if scheduled else self.learning_rate or 0.0
        stops, counts = mixture.paper_prior(depth) if rate else mixture.halving_prior(depth)
        start = 0.5 ** np.arange(depth + 1)  # Every partition's weights then sum to 1.
        if rate or initial is not None:
            start[:] = PAPER_INITIAL_WEIGHT if initial is None else initial
        planes, anchors = self._starting_planes(columns)
        nodes, size, basis, solver = 2 * len(planes) + 1, planes.shape[1], None, None
        if self.basis != "linear":
            basis = new_basis(FAMILIES[self.basis], self.order, len(columns.inputs), self.scale)
            size = len(basis.terms)
            check_size(
                f"a basis at each of {nodes:,} nodes", nodes * size, "a lower depth or order"
            )
        if self.regressor == "rls":
            check_size(f"least squares at {nodes:,} nodes", nodes * size**2, "a lower depth")
            solver = new_least_squares(nodes, size, RIDGE)
        gates, reach, estimates, outside, shares, sums, slopes = aligned_zeros((7, padded(nodes)))
        priors = np.array([mixture.by_node(stops), mixture.by_node(counts)])
        priors.flags.writeable = False  # So that a fleet shares them.
        return Tree(
            planes=planes,
            models=aligned_zeros((nodes, size)),
            weights=mixture.by_node(start),
            mean_weights=mixture.by_node(mixture.mean_weights(start, stops)),
            anchors=anchors,
            stops=priors[0],
            counts=priors[1],
            rate=rate,
            path=path,
            gates=gates,
            reach=reach,
            estimates=estimates,
            outside=outside,
            shares=shares,
            sums=sums,
            slopes=slopes,
            clock=np.zeros(1) if scheduled else None,
            basis=basis,
            solver=solver,
            vaw=mixture.new_vaw(nodes) if self.mixer == "vaw" else None,
            **parts,
        )

    def _parts(self) -> dict[str, bool]:
        """Which parts of the state are not None. They choose the kernel, and name it."""
        return {
            "schedule": self.learning_rate == SCHEDULE,
            "basis": self.basis != "linear",
            "rls": self.regressor == "rls",
            "vaw": self.mixer == "vaw",
        }

    def _variant(
        self, name: str, predict: Callable[..., float], update: Callable[..., None]
    ) -> Kernel:
        parts = (part for part, present in self._parts().items() if present)
        return _make_kernel_once("-".join([name, *parts]), predict, update)

    def node_weights(self) -> np.ndarray:
        """Each node's weight w, in heap order: the children of node p are 2p + 1 and 2p + 2.

        With `mixer="vaw"` it is the factor on the node's estimate.
        """
        with self._lock:
            tree = self._engine.state
            weights = mixture.node_shares(tree) if self.mixer == "vaw" else tree.weights
            return weights[: len(tree.models)].copy()

    def partition_weights(self) -> dict[tuple[int, ...], float]:
        """The factor on each partition's prediction, keyed by the nodes that are its regions."""
        if self.mixer == "vaw":
            raise ValueError("mixer='vaw' weighs nodes, not partitions: see node_weights")
        weights, inner = self.node_weights(), 2**self.depth - 1

        def prior(leaves: tuple[int, ...]) -> float:
            choices = len(leaves) - 1 + sum(leaf < inner for leaf in leaves)
            return 1.0 if self.learning_rate else 0.5**choices

        return {
            leaves: prior(leaves) * float(weights[list(leaves)].sum())
            for leaves in self._partitions()
        }

    def region_models(self) -> np.ndarray:
        """Each leaf's linear model, in the user's units: a slope per input, then the intercept.

        It is the whole mixture's prediction for rows that get only to that leaf.
        """
        if self.basis != "linear":
            raise ValueError(f"with basis={self.basis!r} no region is linear: see local_model")
        with self._lock:
            tree = self._engine.state
            totals = mixture.node_shares(tree)[:, None] * tree.models
            for child in range(1, len(totals)):
                totals[child] += totals[(child - 1) // 2]
            return self._in_user_units(totals[len(tree.planes) :], of_target=True)

    def node_estimates(self) -> np.ndarray:
        """Each node's estimate delta for the last row predicted: what the mixer had to mix."""
        with self._lock:
            tree = self._engine.state
            estimates = np.zeros(len(tree.models))
            estimates[tree.path] = tree.estimates[: len(tree.path)]
            return estimates


_make_kernel_once = cache(make_kernel)
