"""The fast path for one row of finite numbers in just the columns that a model knows.

It only ever succeeds or declines. Whatever it declines takes the full way, which handles every
kind of input and says what is wrong.
"""

import math
import struct
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from adaptree.engine.loop import NO_FEEDBACK
from adaptree.engine.state import Engine
from adaptree.inputs.kinds import NUMBER
from adaptree.inputs.rows import NOTHING

_PLAIN = (float, int, np.float32, np.integer)


class FastPath:
    """The kernel, bound to one engine and to a buffer for a row and its results."""

    def __init__(self, engine: Engine) -> None:
        names, width = engine.columns.names, engine.columns.width
        self._count = len(names)
        self._types: tuple[type, ...] = ()
        if set(engine.columns.kinds) != {NUMBER}:
            return
        self._types = (dict, list, tuple, np.ndarray) if width == len(names) else (dict,)
        self._pick = itemgetter(*names) if len(names) > 1 else lambda x: (x[names[0]],)
        buffer = np.zeros(len(names) + 3)
        X, (y, delay, self._prediction) = buffer[None, :-3], buffer[-3:, None]
        self._lowest, self._highest = engine.loop.lowest, engine.loop.highest
        self._write = partial(struct.Struct(f"{len(names) + 2}d").pack_into, buffer.data, 0)
        before = engine.loop, engine.state, X
        after = NOTHING, delay, NOTHING, self._prediction, np.empty((1, 0)), NO_FEEDBACK
        to_predict, to_learn = (*before, NOTHING, *after), (*before, y, *after)
        entry = engine.kernel.entry(*to_learn)
        self._predict, self._learn = lambda: entry(*to_predict), lambda: entry(*to_learn)

    def predict(self, x: Any, delay: Any) -> float | None:
        if delay is not None and not (type(delay) in (int, float) and delay >= 0):
            return None
        taken = self._take(x, 0.0, delay or 0.0)
        return self._prediction.item() if taken and self._predict() < 0 else None

    def learn(self, x: Any, y: Any) -> bool:
        return self._take(x, y, 0.0) and self._lowest <= y <= self._highest and self._learn() < 0

    def _take(self, x: Any, y: Any, delay: float) -> bool:
        try:
            if type(x) not in self._types or len(x) != self._count:
                return False
            if type(x) is np.ndarray:
                x = x.tolist() if x.dtype.kind == "f" else None
            cells = self._pick(x)
            if not isinstance(summed := sum(cells, y), _PLAIN) or not math.isfinite(summed):
                return False
            self._write(*cells, y, delay)
            return True
        except (LookupError, TypeError, OverflowError, struct.error):
            return False
