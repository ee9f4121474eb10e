"""Excel workbooks. A sheet is read whole, which its limit of a million rows makes bearable."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import fastexcel
import numpy as np
import polars as pl

from adaptree.option_names import option
from adaptree.tables.base import (
    BATCH_CELLS,
    Needs,
    Notify,
    Reader,
    ReadOptions,
    Row,
    TableBatch,
    TableError,
    listed,
    quoted,
)
from adaptree.tables.body import Body
from adaptree.tables.layout import MAX_SAMPLE_ROWS, find_layout

# A sheet with less than this share of the largest sheet's cells is taken for notes.
MIN_SHEET_SHARE = 0.1
SAMPLE_CELLS = 50_000
MIDNIGHT = " 00:00:00"
DAY_OF_BARE_TIMES = "^1899-12-3[01] |^1904-01-01 "

# A rectangle this large costs about 100 MB, and one that is 5% full is in proportion to its file.
HARMLESS_CELLS = 1_000_000
MAX_EMPTY_PER_CELL = 20
FAR_ROWS, FAR_COLUMNS = 1000, 100
MAX_STRAY_CELLS = 20  # More may be data.
READ_BYTES = 1 << 22
# Cells with content. Empty ones that only carry a style close their own tag.
_OPENING = rb"""<(?:\w+:)?c\s(?:[^>]*?\s)?r=["']([A-Z]{1,3}[0-9]{1,9})["'][^>]*(?<!/)>"""
OPENING, CELL = re.compile(_OPENING), re.compile(rb"(?s)" + _OPENING + rb".*?</(?:\w+:)?c>")


class ExcelReader(Reader):
    row_word = "row"
    usual_decimal = None
    fraction_read = 0.0

    def __init__(self, data: Path | bytes, options: ReadOptions, notify: Notify) -> None:
        self._notify = notify
        data = data.read_bytes() if isinstance(data, Path) else data
        try:
            book = fastexcel.read_excel(_without_far_cells(data, notify))
            sheet = _choose_sheet(book, options.sheet)
            text = _load(book, sheet, "string")
            numbers = _numeric_cells(book, sheet)
        except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
            raise TableError(
                "it is a damaged workbook, or another kind of file. Save it again as .xlsx."
            ) from error
        if text.is_empty():
            raise TableError(f"sheet {quoted(sheet)} is empty.")

        text = text.select(pl.all().str.strip_chars().replace("", None))
        lines = pl.int_range(1, text.height + 1, eager=True)
        filled = text.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
        filled &= lines > options.skip_lines
        cells = TableBatch(text.filter(filled), lines.filter(filled))
        if not cells:
            raise TableError(f"sheet {quoted(sheet)} is empty.")
        top = cells[: min(max(SAMPLE_CELLS // text.width, 20), MAX_SAMPLE_ROWS)]
        self._layout = layout = find_layout(list(_rows(top)), options)
        self.names = layout.names
        self.has_header = layout.header is not None
        count = len(book.sheet_names)
        others = f" of {count} (see {option('sheet')})" if count > 1 else ""
        self.description = f"sheet {quoted(sheet)}{others}, {self._layout.describe(self.row_word)}"

        body = Body(layout, self.row_word)
        below = cells[int((cells.lines < layout.first_data_line).sum()) :]
        data_rows = lines.is_in(_data_lines(below, body, len(self.names)).implode())
        text, width = text.filter(data_rows), len(self.names)
        self._notes = [*layout.notes(self.row_word), *body.notes()]
        if beside := sum(column.count() for column in below.frame.get_columns()[width:]):
            self._notes.append(f"Skipped {beside:,} cell{'s' * (beside > 1)} beside the table.")
        numbers = numbers.filter(data_rows)
        if spans := [column.name for column in text if _are_durations(column)]:
            seconds = _load(book, sheet, "duration").filter(data_rows)[spans]
            numbers = numbers.with_columns(c.dt.total_milliseconds() / 1000 for c in seconds)
        columns = map(_merged, text, numbers)
        frame = pl.DataFrame(dict(zip(self.names, columns, strict=False)))
        self._body = TableBatch(frame, lines.filter(data_rows))

    def batches(self, needs: Needs) -> Iterator[TableBatch]:
        for note in self._notes:
            self._notify(note)
        step = BATCH_CELLS // len(self.names)
        for start in range(0, len(self._body), step):
            self.fraction_read = min((start + step) / len(self._body), 1.0)
            yield self._body[start : start + step]


def _rows(cells: TableBatch) -> Iterator[Row]:
    return map(Row, cells.lines, map(list, cells.frame.fill_null("").iter_rows()))


def _data_lines(cells: TableBatch, body: Body, width: int) -> pl.Series:
    """The numbers of the rows that hold data."""
    frame = cells.frame[:, :width]
    filled = frame.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    cells = TableBatch(frame.filter(filled), cells.lines.filter(filled))
    kept, step = [cells.lines.clear()], max(SAMPLE_CELLS // width, 1)
    gaps = cells.lines.diff().fill_null(1) - 1
    for start in range(0, len(cells), step):
        part, before = cells[start : start + step], gaps[start : start + step]
        if body.takes_whole(part.frame):
            body.skip_empty(int(before.sum()), are_last=False)
            kept.append(part.lines)
            continue
        lines = []
        for gap, row in zip(before, _rows(part), strict=True):
            body.skip_empty(gap, are_last=gap > 0)
            lines += [data.line for data in body.data([row])]
        kept.append(pl.Series(lines, dtype=pl.Int64))
    return pl.concat(kept)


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


def _are_durations(text: pl.Series) -> bool:
    """A time past 24 hours reads as a date in 1900, and a shorter one as the day before."""
    is_long = text.str.contains("^1900-[0-9-]{5} ")
    return (
        is_long.any()
        and text.str.starts_with("1899-12-3").any()
        and not text.str.contains("^(190[1-9]|19[1-9].|2...)-").any()
    )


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


def _without_far_cells(data: bytes, notify: Notify) -> bytes:
    """The library would fill in the whole rectangle up to a far stray cell."""
    if not data.startswith(b"PK"):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as book:
        sheets = (name for name in book.namelist() if "sheets/" in name and name.endswith(".xml"))
        strays = {name: found for name in sheets if (found := _strays(book, name))}
        if not strays:
            return data
        mended = io.BytesIO()
        with zipfile.ZipFile(mended, "w") as copy:
            for name in book.namelist():
                copy.writestr(name, _without(book.read(name), strays.get(name, [])))
    cells = [cell for found in strays.values() for cell in found]
    notify(f"Skipped cell{'s' * (len(cells) > 1)} {listed(cells)}: far from the rest of the sheet.")
    return mended.getvalue()


def _without(sheet: bytes, cells: list[str]) -> bytes:
    def kept(cell: re.Match[bytes]) -> bytes:
        return b"" if cell[1].decode() in cells else cell[0]

    return CELL.sub(kept, sheet) if cells else sheet


def _strays(book: zipfile.ZipFile, name: str) -> list[str]:
    cells = pl.concat(_references(book, name))
    rows = cells.str.extract("([0-9]+)").cast(pl.Int64).to_numpy()
    letters = cells.str.extract("([A-Z]+)")
    numbers = {text: _column_number(text) for text in letters.unique()}
    columns = letters.replace_strict(numbers, return_dtype=pl.Int64).to_numpy()

    def is_compact(chosen: np.ndarray) -> bool:
        area = rows[chosen].max() * (np.ptp(columns[chosen]) + 1)
        return bool(area <= HARMLESS_CELLS + MAX_EMPTY_PER_CELL * chosen.sum())

    if cells.is_empty() or is_compact(rows > 0):
        return []
    near = (rows <= _last_near(rows, FAR_ROWS)) & (columns <= _last_near(columns, FAR_COLUMNS))
    if near.any() and (~near).sum() <= MAX_STRAY_CELLS and is_compact(near):
        return cells.filter(~near).to_list()
    farthest = cells[int(np.argmax(rows * columns))]
    raise TableError(
        f"a sheet has {len(cells):,} cells, scattered as far as {farthest}. "
        "Delete those that are not part of the table, or save the sheet as CSV."
    )


def _references(book: zipfile.ZipFile, name: str) -> Iterator[pl.Series]:
    """The place of each cell, such as `B7`."""
    yield pl.Series(dtype=pl.String)
    with book.open(name) as sheet:
        rest = b""
        while piece := sheet.read(READ_BYTES):
            whole, mark, rest = (rest + piece).rpartition(b">")
            yield pl.Series(OPENING.findall(whole + mark), dtype=pl.Binary).cast(pl.String)


def _column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**power for power, letter in enumerate(reversed(letters)))


def _last_near(positions: np.ndarray, gap: int) -> int:
    """The last position before the first wide gap."""
    used = np.unique(positions)
    return int(used[np.append(np.diff(used) > gap, True).argmax()])
