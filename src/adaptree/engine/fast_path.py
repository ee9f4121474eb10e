"""The fast path for one row in the columns that a model knows.

It only ever succeeds or declines. Whatever it declines takes the full way, which handles every
kind of input and says what is wrong.
"""

import struct
from collections.abc import Container, Sequence
from functools import partial
from typing import Any

import numpy as np

from adaptree.engine.encoding import spell_label
from adaptree.engine.loop import NO_FEEDBACK, Call
from adaptree.engine.state import Engine
from adaptree.inputs.cells import PLAIN_NUMBERS
from adaptree.inputs.kinds import CATEGORY
from adaptree.inputs.rows import NOTHING, Name
from adaptree.simd.pinning import Pinned

LARGEST = 1e38  # It keeps out infinity, and is in the range of every type of float.
_NO_QUANTILES = np.empty((1, 0))
_Y, _DELAY, _PREDICTION, _FIRST_CELL = range(4)


class FastPath:
    """The kernel, bound to one engine and to a buffer for a row and its results."""

    def __init__(self, engine: Engine, warned: Container[Name]) -> None:
        """`warned` has the columns that need not be checked for unfamiliar values."""
        self._engine, self._warned, self._is_online = engine, warned, False
        self._limits: list[tuple[int, float, float, bool]] | None = None
        self.read = engine.columns.reader.read
        kinds, loop = engine.columns.kinds, engine.loop
        places = [place for place, kind in enumerate(kinds) if kind == CATEGORY]
        self._categories = list(zip(places, loop.categories, strict=True))
        self._lowest, self._highest = max(loop.lowest, -LARGEST), min(loop.highest, LARGEST)
        buffer = np.zeros(_FIRST_CELL + len(kinds))
        (y, delay, prediction), X = buffer[:_FIRST_CELL, None], buffer[None, _FIRST_CELL:]
        self._numbers: Any = buffer.data
        self._write = partial(struct.Struct(f"{len(kinds)}d").pack_into, X.data, 0)
        self._predicted: Sequence[float] | None = None  # The cells, while they are in the buffer.

        def bind(targets: np.ndarray, keeps_guess: bool = False, reuses_guess: bool = False) -> Any:
            results = prediction, _NO_QUANTILES, NO_FEEDBACK, keeps_guess, reuses_guess
            call = Pinned(Call(X, targets, NOTHING, delay, NOTHING, *results))
            return partial(engine.kernel.entry(engine.pinned, call), engine.pinned, call)

        self._predict, self._learn = bind(NOTHING, keeps_guess=True), bind(y)
        self._learn_predicted = bind(y, reuses_guess=True)

    def predict(self, cells: Sequence[float] | None, delay: Any) -> float | None:
        if delay is None:
            delay = 0.0
        elif not (type(delay) in PLAIN_NUMBERS and (0 <= delay < LARGEST or delay == np.inf)):
            return None
        if cells is None or not (self._is_online or self._is_familiar(cells)):
            return None
        self._is_online = False
        self._predicted, self._numbers[_DELAY] = cells, delay
        self._write(*self._spell(cells) if self._categories else cells)
        return self._numbers[_PREDICTION] if self._predict() == -1 else None

    def learn(self, cells: Sequence[float] | None, y: Any) -> bool:
        if cells is None or not (type(y) in PLAIN_NUMBERS and self._lowest <= y <= self._highest):
            return False
        predicted, self._predicted = self._predicted, None
        self._numbers[_Y], self._numbers[_DELAY] = y, 0.0
        self._is_online = predicted is not None  # Such a model soon learns what is unfamiliar.
        if cells == predicted:
            return self._learn_predicted() == -1
        self._write(*self._spell(cells) if self._categories else cells)
        return self._learn() == -1

    def _is_familiar(self, cells: Sequence[float]) -> bool:
        if self._limits is None:
            self._limits = self._engine.familiar().limits(self._warned)
        for place, low, high, is_needed in self._limits:
            if not low <= cells[place] <= high and (is_needed or cells[place] == cells[place]):
                self._limits = None  # They may be out of date.
                return False
        return True

    def _spell(self, cells: Sequence[float]) -> Sequence[float]:
        for place, table in self._categories:
            if cells[place] % 1 > 0:
                cells = [*cells[:place], spell_label(table, cells[place]), *cells[place + 1 :]]
        return cells
