"""The paper's methods, and the rates and orders that it gives them in each experiment."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import adaptree
from adaptree.base.model import Model
from adaptree.paper.streams import optimal_batch

TREE_RATE = 0.005
INITIAL_WEIGHT = 0.1  # The paper does not give it.
KNOT_SPACING = 0.2  # For a target bounded by 1. The paper gives only the 21 knots.
GAUSSIAN_VARIANCE = 1.2

FILTERS = ("LF", "VF", "FNF", "EMFNF")
SPLINES = ("B-SAF", "CR-SAF")
TREES = ("DAT", "DFT", "CTW")
NEED_UNIT_RANGE = ("VF", "FNF", "EMFNF")


class Setting(NamedTuple):
    rates: dict[str, float]  # By method. The Forest and OBR have none.
    fourier_order: int
    volterra_order: int = 2
    dat_depth: int = 2
    centres: Sequence[Sequence[float]] = ()


def _each(methods: Sequence[str], rate: float) -> dict[str, float]:
    return dict.fromkeys(methods, rate)


MATCHED = Setting(
    _each(["DFT", "CTW"], TREE_RATE)
    | {"VF": 0.05, "FNF": 0.005, "EMFNF": 0.05, **_each(SPLINES, 0.025), "GKR": 1},
    fourier_order=3,
    centres=[(1.2, -1.2), (1.2, 1.2), (-1.2, -1.2), (-1.2, 1.2)],
)
MISMATCHED = Setting(
    _each(TREES, TREE_RATE)
    | {"VF": 0.05, "FNF": 0.1, "EMFNF": 0.05, **_each(SPLINES, 0.025), "GKR": 1},
    fourier_order=3,
    centres=[(1.4565, 1.0203), (0.6203, -0.4565), (-0.5013, 0.5903), (-1.0903, -1.0013)],
)
FITTING = MISMATCHED._replace(rates=MISMATCHED.rates | {"VF": 0.5} | _each(["FNF", *SPLINES], 0.01))
HENON = Setting(_each(TREES + FILTERS, 0.05) | _each(SPLINES, 0.025), fourier_order=2)
LORENZ = Setting(_each(TREES + FILTERS + SPLINES, 0.01), fourier_order=2)
CALIFORNIA = Setting(LORENZ.rates, fourier_order=1, volterra_order=3, dat_depth=3)

# Table II: each data set's rate, and the errors that the paper reports.
TABLE_II_METHODS = ("DAT", *FILTERS, *SPLINES)
TABLE_II = {
    "kin8nm": (0.01, (0.0639, 0.0835, 0.0746, 0.0956, 0.0808, 0.1108, 0.1029)),
    "elevators": (0.01, (0.0091, 0.0193, 0.0194, 0.0112, 0.0149, 0.0222, 0.0225)),
    "puma32H": (0.005, (0.0780, 0.0817, 0.0910, 0.0904, 0.0781, 0.0947, 0.0936)),
    "bank32nh": (0.01, (0.0511, 0.0739, 0.0804, 0.0544, 0.0533, 0.0764, 0.0891)),
}


def table_ii_setting(rate: float) -> Setting:
    return Setting(_each(["DAT", *FILTERS], rate) | _each(SPLINES, 10 * rate), fourier_order=1)


def new_model(method: str, setting: Setting, bound: float = 1.0) -> Model:
    """`bound` is the largest target, which CTW and the splines are told beforehand."""
    if method == "Forest":
        return adaptree.Forest()
    spline = {"spacing": KNOT_SPACING * bound}
    recipes: dict[str, tuple[Any, dict[str, Any]]] = {
        "DAT": (adaptree.DAT, {"depth": setting.dat_depth, "initial_weight": INITIAL_WEIGHT}),
        "DFT": (adaptree.DFT, {"initial_weight": INITIAL_WEIGHT}),
        "CTW": (adaptree.CTW, {"bound": bound}),
        "LF": (adaptree.LinearFilter, {}),
        "VF": (adaptree.VolterraFilter, {"order": setting.volterra_order}),
        "FNF": (adaptree.FourierFilter, {"order": setting.fourier_order}),
        "EMFNF": (adaptree.EvenMirrorFourierFilter, {"order": setting.fourier_order}),
        "B-SAF": (adaptree.SplineFilter, {"basis": "b-spline", **spline}),
        "CR-SAF": (adaptree.SplineFilter, {"basis": "catmull-rom", **spline}),
        "GKR": (
            adaptree.GaussianKernelRegressor,
            {"centres": setting.centres, "variance": GAUSSIAN_VARIANCE},
        ),
    }
    kind, options = recipes[method]
    return kind(learning_rate=setting.rates[method], scale=False, **options)


def squared_errors(method: str, setting: Setting, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each row's, predicted before it is learned. All are NaN if the method diverges."""
    if method == "OBR":
        fixed = new_model("DFT", MATCHED)
        fixed.learn(X[:1], y[:1])  # It has splits only once it has inputs.
        return (optimal_batch(X, y, fixed.hyperplanes()) - y) ** 2
    unit = 1.0
    if method in NEED_UNIT_RANGE:
        X, y, unit = to_unit_range(X), to_unit_range(y), float(np.ptp(y)) / 2
    try:
        return (unit * (new_model(method, setting, abs(y).max() or 1.0).run(X, y) - y)) ** 2
    except adaptree.DivergenceError:
        return np.full(len(y), np.nan)


def to_unit_range(values: np.ndarray) -> np.ndarray:
    """Each column from -1 to 1; or 0, if it is constant."""
    low, high = values.min(axis=0), values.max(axis=0)
    return (2 * values - (low + high)) / np.where(high > low, high - low, 1.0)
