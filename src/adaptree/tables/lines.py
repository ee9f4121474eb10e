"""Text in any encoding and with any line ends, as blocks of whole UTF-8 lines."""

import codecs
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from adaptree.option_names import option
from adaptree.tables.base import MAX_LINE_BYTES, Notify, ReadOptions, TableError
from adaptree.tables.source import Source

# UTF-32 comes first, because its mark starts like that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CONTROL_BYTES = bytes(set(range(32)) - set(b"\t\n\r"))
MAX_CONTROL_SHARE = 0.07  # Random bytes have 11%, and text has next to none.
# Python's `surrogateescape` marks each byte that is not UTF-8. This maps it to its Windows letter.
ESCAPED_TO_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


class Block(NamedTuple):
    """Lines that each end in a line feed."""

    data: bytes
    first_line: int
    line_count: int

    def numbered(self) -> Iterator[tuple[int, str]]:
        return enumerate(self.data.decode().split("\n")[:-1], self.first_line)

    def from_line(self, line: int) -> "Block":
        dropped = min(max(line - self.first_line, 0), self.line_count)
        data = self.data.split(b"\n", dropped)[-1]
        return Block(data, self.first_line + dropped, self.line_count - dropped)

    def followed_by(self, other: "Block") -> "Block":
        return Block(self.data + other.data, self.first_line, self.line_count + other.line_count)


def count_byte(data: bytes, character: str) -> int:
    """`bytes.count`, several times faster. The steps keep the comparison in the cache."""
    codes, step = np.frombuffer(data, np.uint8), 1 << 16
    parts = (codes[start : start + step] for start in range(0, len(codes), step))
    return int(sum(np.count_nonzero(part == ord(character)) for part in parts))


def in_utf8(source: Source, options: ReadOptions, notify: Notify) -> Iterator[bytes]:
    """The bytes, transcoded if the encoding is given or marked."""
    encoding = options.encoding or marked_encoding(source.head)
    if encoding is None:
        _refuse_binary(source.head)
    elif not options.encoding:
        notify(f"Text is read as {encoding.upper()}.")
    return _transcoded(source.blocks, encoding) if encoding else source.blocks


def read_lines(source: Source, options: ReadOptions, notify: Notify) -> Iterator[Block]:
    pieces = in_utf8(source, options, notify)
    line, warned = 1, False
    try:
        for data in _whole_lines(_line_feeds(pieces)):
            if line == 1:
                data = data.removeprefix(codecs.BOM_UTF8)
            if not data.isascii() and not _is_utf8(data):
                data = data.decode(errors="surrogateescape").translate(ESCAPED_TO_WINDOWS).encode()
                if not warned:
                    hint = option("encoding")
                    notify(f"Text that is not UTF-8 is read as Windows-1252 (see {hint}).")
                    warned = True
            block = Block(data, line, count_byte(data, "\n"))
            line += block.line_count
            if line - 1 > options.skip_lines:
                yield block.from_line(options.skip_lines + 1)
    except _LongLine:
        limit = f"{MAX_LINE_BYTES >> 20} MiB"
        raise TableError(f"line {line} is longer than {limit}, which is the limit.") from None
    except UnicodeError:
        encoding = options.encoding or marked_encoding(source.head)
        raise TableError(
            f"line {line} is not {encoding} text. Check {option('encoding')}."
        ) from None


class _LongLine(Exception):
    pass


def marked_encoding(head: bytes) -> str | None:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each digit and Latin letter.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _refuse_binary(head: bytes) -> None:
    controls = len(head) - len(head.translate(None, CONTROL_BYTES))
    if controls > max(MAX_CONTROL_SHARE * len(head), 2):
        raise TableError(
            "it is not a table. Expected CSV or other delimited text, JSON, Parquet, Arrow, "
            "an Excel workbook, ARFF or LIBSVM."
        )


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _transcoded(pieces: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    try:
        "".encode(encoding)  # Unlike a look-up, this refuses codecs that are not for text.
    except LookupError:
        raise TableError(
            f"{option('encoding', encoding)} is not known. Try utf-8 or cp1252."
        ) from None
    decoder = codecs.getincrementaldecoder(encoding)()
    for piece in pieces:
        state = decoder.getstate()
        try:
            yield decoder.decode(piece).encode()
        except UnicodeDecodeError as error:
            decoder.setstate(state)
            good_bytes = len(piece) - (len(error.object) - error.start)
            yield decoder.decode(piece[: max(good_bytes, 0)]).encode()
            raise
    yield decoder.decode(b"", final=True).encode()


def _line_feeds(pieces: Iterator[bytes]) -> Iterator[bytes]:
    after_return, held = False, b""
    for piece in filter(None, pieces):
        piece = held + piece
        held = b"\r" if piece.endswith(b"\r\r") else b""  # The next byte shows if it ends a line.
        piece = piece.removesuffix(held)
        data = re.sub(rb"\A\r?\n", b"", piece[:2]) + piece[2:] if after_return else piece
        after_return = piece.endswith(b"\r")
        if b"\r" in data:  # Python's csv module can end lines with two returns on Windows.
            data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        yield data


def _whole_lines(pieces: Iterator[bytes]) -> Iterator[bytes]:
    unfinished = b""
    for piece in pieces:
        end, line_start = 0, -len(unfinished)
        # Each hop goes to the last line end in reach, so a line that is too long stops it.
        while (line_end := piece.rfind(b"\n", end, line_start + MAX_LINE_BYTES + 1)) >= 0:
            end = line_start = line_end + 1
        if end:
            yield b"".join([unfinished, memoryview(piece)[:end]])
            unfinished = b""
        unfinished += piece[end:]
        if len(unfinished) > MAX_LINE_BYTES:
            raise _LongLine
    if unfinished := unfinished.rstrip(b"\x1a"):  # The end-of-file mark of DOS.
        yield unfinished + b"\n"
