"""A fleet of models, with each row sent to that of its key."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np

from adaptree.core.errors import InputError, check_integer, check_number
from adaptree.core.model import Model
from adaptree.core.rows import (
    NOTHING,
    Rows,
    read_numbers,
    read_outcome,
    read_row,
    read_rows,
    read_weights,
)
from adaptree.core.saving import Reviver, Snapshot
from adaptree.lagged import Lagged
from adaptree.lagged.delay_line import read_sample, read_signal
from adaptree.per_key.batch import Batch
from adaptree.per_key.keys import Key, check_key, group_rows
from adaptree.per_key.members import Member, Nursery, guard
from adaptree.per_key.packing import named_under, pack, unpack
from adaptree.wrapper import Wrapper, check_model

MAX_THREADS = 1024


class PerKey(Wrapper, Mapping[Key, Any]):
    """One model for each key, learned on all cores. It is a mapping from key to model.

    The methods are those of `model`, with each row's key first. A key is text or a whole number.
    Its model starts as a copy of `model`, and then is exactly a separate one fed that key's rows.
    A call that is refused leaves every model as it was. Threads that share a fleet take turns.

    `threads=None` uses every core. A call that would pass `max_keys` keys is refused.

    >>> fleet = PerKey()
    >>> fleet.learn(["cold", "hot"] * 50, [[1.0]] * 100, [5.0, 80.0] * 50)
    >>> fleet.predict(["hot", "cold"], [[1.0], [1.0]]).tolist()
    [80.0, 5.0]
    >>> fleet["hot"].rows_seen
    50
    """

    # A fleet is one object, whatever it holds. Mapping would compare the contents.
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init__(
        self, model: Member | None = None, *, threads: int | None = None, max_keys: int = 10_000
    ) -> None:
        super().__init__(
            copy.deepcopy(check_model(model, Model, Lagged)),
            threads=None if threads is None else check_integer("threads", threads, 1, MAX_THREADS),
            max_keys=check_integer("max_keys", max_keys, 1, 10**9),
        )
        self._models: dict[Key, Member] = {}
        self._nursery = Nursery(self._model)

    @property
    def model(self) -> Any:
        """A copy of the model that each new key starts from."""
        return copy.deepcopy(self._model)

    @property
    def threads(self) -> int | None:
        """The most threads that a call uses. It can be changed, and changes no result."""
        return self._options["threads"]

    @threads.setter
    def threads(self, threads: int | None) -> None:
        self._options["threads"] = self.clone(threads=threads).threads

    @property
    def max_keys(self) -> int:
        """The most keys that the fleet takes. It can be changed."""
        return self._options["max_keys"]

    @max_keys.setter
    def max_keys(self, max_keys: int) -> None:
        self._options["max_keys"] = self.clone(max_keys=max_keys).max_keys

    @property
    def rows_seen(self) -> int:
        """How many rows the keys' models have learned from."""
        with self._lock:
            return sum(model.rows_seen for model in self._models.values())

    @property
    def rows_skipped(self) -> int:
        """How many of their rows had no target."""
        with self._lock:
            return sum(model.rows_skipped for model in self._models.values())

    def __getitem__(self, key: Key) -> Any:
        with self._lock:
            return self._models[key]

    def __delitem__(self, key: Key) -> None:
        with self._lock:
            del self._models[key]

    def __iter__(self) -> Iterator[Key]:
        with self._lock:
            return iter(list(self._models))

    def __len__(self) -> int:
        return len(self._models)

    def predict_one(self, key: Key, x: Any = None) -> float:
        """Predict the target of one row. This changes nothing."""
        with self._lock:
            model = self._models.get(check_key(key), self._model)
            return model.predict_one(x)

    def learn_one(self, key: Key, x: Any, y: float, w: float = 1.0) -> None:
        """Learn from one row with target `y` and weight `w`."""
        key = check_key(key)
        with self._lock:
            if key in self._models:
                return self._models[key].learn_one(x, y, w)
            if len(self) >= self.max_keys:
                raise self._too_many(key, None)
            row = read_sample(x) if isinstance(self._model, Lagged) else read_row(x)
            model = self._nursery.for_rows(row, *read_outcome(y, w))
            model.learn_one(row, y, w)
            self._models[key] = model

    def predict(self, keys: Any, X: Any) -> np.ndarray:
        """Predict each row. This changes nothing: `model` answers for an unknown key."""
        return self._predict(keys, X, 0.0)[0]

    def learn(self, keys: Any, X: Any, y: Any, w: Any = None) -> None:
        """Learn from each row in turn. Rows whose target is missing are counted as skipped."""
        self.run(keys, X, y, w)

    def run(self, keys: Any, X: Any, y: Any, w: Any = None) -> np.ndarray:
        """Predict each row and then learn from it. Returns the predictions, in the rows' order."""
        return self._run(keys, X, y, w, 0.0)[0]

    def predict_interval(
        self, keys: Any, X: Any, coverage: float = 0.9
    ) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper bounds that hold the target in about `coverage` of each key's rows."""
        predictions, margins = self._predict(keys, X, check_number("coverage", coverage, 0, 1))
        return predictions - margins, predictions + margins

    def run_interval(
        self, keys: Any, X: Any, y: Any, w: Any = None, *, coverage: float = 0.9
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `run`, with each row's interval: returns the predictions, lower and upper bounds."""
        predictions, margins = self._run(keys, X, y, w, check_number("coverage", coverage, 0, 1))
        return predictions, predictions - margins, predictions + margins

    def _read(self, keys: Any, X: Any) -> tuple[dict[Key, np.ndarray], Rows]:
        groups, count = group_rows(keys)
        rows = read_signal(X, count) if isinstance(self._model, Lagged) else read_rows(X)
        if count != len(rows.values):
            raise InputError(f"there are {len(rows.values):,} rows but {count:,} keys")
        return groups, rows

    def _predict(self, keys: Any, X: Any, coverage: float) -> tuple[np.ndarray, np.ndarray]:
        batch = Batch(*self._read(keys, X), NOTHING, NOTHING, coverage)
        with self._lock:
            batch.feed(
                list(batch.groups), lambda key, *_: self._models.get(key, self._model), self.threads
            )
        return batch.predictions, batch.margins

    def _run(
        self, keys: Any, X: Any, y: Any, w: Any, coverage: float
    ) -> tuple[np.ndarray, np.ndarray]:
        groups, rows = self._read(keys, X)
        count = len(rows.values)
        outcomes = read_numbers(y, "target", count), read_weights(w, count)
        batch = Batch(groups, rows, *outcomes, coverage)
        with self._lock:
            self._learn(batch)
        return batch.predictions, batch.margins

    def _learn(self, batch: Batch) -> None:
        """Models that may refuse their rows go first, so that the rest need no backup."""
        new = [key for key in batch.groups if key not in self._models]
        if len(new) > (room := max(self.max_keys - len(self), 0)):
            raise self._too_many(new[room], int(batch.groups[new[room]][0]))
        known = {key: self._models[key] for key in batch.groups if key in self._models}
        undos = {key: undo for key, model in known.items() if (undo := guard(model, batch.rows))}
        created: dict[Key, Member] = {}

        def find(key: Key, rows: Rows, y: np.ndarray, w: np.ndarray) -> Member:
            return known.get(key) or created.setdefault(key, self._nursery.for_rows(rows, y, w))

        try:
            batch.feed([*new, *undos], find, self.threads)
            batch.feed([key for key in known if key not in undos], find, self.threads)
        except BaseException:
            for undo in undos.values():
                undo()
            raise
        self._models.update((key, created[key]) for key in new)

    def _too_many(self, key: Key, row: int | None) -> InputError:
        return InputError(
            f"the key {key!r} is one more than max_keys={self.max_keys:,}: "
            "raise that limit if there is memory for a model each, or drop old keys",
            row,
        )

    def _snapshot(self) -> Snapshot:
        model, members = self._model._snapshot(), pack(self._models)
        description = {"class": "PerKey", "options": self.options, "model": model.description}
        arrays = {f"model/{name}": array for name, array in model.arrays.items()}
        return Snapshot(description | members.description, arrays | members.arrays)

    @classmethod
    def _restore(cls, snapshot: Snapshot, revive: Reviver) -> Self:
        description, arrays = snapshot
        model = revive.model(Snapshot(description["model"], named_under("model/", arrays)))
        fleet = cls(model, **description["options"])
        fleet._models = unpack(description, arrays, fleet._nursery)
        return fleet

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            members = tuple(pack(self._models))
        return {"model": self._model, "options": self.options, "members": members}

    def __setstate__(self, state: dict[str, Any]) -> None:
        PerKey.__init__(self, state["model"], **state["options"])
        description, arrays = state["members"]
        self._models = unpack(description, arrays, self._nursery)
