"""The recent past of a signal, and the rows of lagged values that a model is given."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from adaptree.core.columns import Columns
from adaptree.core.driver import Feedback
from adaptree.core.encoding import CATEGORY, NUMBER
from adaptree.core.errors import InputError
from adaptree.core.learner import Allocate, Learner, Piece
from adaptree.core.rows import NOTHING, Name, Rows, read_row, read_rows

LAGGED_KINDS = (NUMBER, CATEGORY)  # A date's past follows from its present.


class Layout(NamedTuple):
    """The model's columns: the target's lags, then each input followed by its lags."""

    columns: Columns
    offsets: np.ndarray  # Where each input's value lies in a flat window of rows, oldest first.


class DelayLine(NamedTuple):
    """Never changed in place, so that a call is undone by keeping the old one."""

    columns: Columns  # Those of the user's inputs.
    layout: Layout
    targets: np.ndarray  # (target_lags,), the latest first.
    inputs: np.ndarray  # (input_lags, columns), the latest last.

    @classmethod
    def empty(cls, columns: Columns, target_lags: int, input_lags: int) -> "DelayLine":
        layout = _lay_out(columns.names, columns.kinds, target_lags, input_lags)
        inputs = np.full((input_lags, len(columns.names)), np.nan)
        return cls(columns, layout, np.full(target_lags, np.nan), inputs)

    def joins(self, rows: Rows) -> dict[int, Columns]:
        """The rows at which inputs join. One has a past from its first value on, learned or not."""
        return dict(self.columns.growth(rows, np.zeros(len(rows.values)), NOTHING))

    def widen(self, columns: Columns) -> "DelayLine":
        wider = self.empty(columns, len(self.targets), len(self.inputs))
        wider.inputs[:, : self.inputs.shape[1]] = self.inputs
        return wider._replace(targets=self.targets)

    def unroll(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The model's rows with a spare one at the end, and the inputs' past after them.

        Of the target's lags only the first row is filled: the kernel does the rest.
        """
        count, lags = len(rows.values), len(self.targets)
        signal = np.concatenate([self.inputs, self.columns.arrange(rows)])
        windows = np.arange(count)[:, None] * signal.shape[1]
        X = np.empty((count + 1, len(self.layout.columns.names)))
        X[0, :lags] = self.targets
        X[:count, lags:] = signal.take(windows + self.layout.offsets)
        return X, signal[count:].copy()


class Position(NamedTuple):
    """A learner behind its delay line, which `walk` takes as it does a plain one."""

    line: DelayLine
    learner: Learner

    def fed(self, piece: Piece) -> "Position":
        (X, inputs), lags = self.line.unroll(piece.rows), len(self.line.targets)
        self.learner.run(X, piece, Feedback(X, lags))
        line = DelayLine(self.line.columns, self.line.layout, X[-1, :lags].copy(), inputs)
        return Position(line, self.learner)

    def widened(self, columns: Columns, allocate: Allocate) -> "Position":
        line = self.line.widen(columns)
        return Position(line, self.learner.widened(line.layout.columns, allocate))


@lru_cache(maxsize=64)  # The models of a fleet then share one layout.
def _lay_out(
    names: tuple[Name, ...], kinds: tuple[int, ...], target_lags: int, input_lags: int
) -> Layout:
    lagged = {f"target[t-{lag}]": NUMBER for lag in range(1, target_lags + 1)}
    offsets = []
    for place, (name, kind) in enumerate(zip(names, kinds, strict=True)):
        stem = "input target" if name == "target" else name if isinstance(name, str) else f"x{name}"
        for lag in range(1 + input_lags if kind in LAGGED_KINDS else 1):
            label = f"{stem}[t-{lag}]" if lag else stem
            if label in lagged:
                raise InputError(f"two lags would be called {label!r}: rename it", column=name)
            lagged[label] = kind
            offsets.append((input_lags - lag) * len(names) + place)
    return Layout(Columns(tuple(lagged), tuple(lagged.values())), np.array(offsets, np.int64))


def read_signal(X: Any, count: int | None = None) -> Rows:
    """As `read_rows`, but a flat sequence is one input, and None is `count` rows of no inputs."""
    if X is None:
        if count is None:
            raise InputError("X is None, so the number of rows is unknown: use forecast(steps=...)")
        return Rows((), (), np.empty((count, 0)), False)
    return read_rows({0: X})._replace(by_position=True) if _is_flat(X) else read_rows(X)


def read_sample(x: Any) -> Rows:
    """As `read_row`, but a lone value is one input, and None is no inputs."""
    if isinstance(x, np.ndarray) and x.ndim == 0:
        x = x[()]
    return read_row({} if x is None else [x] if _is_value(x) else x)


def _is_flat(X: Any) -> bool:
    if isinstance(X, Rows):
        return False
    if isinstance(X, list | tuple | range):
        return len(X) > 0 and _is_value(X[0])
    if isinstance(X, np.ndarray):
        return X.ndim == 1 and not X.dtype.names
    return hasattr(X, "to_numpy") and not hasattr(X, "columns")  # A series of any library.


def _is_value(x: Any) -> bool:
    return isinstance(x, str) or not hasattr(x, "__len__")
