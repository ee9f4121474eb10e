"""CSV, TSV and tables that are separated by blanks."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from adaptree.option_names import option
from adaptree.tables.base import (
    MAX_LINE_BYTES,
    Batch,
    EmptyFile,
    Needs,
    Notify,
    Reader,
    ReadOptions,
    TableError,
)
from adaptree.tables.cells import column_names, is_value
from adaptree.tables.layout import (
    SAMPLE_ROWS,
    Layout,
    Row,
    find_layout,
    usual_width,
)
from adaptree.tables.lines import Block
from adaptree.tables.splitting import (
    OpenQuote,
    batch_of_rows,
    single_spaced,
    split_carefully,
    split_quickly,
    without_empty_lines,
)

# The earlier one wins a tie.
DELIMITERS = {"\t": "tabs", ",": "commas", ";": "semicolons", "|": "bars", " ": "blanks"}
EXCEL_HINT = re.compile(rb'"?sep=(.)"?\n', re.IGNORECASE)
COMMENT_MARKS = ("#", "```")
# Wide tables are sampled less, because each cell of a sample is looked at in Python.
SAMPLE_BYTES = 1 << 16
SAMPLE_CELLS = 300


class DelimitedReader(Reader):
    spells_numbers = True

    def __init__(
        self, blocks: Iterator[Block], options: ReadOptions, notify: Notify, *, live: bool
    ) -> None:
        self._notify = notify
        self._empty_rows = self._comments = 0
        self._gaps: list[int] = []  # A lone column's blank lines, held until a row follows.
        top, self._delimiter, self._layout = _read_top(blocks, options, live)
        self._blocks = chain(iter([top.from_line(self._layout.first_data_line)]), blocks)
        self.names = self._layout.names
        self.has_header = self._layout.header_line is not None
        self.usual_decimal = "." if self._delimiter == "," else None
        self.points_may_group = self._delimiter == ";"
        self._is_one_column = self._layout.width == 1
        separators = DELIMITERS.get(self._delimiter, repr(self._delimiter))
        shape = "one column" if self._is_one_column else f"separated by {separators}"
        self.description = f"{shape}, {self._layout.describe(self.row_word)}"

    def batches(self, needs: Needs) -> Iterator[Batch]:
        self._layout.report_skipped(self.row_word, self._notify)
        unfinished = None
        for block in self._blocks:
            if self._delimiter == " ":
                block = single_spaced(block)
            if unfinished:
                block, unfinished = unfinished.followed_by(block), None
            if (batch := self._quick_batch(block, needs)) is not None:
                yield batch
                continue
            try:
                yield from self._careful_batches(block)
            except OpenQuote as quote:
                unfinished = block.from_line(quote.line)
                if len(unfinished.data) > MAX_LINE_BYTES:
                    raise
        if unfinished:
            raise OpenQuote(unfinished.first_line)
        self._empty_rows += len(self._gaps)
        for count, what in (self._empty_rows, "empty row"), (self._comments, "comment line"):
            if count:
                self._notify(f"Skipped {count:,} {what}{'s' * (count > 1)}.")

    def _quick_batch(self, block: Block, needs: Needs) -> Batch | None:
        shape = self._delimiter, self.names, self._layout.width
        if self._is_one_column:
            return None if self._gaps else split_quickly(block, *shape, needs)
        batch = split_quickly(block, *shape, needs)
        if batch is None and (b"\n\n" in block.data or block.data.startswith(b"\n")):
            dense, lines = without_empty_lines(block)
            if (batch := split_quickly(dense, *shape, needs)) is not None:
                self._empty_rows += block.line_count - dense.line_count
                return Batch(batch.frame, lines)
        return batch

    def _careful_batches(self, block: Block) -> Iterator[Batch]:
        rows: list[Row] = []
        failure = None
        lines = block.numbered() if self._is_one_column else ()
        blank = {line for line, text in lines if not text.strip()}
        try:
            for row in split_carefully(block, self._delimiter):
                if row.line in blank:
                    self._gaps.append(row.line)
                elif self._is_data(row):
                    rows += [*(Row(line, [""]) for line in self._gaps), row]
                    self._gaps.clear()
        except TableError as error:
            failure = error
        if rows:
            yield batch_of_rows(rows, self.names)
        if failure:
            raise failure

    def _is_data(self, row: Row) -> bool:
        cells, expected = row.cells, len(self.names)
        # A line of just "" is how a table of one column writes a missing value.
        if not any(cells) and not (expected == self._layout.width == len(cells) == 1):
            self._empty_rows += 1
            return False
        if len(cells) >= expected and not any(cells[expected:]):
            return True
        if cells[0].startswith(COMMENT_MARKS):
            self._comments += 1
            return False
        advice = f"Mend the line, or check {option('delimiter')} and {option('skip_lines')}."
        if len(cells) > expected:
            advice = f"A value that holds the delimiter needs quotes. {advice}"
        raise TableError(
            f"line {row.line} has {len(cells)} field{'s' * (len(cells) > 1)}, "
            f"but the table has {expected}. {advice}"
        )


def _read_top(
    blocks: Iterator[Block], options: ReadOptions, live: bool
) -> tuple[Block, str, Layout]:
    """Read enough to see the table's shape. A live pipe is not kept waiting past its first row."""
    top, found = None, None
    for block in blocks:
        top = top.followed_by(block) if top else block
        found = _detect(top, options) or found
        if top.line_count > SAMPLE_ROWS or (live and found and found[1].has_data):
            break
    if top is None or found is None:
        raise EmptyFile() if not top or top.data.isspace() else TableError("it has no table.")
    return top, *found


def _detect(top: Block, options: ReadOptions) -> tuple[str, Layout] | None:
    delimiter = options.delimiter
    if hint := EXCEL_HINT.match(top.data):
        delimiter = delimiter or hint[1].decode("latin-1")
        top = top.from_line(top.first_line + 1)
    top = _sample(top)
    samples = {candidate: _rows(top, candidate) for candidate in delimiter or DELIMITERS}
    delimiter = max(samples, key=lambda candidate: _plausibility(samples[candidate]))
    if not _plausibility(samples[delimiter]) and len(samples) > 1:
        delimiter = ","
    has_decimal_comma = options.decimal == "," if options.decimal else options.had_decimal_comma
    if has_decimal_comma and delimiter == "," and _is_lone_column(samples.get(";", [])):
        delimiter = ";"
    if not (rows := samples[delimiter]):
        return None
    layout = find_layout(rows, options.header)
    if delimiter == " " and layout.header_line and len(layout.names) == layout.width - 1:
        layout = replace(layout, names=column_names(["", *layout.names]))  # R's row names.
    return delimiter, layout


def _is_lone_column(rows: list[Row]) -> bool:
    """Whether the rows have one cell each, in which any comma could be a decimal mark."""
    cells = [row.cells[0] for row in rows if not row.cells[0].startswith(COMMENT_MARKS)]
    marked = (cell for cell in cells if "," in cell)
    is_narrow = {len(row.cells) for row in rows} == {1}
    return is_narrow and all(cell.count(",") == 1 and is_value(cell) for cell in marked)


def _sample(top: Block) -> Block:
    lines = top.data.lstrip(b"\n").split(b"\n", SAMPLE_ROWS)[:-1]
    while len(lines) > 4 and sum(map(len, lines)) > SAMPLE_BYTES:
        lines.pop()
    blank_lines = len(top.data) - len(top.data.lstrip(b"\n"))
    return Block(b"\n".join([*lines, b""]), top.first_line + blank_lines, len(lines))


def _rows(top: Block, delimiter: str) -> list[Row]:
    rows: list[Row] = []
    with contextlib.suppress(TableError):  # It comes up again when the rows are read.
        for row in split_carefully(single_spaced(top) if delimiter == " " else top, delimiter):
            if any(row.cells):
                rows.append(row)
    return rows


def _plausibility(rows: list[Row]) -> float:
    """The right delimiter gives even rows, the first too, whose cells are clean values."""
    rows = [row for row in rows if not row.cells[0].startswith(COMMENT_MARKS)] or rows
    if not rows or (width := usual_width(rows)) == 1:
        return 0.0
    even = [row.cells for row in rows if len(row.cells) == width]
    cells = list(chain.from_iterable(even))[-SAMPLE_CELLS:]
    values = sum(map(is_value, cells))
    leftovers = sum(not is_value(cell) and any(mark in cell for mark in "\t,;|") for cell in cells)
    cleanness = (values - leftovers) / len(cells)
    return len(even) / len(rows) * (1.1 + cleanness) + 0.5 * (len(rows[0].cells) == width)
