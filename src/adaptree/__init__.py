"""Online nonlinear regression: predict a number, see the truth, learn, repeat.

>>> import adaptree
>>> model = adaptree.Forest()
>>> for x in range(20):
...     model.learn_one({"x": x}, 3.0 * x)
>>> round(model.predict_one({"x": 20}))
60
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from adaptree import catalogue, moved_modules
from adaptree.errors import DivergenceError

if TYPE_CHECKING:
    from adaptree.filters.expansions import (
        EvenMirrorFourierFilter,
        FourierFilter,
        LinearFilter,
        VolterraFilter,
    )
    from adaptree.filters.gaussian import GaussianKernelRegressor
    from adaptree.filters.spline import SplineFilter
    from adaptree.forecaster import Forecaster
    from adaptree.forest.model import Forest
    from adaptree.live import Live
    from adaptree.storage.files import load
    from adaptree.trees.ctw import CTW
    from adaptree.trees.dat import DAT
    from adaptree.trees.dft import DFT
    from adaptree.wrappers.delayed import Delayed
    from adaptree.wrappers.lagged import Lagged
    from adaptree.wrappers.per_key import PerKey

__all__ = [
    "CTW",
    "DAT",
    "DFT",
    "Delayed",
    "DivergenceError",
    "EvenMirrorFourierFilter",
    "Forecaster",
    "Forest",
    "FourierFilter",
    "GaussianKernelRegressor",
    "Lagged",
    "LinearFilter",
    "Live",
    "PerKey",
    "SplineFilter",
    "VolterraFilter",
    "load",
]

moved_modules.install()


def __getattr__(name: str) -> Any:
    """Import on first use, so that `adaptree --help` and unused extras cost nothing."""
    if name in catalogue.CLASSES:
        return catalogue.find_class(name)
    if name == "Live":
        return import_module("adaptree.live").Live
    if name == "load":
        return import_module("adaptree.storage.files").load
    if name in ("paper", "river", "sklearn", "spark", "trees"):
        return import_module(f"adaptree.{name}")
    if name == "__version__":
        return import_module("importlib.metadata").version("adaptree")
    raise AttributeError(f"module 'adaptree' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
