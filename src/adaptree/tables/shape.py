"""The shape of a table, as the rows with the most numbers and dates show it."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from adaptree.tables.base import check_width
from adaptree.tables.cells import digit_share, is_value, is_word

SAMPLE_ROWS = 60
MAX_SAMPLE_ROWS = 500  # With the text above the table.
COMMENT_MARKS = ("#", "##", "%", "//", ";", "!")


class Row(NamedTuple):
    line: int
    cells: list[str]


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
