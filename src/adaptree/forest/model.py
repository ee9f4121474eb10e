"""The default model."""

import numpy as np

from adaptree.base.model import Model
from adaptree.base.protocol import Batch, Result
from adaptree.errors import check_choice, check_integer, warn
from adaptree.forest.delays import error_growth
from adaptree.forest.kernel import KERNEL, ForestState, new_state
from adaptree.forest.memory import CELL_ROWS, FIRST_CELLS, cell_bytes, check_memory, more_cells
from adaptree.inputs.bounds import Bounds
from adaptree.inputs.columns import Columns
from adaptree.simd.compiling import Kernel
from adaptree.storage.migrations import Arrays

MAX_DEPTH, MAX_TREES = 7, 64
MEMORY, LEAN_MEMORY, MAX_MEMORY = 2**16, 1280, 2**24
MANY_ROWS, NOTABLE_GROWTH = 20, 1.25  # From which intervals that ignore the delay get a warning.


class Forest(Model):
    """Soft piecewise-linear trees that learn their own splits. Raw units in, and no tuning.

    Args:
        depth: Of each tree, from 0 to 7. Each level doubles the trees' time and memory.
        trees: From 1 to 64. They run 8 at a time, so fewer than 8 are no faster.
        seed: Chooses the splits' random start. The same seed and rows give the same bits.
        delays: Whether to prepare for late labels. Without, it is quicker and far smaller,
            its error is a little higher, and its intervals at a delay above 0 are unbounded.
        memory: The most rows that it keeps, for its neighbours and its replay, in steps of 128.
            It grows to this as rows come. None means 65,536, or 1,280 without `delays`.
        scale: Whether to standardise inputs and target. Without it, do so yourself.
        bounds: The lowest and the highest that the target can be. Either may be None.

    >>> X = np.random.default_rng(0).uniform(0, 100, size=(5000, 2))
    >>> model = Forest()
    >>> model.learn(X, np.hypot(X[:, 0], X[:, 1]))
    >>> round(model.predict_one([30, 40]))
    50
    """

    _max_inputs = 4096
    _long_tails = _infers_floor = True
    _warned = False
    _has_effects = True
    _slope_step = 0.2  # Long beside the memory's bumps, and the jumps between its cells.

    def __init__(
        self,
        *,
        depth: int = 3,
        trees: int = 8,
        seed: int = 0,
        delays: bool = True,
        memory: int | None = None,
        scale: bool = True,
        bounds: Bounds = None,
    ) -> None:
        super().__init__(
            depth=check_integer("depth", depth, 0, MAX_DEPTH),
            trees=check_integer("trees", trees, 1, MAX_TREES),
            seed=check_integer("seed", seed, 0, 2**32 - 1),
            delays=bool(check_choice("delays", delays, (True, False))),
            memory=memory
            if memory is None
            else check_integer("memory", memory, CELL_ROWS, MAX_MEMORY),
            scale=scale,
            bounds=bounds,
        )
        self._size = min(FIRST_CELLS, self._most_cells)

    def advance(self, batch: Batch) -> Result:
        easy_case = len(batch.levels) and not (batch.learning or len(batch.delays))
        if easy_case and len(batch) >= MANY_ROWS and not (self._warned or batch.feedback.lags):
            self._warn_of_delays(len(batch))
        return super().advance(batch)

    def _warn_of_delays(self, rows: int) -> None:
        errors = self.error_by_delay()
        delay = max((delay for delay in errors if delay <= rows), default=0)
        if delay and errors[delay] > NOTABLE_GROWTH * errors[0]:
            self._warned = True
            warn(
                f"these {rows:,} intervals are each for the very next row, but this model's error "
                f"is {errors[delay] / errors[0]:.1f} times as large {delay:,} rows on. For rows "
                "that follow one another, pass delay=np.arange(len(X)); or else delay=0."
            )

    @property
    def measures_delays(self) -> bool:
        return self.delays

    def error_by_delay(self) -> dict[int, float]:
        with self._lock:
            prompt, growth = self.recent_error, error_growth(self._engine.state.delays)
        return {d: prompt * g for d, g in ({0: 1.0} | growth).items()} if prompt and growth else {}

    def _new_state(self, columns: Columns) -> ForestState:
        options = self.depth, self.trees, self.seed, self.delays, self.scale
        return new_state(len(columns.inputs), *options, self._size, self._most_cells)

    @property
    def _most_cells(self) -> int:
        return (self.memory or (MEMORY if self.delays else LEAN_MEMORY)) // CELL_ROWS

    @property
    def bytes_to_grow(self) -> int:
        return max(self._most_cells - self._size, 0) * cell_bytes(len(self.inputs))

    def _larger_size(self) -> int:
        return more_cells(self._size, self._most_cells)

    def _size_of(self, arrays: Arrays) -> int:
        shape = np.shape(arrays.get("model.memory.births", ()))
        if len(shape) != 2 or shape[0] == 0 or shape[1] != CELL_ROWS:
            raise ValueError("its memory's cells are not valid")
        return shape[0]

    def _kernel(self) -> Kernel:
        return KERNEL

    def _check_state(self, state: ForestState) -> None:
        slots, counts = state.members.slots, state.members.counts
        taken, count = np.sort(slots[slots != 0]), int(counts["slots"][0])
        in_range = (counts["slots"] >= 0) & (counts["slots"] <= min(count, len(slots)))
        if slots[0] or not in_range.all() or list(taken) != [*range(1, count)]:
            raise ValueError("its inputs' slots are not valid")
        check_memory(state.memory)
        if not ((counts["rows"] >= 0) & (counts["rows"] < 2**62)).all():
            raise ValueError("its count of rows is not valid")
        if not np.isfinite(state.frozen.clocks["age"]).all():
            raise ValueError("its frozen copies' ages are not valid")
