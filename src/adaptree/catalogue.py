"""Every model by name. A class is imported only when asked for."""

from importlib import import_module
from typing import Any

CLASSES = {
    "Forest": "adaptree.forest.model",
    "DAT": "adaptree.trees.dat",
    "DFT": "adaptree.trees.dft",
    "CTW": "adaptree.trees.ctw",
    "LinearFilter": "adaptree.filters.expansions",
    "VolterraFilter": "adaptree.filters.expansions",
    "FourierFilter": "adaptree.filters.expansions",
    "EvenMirrorFourierFilter": "adaptree.filters.expansions",
    "SplineFilter": "adaptree.filters.spline",
    "GaussianKernelRegressor": "adaptree.filters.gaussian",
    "Lagged": "adaptree.wrappers.lagged",
    "Delayed": "adaptree.wrappers.delayed",
    "Forecaster": "adaptree.forecaster.model",
    "PerKey": "adaptree.wrappers.per_key",
}
"""The module of each class that can be saved."""

MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "forest": ("Forest", {}),
    "dat": ("DAT", {}),
    "dft": ("DFT", {}),
    "ctw": ("CTW", {}),
    "linear": ("LinearFilter", {}),
    "volterra": ("VolterraFilter", {}),
    "fourier": ("FourierFilter", {}),
    "even-mirror-fourier": ("EvenMirrorFourierFilter", {}),
    "b-spline": ("SplineFilter", {"basis": "b-spline"}),
    "catmull-rom": ("SplineFilter", {"basis": "catmull-rom"}),
    "gaussian-kernel": ("GaussianKernelRegressor", {}),
}
"""The command line's name for each model, with its class and the options that the name implies."""


def find_class(name: str) -> Any:
    if name not in CLASSES:
        raise ValueError(f"this release has no model named {name!r}")
    return getattr(import_module(CLASSES[name]), name)
