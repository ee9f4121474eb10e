"""The interface of every online model."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from adaptree.core.columns import Columns
from adaptree.core.compiling import Kernel
from adaptree.core.driver import new_stream
from adaptree.core.errors import InputError, RowError, check_choice, check_number
from adaptree.core.insight import Insight
from adaptree.core.learner import Learner, Piece
from adaptree.core.rows import (
    NOTHING,
    Rows,
    read_numbers,
    read_outcome,
    read_row,
    read_rows,
    read_weights,
)
from adaptree.core.saving import Reviver, Saveable, Snapshot, describe_options
from adaptree.core.shortcut import Shortcut
from adaptree.core.walk import walk


class Model(Saveable, Insight):
    """An online regressor: predict a number, see the truth, learn, repeat.

    Inputs are matched by name (mappings, data frames) or by position (sequences, arrays), and may
    be numbers, booleans, text, dates or times. None, NaN and an absent name all mean missing.
    A call that is refused leaves the model as it was. Threads that share a model take turns.

    A subclass checks its options, passes them here, and supplies `_new_state` and `_kernel`.
    """

    _max_inputs: ClassVar[int] = 10_000
    _long_tails: ClassVar[bool] = False  # Whether the kernel can take inputs past 8 spreads.
    _shortcut: Shortcut | None = None

    def __init__(self, *, scale: bool, **options: Any) -> None:
        super().__init__()
        self._options = {**options, "scale": bool(check_choice("scale", scale, (True, False)))}
        self._current: Learner | None = None
        vars(self).update(self._options)  # Each option is also a read-only attribute.

    @abstractmethod
    def _new_state(self, columns: Columns) -> Any:
        """The kernel's arrays before any learning, for x = (1, the inputs, padding).

        When columns join later, what was learned is copied to the start of each axis of the new
        arrays. So whatever belongs to a later input must lie after that of the earlier ones, and
        padding must start as a later input would. The first state is for no columns at all.
        """

    @abstractmethod
    def _kernel(self) -> Kernel:
        """The result of `drive`, made once for all models of the kind."""

    def _check_state(self, state: Any) -> None:
        """Raise ValueError if loaded arrays could steer the kernel, which checks no bounds."""

    @property
    def options(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return dict(self._options)

    if TYPE_CHECKING:

        def __getattr__(self, option: str) -> Any: ...

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("_options", ()):
            raise AttributeError(f"{name} cannot be changed: use model.clone({name}=...)")
        super().__setattr__(name, value)

    def clone(self, **changes: Any) -> Self:
        """A model that has learned nothing, with these options but for `changes`."""
        return type(self)(**self._options | changes)

    def predict_one(self, x: Any) -> float:
        """Predict the target of one row. This changes nothing."""
        with self._lock:
            quick = self._shortcut
            prediction = quick.predict(x) if quick and quick.learner is self._current else None
        return self._advance_one(x, NOTHING, NOTHING) if prediction is None else prediction

    def learn_one(self, x: Any, y: float, w: float = 1.0) -> None:
        """Learn from one row with target `y` and weight `w`. A weight of 0 changes nothing."""
        if type(w) in (float, int) and w == 1:
            with self._lock:
                quick = self._shortcut
                if quick and quick.learner is self._current and quick.learn(x, y):
                    return
        self._advance_one(x, *read_outcome(y, w))

    def predict(self, X: Any) -> np.ndarray:
        """Predict the target of each row. This changes nothing."""
        return self._advance(read_rows(X), NOTHING, NOTHING)[0]

    def learn(self, X: Any, y: Any, w: Any = None) -> None:
        """Learn from each row in turn. Rows whose target is missing are counted as skipped."""
        self.run(X, y, w)

    def run(self, X: Any, y: Any, w: Any = None) -> np.ndarray:
        """Predict each row and then learn from it. Returns the predictions."""
        return self._run(X, y, w, 0.0)[0]

    def predict_interval(self, X: Any, coverage: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper bounds that hold the target in about `coverage` of rows.

        They come from the model's own recent errors, and are infinite while those are too few.
        """
        coverage = check_number("coverage", coverage, 0, 1)
        predictions, margins = self._advance(read_rows(X), NOTHING, NOTHING, coverage)
        return predictions - margins, predictions + margins

    def run_interval(
        self, X: Any, y: Any, w: Any = None, *, coverage: float = 0.9
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `run`, with each row's interval: returns the predictions, lower and upper bounds."""
        predictions, margins = self._run(X, y, w, check_number("coverage", coverage, 0, 1))
        return predictions, predictions - margins, predictions + margins

    def _run(self, X: Any, y: Any, w: Any, coverage: float) -> tuple[np.ndarray, np.ndarray]:
        rows = read_rows(X)
        count = len(rows.values)
        targets, weights = read_numbers(y, "target", count), read_weights(w, count)
        return self._advance(rows, targets, weights, coverage)

    def _advance_one(self, x: Any, y: np.ndarray, w: np.ndarray) -> float:
        try:
            with self._lock:
                prediction = self._advance(read_row(x), y, w)[0].item()
                if self._shortcut is None or self._shortcut.learner is not self._current:
                    self._shortcut = Shortcut(self._learner)
                return prediction
        except RowError as error:
            raise error.at(None) from None

    def _advance(
        self, rows: Rows, y: np.ndarray, w: np.ndarray, coverage: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Predictions and margins for checked rows. y, or w, is empty if there is none."""
        whole, joins = Piece.of(rows, y, w, coverage), {}
        with self._lock:
            learner = self._learner
            if not learner.columns.are(rows):
                learner.columns.check(rows)
                joins = dict(learner.columns.growth(rows, y, w))
            walked = walk(learner, learner, whole, joins, self._allocate)
            if walked is not learner:
                self._current = walked
        return whole.predictions, whole.margins

    @property
    def _learner(self) -> Learner:
        if self._current is None:
            with self._lock:
                self._current = self._current or self._allocate(Columns())
        return self._current

    def _allocate(self, columns: Columns) -> Learner:
        if (inputs := len(columns.inputs)) > self._max_inputs:
            raise InputError(
                f"{type(self).__name__} takes at most {self._max_inputs:,} inputs, "
                f"and these columns give {inputs:,}"
            )
        given_rate = self._options.get("learning_rate") is not None
        stream = new_stream(columns.kinds, self._options["scale"], given_rate, self._long_tails)
        return Learner(columns, stream, self._new_state(columns), self._kernel())

    def _snapshot(self) -> Snapshot:
        description = {
            "class": type(self).__name__,
            "options": describe_options(self._options),
            "columns": self._learner.columns.describe(),
        }
        return Snapshot(description, self._learner.copy_arrays())

    @classmethod
    def _restore(cls, snapshot: Snapshot, revive: Reviver) -> Self:
        model = cls(**revive.options(snapshot.description["options"]))
        model._take_on(snapshot)
        return model

    def _take_on(self, snapshot: Snapshot) -> None:
        learner = self._allocate(Columns.from_description(snapshot.description["columns"]))
        learner.fill(snapshot.arrays)
        self._check_state(learner.state)
        self._current = learner

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            return {"options": self._options, "snapshot": tuple(self._snapshot())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        type(self).__init__(self, **state["options"])
        self._take_on(Snapshot(*state["snapshot"]))

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            return f"<array {value.shape}>" if isinstance(value, np.ndarray) else repr(value)

        options = ", ".join(f"{name}={show(value)}" for name, value in self._options.items())
        return f"{type(self).__name__}({options})"
