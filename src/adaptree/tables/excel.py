"""Excel workbooks. A sheet is read whole, which its limit of a million rows makes bearable."""

from collections.abc import Iterator
from pathlib import Path

import fastexcel
import polars as pl

from adaptree.option_names import option
from adaptree.tables.base import (
    BATCH_CELLS,
    Batch,
    Needs,
    Notify,
    Reader,
    ReadOptions,
    TableError,
    quoted,
)
from adaptree.tables.layout import SAMPLE_ROWS, Row, find_layout

# A sheet with less than this share of the largest sheet's cells is taken for notes.
MIN_SHEET_SHARE = 0.1
MIDNIGHT = " 00:00:00"
DAY_OF_BARE_TIMES = "^1899-12-3[01] |^1904-01-01 "


class ExcelReader(Reader):
    row_word = "row"
    usual_decimal = None
    fraction_read = 0.0

    def __init__(self, data: Path | bytes, options: ReadOptions, notify: Notify) -> None:
        self._notify = notify
        try:
            book = fastexcel.read_excel(data.read_bytes() if isinstance(data, Path) else data)
            sheet = _choose_sheet(book, options.sheet)
            text = _load(book, sheet, "string")
            numbers = _numeric_cells(book, sheet)
        except fastexcel.FastExcelError as error:
            raise TableError(
                "it is an archive or a damaged workbook. Unpack it, or save it again as .xlsx."
            ) from error
        if text.is_empty():
            raise TableError(f"sheet {quoted(sheet)} is empty.")

        text = text.select(pl.all().str.strip_chars().replace("", None))
        lines = pl.int_range(1, text.height + 1, eager=True)
        filled = text.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
        filled &= lines > options.skip_lines
        top = text.filter(filled).head(SAMPLE_ROWS).fill_null("").rows()
        if not top:
            raise TableError(f"sheet {quoted(sheet)} is empty.")
        rows = [
            Row(line, list(cells)) for line, cells in zip(lines.filter(filled), top, strict=False)
        ]
        self._layout = find_layout(rows, options.header)
        self.names = self._layout.names
        self.has_header = self._layout.header_line is not None
        count = len(book.sheet_names)
        others = f" of {count} (see {option('sheet')})" if count > 1 else ""
        self.description = f"sheet {quoted(sheet)}{others}, {self._layout.describe(self.row_word)}"

        data_rows = filled & (lines >= self._layout.first_data_line)
        columns = map(_merged, text.filter(data_rows), numbers.filter(data_rows))
        frame = pl.DataFrame(dict(zip(self.names, columns, strict=False)))
        self._body = Batch(frame, lines.filter(data_rows))

    def batches(self, needs: Needs) -> Iterator[Batch]:
        self._layout.report_skipped(self.row_word, self._notify)
        step = BATCH_CELLS // len(self.names)
        for start in range(0, len(self._body), step):
            self.fraction_read = min((start + step) / len(self._body), 1.0)
            yield self._body[start : start + step]


def _choose_sheet(book: fastexcel.ExcelReader, wanted: str | None) -> str:
    names = book.sheet_names
    if wanted is not None:
        by_number = {str(number): name for number, name in enumerate(names, 1)}
        by_name = {name.casefold(): name for name in names}
        if found := (by_number | by_name).get(wanted.casefold()):
            return found
        raise TableError(f"it has no sheet {quoted(wanted)}, only {', '.join(map(quoted, names))}.")
    if len(names) == 1:
        return names[0]
    sheets = (book.load_sheet(name, header_row=None, dtypes="string") for name in names)
    sizes = {
        sheet.name: sheet.height * sheet.width * (sheet.visible == "visible") for sheet in sheets
    }
    return next(name for name in names if sizes[name] >= MIN_SHEET_SHARE * max(sizes.values()))


def _load(book: fastexcel.ExcelReader, sheet: str, dtype: fastexcel.DType) -> pl.DataFrame:
    return book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=dtype).to_polars()


def _numeric_cells(book: fastexcel.ExcelReader, sheet: str) -> pl.DataFrame:
    """The numbers, and null for other cells. Read as text, they are rounded to nine decimals."""
    # Text such as 1.234 also reads as a float, but only true numbers also read as booleans.
    readings = zip(_load(book, sheet, "float"), _load(book, sheet, "boolean"), strict=True)
    return pl.DataFrame([floats.set(booleans.is_null(), None) for floats, booleans in readings])


def _merged(text: pl.Series, numbers: pl.Series) -> pl.Series:
    """A column as floats if it holds only numbers, and else as text that loses nothing."""
    numbers = numbers.set(text.is_in(["true", "false"]), None)
    if numbers.count() == text.count():
        return numbers
    # The added zero keeps 1.234 from passing for a thousand among text with decimal commas.
    exact = numbers.cast(pl.String).str.strip_suffix(".0").str.replace(r"\.[0-9]{3}$", "${0}0")
    text = exact.fill_null(text).str.replace(DAY_OF_BARE_TIMES, "")
    has_times = text.str.contains("^[0-9]{4}-[0-9-]{5} ") & ~text.str.ends_with(MIDNIGHT)
    return text if has_times.any() else text.str.strip_suffix(MIDNIGHT)
