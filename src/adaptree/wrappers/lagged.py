"""Signals: a tapped delay line in front of any model, which makes it a NARX model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from adaptree.base.inspection import LocalModel
from adaptree.base.model import Model
from adaptree.base.pieces import ROWS_PER_CALL, in_pieces
from adaptree.base.protocol import Batch, Result
from adaptree.base.wrapper import Wrapper, check_model
from adaptree.engine.loop import Feedback
from adaptree.errors import InputError, RowError, check_integer
from adaptree.inputs.cells import PLAIN_NUMBERS
from adaptree.inputs.columns import NO_COLUMNS, Columns
from adaptree.inputs.kinds import CATEGORY, NUMBER
from adaptree.inputs.rows import NOTHING, Name, Rows
from adaptree.inputs.signals import read_signal
from adaptree.storage.snapshots import Snapshot

MAX_LAGS = 10_000
MAX_STEPS = 10**9
LONGEST_GAP = 10_000  # Steps of a delay that are run through. Past them, intervals are unbounded.
CELLS_PER_CALL = 1 << 17  # Lagged rows are built a block at a time, which stays in the cache.

LAGGED_KINDS = (NUMBER, CATEGORY)  # A date's lags would add nothing to it.


Lags = tuple[int, ...]  # Ascending, and all above 0.


class Lagged(Wrapper):
    """Predicts y[t] from y[t-1], ..., y[t-target_lags] and x[t], ..., x[t-input_lags].

    Each row is the next step in time, within a call and from one call to the next. X may also be
    a flat sequence, for one input, or None, for none. Where a target is missing, its prediction
    takes its place among the lags. So `predict(X, y)` predicts each row one step ahead, and
    `predict(X)` is a `forecast`. A row of weight 0 moves time on, and teaches nothing.

    Either option may be a list of lags, such as [1, 2, 24, 168]. The model always sees x[t].
    `model` gives the kind and the options of the model to use; None means `Forest()`.

    >>> wave = np.sin(np.arange(5003) / 3)
    >>> signal = Lagged(target_lags=4)
    >>> signal.learn(None, wave[:5000])
    >>> np.allclose(signal.forecast(steps=3), wave[5000:], atol=0.05)
    True
    """

    sequential = True
    _model_prefix = ""

    def __init__(
        self,
        model: Model | None = None,
        *,
        target_lags: int | Sequence[int] = 1,
        input_lags: int | Sequence[int] = 0,
    ) -> None:
        model = check_model(model, Model)
        if model.rows_seen:
            raise ValueError("model has already learned without these lags: pass model.clone()")
        target_lags = _check_lags("target_lags", target_lags, 1)
        input_lags = _check_lags("input_lags", input_lags, 0)
        super().__init__(model.clone(), target_lags=target_lags, input_lags=input_lags)
        self._line = DelayLine.empty(NO_COLUMNS, _each(target_lags), _each(input_lags))
        self._model.widen(self._line.layout.columns)

    def predict_one(self, x: Any = None, *, delay: float | None = None) -> float:
        with self._lock:
            line = self._line
            at_once = delay is None or (type(delay) is int and delay == 0)
            if at_once and (values := line.read(x)) is not None:
                found = self._model.predict_cells(line.layout.columns, line.next_row(values))
                if found is not None:
                    return found
            return super().predict_one(x, delay=delay)

    def learn_one(self, x: Any, y: float, w: float = 1.0) -> None:
        with self._lock:
            line = self._line
            values = line.read(x) if type(w) in PLAIN_NUMBERS and w == 1 else None
            columns = line.layout.columns
            if values is not None and self._model.learn_cells(columns, line.next_row(values), y):
                line.shift(values, y)
            else:
                super().learn_one(x, y, w)

    def forecast(self, steps: int | None = None, *, X: Any = None) -> np.ndarray:
        """Run freely for `steps` steps, or along the future inputs `X`. This changes nothing."""
        if (steps is None) == (X is None):
            raise ValueError("give either steps, or the future inputs X")
        if X is None:
            if names := ", ".join(map(repr, self.columns)):
                raise ValueError(f"this model has inputs ({names}): pass their future values as X")
            X = read_signal(None, check_integer("steps", steps, 0, MAX_STEPS))
        return self.predict(X)

    @property
    def columns(self) -> dict[Name, str]:
        """Each input column's kind. `model.columns` has the lagged ones."""
        return self._line.columns.kind_names

    def local_model(self, x: Any = None) -> LocalModel:
        """The linear model of the lags that agrees with this one at the next step."""
        row = self._read_one(x)
        with self._lock:
            self._line.columns.check(row)
            values = self._line.unroll(row)[0][:1]
            return self._model.local_model(self._line.layout.columns.rows(values))

    def advance(self, batch: Batch) -> Result:
        with self._lock:
            self._line.columns.check(batch.rows)
            if batch.learning:
                return self._in_pieces(batch, self._line.columns.growth(batch.rows))
            return self._look_ahead(batch)

    def _look_ahead(self, batch: Batch) -> Result:
        """Each row is the step after the one before, or a later one if its delay says so."""
        places, steps = np.arange(len(batch)), batch.but(delays=NOTHING)
        if batch.delays.any():
            gaps = np.maximum.accumulate(np.maximum(batch.delays - places, 0))
            places += np.minimum(gaps, LONGEST_GAP).astype(int)
            values = np.full((places[-1] + 1, len(batch.rows.names)), np.nan)
            values[places] = batch.rows.values
            steps = Batch(batch.rows._replace(values=values), levels=batch.levels)
            if len(batch.targets):
                steps.targets = np.full(len(values), np.nan)
                steps.targets[places] = batch.targets
        result = self._preview(steps)
        if len(steps) > 1 and len(batch.levels) and not len(batch.targets):
            centres, growth = result.predictions[:, None], self._error_growth(steps, result)
            result.quantiles[:] = centres + (result.quantiles - centres) * growth[:, None]
        result = result.take(places)
        if batch.delays.any():
            longest = 0 if len(batch.targets) else LONGEST_GAP  # Errors grow only in a free run.
            result.quantiles[gaps > longest] = np.copysign(np.inf, batch.levels - 0.5)
        return result._replace(quantiles=result.quantiles.clip(*self._model.target_range))

    def _preview(self, batch: Batch) -> Result:
        """Go along the rows with weights of 0, and then back to the present step."""
        line = self._line
        try:
            return self._in_pieces(batch.but(weights=np.zeros(len(batch.targets))), {})
        finally:
            self._line = line

    def _in_pieces(self, batch: Batch, joins: dict[int, Columns]) -> Result:
        line = self._line
        inputs = len(line.columns.names) + len(batch.rows.names)
        widest = 1 + len(line.layout.target_lags) + (1 + len(line.layout.input_lags)) * inputs
        size = min(math.ceil(CELLS_PER_CALL / widest), ROWS_PER_CALL)
        return in_pieces(self, batch, self._advance_known, joins, self._may_fail(batch), size)

    def _advance_known(self, batch: Batch) -> Result:
        line, lags = self._line, self._line.layout.near
        X, inputs = line.unroll(batch.rows)
        if lags < len(line.targets):
            return self._advance_with_far_lags(batch, X, inputs)
        rows = line.layout.columns.rows(X[:-1])
        result = self._model.advance(batch.but(rows=rows, feedback=Feedback(X, lags)))
        self._line = DelayLine(line.columns, line.layout, X[-1, :lags].copy(), inputs)
        return result

    def _advance_with_far_lags(self, batch: Batch, X: np.ndarray, inputs: np.ndarray) -> Result:
        """In stretches that end before a far lag reaches a target that is yet to be predicted."""
        line, result, start = self._line, Result.blank(batch), 0
        near, depth = line.layout.near, len(line.targets)
        far = np.array(line.layout.target_lags[near:])
        targets = batch.targets if len(batch.targets) else np.full(len(batch), np.nan)
        signal = np.concatenate([line.targets[::-1], targets])
        missing = np.append(np.flatnonzero(np.isnan(targets)), len(batch))
        fed = X if near else np.empty((len(X), 1))
        while start < len(batch):
            stop = min(missing[missing.searchsorted(start)] + far[0], len(batch))
            part, steps = slice(start, stop), depth + np.arange(start, stop)
            X[part, near : near + len(far)] = signal[steps[:, None] - far]
            rows, feedback = line.layout.columns.rows(X[part]), Feedback(fed[start:], near or 1)
            try:
                stretch = batch.take(part).but(rows=rows, feedback=feedback)
                result.put(part, self._model.advance(stretch))
            except RowError as error:
                raise error.at(start + (error.row or 0)) from None
            signal[steps], start = fed[start + 1 : stop + 1, 0], int(stop)
        self._line = replace(line, targets=signal[::-1][:depth].copy(), inputs=inputs)
        return result

    def _error_growth(self, batch: Batch, free_run: Result) -> np.ndarray:
        """Each step's error in a free run, in one-step errors.

        It sums the squares of the impulse response, which is exact for a linear system.
        """
        y, impulse = np.full(len(batch), np.nan), self.recent_error or 1.0
        first, (lowest, highest) = free_run.predictions[0], self._model.target_range
        impulse = min(impulse, (highest - lowest) / 2)
        impulse *= 1 if first + impulse <= highest else -1
        y[0] = first + impulse
        perturbed = self._preview(batch.but(targets=y, levels=NOTHING))
        response = (perturbed.predictions - free_run.predictions) / impulse
        response[0] = 1.0
        return np.hypot.accumulate(response)

    def may_refuse(self, batch: Batch) -> bool:
        return self._may_fail(batch) or not self._line.columns.fit(batch.rows)

    def _may_fail(self, batch: Batch) -> bool:
        """Whether the model may refuse rows that have the right columns."""
        lagged = self._line.layout.columns
        none = lagged.rows(np.empty((0, len(lagged.names))))
        return self._model.may_refuse(Batch(none, batch.targets))

    def widen(self, columns: Columns) -> None:
        with self._lock:
            line = self._line.widen(columns)
            self._model.widen(line.layout.columns)
            self._line = line

    def snapshot(self) -> Snapshot:
        with self._lock:
            snapshot, line = super().snapshot(), self._line
        snapshot.description["columns"] = line.columns.describe()
        snapshot.arrays["line.targets"] = line.targets.copy()
        snapshot.arrays["line.inputs"] = line.inputs.copy()
        return snapshot

    def restore(self, snapshot: Snapshot) -> None:
        columns = Columns.from_description(snapshot.description["columns"])
        line = DelayLine.empty(columns, _each(self.target_lags), _each(self.input_lags))
        arrays = dict(snapshot.arrays)
        targets, inputs = (np.array(arrays.pop(f"line.{n}"), float) for n in ("targets", "inputs"))
        if (targets.shape, inputs.shape) != (line.targets.shape, line.inputs.shape):
            raise ValueError("its delay line does not fit its lags and columns")
        with self._lock:
            super().restore(snapshot._replace(arrays=arrays))
            if self._model.columns != line.layout.columns.kind_names:
                raise ValueError("its model's columns are not its lags")
            self._line = replace(line, targets=targets, inputs=inputs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """From a pickle of release 0.1, whose inner model has been migrated already."""
        inner, (columns, _, targets, inputs) = state["_model"], state["_line"]
        type(self).__init__(self, inner.clone(), **state["_options"])
        description, arrays, _ = inner.snapshot()
        arrays |= {"line.targets": targets, "line.inputs": inputs}
        self.restore(Snapshot({"model": description, "columns": columns.describe()}, arrays))


def _check_lags(name: str, lags: Any, least: int) -> int | Lags:
    if np.ndim(lags) == 0:
        return check_integer(name, lags, 0, MAX_LAGS)
    return tuple(sorted({check_integer(f"each of {name}", n, least, MAX_LAGS) for n in lags} - {0}))


def _each(lags: int | Lags) -> Lags:
    return tuple(range(1, lags + 1)) if isinstance(lags, int) else lags


@dataclass(frozen=True, slots=True)
class LagLayout:
    """The model's columns: the target's lags, then each input followed by its lags."""

    columns: Columns
    offsets: np.ndarray  # Where each input's value lies in a flat window of rows, oldest first.
    target_places: np.ndarray  # Likewise for the target, in the line.
    target_lags: Lags
    input_lags: Lags
    near: int  # How many of the target's lags are 1, 2, 3 and so on. The kernel fills in those.


@dataclass(slots=True)
class DelayLine:
    """Only `shift` changes it in place, so a batch is undone by keeping the old one."""

    columns: Columns  # Those of the user's inputs.
    layout: LagLayout
    targets: np.ndarray  # As far back as the longest lag, the latest first.
    inputs: np.ndarray  # (longest lag, columns), the latest last.

    @classmethod
    def empty(cls, columns: Columns, target_lags: Lags, input_lags: Lags) -> "DelayLine":
        layout = _lay_out(columns.names, columns.kinds, target_lags, input_lags)
        inputs = np.full((max(input_lags, default=0), len(columns.names)), np.nan)
        return cls(columns, layout, np.full(max(target_lags, default=0), np.nan), inputs)

    def __deepcopy__(self, _: Any) -> "DelayLine":
        return replace(self, targets=self.targets.copy(), inputs=self.inputs.copy())

    def widen(self, columns: Columns) -> "DelayLine":
        wider = self.empty(columns, self.layout.target_lags, self.layout.input_lags)
        wider.inputs[:, : self.inputs.shape[1]] = self.inputs
        return replace(wider, targets=self.targets)

    def read(self, x: Any) -> Sequence[float] | None:
        """A row's values in the order of the columns, if it can take the fast path."""
        return self.columns.reader.read({} if x is None else [x] if type(x) is float else x)

    def next_row(self, values: Sequence[float]) -> list[float]:
        """As `unroll`, for one row."""
        layout, targets = self.layout, self.targets
        if layout.input_lags:
            values = np.concatenate((self.inputs.ravel(), values))[layout.offsets].tolist()
        if layout.near < len(targets):
            targets = targets[layout.target_places]
        return [*targets.tolist(), *values]

    def shift(self, values: Sequence[float], target: float) -> None:
        """Move on by one step."""
        if self.layout.target_lags:
            targets = self.targets
            targets[1:] = targets[:-1]
            targets[0] = target
        if self.layout.input_lags:
            inputs = self.inputs
            inputs[:-1] = inputs[1:]
            inputs[-1] = values

    def unroll(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The model's rows with a spare one at the end, and the inputs' past after them.

        Of the target's lags only the first row is filled.
        """
        count, lags = len(rows.values), len(self.layout.target_lags)
        signal = np.concatenate([self.inputs, self.columns.arrange(rows)])
        windows = np.arange(count)[:, None] * signal.shape[1]
        X = np.empty((count + 1, len(self.layout.columns.names)))
        X[0, :lags] = self.targets[self.layout.target_places]
        X[:count, lags:] = signal.take(windows + self.layout.offsets)
        return X, signal[count:].copy()


@lru_cache(maxsize=64)  # The models of a fleet then share one layout.
def _lay_out(
    names: tuple[Name, ...], kinds: tuple[int, ...], target_lags: Lags, input_lags: Lags
) -> LagLayout:
    lagged = {f"target[t-{lag}]": NUMBER for lag in target_lags}
    offsets, longest = [], max(input_lags, default=0)
    for place, (name, kind) in enumerate(zip(names, kinds, strict=True)):
        stem = "input target" if name == "target" else name if isinstance(name, str) else f"x{name}"
        for lag in (0, *input_lags) if kind in LAGGED_KINDS else (0,):
            label = f"{stem}[t-{lag}]" if lag else stem
            if label in lagged:
                raise InputError(f"two lags would be called {label!r}: rename it", column=name)
            lagged[label] = kind
            offsets.append((longest - lag) * len(names) + place)
    columns = Columns(tuple(lagged), tuple(lagged.values()))
    near = sum(lag == place for place, lag in enumerate(target_lags, 1))
    places = np.array(offsets, np.int64), np.array(target_lags, np.int64) - 1
    return LagLayout(columns, *places, target_lags, input_lags, near)
