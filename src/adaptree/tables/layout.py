"""Find the table among the top rows of a text file or a sheet.

The rows with the most numbers and dates show its shape, and the data starts with the first row that
has it. The names are in the likeliest row above that, and the other rows up there are skipped.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise, takewhile

from adaptree.inputs.times import TIME_NAME
from adaptree.option_names import option
from adaptree.tables.base import ReadOptions, Row, check_width
from adaptree.tables.cells import (
    column_names,
    digit_share,
    is_label,
    is_prose,
    is_rule,
    is_units,
    is_value,
    is_word,
)

SAMPLE_ROWS = 60
MAX_SAMPLE_ROWS = 500  # With the text above the table.
COMMENT_MARKS = ("#", "##", "%", "//", ";", "!")

YEAR = re.compile(r"(1[89]|2[01])[0-9]{2}")
MAX_PREFACE_ROWS = 5  # A table this short, with a longer one below it, describes that one.


class Shape:
    """Tells rows apart by what they hold in the columns where typical rows hold values."""

    def __init__(self, rows: Sequence[Row], missing: Sequence[str], spaced: bool) -> None:
        self.spaced = spaced  # Split at blanks, so that any sentence has cells.
        self._missing = {word.strip().lower() for word in missing}
        self.width = usual_width([row for row in rows if not self.is_comment(row)] or rows)
        check_width(self.width)
        fitting = [row.cells for row in rows if self.fits(row) and not self.is_comment(row)]
        fitting = sorted(fitting, key=lambda cells: digit_share("".join(cells)))[-SAMPLE_ROWS:]
        typical = sorted(fitting, key=lambda cells: sum(map(is_value, cells)))
        columns = list(zip(*typical[len(typical) * 2 // 3 :], strict=True))
        self.used_columns = sum(map(any, columns))
        self.ends_in_text = any(self._is_word(cell) for cells in columns[-1:] for cell in cells)
        self.value_columns = [
            position
            for position, cells in enumerate(columns)
            if sum(map(is_value, cells)) >= max(sum(map(self._is_word, cells)), 1)
        ]

    def fits(self, row: Row) -> bool:
        return len(row.cells) == self.width

    def words(self, row: Row) -> list[tuple[int, str]]:
        """The words that stand where values belong, with their positions."""
        return [(at, cell) for at, cell in self._value_cells(row) if self._is_word(cell)]

    def count_values(self, row: Row) -> int:
        return sum(is_value(cell) for _, cell in self._value_cells(row))

    def is_data(self, row: Row) -> bool:
        """Whether it holds values and no stray word, and is not much too short."""
        is_clean = self.count_values(row) and not self.words(row) and not self.is_comment(row)
        return bool(is_clean) and len(row.cells) > self.width / 2

    def is_stray(self, row: Row) -> bool:
        """Whether it has just one cell, and that where no value belongs."""
        is_alone = count_filled(row.cells) == 1 and not self.count_values(row)
        return is_alone and bool(self.value_columns)

    def is_labelled(self, row: Row) -> bool:
        """Whether it starts with a word where the data starts with a value."""
        return self.value_columns[:1] == [0] and self._is_word(row.cells[0])

    def is_names(self, row: Row) -> bool:
        """Whether it has a word for every column."""
        is_full = self.fits(row) and count_filled(row.cells) >= self.used_columns
        is_wordy = bool(self.words(row)) and not self.count_values(row)
        return is_full and is_wordy and not self.is_comment(row)

    def is_wide(self, row: Row) -> bool:
        """A title fills few cells. A header may lack one name, as the index of pandas does."""
        filled = count_filled(row.cells)
        lacks_only_first = not row.cells[0] and filled == self.used_columns - 1
        return filled > self.used_columns / 2 or lacks_only_first

    def is_comment(self, row: Row) -> bool:
        if self.spaced:
            return row.cells[0] in COMMENT_MARKS or row.cells[0][:3] == "```"
        # `#` is also a name for the column that counts the rows.
        return row.cells[0].startswith(("# ", "## ", "```")) or (
            row.cells[0] == "#" and count_filled(row.cells) == 1
        )

    def _is_word(self, cell: str) -> bool:
        return is_word(cell) and cell.lower() not in self._missing

    def _value_cells(self, row: Row) -> list[tuple[int, str]]:
        return [(at, row.cells[at]) for at in self.value_columns if at < len(row.cells)]


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest number of cells, where prose has little say. On a tie the later row wins."""
    votes: dict[int, float] = defaultdict(float)
    for row in reversed(rows):
        # A wide table counts for more than a narrow list of settings above it.
        votes[len(row.cells)] += 0.1 + digit_share("".join(row.cells)) * min(len(row.cells), 8)
    return max(votes, key=votes.__getitem__)


def count_filled(cells: Sequence[str]) -> int:
    return sum(map(bool, cells))


def filled_length(cells: Sequence[str]) -> int:
    return max((position + 1 for position, cell in enumerate(cells) if cell), default=0)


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
        has_names = position is not None and shape.fits(rows[position])
        if not has_names and _starts_with_years(rows[anchor:]):
            position, anchor = anchor, anchor + 1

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


def _starts_with_years(rows: Sequence[Row]) -> bool:
    """Whether the first row's values are years in order, above rows that have other values."""

    def years(row: Row) -> list[int]:
        values = list(filter(is_value, row.cells))
        return list(map(int, values)) if all(map(YEAR.fullmatch, values)) else []

    steps = [later - year for row in rows[:1] for year, later in pairwise(years(row))]
    is_ordered = any(all(0 < sign * step <= 10 for step in steps) for sign in (1, -1))
    return bool(steps) and is_ordered and sum(bool(years(row)) for row in rows) <= len(rows) / 2


def _first_data(shape: Shape, rows: Sequence[Row], anchor: int) -> int:
    """Without names. A ragged row that touches the data belongs to it, and so is reported."""
    data = (at for at, row in enumerate(rows) if shape.fits(row) and shape.is_data(row))
    start = next(data, len(list(takewhile(shape.is_comment, rows[:-1]))))
    while start and shape.is_data(rows[start - 1]):
        start -= 1
    return start


def find_header(shape: Shape, rows: Sequence[Row], top: int, anchor: int) -> int | None:
    """The fullest row of names in the last paragraph that has one. The first wins a tie.

    It is sought from `top` to `anchor`, which is the first row of data.
    """
    if not shape.value_columns:
        wide = (at for at, row in enumerate(rows) if shape.is_wide(row))
        plain = [at for at in wide if not shape.is_comment(rows[at])]
        return max(plain, key=lambda at: shape.fits(rows[at]), default=None)
    merits: dict[int, tuple[int, ...]] = {}
    markers = _markers(shape, rows[anchor:])
    paragraph, is_first = 0, True  # A gap, a note or a row with values ends a paragraph.
    for at in range(top, anchor):
        row, cells, words = rows[at], rows[at].cells, shape.words(rows[at])
        paragraph += at > top and row.line > rows[at - 1].line + 1
        if shape.is_comment(row) or not shape.is_wide(row) or markers.intersection(words):
            continue
        is_note = is_label(cells) or (shape.spaced and is_prose(cells))
        fits = shape.fits(row) or filled_length(cells) == shape.used_columns
        if has_values := shape.count_values(row) > 0:
            # Under names, it is data or else a setting such as `Decimals,4`, which may have more
            # names below it. Names with an empty corner have none.
            is_under_names = fits and any(shape.is_names(rows[above]) for above in merits)
            has_corner = any(not rows[above].cells[0] for above in merits)
            if has_corner if shape.is_labelled(row) else is_under_names:
                break
            # Only in the first full row may a word among values be a name, as in `y,400,402`.
            may_name = is_first and fits and all(map(shape.fits, rows[at + 1 : at + 2]))
            may_name &= not is_note
        elif at - 1 in merits and is_units(cells) and row.line == rows[at - 1].line + 1:
            continue
        else:
            may_name = fits or not (is_note or is_prose(cells, False) or _is_far_off(shape, row))
        if may_name and words:
            distinct, is_marked = len(set(filter(None, cells))), cells[0].startswith("#")
            names_time = bool(TIME_NAME.fullmatch(cells[0]))
            merits[at] = fits, not is_note, paragraph, distinct, not is_marked, names_time
        paragraph += has_values or is_note
        is_first &= not (fits or has_values) or (is_note and not fits)

    best = max(merits, key=merits.__getitem__, default=None)
    commented = _commented_header(shape, rows[:anchor])
    if best is None or commented is None:
        return commented if best is None else best
    is_sure = all(merits[best][:2]) and not is_prose(rows[best].cells, False)
    return best if is_sure else max(best, commented)


def _markers(shape: Shape, data: Sequence[Row]) -> set[tuple[int, str]]:
    """Words that the data has among its values, such as ND. A row with one of them is data."""
    valued = (row for row in data[:SAMPLE_ROWS] if shape.fits(row) and shape.count_values(row))
    return {word for row in valued for word in shape.words(row)}


def _is_far_off(shape: Shape, row: Row) -> bool:
    """Split at blanks, any title has several cells, so there the width must be about right."""
    return shape.spaced and not shape.width - 1 <= len(row.cells) <= shape.width + 2


def _commented_header(shape: Shape, rows: Sequence[Row]) -> int | None:
    """NumPy writes the names as a comment. Between blanks, only the last one can be trusted."""
    comments = {
        at: cells
        for at, row in enumerate(rows)
        if shape.is_comment(row) and not is_rule(cells := _without_comment_mark(shape, row.cells))
    }
    order = sorted(comments, key=lambda at: (not is_units(comments[at]), at), reverse=True)
    for at in order[: 1 if shape.spaced else None]:
        cells = comments[at]
        is_text = is_label(cells) or is_prose(cells if shape.spaced else cells[:1], shape.spaced)
        # Alone, `# a y` over three columns names the first one `#`.
        fits = len(cells) == shape.width or (len(rows) == 1 and shape.fits(rows[0]))
        if fits and not is_text and not shape.count_values(Row(0, cells)):
            return at
    return None


def rows_under_header(shape: Shape, rows: Sequence[Row], data: Sequence[Row]) -> Sequence[Row]:
    """Those of the rows under the names that say more about the columns, as units do."""
    markers = _markers(shape, data)
    end, has_settings = 0, False
    for at, row in enumerate(rows if data else rows[:-1]):
        cells, words, values = row.cells, shape.words(row), shape.count_values(row)
        if shape.is_comment(row):
            continue
        is_note = is_label(cells) and (shape.is_labelled(row) or not values)
        if is_rule(cells) or set(cells) == {"", "-"}:  # A dash also stands for no unit.
            end = at + 1
        elif not words or markers.intersection(words):
            break
        elif is_note or (is_units(cells) and len(words) > values):
            end = at + 1
        elif values and shape.is_labelled(row):  # `Decimals,4` alone could be a bad row of data.
            end, has_settings = (at + 1 if has_settings and end else end), True
        # So could one plain word.
        elif values or (len(words) == 1 and all(cells) and not end and _is_plain(words[0][1])):
            break
        else:
            end = at + 1
    return rows[:end]


def _is_plain(word: str) -> bool:
    return word.isalnum() and len(word) > 2


def header_cells(shape: Shape, header: Row, top: Sequence[Row]) -> list[str]:
    """`top` holds all rows above the data."""
    cells = header.cells
    if shape.is_comment(header) and not (cells[0] == "#" and shape.fits(header)):
        cells = _without_comment_mark(shape, cells)
    if shape.spaced and len(cells) == shape.width - 1:
        return ["", *cells]  # R writes no name for its row names.
    # Under several rows of names, pandas gives the name of its index a row of its own.
    *levels, (index, *others) = (row.cells for row in top)
    is_whole = all(len(level) == shape.width and all(level[1:]) for level in levels)
    if len(levels) > 1 and is_whole and others and not any(others) and _is_plain(index):
        if len(set(cells)) < len(cells):
            cells = list(map(" ".join, zip(*levels, strict=True)))
        return [index, *cells[1:]]
    return cells


def _without_comment_mark(shape: Shape, cells: list[str]) -> list[str]:
    return cells[1:] if shape.spaced else [cells[0].lstrip("# "), *cells[1:]]
