"""Linear algebra for kernels, on float64 rows that are padded with zeros to whole vectors."""

from typing import Any

import numpy as np

from adaptree.simd.compiling import step
from adaptree.simd.lane_math import maximum, minimum, total, totals
from adaptree.simd.lanes import Vector, broadcast, load, store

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
def dots_of(matrix: np.ndarray, rows: tuple[int, int, int, int], x: np.ndarray) -> Vector:
    """matrix[rows] @ x"""
    a = b = c = d = broadcast(0.0)
    for j in range(0, len(x), STRIDE):
        part = load(x, j)
        a, b = a + load(matrix, (rows[0], j)) * part, b + load(matrix, (rows[1], j)) * part
        c, d = c + load(matrix, (rows[2], j)) * part, d + load(matrix, (rows[3], j)) * part
    return totals(a, b, c, d)


@step
def dots(matrix: np.ndarray, first: int, x: np.ndarray) -> Vector:
    """matrix[first : first + 4] @ x. The last row stands in for those past it."""
    last = len(matrix) - 1
    rows = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
    return dots_of(matrix, rows, x)


@step
def inner(a: np.ndarray, b: np.ndarray) -> float:
    """a @ b[: len(a)]"""
    sums = broadcast(0.0)
    for j in range(0, len(a), STRIDE):
        sums += load(a, j) * load(b, j)
    return total(sums)


@step
def add_scaled(matrix: np.ndarray, row: int, factor: float, x: np.ndarray) -> None:
    """matrix[row] += factor * x"""
    for j in range(0, len(x), STRIDE):
        store(matrix, (row, j), load(matrix, (row, j)) + factor * load(x, j))
