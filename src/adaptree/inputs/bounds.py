"""The option `bounds`: the range that the target cannot leave."""

import math
from numbers import Real
from typing import Any

import numpy as np

from adaptree.errors import InputError

Bounds = tuple[float | None, float | None] | None


def check_bounds(bounds: Any) -> Bounds:
    """An open end is None, and so are bounds with two open ends."""
    if bounds is None:
        return None
    is_pair = isinstance(bounds, tuple | list | np.ndarray) and len(bounds) == 2
    if not is_pair or not all(end is None or isinstance(end, Real) for end in bounds):
        raise ValueError(f"bounds must be (low, high), each a number or None, not {bounds!r}")
    low, high = ends(tuple(bounds))
    if not low < high:
        raise ValueError(f"bounds must have low below high, not {bounds!r}")
    pair = None if math.isinf(low) else low, None if math.isinf(high) else high
    return None if pair == (None, None) else pair


def ends(bounds: Any) -> tuple[float, float]:
    low, high = bounds or (None, None)
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)


def check_targets(targets: np.ndarray, bounds: Bounds) -> None:
    low, high = ends(bounds)
    if (outside := (targets < low) | (targets > high)).any():
        row = int(np.argmax(outside))
        side = f"below its bound of {low}" if targets[row] < low else f"above its bound of {high}"
        raise InputError(f"the target is {targets[row]}, {side}", row)
