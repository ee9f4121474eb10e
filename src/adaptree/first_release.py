"""What the pickles and programs of release 0.1 need: its modules' names, and its objects' state."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "adaptree.core": "adaptree.base",
    "adaptree.core.columns": "adaptree.inputs.columns",
    "adaptree.core.errors": "adaptree.errors",
    "adaptree.lagged": "adaptree.wrappers.lagged",
    "adaptree.lagged.model": "adaptree.wrappers.lagged",
    "adaptree.lagged.delay_line": __name__,
    "adaptree.per_key": "adaptree.wrappers.per_key",
    "adaptree.per_key.fleet": "adaptree.wrappers.per_key",
}


class _Fields(tuple[Any, ...]):
    """Stands in for the named tuples in a pickled `Lagged`."""

    def __new__(cls, *fields: Any) -> "_Fields":
        return super().__new__(cls, fields)


DelayLine = Layout = _Fields


class _Finder:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, _: ModuleSpec) -> None:
        pass

    def exec_module(self, module: ModuleType) -> None:
        names = vars(import_module(MOVED[module.__name__])).items()
        vars(module).update({name: value for name, value in names if not name.startswith("_")})


def install() -> None:
    # First, since a folder that an upgrade left behind would pass for a package.
    sys.meta_path.insert(0, _Finder())


def set_state(model: Any, state: dict[str, Any]) -> None:
    """Fill an empty instance from its state in a pickle, which had no entry point then.

    Any inner model has been through here already, so its arrays are of the present version.
    """
    from adaptree.storage.snapshots import Snapshot
    from adaptree.wrappers.per_key.packing import unpack

    if "snapshot" in state:
        type(model).__init__(model, **state["options"])
        model.restore(Snapshot._make([*state["snapshot"], 1]))
    elif "members" in state:
        type(model).__init__(model, state["model"], **state["options"])
        model.adopt(unpack(Snapshot._make([*state["members"], 1]), state["model"]))
    else:
        inner, (columns, _, targets, inputs) = state["_model"], state["_line"]
        type(model).__init__(model, inner.clone(), **state["_options"])
        description, arrays, _ = inner.snapshot()
        arrays |= {"line.targets": targets, "line.inputs": inputs}
        model.restore(Snapshot({"model": description, "columns": columns.describe()}, arrays))
