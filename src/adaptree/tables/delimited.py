"""CSV, TSV and tables that are separated by blanks.

The delimiter is the one that gives even rows of clean values.
"""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from adaptree.option_names import option
from adaptree.tables.base import (
    MAX_LINE_BYTES,
    EmptyFile,
    Needs,
    Notify,
    Reader,
    ReadOptions,
    Row,
    TableBatch,
    TableError,
)
from adaptree.tables.body import Body
from adaptree.tables.cells import (
    MISSING_VALUE,
    column_names,
    digit_share,
    is_prose,
    is_value,
    is_word,
)
from adaptree.tables.layout import MAX_SAMPLE_ROWS, SAMPLE_ROWS, Layout, find_layout, usual_width
from adaptree.tables.lines import (
    BadQuote,
    Block,
    OpenQuote,
    batch_of_rows,
    single_spaced,
    split_carefully,
    split_quickly,
    without_empty_lines,
)

# The earlier one wins a tie.
DELIMITERS = {"\t": "tabs", ",": "commas", ";": "semicolons", "|": "bars", " ": "blanks"}
NO_DELIMITER = "\x1f"
EXCEL_HINT = re.compile(rb'"?sep=(.)"?\n', re.IGNORECASE)
COMMENT_MARKS = ("#", "```")
# Wide tables are sampled less, because each cell of a sample is looked at in Python.
SAMPLE_BYTES = 1 << 16
MIN_SAMPLE_ROWS = 8
SAMPLE_CELLS = 300
MAX_STRAY_QUOTES = 5
DATA_DIGIT_SHARE = 0.4
COMMA_IN_NUMBER = re.compile(r"[^,:]*\d(,\d{2,3})*,\d[^,:]*|[a-z]{3,9}.*, .*", re.IGNORECASE)
# Values with a blank in them. Those like `1 200` and `12 kg` could as well be two columns.
SPACED_MOMENT = re.compile(
    r"\d+[-/.]\w+[-/.]\d+ \d+:[^ ,]+( \D\S*)*|[\d:]+ [ap]m"
    r"|([a-z]+,? )?(\d\d? )?[a-z]+ (\d\d?,? )?\d{4}( \d+:[^,]*)?",
    re.IGNORECASE,
)
SPACED_NUMBER = re.compile(r"[-+]?\d{1,3}( \d{3})*([.,]\d+)?|[-+\d.,]+ [^\d\s]\S{0,5}")


class DelimitedReader(Reader):
    spells_numbers = True

    def __init__(
        self, blocks: Iterator[Block], options: ReadOptions, notify: Notify, *, live: bool
    ) -> None:
        self._notify = notify
        self._remarks = 0
        self._gaps: deque[int] = deque()  # A lone column's blank lines, until a row follows.
        top, self._delimiter, self._layout = _read_top(blocks, options, live)
        self._blocks = chain(iter([top.from_line(self._layout.first_data_line)]), blocks)
        self._body = Body(self._layout, self.row_word)
        self.names = self._layout.names
        self.has_header = self._layout.header is not None
        self.usual_decimal = "." if self._delimiter == "," else None
        self.points_may_group = self._delimiter == ";"
        self._is_one_column = self._layout.shape.width == 1
        separators = DELIMITERS.get(self._delimiter, repr(self._delimiter))
        shape = "one column" if self._is_one_column else f"separated by {separators}"
        self.description = f"{shape}, {self._layout.describe(self.row_word)}"

    def batches(self, needs: Needs) -> Iterator[TableBatch]:
        for note in self._layout.notes(self.row_word):
            self._notify(note)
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
        self._body.skip_empty(len(self._gaps))
        for note in self._body.notes():
            self._notify(note)
        if self._remarks:
            rows = f"{self._remarks:,} row{'s' * (self._remarks > 1)}"
            self._notify(f"Skipped the remark after the last column of {rows}.")

    def _quick_batch(self, block: Block, needs: Needs) -> TableBatch | None:
        shape = self._delimiter, self.names, self._layout.shape.width
        batch, empty = None if self._gaps else split_quickly(block, *shape, needs), 0
        has_empty = batch is None and (b"\n\n" in block.data or block.data.startswith(b"\n"))
        if has_empty and not self._is_one_column:
            dense, lines = without_empty_lines(block)
            if (batch := split_quickly(dense, *shape, needs)) is not None:
                batch, empty = TableBatch(batch.frame, lines), block.line_count - dense.line_count
        if batch is None or not self._body.takes_whole(batch.frame):
            return None
        self._body.skip_empty(empty, are_last=block.data.endswith(b"\n\n"))
        return batch

    def _careful_batches(self, block: Block) -> Iterator[TableBatch]:
        rows: list[Row] = []
        failure = None
        try:
            for row in self._body.data(self._noting_gaps(block)):
                row = self._fitted(row)
                while self._gaps and self._gaps[0] < row.line:
                    rows.append(Row(self._gaps.popleft(), [""] * len(self.names)))
                rows.append(row)
        except TableError as error:
            failure = error
        if rows:
            yield batch_of_rows(rows, self.names)
        if failure:
            raise failure

    def _noting_gaps(self, block: Block) -> Iterator[Row]:
        lines = block.numbered() if self._is_one_column else ()
        blank = {line for line, text in lines if not text.strip()}
        for row in split_carefully(block, self._delimiter):
            if row.line in blank:
                self._gaps.append(row.line)
                self._body.skip_empty(0)
            else:
                yield row

    def _fitted(self, row: Row) -> Row:
        """The row with a cell for each name."""
        cells, expected, shape = row.cells, len(self.names), self._layout.shape
        if self._layout.holds(row):
            return row if len(cells) >= expected else Row(row.line, cells + [""] * expected)
        # Between blanks, words after a row that ends in its usual values have shifted nothing.
        ends_well = not (shape.ends_in_text or shape.words(row) or is_word(cells[:expected][-1]))
        remark = cells[expected:] if shape.spaced and shape.width == expected else []
        if ends_well and remark and all(map(is_word, remark)):
            self._remarks += 1
            return row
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
    top = None
    for block in blocks:
        top = top.followed_by(block) if top else block
        if live and (found := detect(top, options)) and found[1].has_data:
            return top, *found
        if top.line_count > SAMPLE_ROWS and len(sample(top).data) < len(top.data.lstrip(b"\n")):
            break
    if not top or not top.data.strip():
        raise EmptyFile
    if (found := detect(top, options)) is None:
        raise TableError("it has no table.")
    return top, *found


def detect(top: Block, options: ReadOptions) -> tuple[str, Layout] | None:
    """The delimiter and the layout that the top of a file shows, if it has a row."""
    given = options.delimiter
    if hint := EXCEL_HINT.match(top.data):
        given = given or hint[1].decode("latin-1")
        top = top.from_line(top.first_line + 1)
    top = sample(top)
    samples = {candidate: _rows(top, candidate) for candidate in given or DELIMITERS}
    scores = {
        candidate: _plausibility(rows, candidate == " ") for candidate, rows in samples.items()
    }
    delimiter = given or (max(scores, key=scores.__getitem__) if any(scores.values()) else ",")
    if delimiter == " " and _has_cells_between_tabs(samples.get("\t", [])):
        delimiter = "\t"
    has_decimal_comma = options.decimal == "," if options.decimal else options.had_decimal_comma
    if has_decimal_comma and delimiter == "," and _has_only_decimal_commas(samples.get(";", [])):
        delimiter = ";"
    if not (rows := samples[delimiter]):
        return None
    layout = find_layout(rows, options, spaced=delimiter == " ")
    lines = _rows(top, NO_DELIMITER) if not given and delimiter in " ," else []
    if _is_one_column(layout, rows, lines):
        return NO_DELIMITER, find_layout(lines, options)
    return delimiter, _with_aligned_names(layout, top) if delimiter == " " else layout


def sample(top: Block) -> Block:
    """The first lines, up to a fair number that hold mostly digits. Comments do not count."""
    data = top.data.lstrip(b"\n")
    end = count = rows = numeric_rows = size = 0
    while end < len(data) and rows < MAX_SAMPLE_ROWS and numeric_rows < SAMPLE_ROWS:
        line = data[end : data.index(b"\n", end) + 1]
        end, count = end + len(line), count + 1
        if not line.startswith(b"# ") or count > 10 * MAX_SAMPLE_ROWS:
            rows, size = rows + 1, size + len(line)
            numeric_rows += digit_share(line.decode().replace(" ", "")) > DATA_DIGIT_SHARE
        if size > SAMPLE_BYTES and min(rows - MIN_SAMPLE_ROWS, numeric_rows - 1 + rows // 20) > 0:
            break
    return Block(data[:end], top.first_line + len(top.data) - len(data), count)


def _rows(top: Block, delimiter: str) -> list[Row]:
    top = single_spaced(top) if delimiter == " " else top
    rows: list[Row] = []
    for _ in range(MAX_STRAY_QUOTES):
        try:
            rows.extend(row for row in split_carefully(top, delimiter) if any(row.cells))
            break
        except BadQuote as quote:
            # In a title it must not hide the table. Among data it comes up again in its turn.
            top = top.from_line(quote.line)
            text = next(top.numbered())[1]
            if any(_weight(row) > DATA_DIGIT_SHARE for row in [*rows, Row(0, [text])]):
                break
            rows.append(Row(quote.line, [text]))
            top = top.from_line(quote.line + 1)
    return rows


def _plausibility(rows: list[Row], spaced: bool) -> float:
    rows = [row for row in rows if not row.cells[0].startswith(COMMENT_MARKS)] or rows
    if not rows or (width := usual_width(rows)) == 1:
        return 0.0
    even = [row for row in rows if len(row.cells) == width]
    first = even[0].cells
    has_names = not any(map(is_value, first)) and not (spaced and is_prose(first))
    starts_evenly = (even[0] is rows[0] or has_names) and not first[0].endswith(":")
    data = sorted(even[has_names:] or even, key=_weight)
    cells = list(chain.from_iterable(row.cells for row in data))[-SAMPLE_CELLS:]
    values = [cell for cell in cells if is_value(cell)]
    leftovers = sum(not is_value(cell) and any(mark in cell for mark in "\t,;|") for cell in cells)
    leftovers += 2 * sum("," in cell and not COMMA_IN_NUMBER.fullmatch(cell) for cell in values)
    cleanness = (len(values) - leftovers) / len(cells)
    # Both among all the rows, and from the first even one to the last.
    evenness = sum(map(_weight, even)) / sum(map(_weight, rows))
    evenness *= len(even) / sum(even[0].line <= row.line <= even[-1].line for row in rows)
    return evenness * (1.1 + cleanness + 0.5 * starts_evenly)


def _weight(row: Row) -> float:
    """Prose counts for little, so that much of it does no harm."""
    return 0.1 + digit_share("".join(row.cells))


def _has_cells_between_tabs(rows: list[Row]) -> bool:
    """Whether names have one tab between them, so that further tabs below enclose empty cells."""
    if not rows or (width := usual_width(rows)) == 1:
        return False
    names = (row for row in rows if len(row.cells) >= width and all(row.cells))
    is_named = any(not any(map(is_value, row.cells)) for row in names)
    cells = (cell for row in rows[len(rows) // 2 :] for cell in row.cells)
    return is_named and all(len(cell.split()) < 2 for cell in cells)


def _has_only_decimal_commas(rows: list[Row]) -> bool:
    """Whether the rows have one cell each, in which any comma could be a decimal mark."""
    cells = [row.cells[0] for row in rows if not row.cells[0].startswith(COMMENT_MARKS)]
    marked = (cell for cell in cells if "," in cell)
    is_narrow = {len(row.cells) for row in rows} == {1}
    return is_narrow and all(cell.count(",") == 1 and is_value(cell) for cell in marked)


def _is_one_column(layout: Layout, rows: list[Row], lines: list[Row]) -> bool:
    """Whether the delimiter lies within values, such as `New York` or `2024-01-31 08:00`."""
    shape, header = layout.shape, layout.header
    lines = [row for row in lines if not row.cells[0].startswith(COMMENT_MARKS)]
    if shape.width == 1 or not lines:
        return False
    texts = [row.cells[0] for row in lines if row.cells[0].lower() not in MISSING_VALUE]
    texts = texts[len(texts) // 2 :]
    has_one_name = " " not in lines[0].cells[0] and not is_value(lines[0].cells[0])
    has_one_name &= all(row.line == lines[0].line + 1 for row in lines[1:2])
    is_uneven = len({len(text.split()) for text in texts}) > 1
    is_ragged = is_uneven and not all(map(shape.fits, rows[len(rows) // 2 :]))
    if shape.spaced and not shape.value_columns and (has_one_name or is_ragged):
        return True
    if header and shape.fits(header):
        return False
    if (
        sum(bool(SPACED_MOMENT.fullmatch(text) and is_value(text)) for text in texts)
        > len(texts) / 2
    ):
        return True
    has_one_unit = len({text.split()[-1] for text in texts}) == 1
    are_numbers = all(map(SPACED_NUMBER.fullmatch, texts)) and (is_uneven or has_one_unit)
    return shape.spaced and has_one_name and are_numbers


def _with_aligned_names(layout: Layout, top: Block) -> Layout:
    """Names that hold a blank, such as `wind speed`, show by the wider gaps between them."""
    if layout.header and len(layout.names) > layout.shape.width:
        _, line = next(top.from_line(layout.header.line).numbered())
        if len(names := re.split(r"\s{2,}|\t", line.strip())) == layout.shape.width:
            return replace(layout, names=column_names(names))
    return layout
