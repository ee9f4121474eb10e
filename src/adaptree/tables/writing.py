"""Write CSV that is safe to open in a spreadsheet."""

from typing import BinaryIO

import polars as pl

# A spreadsheet runs a cell that starts like this as a formula, unless it is just a number.
FORMULA_START = r"^\s*[-+=@]|^[\t\r]"
NUMBER = r"^[-+]?[0-9]+(\.[0-9]+)?$"


class CsvWriter:
    """Writes frames with the same columns one after another, flushing each."""

    def __init__(self, file: BinaryIO, names: list[str]) -> None:
        self._file, self._names = file, names
        header = _defused(pl.Series(names))
        self._write(pl.DataFrame([header.to_list()], orient="row"))

    def write(self, frame: pl.DataFrame) -> None:
        columns = (frame[name] for name in self._names)
        self._write(pl.DataFrame([_defused(c) if c.dtype == pl.String else c for c in columns]))

    def _write(self, frame: pl.DataFrame) -> None:
        # Through Python, so that a closed pipe or a full disk raises its usual error.
        data = memoryview(frame.write_csv(include_header=False).encode())
        while data:  # An unbuffered file may take only a part.
            data = data[self._file.write(data) :]
        self._file.flush()


def _defused(text: pl.Series) -> pl.Series:
    risky = text.str.contains(FORMULA_START) & ~text.str.contains(NUMBER)
    return ("'" + text).zip_with(risky.fill_null(False), text).alias(text.name)
