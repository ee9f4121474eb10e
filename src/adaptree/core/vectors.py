"""Linear algebra for kernels, on float64 rows that are padded with zeros to whole vectors."""

from typing import Any

import numpy as np

from adaptree.core.compiling import step
from adaptree.core.lane_math import maximum, minimum, total
from adaptree.core.lanes import Vector, broadcast, load, store

STRIDE = 4


def padded(length: int) -> int:
    return -(-length // STRIDE) * STRIDE


@step
def unsigned(index: int) -> Any:
    """An index that spares Numba's costly allowance for negative ones."""
    return np.uintp(index)


@step
def clamp(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@step
def clamp_lanes(values: Vector, limits: Vector) -> Vector:
    return minimum(maximum(values, 0.0 - limits), limits)


@step
def dot(matrix: np.ndarray, row: int, x: np.ndarray) -> float:
    """matrix[row] @ x"""
    sums = load(matrix, (row, 0)) * load(x, 0)
    for j in range(STRIDE, len(x), STRIDE):
        sums += load(matrix, (row, j)) * load(x, j)
    return total(sums)


@step
def inner(a: np.ndarray, b: np.ndarray) -> float:
    """a @ b"""
    sums = broadcast(0.0)
    for j in range(0, len(a), STRIDE):
        sums += load(a, j) * load(b, j)
    return total(sums)


@step
def add_scaled(matrix: np.ndarray, row: int, factor: float, x: np.ndarray) -> None:
    """matrix[row] += factor * x"""
    for j in range(0, len(x), STRIDE):
        store(matrix, (row, j), load(matrix, (row, j)) + factor * load(x, j))
