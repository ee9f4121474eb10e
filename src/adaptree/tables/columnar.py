"""Parquet, and Arrow's own files and streams, which Feather is another name for."""

import base64
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import polars as pl

from adaptree.tables.base import (
    BATCH_CELLS,
    Kind,
    Need,
    Needs,
    Reader,
    TableBatch,
    TableError,
    check_width,
)
from adaptree.tables.cells import column_names
from adaptree.tables.dates import MONTHS

BATCHES_PER_READ = 2  # Each read decodes its row group from the top, so few large ones cost less.
OFFSET = re.compile(r"([-+])(\d\d):?(\d\d)")
# pandas counts Periods from the one that holds 1970-01-01. These are its units, in those of Polars.
PERIOD = re.compile(r"\d*([A-Za-z]+)(?:-([A-Z]{3}))?")
PERIOD_UNITS = {
    **dict.fromkeys(["Y", "A"], "y"),
    **{"Q": "q", "M": "mo", "W": "w", "D": "d", "h": "h", "H": "h", "min": "m", "T": "m"},
    **{"s": "s", "S": "s", "ms": "ms", "L": "ms", "us": "us", "U": "us", "ns": "ns", "N": "ns"},
}
WEEKDAYS = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"]

# Without this Polars aborts on a zone such as +05:30. `_plain` applies those offsets itself.
os.environ.setdefault("POLARS_IGNORE_TIMEZONE_PARSE_ERROR", "1")


class ColumnarReader(Reader):
    row_word = "row"

    def __init__(self, file: Path | bytes, description: str) -> None:
        self.description = description
        with self._reporting_damage():
            self._scan, periods = _scan(file, description)
            schema = self._scan.collect_schema()
            self._rows = self._scan.select(pl.len()).collect().item()
        check_width(len(schema))
        self.names = column_names(schema.names())
        self._positions = {name: position for position, name in enumerate(self.names)}
        self._periods = dict(zip(self.names, map(periods.get, schema), strict=True))
        with self._reporting_damage():
            self.types = dict(self._read(self.names, 0, 0).schema)
        self.declared = {
            name: Kind.CATEGORY
            for name, dtype in self.types.items()
            if dtype in (pl.Categorical, pl.Enum)
        }

    def batches(self, needs: Needs) -> Iterator[TableBatch]:
        names = [name for name in self.names if needs(name) is not Need.NOTHING] or self.names[:1]
        # Slices, because the streaming engine reads ahead by as much as it likes.
        step = BATCH_CELLS // max(len(names), 8)
        for start in range(0, self._rows, BATCHES_PER_READ * step):
            with self._reporting_damage():
                frame = self._read(names, start, BATCHES_PER_READ * step)
            for offset in range(0, frame.height, step):
                self.fraction_read = min((start + offset + step) / self._rows, 1.0)
                yield TableBatch.consecutive(frame[offset : offset + step], start + offset + 1)

    def _read(self, names: list[str], start: int, rows: int) -> pl.DataFrame:
        # By position, because Polars reads names like `*` as patterns.
        scan = self._scan.select(pl.nth([self._positions[name] for name in names]))
        columns = zip(names, scan.slice(start, rows).collect(), strict=True)
        return pl.DataFrame({name: _plain(cells, self._periods[name]) for name, cells in columns})

    @contextmanager
    def _reporting_damage(self) -> Iterator[None]:
        try:
            yield
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            cause = str(error).partition("\n")[0]
            raise TableError(
                f"it is a damaged or incomplete {self.description} file ({cause})."
            ) from error


def _scan(file: Path | bytes, form: str) -> tuple[pl.LazyFrame, dict[str, str]]:
    """The rows, and the frequency of those columns of Periods whose type does not say it."""
    if form == "Arrow":
        return pl.scan_ipc(file, glob=False, hive_partitioning=False), {}
    if form == "Arrow stream":
        return pl.read_ipc_stream(file).lazy(), {}
    periods = {}
    if not hasattr(pl, "Extension"):  # Polars 1.35 aborts on extension types, so hide their mark.
        notes = pl.read_parquet_metadata(file)
        schema, mark = notes.get("ARROW:schema", "").encode(), b"ARROW:extension:name"
        if mark in (decoded := base64.b64decode(schema)):
            data = file.read_bytes() if isinstance(file, Path) else file
            file = data.replace(schema, base64.b64encode(decoded.replace(mark, mark.lower())))
            for column in json.loads(notes.get("pandas", "{}")).get("columns", []):
                if found := re.fullmatch(r"period\[(.*)\]", column["numpy_type"]):
                    periods[column["field_name"]] = found[1]
    return pl.scan_parquet(file, glob=False, hive_partitioning=False), periods


def _plain(cells: pl.Series, frequency: str | None) -> pl.Series:
    """Without the types that Polars can hold but not compute with."""
    dtype: Any = cells.dtype
    cells = cells.alias("")
    if hasattr(dtype, "ext_name"):
        if dtype.ext_name() == "pandas.period":
            frequency = json.loads(dtype.ext_metadata())["freq"]
        cells = cells.ext.storage()
    if frequency:
        return _period_starts(cells, frequency)
    if isinstance(dtype, pl.Datetime) and (offset := OFFSET.fullmatch(dtype.time_zone or "")):
        shift = timedelta(hours=int(offset[2]), minutes=int(offset[3]))
        utc = cells.to_physical().cast(pl.Datetime(dtype.time_unit))
        return utc - shift if offset[1] == "-" else utc + shift
    return cells


def _period_starts(counts: pl.Series, frequency: str) -> pl.Series:
    found = PERIOD.fullmatch(frequency)
    name, end = found.groups() if found else ("", None)
    count, origin = pl.first(), pl.datetime(1970, 1, 1)
    if name == "B":  # Five business days a week, and day 0 is a Thursday.
        name, count = "D", count + (count + 3) // 5 * 2
    if (unit := PERIOD_UNITS.get(name)) is None:
        return counts
    if unit == "w":
        origin = origin.dt.offset_by(f"{WEEKDAYS.index(end or 'SUN') - 10}d")
    elif end:  # A fiscal year ends in this month.
        origin = origin.dt.offset_by(f"{MONTHS.index(end.lower()) - 11}mo")
    starts = origin.dt.offset_by(count.cast(pl.String) + unit)
    is_whole_days = unit in ("y", "q", "mo", "w", "d")
    return counts.to_frame().select(starts.dt.date() if is_whole_days else starts).to_series()
