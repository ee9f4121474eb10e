"""Splits that suit a sample of the inputs: each halves the rows that get to it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from adaptree.errors import InputError, check_integer
from adaptree.inputs.kinds import NUMBER
from adaptree.inputs.rows import read_rows
from adaptree.trees.splits import MAX_DEPTH, named_splits


def kd_splits(X: Any, depth: int = 2) -> Any:
    """A k-d tree, for a model's `splits`: each cut is across the input that is then the widest.

    Widths are relative to the whole sample's, so the inputs' units do not matter.

    >>> kd_splits([[1.0], [2.0], [4.0], [5.0]], depth=1).round(2)
    array([[ 0.63, -1.9 ]])
    """

    def widest(cell: np.ndarray) -> np.ndarray:
        # At the root all widths are 1, and rounding must not be what picks among them.
        return np.eye(1, cell.shape[1], int(np.argmax(cell.std(axis=0).round(9))))[0]

    return _halve(X, depth, widest)


def random_projection_splits(X: Any, depth: int = 2, *, seed: int = 0) -> Any:
    """A random projection tree, for a model's `splits`: each cut is across a random direction.

    >>> X = np.random.default_rng(0).normal(size=(100, 5))
    >>> random_projection_splits(X, depth=3).shape
    (7, 6)
    """
    random = np.random.default_rng(check_integer("seed", seed, 0, 2**64 - 1))
    return _halve(X, depth, lambda cell: random.standard_normal(cell.shape[1:]))


def _halve(X: Any, depth: int, choose_direction: Callable[[np.ndarray], np.ndarray]) -> Any:
    """Each plane has a deviation of 1 over its rows, which is how sharp DAT's splits start."""
    inner = 2 ** check_integer("depth", depth, 0, MAX_DEPTH) - 1
    rows = read_rows(X)
    for name, kind in zip(rows.names, rows.kinds, strict=True):
        if kind != NUMBER:
            raise InputError("splits can be made only from columns of numbers", None, name)
    sample = rows.values[~np.isnan(rows.values).any(axis=1)]
    if not sample.size:
        raise InputError("splits need a sample with a column, and a row that has no missing value")

    varies = np.ptp(sample, axis=0) > 0
    centre, std = sample.mean(axis=0), np.where(varies, sample.std(axis=0), np.inf)
    planes, cells = np.zeros((inner, len(centre) + 1)), [(sample - centre) / std]
    for node in range(inner):
        cell = cells[node]
        direction = choose_direction(cell) if len(cell) else np.zeros(len(centre))
        heights = cell @ direction
        cut = _middle(heights)
        if np.isfinite(cut):  # Otherwise the plane stays 0, which sends all rows the same way.
            slopes = direction / std
            planes[node] = np.append(slopes, -cut - slopes @ centre) / heights.std()
        cells += [cell[heights < cut], cell[heights >= cut]]
    return planes if rows.by_position else named_splits(rows.names, planes)


def _middle(heights: np.ndarray) -> float:
    """The gap between two values that is nearest to the median, so that ties stay together."""
    values, counts = np.unique(heights, return_counts=True)
    if len(values) < 2:
        return -np.inf
    gap = np.argmin(abs(np.cumsum(counts[:-1]) - len(heights) / 2))
    return float(values[gap : gap + 2].mean())
