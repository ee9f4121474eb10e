"""The protocol that every model and wrapper meets. It is internal: see docs/development.md."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from adaptree.engine.loop import NO_FEEDBACK, Feedback
from adaptree.inputs.columns import Columns
from adaptree.inputs.rows import NOTHING, Rows
from adaptree.storage.snapshots import Snapshot

Index = slice | np.ndarray


def _nothing() -> np.ndarray:
    return NOTHING


@dataclass(slots=True)
class Batch:
    """Checked rows, and what is asked about them. An array that was not given is empty.

    `delays` has the number of rows between the last one learned and each of these.
    """

    rows: Rows
    targets: np.ndarray = field(default_factory=_nothing)  # NaN where missing.
    weights: np.ndarray = field(default_factory=_nothing)
    learning: bool = False  # If not, nothing changes, and targets serve only as a signal's lags.
    levels: np.ndarray = field(default_factory=_nothing)  # Of the quantiles wanted.
    delays: np.ndarray = field(default_factory=_nothing)
    times: np.ndarray = field(default_factory=_nothing)  # In seconds on the local clock.
    keys: Any = None  # For `PerKey`: any sequence that can be sliced.
    feedback: Feedback = NO_FEEDBACK  # From `Lagged` to a plain model. It cannot be cut.
    threads: int = 1  # The most that may predict at once.
    warns: bool = False  # Of columns that are unlike those learned.

    def __len__(self) -> int:
        return len(self.rows.values)

    def take(self, index: Index) -> "Batch":
        def cut(array: np.ndarray) -> np.ndarray:
            return array[index] if len(array) else array

        keys = None if self.keys is None else self.keys[index]
        outcomes = cut(self.targets), cut(self.weights), self.learning
        asked = self.levels, cut(self.delays), cut(self.times)
        return Batch(
            self.rows.take(index), *outcomes, *asked, keys, NO_FEEDBACK, self.threads, self.warns
        )

    def but(self, **changes: Any) -> "Batch":
        return replace(self, **changes)


class Result(NamedTuple):
    predictions: np.ndarray
    quantiles: np.ndarray  # (rows, levels).

    @classmethod
    def blank(cls, batch: Batch) -> "Result":
        return cls(np.empty(len(batch)), np.empty((len(batch), len(batch.levels))))

    def take(self, index: Index) -> "Result":
        return Result(self.predictions[index], self.quantiles[index])

    def put(self, index: Index, part: "Result") -> None:
        self.predictions[index], self.quantiles[index] = part


class Stateful(ABC):
    """Each method holds the object's own lock, so threads that share one take turns."""

    @abstractmethod
    def advance(self, batch: Batch) -> Result:
        """Predict each row and, if the batch is learning, then learn it.

        If it raises, nothing has changed, and a `RowError` counts its row within the batch.
        """

    @abstractmethod
    def widen(self, columns: Columns) -> None:
        """Let further columns join now, after those that are known."""

    @abstractmethod
    def snapshot(self) -> Snapshot:
        """All that it takes to go on bit for bit."""

    @abstractmethod
    def restore(self, snapshot: Snapshot) -> None:
        """Take on a snapshot of one with the same options. It may come from anywhere.

        A ValueError says that it does not fit. The object must then be dropped.
        """

    @abstractmethod
    def spawn(self) -> Self:
        """A copy that is quick to make and small, for when there will be thousands."""

    @property
    @abstractmethod
    def rows_seen(self) -> int:
        """How many rows were learned from."""

    def predict_cells(self, columns: Columns, cells: Sequence[float]) -> float | None:
        """The fast path, for one row that has been read already. None declines it."""
        return None

    def learn_cells(self, columns: Columns, cells: Sequence[float], y: Any) -> bool:
        """Likewise, with a weight of 1. False declines the row, and nothing has changed."""
        return False

    def may_refuse(self, batch: Batch) -> bool:
        """False if learning some of these rows surely raises nothing, which spares a snapshot."""
        return True

    @property
    def bytes_to_grow(self) -> int:
        """At most how much its arrays can grow from further rows of the columns that it knows."""
        return 0

    @property
    def sequential(self) -> bool:
        """Whether rows are consecutive steps in time, so that even one of weight 0 moves it on."""
        return False

    @property
    def measures_delays(self) -> bool:
        """Whether its quantiles at a delay come from its own errors at that delay."""
        return False

    @property
    def takes_times(self) -> bool:
        """Whether it goes by a batch's times."""
        return False

    @property
    def takes_keys(self) -> bool:
        """Whether it is a fleet, which goes by a batch's keys."""
        return False


@contextmanager
def all_or_nothing(*models: Stateful) -> Iterator[None]:
    """Put the models back as they were if the block raises, by Ctrl-C too."""
    snapshots = [model.snapshot() for model in models]
    try:
        yield
    except BaseException:
        for model, snapshot in zip(models, snapshots, strict=True):
            model.restore(snapshot)
        raise
