"""A fleet of models, with each row sent to that of its key."""

import copy
import heapq
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from adaptree.base.estimator import Estimator
from adaptree.base.protocol import Batch, Result, all_or_nothing
from adaptree.base.wrapper import Wrapper, check_model
from adaptree.errors import InputError, check_integer
from adaptree.inputs.keys import Key, check_key, group_rows, read_keys
from adaptree.inputs.rows import Name
from adaptree.option_names import option
from adaptree.storage.snapshots import Snapshot
from adaptree.wrappers.per_key.packing import pack, unpack
from adaptree.wrappers.per_key.threads import advance_each

MAX_THREADS = 1024
KEYS_CONSULTED = 20  # Importance is measured on this many of the busiest models.


class _KeyedRows(NamedTuple):
    keys: Any
    X: Any


def _root_mean_square(values: list[float]) -> float:
    return math.hypot(*values) / math.sqrt(len(values))


def _keys_first(method: Callable[..., Any]) -> Any:
    def keyed(self: "PerKey", keys: Any, X: Any, *arguments: Any, **options: Any) -> Any:
        return method(self, _KeyedRows(keys, X), *arguments, **options)

    keyed.__name__ = method.__name__
    keyed.__doc__ = f"As a model's `{method.__name__}`, with each row's key first."
    return keyed


class PerKey(Wrapper, Mapping[Key, Any]):
    """One model for each key, learned on all cores. It is a mapping from key to model.

    It predicts and learns as `model` does, with each row's key first. A key is text or a whole
    number. Its model starts as a copy of `model`, and then is exactly a separate one given that
    key's rows. `model` itself predicts for an unknown key. A call that is refused leaves every
    model as it was. Threads that share a fleet take turns.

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
        self, model: Estimator | None = None, *, threads: int | None = None, max_keys: int = 10_000
    ) -> None:
        super().__init__(
            copy.deepcopy(check_model(model)),
            threads=None if threads is None else check_integer("threads", threads, 1, MAX_THREADS),
            max_keys=check_integer("max_keys", max_keys, 1, 10**9),
        )
        self._models: dict[Key, Estimator] = {}

    predict = _keys_first(Estimator.predict)
    learn = _keys_first(Estimator.learn)
    run = _keys_first(Estimator.run)
    predict_interval = _keys_first(Estimator.predict_interval)
    run_interval = _keys_first(Estimator.run_interval)
    predict_quantiles = _keys_first(Estimator.predict_quantiles)
    run_quantiles = _keys_first(Estimator.run_quantiles)

    def predict_one(self, key: Key, x: Any = None, *, delay: float | None = None) -> float:  # type: ignore[override]
        """As a model's `predict_one`, with the key first."""
        with self._lock:
            return self._models.get(check_key(key), self._model).predict_one(x, delay=delay)

    def learn_one(self, key: Key, x: Any, y: float, w: float = 1.0, **options: Any) -> None:  # type: ignore[override]
        """As a model's `learn_one`, with the key first."""
        key = check_key(key)
        with self._lock:
            if (model := self._models.get(key)) is None:
                if len(self) >= self.max_keys:
                    raise self._too_many(key, None)
                model = self._model.spawn()
            model.learn_one(x, y, w, **options)
            self._models[key] = model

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
        return sum(model.rows_seen for model in self._members())

    @property
    def rows_skipped(self) -> int:
        """How many of their rows had no target."""
        return sum(model.rows_skipped for model in self._members())

    @property
    def columns(self) -> dict[Name, str]:
        """The kind of each column that any key's model knows."""
        return {name: kind for model in self._members() for name, kind in model.columns.items()}

    @property
    def recent_error(self) -> float | None:
        """The root mean square of the keys' recent errors."""
        errors = [error for m in self._members() if (error := m.recent_error) is not None]
        return _root_mean_square(errors) if errors else None

    def error_by_delay(self) -> dict[int, float]:
        """The root mean square over the busiest keys, at the delays that all have measured."""
        measured = [errors for model in self._busiest() if (errors := model.error_by_delay())]
        delays = sorted(set.intersection(*map(set, measured))) if measured else []
        return {delay: _root_mean_square([e[delay] for e in measured]) for delay in delays}

    def importance(self) -> dict[Name, float]:
        """Each column's mean importance to the 20 models that have learned most."""
        shares: Counter[Any] = Counter()
        for model in self._busiest():
            shares.update(model.importance())
        return {name: share / (shares.total() or 1) for name, share in shares.most_common()}

    @property
    def inputs(self) -> tuple[Name, ...]:
        raise AttributeError("each key's model has its own inputs: use fleet[key].inputs")

    def local_model(self, x: Any = None) -> Any:
        raise ValueError("each key has a model of its own: use fleet[key].local_model(x)")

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

    def _members(self) -> list[Estimator]:
        with self._lock:
            return list(self._models.values())

    def _busiest(self) -> list[Estimator]:
        return heapq.nlargest(KEYS_CONSULTED, self._members(), key=lambda model: model.rows_seen)

    def _read(self, X: _KeyedRows, count: int | None) -> Batch:
        keys = read_keys(X.keys)
        batch = super()._read(X.X, len(keys))
        if len(keys) != len(batch):
            raise InputError(f"there are {len(batch):,} rows but {len(keys):,} keys")
        return batch.but(keys=keys)

    def advance(self, batch: Batch) -> Result:
        groups, batch = group_rows(read_keys(batch.keys)), batch.but(keys=None)
        result = Result.blank(batch)
        with self._lock:
            if batch.learning:
                self._learn(groups, batch, result)
            else:
                models = {key: self._models.get(key, self._model) for key in groups}
                advance_each(models, groups, batch, result, self.threads)
        return result

    def _learn(self, groups: dict[Key, np.ndarray], batch: Batch, result: Result) -> None:
        """Models that may refuse their rows go first, so that the rest need no snapshot."""
        new = [key for key in groups if key not in self._models]
        if len(new) > (room := max(self.max_keys - len(self), 0)):
            raise self._too_many(new[room], int(groups[new[room]][0]))
        safe = {key: self._models[key] for key in groups if key in self._models}
        unsafe = {key: safe.pop(key) for key in list(safe) if safe[key].may_refuse(batch)}
        created = {key: self._model.spawn() for key in new}
        with all_or_nothing(*unsafe.values()):
            for models in created | unsafe, safe:
                advance_each(models, groups, batch, result, self.threads)
        self._models.update(created)

    def _too_many(self, key: Key, row: int | None) -> InputError:
        return InputError(
            f"the key {key!r} is one more than {option('max_keys', f'{self.max_keys:,}')}: "
            "raise that limit if there is memory for a model each, or drop old keys",
            row,
        )

    def adopt(self, models: Mapping[Key, Estimator]) -> None:
        """Take these over as the keys' models. They must be of the kind and options of `model`."""
        with self._lock:
            self._models.update(models)

    def snapshot(self) -> Snapshot:
        with self._lock:
            template, members = super().snapshot(), pack(self._models)
        description = template.description | members.description
        return Snapshot(description, template.arrays | members.arrays)

    def restore(self, snapshot: Snapshot) -> None:
        with self._lock:
            super().restore(snapshot)
            self._models = unpack(snapshot, self._model)
