"""How the nodes' models learn: by least mean squares (LMS), or recursive least squares (RLS).

RLS also serves the Vovk-Azoury-Warmuth mixer. It keeps a square root R of the inverse P = R'R of
the inputs' Gram matrix (Potter's form), so that no rounding can make P indefinite.

References:
    Bierman (1977). Factorization Methods for Discrete Sequential Estimation.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.simd.compiling import step
from adaptree.simd.lanes import aligned_zeros
from adaptree.simd.vectors import add_scaled, dot, inner

MODEL_STEP = 0.1  # The most of a row's error that the models' normalised step removes.
RIDGE = 1.0  # Of recursive least squares: as much as one standardised row.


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
    """x'P x. It must come before `update_least_squares`, which uses its scratch."""
    root = solver.roots[fit]
    for i in range(len(x)):
        solver.whitened[i] = dot(root, i, x)
    return inner(solver.whitened, solver.whitened)


@step
def update_least_squares(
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


@step
def next_rate(clock: np.ndarray | None, rate: float) -> float:
    """mu for this step: the rate, or under the schedule the rate over t."""
    if clock is None:
        return rate
    clock[0] += 1
    return rate / clock[0]


@step
def update_model(
    solver: LeastSquares | None,
    models: np.ndarray,
    node: int,
    terms: np.ndarray,
    change: float,
    target: float,
    weight: float,
) -> None:
    """Step by `change`, which comes from the mixture's error; or fit the target by itself."""
    if solver is None:
        add_scaled(models, node, change, terms)
    else:
        leverage(solver, node, terms)
        update_least_squares(solver, node, models, target - dot(models, node, terms), weight)
