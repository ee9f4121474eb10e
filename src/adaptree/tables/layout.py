"""Find the header and the first row of data among the top rows of a text file or a sheet."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from adaptree.option_names import option
from adaptree.tables.base import Notify, check_width
from adaptree.tables.cells import column_names, is_value, is_word

SAMPLE_ROWS = 60


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    names: list[str]
    width: int  # Cells in a usual row. More than the names where empty columns trail.
    header_line: int | None
    first_data_line: int
    has_data: bool
    skipped: list[tuple[int, str]]  # Lines that are neither header nor data, and what they are.

    def describe(self, row_word: str) -> str:
        return f"header on {row_word} {self.header_line}" if self.header_line else "no header"

    def report_skipped(self, row_word: str, notify: Notify) -> None:
        for reason in dict.fromkeys(reason for _, reason in self.skipped):
            first, *others = (line for line, why in self.skipped if why == reason)
            where = f"{row_word}s {first} to {others[-1]}" if others else f"{row_word} {first}"
            notify(f"Skipped {where}: {reason}.")


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest number of cells. On a tie the later row wins, since titles come first."""
    return Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]


def find_layout(rows: Sequence[Row], header: bool | None) -> Layout:
    """`rows` have trimmed cells, and none is empty. `header` says whether the first is one."""
    width = usual_width(rows)
    check_width(width)
    shape = _Shape(rows, width)
    position = 0 if header else None
    if header is None:
        position = shape.find_header()

    if position is None:
        start = 0 if header is False else shape.find_first_data()
        titles, units, cells = rows[:start], [], [""] * width
    else:
        titles, cells = rows[:position], _without_comment_mark(rows[position].cells, width)
        units = [row for row in rows[position + 1 : position + 2] if shape.is_units(row)]
        start = position + 1 + len(units)

    data = rows[start:]
    filled = max(map(_filled_length, [cells, *(row.cells[: len(cells)] for row in data)]))
    return Layout(
        names=column_names(cells[:filled]),
        width=max(width, filled),
        header_line=None if position is None else rows[position].line,
        first_data_line=data[0].line if data else rows[-1].line + 1,
        has_data=bool(data),
        skipped=[(row.line, f"text above the table (see {option('header')})") for row in titles]
        + [(row.line, "units below the header") for row in units],
    )


class _Shape:
    """Tells rows apart by what they hold in the columns where the lower rows hold values."""

    def __init__(self, rows: Sequence[Row], width: int) -> None:
        self.rows, self.width = rows, width
        lower = [row.cells for row in rows[len(rows) // 2 :] if len(row.cells) == width]
        columns = list(zip(*lower, strict=True))
        self.used_columns = sum(map(any, columns))
        self.value_columns = [
            position
            for position, cells in enumerate(columns)
            if any(map(is_value, cells)) and sum(map(is_value, cells)) >= sum(map(is_word, cells))
        ]

    def find_header(self) -> int | None:
        candidates: list[int] = []
        commented, below_values = None, False
        for position, row in enumerate(self.rows):
            words, values = self._tally(row)
            if self._is_comment(row):
                if len(_without_comment_mark(row.cells, self.width)) == self.width and not values:
                    commented = position
            elif not self._is_wide(row):
                continue
            elif not self.value_columns:
                return position
            # Only in the first full row may a word among values be a name, as in `y,400,402`.
            elif values and (not words or below_values or any(map(self._fits, candidates))):
                if candidates or sum(map(bool, row.cells)) >= self.used_columns:
                    break
                below_values = True  # Data with gaps, or a note such as `Exported,2024-01-05,,`.
            elif words > below_values:
                candidates.append(position)
        return max(candidates, key=self._merit, default=commented)

    def find_first_data(self) -> int:
        for position, row in enumerate(self.rows):
            words, values = self._tally(row)
            if values and not words and not self._is_comment(row):
                return position
        return 0

    def is_units(self, row: Row) -> bool:
        words = [cell for cell in self._value_cells(row) if is_word(cell)]
        if not words or self._tally(row)[1] or row is self.rows[-1]:
            return False
        # One word alone could be a stray one in the first row of data, which must be reported.
        return len(words) > 1 or not words[0].isalnum() or len(words[0]) <= 2

    def _fits(self, position: int) -> bool:
        return len(self.rows[position].cells) == self.width

    def _merit(self, position: int) -> tuple[bool, int, bool]:
        row = self.rows[position]
        below = self.rows[position + 1 : position + 2]
        touches_next = bool(below) and below[0].line == row.line + 1
        distinct_names = len(set(filter(None, row.cells)))
        return self._fits(position), distinct_names, touches_next

    def _is_wide(self, row: Row) -> bool:
        """A title fills few cells. A header may lack one name, as the index of pandas does."""
        filled = sum(map(bool, row.cells))
        lacks_only_first = not row.cells[0] and filled == self.used_columns - 1
        return filled > self.used_columns / 2 or lacks_only_first

    def _value_cells(self, row: Row) -> list[str]:
        return [row.cells[column] for column in self.value_columns if column < len(row.cells)]

    def _tally(self, row: Row) -> tuple[int, int]:
        cells = self._value_cells(row)
        return sum(map(is_word, cells)), sum(map(is_value, cells))

    def _is_comment(self, row: Row) -> bool:
        if row.cells[0] == "#":  # Also a name for the column that counts the rows.
            return len(row.cells) != self.width
        return row.cells[0].startswith(("# ", "```"))


def _without_comment_mark(cells: list[str], width: int) -> list[str]:
    """NumPy writes its header as a comment."""
    if cells[0] == "#" and len(cells) == width + 1:
        return cells[1:]
    return [cells[0].removeprefix("# "), *cells[1:]]


def _filled_length(cells: Sequence[str]) -> int:
    return max((position + 1 for position, cell in enumerate(cells) if cell), default=0)
