import io
import json
from typing import NamedTuple

import numpy as np
import polars as pl
import pytest

from adaptree.cli.app import execute
from adaptree.tables import source


class Result(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)

    def csv(self):
        assert self.status == 0, self.err
        return pl.read_csv(io.StringIO(self.out), infer_schema_length=None)

    def refusal(self):
        assert self.status == 2
        assert self.err.count("Error: ") == 1
        return self.err.splitlines()[-1]


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, in an empty folder, with short blocks."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(source, "BLOCK_BYTES", 8192)

    def run(line, *more):
        return Result(execute([*line.split(), *map(str, more)]), *capsys.readouterr())

    return run


@pytest.fixture
def frame(tmp_path):
    """The rows of data.csv."""
    random = np.random.default_rng(0)
    a, b = random.normal(size=(2, 600))
    shop = random.choice(["007", "NA", "=cmd"], 600)
    y = 3 * a + np.abs(b) + (shop == "NA") + 0.1 * random.normal(size=600)
    frame = pl.DataFrame({"a": a, "b": b, "shop": shop, "y": y})
    frame.write_csv(tmp_path / "data.csv")
    return frame
