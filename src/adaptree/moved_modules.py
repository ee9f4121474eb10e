"""The earlier names of modules that have moved, which released pickles and programs still use."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

MOVED = {
    # From release 0.1.
    "adaptree.core": "adaptree.base",
    "adaptree.core.columns": "adaptree.inputs.columns",
    "adaptree.core.errors": "adaptree.errors",
    "adaptree.core.insight": "adaptree.base.inspection",
    "adaptree.lagged": "adaptree.wrappers.lagged",
    "adaptree.lagged.model": "adaptree.wrappers.lagged",
    "adaptree.lagged.delay_line": __name__,
    "adaptree.per_key": "adaptree.wrappers.per_key",
    "adaptree.per_key.fleet": "adaptree.wrappers.per_key",
    # From release 0.2.
    "adaptree.paper.regions": "adaptree.paper.streams",
    "adaptree.trees.separators": "adaptree.trees.dat",
    "adaptree.trees.starts": "adaptree.trees.splits",
    "adaptree.wrappers.delayed.model": "adaptree.wrappers.delayed",
    "adaptree.wrappers.forecaster": "adaptree.forecaster",
    "adaptree.wrappers.forecaster.model": "adaptree.forecaster",
    "adaptree.wrappers.forecaster.summary": "adaptree.forecaster",
    "adaptree.wrappers.lagged.model": "adaptree.wrappers.lagged",
    "adaptree.wrappers.per_key.fleet": "adaptree.wrappers.per_key",
}
_PARENTS = {name.rpartition(".")[0] for name in MOVED}


class _Fields(tuple[Any, ...]):
    """Stands in for the named tuples in a `Lagged` that release 0.1 pickled."""

    def __new__(cls, *fields: Any) -> "_Fields":
        return super().__new__(cls, fields)


DelayLine = Layout = _Fields


class _Finder:
    def find_spec(self, name: str, path: Any = None, *_: Any) -> ModuleSpec | None:
        if name in MOVED:
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        spec = PathFinder.find_spec(name, path) if name in _PARENTS else None
        if spec and spec.submodule_search_locations is None:
            spec.submodule_search_locations = []  # Python imports only from within a package.
        return spec

    def create_module(self, _: ModuleSpec) -> None:
        pass

    def exec_module(self, module: ModuleType) -> None:
        names = vars(import_module(MOVED[module.__name__])).items()
        vars(module).update({name: value for name, value in names if not name.startswith("_")})


def install() -> None:
    # First, since a folder that an upgrade left behind would pass for a package.
    sys.meta_path.insert(0, _Finder())
