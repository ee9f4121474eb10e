"""`Live`: one row at a time, from Python."""

import contextlib
import copy
import datetime as dt
import uuid
from collections.abc import Iterator
from numbers import Integral
from typing import Any, NamedTuple, Self

from adaptree.base.estimator import Estimator
from adaptree.errors import InputError, RowError, check_number
from adaptree.inputs.cautions import caution_of_dates
from adaptree.inputs.keys import Key, check_key
from adaptree.inputs.rows import Rows, by_fields, has_fields, read_outcome, read_row
from adaptree.inputs.signals import read_sample
from adaptree.live.stream import DEFAULT_COVERAGE, LONGEST_NAME, Stream, check_limits
from adaptree.storage.atomic import StrPath

Id = str | int | uuid.UUID


class Answer(NamedTuple):
    """A prediction and its interval, whose ends are infinite while the errors are too few."""

    prediction: float
    lower: float
    upper: float


class Live:
    """A model beside a live system, whose labels come late, in any order, twice, or never.

    It opens the store at `path`, or starts one from a copy of `model`, which is a Forest if none is
    given. What a call has done is on the disk when it returns, and a call that raises has done
    nothing. One store has one writer, which threads may share.

    A row waits for its label until `expire`: seconds, a `timedelta`, or text such as "12h". The
    other options limit the rows that wait, the columns beyond the first model's, and a `PerKey`'s
    keys. The store remembers them all. At first they are 7 days, 5,000,000, 256 and the fleet's.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder, Live(f"{folder}/shop.live") as live:
    ...     answer = live.predict({"price": 3.5}, id="order-17")
    ...     live.label("order-17", 42.0), live.label("order-17", 42.0), live.status()["learned"]
    (True, False, 1)
    """

    def __init__(
        self,
        path: StrPath,
        model: Estimator | None = None,
        *,
        expire: float | str | dt.timedelta | None = None,
        max_waiting: int | None = None,
        max_new_columns: int | None = None,
        max_keys: int | None = None,
    ) -> None:
        limits = check_limits(
            expire, max_waiting=max_waiting, max_new_columns=max_new_columns, max_keys=max_keys
        )
        self._stream = Stream(path, model, limits)
        self._cautions: set[Any] = set()

    def predict(
        self,
        x: Any = None,
        *,
        id: Id | None = None,
        key: Key | None = None,
        coverage: float = DEFAULT_COVERAGE,
    ) -> Answer:
        """Predict one row, at the delay that recent labels have had. With an `id`, it then waits.

        A repeat gets the first answer again. Another row under the same id is refused.
        """
        coverage, stream = check_number("coverage", coverage, 0, 1), self._stream
        ids, keys, row = [None if id is None else _check_id(id)], [_check_key(key)], self._read(x)
        with _one_row(), stream.reading() if id is None else stream.transaction():
            return Answer(*stream.predict(row, ids, keys, [coverage])[0].tolist())

    def label(self, id: Id, y: float, w: float = 1.0) -> bool:
        """Learn the row that waits under this id. Returns False for a repeat, which does nothing.

        Raises KeyError if the id is unknown, or its row has expired.
        """
        ids, outcome = [_check_id(id)], _read_outcome(y, w)
        with _one_row(), self._stream.transaction():
            return self._stream.label(ids, *outcome)[0]

    def learn(
        self, x: Any, y: float, w: float = 1.0, *, id: Id | None = None, key: Key | None = None
    ) -> bool:
        """Learn a row whose target is known. With an `id`, a repeat does nothing and is False."""
        ids, keys, row = [None if id is None else _check_id(id)], [_check_key(key)], self._read(x)
        outcome = _read_outcome(y, w)
        with _one_row(), self._stream.transaction():
            return self._stream.learn(row, ids, keys, *outcome)[0]

    def status(self) -> dict[str, Any]:
        """The rows `learned`, `waiting` and `expired`, the `delay`, and the recent scores."""
        return self._stream.status()

    @property
    def model(self) -> Any:
        """A copy of the model as it is now, to inspect or to save."""
        with self._stream.reading() as state:
            return copy.deepcopy(state.model)

    def close(self) -> None:
        """Let another writer open the store. Nothing is lost without this."""
        self._stream.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _read(self, x: Any) -> Rows:
        with _one_row(), self._stream.reading() as state:
            if has_fields(x) and any(isinstance(name, str) for name in state.columns.names):
                x = by_fields(x)
            row = read_sample(x) if state.model.sequential else read_row(x)
            caution_of_dates([x], row, self._cautions)
            return row


def _check_id(id: Any) -> str:
    if isinstance(id, bool) or not isinstance(id, str | Integral | uuid.UUID):
        raise InputError(f"an id must be text or a whole number, not {id!r:.60}")
    if not (text := _check_text("an id", str(id))):
        raise InputError("the id is empty")
    return text


def _check_key(key: Any) -> Key | None:
    if key is None:
        return None
    if isinstance(key := check_key(key), str):
        return _check_text("a key", key)
    if not -(2**63) <= key < 2**63:
        raise InputError("a key of more than 64 bits must be given as text")
    return key


def _check_text(what: str, text: str) -> str:
    if len(text) > LONGEST_NAME:
        raise InputError(f"{what} has at most {LONGEST_NAME} characters, not {len(text):,}")
    if text.encode(errors="replace").decode() != text:
        raise InputError(f"{what} must be valid Unicode, not {text!r:.60}")
    return text


def _read_outcome(y: Any, w: Any) -> tuple[Any, Any]:
    target, weight = read_outcome(y, w)
    return target, weight if len(weight) else [1.0]


@contextlib.contextmanager
def _one_row() -> Iterator[None]:
    try:
        yield
    except RowError as error:
        raise error.at(None) from None
