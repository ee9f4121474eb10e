"""What the wrappers share: their options, and their handling of the model inside."""

from collections.abc import Callable
from typing import Any, Self

from adaptree import catalogue
from adaptree.core.columns import Columns
from adaptree.core.model import Model
from adaptree.core.rows import Rows
from adaptree.core.saving import Arrays, Saveable

Undo = Callable[[], None]


class Wrapper(Saveable):
    def __init__(self, model: Any, **options: Any) -> None:
        super().__init__()
        self._model, self._options = model, options

    @property
    def model(self) -> Any:
        """The wrapper's own copy of the model that it was given."""
        return self._model

    @property
    def options(self) -> dict[str, Any]:
        """The constructor's arguments, apart from the model."""
        return dict(self._options)

    def clone(self, **changes: Any) -> Self:
        """A wrapper that has learned nothing, with these options but for `changes`."""
        return type(self)(**{"model": self._model.clone(), **self._options, **changes})

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self._options.items())
        return f"{type(self).__name__}({self._model!r}{options})"


def check_model(model: Any, *kinds: type) -> Any:
    """The model to wrap, which is a Forest if none is given."""
    if model is None:
        return catalogue.find_class("Forest")()
    if not isinstance(model, kinds):
        raise ValueError(f"model must be one such as adaptree.Forest(), not {model!r}")
    return model


def may_refuse(model: Model, columns: Columns, rows: Rows) -> bool:
    """Whether learning the rows could raise, given the columns that are known."""
    return model._learner.may_diverge or not _fit(columns, rows)


def _fit(columns: Columns, rows: Rows) -> bool:
    """Whether the rows have just these columns, in any order."""
    if columns.are(rows):
        return True
    known, given = (set(zip(c.names, c.kinds, strict=True)) for c in (columns, rows))
    return known == given and columns.width is None and not rows.by_position


def widen(model: Model, columns: Columns) -> None:
    """Let further columns join the model now."""
    model._current = model._learner.widened(columns, model._allocate)


def fill(model: Model, saved: Arrays) -> None:
    """Put saved arrays into those of a new model, which must be dropped if this raises."""
    model._learner.fill(saved)
    model._check_state(model._learner.state)


def back_up(model: Model) -> Undo:
    """A function that puts the model back as it is now."""
    with model._lock:
        learner = model._learner
        arrays = learner.copy_arrays()

    def undo() -> None:
        with model._lock:
            learner.fill(arrays)
            model._current = learner

    return undo
