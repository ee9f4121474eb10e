"""The decision adaptive tree: Algorithm 2 of the paper, in time linear in the nodes.

A separator gives the share of a row that goes to child 0, from z = theta.x.

References:
    Vanli and Kozat (2014). A comprehensive approach to universal piecewise nonlinear regression
        based on trees. IEEE Transactions on Signal Processing 62(20).
"""

import math
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

import numba
import numpy as np

from adaptree.errors import check_choice, check_number
from adaptree.filters.basis import evaluate, terms_of
from adaptree.filters.common import normalised_rate
from adaptree.inputs.bounds import Bounds
from adaptree.inputs.columns import Columns
from adaptree.simd.compiling import Kernel, step
from adaptree.simd.lane_math import pick, power_of_two, total
from adaptree.simd.lanes import Vector, broadcast, load, store
from adaptree.simd.vectors import STRIDE, add_scaled, clamp_lanes, dots, inner, unsigned
from adaptree.trees.base import TreeModel
from adaptree.trees.dft import DFT
from adaptree.trees.mixture import (
    WEIGHT_STEP,
    Separator,
    Tree,
    direction,
    finish_mixing,
    four_shares,
    update_all_weights,
    update_vaw,
)
from adaptree.trees.nodes import MODEL_STEP, next_rate, update_model
from adaptree.trees.splits import named_splits

SPLIT_STEP = 0.6  # The splits must outpace the models, or those settle on the wrong regions.
SPLIT_DAMPING = 0.1  # Bounds their normalised step where a split's two sides agree.
LEAST_FLOOR = 1e-12  # Below it 1 - s can round to 0, and the splits' step divides by that.
OWN_OPTIONS = ("separator", "gate_floor", "step_cap")

DIFFERENCE_STEP = 1e-5  # Of the central difference: it balances rounding against curvature.
LOG_2, LARGEST_EXPONENT = math.log(2), 600.0
CHECKED_POINTS = np.linspace(-20, 20, 401)


class DAT(TreeModel):
    """As `DFT`, with soft splits that are learned too. A row costs O(inputs * 2 ** depth).

    `DAT(depth=2, learning_rate=0.005, initial_weight=0.1, scale=False)` is the paper's setting.

    Args:
        separator: "logistic", "algebraic" or "probit"; or your own function of one number, which
            falls from 1 to 0 and which Numba can compile.
        gate_floor: The paper's s+: the least share of a row that a split sends to either side.
        step_cap: The most that a split's step may be, in steps of a row far from it; or None.

    The other options are those of `DFT`.

    >>> X = np.random.default_rng(0).normal(size=(20_000, 2))
    >>> y = abs(X[:, 0] - X[:, 1] - 1)
    >>> errors = DAT().run(X, y) - y
    >>> bool(np.mean(errors[-1000:] ** 2) < 0.02 * y.var())
    True
    """

    def __init__(
        self,
        *,
        depth: int = 2,
        learning_rate: float | str | None = None,
        convexity: float = 10.0,
        initial_weight: float | None = None,
        splits: Any = "paper",
        mixer: str = "gradient",
        regressor: str = "lms",
        basis: str = "linear",
        order: int = 2,
        separator: str | Callable[[float], float] = "logistic",
        gate_floor: float = 0.01,
        step_cap: float | None = 10.0,
        scale: bool = True,
        bounds: Bounds = None,
    ) -> None:
        super().__init__(
            depth=depth,
            learning_rate=learning_rate,
            convexity=convexity,
            initial_weight=initial_weight,
            splits=splits,
            mixer=mixer,
            regressor=regressor,
            basis=basis,
            order=order,
            separator=check_separator(separator),
            gate_floor=check_number("gate_floor", gate_floor, LEAST_FLOOR, 0.5),
            step_cap=None if step_cap is None else check_number("step_cap", step_cap, above=0),
            scale=scale,
            bounds=bounds,
        )

    def to_dft(self, **changes: Any) -> DFT:
        """A DFT with the splits that were learned, and with these options but for `changes`.

        Its models and weights start afresh, since those of soft regions do not fit hard ones.
        """
        options = {name: value for name, value in self._options.items() if name not in OWN_OPTIONS}
        with self._lock:
            if self.inputs:
                options["splits"] = named_splits(self.inputs, self.hyperplanes())
        return DFT(**options | changes)

    def _new_state(self, columns: Columns) -> Tree:
        inner_nodes, floor = 2**self.depth - 1, self.gate_floor
        return self._new_tree(
            columns,
            path=np.arange(2 * inner_nodes + 1, dtype=np.int64),
            separator=new_separator(self.separator, inner_nodes),
            gate_floor=floor,
            slope_cap=(self.step_cap or math.inf) * floor * (1 - floor),
        )

    def _parts(self) -> dict[str, bool]:
        return super()._parts() | {"separator": self.separator != "logistic"}

    def _kernel(self) -> Kernel:
        return self._variant("DAT", predict, update)


@step
def predict(tree: Tree, x: np.ndarray, raw: np.ndarray) -> float:
    for first in range(0, len(tree.planes), STRIDE):
        sides = dots(tree.planes, first, x)
        if len(tree.anchors):
            sides += dots(tree.anchors, first, raw)
        separate(tree.separator, tree, first, sides)
    tree.reach[0], tree.outside[0] = 1.0, 0.0
    for node in range(len(tree.planes)):
        left, right = unsigned(2 * node + 1), unsigned(2 * node + 2)
        gate, reach, outside = tree.gates[node], tree.reach[node], tree.outside[node]
        tree.reach[left], tree.reach[right] = reach * gate, reach * (1 - gate)
        tree.outside[left] = outside + tree.mean_weights[right]
        tree.outside[right] = outside + tree.mean_weights[left]

    evaluate(tree.basis, x)
    mixed = broadcast(0.0)
    for first in range(0, len(tree.models), STRIDE):
        estimates = load(tree.reach, first) * dots(tree.models, first, terms_of(tree.basis, x))
        shares = four_shares(tree.vaw, tree, first)
        store(tree.estimates, first, estimates)
        store(tree.shares, first, shares)
        store(tree.sums, first, shares * estimates)  # For now, each node's own part.
        mixed += shares * estimates
    return finish_mixing(tree.vaw, tree, total(mixed))


@step
def _find_slopes(tree: Tree) -> None:
    for node in range(len(tree.planes) - 1, -1, -1):
        at = unsigned(node)
        left, right = tree.sums[unsigned(2 * node + 1)], tree.sums[unsigned(2 * node + 2)]
        tree.sums[at] += left + right
        gate = tree.gates[at]
        capping = min(steepness(tree.separator, at, gate), tree.slope_cap) / (gate * (1 - gate))
        tree.slopes[at] = (left * (1 - gate) - right * gate) * capping


@step
def _normalised_rates(tree: Tree, x: np.ndarray, weight: float) -> tuple[float, float, float]:
    shares = estimates = broadcast(0.0)
    for first in range(0, len(tree.models), STRIDE):
        shares += abs(load(tree.shares, first)) * load(tree.reach, first) * load(tree.reach, first)
        estimates += abs(load(tree.estimates, first))
    slopes = 0.0
    for node in range(len(tree.planes)):
        slopes += tree.slopes[node] ** 2
    terms = terms_of(tree.basis, x)
    return (
        normalised_rate(MODEL_STEP, weight, max(total(shares), 0.5) * inner(terms, terms)),
        normalised_rate(WEIGHT_STEP, weight, 1 + total(estimates) ** 2),
        normalised_rate(SPLIT_STEP, weight, (SPLIT_DAMPING + slopes) * inner(x, x)),
    )


@step
def update(tree: Tree, x: np.ndarray, target: float, prediction: float, weight: float) -> None:
    error, terms = target - prediction, terms_of(tree.basis, x)
    _find_slopes(tree)
    model_rate = weight_rate = next_rate(tree.clock, tree.rate) * weight
    split_rate = model_rate / (tree.gate_floor * (1 - tree.gate_floor))
    if tree.rate == 0:
        model_rate, weight_rate, split_rate = _normalised_rates(tree, x, weight)
    for node in range(len(tree.planes)):
        add_scaled(tree.planes, node, -split_rate * error * tree.slopes[node], x)
    for node in range(len(tree.models)):
        reach = tree.reach[node]
        change = direction(tree.vaw, tree, node) * reach * (model_rate * error)
        update_model(tree.solver, tree.models, node, terms, change, target, reach * weight)
    update_all_weights(tree.vaw, tree, weight_rate * error)
    update_vaw(tree.vaw, target, weight)


def algebraic(z: float) -> float:
    """Its tails are long, so that far rows still move a split."""
    return 0.5 - z / (2 * math.sqrt(4 + z * z))


def probit(z: float) -> float:
    """Its tails are short. Like the others, it falls by 1/4 for each unit at 0."""
    return 0.5 * math.erfc(z * math.sqrt(math.pi) / 4)


NAMED_SEPARATORS = {"algebraic": algebraic, "probit": probit}


def check_separator(separator: Any) -> Any:
    if not callable(separator):
        return check_choice("separator", separator, ["logistic", *NAMED_SEPARATORS])
    shares = np.array([_compiled(separator).ctypes(z) for z in CHECKED_POINTS])
    in_range = ((shares >= 0) & (shares <= 1)).all()
    if not (in_range and (np.diff(shares) <= 1e-12).all() and shares[0] > shares[-1]):
        raise ValueError("separator must stay between 0 and 1, and fall as its argument grows")
    return separator


def new_separator(separator: Any, inner_nodes: int) -> Separator | None:
    if separator == "logistic":
        return None
    return Separator(
        _compiled(NAMED_SEPARATORS.get(separator, separator)).ctypes, np.zeros(inner_nodes)
    )


@cache  # It also keeps the code alive for as long as a model may point to it.
def _compiled(function: Callable[[float], float]) -> Any:
    plain = getattr(function, "py_func", function)  # The source of one that Numba wraps.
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
        fall = (
            separator.function(side - DIFFERENCE_STEP) - separator.function(side + DIFFERENCE_STEP)
        ) / (2 * DIFFERENCE_STEP)
        # For the logistic function this is s (1 - s), so it carries the paper's step to any other.
        separator.steepness[node] = floor * (1 - floor) + span * span * fall
        tree.gates[node] = floor + span * separator.function(side)


@step
def steepness(separator: Separator | None, node: int, gate: float) -> float:
    if separator is None:
        return gate * (1 - gate)
    return separator.steepness[node]
