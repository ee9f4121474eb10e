"""An open table: find its columns by name, and read them as typed batches."""

import difflib
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Self

import polars as pl

from adaptree.option_names import option
from adaptree.tables import numbers
from adaptree.tables.base import (
    NAMES_LISTED,
    Kind,
    Need,
    Notify,
    ReadOptions,
    TableBatch,
    TableError,
    listed,
    quoted,
)
from adaptree.tables.cells import folded
from adaptree.tables.columns import BadCell, Column, Context, as_text
from adaptree.tables.files import Files
from adaptree.tables.source import Location

DECIMAL_SAMPLE_CELLS = 5000
TOTALS = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


def _say_nothing(note: str) -> None:
    pass


class Table:
    """One path or a list of them, to be read once, in order, with columns matched by name.

    A path is a file of any supported format, a folder, a zip archive, a file in one
    (`data.zip/a.csv`), or `-` for standard input. `notify` is told how each column is read, and of
    every line and file that is not read as data.
    """

    def __init__(
        self,
        paths: str | Sequence[str],
        options: ReadOptions | None = None,
        notify: Notify = _say_nothing,
    ) -> None:
        paths = [paths] if isinstance(paths, str) else paths
        self.columns: dict[str, Column] = {}
        self.problems: dict[str, TableError] = {}  # See `required` of `read`.
        self._options, self.notify = options or ReadOptions(), notify
        self._decimal: str | None = None
        self._files = Files(paths, self._options, notify)
        self.label = Location(paths[0]).label
        if len(paths) > 1:
            self.label += f" (with {len(paths) - 1:,} more)"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._files.close()

    @property
    def names(self) -> list[str]:
        """The columns of all the files. If `may_grow`, only those that were seen so far."""
        return self._files.names

    @property
    def may_grow(self) -> bool:
        return self._files.grows

    @property
    def fraction_read(self) -> float | None:
        return self._files.fraction_read

    def place(self, line: int) -> str:
        """The file and its own line, for a number in a batch's `lines`, which span all files."""
        return self._files.place(line)

    def kept_schema(self, keep: Sequence[str]) -> dict[str, pl.DataType]:
        """The types of `TableBatch.kept`: text, unless the files agree on another type."""
        return {name: self._files.types.get(name, pl.String()) for name in keep}

    def describe_names(self) -> str:
        return f"Its columns are {listed(self.names)}."

    def match(self, name: str) -> str | None:
        """The column with this name, in any letter case."""
        if name in self.names:
            return name
        matches = [known for known in self.names if folded(known) == folded(name)]
        return matches[0] if len(matches) == 1 else None

    def find(self, name: str, asked_by: str) -> str:
        """The column that a user means by a name, or by a position counted from 1."""
        if found := self.match(name):
            return found
        if name.isdecimal() and 1 <= int(name) <= len(self.names):
            return self.names[int(name) - 1]
        by_folded = {folded(known): known for known in self.names}
        nearest = [by_folded[near] for near in difflib.get_close_matches(folded(name), by_folded)]
        nearest += [
            known for known in self.names if len(name) > 2 and folded(name) in folded(known)
        ]
        if self.may_grow:
            to_come = self._files.live and not nearest
            if to_come or next(self._files.reread(name), None) is not None:
                return name
        if nearest:
            advice = f"Did you mean {' or '.join(map(quoted, list(dict.fromkeys(nearest))[:3]))}?"
        else:
            advice = self.describe_names()
        if not self._files.has_header:
            advice += " No header was found: give a position, "
            advice += f"or {option('header')} if line 1 is one."
        raise TableError(f"{asked_by}: {self.label} has no column {quoted(name)}. {advice}")

    def read(
        self,
        *,
        only: Collection[str] | None = None,
        ignore: Collection[str] = (),
        kinds: Mapping[str, Kind] | None = None,
        date_orders: Mapping[str, str] | None = None,
        decimals: Mapping[str, str] | None = None,
        keep: Sequence[str] = (),
        required: Collection[str] | None = None,
    ) -> Iterator[TableBatch]:
        """Yield the rows. At a bad one, yield all that precede it and raise `TableError`.

        A column is in the frames from the batch of its first value on, except in files that lack
        it. Only the columns asked for can cause errors. `kinds` overrides detection; `date_orders`
        and `decimals` count only where the cells are ambiguous.

        If only some columns are `required`, the first bad cell of any other goes to `problems`, and
        from that batch on its values tell only which cells are filled.

        Each batch's `kept` has the columns in `keep` (names as `find` gives them), whether or not
        they are also parsed, with the types of `kept_schema`. The cells are as the file has them,
        but for quotes and surrounding blanks. One that is empty or absent is null.
        """
        files, kept_schema = self._files, self.kept_schema(keep)
        kinds, orders, marks = (
            {**files.declared, **(kinds or {})},
            date_orders or {},
            decimals or {},
        )

        def column(name: str) -> Column | None:
            if name not in self.columns and name not in ignore and (only is None or name in only):
                earlier = orders.get(name), marks.get(name)
                self.columns[name] = Column(name, self._context(), kinds.get(name), *earlier)
            return self.columns.get(name)

        def needs(name: str) -> Need:
            if name in kept_schema:
                return Need.CELLS
            return used.need if (used := column(name)) else Need.NOTHING

        described: dict[str, str] = {}
        for _ in files:
            self._decimal = None
            for known in self.columns.values():
                known.start_file(self._context())
            batches = self._without_totals(files.cells(needs, expected=[*kinds, *(only or ())]))
            for number, cells in enumerate(batches):
                used = list(filter(None, map(column, cells.frame.columns)))
                if number == 0:
                    self._decimal = _shown_decimal(cells.frame, used)
                batch, failure = self._convert(cells, used, required)
                if batch:
                    self._describe_changes(described, batch.lines[0], is_late=number > 0)
                    yield TableBatch(
                        batch.frame, batch.lines, _kept(cells[: len(batch)], kept_schema)
                    )
                if failure:
                    raise failure

    def _context(self) -> Context:
        reader = self._files.current.reader
        return Context(
            self._options,
            lambda: self._decimal,
            lambda name: map(as_text, self._files.reread(name)),
            reader.usual_decimal,
            reader.points_may_group,
            reader.spells_numbers,
        )

    def _line(self, line: int) -> str:
        return f"{self._files.current.reader.row_word} {self._files.own_line(line)}"

    def _convert(
        self, cells: TableBatch, columns: list[Column], required: Collection[str] | None
    ) -> tuple[TableBatch, TableError | None]:
        """The rows above the first bad cell, and the error for that cell."""
        values, failure = {}, None
        for column in columns:
            while cells:
                convert = column.placeholders if column.name in self.problems else column.convert
                try:
                    values[column.name] = convert(cells.frame[column.name])
                    break
                except BadCell as bad:
                    where = self.place(cells.lines[bad.position])
                    error = TableError(f"{where}, column {quoted(column.name)}: {bad}")
                    if required is None or column.name in required:
                        failure, cells = error, cells[: bad.position]
                    else:
                        self.problems[column.name] = error
        filled = {name: part[: len(cells)] for name, part in values.items() if part is not None}
        return TableBatch(pl.DataFrame(filled), cells.lines), failure

    def _describe_changes(self, described: dict[str, str], line: int, is_late: bool) -> None:
        changed = defaultdict(list)
        since = f" (found after {self._line(line - 1)})" if is_late else ""
        for name, column in self.columns.items():
            if described.get(name) != (description := column.describe()):
                described[name] = description
                changed[description].append(name)
        for description, names in changed.items():
            self.notify(f"  {description}{since}: {listed(names, limit=10 * NAMES_LISTED)}")

    def _without_totals(self, batches: Iterator[TableBatch]) -> Iterator[TableBatch]:
        """Hold back a last row that is labelled as totals, and drop it if no other row follows."""
        held = None
        for batch in batches:
            if held:
                yield held
            held = (
                batch[-1:]
                if not self._files.current.source.live and _ends_in_totals(batch)
                else None
            )
            if batch := batch[:-1] if held else batch:
                yield batch
        if held:
            self.notify(f"Skipped {self._line(held.lines[0])}: totals below the table.")


def _kept(cells: TableBatch, schema: Mapping[str, pl.DataType]) -> pl.DataFrame:
    columns = {}
    for name, dtype in schema.items():
        if name not in cells.frame.columns:
            columns[name] = pl.Series(dtype=dtype).clear(len(cells))
        elif dtype == pl.String:
            columns[name] = as_text(cells.frame[name].alias("")).str.strip_chars().replace("", None)
        else:
            columns[name] = cells.frame[name]
    return pl.DataFrame(columns)


def _shown_decimal(frame: pl.DataFrame, columns: list[Column]) -> str | None:
    """The decimal mark that the top of the table shows, over all the columns in use."""
    top = frame.head(max(DECIMAL_SAMPLE_CELLS // max(len(columns), 1), 10))
    may_be_numbers = (top[column.name] for column in columns if column.kind in (None, Kind.NUMBER))
    texts = [cells for cells in may_be_numbers if cells.dtype == pl.String]
    return numbers.shown_decimal(pl.concat(texts).alias("").str.strip_chars()) if texts else None


def _ends_in_totals(batch: TableBatch) -> bool:
    """Whether the first text of the last row is `Total` or the like, which no other row has."""
    for cells in batch.frame[:, :3]:
        if cells.dtype == pl.String and cells[-1]:
            return bool(TOTALS.fullmatch(cells[-1].strip())) and (cells == cells[-1]).sum() == 1
    return False
