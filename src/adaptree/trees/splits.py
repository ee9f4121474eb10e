"""A tree's splits: the option that sets them, how they are read, and how to fit them to a sample.

References:
    Bentley (1975). Multidimensional binary search trees used for associative searching.
        Communications of the ACM 18(9).
    Dasgupta and Freund (2008). Random projection trees and low dimensional manifolds. STOC.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from adaptree.base.model import Model
from adaptree.errors import InputError, check_choice, check_integer
from adaptree.filters.common import by_input, check_matrix
from adaptree.inputs.columns import Columns
from adaptree.inputs.kinds import NUMBER
from adaptree.inputs.rows import Name, read_rows
from adaptree.simd.compiling import step
from adaptree.simd.lane_math import bits
from adaptree.simd.lanes import aligned_zeros
from adaptree.simd.vectors import dots_of, padded
from adaptree.trees.mixture import levels, list_partitions

MAX_DEPTH = 12
MAX_LISTED_DEPTH = 4  # 677 partitions; depth 5 has 458,330.


class SplitModel(Model):
    """A model on a full binary tree, whose state has `planes` and `anchors`."""

    def __init__(self, *, depth: int, splits: Any, **options: Any) -> None:
        depth = check_integer("depth", depth, 0, MAX_DEPTH)
        super().__init__(depth=depth, splits=_check_splits(splits, depth), **options)

    def hyperplanes(self) -> np.ndarray:
        """Each inner node's split, in the user's units: a coefficient per input, then the offset.

        Rows on which it is 0 or more belong to node 2p + 2. It can be another tree's `splits`.
        """
        with self._lock:
            tree = self._engine.state
            planes = self._in_user_units(tree.planes, of_target=False)
            if len(tree.anchors):
                planes += np.roll(tree.anchors[:, : planes.shape[1]], -1, axis=1)
            return planes

    def _partitions(self) -> list[tuple[int, ...]]:
        if self.depth > MAX_LISTED_DEPTH:
            raise ValueError(f"partitions are too many to list past depth {MAX_LISTED_DEPTH}")
        return list_partitions(self.depth)

    def _starting_planes(self, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        """The planes on the scaled inputs, and the anchors on the raw ones."""
        depth, splits, inputs = self.depth, self.splits, columns.inputs
        planes = aligned_zeros((2**depth - 1, padded(len(inputs) + 1)))
        if isinstance(splits, str):
            # The padding too: later inputs take its place.
            input_levels = np.arange(planes.shape[1] - 1) % max(depth, 1)
            planes[:, 1:] -= input_levels == levels(depth)[: len(planes), None]
            return planes, planes[:0]
        anchors = aligned_zeros(planes.shape)
        if isinstance(splits, dict):
            *slopes, anchors[:, 0] = np.transpose(splits["planes"])
            known = dict(zip(splits["inputs"], slopes, strict=True))
            for j, name in enumerate(inputs, 1):
                anchors[:, j] = known.get(name, 0.0)
        else:
            anchors[:, 0] = splits[:, -1]
            anchors[:, 1 : len(inputs) + 1] = by_input(splits[:, :-1], columns, "splits")
        return planes, anchors


def named_splits(inputs: Sequence[Name], planes: np.ndarray) -> dict[str, Any]:
    """The form of `splits` that finds its inputs by name, whenever they join."""
    return {"inputs": list(inputs), "planes": planes.tolist()}


def _check_splits(splits: Any, depth: int) -> Any:
    if isinstance(splits, str):
        return check_choice("splits", splits, ["paper"])
    if isinstance(splits, Mapping):
        inputs: Any = splits.get("inputs")
        is_list = isinstance(inputs, list | tuple) and set(splits) == {"inputs", "planes"}
        if not is_list or not all(isinstance(name, str | int) for name in inputs):
            raise ValueError("splits by name must be {'inputs': [names], 'planes': [rows]}")
        planes = _check_splits(splits["planes"], depth)
        if isinstance(planes, str):
            return planes
        if not len(set(inputs)) == len(inputs) == planes.shape[1] - 1:
            raise ValueError(f"splits must name {planes.shape[1] - 1} inputs, each of them once")
        return named_splits(inputs, planes)
    if depth == 0 and not np.size(splits):
        return "paper"
    wanted = f"splits must be 'paper', or {2**depth - 1} rows of finite coefficients and an offset"
    planes = check_matrix(splits, wanted)
    if len(planes) != 2**depth - 1:
        raise ValueError(f"{wanted}; the shape given is {planes.shape}")
    return planes


@step
def route(tree: Any, x: np.ndarray, raw: np.ndarray) -> None:
    """Fill `path` with the node at each level, in a tree whose splits never move."""
    planes, inputs = (tree.anchors, raw) if len(tree.anchors) else (tree.planes, x)
    node = tree.path[0] = 0
    # Two levels at a time: both children's sides are found while the node's own is awaited.
    for level in range(1, len(tree.path), 2):
        last = len(planes) - 1
        rows = node, min(2 * node + 1, last), min(2 * node + 2, last), node
        sides = bits(dots_of(planes, rows, inputs) >= 0)
        right = sides & 1
        node = tree.path[level] = 2 * node + 1 + right
        if level + 1 < len(tree.path):
            node = tree.path[level + 1] = 2 * node + 1 + (sides >> (1 + right) & 1)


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
