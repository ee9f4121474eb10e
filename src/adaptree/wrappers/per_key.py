"""Many streams at once: a fleet of models, with each row sent to that of its key."""

# The public methods take keys first, unlike those that they override.
# mypy: disable-error-code="override"

import copy
import heapq
import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from adaptree.base.estimator import Estimator
from adaptree.base.protocol import Batch, Result, Stateful, all_or_nothing
from adaptree.base.threads import share, usable_cores
from adaptree.base.wrapper import Wrapper, check_model
from adaptree.errors import InputError, RowError, check_integer
from adaptree.inputs.columns import Columns
from adaptree.inputs.keys import Key, check_key, group_rows, read_keys
from adaptree.inputs.rows import Name
from adaptree.option_names import option
from adaptree.storage.migrations import Arrays
from adaptree.storage.snapshots import Snapshot

MAX_THREADS = 1024
KEYS_CONSULTED = 20  # Importance is measured on this many of the busiest models.

# With less work than this, threads would only queue for the interpreter.
THREADED_ROWS, THREADED_ROWS_PER_KEY = 4000, 200


class _KeyedRows(NamedTuple):
    keys: Any
    X: Any


def _root_mean_square(values: list[float]) -> float:
    return math.hypot(*values) / math.sqrt(len(values))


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

    takes_keys = True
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

    def predict(
        self, keys: Any, X: Any, y: Any = None, *, delay: Any = None, time: Any = None
    ) -> np.ndarray:
        """As a model's `predict`, with each row's key first."""
        return super().predict(_KeyedRows(keys, X), y, delay=delay, time=time)

    def learn(self, keys: Any, X: Any, y: Any, w: Any = None, *, time: Any = None) -> None:
        """As a model's `learn`, with each row's key first."""
        super().learn(_KeyedRows(keys, X), y, w, time=time)

    def run(self, keys: Any, X: Any, y: Any, w: Any = None, *, time: Any = None) -> np.ndarray:
        """As a model's `run`, with each row's key first."""
        return super().run(_KeyedRows(keys, X), y, w, time=time)

    def predict_interval(
        self,
        keys: Any,
        X: Any,
        coverage: float = 0.9,
        *,
        y: Any = None,
        delay: Any = None,
        time: Any = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """As a model's `predict_interval`, with each row's key first."""
        return super().predict_interval(_KeyedRows(keys, X), coverage, y=y, delay=delay, time=time)

    def run_interval(
        self, keys: Any, X: Any, y: Any, w: Any = None, *, coverage: float = 0.9, time: Any = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As a model's `run_interval`, with each row's key first."""
        return super().run_interval(_KeyedRows(keys, X), y, w, coverage=coverage, time=time)

    def predict_quantiles(
        self, keys: Any, X: Any, levels: Any, *, y: Any = None, delay: Any = None, time: Any = None
    ) -> np.ndarray:
        """As a model's `predict_quantiles`, with each row's key first."""
        return super().predict_quantiles(_KeyedRows(keys, X), levels, y=y, delay=delay, time=time)

    def run_quantiles(
        self, keys: Any, X: Any, y: Any, w: Any = None, *, levels: Any, time: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """As a model's `run_quantiles`, with each row's key first."""
        return super().run_quantiles(_KeyedRows(keys, X), y, w, levels=levels, time=time)

    def predict_one(self, key: Key, x: Any = None, *, delay: float | None = None) -> float:
        """As a model's `predict_one`, with the key first."""
        with self._lock:
            return self._models.get(check_key(key), self._model).predict_one(x, delay=delay)

    def learn_one(self, key: Key, x: Any, y: float, w: float = 1.0, **options: Any) -> None:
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

    def _inputs_of(self, X: _KeyedRows) -> Any:
        return X.X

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
        no_rows = batch.take(slice(0))  # The columns alone usually tell, and cost no gathering.
        doubtful = [key for key, model in safe.items() if model.may_refuse(no_rows)]
        unsafe = {k: safe.pop(k) for k in doubtful if safe[k].may_refuse(batch.take(groups[k]))}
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        """From a pickle of release 0.1."""
        type(self).__init__(self, state["model"], **state["options"])
        self.adopt(unpack(Snapshot._make([*state["members"], 1]), state["model"]))


def advance_each(
    models: Mapping[Key, Stateful],
    groups: Mapping[Key, np.ndarray],
    batch: Batch,
    result: Result,
    threads: int | None,
) -> None:
    """Give each model its rows."""
    threads = threads or usable_cores()
    batch = batch.but(threads=threads if len(models) == 1 else 1)

    def advance(key: Key) -> None:
        index = groups[key]
        try:
            result.put(index, models[key].advance(batch.take(index)))
        except RowError as error:
            problem = f"for the key {key!r}, {error.problem}"
            raise type(error)(problem, int(index[error.row or 0]), error.column) from None

    sizes = {key: len(groups[key]) for key in models}
    if sum(sizes.values()) < max(THREADED_ROWS, THREADED_ROWS_PER_KEY * len(models)):
        threads = 1
    # The longest first, so that the threads finish together.
    share(advance, sorted(models, key=lambda key: -sizes[key]), threads)


def pack(members: Mapping[Key, Stateful]) -> Snapshot:
    """The models as a few large arrays. Those of one description and shape form a stack.

    Each array is copied once, so this takes little more memory than the models do.
    """
    numbers: dict[tuple[Any, ...], int] = {}
    stacks, layers = [], dict[str, tuple[bytearray, np.ndarray]]()
    for member in members.values():
        description, arrays, _ = member.snapshot()
        form = json.dumps(_learned(description)), *((n, a.shape) for n, a in arrays.items())
        stacks.append(numbers.setdefault(form, len(numbers)))
        for name, array in arrays.items():
            layers.setdefault(f"{stacks[-1]}/{name}", (bytearray(), array))[0].extend(array.data)
    counts = np.bincount(np.array(stacks, np.int64))
    arrays = {
        name: np.ndarray((counts[int(name.partition("/")[0])], *like.shape), like.dtype, data)
        for name, (data, like) in layers.items()
    }
    return Snapshot(
        {"keys": list(members), "stacks": [json.loads(form[0]) for form in numbers]},
        arrays | {"stacks": np.array(stacks, np.int64)},
    )


def unpack(packed: Snapshot, template: Estimator) -> dict[Key, Estimator]:
    descriptions = packed.description["stacks"]
    if descriptions and "names" in descriptions[0]:
        descriptions = [_from_columns(columns, template) for columns in descriptions]
    by_prefix: dict[str, Arrays] = defaultdict(dict)
    for name, array in packed.arrays.items():
        prefix, _, inner_name = name.partition("/")
        by_prefix[prefix][inner_name] = array
    stacks = [_unstack(by_prefix[str(n)]) for n in range(len(descriptions))]
    members = {}
    for key, n in zip(packed.description["keys"], packed.arrays["stacks"].tolist(), strict=True):
        member = members[check_key(key)] = template.spawn()
        member.restore(Snapshot(descriptions[n], next(stacks[n], {}), packed.version))
    return members


def _learned(description: dict[str, Any]) -> dict[str, Any]:
    """A description without what all members share."""
    own = {name: value for name, value in description.items() if name not in ("class", "options")}
    return own | {"model": _learned(own["model"])} if "model" in own else own


def _from_columns(columns: dict[str, Any], template: Stateful) -> dict[str, Any]:
    """Release 0.1 described a stack by its columns alone."""
    member = template.spawn()
    member.widen(Columns.from_description(columns))
    return member.snapshot().description


def _unstack(stack: Arrays) -> Iterator[Arrays]:
    return (dict(zip(stack, layer, strict=True)) for layer in zip(*stack.values(), strict=True))
