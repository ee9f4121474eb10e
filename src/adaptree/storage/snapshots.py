"""A model as plain data, and the way back from that to a model."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np

from adaptree import catalogue
from adaptree.storage.migrations import FORMAT_VERSION, Arrays

Functions = Iterable[Callable[..., Any]]
Blanks = dict[str, Any]  # Models that have learned nothing, by their class and options.
LATER_OPTIONS = {"bounds", "delays", "memory"}  # Those that release 0.1 did not have.


class Snapshot(NamedTuple):
    """The description has the "class" and its "options", and a wrapper's has its "model" too.

    It is fit for JSON, but for arrays, functions and classes that the user supplied.
    """

    description: dict[str, Any]
    arrays: Arrays  # Copies.
    version: int = FORMAT_VERSION

    def part(self, description: dict[str, Any], prefix: str) -> "Snapshot":
        """The snapshot of an inner model, whose arrays' names start with `prefix`."""
        arrays = self.arrays.items()
        inner = {name.removeprefix(prefix): a for name, a in arrays if name.startswith(prefix)}
        return Snapshot(description, inner, self.version)


class Saveable(Protocol):
    def snapshot(self) -> Snapshot: ...


def describe_class(kind: type) -> str | type:
    """One of ours goes by its name, so that it is free to move."""
    return kind.__name__ if catalogue.CLASSES.get(kind.__name__) == kind.__module__ else kind


def by_name(value: Any) -> Any:
    """What stands in JSON for something that the user supplied."""
    if isinstance(value, np.ndarray):
        return value.tolist()
    return value.__name__ if isinstance(value, type) else {"function": value.__name__}


def own_functions(description: dict[str, Any]) -> list[Any]:
    """The functions and classes that `revive` needs, if this description is saved to a file."""
    found = filter(callable, [description["class"], *description["options"].values()])
    return [*found, *(own_functions(description["model"]) if "model" in description else [])]


def revive(snapshot: Snapshot, functions: Functions = (), blanks: Blanks | None = None) -> Any:
    """With `blanks`, which it fills, each further model of the same options is quicker to make."""
    description, supplied = snapshot.description, {item.__name__: item for item in functions}
    if blanks is None:
        model = _construct(description, supplied)
    else:
        if (recipe := _recipe(description)) not in blanks:
            blanks[recipe] = _construct(description, supplied)
        model = blanks[recipe].spawn()
    model.restore(snapshot)
    return model


def _recipe(description: dict[str, Any]) -> str:
    inner = _recipe(description["model"]) if "model" in description else ""
    return f"{description['class']} {description['options']} {inner}"


def _construct(description: dict[str, Any], supplied: dict[str, Any]) -> Any:
    kind, options = description["class"], dict(description["options"])
    for option, value in options.items():
        if isinstance(value, dict) and (name := value.get("function")):
            if name not in supplied:
                raise ValueError(f"its {option} is your function: pass functions=[{name}]")
            options[option] = supplied[name]
    if "model" in description:
        options["model"] = _construct(description["model"], supplied)
    if not isinstance(kind, type):
        kind = own if isinstance(own := supplied.get(kind), type) else catalogue.find_class(kind)
    return construct(kind, options)


def construct(kind: Any, options: dict[str, Any]) -> Any:
    """A user's subclass may spell out the options of an earlier release, and lack the later."""
    if isinstance(describe_class(kind), type):
        taken = inspect.signature(kind).parameters
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values()):
            absent = options.keys() - taken.keys()
            options = {n: v for n, v in options.items() if n not in absent & LATER_OPTIONS}
    return kind(**options)
