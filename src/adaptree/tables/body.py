"""Sort the rows under the header into data, repeated headers, comments and closing notes."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

import polars as pl

from adaptree.tables.cells import is_label, is_prose, is_rule, is_word, tidy
from adaptree.tables.layout import Layout, Row, count_filled, filled_length, skipped

MAX_NOTE_ROWS = 1000
SUMMARY = re.compile(r"(grand )?totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?|count")
NOTE_MARKS = ("* ", "(c)", "(C)", "©", "†")
EMPTY, COMMENT, REPEAT = "empty row{}", "comment line{}", "repeated header{}"
BETWEEN = "other line{} between joined tables"


class Body:
    """A row that looks like a note is held back. If data follows it, it was a bad row of data."""

    def __init__(self, layout: Layout, row_word: str) -> None:
        self._layout, self._shape, self._row_word = layout, layout.shape, row_word
        can_repeat = layout.header and (self._shape.value_columns or self._shape.width > 1)
        self._header = _spelling(layout.header) if layout.header and can_repeat else []
        self._titles = {tidy(row.cells[0]) for row in layout.above}
        self._held: list[Row] = []
        self._heading_rows = 0  # That may still follow a repeated header.
        self._follows_gap = False
        self._skipped: Counter[str] = Counter()

    def takes_whole(self, frame: pl.DataFrame) -> bool:
        """Whether `data` would pass all of these full rows, and so need not see them one by one."""
        if self._held or self._heading_rows or frame.is_empty():
            return False
        last = Row(0, ["" if cell is None else str(cell).strip() for cell in frame.row(-1)])
        if self._opens_notes(last, follows_gap=True):
            return False
        at = min([*self._shape.value_columns, frame.width - 1])
        first, cells = frame.to_series(0), frame.to_series(at)
        name = "".join(self._header[at : at + 1])
        if name and cells.dtype == pl.String and (cells.str.strip_chars('\ufeff" ') == name).any():
            return False
        may_comment = first.dtype == pl.String and self._shape.value_columns[:1] == [0]
        if may_comment and first.str.strip_chars_start().str.starts_with("#").any():
            return False
        self._follows_gap = False
        return True

    def skip_empty(self, count: int, *, are_last: bool = True) -> None:
        self._skipped[EMPTY] += count
        self._follows_gap = are_last

    def data(self, rows: Iterable[Row]) -> Iterator[Row]:
        """The rows that are data, good or bad."""
        for row in rows:
            # A line of just "" is how a table of one column writes a missing value.
            if not any(row.cells) and not self._shape.width == len(row.cells) == 1:
                self.skip_empty(1)
                continue
            follows_gap, self._follows_gap = self._follows_gap, False
            heading_rows, self._heading_rows = self._heading_rows, 0
            if self._is_header(row):
                self._skipped.update({REPEAT: 1, BETWEEN: len(self._held)})
                self._held, self._heading_rows = [], len(self._layout.below)
            elif heading_rows and self._is_heading(row):
                self._skipped[BETWEEN] += 1
                self._heading_rows = heading_rows - 1
            elif self._is_comment(row):
                self._skipped[COMMENT] += 1
            elif self._goes_on_as_notes(row) if self._held else self._opens_notes(row, follows_gap):
                self._held.append(row)
            else:
                yield from self._held
                yield row
                self._held.clear()

    def notes(self) -> Iterator[str]:
        """What was skipped, once all rows have been seen."""
        if self._held:
            yield skipped(self._held, self._row_word, "notes below the table")
        for what, count in (+self._skipped).items():
            yield f"Skipped {count:,} {what.format('s' * (count > 1))}."

    def _is_header(self, row: Row) -> bool:
        header = self._header
        if not header or len(row.cells) < len(header):
            return False
        return header[-1][:1] in row.cells[len(header) - 1] and _spelling(row) == header

    def _is_heading(self, row: Row) -> bool:
        if any(row.cells == other.cells for other in self._layout.below):
            return True
        return len(self._shape.words(row)) > 1 and not self._shape.count_values(row)

    def _is_comment(self, row: Row) -> bool:
        """A row of data can start with `#` too, as in `#N/A` or `#7`."""
        shape = self._shape
        if not row.cells[0].startswith(("#", "```")) or not is_word(row.cells[0]):
            return False
        return shape.is_labelled(row) or not self._layout.holds(row)

    def _opens_notes(self, row: Row, follows_gap: bool) -> bool:
        shape, cells = self._shape, row.cells
        is_whole = self._layout.holds(row)
        if is_whole and cells[0][:1].isdigit() and cells[-1][-1:].isdigit():
            return False  # A short cut for most rows.
        first = next(filter(None, cells), "")
        if not is_word(first):
            is_text = is_prose(cells) or is_rule(cells) or (follows_gap and bool(shape.words(row)))
            return is_text and not is_whole
        is_marked = is_label([first]) or first.startswith(NOTE_MARKS) or tidy(first) in self._titles
        is_alone = count_filled(cells) == 1
        if is_whole and not shape.words(row):  # It can be read, so only a lone remark is a note.
            is_remark = is_alone and first == cells[0] and (is_marked or follows_gap)
            return is_remark and bool(shape.value_columns)
        if follows_gap:
            return True
        if is_marked or is_prose(cells):
            return is_alone or shape.is_labelled(row) or not is_whole
        is_summary = bool(SUMMARY.fullmatch(first.lower()))
        has_no_value = shape.width > 1 and not shape.count_values(row)
        return shape.is_labelled(row) and (is_summary or has_no_value)

    def _goes_on_as_notes(self, row: Row) -> bool:
        shape = self._shape
        if len(self._held) >= MAX_NOTE_ROWS:
            return False
        if not shape.value_columns:
            return not shape.fits(row) or is_label(row.cells)
        if self._layout.holds(row) and shape.is_data(row):
            return False
        is_narrow = len(row.cells) <= shape.width / 2 and is_word(row.cells[0])
        has_few_values = shape.count_values(row) < max(len(shape.words(row)), 1)
        return is_narrow or has_few_values or shape.is_labelled(row) or is_label(row.cells)


def _spelling(row: Row) -> list[str]:
    """A file that was joined to another brings its byte-order mark along."""
    return [tidy(cell).strip('"') for cell in row.cells[: filled_length(row.cells)]]
