"""A table's rows, as a model takes them."""

import contextlib
import queue
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import polars as pl

from adaptree.errors import RowError
from adaptree.evaluation.roles import Roles, joined_key
from adaptree.inputs.keys import equal_rows
from adaptree.inputs.rows import Name, Rows, read_rows
from adaptree.option_names import option
from adaptree.tables import Kind, ReadOptions, Table, TableBatch, dates
from adaptree.tables.base import quoted
from adaptree.tables.columns import BadCell, Column, Context

LATEST_SECONDS = 1e11  # The year 5138. Larger timestamps count thousandths, millionths and so on.

Item = TypeVar("Item")
TICK_SECONDS = 0.1
JOIN_SECONDS = 0.5  # Enough to finish a block. A reader that waits on a pipe is left behind.


@dataclass(frozen=True)
class Chunk:
    X: Rows
    y: np.ndarray  # NaN where there is no target.
    w: np.ndarray | None
    keys: pl.Series | None
    lines: pl.Series
    place: Callable[[int], str]  # Names a line in a message.
    numbers: np.ndarray  # Among the table's rows of data, from 1.
    times: np.ndarray  # In seconds on the local clock, and NaN where none is known.
    kept: pl.DataFrame  # The columns that are copied to the output.
    texts: dict[Name, pl.Series]  # The inputs that are categories, as they are spelled.
    label_times: np.ndarray  # If asked for, (rows, 2): each row's time and its label's.

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice) -> "Chunk":
        columns = "y", "w", "keys", "lines", "numbers", "times", "kept", "label_times"
        cut = {n: column[rows] for n in columns if (column := getattr(self, n)) is not None}
        texts = {name: text[rows] for name, text in self.texts.items()}
        return replace(self, X=self.X.take(rows), texts=texts, **cut)

    def rows_by_key(self) -> dict[str | None, np.ndarray]:
        """Each key's places in the chunk. Without keys, all belong to None."""
        if self.keys is None:
            return {None: np.arange(len(self))}
        keys = self.keys.to_list()
        return {keys[rows[0]]: rows for rows in equal_rows(keys)}


class ChunkReader:
    """`known` holds the columns of a model that has learned already, with their kinds.

    Before reading starts, columns that the model is not given may be asked for too: those in `keep`
    as they are, a `truth` to score against, and `clocks` that may tell each row's time.
    """

    def __init__(self, table: Table, roles: Roles, known: Mapping[Name, str] | None = None) -> None:
        self._table, self.roles = table, roles
        self.keep: list[str] = []
        self.truth: OptionalColumn | None = None
        self.clocks: list[OptionalColumn] = []
        self.label_clocks: list[OptionalColumn] = []  # Of each row's time and its label's.
        self.tolerant = False  # Whether an input's bad cell only goes to the table's `problems`.
        self.time_names: list[str] = []  # The columns that the chunks' times come from.
        self._rows_read = 0
        known = known or {}
        names = [*roles.special, *(roles.features or ()), *roles.ignore, *roles.kinds, *known]
        names += roles.decimals
        # This file may spell the names in another letter case than the model's first file did.
        self._in_file = {name: table.match(str(name)) or str(name) for name in names}
        if positions := sorted(name for name in known if isinstance(name, int)):
            self._in_file |= self._by_position(positions[-1] + 1)
        self._for_model = {column: name for name, column in self._in_file.items()}
        categories = {name: Kind.CATEGORY for name in known if known[name] == "category"}
        kinds = [*categories.items(), *roles.kinds.items(), *roles.special.items()]
        self._kinds = {self._in_file[name]: kind for name, kind in kinds}

    @property
    def inputs(self) -> list[str]:
        """The file's columns that are inputs, as far as they are known."""
        roles, in_file = self.roles, self._in_file
        wanted = self._table.names if roles.features is None else map(in_file.get, roles.features)
        unwanted = {in_file[name] for name in [*roles.special, *roles.ignore]}
        present = set(self._table.names) - unwanted
        return [name for name in wanted if name in present]

    @property
    def filled_inputs(self) -> list[str]:
        """The inputs that have had a value."""
        columns = self._table.columns
        return [name for name in self.inputs if name in columns and columns[name].has_values]

    @property
    def unread(self) -> list[str]:
        """The file's columns that are neither inputs nor have a role."""
        used = {*self.inputs, *map(self._in_file.get, self.roles.special)}
        return [name for name in self._table.names if name not in used]

    def name_for_model(self, column: str) -> Name:
        return self._for_model.get(column, column)

    def lacks(self, name: Name) -> bool:
        return self._in_file[name] not in self._table.names and not self._table.may_grow

    def roles_as_read(self) -> Roles:
        """The roles, with what the rows so far have shown about their columns."""
        kinds, orders = dict(self.roles.kinds), dict(self.roles.date_orders)
        for column in map(self._table.columns.__getitem__, self.filled_inputs):
            name = self.name_for_model(column.name)
            if isinstance(name, str) and column.kind:
                kinds[name] = column.kind
            if isinstance(name, str) and column.date_order:
                orders[name] = column.date_order
        decimals = self.roles.decimals | self._decimals()
        return replace(self.roles, kinds=kinds, date_orders=orders, decimals=decimals)

    def _decimals(self) -> dict[str, str]:
        """Each number's decimal mark. A column of whole numbers takes the one the others share."""
        numeric = [
            column for column in [*self._table.columns.values()] if column.kind is Kind.NUMBER
        ]
        marks = {column.decimal for column in numeric if column.decimal}
        shared = marks.pop() if len(marks) == 1 else None
        named = {self.name_for_model(column.name): column for column in numeric}
        return {
            name: mark
            for name, column in named.items()
            if isinstance(name, str) and (mark := column.decimal or shared)
        }

    def __iter__(self) -> Iterator[Chunk]:
        roles, in_file = self.roles, self._in_file
        special = {in_file[name] for name in roles.special}
        optional = [self.truth, *self.clocks, *self.label_clocks]
        batches = self._table.read(
            only=None if roles.features is None else special | {in_file[n] for n in roles.features},
            ignore={in_file[name] for name in roles.ignore} - special,
            kinds=self._kinds,
            date_orders={in_file[name]: order for name, order in roles.date_orders.items()},
            decimals={in_file[name]: mark for name, mark in roles.decimals.items()},
            keep=[*self.keep, *(column.name for column in optional if column)],
            required=special if self.tolerant else None,
        )
        return map(self._chunk, batches)

    def _by_position(self, width: int) -> dict[Name, str]:
        """A model that learned from arrays takes the file's inputs in their order."""
        if len(self.inputs) != width:
            raise ValueError(
                f"the model learned from {width} unnamed inputs, but {self._table.label} has "
                f"{len(self.inputs)}. Choose them, in order, with {option('features')} "
                f"or {option('ignore')}."
            )
        return dict(enumerate(self.inputs))

    def _chunk(self, batch: TableBatch) -> Chunk:
        columns = {self.name_for_model(column.name): column for column in batch.frame}
        for name in columns.keys() & self.roles.timestamps:
            columns[name] = from_timestamps(columns[name])

        def take(name: str | None, dtype: type[pl.DataType]) -> pl.Series:
            if name in columns:
                return columns.pop(name).alias("")
            return pl.Series(dtype=dtype).clear(len(batch))

        roles = self.roles
        y = take(roles.target, pl.Float64).to_numpy()
        if self.truth and (truth := self.truth.read(batch)) is not None:
            y = truth.to_numpy()
        w = keys = None
        if roles.weight is not None:  # A row that is not learned from needs no weight.
            w = np.where(np.isnan(y), 1.0, take(roles.weight, pl.Float64).to_numpy())
        if roles.key is not None:
            keys = joined_key([take(name, pl.String) for name in roles.keys])
        # In the model's own order, which saves it a copy.
        names = sorted(columns, key=lambda name: (isinstance(name, str), name))
        inputs = {name: _plain(columns[name]) for name in names}
        X = read_rows(inputs) if inputs else Rows((), (), np.empty((len(batch), 0)), False)
        texts = {name: column for name, column in columns.items() if column.dtype == pl.String}
        kept = pl.DataFrame([batch.kept.get_column(name) for name in self.keep])
        numbers = self._rows_read + 1 + np.arange(len(batch))
        self._rows_read += len(batch)
        times = self._times(batch, columns)
        place, label_times = self._table.place, self._label_times(batch)
        return Chunk(X, y, w, keys, batch.lines, place, numbers, times, kept, texts, label_times)

    def _label_times(self, batch: TableBatch) -> np.ndarray:
        instants = [column.read_instants(batch) for column in self.label_clocks]
        if len({column.kind is Kind.NUMBER for column in self.label_clocks if column.kind}) > 1:
            raise ValueError(
                f"{option('time')} and {option('label_time')} must both be dates, or both numbers."
            )
        return np.array(instants).reshape(len(instants), len(batch)).T

    def _times(self, batch: TableBatch, inputs: dict[Name, pl.Series]) -> np.ndarray:
        found = {column.name: column for column in inputs.values()}
        found |= {c.name: cells for c in self.clocks if (cells := c.read(batch)) is not None}
        names = self.time_names or self._table.names
        times, used = row_times({name: found[name] for name in names if name in found}, len(batch))
        self.time_names = self.time_names or used
        return times


def at_line(error: RowError, lines: Any, place: Callable[[int], str], hint: str = "") -> ValueError:
    """A model's error about one of some rows, as one about the file that has them on `lines`."""
    column = "" if error.column is None else f", column {error.column!r}"
    return ValueError(f"{place(int(lines[error.row or 0]))}{column}: {error.problem}.{hint}")


def _plain(column: pl.Series) -> Any:
    """An array or a list, which the core reads without loading its library for data frames."""
    if column.dtype == pl.Boolean:
        column = column.cast(pl.Float64)
    return column.to_list() if column.dtype in (pl.String, pl.Time) else column.to_numpy()


class OptionalColumn:
    """A column that must not stop a run: it is read up to the first batch with a bad cell."""

    def __init__(
        self, name: str, kind: Kind | None, table: Table, options: ReadOptions, roles: Roles
    ) -> None:
        self.name, self._table = name, table
        self.problem: str | None = None
        earlier = roles.decimals.get(roles.target or name)
        context = Context(options, self._shared_decimal, lambda _: iter(()), None, False, True)
        self._column = Column(name, context, kind, roles.date_orders.get(name), earlier)

    def read(self, batch: TableBatch) -> pl.Series | None:
        if self.problem is None:
            try:
                return self._column.convert(batch.kept.get_column(self.name))
            except BadCell as bad:
                place = self._table.place(batch.lines[bad.position])
                self.problem = f"{place}, column {quoted(self.name)}: {bad}"
        return None

    @property
    def kind(self) -> Kind | None:
        return self._column.kind

    def read_instants(self, batch: TableBatch) -> np.ndarray:
        """Numbers or seconds, in UTC where the cells tell their zone. A bad cell raises."""
        values, cells = self.read(batch), batch.kept.get_column(self.name).alias("")
        if self.problem:
            raise ValueError(self.problem)
        if values is None:
            return np.full(len(batch), np.nan)
        if self.kind is Kind.NUMBER:
            return values.to_numpy()
        if self.kind not in (Kind.DATE, Kind.DATETIME):
            raise ValueError(
                f"column {quoted(self.name)} must hold dates or numbers, to tell a time."
            )
        if cells.dtype == pl.String:
            return values.dt.epoch("us").to_numpy() / 1e6 - dates.offsets(cells).to_numpy()
        return cells.dt.epoch("us").to_numpy() / 1e6

    def _shared_decimal(self) -> str | None:
        marks = {column.decimal for column in self._table.columns.values()} - {None}
        return marks.pop() if len(marks) == 1 else None


def from_timestamps(numbers: pl.Series) -> pl.Series:
    """Seconds, milliseconds, microseconds or nanoseconds since 1970, told apart by their size."""
    seconds = numbers.to_numpy()
    while (large := np.abs(seconds) >= LATEST_SECONDS).any():
        seconds = np.where(large, seconds / 1000, seconds)
    microseconds = pl.Series(numbers.name, np.round(seconds * 1e6), nan_to_null=True)
    return microseconds.cast(pl.Int64).cast(pl.Datetime("us"))


def row_times(columns: Mapping[str, pl.Series], count: int) -> tuple[np.ndarray, list[str]]:
    """In seconds, from the first dates and any times of day beside them. Also names those."""
    days = [name for name, column in columns.items() if column.dtype in (pl.Date, pl.Datetime)]
    if not days:
        return np.full(count, np.nan), []
    seconds = columns[days[0]].alias("").dt.epoch("us").to_numpy() / 1e6
    clocks = [name for name, column in columns.items() if column.dtype == pl.Time]
    if not clocks or columns[days[0]].dtype != pl.Date:
        return seconds, days[:1]
    return seconds + columns[clocks[0]].to_physical().to_numpy() / 1e9, [days[0], clocks[0]]


@contextlib.contextmanager
def reading_ahead(items: Iterable[Item]) -> Iterator[Iterator[Item | None]]:
    """Give the items in order, and None whenever none has come for a moment.

    A thread parses the next rows while the model learns. Both do their work without the GIL.
    """
    ready: queue.Queue[Item | BaseException] = queue.Queue(maxsize=1)
    closed = threading.Event()

    def produce() -> None:
        try:
            for item in items:
                ready.put(item)
                if closed.is_set():
                    return
            ready.put(StopIteration())
        except BaseException as error:
            ready.put(error)

    def consume() -> Iterator[Item | None]:
        while True:
            try:
                item = ready.get(timeout=TICK_SECONDS)
            except queue.Empty:
                yield None
                continue
            if isinstance(item, StopIteration):
                return
            if isinstance(item, BaseException):
                raise item
            yield item

    thread = threading.Thread(target=produce, daemon=True)
    thread.start()
    try:
        yield consume()
    finally:
        closed.set()
        with contextlib.suppress(queue.Empty):
            ready.get_nowait()
        thread.join(JOIN_SECONDS)
