"""Text in any encoding and with any line ends, as blocks of whole UTF-8 lines, and as cells.

A block is cut into cells by Polars if it is regular, and otherwise by the csv module.
"""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from adaptree.option_names import option
from adaptree.tables.base import (
    MAX_LINE_BYTES,
    Need,
    Needs,
    Notify,
    ReadOptions,
    Row,
    TableBatch,
    TableError,
)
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

csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_LINE_BYTES))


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


class BadQuote(TableError):
    def __init__(self, line: int, problem: str = "not closed properly") -> None:
        super().__init__(f"line {line} opens a quote that is {problem}.")
        self.line = line


class OpenQuote(BadQuote):
    """A quoted cell does not end in this block. It may in the next."""

    def __init__(self, line: int) -> None:
        super().__init__(line, "never closed")


def split_quickly(
    block: Block, delimiter: str, names: Sequence[str], width: int, needs: Needs
) -> TableBatch | None:
    """Split a block in which every line is a row of `width` cells. Give None for any other."""
    quotes = count_byte(block.data, '"') if b'"' in block.data else 0
    if quotes % 2 or (quotes and f'{delimiter} "'.encode() in block.data):
        return None
    # Unused columns are parsed too: Polars does not notice a long row once columns are picked.
    # They go by position until the end, because Polars reads names like `*` as patterns.
    text = dict.fromkeys(map(str, range(width)), pl.String)
    floats = {str(at): pl.Float64 for at, name in enumerate(names) if needs(name) is Need.FLOATS}
    frame = _parse(block, delimiter, text | floats) if floats else None
    if frame is None:
        frame = _parse(block, delimiter, text)
    if frame is None or not _is_regular(frame, block, delimiter, len(names)):
        return None
    return TableBatch.consecutive(
        pl.DataFrame(dict(zip(names, frame, strict=False))), block.first_line
    )


def split_carefully(block: Block, delimiter: str) -> Iterator[Row]:
    """Yield each row with its cells trimmed, empty rows too."""
    lines = [f"{text}\n" for _, text in block.numbered()]
    # An open quote swallows the extra line, which is how it shows.
    reader = csv.reader([*lines, "\n"], delimiter=delimiter, skipinitialspace=True)
    start = 0
    while start < len(lines):
        line = block.first_line + start
        try:
            cells = next(reader)
        except csv.Error:
            raise OpenQuote(line) from None
        if reader.line_num > len(lines):
            raise OpenQuote(line)
        if reader.line_num > start + 1:
            _check_quotes(lines[start : reader.line_num], delimiter, line)
        yield Row(line, [cell.strip() for cell in cells])
        start = reader.line_num


def batch_of_rows(rows: Sequence[Row], names: Sequence[str]) -> TableBatch:
    columns = zip(*(row.cells for row in rows), strict=False)
    return TableBatch.of_cells(dict(zip(names, columns, strict=False)), [row.line for row in rows])


def single_spaced(block: Block) -> Block:
    """Turn a table that is aligned with blanks into one that is delimited by one space."""
    data = block.data.replace(b"\t", b" ")
    while b"  " in data:
        data = data.replace(b"  ", b" ")
    return block._replace(data=data.replace(b"\n ", b"\n").replace(b" \n", b"\n").lstrip(b" "))


def without_empty_lines(block: Block) -> tuple[Block, pl.Series]:
    """The other lines, and their numbers."""
    codes = np.frombuffer(block.data, np.uint8)
    ends = np.flatnonzero(codes == ord("\n"))
    empty = np.diff(ends, prepend=-1) == 1
    lines = pl.Series(block.first_line + np.flatnonzero(~empty))
    return Block(np.delete(codes, ends[empty]).tobytes(), block.first_line, len(lines)), lines


def _parse(block: Block, delimiter: str, schema: dict) -> pl.DataFrame | None:
    try:
        return pl.read_csv(block.data, has_header=False, separator=delimiter, schema=schema)
    except pl.exceptions.PolarsError:
        return None


def _is_regular(frame: pl.DataFrame, block: Block, delimiter: str, named: int) -> bool:
    """Polars pads short and empty rows with nulls in silence, so look for them."""
    if frame.height != block.line_count:
        return False
    if any(extra.null_count() < frame.height for extra in frame[:, named:]):
        return False
    if not _is_blank(frame[:, -1]).any():
        return True
    if pl.select(pl.all_horizontal(*map(_is_blank, frame)).any()).item():
        return False
    texts = (column for column in frame if column.dtype == pl.String)
    quoted = sum(column.str.count_matches(delimiter, literal=True).sum() for column in texts)
    return count_byte(block.data, delimiter) - quoted == frame.height * (frame.width - 1)


def _is_blank(column: pl.Series) -> pl.Series:
    if column.dtype == pl.String:
        return (column.str.strip_chars() == "").fill_null(True)
    return column.is_null()


def _check_quotes(lines: list[str], delimiter: str, line: int) -> None:
    """Two stray quotes would join the rows between them into one cell."""
    try:
        next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        raise BadQuote(line) from None
