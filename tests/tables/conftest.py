import polars as pl
import pytest

from adaptree.cli.console import as_flag
from adaptree.option_names import spelling_options
from adaptree.tables import ReadOptions, Table, TableError, delimited, source

SELECTING = "only", "ignore", "kinds", "keep"


class Reading:
    """All that came of reading a file: the rows, their lines, the notes and any error."""

    def __init__(self, path, options, selection):
        self.notes, self.error, batches = [], None, []
        path = list(map(str, path)) if isinstance(path, list) else str(path)
        try:
            with spelling_options(as_flag), Table(path, options, self.notes.append) as table:
                self.names = table.names
                for batch in table.read(**selection):
                    batches.append(batch)
        except TableError as error:
            self.error = str(error)
        frames = [batch.frame for batch in batches]
        self.frame = pl.concat(frames, how="diagonal") if frames else pl.DataFrame()
        self.lines = [line for batch in batches for line in batch.lines]
        self.places = [table.place(line) for line in self.lines]
        self.kept = pl.concat([batch.kept for batch in batches]) if batches else None
        self.said = "\n".join(self.notes)

    @property
    def columns(self):
        assert self.error is None
        return self.frame.to_dict(as_series=False)


@pytest.fixture
def read(tmp_path):
    """Read text, bytes or paths. Keywords are read options, or arguments of `Table.read`."""

    def read(content, **keywords):
        path = content
        if isinstance(content, str | bytes):
            path = tmp_path / "table"
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        selection = {k: keywords.pop(k) for k in SELECTING if k in keywords}
        return Reading(path, ReadOptions(**keywords), selection)

    return read


@pytest.fixture
def small_blocks(monkeypatch):
    """Make a short file take the paths that a long one takes."""
    monkeypatch.setattr(source, "BLOCK_BYTES", 256)
    monkeypatch.setattr(delimited, "MAX_SAMPLE_ROWS", 60)
