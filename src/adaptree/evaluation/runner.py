"""The loops over a table's rows: test-then-train, and prediction alone."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from adaptree.base.estimator import interval_levels
from adaptree.base.protocol import Batch
from adaptree.errors import InputError, RowError
from adaptree.evaluation.chunks import Chunk
from adaptree.evaluation.models import is_keyed
from adaptree.evaluation.scores import Scores
from adaptree.inputs.rows import NOTHING, read_weights
from adaptree.tables import key_text

# Calls to the model are kept to about this long, so that a signal is answered soon.
STEP_SECONDS = 0.25
MIN_STEP_ROWS = 1024

Bounds = tuple[np.ndarray, np.ndarray]
Watcher = Callable[[np.ndarray, np.ndarray, Any, np.ndarray], None]


class Outcome(NamedTuple):
    chunk: Chunk
    predictions: np.ndarray
    bounds: Bounds | None

    def frame(self) -> pl.DataFrame:
        columns = {"prediction": self.predictions, "actual": self.chunk.y}
        columns |= dict(zip(("lower", "upper"), self.bounds or (), strict=False))
        frame = pl.DataFrame(columns, nan_to_null=True)
        return frame if self.chunk.keys is None else frame.with_columns(key=self.chunk.keys)


class Runner:
    """Drives a model or a wrapper. With a `coverage`, each prediction comes with its interval.

    `watch` is given the targets, predictions, bounds and errors of the rows that are learned.
    """

    def __init__(
        self, model: Any, coverage: float | None = None, watch: Watcher | None = None
    ) -> None:
        self.model, self.coverage, self._watch = model, coverage, watch
        self.scores = Scores()
        self.seconds = 0.0  # Spent in the model.
        self._step_rows = MIN_STEP_ROWS
        self._running_freely = False
        keys = dict.fromkeys(model if is_keyed(model) else ())
        self._respelled_keys = {text: key for key in keys if (text := key_text(key)) not in keys}

    def run(self, chunk: Chunk) -> Iterator[Outcome]:
        """Predict each row and then learn it. A bad row raises, once all above it are done."""
        for outcome in self._in_steps(chunk, self._run):
            self._score(outcome)
            yield outcome

    def learn(self, chunk: Chunk) -> None:
        """As `run`, for the scores alone."""
        for _ in self.run(chunk):
            pass

    def predict(self, chunk: Chunk) -> Iterator[Outcome]:
        """Predict without learning. A lagged model moves on in time."""
        if not self.model.sequential:
            return self._in_steps(chunk, self._predict)
        chunk = replace(chunk, w=np.zeros(len(chunk)))
        known = int(np.max(np.flatnonzero(~np.isnan(chunk.y)), initial=-1)) + 1
        self._running_freely &= not known
        return chain(self._in_steps(chunk[:known], self._run), self._run_freely(chunk[known:]))

    def _run_freely(self, chunk: Chunk) -> Iterator[Outcome]:
        """Rows after the last known target, along which the interval widens."""

        def call(step: Chunk) -> Outcome:
            bounds = self._predict(step).bounds if self.coverage else None
            if bounds and self._running_freely:  # The model no longer knows how far it has run.
                bounds = np.full(len(step), -np.inf), np.full(len(step), np.inf)
            outcome = self._run(step)._replace(bounds=bounds)
            self._running_freely = True
            return outcome

        self._step_rows = max(self._step_rows, len(chunk))
        yield from self._in_steps(chunk, call)

    def _batch(self, chunk: Chunk, learning: bool) -> Batch:
        weights = read_weights(chunk.w, len(chunk))
        levels = interval_levels(self.coverage) if self.coverage else NOTHING
        y = np.ascontiguousarray(chunk.y) if learning else NOTHING
        return Batch(chunk.X, y, weights, learning, levels, keys=self._keys(chunk))

    def _advance(self, chunk: Chunk, learning: bool) -> Outcome:
        predictions, quantiles = self.model.advance(self._batch(chunk, learning))
        return Outcome(chunk, predictions, tuple(quantiles.T) or None)

    def _run(self, chunk: Chunk) -> Outcome:
        return self._advance(chunk, learning=True)

    def _predict(self, chunk: Chunk) -> Outcome:
        return self._advance(chunk, learning=False)

    def _keys(self, chunk: Chunk) -> Any:
        if chunk.keys is None:
            return None
        if chunk.keys.has_nulls():
            raise InputError("the key is missing", chunk.keys.is_null().arg_true()[0])
        if self._respelled_keys:  # Such as integers, which in a file are text.
            return [self._respelled_keys.get(key, key) for key in chunk.keys]
        return chunk.keys

    def _in_steps(self, chunk: Chunk, call: Callable[[Chunk], Outcome]) -> Iterator[Outcome]:
        failure = None
        while chunk:
            step, start = chunk[: self._step_rows], time.perf_counter()
            try:
                outcome = call(step)
            except RowError as error:
                # The model is as it was, so the rows above the bad one can be given again.
                column = "" if error.column is None else f", column {error.column!r}"
                failure = f"{step.place(step.lines[error.row or 0])}{column}: {error.problem}."
                chunk = step[: error.row or 0]
                continue
            seconds = time.perf_counter() - start
            self.seconds += seconds
            self._step_rows = max(int(len(step) * STEP_SECONDS / (seconds + 1e-6)), MIN_STEP_ROWS)
            chunk = chunk[len(step) :]
            yield outcome
        if failure:
            raise ValueError(failure)

    def _score(self, outcome: Outcome) -> None:
        chunk, predictions, bounds = outcome
        y, keys = chunk.y, chunk.keys
        learned = ~np.isnan(y) if chunk.w is None else ~np.isnan(y) & (chunk.w > 0)
        if not learned.all():
            self.scores.skipped += int(np.sum(~learned))
            y, predictions = y[learned], predictions[learned]
            keys = None if keys is None else keys.filter(learned)
            bounds = bounds and (bounds[0][learned], bounds[1][learned])
        errors = self.scores.update(y, predictions, keys)
        if bounds:
            self.scores.update_coverage(y, *bounds)
        if self._watch:
            self._watch(y, predictions, bounds, errors)
