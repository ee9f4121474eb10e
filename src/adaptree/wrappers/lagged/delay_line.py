"""The recent past of a signal, and the rows of lagged values that a model is given."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from adaptree.errors import InputError
from adaptree.inputs.columns import Columns
from adaptree.inputs.kinds import CATEGORY, NUMBER
from adaptree.inputs.rows import Name, Rows

LAGGED_KINDS = (NUMBER, CATEGORY)  # A date's past follows from its present.


Lags = tuple[int, ...]  # Rising, and all above 0.


class LagLayout(NamedTuple):
    """The model's columns: the target's lags, then each input followed by its lags."""

    columns: Columns
    offsets: np.ndarray  # Where each input's value lies in a flat window of rows, oldest first.
    target_places: np.ndarray  # Likewise for the target, in the line.
    target_lags: Lags
    input_lags: Lags
    near: int  # How many of the target's lags are 1, 2, 3 and so on. The kernel fills in those.


class DelayLine(NamedTuple):
    """Never changed in place, so that a call is undone by keeping the old one."""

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
        return self

    def widen(self, columns: Columns) -> "DelayLine":
        wider = self.empty(columns, self.layout.target_lags, self.layout.input_lags)
        wider.inputs[:, : self.inputs.shape[1]] = self.inputs
        return wider._replace(targets=self.targets)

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

    def moved_on(self, values: Sequence[float], target: float) -> "DelayLine":
        columns, layout, before, inputs = self
        if len(targets := before.copy()):
            targets[0], targets[1:] = target, before[:-1]
        if len(inputs):
            inputs = np.concatenate((inputs[1:], [values]))
        return DelayLine(columns, layout, targets, inputs)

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
