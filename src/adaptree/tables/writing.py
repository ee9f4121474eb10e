"""Write a table piece by piece, in the format that its name asks for, so that it can be resumed."""

import bz2
import contextlib
import errno
import functools
import gzip
import lzma
import os
import stat
import sys
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path, PurePath
from typing import Any, NamedTuple, Self

import polars as pl

from adaptree.errors import warn
from adaptree.option_names import option
from adaptree.storage.atomic import is_closed_pipe, replacing
from adaptree.tables.base import quoted
from adaptree.tables.columns import as_text

# A spreadsheet runs a cell that starts like this as a formula, unless it is just a number.
FORMULA_START = r"^\s*[-+=@]|^[\t\r]"
NUMBER = r"^[-+]?[.,]?[0-9][0-9.,]*([eE][-+]?[0-9]+)?%?$"

# Each piece is compressed by itself, and such streams may be joined.
COMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": functools.partial(gzip.compress, compresslevel=4, mtime=0),
    ".bz2": bz2.compress,
    ".xz": functools.partial(lzma.compress, preset=1),
}
JSON_LINES, PARQUET = (".jsonl", ".ndjson"), (".parquet", ".pq")
# Names that promise a format which we do not write. Any other name gets CSV.
OTHER_FORMATS = (
    *(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".json", ".xml", ".html", ".pdf", ".arff"),
    *(".arrow", ".feather", ".ipc", ".orc", ".avro", ".h5", ".hdf5", ".nc", ".mat", ".npy", ".npz"),
    *(".pkl", ".pickle", ".db", ".sqlite", ".zip", ".zst", ".lz4", ".7z", ".tar", ".tgz"),
)
READ_BYTES = 1 << 20
PART_ROWS = 1 << 18

Schema = Mapping[str, Any]


class Extent(NamedTuple):
    """The start of a file: its bytes, or its rows in Parquet, and a checksum to know it by."""

    size: int
    checksum: int


class Writer(ABC):
    """The file is not touched before the first row, so a run that never starts leaves it alone."""

    def __init__(self, path: str, schema: Schema) -> None:
        self._has_warned = False
        self._path, self._no_rows = path, pl.DataFrame(schema=dict(schema))
        self._extent = Extent(0, zlib.crc32(repr(list(schema)).encode()))
        self._is_open = False

    def resume(self, extent: Extent) -> bool:
        """Go on after this start of the file, and drop the rest. False if it has no such start."""
        found = self._extent
        with contextlib.suppress(OSError, pl.exceptions.PolarsError):
            for size, data in self._read(extent.size):
                found = Extent(found.size + size, zlib.crc32(data, found.checksum))
        if found == extent:
            self._extent = extent
        return found == extent

    def write(self, frame: pl.DataFrame) -> None:
        with self._naming_errors():
            if not self._is_open:
                self._open()
                self._is_open = True
            size, data = self._append(frame)
        self._extent = Extent(self._extent.size + size, zlib.crc32(data, self._extent.checksum))

    def sync(self) -> Extent:
        """Put all rows so far on the disk."""
        if not self._is_open:
            self.write(self._no_rows)
        with self._naming_errors():
            self._flush()
        return self._extent

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None and not self._is_open:
            self.write(self._no_rows)
        if self._is_open:
            with self._naming_errors():
                self._close()

    @contextlib.contextmanager
    def _naming_errors(self) -> Iterator[None]:
        name = "standard output" if self._path == "-" else self._path
        try:
            yield
        except OSError as error:
            number = errno.EPIPE if self._path == "-" and is_closed_pipe(error) else error.errno
            raise OSError(number, error.strerror or str(error), name) from None
        except pl.exceptions.PolarsError as error:  # Which is how it may report a full disk.
            raise OSError(None, str(error), name) from None

    @abstractmethod
    def _read(self, size: int) -> Iterator[tuple[int, bytes]]:
        """The start of the file in pieces, each as `_append` gave it."""

    @abstractmethod
    def _open(self) -> None:
        """Cut the file to the extent so far."""

    @abstractmethod
    def _append(self, frame: pl.DataFrame) -> tuple[int, bytes]:
        """Returns what the rows add to the extent's size, and to its checksum."""

    @abstractmethod
    def _flush(self) -> None: ...

    @abstractmethod
    def _close(self) -> None: ...


def new_writer(path: str, schema: Schema) -> Writer:
    """`-` is CSV on standard output. The frames must have the columns of `schema`, in its order."""
    return (_ParquetWriter if format_of(path)[0] in PARQUET else _TextWriter)(path, schema)


def format_of(path: str) -> tuple[str, str]:
    """The suffix of the format, and that of any compression."""
    name = PurePath(path.lower())
    compression = name.suffix if name.suffix in COMPRESSORS else ""
    suffix = PurePath(name.stem).suffix if compression else name.suffix
    if suffix in OTHER_FORMATS or (compression and suffix in PARQUET):
        raise ValueError(
            f"{path}: {suffix}{compression} files cannot be written. End the name in .parquet, "
            "or in .csv, .tsv or .jsonl, perhaps with .gz, .bz2 or .xz."
        )
    return suffix, compression


class _TextWriter(Writer):
    def _read(self, size: int) -> Iterator[tuple[int, bytes]]:
        with open(self._path, "rb") as file:
            while data := file.read(min(size - file.tell(), READ_BYTES)):
                yield len(data), data

    def _open(self) -> None:
        self._is_own_file = False
        if self._path == "-":
            self._file: Any = sys.stdout.buffer
            return
        self._file = open(self._path, "ab", buffering=0)  # noqa: SIM115
        self._is_own_file = stat.S_ISREG(os.fstat(self._file.fileno()).st_mode)
        self._cut()

    def _cut(self) -> None:
        if self._is_own_file:
            self._file.truncate(self._extent.size)

    def _append(self, frame: pl.DataFrame) -> tuple[int, bytes]:
        suffix, compression = format_of(self._path)
        if suffix in JSON_LINES:
            text = pl.DataFrame([_for_json(column) for column in frame]).write_ndjson()
        else:
            text = self._as_csv(frame, "\t" if suffix == ".tsv" else ",")
        data = COMPRESSORS.get(compression, bytes)(text.encode())
        # Through Python, so that a closed pipe or a full disk raises its usual error.
        rest = memoryview(data)
        try:
            while rest:  # An unbuffered file may take only a part.
                rest = rest[self._file.write(rest) :]
            self._file.flush()
        except OSError:
            self._cut()  # Half a line could pass for a whole one.
            raise
        return len(data), data

    def _as_csv(self, frame: pl.DataFrame, separator: str) -> str:
        parts = [pl.DataFrame([self._for_csv(column).alias(column.name) for column in frame])]
        if not self._extent.size:
            names = self._for_csv(pl.Series(frame.columns))
            parts.insert(0, pl.DataFrame([names.to_list()], orient="row"))
        return "".join(part.write_csv(include_header=False, separator=separator) for part in parts)

    def _for_csv(self, column: pl.Series) -> pl.Series:
        if column.dtype.is_numeric() or column.dtype in (pl.Date, pl.Datetime, pl.Boolean):
            return column
        text = as_text(column.alias(""))
        risky = (text.str.contains(FORMULA_START) & ~text.str.contains(NUMBER)).fill_null(False)
        if risky.any() and not self._has_warned:
            self._has_warned = True
            warn(
                f"text such as {quoted(text.filter(risky)[0])} is written with an apostrophe in "
                "front, since a spreadsheet would run it as a formula. To keep it unchanged, end "
                f"the name of {option('predictions')} in .parquet or .jsonl."
            )
        return ("'" + text).zip_with(risky, text)

    def _flush(self) -> None:
        if self._is_own_file:
            os.fsync(self._file.fileno())

    def _close(self) -> None:
        if self._path != "-":
            self._file.close()


class _ParquetWriter(Writer):
    """Parquet cannot be added to, so the rows wait in a folder of parts until the end.

    Each part is named by the number of rows before it.
    """

    @property
    def _folder(self) -> Path:
        return Path(f"{os.path.realpath(self._path)}.parts")

    def _parts(self) -> list[Path]:
        return sorted(self._folder.glob(f"{'[0-9]' * 15}.parquet"))

    def _scan(self) -> pl.LazyFrame:
        """The first part is the first to be deleted, so without it the others are spent."""
        files = self._parts() if self._part(0).exists() else [Path(self._path)]
        return pl.scan_parquet([file.absolute() for file in files], glob=False)

    def _read(self, size: int) -> Iterator[tuple[int, bytes]]:
        for start in range(0, size, PART_ROWS):
            frame = self._scan().slice(start, min(PART_ROWS, size - start)).collect()
            yield len(frame), _floats(frame)

    def _open(self) -> None:
        if Path(self._path).exists() and not Path(self._path).is_file():
            raise ValueError(f"cannot write Parquet to {self._path}: it is not an ordinary file.")
        self._waiting, self._rows_in_parts = list[pl.DataFrame](), self._extent.size
        self._folder.mkdir(exist_ok=True)
        self._delete_parts(self._extent.size if self._part(0).exists() else 0)
        if self._extent.size and not self._parts():
            _sink(self._scan().head(self._extent.size), self._part(0))

    def _delete_parts(self, first_row: int) -> None:
        for part in self._parts():
            if int(part.stem) >= first_row:
                part.unlink()

    def _part(self, rows_before: int) -> Path:
        return self._folder / f"{rows_before:015}.parquet"

    def _append(self, frame: pl.DataFrame) -> tuple[int, bytes]:
        if self._extent.size - self._rows_in_parts >= PART_ROWS:
            self._flush()
        self._waiting.append(frame)
        return len(frame), _floats(frame)

    def _flush(self) -> None:
        if self._waiting:
            _sink(pl.concat(self._waiting).lazy(), self._part(self._rows_in_parts))
            self._waiting, self._rows_in_parts = [], self._extent.size

    def _close(self) -> None:
        self._flush()
        _sink(self._scan(), whole := self._folder / "whole")  # Where a kill leaves no litter.
        whole.replace(os.path.realpath(self._path))
        self._delete_parts(0)
        for unfinished in self._folder.glob(".*.partial"):
            unfinished.unlink()
        with contextlib.suppress(OSError):  # It may hold something else.
            self._folder.rmdir()


def _sink(rows: pl.LazyFrame, path: Path) -> None:
    with replacing(path) as file:
        rows.sink_parquet(file)


def _floats(frame: pl.DataFrame) -> bytes:
    """The numbers row by row, which does not depend on how the rows were cut into frames."""
    return frame.select(pl.col(pl.Float64)).to_numpy(order="c").tobytes()


def _for_json(column: pl.Series) -> pl.Series:
    return as_text(column).alias(column.name) if column.dtype == pl.Binary else column
