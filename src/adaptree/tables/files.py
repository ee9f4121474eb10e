"""One file or several, as one run of cells whose columns are matched by name.

Each file's format is told from its content, since names and pipes do not say.
"""

import bisect
import contextlib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import Any

import polars as pl

from adaptree.option_names import option
from adaptree.tables.arff import ArffReader
from adaptree.tables.base import (
    EmptyFile,
    Kind,
    Need,
    Needs,
    Notify,
    Reader,
    ReadOptions,
    TableBatch,
    TableError,
    check_width,
    labelling_errors,
    listed,
)
from adaptree.tables.cells import folded
from adaptree.tables.columnar import ColumnarReader
from adaptree.tables.delimited import DelimitedReader
from adaptree.tables.json_lines import JsonLinesReader, array_as_lines
from adaptree.tables.libsvm import LibsvmReader, looks_like_libsvm
from adaptree.tables.lines import Block, in_utf8, marked_encoding, read_lines
from adaptree.tables.source import Location, Source, open_sources

MAX_BATCH_ROWS = 1 << 15

# Formats are known by patterns for their first bytes.
COLUMNAR = {
    "Parquet": rb"PAR1.{0,3}\x15",
    "Arrow": rb"ARROW1\0\0",
    "Arrow stream": rb"\xff\xff\xff\xff..\0\0",
}
WORKBOOK_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
UNREAD = {
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file|# Created by Octave",
    "an HDF5 or NetCDF file": rb"\x89HDF\r\n|CDF[\x01\x02\x05]",
    "a GRIB file": rb"GRIB...[\x01\x02]",
    "a NumPy file": rb"\x93NUMPY",
    "a Python pickle": rb"\x80(\x02|\x03)[]}c(]|\x80[\x04\x05]\x95",
    "an R data file": rb"RD[XA]\d\n|X\n\0\0\0",
    "a Stata file": rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0",
    "an SPSS file": rb"\$FL[23]@",
    "a SAS file": rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "an SQLite database": rb"SQLite format 3\0",
    "a DuckDB database": rb".{8}DUCK.\0",
    "an Avro file": rb"Obj\x01",
    "an ORC file": rb"ORC[\0-\x08\x0b-\x1f]|ORC\n[\0-\x1f]",
    "a Feather file of version 1": rb"FEA1\0",
    "a saved model or another safetensors file": rb'...\0{5}\{"',
    "a PDF document": rb"%PDF-\d",
    "an HTML or XML document": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)\b",
}
UNOPENED = {
    "Zstandard": rb"\x28\xb5\x2f\xfd",
    "LZ4": rb"\x04\x22\x4d\x18",
    "7-Zip": rb"7z\xbc\xaf",
    "RAR": rb"Rar!\x1a",
    "tar": rb".{257}ustar[\0 ]",
}
JSON_ARRAY = re.compile(r"[\s\ufeff]*\[\s*(\{|\[|\]\s*$|$)")
CONTENT = re.compile(rb"^[ \t]*(?!%|#|//|```)(\S.*)", re.MULTILINE)
# A label, a bar, and then features with values or in a namespace. Or else bars delimit a table.
VOWPAL_WABBIT = re.compile(
    r"([-+.\d]\S*\s+){0,3}\S*\|(.*(?<![^\s|])(?!\d\d?:[0-5]\d\b)[^\s|:]+:[-+]?\.?\d[-.\de]*(\s|$))"
    r"|([-+.\d]+ +){1,3}\|[A-Za-z]\w* +[^\s|]"
)
SAMPLE_LINES = 20
SAMPLE_CHARACTERS = 300
MAX_COMMENT_BLOCKS = 8  # Bounds what is held back while looking for the first content.


class File:
    """An open file. Its notes are held back until its rows are read."""

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self.source, self.label = source, source.location.label
        self.table_names: dict[str, str] = {}  # The table's name for each of its columns.
        self._notes: list[str] = []
        self._notify: Notify = self._notes.append
        try:
            with labelling_errors(self.label):
                self.reader = _open_reader(source, options, lambda note: self._notify(note))
        except BaseException:
            source.close()
            raise

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.reader.names, *self.source.location.partition]))

    def announce(self, notify: Notify) -> None:
        self._notify = notify
        for note in [f"Reading {self.label}: {self.reader.description}.", *self._notes]:
            notify(note)

    def batches(self, needs: Needs) -> Iterator[TableBatch]:
        """No empty batch, and no long one: a block of a narrow file holds very many rows."""
        partition = self.source.location.partition
        with labelling_errors(self.label):
            for batch in self.reader.batches(needs):
                for start in range(0, len(batch), MAX_BATCH_ROWS):
                    part = batch[start : start + MAX_BATCH_ROWS]
                    yield _with_constants(part, partition, pl.String())


class Files:
    """All files are looked at first, so that one that does not fit is refused before any row."""

    def __init__(self, paths: Sequence[str], options: ReadOptions, notify: Notify) -> None:
        self._options, self._notify = options, notify
        self._names: dict[str, None] = {}
        self._folded_names: dict[str, str] = {}
        self.declared: dict[str, Kind] = {}
        self.types: dict[str, pl.DataType] = {}  # Text, where files or cells differ in type.
        self.grows = self.live = False
        self._files: list[File | Location] = []  # Only the first one and pipes stay open.
        self._position = self._last_line = 0
        self._starts: list[tuple[int, str]] = []  # The lines before each file, and words for it.
        try:
            self._survey(paths)
        except BaseException:
            self.close()
            raise
        assert isinstance(self._files[0], File)
        self.current = self._files[0]
        self.has_header = self.current.reader.has_header

    @property
    def names(self) -> list[str]:
        return list(self._names)

    @property
    def fraction_read(self) -> float | None:
        own = self.current.reader.fraction_read
        own = self.current.source.fraction_read if own is None else own
        return None if own is None else (self._position + own) / len(self._files)

    def place(self, line: int) -> str:
        before, words = self._starts[max(bisect.bisect_left(self._starts, (line, "")) - 1, 0)]
        return f"{words} {line - before}"

    def own_line(self, line: int) -> int:
        """The number that a line of the current file has within that file."""
        return line - self._starts[-1][0]

    def close(self) -> None:
        for file in self._files:
            if isinstance(file, File):
                file.source.close()

    def __iter__(self) -> Iterator[File]:
        for position, entry in enumerate(self._files):
            self._position = position
            file = entry if isinstance(entry, File) else self._reopen(entry)
            self.current = self._files[position] = file
            self._starts.append((self._last_line, f"{file.label}: {file.reader.row_word}"))
            file.announce(self._notify)
            present = set(file.table_names.values())
            lacking = [name for name in self._names if name not in present]
            if lacking and not file.reader.grows:
                self._notify(f"  It lacks {listed(lacking)}, so these count as missing.")
            yield file
            file.source.close()
            if file.source.rereadable:
                self._files[position] = file.source.location

    def cells(self, needs: Needs, expected: Iterable[str]) -> Iterator[TableBatch]:
        """The current file's rows. Its lines are numbered on from those of the files before it.

        A sparse file has the `expected` columns even if it never mentions them.
        """
        before, omitted = self._last_line, self.current.reader.omitted
        implied = {name: omitted(name) for name in [*self._names, *expected]}
        implied = {name: value for name, value in implied.items() if value is not None}
        for batch in self._renamed(self.current, needs):
            self._last_line = before + batch.lines[-1]
            yield _with_constants(
                TableBatch(batch.frame, batch.lines + before), implied, pl.Float64()
            )

    def reread(self, name: str) -> Iterator[pl.Series]:
        """A column's cells from the top of the current file on, as far as they can be read."""
        for entry in self._files[self._position :]:
            if isinstance(entry, File) and not entry.source.rereadable:
                continue
            with contextlib.suppress(TableError):
                file = self._reopen(entry.source.location if isinstance(entry, File) else entry)
                with contextlib.closing(file.source):
                    for batch in self._renamed(
                        file, lambda other: Need.CELLS if other == name else Need.NOTHING
                    ):
                        if name in batch.frame.columns:
                            yield batch.frame[name].alias("")

    def _survey(self, paths: Sequence[str]) -> None:
        if list(paths).count("-") > 1:
            raise TableError("standard input can be read only once.")
        empty: list[EmptyFile] = []
        for source in (source for path in paths for source in open_sources(path, self._notify)):
            try:
                file = File(source, self._options)
            except EmptyFile as error:
                empty.append(error)
                continue
            self._files.append(file)
            self._admit(file)
            if len(self._files) > 1 and source.rereadable:
                source.close()
                self._files[-1] = source.location
        if not self._files:
            raise empty[0] if empty else TableError("no file was named.")
        for problem in empty:
            self._notify(f"Skipped {problem}")

    def _admit(self, file: File) -> None:
        earlier, reader = set(self._names), file.reader
        if not earlier:
            self._first_label, self._first_names = file.label, reader.names
        self._match_names(file)
        own = set(file.table_names.values())
        self.grows |= reader.grows
        self.live |= file.source.live
        # An archive often holds several tables. Other files may each have a few columns more.
        needed = (
            len(own | earlier) if file.source.location.member else max(len(own), len(earlier)) / 2
        )
        if earlier and len(own & earlier) < (1 if self.grows else needed):
            differing = [name for name in self._names if name in own ^ earlier]
            raise TableError(
                f"{file.label} is not the same table as {self._first_label}: only one of them "
                f"has {listed(differing)}. Name the files that belong together."
            )
        for name, common in file.table_names.items():
            dtype = reader.types.get(name, pl.String())
            if self.types.setdefault(common, dtype) != dtype:
                self.types[common] = pl.String()
            if name in reader.declared:
                self.declared.setdefault(common, reader.declared[name])

    def _match_names(self, file: File) -> None:
        known, reader = file.table_names, file.reader
        if not (known or reader.has_header) and len(reader.names) == len(self._first_names):
            known.update(zip(reader.names, self._first_names, strict=True))  # As `split` leaves it.
        taken = {*file.names, *known.values()}
        for name in file.names:
            if name not in known:
                alike = self._folded_names.setdefault(folded(name), name)
                known[name] = name if name in self._names or alike in taken else alike
                taken.add(known[name])
        self._names |= dict.fromkeys(known.values())
        with labelling_errors(file.label):
            check_width(len(self._names))

    def _reopen(self, location: Location) -> File:
        with labelling_errors(location.label):
            source = Source(location)
        file = File(source, self._options)
        self._match_names(file)
        return file

    def _renamed(self, file: File, needs: Needs) -> Iterator[TableBatch]:
        known = file.table_names
        for batch in file.batches(lambda name: needs(known.get(name, name))):
            if not known.keys() >= set(batch.frame.columns):
                self._match_names(file)
            if any(known[name] != name for name in batch.frame.columns):
                columns = {known[cells.name]: cells for cells in batch.frame}
                batch = TableBatch(pl.DataFrame(columns), batch.lines)
            yield batch


def _with_constants(batch: TableBatch, values: Mapping[str, Any], dtype: pl.DataType) -> TableBatch:
    present = set(batch.frame.columns)
    added = [
        pl.repeat(value, len(batch), dtype=dtype, eager=True).alias(name)
        for name, value in values.items()
        if name not in present
    ]
    return TableBatch(pl.DataFrame([*batch.frame, *added]), batch.lines) if added else batch


def _open_reader(source: Source, options: ReadOptions, notify: Notify) -> Reader:
    if form := _recognised(source, COLUMNAR):
        _refuse(options, form, "sheet", "delimiter", "encoding", "header", "skip_lines")
        return ColumnarReader(source.whole, form)
    if source.head.startswith(WORKBOOK_MAGIC):
        from adaptree.tables.excel import ExcelReader  # Its library is slow to load.

        _refuse(options, "a workbook", "delimiter", "encoding")
        return ExcelReader(source.whole, options, notify)
    if form := _recognised(source, UNREAD):
        raise TableError(f"it is {form}, which cannot be read. Export it as CSV or Parquet.")
    if form := _recognised(source, UNOPENED):
        raise TableError(f"it is packed with {form}. Unpack it first.")
    if JSON_ARRAY.match(source.head.decode(marked_encoding(source.head) or "utf-8", "replace")):
        _refuse(options, "a JSON array", "sheet", "delimiter", "header", "skip_lines")
        records = array_as_lines(in_utf8(source, options, notify))
        return JsonLinesReader(records, "a JSON array", row_word="record")
    return _text_reader(source, options, notify)


def _text_reader(source: Source, options: ReadOptions, notify: Notify) -> Reader:
    blocks = read_lines(source, options, notify)
    top, lines = [], []
    for block in islice(blocks, MAX_COMMENT_BLOCKS):
        top.append(block)
        if lines := [
            line[1].decode() for line in islice(CONTENT.finditer(block.data), SAMPLE_LINES)
        ]:
            break
    blocks, first = chain(iter(top), blocks), lines[0] if lines else ""
    if first.lower().startswith(("@relation", "@attribute")):
        _refuse(options, "ARFF", "sheet", "delimiter", "header")
        return ArffReader(blocks)
    if re.match(r'\{\s*("|\}|$)', first):
        _refuse(options, "JSON Lines", "sheet", "delimiter", "header")
        return JsonLinesReader(blocks)
    if not options.delimiter and looks_like_libsvm(lines):
        _refuse(options, "LIBSVM", "sheet", "header")
        return LibsvmReader(blocks, _again(source, options) if source.rereadable else top)
    has_bars = all("|" in line for line in lines)
    if not options.delimiter and has_bars and VOWPAL_WABBIT.match(first[:SAMPLE_CHARACTERS]):
        raise TableError(
            "it is Vowpal Wabbit's text, which cannot be read. Export it as CSV or JSON Lines. "
            f"If it is a table, give {option('delimiter')}."
        )
    _refuse(options, "delimited text", "sheet")
    return DelimitedReader(blocks, options, notify, live=source.live)


def _again(source: Source, options: ReadOptions) -> Iterator[Block]:
    """All the lines, as far as they can be read. A fault comes up again in its turn."""
    with contextlib.suppress(TableError), contextlib.closing(Source(source.location)) as again:
        yield from read_lines(again, options, lambda note: None)


def _recognised(source: Source, patterns: dict[str, bytes]) -> str | None:
    matching = (name for name in patterns if re.match(patterns[name], source.head, re.DOTALL))
    return next(matching, None)


def _refuse(options: ReadOptions, form: str, *unusable: str) -> None:
    for name in unusable:
        if (value := getattr(options, name)) != getattr(ReadOptions(), name):
            given = option(name, False if value is False else None)
            raise TableError(f"it is {form}, to which {given} does not apply.")
