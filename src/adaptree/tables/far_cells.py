"""Take far stray cells out of a workbook, since its library fills in the rectangle up to them."""

import io
import re
import zipfile
from collections.abc import Iterator

import numpy as np
import polars as pl

from adaptree.tables.base import Notify, TableError, listed

# A rectangle this large costs about 100 MB, and one that is 5% full is in proportion to its file.
HARMLESS_CELLS = 1_000_000
MAX_EMPTY_PER_CELL = 20
FAR_ROWS, FAR_COLUMNS = 1000, 100
MAX_STRAY_CELLS = 20  # More may be data.
READ_BYTES = 1 << 22
# Cells with content. Empty ones that only carry a style close their own tag.
_OPENING = rb"""<(?:\w+:)?c\s(?:[^>]*?\s)?r=["']([A-Z]{1,3}[0-9]{1,9})["'][^>]*(?<!/)>"""
OPENING, CELL = re.compile(_OPENING), re.compile(rb"(?s)" + _OPENING + rb".*?</(?:\w+:)?c>")


def without_far_cells(data: bytes, notify: Notify) -> bytes:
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
