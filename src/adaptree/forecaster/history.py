"""The last rows as they came, from which the clock and the seasons are found.

They are looked at after set numbers of rows, so the cutting of rows into calls changes nothing.
"""

import itertools
import math

import numpy as np

ROWS = 4096
TIME, TARGET, WEIGHT, FIRST_KNOWN = range(4)

# Often at first, when each row may change the picture, and then every quarter of the rows kept.
_EARLY = list(
    itertools.takewhile(
        lambda count: count < ROWS,
        itertools.accumulate(itertools.count(), lambda n, _: math.ceil(1.25 * n), initial=1),
    )
)
_LATER = ROWS // 4


def next_review(count: int) -> int:
    """The least number of rows, above `count`, at which they are looked at."""
    later = max(ROWS, (count // _LATER + 1) * _LATER)
    return next((review for review in _EARLY if review > count), later)


def new_history(known: int) -> np.ndarray:
    return np.full((ROWS, FIRST_KNOWN + known), np.nan)


def append(history: np.ndarray, count: int, rows: np.ndarray) -> None:
    """`count` rows came before these, which are fewer than the ring holds."""
    history[np.arange(count, count + len(rows)) % ROWS] = rows


def in_order(history: np.ndarray, count: int) -> np.ndarray:
    return history[:count] if count <= ROWS else np.roll(history, -count, axis=0)
