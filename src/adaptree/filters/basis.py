"""The bases of the Volterra and Fourier filters: products of one function of each input.

Each term is an earlier term times one factor, so a term costs one multiplication. Terms are in the
order of their highest input: when an input joins, the earlier terms keep their places.

References:
    Carini and Sicuranza (2014). Fourier nonlinear filters. Signal Processing 94.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from adaptree.errors import InputError, check_integer
from adaptree.simd.compiling import step
from adaptree.simd.lanes import aligned_zeros
from adaptree.simd.vectors import clamp, padded

POWERS, FOURIER, EVEN_MIRROR = range(3)
FAMILIES = {"volterra": POWERS, "fourier": FOURIER, "even-mirror-fourier": EVEN_MIRROR}

MAX_ORDER = 32
MAX_NUMBERS = 1 << 24  # In one array of a model: 128 MiB.
UNIT_INPUT = 3.0  # The standardised input that becomes 1, since the bases are made for [-1, 1].


class Basis(NamedTuple):
    family: int
    standardised: bool
    parents: np.ndarray  # For each term, the earlier term that it is a multiple of,
    choices: np.ndarray  # and the place of its other factor in `factors`.

    # Scratch.
    factors: np.ndarray  # (inputs, the functions of one input).
    terms: np.ndarray  # 1, then the other terms, then zeros.


def check_order(order: Any) -> int:
    return check_integer("order", order, 1, MAX_ORDER)


def check_size(what: str, numbers: int, remedy: str) -> None:
    if numbers > MAX_NUMBERS:
        raise InputError(
            f"{what} would hold {numbers:,} numbers, and may hold at most {MAX_NUMBERS:,}: "
            f"use fewer inputs or {remedy}"
        )


def count_terms(family: int, order: int, inputs: int) -> int:
    """Choose the inputs that a term uses, their orders, and for each a sine or a cosine."""
    variants = 2 if family == FOURIER else 1
    return sum(
        math.comb(inputs, used) * math.comb(order, used) * variants**used
        for used in range(order + 1)
    )


def new_basis(family: int, order: int, inputs: int, standardised: bool) -> Basis:
    size = count_terms(family, order, inputs)
    check_size(f"a basis of order {order} on {inputs:,} inputs", size, "a lower order")
    factor_orders = np.repeat(np.arange(1, order + 1), 2 if family == FOURIER else 1)
    parents, choices, orders = np.zeros((3, size), np.uint32)
    extendable, end = np.zeros(1, np.uint32), 1  # The terms whose order is not yet the highest.
    for first_choice in range(0, inputs * len(factor_orders), len(factor_orders)):
        start = end
        for choice, factor_order in enumerate(factor_orders, first_choice):
            fitting = extendable[orders[extendable] <= order - factor_order]
            new = slice(end, end := end + len(fitting))
            parents[new], choices[new], orders[new] = (
                fitting,
                choice,
                orders[fitting] + factor_order,
            )
        extendable = np.append(extendable, start + np.flatnonzero(orders[start:end] < order))
    factors, terms = np.zeros((inputs, len(factor_orders))), aligned_zeros((padded(size),))
    terms[0] = 1.0
    return Basis(family, standardised, parents, choices, factors, terms)


@intrinsic
def terms_of(_: Any, basis: Any, x: Any) -> Any:
    """`x if basis is None else basis.terms`. A step can return no array but its own arguments."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if basis == types.none:
            return arguments[1]
        return context.get_getattr(basis, "terms")(context, builder, basis, arguments[0], "terms")

    return types.Array(types.float64, 1, "C")(basis, x), build


@step
def evaluate(basis: Basis | None, x: np.ndarray) -> None:
    """Fill `terms`. Numba settles the test of an argument for None as it compiles."""
    if basis is None:
        return
    gain, limit = (1 / UNIT_INPUT, 1.0) if basis.standardised else (1.0, math.inf)
    for j in range(len(basis.factors)):
        value = gain * x[j + 1]
        if basis.family == POWERS:
            _powers(basis.factors, j, value)
        else:
            _waves(basis.factors, j, clamp(value, limit), basis.family)
    terms, factors = basis.terms, basis.factors.flat
    for term in range(1, len(basis.parents)):
        terms[term] = terms[basis.parents[term]] * factors[basis.choices[term]]


@step
def _powers(factors: np.ndarray, j: int, value: float) -> None:
    power = 1.0
    for place in range(factors.shape[1]):
        power = factors[j, place] = power * value


@step
def _waves(factors: np.ndarray, j: int, value: float, family: int) -> None:
    """Each order's sine and cosine come from the last one's, by a rotation."""
    paired = family == FOURIER
    angle = value * (math.pi if paired else math.pi / 2)
    cosine = turn_cosine = math.cos(angle)
    sine = turn_sine = math.sin(angle)
    for place in range(0, factors.shape[1], 2 if paired else 1):
        if paired:
            factors[j, place], factors[j, place + 1] = cosine, sine
        else:
            factors[j, place] = cosine if place % 2 else sine
        cosine, sine = (
            cosine * turn_cosine - sine * turn_sine,
            sine * turn_cosine + cosine * turn_sine,
        )
