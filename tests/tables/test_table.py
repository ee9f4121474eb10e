import gzip
import os
import sys

import pytest

from adaptree.tables import Table, TableError


@pytest.fixture
def pipe(monkeypatch):
    """The writing end of standard input."""
    reading, writing = os.pipe()
    with open(reading) as stdin, open(writing, "wb", buffering=0) as file:
        monkeypatch.setattr(sys, "stdin", stdin)
        yield file


def test_find(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("Price (EUR),Temperature,t,T\n1,2,3,4\n")
    with Table(str(path)) as table:
        found = [table.find(name, "--target") for name in (" price (eur)", "T", "2")]
        assert found == ["Price (EUR)", "T", "Temperature"]
        with pytest.raises(TableError, match=r"--target: .* Did you mean 'Temperature'\?"):
            table.find("temprature", "--target")
        with pytest.raises(TableError, match=r"Did you mean 'Price \(EUR\)'"):
            table.find("price", "--target")
        with pytest.raises(TableError, match=r"Its columns are Price \(EUR\), Temperature, t, T"):
            table.find("zzz", "--target")


@pytest.mark.usefixtures("small_blocks")
def test_find_looks_ahead_for_a_json_key(tmp_path):
    path = tmp_path / "t.jsonl"
    path.write_text('{"x": 1}\n' * 100 + '{"y": 1}\n')
    with Table(str(path)) as table:
        assert table.find("y", "--target") == "y"
        with pytest.raises(TableError, match="no column 'z'"):
            table.find("z", "--target")


@pytest.mark.parametrize(
    ("top", "row"),
    [
        ("x,y\n", "{},7\n"),
        ("Title\r\n\r\nx;y\r\n", "{};7\r"),
        ("", "{} 7\n"),
        ("", '{{"x": {}, "y": 7}}\n'),
        ("@relation r\n@attribute x real\n@attribute y real\n@data\n", "{},7\n"),
    ],
)
def test_a_pipe_gives_each_row_without_waiting_for_the_next(pipe, top, row):
    pipe.write((top + row.format(0)).encode())
    with Table("-") as table:
        batches = table.read()
        for number in range(3):
            assert next(batches).frame.rows() == [(number, 7)]
            pipe.write(row.format(number + 1).encode())
        pipe.close()
        assert [batch.frame.rows() for batch in batches] == [[(3, 7)]]


@pytest.mark.parametrize("line", [b"1,2\n", b'{"x": 1}\n'])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.usefixtures("small_blocks")
def test_batches_stay_small_however_long_the_file(tmp_path, line, pack):
    path = tmp_path / "long"
    path.write_bytes(pack(line * 3000))
    with Table(str(path)) as table:
        sizes = [len(batch) for batch in table.read()]
    assert sum(sizes) == 3000
    assert max(sizes) <= 128
