"""The files that a path stands for, and the bytes of each, uncompressed, in blocks."""

import bz2
import contextlib
import functools
import io
import lzma
import os
import queue
import re
import stat
import sys
import threading
import time
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path, PurePath
from typing import IO, Any
from urllib.parse import unquote

from adaptree.tables.base import Notify, TableError, labelling_errors, listed

# Large enough that the cost of a call to Polars vanishes, small beside the process itself.
BLOCK_BYTES = 1 << 21
# How long a pipe's data may wait for more. The first block decides the types, so it waits longer.
FIRST_PATIENCE_SECONDS = 0.025
PATIENCE_SECONDS = 0.005
PIPE_READ_BYTES = 1 << 16
MAGIC_BYTES = 4

DECOMPRESSORS: dict[bytes, Callable[[], Any]] = {
    b"\x1f\x8b": lambda: zlib.decompressobj(wbits=31),
    b"\xfd7zX": lzma.LZMADecompressor,
    **{b"BZh%d" % level: bz2.BZ2Decompressor for level in range(1, 10)},
}

ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "mimetype"}
# As for Spark, which writes `_SUCCESS` and `.crc` files beside the data. `_id=1` is a partition.
HIDDEN = re.compile(r"\.|_[^=]*$|~\$")
DOCUMENT = re.compile(r"readme|licen[cs]e|.*\.(md|names|pdf|html?|docx?|png|jpe?g)$", re.IGNORECASE)
COMPRESSION_SUFFIX = re.compile(r"\.(gz|bz2|xz)$")
NO_PARTITION_VALUE = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Location:
    """A file, a named pipe, standard input (`-`), or a member of the zip archive at `path`."""

    path: str
    member: tuple[zipfile.ZipFile, zipfile.ZipInfo] | None = None
    partition: Mapping[str, str | None] = field(default_factory=dict)  # From folders like `a=1`.

    @property
    def label(self) -> str:
        name = "standard input" if self.path == "-" else self.path
        return f"{name}/{self.member[1].filename}" if self.member else name


class Source:
    """An open location."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self._is_stdin = location.path == "-" and not location.member
        self._file = _standard_input() if self._is_stdin else _open(location)
        self._size = location.member[1].file_size if location.member else _size(self._file)
        self._bytes_read = 0
        self.live = self._size is None
        self.rereadable = not (self.live or self._is_stdin)
        self.compressed = False
        try:
            pieces = self._arrivals() if self.live else self._reads()
            self.head, self.blocks = _peek(self._counted(pieces))
            if decompressor := DECOMPRESSORS.get(self.head[:2]) or DECOMPRESSORS.get(self.head[:4]):
                self.compressed = True
                self.head, self.blocks = _peek(_decompressed(self.blocks, decompressor))
        except BaseException:
            self.close()
            raise

    @property
    def fraction_read(self) -> float | None:
        return self._bytes_read / self._size if self._size else None

    @functools.cached_property
    def whole(self) -> Path | bytes:
        """For formats that are not read from front to back: the file on disk, or else its bytes."""
        if self.rereadable and not (self.compressed or self.location.member):
            return Path(self.location.path).absolute()
        return b"".join(self.blocks)

    def close(self) -> None:
        if not self._is_stdin:
            self._file.close()

    def _counted(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        try:
            for block in blocks:
                self._bytes_read += len(block)
                yield block
        except OSError as error:
            raise TableError(f"reading failed: {error.strerror or error}.") from error
        except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError) as error:
            raise TableError(f"the archive is damaged ({error}).") from error

    def _reads(self) -> Iterator[bytes]:
        return iter(lambda: self._file.read(BLOCK_BYTES), b"")

    def _arrivals(self) -> Iterator[bytes]:
        """Yield full blocks from a fast pipe, and whatever has come from a slow one."""
        # A thread and not `select`, which does not work on the pipes of Windows.
        pieces: queue.Queue[bytes | Exception] = queue.Queue(BLOCK_BYTES // PIPE_READ_BYTES)
        threading.Thread(target=self._pump, args=(pieces,), daemon=True).start()
        patience = FIRST_PATIENCE_SECONDS
        while True:
            block, piece = bytearray(), pieces.get()
            deadline = time.monotonic() + patience
            with contextlib.suppress(queue.Empty):
                while piece and isinstance(piece, bytes):
                    block += piece
                    if len(block) >= BLOCK_BYTES:
                        break
                    piece = pieces.get(timeout=max(deadline - time.monotonic(), 0))
            if block:
                yield bytes(block)
            if isinstance(piece, Exception):
                raise piece
            if not piece:
                return
            patience = PATIENCE_SECONDS

    def _pump(self, pieces: "queue.Queue[bytes | Exception]") -> None:
        try:
            while piece := self._file.read(PIPE_READ_BYTES):
                pieces.put(piece)
            pieces.put(b"")
        except Exception as error:
            pieces.put(error)


def _standard_input() -> IO[bytes]:
    if sys.stdin is None:
        raise TableError("it is closed.")
    # Unbuffered, so that a read returns what has arrived and holds no lock when Python exits.
    return getattr(sys.stdin.buffer, "raw", sys.stdin.buffer)


def _open(location: Location) -> IO[bytes]:
    try:
        if location.member:
            archive, member = location.member
            return archive.open(member.filename)
        return open(location.path, "rb", buffering=0)
    except (zipfile.BadZipFile, RuntimeError, UnicodeError) as error:  # Such as a password.
        raise TableError(f"it cannot be unpacked ({error}).") from None
    except FileNotFoundError:
        raise TableError("there is no such file.") from None
    except OSError as error:
        raise TableError(f"it cannot be opened: {error.strerror}.") from None


def _size(file: IO[bytes]) -> int | None:
    """The length of a regular file; None for a pipe or a terminal."""
    try:
        status = os.fstat(file.fileno())
    except OSError:
        return None
    return status.st_size if stat.S_ISREG(status.st_mode) else None


def _peek(blocks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """The first bytes, enough to tell the format, and all the blocks again."""
    first = b""
    for block in blocks:
        first += block
        if len(first) >= MAGIC_BYTES or b"\n" in first:
            break
    return first[:1024], chain(iter([first]), blocks)


def _decompressed(blocks: Iterator[bytes], new_decompressor: Callable[[], Any]) -> Iterator[bytes]:
    """Expand in bounded steps. Files that were joined with `cat` hold several streams."""
    decompressor = new_decompressor()
    try:
        for data in blocks:
            while True:
                if decompressor.eof:
                    if not (data := data.lstrip(b"\0")):
                        break
                    decompressor = new_decompressor()
                block = decompressor.decompress(data, BLOCK_BYTES)
                if block:
                    yield block
                if decompressor.eof:
                    data = decompressor.unused_data
                elif len(block) == BLOCK_BYTES:
                    data = getattr(decompressor, "unconsumed_tail", b"")  # Only zlib hands it back.
                else:
                    break
    except (OSError, zlib.error, lzma.LZMAError) as error:
        raise TableError(f"the compressed data is damaged ({error}).") from error
    if not decompressor.eof:
        raise TableError("the compressed data ends too early: the file is cut short.")


def open_sources(path: str, notify: Notify) -> Iterator[Source]:
    """Open each file in turn. The caller closes them."""
    archive, inside = _split_at_archive(path)
    for location in _in_folder(path, notify) if _is_folder(path) else [Location(archive)]:
        with labelling_errors(location.label):
            source = Source(location)
            if not (members := _in_archive(source, inside, notify)) and inside:
                source.close()
                raise TableError(f"it is not a zip archive, so it has no file {inside}.")
        if not members:
            yield source
        for member in members:
            with labelling_errors(member.label):
                source = Source(member)
            yield source


def _is_folder(path: str) -> bool:
    return path != "-" and os.path.isdir(path)


def _split_at_archive(path: str) -> tuple[str, str]:
    """`data.zip/2024/a.csv` names a file in an archive."""
    for parent in PurePath(path).parents:
        if os.path.isfile(parent):
            return str(parent), PurePath(path).relative_to(parent).as_posix()
    return path, ""


def _in_folder(folder: str, notify: Notify) -> list[Location]:
    def refuse(error: OSError) -> None:
        raise error

    with labelling_errors(folder):
        if os.path.isdir(Path(folder, "_delta_log")):
            raise TableError("it is a Delta table, whose files may hold deleted rows. Export it.")
        try:
            walk = os.walk(folder, onerror=refuse)
            files = (Path(parent, name) for parent, _, names in walk for name in names)
            names = (file.relative_to(folder).as_posix() for file in files)
            sizes = {name: os.path.getsize(Path(folder, name)) for name in filter(_is_shown, names)}
        except OSError as error:
            raise TableError(f"{error.filename} cannot be opened: {error.strerror}.") from None
        chosen = _data_files(sizes, folder, notify)
    return [Location(os.path.join(folder, name), None, _partition(name)) for name in chosen]


def _in_archive(source: Source, inside: str, notify: Notify) -> list[Location]:
    """The members to read, and none if it is no archive. A workbook is a zip file too."""
    if not source.head.startswith(ZIP_MAGIC):
        return []
    whole, outer = source.whole, source.location
    source.close()
    try:
        archive = zipfile.ZipFile(whole if isinstance(whole, Path) else io.BytesIO(whole))
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
        raise TableError("it is a damaged workbook or zip archive.") from None
    members = {m.filename: m for m in archive.infolist() if m.filename[-1:] not in ("/", "")}
    if WORKBOOK_PARTS & members.keys():
        archive.close()
        return []
    wanted = (name for name in members if not inside or f"{name}/".startswith(f"{inside}/"))
    sizes = {name: members[name].file_size for name in filter(_is_shown, wanted)}
    if inside and not sizes:
        raise TableError(f"it has no file {inside}, only {listed(list(members))}.")
    return [
        Location(outer.path, (archive, members[name]), {**outer.partition, **_partition(name)})
        for name in _data_files(sizes, outer.label, notify)
    ]


def _is_shown(name: str) -> bool:
    return not any(map(HIDDEN.match, name.split("/")))


def _data_files(sizes: Mapping[str, int], label: str, notify: Notify) -> list[str]:
    """The files of the type that fills the most bytes, with `part-2` before `part-10`."""
    if not sizes:
        raise TableError("it is a folder or an archive with no file to read.")
    names = [name for name in sizes if not DOCUMENT.match(PurePath(name).name)] or list(sizes)
    totals: Counter[str] = Counter()
    for name in sorted(names):
        totals[_extension(name)] += sizes[name]
    main = totals.most_common(1)[0][0]
    chosen = [name for name in names if _extension(name) == main]
    if others := sorted(sizes.keys() - chosen):
        notify(f"Skipped {listed(others)} in {label}: only its {main or 'data'} files are read.")
    return sorted(chosen, key=lambda name: (re.sub(r"\d+", lambda n: n[0].zfill(30), name), name))


def _extension(name: str) -> str:
    suffix = PurePath(COMPRESSION_SUFFIX.sub("", name.lower())).suffix
    return "" if suffix[1:].isdecimal() else suffix


def _partition(name: str) -> dict[str, str | None]:
    """Spark's `partitionBy` moves a column into the names of folders, such as `shop=north`."""
    pairs = (folder.split("=", 1) for folder in name.split("/")[:-1] if "=" in folder[1:])
    return {
        unquote(key): None if text == NO_PARTITION_VALUE else unquote(text) for key, text in pairs
    }
