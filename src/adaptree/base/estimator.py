"""The public methods of every model and wrapper, written once on top of the protocol."""

import threading
from collections.abc import Iterator, Sized
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from adaptree.base.pieces import in_pieces
from adaptree.base.protocol import Batch, Result, Stateful
from adaptree.base.threads import guard_against_fork, usable_cores
from adaptree.errors import RowError, check_number
from adaptree.inputs.cautions import caution_of_dates, caution_of_order
from adaptree.inputs.rows import (
    NOTHING,
    Rows,
    by_fields,
    has_fields,
    read_delays,
    read_numbers,
    read_outcome,
    read_row,
    read_rows,
    read_weights,
)
from adaptree.inputs.signals import read_sample, read_signal
from adaptree.inputs.sparse import SparseValues
from adaptree.inputs.times import index_times, with_times
from adaptree.storage import pickles
from adaptree.storage.atomic import StrPath, write_atomically
from adaptree.storage.files import to_parts
from adaptree.storage.snapshots import Snapshot, construct, describe_class


class Estimator(Stateful):
    """An online regressor: predict a number, see the truth, learn, repeat.

    Inputs are matched by name (mappings, data frames) or by position (sequences, arrays), and may
    be numbers, booleans, text, dates or times. None, NaN and an absent name all mean missing.
    A call that is refused leaves the model as it was. Threads that share a model take turns.
    """

    def __init__(self, **options: Any) -> None:
        self._lock, self._options = threading.RLock(), options
        guard_against_fork(self._lock)
        self._cautions: set[Any] = set()  # The columns checked so far, so that each warns once.
        vars(self).update(options)  # Each option is also a read-only attribute.

    def predict_one(self, x: Any = None, *, delay: float | None = None) -> float:
        """Predict the target of one row. This changes nothing.

        `delay` is the number of rows between the last one learned and this one. None means 0: the
        very next row. `math.inf` means long after.
        """
        return self._advance_one(
            x, lambda row: Batch(row, delays=read_delays(delay, 1), warns=True)
        )

    def learn_one(self, x: Any, y: float, w: float = 1.0) -> None:
        """Learn from one row with target `y` and weight `w`. A weight of 0 teaches nothing."""
        outcome = read_outcome(y, w)

        def ask(row: Rows) -> Batch:
            caution_of_dates([x], row, self._cautions)
            return Batch(row, *outcome, learning=True)

        self._advance_one(x, ask)

    def predict(self, X: Any, y: Any = None, *, delay: Any = None, time: Any = None) -> np.ndarray:
        """Predict the target of each row. This changes nothing.

        `delay` is as in `predict_one`: one number, or one for each row. For rows that follow the
        last one learned, it is `np.arange(len(X))`. Many rows are shared among all cores.

        Only a model of a signal has a use for the rows' targets `y`: they are later rows' lags.
        """
        return self._predict(X, y, time, delay).predictions

    def learn(self, X: Any, y: Any, w: Any = None, *, time: Any = None) -> None:
        """Learn from each row in turn. Rows whose target is missing are counted as skipped.

        `time` is for a forecaster: each row's, or the name of the column that has it.
        """
        self._run(X, y, time, w)

    def run(self, X: Any, y: Any, w: Any = None, *, time: Any = None) -> np.ndarray:
        """Predict each row and then learn from it. Returns the predictions."""
        return self._run(X, y, time, w).predictions

    def predict_interval(
        self, X: Any, coverage: float = 0.9, *, y: Any = None, delay: Any = None, time: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper bounds that hold the target in about `coverage` of rows.

        They come from the model's own errors at that `delay`, and are infinite while those are too
        few. The other arguments are as in `predict`.
        """
        lower, upper = self._predict(
            X, y, time, delay, interval_levels(coverage)
        ).quantiles.T.copy()
        return lower, upper

    def run_interval(
        self, X: Any, y: Any, w: Any = None, *, coverage: float = 0.9, time: Any = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `run`, with each row's interval: returns the predictions, lower and upper bounds."""
        predictions, quantiles = self._run(X, y, time, w, interval_levels(coverage))
        lower, upper = quantiles.T.copy()
        return predictions, lower, upper

    def predict_quantiles(
        self, X: Any, levels: Any, *, y: Any = None, delay: Any = None, time: Any = None
    ) -> np.ndarray:
        """For each row, the value that its target stays below with each chance in `levels`.

        Returns an array of rows by levels. Quantiles never cross, and an interval is two of them.
        """
        return self._predict(X, y, time, delay, quantile_levels(levels)).quantiles

    def run_quantiles(
        self, X: Any, y: Any, w: Any = None, *, levels: Any, time: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `run`, with each row's quantiles: returns the predictions, and rows by levels."""
        predictions, quantiles = self._run(X, y, time, w, quantile_levels(levels))
        return predictions, quantiles

    @property
    def options(self) -> dict[str, Any]:
        """The constructor's arguments, apart from any model."""
        return dict(self._options)

    def clone(self, **changes: Any) -> Self:
        """One that has learned nothing, with these options but for `changes`."""
        return construct(type(self), self._options | changes)

    def save(self, path: StrPath) -> None:
        """Write the model to one file, which `adaptree.load` opens.

        A file already at `path` is replaced only once the new one is whole and on the disk.
        """
        with self._lock:  # Until it is written, or an older state could replace a newer one.
            write_atomically(path, to_parts(self))

    def _predict(
        self, X: Any, y: Any, time: Any, delay: Any, levels: np.ndarray = NOTHING
    ) -> Result:
        batch = self._read_timed(X, y, time, len(time) if np.ndim(time) else None)
        batch.levels, batch.delays = levels, read_delays(delay, len(batch))
        batch.threads, batch.warns = usable_cores(), True
        if y is not None:
            batch.targets = read_numbers(y, "target", len(batch))
            caution_of_order(self._inputs_of(X), y=y)
        return self._advance_many(batch)

    def _run(self, X: Any, y: Any, time: Any, w: Any, levels: np.ndarray = NOTHING) -> Result:
        batch = self._read_timed(X, y, time, 0)
        batch.targets = read_numbers(y, "target", len(batch))
        batch.weights, batch.learning, batch.levels = read_weights(w, len(batch)), True, levels
        if not isinstance(X := self._inputs_of(X), Rows):
            caution_of_order(X, y=y, w=w)
            if len(batch.times):  # Dates in the index are then in use.
                self._cautions.add(None)
            caution_of_dates(X, batch.rows, self._cautions)
        return self._advance_many(batch)

    def _inputs_of(self, X: Any) -> Any:
        """The user's inputs, without any keys that came with them."""
        return X

    def _advance_many(self, batch: Batch) -> Result:
        def advance_dense(block: Any) -> Result:
            return self.advance(
                block.but(rows=block.rows._replace(values=block.rows.values.dense()))
            )

        if not isinstance(values := batch.rows.values, SparseValues):
            return self.advance(batch)
        with self._lock:
            return in_pieces(self, batch, advance_dense, {}, False, values.rows_per_block)

    def _read_timed(self, X: Any, y: Any, time: Any, count: int | None) -> Batch:
        batch = self._read(X, len(y) if isinstance(y, Sized) else count)
        if self.takes_times and time is None:
            times = index_times(y)
            batch.times = times if len(times) == len(batch) else index_times(self._inputs_of(X))
        elif self.takes_times:
            batch.rows, batch.times = with_times(batch.rows, time)
        elif time is not None:
            raise ValueError("only a Forecaster takes time=: give other models a column of dates")
        return batch

    def _read(self, X: Any, count: int | None) -> Batch:
        """`count` is the number of rows, if something other than X tells it."""
        X = list(X) if isinstance(X, Iterator) else X
        if isinstance(X, list) and X and self._goes_by_fields(X[0]):
            X = [by_fields(x) if has_fields(x) else x for x in X]
        return Batch(read_signal(X, count) if self.sequential else read_rows(X, keep_sparse=True))

    def _read_one(self, x: Any) -> Rows:
        x = by_fields(x) if self._goes_by_fields(x) else x
        return read_sample(x) if self.sequential else read_row(x)

    def _goes_by_fields(self, x: Any) -> bool:
        """A named tuple is a sequence, except to a model that knows its inputs by name."""
        return has_fields(x) and any(isinstance(name, str) for name in self.columns)

    def _advance_one(self, x: Any, ask: Any) -> float:
        try:
            return self.advance(ask(self._read_one(x))).predictions.item()
        except RowError as error:
            raise error.at(None) from None

    def _describe(self, **more: Any) -> dict[str, Any]:
        return {"class": describe_class(type(self)), "options": self.options, **more}

    def _twin(self, **changes: Any) -> Self:
        """A shallow copy. `copy.copy` would go through a snapshot.

        A fork does not wait for it, since a fleet's models work under the fleet's lock.
        """
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), **changes)
        return twin

    def _arguments(self) -> list[str]:
        def show(value: Any) -> str:
            return f"<array {value.shape}>" if isinstance(value, np.ndarray) else repr(value)

        return [f"{name}={show(value)}" for name, value in self._options.items()]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._arguments())})"

    if TYPE_CHECKING:

        def __getattr__(self, option: str) -> Any: ...

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("_options", ()) and not hasattr(type(self), name):
            raise AttributeError(f"{name} cannot be changed: use model.clone({name}=...)")
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickles.unpickle, tuple(self.snapshot())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Only pickles of release 0.1 come this way."""
        type(self).__init__(self, **state["options"])
        self.restore(Snapshot._make([*state["snapshot"], 1]))


def interval_levels(coverage: float) -> np.ndarray:
    """The two quantiles that bound a central interval."""
    coverage = check_number("coverage", coverage, 0, 1)
    # Rounded, so that 0.9 gives the very levels 0.05 and 0.95.
    return np.array([round((1 + side * coverage) / 2, 15) for side in (-1, 1)])


def quantile_levels(levels: Any) -> np.ndarray:
    if np.ndim(levels) != 1 or not len(levels):
        raise ValueError(f"levels must be a list such as [0.1, 0.5, 0.9], not {levels!r}")
    return np.array([check_number("each of levels", level, 0, 1) for level in levels])
