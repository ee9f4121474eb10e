"""The table of predictions that a run writes: a line for each row of the input."""

from collections.abc import Container
from pathlib import Path

import polars as pl

from adaptree.evaluation.chunks import ChunkReader
from adaptree.evaluation.runner import Outcome, Uncertainty
from adaptree.option_names import option
from adaptree.tables import Table
from adaptree.tables.writing import Extent, new_writer


class PredictionFile:
    def __init__(
        self, path: str, table: Table, reader: ChunkReader, asked: Uncertainty, *, actual: bool
    ) -> None:
        self._notify = table.notify
        self._path, self._levels = path, [f"q{level!r}" for level in asked.levels]
        numbers = ["prediction", *["lower", "upper"] * bool(asked.coverage), *self._levels]
        self._own: dict[str, object] = dict.fromkeys(numbers + ["actual"] * actual, pl.Float64)
        self._own |= {"key": pl.String} if reader.roles.key else {}
        kept = table.kept_schema(reader.keep)
        self._kept = {self._free_name(name, list(kept)): dtype for name, dtype in kept.items()}
        self.writer = new_writer(path, self._kept | self._own)

    def resume(self, written: Extent | None) -> None:
        """Add to the file if the saved model wrote it. Any other must be a new one."""
        if self._path != "-" and written and self.writer.resume(written):
            self._notify(
                f"Adding to {self._path}, after the predictions of the rows that were read."
            )
        elif self._path != "-" and Path(self._path).is_file() and Path(self._path).stat().st_size:
            raise ValueError(
                f"{option('predictions', self._path)} exists, and is not what the saved model last "
                "wrote with these columns. Name a new file."
            )

    def write(self, outcome: Outcome) -> None:
        chunk = outcome.chunk
        numbers = {"prediction": outcome.predictions, "actual": chunk.y}
        numbers |= zip(("lower", "upper"), outcome.interval.T, strict=False)
        numbers |= zip(self._levels, outcome.quantiles.T, strict=True)
        columns = dict(zip(self._kept, chunk.kept, strict=True))
        for name in self._own:
            column = pl.Series(numbers[name], nan_to_null=True) if name in numbers else chunk.keys
            columns[name] = pl.Series(column)
        self.writer.write(pl.DataFrame(columns))

    def _free_name(self, name: str, kept: list[str]) -> str:
        if (free := free_name(name, self._own, kept)) != name:
            self._notify(
                f"{option('keep')}: {name!r} is written as {free!r}, "
                "since the output has that name already."
            )
        return free


def free_name(name: str, taken: Container[str], others: Container[str]) -> str:
    free = name
    while free in taken or (free != name and free in others):
        free += "_input"
    return free
