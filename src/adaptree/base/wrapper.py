"""A model that holds another. By default it passes everything on, so a subclass says the rest."""

import copy
import threading
from typing import Any, Self

from adaptree import catalogue
from adaptree.base.estimator import Estimator
from adaptree.base.inspection import LocalModel
from adaptree.base.protocol import Batch, Result
from adaptree.inputs.columns import Columns
from adaptree.inputs.rows import Name
from adaptree.storage.snapshots import Snapshot


class Wrapper(Estimator):
    """A subclass with arrays of its own adds them to the inner model's in `snapshot`."""

    _model_prefix = "model/"  # Of the names of the model's arrays.

    def __init__(self, model: Estimator, **options: Any) -> None:
        super().__init__(**options)
        self._model = model

    @property
    def model(self) -> Any:
        """The wrapper's own copy of the model that it was given."""
        return self._model

    def clone(self, **changes: Any) -> Self:
        return super().clone(**{"model": self._model.clone(), **changes})

    def advance(self, batch: Batch) -> Result:
        return self._model.advance(batch)

    def widen(self, columns: Columns) -> None:
        self._model.widen(columns)

    def snapshot(self) -> Snapshot:
        description, arrays, _ = self._model.snapshot()
        arrays = {self._model_prefix + name: array for name, array in arrays.items()}
        return Snapshot(self._describe(model=description), arrays)

    def restore(self, snapshot: Snapshot) -> None:
        self._model.restore(snapshot.part(snapshot.description["model"], self._model_prefix))

    def spawn(self) -> Self:
        with self._lock:
            shared = "_lock", "_model", "_options"
            own = copy.deepcopy({k: value for k, value in vars(self).items() if k not in shared})
            return self._twin(**own, _lock=threading.RLock(), _model=self._model.spawn())

    @property
    def bytes_to_grow(self) -> int:
        return self._model.bytes_to_grow

    @property
    def sequential(self) -> bool:
        return self._model.sequential

    @property
    def measures_delays(self) -> bool:
        """A model behind a signal's lags knows nothing of the errors that are fed back."""
        return self._model.measures_delays and not self.sequential

    @property
    def takes_times(self) -> bool:
        return self._model.takes_times

    @property
    def takes_keys(self) -> bool:
        return self._model.takes_keys

    @property
    def columns(self) -> dict[Name, str]:
        """Each known column's kind."""
        return self._model.columns

    @property
    def inputs(self) -> tuple[Name, ...]:
        """The numbers that the model is given, in the order of its coefficients."""
        return self._model.inputs

    @property
    def rows_seen(self) -> int:
        """How many rows were learned from."""
        return self._model.rows_seen

    @property
    def rows_skipped(self) -> int:
        """How many rows had no target."""
        return self._model.rows_skipped

    @property
    def recent_error(self) -> float | None:
        """The root mean square error of about the last 1,000 rows, each predicted one row ahead."""
        return self._model.recent_error

    def error_by_delay(self) -> dict[int, float]:
        """The root mean square error at each delay at which the model has measured it."""
        return self._model.error_by_delay()

    def importance(self) -> dict[Name, float]:
        """Each of the model's columns' share of the influence on predictions, the largest first."""
        return self._model.importance()

    def local_model(self, x: Any = None) -> LocalModel:
        """The linear model that agrees with this one around the row `x`."""
        return self._model.local_model(x)

    def _arguments(self) -> list[str]:
        return [repr(self._model), *super()._arguments()]


def check_model(model: object, kind: type = Estimator) -> Any:
    """The model to wrap, which is a Forest if none is given. It must be for one stream."""
    if model is None:
        return catalogue.find_class("Forest")()
    if not (isinstance(model, Estimator) and not model.takes_keys and isinstance(model, kind)):
        raise ValueError(f"model must be one such as adaptree.Forest(), not {model!r}")
    return model
