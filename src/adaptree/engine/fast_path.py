"""The fast path for one row in the columns that a model knows.

It only ever succeeds or declines. Whatever it declines takes the full way, which handles every
kind of input and says what is wrong.
"""

import struct
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from adaptree.engine.encoding import spell_label
from adaptree.engine.loop import NO_FEEDBACK, Call
from adaptree.engine.state import Engine
from adaptree.inputs.cells import PLAIN_NUMBERS
from adaptree.inputs.kinds import CATEGORY
from adaptree.inputs.rows import NOTHING
from adaptree.simd.pinning import Pinned

_LARGEST = 1e38  # It keeps out infinity, and is in the range of every type of float.
_NO_QUANTILES = np.empty((1, 0))


class FastPath:
    """The kernel, bound to one engine and to a buffer for a row and its results."""

    def __init__(self, engine: Engine) -> None:
        kinds, self._read = engine.columns.kinds, engine.columns.reader.read
        places = [place for place, kind in enumerate(kinds) if kind == CATEGORY]
        self._categories = list(zip(places, engine.loop.categories, strict=True))
        self._lowest, self._highest = (
            max(engine.loop.lowest, -_LARGEST),
            min(engine.loop.highest, _LARGEST),
        )
        buffer = np.zeros(len(kinds) + 3)
        (y, delay, prediction), X = buffer[:3, None], buffer[None, 3:]
        self._write = partial(struct.Struct(f"2d8x{len(kinds)}d").pack_into, buffer.data, 0)
        self._prediction = prediction.data
        after = NOTHING, delay, NOTHING, prediction, _NO_QUANTILES, NO_FEEDBACK
        calls = [Pinned(Call(X, targets, *after)) for targets in (NOTHING, y)]
        entry = engine.kernel.entry(engine.pinned, calls[0])
        self._predict, self._learn = (partial(entry, engine.pinned, call) for call in calls)

    def predict(self, x: Any, delay: Any) -> float | None:
        if delay is not None and not (type(delay) in (int, float) and delay >= 0):
            return None
        if (cells := self._read(x)) is None:
            return None
        self._write(0.0, delay or 0.0, *(self._spell(cells) if self._categories else cells))
        return self._prediction[0] if self._predict() < 0 else None

    def learn(self, x: Any, y: Any) -> bool:
        usable = type(y) in PLAIN_NUMBERS and self._lowest <= y <= self._highest
        if not usable or (cells := self._read(x)) is None:
            return False
        self._write(y, 0.0, *(self._spell(cells) if self._categories else cells))
        return self._learn() < 0

    def _spell(self, cells: Sequence[float]) -> Sequence[float]:
        for place, table in self._categories:
            if cells[place] % 1 > 0:
                cells = [*cells[:place], spell_label(table, cells[place]), *cells[place + 1 :]]
        return cells
