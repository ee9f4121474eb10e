"""The default model."""

import numpy as np

from adaptree.base.model import Model
from adaptree.errors import check_integer
from adaptree.forest.kernel import KERNEL, State, new_state
from adaptree.inputs.bounds import Bounds
from adaptree.inputs.columns import Columns
from adaptree.simd.compiling import Kernel

MAX_DEPTH, MAX_TREES = 7, 64


class Forest(Model):
    """Soft piecewise-linear trees that learn their own splits. Raw units in, and no tuning.

    Args:
        depth: Of each tree, from 0 to 7. Each level doubles the trees' time and memory.
        trees: From 1 to 64. They run 8 at a time, so fewer than 8 are no faster.
        seed: Chooses the splits' random start. The same seed and rows give the same bits.
        scale: Whether to standardise inputs and target. Without it, do so yourself.
        bounds: The lowest and the highest that the target can be. Either may be None.

    >>> X = np.random.default_rng(0).uniform(0, 100, size=(2000, 2))
    >>> model = Forest()
    >>> model.learn(X, np.hypot(X[:, 0], X[:, 1]))
    >>> round(model.predict_one([30, 40]))
    50
    """

    _max_inputs = 4096
    _long_tails = True
    _slope_step = 0.2  # Long beside the memory's bumps, and the jumps between its cells.

    def __init__(
        self,
        *,
        depth: int = 3,
        trees: int = 8,
        seed: int = 0,
        scale: bool = True,
        bounds: Bounds = None,
    ) -> None:
        super().__init__(
            depth=check_integer("depth", depth, 0, MAX_DEPTH),
            trees=check_integer("trees", trees, 1, MAX_TREES),
            seed=check_integer("seed", seed, 0, 2**32 - 1),
            scale=scale,
            bounds=bounds,
        )

    def _new_state(self, columns: Columns) -> State:
        return new_state(len(columns.inputs), self.depth, self.trees, self.seed)

    def _kernel(self) -> Kernel:
        return KERNEL

    def _check_state(self, state: State) -> None:
        taken, count = np.sort(state.slots[state.slots != 0]), int(state.counts["slots"][0])
        if (
            state.slots[0]
            or not 0 <= count <= len(state.slots)
            or list(taken) != [*range(1, count)]
        ):
            raise ValueError("its inputs' slots are not valid")
        if not 0 <= state.counts["rows"][0] < 2**62:
            raise ValueError("its count of rows is not valid")
