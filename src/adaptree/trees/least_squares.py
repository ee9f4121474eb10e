"""Recursive least squares, for the nodes' models and for the Vovk-Azoury-Warmuth mixer.

It keeps a square root R of the inverse P = R'R of the inputs' Gram matrix (Potter's form), so that
no rounding can make P indefinite.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.simd.compiling import step
from adaptree.simd.lanes import aligned_zeros
from adaptree.simd.vectors import add_scaled, dot, inner


class LeastSquares(NamedTuple):
    roots: np.ndarray  # R: (fits, size, size). The size is padded.

    # Scratch.
    whitened: np.ndarray  # R x.
    gain: np.ndarray  # P x, as one row.

    def saved(self) -> dict[str, Any]:
        return {"roots": self.roots}


def new_least_squares(fits: int, size: int, ridge: float) -> LeastSquares:
    roots = aligned_zeros((fits, size, size))
    roots[:, range(size), range(size)] = ridge**-0.5
    return LeastSquares(roots, aligned_zeros((size,)), aligned_zeros((1, size)))


@step
def leverage(solver: LeastSquares, fit: int, x: np.ndarray) -> float:
    """x'P x. It must come before `absorb`, which uses its scratch."""
    root = solver.roots[fit]
    for i in range(len(x)):
        solver.whitened[i] = dot(root, i, x)
    return inner(solver.whitened, solver.whitened)


@step
def absorb(
    solver: LeastSquares, fit: int, coefficients: np.ndarray, error: float, weight: float
) -> None:
    """Bring `coefficients[fit]` to the least squares with one more row, on which it has `error`."""
    root, whitened, gain = solver.roots[fit], solver.whitened, solver.gain
    for i in range(len(whitened)):
        gain[0, i] = 0.0
    for i in range(len(whitened)):
        add_scaled(gain, 0, whitened[i], root[i])
    growth = 1 + weight * inner(whitened, whitened)
    add_scaled(coefficients, fit, weight * error / growth, gain[0])
    shrink = weight / (growth + math.sqrt(growth))
    for i in range(len(whitened)):
        add_scaled(root, i, -shrink * whitened[i], gain[0])
