import gzip
import io
import zipfile
from datetime import date

import polars as pl
import pytest

from adaptree.tables import Table, TableError


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write files in a new working folder, and give their names."""
    monkeypatch.chdir(tmp_path)

    def write(files):
        for name, content in files.items():
            path = tmp_path / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return list(files)

    return write


def zipped(files):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def parquet(**columns):
    data = io.BytesIO()
    pl.DataFrame(columns).write_parquet(data)
    return data.getvalue()


def test_columns_are_matched_by_name_whatever_the_format(read, write):
    files = {
        "z.csv": "a,y\n1.5,2\n3,4\n",
        "b.csv": "Title\nY;A\n6;5,5\n",
        "c.jsonl": '{"y": 8, "a": 7.5}\n',
        "d.parquet": parquet(y=[10], a=[9]),
        "e.csv": "11,12\n",
    }
    reading = read(write(files))
    assert reading.columns == {"a": [1.5, 3, 5.5, 7.5, 9, 11], "y": [2, 4, 6, 8, 10, 12]}
    assert reading.places == [
        *["z.csv: line 2", "z.csv: line 3", "b.csv: line 3"],
        *["c.jsonl: line 1", "d.parquet: row 1", "e.csv: line 1"],
    ]


def test_a_column_that_a_file_lacks_is_missing_there(read, write):
    reading = read(write({"1": "a,b,y\n1,2,3\n", "2": "a,c,y\n4,5,6\n"}))
    assert reading.names == ["a", "b", "y", "c"]
    assert reading.frame.rows() == [(1, 2, 3, None), (4, None, 6, 5)]
    assert "It lacks c" in reading.said
    assert "It lacks b" in reading.said


def test_names_that_differ_in_case_within_a_file_stay_apart(read, write):
    assert read(write({"1": "t,T\n1,2\n", "2": "T,t\n4,3\n"})).columns == {"t": [1, 3], "T": [2, 4]}


@pytest.mark.parametrize(
    ("bad", "message"), [("x,2", "2.csv: line 3, column 'a'"), ("1", "2.csv: line 3 has 1 field")]
)
def test_a_bad_row_names_its_own_file_and_line(read, write, bad, message):
    reading = read(write({"1.csv": "a,y\n1,2\n3,4\n", "2.csv": f"a,y\n5,6\n{bad}\n7,8\n"}))
    assert reading.error.startswith(message)
    assert reading.frame["a"].to_list() == [1, 3, 5]


def test_files_that_cannot_be_used_are_refused_before_any_row(write):
    write({"1": "a,y\n1,2\n", "2": "p,q\n1,2\n"})
    with pytest.raises(TableError, match=r"^3: there is no such file"):
        Table(["1", "3"])
    with pytest.raises(TableError, match=r"^2 is not the same table as 1"):
        Table(["1", "2"])


def test_any_file_settles_the_order_of_a_date(read, write):
    days = {"1": "d,y\n01/02/2024,1\n", "2": "d,y\n13/02/2024,1\n", "3": "d,y\n01/03/2024,1\n"}
    assert read(write(days)).columns["d"] == [date(2024, 2, 1), date(2024, 2, 13), date(2024, 3, 1)]


def test_a_folder_as_spark_writes_it(read, write, tmp_path):
    write(
        {
            "out/_SUCCESS": "",
            "out/README.md": "Words " * 1000,
            "out/shop=a%2Fb/.part-2.parquet.crc": b"\0\1",
            "out/shop=a%2Fb/part-10.parquet": parquet(y=[2]),
            "out/shop=a%2Fb/part-2.parquet": parquet(y=[1]),
            "out/shop=__HIVE_DEFAULT_PARTITION__/part-0.parquet": parquet(y=[0]),
            "out/shop=c/part-0.parquet": b"",
        }
    )
    reading = read(tmp_path / "out")
    assert reading.columns == {"y": [0, 1, 2], "shop": [None, "a/b", "a/b"]}
    assert "Skipped README.md" in reading.said
    assert "part-0.parquet: it is empty" in reading.said


def test_a_delta_table_is_refused(read, write):
    write({"t/_delta_log/0.json": "{}", "t/part-0.parquet": parquet(y=[1])})
    assert "Delta table" in read(["t"]).error


def test_zip(read, write):
    members = {
        "d/2.csv.gz": gzip.compress(b"y,a\n4,3\n"),
        "d/1.csv": "a,y\n1,2\n",
        "__MACOSX/d/._1.csv": b"\0",
        "Readme.txt": "Words " * 100,
    }
    reading = read(write({"t.zip": zipped(members)}))
    assert reading.columns == {"a": [1, 3], "y": [2, 4]}
    assert reading.places == ["t.zip/d/1.csv: line 2", "t.zip/d/2.csv.gz: line 2"]
    assert read(gzip.compress(zipped({"t.parquet": parquet(y=[1])}))).columns == {"y": [1]}


def test_one_of_several_tables_in_a_zip_can_be_named(read, write):
    write({"t.zip": zipped({"day.csv": "a,y\n1,2\n", "hour.csv": "a,h,y\n1,2,3\n"})})
    assert "t.zip/hour.csv is not the same table as t.zip/day.csv" in read(["t.zip"]).error
    assert read(["t.zip/hour.csv"]).frame.rows() == [(1, 2, 3)]
    assert "no file x.csv, only day.csv, hour.csv" in read(["t.zip/x.csv"]).error


def test_a_damaged_zip(read):
    data = zipped({"t.csv": "a,y\n" + "".join(f"{n},1\n" for n in range(999))})
    assert "damaged" in read(data[:-30]).error
    assert "damaged" in read(data[:200] + bytes(20) + data[220:]).error


@pytest.mark.usefixtures("small_blocks")
def test_kept_cells_are_as_they_were(read):
    text = "id,x,y\n" + '007,1.50,NA\n"a,b",1e3,2\n,2,3\n' * 60 + "z,oops,1\n"
    reading = read(text, ignore=["id"], keep=["y", "id", "x"])
    assert reading.frame.rows() == [(1.5, None), (1000, 2), (2, 3)] * 60
    assert (
        reading.kept.rows() == [("NA", "007", "1.50"), ("2", "a,b", "1e3"), ("3", None, "2")] * 60
    )


def test_kept_columns_have_one_type_throughout(read, write):
    files = write({"1": parquet(id=[2**60 + 1], v=[[1]], y=[1]), "2": "id,y\nx,2\n"})
    assert read(files[:1], only=["y"], keep=["id", "v"]).kept.rows() == [(2**60 + 1, [1])]
    kept = read(files, only=["y"], keep=["id", "v"]).kept
    assert kept.rows() == [(str(2**60 + 1), [1]), ("x", None)]


@pytest.mark.parametrize("damage", ["a name that is empty", "a name that is not UTF-8"])
def test_an_archive_with_a_damaged_name(read, tmp_path, damage):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        archive.writestr("é.csv", "a,b\n1,2\n")
    data, name = path.read_bytes(), "é".encode()
    if "empty" in damage:
        assert "no file to read" in read(data.replace(name, b"\0\0")).error
    else:
        assert "cannot be unpacked" in read(data.replace(name, b"\xff\xff", 1)).error
