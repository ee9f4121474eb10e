"""Every model by name, and the loading of saved ones. A class is imported only when asked for."""

from collections.abc import Callable, Iterable
from importlib import import_module
from os import PathLike
from pathlib import Path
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
    "Lagged": "adaptree.wrappers.lagged.model",
    "Delayed": "adaptree.wrappers.delayed.model",
    "Forecaster": "adaptree.forecaster.model",
    "PerKey": "adaptree.wrappers.per_key.fleet",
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


def load(path: str | PathLike[str], *, functions: Iterable[Callable[..., Any]] = ()) -> Any:
    """Open a model that `save` wrote. Nothing in the file is run as code.

    A function of your own among the model's options was saved by name: pass it in `functions`.
    """
    from adaptree.storage.files import from_bytes

    return from_bytes(Path(path).read_bytes(), str(path), functions)[0]
