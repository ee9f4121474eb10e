"""A model of a signal, whose inputs are the recent past."""

import copy
import math
from collections.abc import Sized
from typing import Any, Self

import numpy as np

from adaptree.core.columns import Columns
from adaptree.core.errors import InputError, RowError, check_integer, check_number
from adaptree.core.insight import LocalModel
from adaptree.core.learner import Piece
from adaptree.core.model import Model
from adaptree.core.rows import NOTHING, Name, Rows, read_numbers, read_outcome, read_weights
from adaptree.core.saving import Arrays, Reviver, Snapshot
from adaptree.core.walk import walk
from adaptree.lagged.delay_line import DelayLine, Position, read_sample, read_signal
from adaptree.wrapper import Undo, Wrapper, back_up, check_model, fill, may_refuse

MAX_LAGS = 10_000
MAX_STEPS = 10**9
CELLS_PER_CALL = 1 << 17  # Lagged rows are built a block at a time, which stays in the cache.
_LINE_ARRAYS = ("line.targets", "line.inputs")


class Lagged(Wrapper):
    """Predicts y[t] from y[t-1], ..., y[t-target_lags] and x[t], ..., x[t-input_lags].

    Each row is the next step in time, within a call and from one call to the next. X may also be
    a flat sequence, for one input, or None, for none. Where a target is missing, its prediction
    takes its place among the lags. A row of weight 0 moves time on, and teaches nothing.

    `model` gives the kind and the options of the model to use; None means `Forest()`.

    >>> wave = np.sin(np.arange(5003) / 3)
    >>> signal = Lagged(target_lags=4)
    >>> signal.learn(None, wave[:5000])
    >>> np.allclose(signal.forecast(steps=3), wave[5000:], atol=0.05)
    True
    """

    def __init__(
        self, model: Model | None = None, *, target_lags: int = 1, input_lags: int = 0
    ) -> None:
        model = check_model(model, Model)
        if model.rows_seen:
            raise ValueError("model has already learned without these lags: pass model.clone()")
        target_lags = check_integer("target_lags", target_lags, 0, MAX_LAGS)
        input_lags = check_integer("input_lags", input_lags, 0, MAX_LAGS)
        super().__init__(model.clone(), target_lags=target_lags, input_lags=input_lags)
        self._line = DelayLine.empty(Columns(), target_lags, input_lags)
        self._model._current = self._model._allocate(self._line.layout.columns)

    @property
    def target_lags(self) -> int:
        return self._options["target_lags"]

    @property
    def input_lags(self) -> int:
        return self._options["input_lags"]

    def predict_one(self, x: Any = None) -> float:
        """Predict the next target, given the inputs at that step. This changes nothing."""
        return self._advance_one(x, NOTHING, NOTHING)

    def learn_one(self, x: Any, y: float, w: float = 1.0) -> None:
        """Learn from the next step. For a step with no target, use `learn([x], [None])`."""
        self._advance_one(x, *read_outcome(y, w))

    def predict(self, X: Any, y: Any = None) -> np.ndarray:
        """Predict the next steps. This changes nothing.

        Given their targets `y`, each is predicted one step ahead. Without, it is a `forecast`.
        """
        return self._predict(X, y, 0.0)[0]

    def forecast(self, steps: int | None = None, *, X: Any = None) -> np.ndarray:
        """Run freely for `steps` steps, or along the future inputs `X`. This changes nothing."""
        if (steps is None) == (X is None):
            raise ValueError("give either steps, or the future inputs X")
        if X is None:
            if names := ", ".join(map(repr, self.columns)):
                raise ValueError(f"this model has inputs ({names}): pass their future values as X")
            X = read_signal(None, check_integer("steps", steps, 0, MAX_STEPS))
        return self.predict(X)

    def learn(self, X: Any, y: Any, w: Any = None) -> None:
        """Learn from each step in turn. Steps whose target is missing are counted as skipped."""
        self.run(X, y, w)

    def run(self, X: Any, y: Any, w: Any = None) -> np.ndarray:
        """Predict each step and then learn from it. Returns the predictions."""
        return self._advance(*self._read(X, y, w))[0]

    def predict_interval(
        self, X: Any, coverage: float = 0.9, *, y: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper bounds around `predict(X, y)`. They widen along a free run."""
        predictions, margins = self._predict(X, y, check_number("coverage", coverage, 0, 1))
        return predictions - margins, predictions + margins

    def run_interval(
        self, X: Any, y: Any, w: Any = None, *, coverage: float = 0.9
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `run`, with each step's interval: returns the predictions, lower and upper bounds."""
        coverage = check_number("coverage", coverage, 0, 1)
        predictions, margins = self._advance(*self._read(X, y, w), coverage)
        return predictions, predictions - margins, predictions + margins

    @property
    def columns(self) -> dict[Name, str]:
        """Each input column's kind. `model.columns` has the lagged ones."""
        described = self._line.columns.describe()
        return dict(zip(described["names"], described["kinds"], strict=True))

    @property
    def inputs(self) -> tuple[Name, ...]:
        """The numbers that the lags turn into, in the order of the model's coefficients."""
        return self._model.inputs

    @property
    def rows_seen(self) -> int:
        """How many steps were learned from."""
        return self._model.rows_seen

    @property
    def rows_skipped(self) -> int:
        """How many steps had no target."""
        return self._model.rows_skipped

    @property
    def recent_error(self) -> float | None:
        """The root mean square one-step error of about the last 1,000 steps."""
        return self._model.recent_error

    def importance(self) -> dict[Name, float]:
        """Each lag's share of the influence on predictions, the largest first."""
        return self._model.importance()

    def local_model(self, x: Any = None) -> LocalModel:
        """The linear model of the lags that agrees with this one at the next step."""
        row = read_sample(x)
        with self._lock:
            self._line.columns.check(row)
            lagged, values = self._line.layout.columns, self._line.unroll(row)[0][:1]
            return self._model.local_model(Rows(lagged.names, lagged.kinds, values, False))

    @staticmethod
    def _read(X: Any, y: Any, w: Any) -> tuple[Rows, np.ndarray, np.ndarray]:
        rows = read_signal(X, len(y) if isinstance(y, Sized) else 0)
        count = len(rows.values)
        return rows, read_numbers(y, "target", count), read_weights(w, count)

    def _predict(self, X: Any, y: Any, coverage: float) -> tuple[np.ndarray, np.ndarray]:
        if y is None:
            return self._advance(read_signal(X), NOTHING, NOTHING, coverage)
        return self._preview(*self._read(X, y, None)[:2], coverage)

    def _advance_one(self, x: Any, y: np.ndarray, w: np.ndarray) -> float:
        try:
            return self._advance(read_sample(x), y, w)[0].item()
        except RowError as error:
            raise error.at(None) from None

    def _advance(
        self, rows: Rows, y: np.ndarray, w: np.ndarray, coverage: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `Model._advance`. With no y, it is a free run."""
        with self._lock, self._model._lock:
            if not len(y):
                predictions, margins = self._preview(rows, NOTHING, coverage)
                if len(margins) > 1:
                    margins *= self._error_growth(rows, predictions)
                return predictions, margins
            self._line.columns.check(rows)
            joins = {} if self._line.columns.are(rows) else self._line.joins(rows)
            whole = Piece.of(rows, y, w, coverage)
            self._move_to(self._walk(whole, joins))
        return whole.predictions, whole.margins

    def _preview(self, rows: Rows, y: np.ndarray, coverage: float) -> tuple[np.ndarray, np.ndarray]:
        """Walk the rows with weights of 0, and stay at the present step."""
        whole = Piece.of(rows, y, np.zeros(len(y)), coverage)
        with self._lock, self._model._lock:
            self._line.columns.check(rows)
            self._walk(whole, {})
        return whole.predictions, whole.margins

    def _walk(self, whole: Piece, joins: dict[int, Columns]) -> Position:
        line, learner = position = self._position()
        inputs = len(line.columns.names) + len(whole.rows.names)
        widest = 1 + len(line.targets) + (1 + len(line.inputs)) * inputs
        rows_per_call = math.ceil(CELLS_PER_CALL / widest)
        return walk(position, learner, whole, joins, self._model._allocate, rows_per_call)

    def _position(self) -> Position:
        """The line and the model's arrays, once sure that they fit the rows that the line makes."""
        learner, lagged = self._model._learner, self._line.layout.columns
        if (learner.columns.names, learner.columns.kinds) != (lagged.names, lagged.kinds):
            raise InputError("the inner model has learned columns that are not these lags")
        return Position(self._line, learner)

    def _move_to(self, position: Position) -> None:
        self._line, self._model._current = position

    def _widen(self, columns: Columns) -> None:
        self._move_to(self._position().widened(columns, self._model._allocate))

    def _error_growth(self, rows: Rows, free_run: np.ndarray) -> np.ndarray:
        """Each step's error in a free run, in one-step errors.

        It takes every step's error to carry on as the first step's does, as in a linear system.
        """
        y, nudge = np.full(len(free_run), np.nan), self.recent_error or 1.0
        y[0] = free_run[0] + nudge
        response = (self._preview(rows, y, 0.0)[0] - free_run) / nudge
        response[0] = 1.0
        return np.hypot.accumulate(response)

    def _may_refuse(self, rows: Rows) -> bool:
        return may_refuse(self._model, self._line.columns, rows)

    def _back_up(self) -> Undo:
        with self._lock:
            line, undo_model = self._line, back_up(self._model)

        def undo() -> None:
            with self._lock:
                undo_model()
                self._line = line

        return undo

    def _snapshot(self) -> Snapshot:
        with self._model._lock:
            model, arrays = self._model._snapshot()
        line = self._line
        description = {
            "class": "Lagged",
            "options": self.options,
            "columns": line.columns.describe(),
            "model": model,
        }
        past = dict(zip(_LINE_ARRAYS, (line.targets.copy(), line.inputs.copy()), strict=True))
        return Snapshot(description, arrays | past)

    @classmethod
    def _restore(cls, snapshot: Snapshot, revive: Reviver) -> Self:
        description = snapshot.description
        arrays = {name: a for name, a in snapshot.arrays.items() if name not in _LINE_ARRAYS}
        model = check_model(revive.model(Snapshot(description["model"], arrays)), Model)
        signal = cls(model.clone(), **description["options"])
        signal._widen(Columns.from_description(description["columns"]))
        signal._fill(snapshot.arrays)
        return signal

    def _fill(self, saved: Arrays) -> None:
        """Take on the arrays of a snapshot with the same columns, once sure of their shapes."""
        arrays, line = dict(saved), self._line
        targets, inputs = (np.array(arrays.pop(name), np.float64) for name in _LINE_ARRAYS)
        if (targets.shape, inputs.shape) != (line.targets.shape, line.inputs.shape):
            raise ValueError("its delay line does not fit its lags and columns")
        fill(self._model, arrays)
        self._line = line._replace(targets=targets, inputs=inputs)

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            return super().__getstate__() | {"_model": copy.deepcopy(self._model)}
