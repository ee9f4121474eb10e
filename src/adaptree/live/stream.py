"""Lists of rows to predict and to learn, by the rules for ids, expiry and limits.

A list is checked before anything changes, so a `RowError` means that none of it was taken.
"""

import contextlib
import datetime as dt
import math
import re
import threading
import time
import zlib
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from adaptree import catalogue
from adaptree.base.estimator import Estimator, interval_levels
from adaptree.errors import InputError, RowError, check_integer, warn
from adaptree.evaluation.late_labels import Key
from adaptree.inputs.columns import Columns
from adaptree.inputs.rows import Rows
from adaptree.inputs.times import DAY, HOUR, MINUTE, WEEK
from adaptree.live import records as field
from adaptree.live.records import FLOAT, NAN, from_blobs, new_records, to_blobs
from adaptree.live.state import State, create, template
from adaptree.live.store import Store
from adaptree.option_names import option
from adaptree.storage.atomic import StrPath
from adaptree.storage.snapshots import own_functions

DEFAULT_COVERAGE = 0.9
LONGEST_NAME = 256  # Of an id, a key or a column, in characters.
REMEMBERED_IDS = 1_000_000
ANSWER_BYTES = (field.UPPER + 1) * FLOAT.itemsize
UNIT_SECONDS = {"s": 1, "m": MINUTE, "h": HOUR, "d": DAY, "w": WEEK}

Ids = Sequence[str | None]


class FieldError(InputError):
    """A fault in the id, the key or the coverage. `column` names that field."""

    def __str__(self) -> str:
        return str(InputError(self.problem, self.row))


class UnknownId(FieldError, KeyError):
    """No row waits under this id, and none is remembered as learned."""


class ReusedId(FieldError):
    """The id belongs to another row."""


class TooManyWaiting(FieldError):
    """There is no room until labels come or rows expire."""


class Limits(NamedTuple):
    expire: float = 7.0 * DAY
    max_waiting: int = 5_000_000
    max_new_columns: int = 256
    max_keys: int | None = None  # None leaves the fleet's own.


def check_limits(expire: Any = None, **counts: Any) -> dict[str, Any]:
    """The limits that are given, checked, with `expire` in seconds."""
    given: dict[str, Any] = {
        name: check_integer(option(name), count, int(name == "max_keys"), 10**9)
        for name, count in counts.items()
        if count is not None
    }
    return given if expire is None else given | {"expire": _seconds(expire)}


def _seconds(duration: Any) -> float:
    seconds = duration.total_seconds() if isinstance(duration, dt.timedelta) else duration
    if isinstance(duration, str) and (parts := re.fullmatch(r"(\d+\.?\d*) ?([smhdw])", duration)):
        seconds = float(parts[1]) * UNIT_SECONDS[parts[2]]
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not float(seconds) > 0:
        raise ValueError(
            f"{option('expire')} must be a duration such as 30s, 15m, 12h or 7d, not {duration!r}"
        )
    return float(seconds)


class Stream:
    """The methods that take rows are called within `transaction`, which may hold several calls."""

    def __init__(
        self,
        path: StrPath,
        model: Estimator | None,
        limits: Mapping[str, Any],
        notes: Mapping[str, Any] | None = None,
    ) -> None:
        if not (model is None or isinstance(model, Estimator)):
            raise ValueError(f"model must be one such as adaptree.Forest(), not {model!r}")
        self._lock, self._is_closed, self._has_failed = threading.RLock(), False, False
        self._state: State | None = None
        self._functions = [] if model is None else own_functions(template(model).snapshot()[0])
        self._store = store = Store(path)
        self.is_new = store.is_new
        try:
            with store.plain_errors():
                if store.is_new:
                    first = catalogue.find_class("Forest")() if model is None else model
                    create(store, first, notes or {})
                earlier = {} if store.is_new else store.fact("limits")
                self.limits, self.notes = Limits(**earlier | dict(limits)), store.fact("notes")
                if self.limits._asdict() != earlier:
                    store.put_fact("limits", self.limits._asdict())
                held = repr(template(self.state.model))
                self._clock_offset = max(time.time(), store.latest_time()) - time.monotonic()
                store.commit()
        except BaseException:
            store.close()
            raise
        if model is not None and repr(template(model)) != held:
            warn(f"{store.path} goes on with the model that it holds, which is another: {held}")

    @property
    def state(self) -> State:
        if self._state is None:
            state = State(self._store, self._functions)
            if state.is_keyed and self.limits.max_keys:
                state.model.max_keys = self.limits.max_keys
            self._state = state
        return self._state

    def _now(self) -> float:
        """Setting the machine's clock must neither expire every row at once, nor stop expiry."""
        return self._clock_offset + time.monotonic()

    @contextlib.contextmanager
    def reading(self) -> Iterator[State]:
        """For what changes nothing, and so still works when the disk is full."""
        if self._store.is_inherited:
            raise RuntimeError("one store has one writer, and this process is a fork of that one")
        with self._lock, self._store.plain_errors():
            if self._is_closed:
                raise ValueError(f"{self._store.path} is closed")
            yield self.state

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """What the block did is on the disk when it ends, or else is undone in memory too."""
        with self.reading() as state:
            try:
                if self._has_failed:  # Rebuilding after a failure is slow, so test the disk first.
                    self._store.check_room()
                    self._has_failed = False
            except BaseException:
                self._store.rollback()
                raise
            refusal = None
            try:
                expired = self._store.expire(self._now() - self.limits.expire, REMEMBERED_IDS)
                state.count(waiting=-expired, expired=expired)
                try:
                    yield
                except RowError as error:
                    refusal = error
                self._store.commit()
            except BaseException:
                self._state, self._has_failed = None, True
                self._store.rollback()
                raise
            if refusal:
                raise refusal
            state.save_due()

    def close(self) -> None:
        """Leaves the journal empty, so that a later release has nothing to learn again."""
        if self._store.is_inherited:
            return
        with self._lock:
            try:
                if self._state and not self._is_closed:
                    self._state.save_due(everything=True)
            finally:
                self._is_closed = True
                self._store.close()

    def status(self) -> dict[str, Any]:
        with contextlib.suppress(OSError), self.transaction():
            pass  # Any transaction first drops the rows that have expired.
        with self.reading() as state:
            return {
                "learned": state.scores.learned,
                "waiting": state.counts["waiting"],
                "expired": state.counts["expired"],
                "delay": round(state.scores.delays.mean_delay()),
                "scored": state.scores.scored,
                **state.scores.recent(),
                "keys": len(state.model) if state.is_keyed else None,
                "columns": state.columns.kind_names,
            }

    def predict(
        self, rows: Rows, ids: Ids, keys: list[Key], coverages: Sequence[float]
    ) -> np.ndarray:
        """Each row's prediction, lower and upper bound. Without ids, `reading` will do."""
        self._check(rows, ids, keys)
        kept = [place for place, id in enumerate(ids) if id is not None]
        # A Forecaster goes by a row's date, even from a column that it has never learned.
        needed = list(range(len(ids))) if self.state.model.takes_times else kept
        columns = self._widened(rows, needed)
        records = new_records(columns.arrange(rows))
        records[:, field.COVERAGE] = coverages
        self._answer(records, keys, columns)
        if kept:
            self._add_waiting(records, kept, ids, keys, columns)
        return records[:, : field.UPPER + 1]

    def label(self, ids: Sequence[str], targets: Any, weights: Any) -> list[bool]:
        """Whether each row was learned now. If not, it is a repeat."""
        self._check_ids(ids)
        waiting = self._store.waiting(ids)
        learned = self._store.learned([id for id in ids if id not in waiting])
        places, found = [], []
        for place, id in enumerate(ids):
            if row := waiting.pop(id, None):
                places.append(place)
                found.append(learned.setdefault(id, row))
            elif id not in learned:
                raise UnknownId(f"the id {id!r} is unknown, or its row has expired", place, "id")
        if found:
            _, _, blobs, keys, numbers = zip(*found, strict=True)
            records = from_blobs(blobs, len(self.state.columns.names))
            self._learn(records, list(keys), self.state.columns, places, targets, weights, numbers)
        return _mask(places, len(ids))

    def learn(
        self, rows: Rows, ids: Ids, keys: list[Key], targets: Any, weights: Any
    ) -> list[bool]:
        """As `label`. A row that waits under the same id is scored, and waits no longer."""
        self._check(rows, ids, keys)
        given = [id for id in ids if id is not None]
        waiting, seen, places = self._store.waiting(given), set(self._store.learned(given)), []
        for place, id in enumerate(ids):
            if id not in seen:
                places.append(place)
            if id is not None:
                seen.add(id)
        if not places:
            return _mask(places, len(ids))
        columns = self._widened(rows, places)
        records, numbers = new_records(columns.arrange(rows)[places]), []
        for row, place in enumerate(places if waiting else ()):
            if predicted := waiting.get(ids[place]):  # type: ignore[arg-type]
                _, _, blob, key, number = predicted
                if key != keys[place]:
                    raise _reused(ids[place], place)
                records[row, : field.TARGET] = np.frombuffer(blob, FLOAT, field.TARGET)
                numbers.append(number)
        self._learn(records, [keys[p] for p in places], columns, places, targets, weights, numbers)
        new = (id for place in places if (id := ids[place]) is not None and id not in waiting)
        self._store.add_learned(new, self._now())
        return _mask(places, len(ids))

    def _check(self, rows: Rows, ids: Ids, keys: list[Key]) -> None:
        self._check_ids(ids)
        is_keyed = self.state.is_keyed
        if keys.count(None) != (0 if is_keyed else len(keys)):
            place = next(place for place, key in enumerate(keys) if (key is None) == is_keyed)
            problem = "is missing" if is_keyed else "does not fit, since the model is no PerKey"
            raise FieldError(f"the key {problem}", place, "key")
        self.state.columns.check(rows)

    def _check_ids(self, ids: Ids) -> None:
        if self.state.model.sequential and ids.count(None) < len(ids):
            raise FieldError(
                "a Lagged or a Forecaster needs its rows in order, so it takes no id: "
                "learn each row in turn, without one",
                next(place for place, id in enumerate(ids) if id is not None),
                "id",
            )

    def _widened(self, rows: Rows, kept: list[int]) -> Columns:
        """The store's columns, with any that the kept rows bring."""
        columns = known = self.state.columns
        if not kept or known.are(rows):
            return known
        room = self.limits.max_new_columns - self.state.counts["new_columns"]
        for row, columns in known.growth(rows.take(np.array(kept))).items():
            for count, name in enumerate(columns.names[len(known.names) :]):
                if count >= room:
                    raise self.too_many_columns(kept[row], name)
                if len(str(name)) > LONGEST_NAME:
                    problem = f"a column's name has at most {LONGEST_NAME} characters"
                    raise InputError(problem, kept[row], f"{name!s:.40}...")
        return columns

    def too_many_columns(self, row: int, name: Any) -> InputError:
        limit = option("max_new_columns", self.limits.max_new_columns)
        return InputError(f"this is one new column more than {limit}: is it misspelled?", row, name)

    def _answer(self, records: np.ndarray, keys: list[Key], columns: Columns) -> None:
        state, tracker = self.state, self.state.scores.delays
        model, distinct = state.model, {key: n for n, key in enumerate(set(keys))}
        known = [
            (
                state.scores.running_means.get(key, math.nan),
                math.nan if model.measures_delays else state.model_of(key).recent_error,
                tracker.learned(key),
                tracker.delay(key),
            )
            for key in distinct
        ]
        by_row = np.array(known, float)[[distinct[key] for key in keys] if state.is_keyed else [0]]
        records[:, field.RUNNING_MEAN : field.COVERAGE] = by_row[:, :3]
        batch = state.batch(
            records, np.array(keys, object) if state.is_keyed else None, columns, learning=False
        )
        batch.delays = np.full(len(keys), by_row[:, 3])
        coverages = records[:, field.COVERAGE]
        for coverage in dict.fromkeys(coverages.tolist()):
            places = np.flatnonzero(coverages == coverage)
            if model.sequential and len(places) < len(keys):
                problem = "the rows of a signal are steps in time, and share one coverage"
                raise FieldError(problem, int(np.argmax(coverages != coverage)), "coverage")
            part = batch if len(places) == len(keys) else batch.take(places)
            part.levels = interval_levels(coverage)
            with _numbered(places):
                predictions, bounds = model.advance(part)
            if not model.measures_delays and (late := part.delays > 0).any():
                # At a delay, such a model's own interval is only its range. Use the live errors.
                errors = state.scores.error_quantiles(part.levels)
                with np.errstate(invalid="ignore"):
                    empirical = (
                        predictions[:, None] + records[places, field.ERROR_SCALE, None] * errors
                    )
                late &= ~np.isnan(empirical).any(axis=1)
                bounds[late] = empirical.clip(bounds[:, :1], bounds[:, 1:])[late]
            records[places, field.PREDICTION] = predictions
            records[places, field.LOWER : field.UPPER + 1] = bounds

    def _add_waiting(
        self, records: np.ndarray, kept: list[int], ids: Any, keys: list[Key], columns: Columns
    ) -> None:
        """Let new rows wait, and give each repeat the answer that it had before."""
        given = [ids[place] for place in kept]
        known = self._store.waiting(given) | self._store.learned(given)
        seeds = {key: zlib.crc32(str(key).encode()) for key in set(keys)}
        blobs, asked, new = to_blobs(records), field.COVERAGE * FLOAT.itemsize, []
        now = self._now()
        for place, id in zip(kept, given, strict=True):
            blob, key = blobs[place], keys[place]
            # Trailing NaNs are left out, since a repeat has one for each column that joined since.
            checksum = zlib.crc32(blob[asked:].rstrip(NAN), seeds[key])
            if (earlier := known.get(id)) is None:
                known[id] = id, checksum, blob
                new.append((id, now, checksum, key, bytearray(blob)))
            elif earlier[1] == checksum:
                records[place, : field.UPPER + 1] = np.frombuffer(earlier[2][:ANSWER_BYTES], FLOAT)
            elif earlier[1] is not None:
                raise _reused(id, place)
        if new:
            if len(new) > (room := max(self.limits.max_waiting - self.state.counts["waiting"], 0)):
                limit = option("max_waiting", self.limits.max_waiting)
                problem = f"this is one waiting row more than {limit}: send labels, or raise that"
                raise TooManyWaiting(problem, ids.index(new[room][0]), "id")
            self._store.add_waiting(new)
            self.state.widen(columns)
            self.state.count(waiting=len(new))

    def _learn(
        self,
        records: np.ndarray,
        keys: list[Key],
        columns: Columns,
        places: list[int],
        targets: Any,
        weights: Any,
        waiting_numbers: Sequence[int],
    ) -> None:
        """The records are for these places among the targets and weights."""
        records[:, field.TARGET : field.WEIGHT + 1] = np.array([targets, weights]).T[places]
        records[:, field.LABEL_TIME] = time.time()
        with _numbered(places):
            self.state.learn(records, keys, columns)
        self._store.move_to_learned(waiting_numbers, self._now(), ANSWER_BYTES)
        self.state.count(waiting=-len(waiting_numbers))


def _reused(id: Any, place: int) -> ReusedId:
    problem = f"the id {id!r} was given before, with other features or another key or coverage"
    return ReusedId(problem, place, "id")


def _mask(places: list[int], count: int) -> list[bool]:
    mask = np.zeros(count, bool)
    mask[places] = True
    return mask.tolist()


@contextlib.contextmanager
def _numbered(places: Any) -> Iterator[None]:
    """Number a fault by its place in the whole list."""
    try:
        yield
    except RowError as error:
        raise error.at(int(places[error.row or 0])) from None
