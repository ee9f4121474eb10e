"""The filters that are linear in a fixed basis. They share one least-mean-squares kernel.

References:
    Widrow and Hoff (1960). Adaptive switching circuits. IRE WESCON Convention Record.
"""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from adaptree.base.model import Model
from adaptree.engine.loop import make_kernel
from adaptree.filters.basis import (
    EVEN_MIRROR,
    FOURIER,
    POWERS,
    Basis,
    check_order,
    evaluate,
    new_basis,
    terms_of,
)
from adaptree.filters.common import annealed_step, check_rate, normalised_rate
from adaptree.inputs.bounds import Bounds
from adaptree.inputs.columns import Columns
from adaptree.simd.compiling import Kernel, step
from adaptree.simd.lanes import aligned_zeros
from adaptree.simd.vectors import add_scaled, dot, inner, padded


class Expansion(NamedTuple):
    coefficients: np.ndarray  # (1, terms).
    rows: np.ndarray  # (1,): how many were learned.
    basis: Basis | None  # None where the terms are the inputs themselves.
    size: int  # The terms, without the padding.
    rate: float  # mu, or 0 for the normalised step.

    def saved(self) -> dict[str, Any]:
        return {"coefficients": self.coefficients, "rows": self.rows}


class LinearFilter(Model):
    """A linear model with an intercept, learned by least mean squares.

    Args:
        learning_rate: The step mu. None takes a normalised step, stable at any width.
        scale: Whether to standardise inputs and target with running statistics.
        bounds: The lowest and the highest that the target can be. Either may be None.

    >>> X = np.random.default_rng(0).normal(size=(2000, 2))
    >>> model = LinearFilter()
    >>> model.learn(X, 3 * X[:, 0] - X[:, 1] + 5)
    >>> round(model.predict_one([1, 1]), 1)
    7.0
    """

    def __init__(
        self, *, learning_rate: float | None = None, scale: bool = True, bounds: Bounds = None
    ) -> None:
        super().__init__(learning_rate=check_rate(learning_rate), scale=scale, bounds=bounds)

    def _new_state(self, columns: Columns) -> Expansion:
        return _new_expansion(None, len(columns.inputs) + 1, self.learning_rate)

    def _kernel(self) -> Kernel:
        return _LINEAR_KERNEL


class BasisFilter(Model):
    _family: ClassVar[int]

    def __init__(
        self,
        *,
        order: int = 2,
        learning_rate: float | None = None,
        scale: bool = True,
        bounds: Bounds = None,
    ) -> None:
        rate = check_rate(learning_rate)
        super().__init__(order=check_order(order), learning_rate=rate, scale=scale, bounds=bounds)

    def _new_state(self, columns: Columns) -> Expansion:
        basis = new_basis(self._family, self.order, len(columns.inputs), self.scale)
        return _new_expansion(basis, len(basis.parents), self.learning_rate)

    def _kernel(self) -> Kernel:
        return _BASIS_KERNEL


class VolterraFilter(BasisFilter):
    """A polynomial in the inputs, of C(inputs + order, order) terms.

    Args:
        order: The highest total degree.
        learning_rate: The step mu. None takes a normalised step, stable at any width.
        scale: Whether to standardise inputs and target with running statistics.
        bounds: The lowest and the highest that the target can be. Either may be None.

    >>> X = np.random.default_rng(0).normal(size=(5000, 2))
    >>> model = VolterraFilter()
    >>> model.learn(X, X[:, 0] * X[:, 1])
    >>> round(model.predict_one([2, -1]), 1)
    -2.0
    """

    _family = POWERS


class FourierFilter(BasisFilter):
    """Products of cos(k pi x) and sin(k pi x), with orders k that sum to `order` at most.

    The options are those of `VolterraFilter`. With `scale=False`, inputs should lie in [-1, 1].

    >>> X = np.random.default_rng(0).uniform(-1, 1, size=(2000, 1))
    >>> model = FourierFilter(scale=False)
    >>> model.learn(X, np.sin(2 * np.pi * X[:, 0]))
    >>> round(model.predict_one([0.25]), 2)
    1.0
    """

    _family = FOURIER


class EvenMirrorFourierFilter(BasisFilter):
    """As `FourierFilter`, with sin(k pi x / 2) for odd k and cos(k pi x / 2) for even k.

    It has as few terms as `VolterraFilter`, and need not take the same value at -1 as at 1.

    >>> X = np.random.default_rng(0).uniform(-1, 1, size=(2000, 1))
    >>> model = EvenMirrorFourierFilter(order=5, scale=False)
    >>> model.learn(X, X[:, 0])
    >>> round(model.predict_one([0.5]), 1)
    0.5
    """

    _family = EVEN_MIRROR


def _new_expansion(basis: Basis | None, size: int, rate: float | None) -> Expansion:
    return Expansion(aligned_zeros((1, padded(size))), np.zeros(1), basis, size, rate or 0.0)


@step
def predict(state: Expansion, x: np.ndarray, raw: np.ndarray) -> float:
    evaluate(state.basis, x)
    return dot(state.coefficients, 0, terms_of(state.basis, x))


@step
def update(
    state: Expansion, x: np.ndarray, target: float, prediction: float, weight: float
) -> None:
    terms, rate = terms_of(state.basis, x), state.rate * weight
    if state.rate == 0:
        rate = normalised_rate(
            annealed_step(state.size, state.rows[0]), weight, inner(terms, terms)
        )
    add_scaled(state.coefficients, 0, rate * (target - prediction), terms)
    state.rows[0] += 1


# The same steps, compiled with a basis and without one.
_BASIS_KERNEL = make_kernel("BasisFilter", predict, update)
_LINEAR_KERNEL = make_kernel("LinearFilter", predict, update)
