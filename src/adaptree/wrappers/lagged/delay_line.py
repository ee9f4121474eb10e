"""The recent past of a signal, and the rows of lagged values that a model is given."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from adaptree.errors import InputError
from adaptree.inputs.columns import Columns
from adaptree.inputs.kinds import CATEGORY, NUMBER
from adaptree.inputs.rows import Name, Rows

LAGGED_KINDS = (NUMBER, CATEGORY)  # A date's past follows from its present.


class LagLayout(NamedTuple):
    """The model's columns: the target's lags, then each input followed by its lags."""

    columns: Columns
    offsets: np.ndarray  # Where each input's value lies in a flat window of rows, oldest first.


class DelayLine(NamedTuple):
    """Never changed in place, so that a call is undone by keeping the old one."""

    columns: Columns  # Those of the user's inputs.
    layout: LagLayout
    targets: np.ndarray  # (target_lags,), the latest first.
    inputs: np.ndarray  # (input_lags, columns), the latest last.

    @classmethod
    def empty(cls, columns: Columns, target_lags: int, input_lags: int) -> "DelayLine":
        layout = _lay_out(columns.names, columns.kinds, target_lags, input_lags)
        inputs = np.full((input_lags, len(columns.names)), np.nan)
        return cls(columns, layout, np.full(target_lags, np.nan), inputs)

    def __deepcopy__(self, _: Any) -> "DelayLine":
        return self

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


@lru_cache(maxsize=64)  # The models of a fleet then share one layout.
def _lay_out(
    names: tuple[Name, ...], kinds: tuple[int, ...], target_lags: int, input_lags: int
) -> LagLayout:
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
    return LagLayout(Columns(tuple(lagged), tuple(lagged.values())), np.array(offsets, np.int64))
