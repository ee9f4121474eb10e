"""DAT's separators. Each gives the share of a row that goes to child 0, from z = theta.x."""

import math
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

import numba
import numpy as np

from adaptree.errors import check_choice
from adaptree.simd.compiling import step
from adaptree.simd.lane_math import pick, power_of_two
from adaptree.simd.lanes import Vector, store
from adaptree.simd.vectors import STRIDE, clamp_lanes
from adaptree.trees.state import Separator, Tree

NUDGE = 1e-5  # Of the central difference: it balances rounding against curvature.
LOG_2, LARGEST_EXPONENT = math.log(2), 600.0
PROBES = np.linspace(-20, 20, 401)


def algebraic(z: float) -> float:
    """Its tails are long, so that far rows still move a split."""
    return 0.5 - z / (2 * math.sqrt(4 + z * z))


def probit(z: float) -> float:
    """Its tails are short. Like the others, it falls by 1/4 for each unit at 0."""
    return 0.5 * math.erfc(z * math.sqrt(math.pi) / 4)


NAMED = {"algebraic": algebraic, "probit": probit}


def check_separator(separator: Any) -> Any:
    if not callable(separator):
        return check_choice("separator", separator, ["logistic", *NAMED])
    shares = np.array([_compiled(separator).ctypes(z) for z in PROBES])
    in_range = ((shares >= 0) & (shares <= 1)).all()
    if not (in_range and (np.diff(shares) <= 1e-12).all() and shares[0] > shares[-1]):
        raise ValueError("separator must stay between 0 and 1, and fall as its argument grows")
    return separator


def new_separator(separator: Any, inner_nodes: int) -> Separator | None:
    if separator == "logistic":
        return None
    return Separator(_compiled(NAMED.get(separator, separator)).ctypes, np.zeros(inner_nodes))


@cache  # It also keeps the code alive for as long as a model may point to it.
def _compiled(function: Callable[[float], float]) -> Any:
    plain = getattr(function, "py_func", function)  # What is inside a Numba function.
    wanted = "separator must be a Python function from a number to a number that Numba can compile"
    if not isinstance(plain, FunctionType):
        raise ValueError(f"{wanted}, not {function!r}")
    try:
        return numba.cfunc("float64(float64)", error_model="numpy")(plain)
    except (numba.errors.NumbaError, TypeError) as error:
        raise ValueError(f"{wanted}: {error}") from None


@step
def logistic(z: Vector) -> Vector:
    """1 / (1 + exp(z)) in each lane of float64, to rounding. The C library takes one at a time."""
    z = clamp_lanes(z, LARGEST_EXPONENT)
    doublings = np.floor(z * (1 / LOG_2) + 0.5)
    rest = z - doublings * LOG_2
    # exp(rest) is (even + odd) / (even - odd), by Pade's approximant of degree 6.
    square = rest * rest
    even = (665280 + 75600 * square) + (840 + square) * (square * square)
    odd = rest * ((332640 + 10080 * square) + 42 * (square * square))
    return (even - odd) / ((even - odd) + (even + odd) * power_of_two(doublings))


@step
def separate(separator: Separator | None, tree: Tree, first: int, sides: Vector) -> None:
    """Set s for four nodes. It stays s+ away from 0 and from 1."""
    floor, span = tree.gate_floor, 1 - 2 * tree.gate_floor
    if separator is None:
        store(tree.gates, first, floor + span * logistic(sides))
        return
    for node in range(first, min(first + STRIDE, len(tree.planes))):
        side = pick(sides, node - first)
        fall = (separator.function(side - NUDGE) - separator.function(side + NUDGE)) / (2 * NUDGE)
        # For the logistic function this is s (1 - s), so it carries the paper's step to any other.
        separator.steepness[node] = floor * (1 - floor) + span * span * fall
        tree.gates[node] = floor + span * separator.function(side)


@step
def steepness(separator: Separator | None, node: int, gate: float) -> float:
    if separator is None:
        return gate * (1 - gate)
    return separator.steepness[node]
