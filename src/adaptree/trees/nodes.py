"""How the nodes' models learn, and at what rate."""

import numpy as np

from adaptree.simd.compiling import step
from adaptree.simd.vectors import add_scaled, dot
from adaptree.trees.least_squares import LeastSquares, absorb, leverage

MODEL_STEP = 0.1  # The most of a row's error that the models' normalised step removes.
RIDGE = 1.0  # Of recursive least squares: as much as one standardised row.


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
        absorb(solver, node, models, target - dot(models, node, terms), weight)
