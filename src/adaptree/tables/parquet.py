"""Parquet."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from adaptree.tables.base import (
    BATCH_CELLS,
    Batch,
    Kind,
    Need,
    Needs,
    Reader,
    TableError,
    check_width,
)
from adaptree.tables.cells import column_names

BATCHES_PER_READ = 2  # Each read decodes its row group from the top, so few large ones cost less.


class ParquetReader(Reader):
    description = "Parquet"
    row_word = "row"

    def __init__(self, file: Path | bytes) -> None:
        with _reporting_damage():
            scan = pl.scan_parquet(file, glob=False, hive_partitioning=False)
            schema = scan.collect_schema()
            self._rows = scan.select(pl.len()).collect().item()
        check_width(len(schema))
        self.names = column_names(schema.names())
        self._scan = scan.rename(dict(zip(schema, self.names, strict=True)))
        self.types = dict(zip(self.names, schema.dtypes(), strict=True))
        self.declared = {
            name: Kind.CATEGORY
            for name, dtype in self.types.items()
            if dtype in (pl.Categorical, pl.Enum)
        }

    def batches(self, needs: Needs) -> Iterator[Batch]:
        names = [name for name in self.names if needs(name) is not Need.NOTHING] or self.names[:1]
        scan = self._scan.select(pl.selectors.by_name(names))
        # Slices, because the streaming engine reads ahead by as much as it likes.
        step = BATCH_CELLS // max(len(names), 8)
        for start in range(0, self._rows, BATCHES_PER_READ * step):
            with _reporting_damage():
                frame = scan.slice(start, BATCHES_PER_READ * step).collect()
            for offset in range(0, frame.height, step):
                self.fraction_read = min((start + offset + step) / self._rows, 1.0)
                yield Batch.consecutive(frame[offset : offset + step], start + offset + 1)


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise TableError(f"it is a damaged or incomplete Parquet file ({cause}).") from error
