"""What a live stream keeps in memory, and how it is rebuilt from snapshots and the journal.

A row is learned and appended to the journal in one transaction. Each key's model has a snapshot of
its own, as do the scores, and each snapshot says how much of the journal it covers. So a large
fleet is saved one model at a time, and the journal is kept from the oldest row that any lacks.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from adaptree.base.pieces import past_faults
from adaptree.base.protocol import Batch
from adaptree.errors import RowError, warn
from adaptree.evaluation.late_labels import Key
from adaptree.inputs.columns import Columns
from adaptree.inputs.kinds import CATEGORY, DATETIME, KIND_NAMES, MISSING
from adaptree.live.records import FIRST_CELL, FLOAT, TARGET, WEIGHT, from_blobs, to_blobs
from adaptree.live.scores import Scores
from adaptree.live.store import Store
from adaptree.storage.files import from_bytes, to_bytes
from adaptree.storage.snapshots import Blanks, Functions
from adaptree.wrappers.per_key import PerKey

JOURNAL_ROWS, JOURNAL_ROWS_PER_KEY = 50_000, 200  # With more than their sum, a snapshot is due.
REPLAY_ROWS = 20_000  # In one call.

SCORES = ("scores",)  # Names their snapshot. A key names its model's, and None the whole model's.


def template(model: Any) -> Any:
    """The model that each key starts from, or the model itself if it has no keys."""
    return model.model if isinstance(model, PerKey) else model


def create(store: Store, model: Any, notes: Mapping[str, Any]) -> None:
    """Fill a new store. A fleet is saved as one without keys, and each key's model."""
    members: dict[Any, Any] = dict(model.items()) if isinstance(model, PerKey) else {}
    whole = type(model)(model.model, **model.options) if members else model
    store.create()
    for key, part in {None: whole, **members}.items():
        store.put_snapshot(_name(key), 0, to_bytes(part))
    store.put_snapshot(_name(SCORES), 0, Scores(members).to_bytes())
    store.put_fact("columns", _first_columns([whole, *members.values()]).describe())
    store.put_fact("counts", {"waiting": 0, "expired": 0, "new_columns": 0})
    store.put_fact("notes", dict(notes))


class State:
    """It is dropped, and built anew, whenever it may be ahead of the store."""

    def __init__(self, store: Store, functions: Functions) -> None:
        self._store = store
        self.columns = Columns.from_description(store.fact("columns"))
        self.counts: dict[str, int] = store.fact("counts")
        self._unsaved: dict[Any, int] = {}  # The first row that each snapshot lacks, oldest first.
        self._next_try = 0
        parts, covered, blanks = {}, {}, Blanks()
        for name, position, data in store.snapshots():
            key = SCORES if name == _name(SCORES) else json.loads(name)
            covered[key] = position
            if key == SCORES:
                self.scores = Scores.from_bytes(data)
            else:
                shared = None if key is None else blanks
                parts[key] = from_bytes(data, f"the model in {store.path}", functions, shared)[0]
        self.model, self._position = parts[None], max(covered.values())
        self.is_keyed = isinstance(self.model, PerKey)
        self._template = template(self.model)
        self._replay(parts, covered)
        if self.is_keyed:
            self.model.adopt({key: parts[key] for key in self.scores.running_means})

    def model_of(self, key: Key) -> Any:
        return self.model.get(key, self._template) if self.is_keyed else self.model

    def batch(self, records: np.ndarray, keys: Any, columns: Columns, learning: bool) -> Batch:
        rows = columns.rows_as_given(records[:, FIRST_CELL:].astype(float, order="C"))
        if self.model.takes_times:  # It refuses a row whose date is missing, unless all are.
            empty = np.isnan(rows.values).all(axis=0)
            rows = rows._replace(kinds=tuple(np.where(empty, MISSING, rows.kinds).tolist()))
        batch = Batch(rows, learning=learning, keys=keys)
        if learning:
            batch.targets, batch.weights = records[:, [TARGET, WEIGHT]].T.astype(float, order="C")
        return batch

    def learn(self, records: np.ndarray, keys: list[Key], columns: Columns) -> None:
        """If the model refuses a row, nothing has changed."""
        self.model.advance(self.batch(records, keys if self.is_keyed else None, columns, True))
        self.widen(columns)
        self.scores.record(records, keys)
        for key in SCORES, *set(keys):
            self._unsaved.setdefault(key, self._position)
        self._position += len(records)
        self._store.append(self._position, json.dumps(keys), records.tobytes())

    def widen(self, columns: Columns) -> None:
        if columns is not self.columns:
            self.count(new_columns=len(columns.names) - len(self.columns.names))
            self.columns = columns
            self._store.put_fact("columns", columns.describe())

    def count(self, **changes: int) -> None:
        if any(changes.values()):
            self.counts = {name: n + changes.get(name, 0) for name, n in self.counts.items()}
            self._store.put_fact("counts", self.counts)

    def save_due(self, everything: bool = False) -> None:
        """Save the oldest snapshots that are due. Failing to loses nothing, so it only warns."""
        keys = len(self.model) if self.is_keyed else 0
        oldest = self._position - (0 if everything else JOURNAL_ROWS + JOURNAL_ROWS_PER_KEY * keys)
        try:
            with self._store.plain_errors():
                # Snapshots are spaced out, so that no call has to save many keys.
                while self._unsaved and (everything or self._next_try <= self._position):
                    key, first_unsaved = next(iter(self._unsaved.items()))
                    if first_unsaved >= oldest:
                        self._next_try = self._position
                        break
                    self._save(key)
                    self._next_try += JOURNAL_ROWS_PER_KEY // 2
        except OSError as error:
            self._store.rollback()
            self._next_try = self._position + JOURNAL_ROWS // 10
            warn(f"{error.filename} keeps its journal for now, since {error.strerror}")

    def _save(self, key: Any) -> None:
        data = self.scores.to_bytes() if key == SCORES else to_bytes(self.model_of(key))
        self._store.put_snapshot(_name(key), self._position, data)
        others = (position for other, position in self._unsaved.items() if other != key)
        self._store.trim_journal(next(others, self._position))
        self._store.commit()
        del self._unsaved[key]

    def _replay(self, models: dict[Any, Any], covered: dict[Any, int]) -> None:
        """Cutting rows into calls changes no bit, so these are learned in long runs."""
        unsaved: dict[Any, int] = {}
        for start, records, keys in self._journal():
            self._position = max(self._position, start + len(keys))
            if (known := max(covered[SCORES] - start, 0)) < len(keys):
                unsaved.setdefault(SCORES, start + known)
                self.scores.record(records[known:], keys[known:])
            places: dict[Key, list[int]] = {}
            for place, key in enumerate(keys):
                if start + place >= covered.get(key, 0):
                    places.setdefault(key, []).append(place)
            for key, rows in places.items():
                unsaved.setdefault(key, start + rows[0])
                if key not in models:
                    models[key] = self._template.spawn()
                self._learn_again(models[key], records[rows])
        self._unsaved = dict(sorted(unsaved.items(), key=lambda item: item[1]))
        self._next_try = self._position

    def _learn_again(self, model: Any, records: np.ndarray) -> None:
        runs = [records]
        if model.takes_times:  # Rows with a date and rows without one came in separate calls.
            undated = np.isnan(records[:, FIRST_CELL:][:, np.equal(self.columns.kinds, DATETIME)])
            runs = np.split(records, 1 + np.flatnonzero(np.diff(undated, axis=0).any(axis=1)))
        for run in runs:
            for _, fault in past_faults(model, self.batch(run, None, self.columns, learning=True)):
                if isinstance(fault, RowError):  # A later release may have stricter rules.
                    warn(f"a row in {self._store.path} is left out, since {fault.problem}")

    def _journal(self) -> Iterator[tuple[int, np.ndarray, list[Key]]]:
        """Runs of rows, each with the position of its first."""
        blobs: list[bytes] = []
        keys: list[Key] = []
        for stop, entry_keys, data in self._store.journal():
            keys += (added := json.loads(entry_keys))
            blobs += to_blobs(np.frombuffer(data, FLOAT).reshape(len(added), -1))
            if len(keys) >= REPLAY_ROWS:
                yield stop - len(keys), from_blobs(blobs, len(self.columns.names)), keys
                blobs, keys = [], []
        if keys:
            yield stop - len(keys), from_blobs(blobs, len(self.columns.names)), keys


def _name(key: Any) -> str:
    return "scores" if key == SCORES else json.dumps(key)


def _first_columns(models: Sequence[Any]) -> Columns:
    """The columns of all these models. Only a snapshot tells their `width` and `numbered`."""
    kinds: dict[Any, int] = {}
    numbered, width = set[Any](), None
    for model in models:
        description = model.snapshot().description
        own = template(model).columns
        for name, kind in own.items():
            if kinds.setdefault(name, KIND_NAMES.index(kind)) != KIND_NAMES.index(kind):
                raise ValueError(f"the column {name!r} must have the same kind for every key")
        while description:
            if "columns" in description:
                layer = Columns.from_description(description["columns"])
                numbered.update(filter(layer.takes_numbers_as_labels, own))
                width = width or layer.width
            description = description.get("model")
    labels = tuple(name for name in kinds if name in numbered and kinds[name] == CATEGORY)
    return Columns(tuple(kinds), tuple(kinds.values()), width, labels)
