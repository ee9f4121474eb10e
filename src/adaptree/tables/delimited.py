"""CSV, TSV and tables that are separated by blanks."""

from collections import deque
from collections.abc import Iterator
from itertools import chain

from adaptree.option_names import option
from adaptree.tables.base import (
    MAX_LINE_BYTES,
    EmptyFile,
    Needs,
    Notify,
    Reader,
    ReadOptions,
    TableBatch,
    TableError,
)
from adaptree.tables.body import Body
from adaptree.tables.cells import is_word
from adaptree.tables.dialect import DELIMITERS, detect, sample
from adaptree.tables.layout import Layout
from adaptree.tables.lines import Block
from adaptree.tables.shape import SAMPLE_ROWS, Row
from adaptree.tables.splitting import (
    OpenQuote,
    batch_of_rows,
    single_spaced,
    split_carefully,
    split_quickly,
    without_empty_lines,
)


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
