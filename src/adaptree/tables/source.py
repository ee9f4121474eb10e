"""The bytes of a file or a pipe, uncompressed, in blocks."""

import bz2
import contextlib
import functools
import lzma
import os
import queue
import stat
import sys
import threading
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import IO, Any

from adaptree.tables.base import TableError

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
    except (zipfile.BadZipFile, RuntimeError) as error:  # Such as a password, or a rare method.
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
