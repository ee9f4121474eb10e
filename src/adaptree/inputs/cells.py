"""One row of known columns as a list of floats, with as little Python as will do.

The reader only ever succeeds or declines. Whatever it declines takes the full way, which lets
columns join and says what is wrong.
"""

import datetime as dt
import math
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from adaptree.errors import InputError
from adaptree.inputs.kinds import CATEGORY, DATETIME, MISSING, NUMBER, TIME
from adaptree.inputs.labels import EXACT, label_code, text_code
from adaptree.inputs.values import clock_seconds, encode

PLAIN_NUMBERS = (float, int, np.float32, np.float64, np.int32, np.int64)
_USUAL: dict[int, tuple[type, Callable[[Any], float]]] = {
    CATEGORY: (str, text_code),
    DATETIME: (dt.datetime, clock_seconds),
    TIME: (dt.time, lambda time: encode(time)[1]),
}


class CellReader:
    def __init__(self, columns: Any) -> None:
        self._columns, self._count, names = columns, len(columns.names), columns.names
        self._places = {name: place for place, name in enumerate(names)}
        self._pick = itemgetter(*names) if len(names) > 1 else lambda x: [x[n] for n in names]
        kinds = enumerate(columns.kinds)
        self._others = [(place, *_USUAL[kind]) for place, kind in kinds if kind != NUMBER]

    def read(self, x: Any) -> Sequence[float] | None:
        """The values in the order of the columns, or None."""
        if type(x) is not dict:
            if type(x) is np.ndarray and x.ndim == 1 and x.dtype.kind == "f":
                x = x.tolist()
            if type(x) not in (list, tuple) or len(x) != self._columns.width:
                return None
        if len(x) == self._count:
            try:
                cells = self._pick(x)
                if self._others:
                    cells = list(cells)
                    for place, usual, convert in self._others:
                        cell = cells[place]
                        if type(cell) is not usual:
                            return self._read_each(x)
                        cells[place] = convert(cell)
                # One sum checks them all: it fails, or is not finite, unless each is a number.
                if type(total := sum(cells, 0.0)) is float and total - total == 0:
                    return cells
                if type(total) in PLAIN_NUMBERS and total - total == 0:
                    return list(map(float, cells))  # An array of no dimensions could yet change.
            except (LookupError, TypeError, ArithmeticError):
                pass
        return self._read_each(x)

    def _read_each(self, x: Any) -> list[float] | None:
        """For a row with gaps, or with values of rarer types."""
        cells, kinds = [math.nan] * self._count, self._columns.kinds
        for name, cell in x.items() if type(x) is dict else enumerate(x):
            if (place := self._places.get(name)) is None:
                return None
            if cell is None:
                continue
            if type(cell) is float and cell - cell == 0:
                kind = NUMBER
            else:
                try:
                    kind, cell = encode(cell)
                except InputError:
                    return None
            if kind in (kinds[place], MISSING):
                cells[place] = cell
            elif (
                kind == NUMBER and self._columns.takes_numbers_as_labels(name) and abs(cell) < EXACT
            ):
                cells[place] = label_code(cell)
            else:
                return None
        return cells
