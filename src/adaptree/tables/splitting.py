"""Cut blocks of delimited lines into cells: fast with Polars, or with care in Python."""

import csv
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from adaptree.tables.base import MAX_LINE_BYTES, Need, Needs, TableBatch, TableError
from adaptree.tables.lines import Block, count_byte
from adaptree.tables.shape import Row

csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_LINE_BYTES))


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
