"""A plain model: one kernel in the engine's loop."""

import threading
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from adaptree.base.estimator import Estimator
from adaptree.base.inspection import Inspection
from adaptree.base.pieces import in_pieces
from adaptree.base.protocol import Batch, Result
from adaptree.base.threads import ROWS_PER_THREAD, predict_in_parts
from adaptree.engine.encoding import spell_labels
from adaptree.engine.fast_path import FastPath
from adaptree.engine.loop import Call
from adaptree.engine.prototypes import Prototypes
from adaptree.engine.state import Engine, Parts
from adaptree.engine.stream import new_loop
from adaptree.engine.targets import lower_bound
from adaptree.errors import InputError, check_choice, warn
from adaptree.inputs.bounds import Bounds, check_bounds, check_targets, ends
from adaptree.inputs.cells import PLAIN_NUMBERS
from adaptree.inputs.columns import NO_COLUMNS, Columns
from adaptree.inputs.kinds import CATEGORY
from adaptree.inputs.rows import NOTHING, Name
from adaptree.simd.compiling import Kernel
from adaptree.simd.pinning import Pinned
from adaptree.storage.migrations import FORMAT_VERSION, Arrays, migrate
from adaptree.storage.snapshots import Snapshot

UNAWARE_OF_DELAYS = (
    "this model was saved in format version 1, and knows nothing of delays until it has learned up "
    "to 500 more rows. Until then it answers as for delay 0, so its intervals may be too narrow."
)


class Model(Inspection, Estimator):
    """A subclass checks its options, passes them here, and supplies `_new_state` and `_kernel`."""

    _max_inputs: ClassVar[int] = 10_000
    _long_tails: ClassVar[bool] = False  # Whether the kernel can take inputs past the usual clip.
    _infers_floor: ClassVar[bool] = False  # Whether to learn that the target is never negative.
    _has_effects: ClassVar[bool] = False  # Whether to learn its errors on each category.

    def __init__(self, *, scale: bool, bounds: Bounds, **options: Any) -> None:
        # All are set here, so that the models of a fleet can share one table of their names.
        self._columns = NO_COLUMNS
        self._rows_at_last_check: float | None = None
        self._size = 0  # How much room a model that grows has now, in a unit of its own.
        self._allocated: Engine | None = None  # Made when first needed, so that spawning is free.
        self._fast_path: FastPath | None = None
        self._fast_path_columns: Columns | None = None  # A wrapper's, once found to match.
        self._prototypes: Prototypes | None = None  # Shared with its spawned copies.
        scale = bool(check_choice("scale", scale, (True, False)))
        super().__init__(**options, scale=scale, bounds=check_bounds(bounds))
        self._warned_columns: set[Name] = set()  # Shared with its spawned copies.

    @abstractmethod
    def _new_state(self, columns: Columns) -> Any:
        """The kernel's arrays before any learning, for x = (1, the inputs, padding).

        When columns join later, what was learned is copied to the start of each axis of the new
        arrays. So whatever belongs to a later input must lie after that of the earlier ones, and
        padding must start as a later input would. The first state is for no columns at all.
        """

    @abstractmethod
    def _kernel(self) -> Kernel:
        """The result of `make_kernel`, made once for all models of the kind."""

    def _larger_size(self) -> int:
        """The next size, for when the kernel needs room. Arrays grow at their far ends."""
        return self._size

    def _size_of(self, arrays: Arrays) -> int:
        """That of the model that these saved arrays are from."""
        return self._size

    def _check_state(self, state: Any) -> None:
        """Raise ValueError if loaded arrays could steer the kernel, which checks no bounds."""

    def predict_one(self, x: Any = None, *, delay: float | None = None) -> float:
        with self._lock:
            path = self._fast_path
            if not path or (prediction := path.predict(path.read(x), delay)) is None:
                prediction = super().predict_one(x, delay=delay)
                self._fast_path = self._fast_path or self._new_fast_path()
        return prediction

    def learn_one(self, x: Any, y: float, w: float = 1.0) -> None:
        with self._lock:
            path = self._fast_path
            if not (path and type(w) in PLAIN_NUMBERS and w == 1 and path.learn(path.read(x), y)):
                super().learn_one(x, y, w)
                self._fast_path = self._fast_path or self._new_fast_path()

    def predict_cells(self, columns: Columns, cells: Sequence[float]) -> float | None:
        with self._lock:
            checked = columns is self._fast_path_columns
            path = self._fast_path if checked else self._path_for(columns)
            return path.predict(cells, None) if path else None

    def learn_cells(self, columns: Columns, cells: Sequence[float], y: Any) -> bool:
        with self._lock:
            checked = columns is self._fast_path_columns
            path = self._fast_path if checked else self._path_for(columns)
            return path.learn(cells, y) if path else False

    def _path_for(self, columns: Columns) -> FastPath | None:
        """The fast path, if these are its columns. A wrapper brings the same object each time."""
        if (columns.names, columns.kinds) != (self._columns.names, self._columns.kinds):
            return None
        self._fast_path = self._fast_path or self._new_fast_path()
        self._fast_path_columns = columns if self._fast_path else None
        return self._fast_path

    def _new_fast_path(self) -> FastPath | None:
        """None while there is a warning to give, which only `advance` does."""
        return FastPath(self._engine, self._warned_columns) if self._is_delay_aware else None

    @property
    def _is_delay_aware(self) -> bool:
        return not self._engine.loop.counts["rows_until_delay_aware"][0]

    def advance(self, batch: Batch) -> Result:
        with self._lock:
            joins = {}
            if len(batch.delays) and not self._is_delay_aware and batch.delays.any():
                warn(UNAWARE_OF_DELAYS)
            if self.bounds:
                check_targets(batch.targets, self.bounds)
            if not self._columns.are(batch.rows):
                if batch.feedback.lags:
                    raise InputError("the inner model has learned columns that are not these lags")
                self._columns.check(batch.rows)
                if batch.learning:
                    joins = self._columns.growth(batch.rows, batch.targets, batch.weights)
            if batch.warns and len(batch):
                self._warn_of_unfamiliar(batch)
            if batch.feedback.lags:  # `Lagged` has cut it to size, and takes it back if it fails.
                return self._advance_known(batch)
            if batch.threads > 1 and len(batch) >= 2 * ROWS_PER_THREAD and not batch.learning:
                # Made now if need be, since the other threads cannot take the lock.
                make = partial(self._second_reader, self._engine)
                return predict_in_parts(batch, self._advance_known, make)
            return in_pieces(self, batch, self._advance_known, joins, self._may_diverge)

    def _warn_of_unfamiliar(self, batch: Batch) -> None:
        """But not for a lone row between others that are learned, which will soon be familiar."""
        earlier, self._rows_at_last_check = self._rows_at_last_check, self.rows_seen
        if self.rows_seen and (len(batch) > 1 or earlier in (None, self.rows_seen)):
            lags = self._columns.names[: batch.feedback.lags]  # They are yet to be filled in.
            X = self._columns.arrange(batch.rows)[: len(batch)]
            for name, warning in self._engine.familiar().warnings(X):
                if name not in self._warned_columns and name not in lags:
                    self._warned_columns.add(name)
                    warn(warning)

    def _advance_known(self, batch: Batch) -> Result:
        result, targets, weights = Result.blank(batch), batch.targets, batch.weights
        if not (batch.learning or batch.feedback.lags):
            targets = weights = NOTHING
        X, kinds = self._columns.arrange(batch.rows), self._columns.kinds
        if CATEGORY in kinds:  # A signal's rows are its own, and the kernel writes to them.
            X = spell_labels(kinds, self._engine.loop.categories, X, copy=not batch.feedback.lags)
        asked = batch.delays, batch.levels
        call = Call(X, targets, weights, *asked, *result, batch.feedback)
        while (row := self._engine.run(call)) is not None:
            self._size = self._larger_size()
            self.widen(self._columns)
            call = call._replace(first=row)
        return result

    def _second_reader(self, engine: Engine) -> Callable[[Batch], Result]:
        """Predicts from the same learned arrays, with scratch arrays of its own."""
        return self._twin(_allocated=self._build(self._columns).sharing(engine))._advance_known

    def may_refuse(self, batch: Batch) -> bool:
        return self._may_diverge or bool(self.bounds) or not self._columns.fit(batch.rows)

    @property
    def _fixed_rate(self) -> bool:
        return self._options.get("learning_rate") is not None

    @property
    def _may_diverge(self) -> bool:
        return self._fixed_rate or not self.scale

    def widen(self, columns: Columns) -> None:
        if (inputs := len(columns.inputs)) > self._max_inputs:
            raise InputError(
                f"{type(self).__name__} takes at most {self._max_inputs:,} inputs, "
                f"and these columns give {inputs:,}"
            )
        with self._lock:
            wider = self._allocate(columns)
            if self._allocated:
                wider.copy_from(self._allocated)
            self._allocated, self._columns, self._fast_path = wider, wider.columns, None
            self._fast_path_columns = None

    def snapshot(self) -> Snapshot:
        with self._lock:
            arrays = {name: array.copy() for name, array in self._engine.arrays().items()}
            return Snapshot(self._describe(columns=self._columns.describe()), arrays)

    def restore(self, snapshot: Snapshot) -> None:
        with self._lock:
            arrays = migrate(snapshot.arrays, snapshot.version)
            self._allocated, self._size = None, self._size_of(arrays)
            self.widen(Columns.from_description(snapshot.description["columns"]))
            self._engine.fill(arrays, whole=snapshot.version == FORMAT_VERSION)
            if not np.isfinite(self._engine.loop.counts[["rows", "skipped"]].item()).all():
                raise ValueError("its count of rows is not valid")
            self._check_state(self._engine.state)

    def spawn(self) -> Self:
        with self._lock:
            if self._prototypes is None:
                self._prototypes = Prototypes()
            twin = self._twin(_lock=threading.RLock(), _allocated=None)
            twin._fast_path = twin._fast_path_columns = None
            if self._allocated and not self._allocated.is_new:
                twin._engine.copy_from(self._allocated)
            return twin

    @property
    def rows_seen(self) -> int:
        return super().rows_seen if self._allocated else 0

    @property
    def target_range(self) -> tuple[float, float]:
        """The lowest and the highest value that the model would give now."""
        loop = self._engine.loop
        history = loop.history.view(np.recarray)[0]
        return lower_bound(history, loop.lowest, loop.infers_floor), loop.highest

    @property
    def _engine(self) -> Engine:
        if self._allocated is None:
            with self._lock:
                self._allocated = self._allocated or self._allocate(self._columns)
        return self._allocated

    def _allocate(self, columns: Columns) -> Engine:
        if self._prototypes is None:
            return self._build(columns)
        return self._prototypes.new_engine(columns, self._size, self._build)

    def _build(self, columns: Columns) -> Engine:
        traits = self._long_tails, self._infers_floor, self._has_effects, self.measures_delays
        loop = new_loop(columns.kinds, self.scale, self._fixed_rate, *traits, ends(self.bounds))
        return Engine(columns, self._kernel(), Pinned(Parts(loop, self._new_state(columns))))
