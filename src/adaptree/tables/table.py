"""An open table: find its columns by name, and read them as typed batches."""

import contextlib
import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from typing import Self

import polars as pl

from adaptree.tables import numbers
from adaptree.tables.base import Batch, Kind, Need, Notify, ReadOptions, TableError, quoted
from adaptree.tables.cells import tidy
from adaptree.tables.columns import BadCell, Column, Context
from adaptree.tables.formats import open_reader
from adaptree.tables.source import Source

MAX_BATCH_ROWS = 1 << 15
NAMES_LISTED = 12
DECIMAL_SAMPLE_CELLS = 5000
TOTALS = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


def _say_nothing(note: str) -> None:
    pass


class Table:
    """A file of any supported format, or standard input (`-`), to be read once.

    `notify` is told how each column is read, and of every line that is not read as data.
    """

    def __init__(
        self, path: str, options: ReadOptions | None = None, notify: Notify = _say_nothing
    ) -> None:
        self.label = "standard input" if path == "-" else path
        self.columns: dict[str, Column] = {}
        self._path, self._options, self._notify = path, options or ReadOptions(), notify
        self._decimal: str | None = None
        with self._labelling_errors():
            self._source = Source(path)
            try:
                self._reader = open_reader(path, self._source, self._options, notify)
            except BaseException:
                self._source.close()
                raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._source.close()

    @property
    def names(self) -> list[str]:
        """The columns seen so far. Only JSON Lines can bring more."""
        return self._reader.names

    @property
    def may_grow(self) -> bool:
        return self._reader.grows

    @property
    def fraction_read(self) -> float | None:
        own = self._reader.fraction_read
        return self._source.fraction_read if own is None else own

    def place(self, line: int) -> str:
        return f"{self.label}: {self._reader.row_word} {line}"

    def describe_names(self) -> str:
        return f"Its columns are {_listed(self.names)}."

    def match(self, name: str) -> str | None:
        """The column with this name, in any letter case."""
        if name in self.names:
            return name
        matches = [known for known in self.names if _folded(known) == _folded(name)]
        return matches[0] if len(matches) == 1 else None

    def find(self, name: str, option: str) -> str:
        """The column that a user means by a name, or by a position counted from 1."""
        if found := self.match(name):
            return found
        if name.isdecimal() and 1 <= int(name) <= len(self.names):
            return self.names[int(name) - 1]
        by_folded = {_folded(known): known for known in self.names}
        nearest = [by_folded[near] for near in difflib.get_close_matches(_folded(name), by_folded)]
        nearest += [
            known for known in self.names if len(name) > 2 and _folded(name) in _folded(known)
        ]
        if self.may_grow:
            to_come = self._source.live and not nearest
            if to_come or any(name in batch.frame.columns for batch in self._reread(name)):
                return name
        if nearest:
            advice = f"Did you mean {' or '.join(map(quoted, list(dict.fromkeys(nearest))[:3]))}?"
        else:
            advice = self.describe_names()
        if not self._reader.has_header:
            advice += " No header was found: give a position, or --header if line 1 is one."
        raise TableError(f"{option}: {self.label} has no column {quoted(name)}. {advice}")

    def read(
        self,
        *,
        only: Collection[str] | None = None,
        ignore: Collection[str] = (),
        kinds: Mapping[str, Kind] | None = None,
        date_orders: Mapping[str, str] | None = None,
        decimals: Mapping[str, str] | None = None,
    ) -> Iterator[Batch]:
        """Yield the rows. At a bad one, yield all that precede it and raise `TableError`.

        A column is in the frames from the batch of its first value on. Only the columns asked for
        can cause errors. `kinds` overrides detection; `date_orders` and `decimals` only settle
        doubts.
        """
        reader = self._reader
        kinds, date_orders = {**reader.declared, **(kinds or {})}, date_orders or {}
        decimals = decimals if decimals and reader.spells_numbers else {}
        context = Context(
            self._options,
            lambda: self._decimal,
            self._whole_column,
            reader.usual_decimal,
            reader.points_may_group,
        )

        def column(name: str) -> Column | None:
            if name not in self.columns and name not in ignore and (only is None or name in only):
                earlier = date_orders.get(name), decimals.get(name)
                self.columns[name] = Column(name, context, kinds.get(name), *earlier)
            return self.columns.get(name)

        def needs(name: str) -> Need:
            return used.need if (used := column(name)) else Need.NOTHING

        self._notify(f"Reading {self.label}: {self._reader.description}.")
        described: dict[str, str] = {}
        with self._labelling_errors():
            for cells in self._without_totals(_bounded(self._reader.batches(needs))):
                used = list(filter(None, map(column, cells.frame.columns)))
                if not described:
                    self._decimal = _shown_decimal(cells.frame, used)
                batch, failure = self._convert(cells, used)
                if batch:
                    self._describe_news(described, batch.lines[0])
                    yield batch
                if failure:
                    raise failure

    def _convert(self, cells: Batch, columns: list[Column]) -> tuple[Batch, TableError | None]:
        """The rows above the first bad cell, and the error for that cell."""
        values, failure = {}, None
        for column in columns:
            while cells:
                try:
                    values[column.name] = column.convert(cells.frame[column.name])
                    break
                except BadCell as bad:
                    where = f"{self._reader.row_word} {cells.lines[bad.position]}"
                    failure = TableError(f"{where}, column {quoted(column.name)}: {bad}")
                    cells = cells[: bad.position]
        filled = {name: part[: len(cells)] for name, part in values.items() if part is not None}
        frame = pl.DataFrame(filled) if filled else pl.DataFrame(height=len(cells))
        return Batch(frame, cells.lines), failure

    def _describe_news(self, described: dict[str, str], line: int) -> None:
        news = defaultdict(list)
        since = f" (found after {self._reader.row_word} {line - 1})" if described else ""
        for name, column in self.columns.items():
            if described.get(name) != (description := column.describe()):
                described[name] = description
                news[description].append(name)
        for description, names in news.items():
            self._notify(f"  {description}{since}: {_listed(names, limit=10 * NAMES_LISTED)}")

    def _without_totals(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        """Hold back a last row that is labelled as totals, and drop it if no other row follows."""
        held = None
        for batch in batches:
            if held:
                yield held
            held = batch[-1:] if not self._source.live and _ends_in_totals(batch) else None
            if batch := batch[:-1] if held else batch:
                yield batch
        if held:
            self._notify(
                f"Skipped {self._reader.row_word} {held.lines[0]}: totals below the table."
            )

    def _whole_column(self, name: str) -> Iterator[pl.Series]:
        for batch in self._reread(name):
            if name in batch.frame.columns:
                yield batch.frame[name].alias("").cast(pl.String)

    def _reread(self, name: str) -> Iterator[Batch]:
        """The cells from the top again, as far as they can be read."""
        if self._source.rereadable:
            with contextlib.suppress(TableError), Table(self._path, self._options) as again:
                yield from again._reader.batches(
                    lambda other: Need.CELLS if other == name else Need.NOTHING
                )

    @contextlib.contextmanager
    def _labelling_errors(self) -> Iterator[None]:
        try:
            yield
        except TableError as error:
            raise TableError(f"{self.label}: {error}") from error


def _bounded(batches: Iterator[Batch]) -> Iterator[Batch]:
    """No empty batch, and no long one: a block of a narrow file holds very many rows."""
    for batch in batches:
        for start in range(0, len(batch), MAX_BATCH_ROWS):
            yield batch[start : start + MAX_BATCH_ROWS]


def _shown_decimal(frame: pl.DataFrame, columns: list[Column]) -> str | None:
    """The decimal mark that the top of the table shows, over all the columns in use."""
    top = frame.head(max(DECIMAL_SAMPLE_CELLS // max(len(columns), 1), 10))
    may_be_numbers = (top[column.name] for column in columns if column.kind in (None, Kind.NUMBER))
    texts = [cells for cells in may_be_numbers if cells.dtype == pl.String]
    return numbers.shown_decimal(pl.concat(texts).alias("").str.strip_chars()) if texts else None


def _ends_in_totals(batch: Batch) -> bool:
    """Whether the first text of the last row is `Total` or the like, which no other row has."""
    for cells in batch.frame[:, :3]:
        if cells.dtype == pl.String and cells[-1]:
            return bool(TOTALS.fullmatch(cells[-1].strip())) and (cells == cells[-1]).sum() == 1
    return False


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", tidy(name)).casefold()


def _listed(names: list[str], limit: int = NAMES_LISTED) -> str:
    shown = ", ".join(name if name.isprintable() else repr(name) for name in names[:limit])
    return f"{shown} and {len(names) - limit:,} more" if len(names) > limit else shown
