"""Find the table among the top rows of a text file or a sheet.

The data starts with the first row that has the table's shape. The names are in the likeliest row
above it, and the other rows up there are skipped.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile

from adaptree.option_names import option
from adaptree.tables.base import ReadOptions
from adaptree.tables.cells import column_names
from adaptree.tables.header import find_header, header_cells, rows_under_header
from adaptree.tables.shape import Row, Shape, count_filled, filled_length

MAX_PREFACE_ROWS = 5  # A table this short, with a longer one below it, describes that one.


@dataclass(frozen=True)
class Layout:
    shape: Shape
    names: list[str]
    fewest_cells: int  # In a row of data. Fewer than the names where no row fills the last ones.
    above: Sequence[Row]
    header: Row | None
    below: Sequence[Row]  # Between the names and the data.
    first_data_line: int
    has_data: bool

    def holds(self, row: Row) -> bool:
        """Whether the row has a cell for each column, and no more."""
        return len(row.cells) >= self.fewest_cells and not any(row.cells[len(self.names) :])

    def describe(self, row_word: str) -> str:
        return f"header on {row_word} {self.header.line}" if self.header else "no header"

    def notes(self, row_word: str) -> Iterable[str]:
        if self.above:
            yield skipped(self.above, row_word, f"text above the table (see {option('header')})")
        if self.below:
            yield skipped(self.below, row_word, "units or other text below the header")
        if self.fewest_cells < len(self.names):
            yield (
                f"The header has {len(self.names)} names, and the rows have {self.fewest_cells} "
                "cells. They take the first names, and the other columns count as missing."
            )


def skipped(rows: Sequence[Row], row_word: str, reason: str) -> str:
    first, last = rows[0].line, rows[-1].line
    where = f"{row_word}s {first} to {last}" if last > first else f"{row_word} {first}"
    return f"Skipped {where}: {reason}."


def find_layout(rows: Sequence[Row], options: ReadOptions, spaced: bool = False) -> Layout:
    """`rows` have trimmed cells, and none is empty."""
    shape = Shape(rows, options.missing, spaced)
    top, anchor = _find_data(shape, rows, first=int(bool(options.header)))
    position = 0 if options.header else None
    if options.header is None:
        position = find_header(shape, rows, top, anchor)

    if position is None:
        start = 0 if options.header is False else _first_data(shape, rows, anchor)
        above, header, below, cells = rows[:start], None, rows[:0], [""] * shape.width
    else:
        above, header = rows[:position], rows[position]
        below = rows_under_header(shape, rows[position + 1 : anchor], rows[anchor:])
        start = position + 1 + len(below)
        cells = header_cells(shape, header, rows[:start])

    data = [row for row in rows[start:] if not shape.is_comment(row)]
    # A stray word beside the table makes no column.
    rest = (row for row in data if not shape.is_stray(row))
    filled = max(map(filled_length, [cells, *(row.cells[: len(cells)] for row in rest)]))
    is_short = bool(data) and shape.fits(data[0])
    return Layout(
        shape=shape,
        names=column_names(cells[:filled]),
        fewest_cells=min(shape.width, filled) if is_short else filled,
        above=above,
        header=header,
        below=below,
        first_data_line=rows[start].line if rows[start:] else rows[-1].line + 1,
        has_data=bool(data),
    )


def _find_data(shape: Shape, rows: Sequence[Row], first: int) -> tuple[int, int]:
    """Where the search for the names starts, and the first row that is surely data."""
    data = [at for at, row in enumerate(rows) if shape.fits(row) and shape.is_data(row)]
    if not (data := [at for at in data if at >= first]):
        return 0, len(rows)
    top, end = 0, data[min(MAX_PREFACE_ROWS, (len(data) - 1) // 2)]
    for at in range(data[0] + 1, end):
        is_new = all(row.cells != rows[at].cells for row in rows[:at])
        if is_new and rows[at].line > rows[at - 1].line + 1 and shape.is_names(rows[at]):
            top = at
    data = [at for at in data if at >= top]
    # Above any names, a row with gaps may be a note, such as `Exported,2024-01-05,,`.
    full = next((at for at in data if count_filled(rows[at].cells) >= shape.used_columns), data[0])
    names = next((at for at in range(top, full) if shape.is_names(rows[at])), full)
    return top, next(at for at in data if at >= names)


def _first_data(shape: Shape, rows: Sequence[Row], anchor: int) -> int:
    """Without names. A ragged row that touches the data belongs to it, and so is reported."""
    data = (at for at, row in enumerate(rows) if shape.fits(row) and shape.is_data(row))
    start = next(data, len(list(takewhile(shape.is_comment, rows[:-1]))))
    while start and shape.is_data(rows[start - 1]):
        start -= 1
    return start
