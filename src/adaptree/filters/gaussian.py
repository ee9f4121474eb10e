"""The paper's Gaussian-kernel regressor: linear models, blended by fixed Gaussians."""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from adaptree.base.model import Model
from adaptree.engine.loop import make_kernel
from adaptree.errors import check_integer, check_number
from adaptree.filters.basis import check_size
from adaptree.filters.common import (
    annealed_step,
    by_input,
    check_matrix,
    check_rate,
    normalised_rate,
)
from adaptree.inputs.bounds import Bounds
from adaptree.inputs.columns import Columns
from adaptree.simd.compiling import Kernel, step
from adaptree.simd.lanes import aligned_zeros
from adaptree.simd.vectors import add_scaled, dot, inner, padded

MAX_CENTRES = 4096
CORNER = 1.2  # The paper's centres are at (+-1.2, +-1.2).


class Mixture(NamedTuple):
    models: np.ndarray  # v: (centres, x).
    rows: np.ndarray  # (1,): how many were learned.

    centres: np.ndarray  # (centres, inputs).
    in_user_units: bool
    variance: float
    log_peak: float  # Of the density.
    rate: float  # mu, or 0 for the normalised step.

    shares: np.ndarray  # Scratch. f: the factor on each centre's model.

    def saved(self) -> dict[str, Any]:
        return {"models": self.models, "rows": self.rows}


class GaussianKernelRegressor(Model):
    """A linear model for each centre, weighted by a Gaussian around that centre.

    Args:
        centres: An array with a row for each centre, in the user's units. Or how many to put at
            the corners of a cube around the scaled inputs.
        variance: Of each Gaussian along each input, in the units of the centres.
        learning_rate: The step mu, with the Gaussians' densities as weights. None takes a
            normalised step, and weights that sum to 1, since densities vanish with many inputs.
        scale: Whether to standardise inputs and target with running statistics.
        bounds: The lowest and the highest that the target can be. Either may be None.

    >>> X = np.random.default_rng(0).normal(size=(5000, 1))
    >>> model = GaussianKernelRegressor(centres=[[-1], [1]], variance=0.1)
    >>> model.learn(X, abs(X[:, 0]))
    >>> model.predict([[-2], [1]]).round(1)
    array([2., 1.])
    """

    def __init__(
        self,
        *,
        centres: Any = 16,
        variance: float = 4.0,
        learning_rate: float | None = None,
        scale: bool = True,
        bounds: Bounds = None,
    ) -> None:
        if isinstance(centres, Real):
            centres = check_integer("centres", centres, 1, MAX_CENTRES)
        else:
            centres = check_matrix(centres, "centres must be a count, or rows of finite numbers")
        super().__init__(
            centres=centres,
            variance=check_number("variance", variance, above=0),
            learning_rate=check_rate(learning_rate),
            scale=scale,
            bounds=bounds,
        )

    def _new_state(self, columns: Columns) -> Mixture:
        inputs, given = len(columns.inputs), isinstance(self.centres, np.ndarray)
        count = len(self.centres) if given else self.centres
        check_size(f"{count:,} linear models", count * (inputs + 1), "fewer centres")
        centres = by_input(self.centres, columns, "centres") if given else _corners(count, inputs)
        return Mixture(
            models=aligned_zeros((count, padded(inputs + 1))),
            rows=np.zeros(1),
            centres=np.array(centres, order="C"),
            in_user_units=given,
            variance=self.variance,
            log_peak=-inputs / 2 * math.log(2 * math.pi * self.variance),
            rate=self.learning_rate or 0.0,
            shares=np.zeros(count),
        )

    def _kernel(self) -> Kernel:
        return _KERNEL


def _corners(count: int, inputs: int) -> np.ndarray:
    """The bits of a centre's number are the signs of its inputs, over and over."""
    bits = np.arange(inputs) % max((count - 1).bit_length(), 1)
    return np.where(np.arange(count)[:, None] >> bits & 1, CORNER, -CORNER)


@step
def predict(mixture: Mixture, x: np.ndarray, raw: np.ndarray) -> float:
    """Densities are taken relative to the first centre's, which keeps their ratios precise."""
    point, shares, centres = raw if mixture.in_user_units else x, mixture.shares, mixture.centres
    highest = 0.0
    for centre in range(len(shares)):
        nearer = 0.0
        for j in range(centres.shape[1]):
            own, first = centres[centre, j], centres[0, j]
            nearer += (own - first) * (point[j + 1] - 0.5 * (own + first))
        shares[centre] = nearer / mixture.variance
        highest = max(highest, shares[centre])
    shift = _log_first_density(mixture, point) if mixture.rate else -highest
    prediction = total = 0.0
    for centre in range(len(shares)):
        shares[centre] = math.exp(shares[centre] + shift)
        total += shares[centre]
    for centre in range(len(shares)):
        if mixture.rate == 0:
            shares[centre] /= total
        prediction += shares[centre] * dot(mixture.models, centre, x)
    return prediction


@step
def _log_first_density(mixture: Mixture, point: np.ndarray) -> float:
    distance = 0.0
    for j in range(mixture.centres.shape[1]):
        distance += (point[j + 1] - mixture.centres[0, j]) ** 2
    return mixture.log_peak - 0.5 * distance / mixture.variance


@step
def update(
    mixture: Mixture, x: np.ndarray, target: float, prediction: float, weight: float
) -> None:
    rate = mixture.rate * weight
    if mixture.rate == 0:
        squares = 0.0
        for centre in range(len(mixture.shares)):
            squares += mixture.shares[centre] ** 2
        size = annealed_step(mixture.models.size, mixture.rows[0])
        rate = normalised_rate(size, weight, squares * inner(x, x))
    for centre in range(len(mixture.shares)):
        add_scaled(mixture.models, centre, rate * (target - prediction) * mixture.shares[centre], x)
    mixture.rows[0] += 1


_KERNEL = make_kernel("GaussianKernelRegressor", predict, update)
