import gzip
import io
import json
import pickle
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter

from adaptree.tables import Kind, columnar, source

ARFF = """% A comment
@RELATION 'small'
@ATTRIBUTE 'wind speed' REAL
@attribute size {3, 4, 'very big'} % why not
@attribute day date "yyyy-MM-dd"
@attribute y integer[0,10]
@inputs size
@DATA
"""


def json_lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


@pytest.fixture
def workbook(tmp_path):
    def write(**sheets):
        with xlsxwriter.Workbook(tmp_path / "book", {"default_date_format": "yyyy-mm-dd"}) as book:
            for name, rows in sheets.items():
                sheet = book.add_worksheet(name)
                for number, row in enumerate(rows):
                    sheet.write_row(number, 1, row)
        return tmp_path / "book"

    return write


def test_arff(read):
    assert read(ARFF + "1.5,3,2024-01-31,7\n?,4,?,8\n").columns == {
        "wind speed": [1.5, None],
        "size": ["3", "4"],
        "day": [date(2024, 1, 31), None],
        "y": [7, 8],
    }


def test_arff_with_quotes_comments_and_sparse_rows(read):
    reading = read(ARFF + "1, 'a, \\'b\\' 5%', ?, 7 % note\n\n% more\n{0 2.5, 2 ?}\n3 4 ? <null>\n")
    assert reading.frame.rows() == [(1, "a, 'b' 5%", 7), (2.5, "3", 0), (3, "4", None)]
    assert reading.lines == [9, 12, 13]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ARFF + "1,3,?,7\n1,3\n", "line 10 has 2 values, for 4"),
        (ARFF + "{9 1}\n", "line 9: '9 1' is not an index below 4"),
        (ARFF + "x,3,?,7\n", "line 9, column 'wind speed': 'x' is not a number"),
        ("@relation r\n@attribute bag relational\n", "line 2: expected an attribute"),
        ("@relation r\n@attribute a real\n", "@data"),
    ],
)
def test_bad_arff(read, text, message):
    assert message in read(text).error


@pytest.mark.usefixtures("small_blocks")
def test_json_keys_may_come_late_and_go(read):
    reading = read(json_lines(*[{"a": 1, "y": 2}] * 100, {"y": 2.5, "late": "x"}))
    assert reading.frame.tail(2).rows() == [(1, 2, None), (None, 2.5, "x")]
    assert "late" in reading.notes[-1]


def test_json_values(read):
    text = (
        '// note\n{"at": {"x": 1}, "v": [2, 3], "on": true, "n": "4"}\n\n{"n": NaN, "on": false}\n'
    )
    reading = read(text)
    assert reading.lines == [2, 4]
    assert reading.columns == {
        "at.x": [1, None],
        "v.0": [2, None],
        "v.1": [3, None],
        "on": [True, False],
        "n": [4, None],
    }


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"y": "oops"}', "line 41, column 'y': 'oops' is not a number"),
        ('{"y": true}', "line 41, column 'y': 'true' is not a number"),
        ('{"y": Infinity}', "line 41, column 'y': the number is infinite"),
        ('{"y": ', "line 41 is not one whole JSON object"),
        ("[1]", "line 41 is '[1]', not a JSON object"),
    ],
)
@pytest.mark.usefixtures("small_blocks")
def test_bad_json_line(read, line, message):
    reading = read(json_lines(*[{"y": 1}] * 40) + line)
    assert message in reading.error
    assert reading.frame.height == 40


def test_parquet_types(read, tmp_path, monkeypatch):
    monkeypatch.setattr(columnar, "BATCH_CELLS", 8)
    moment = datetime(2024, 1, 31, 8)
    row = {
        "id": 2**60 + 1,
        "price": Decimal("1.25"),
        "code": "7",
        "at": moment.replace(tzinfo=UTC),
        "took": timedelta(milliseconds=1500),
        "^y.*$": float("nan"),
        "list": [1],
    }
    path = tmp_path / "odd [name].bin"
    pl.DataFrame([row] * 5).cast({"code": pl.Categorical}).write_parquet(path)
    for file in path, gzip.compress(path.read_bytes()):
        reading = read(file, ignore=["list"], kinds={"id": Kind.KEY})
        assert reading.frame.rows() == [(str(2**60 + 1), 1.25, "7", moment, 1.5, None)] * 5
        assert reading.lines == [1, 2, 3, 4, 5]
    assert "row 1, column 'list': it holds List" in read(path).error
    assert "damaged or incomplete Parquet" in read(path.read_bytes()[:-20]).error


def test_workbook(read, workbook):
    rows = [
        ["A title"],
        [],
        ["x", "mixed", "day", "at", "clock", "on", "id"],
        [1e-12, 0.1234567890123, date(2024, 1, 31), datetime(2024, 1, 31), time(8), True, "007"],
        [],
        [2, "NA", date(2024, 2, 1), datetime(2024, 2, 1, 9), time(9, 30), False, "010"],
    ]
    reading = read(workbook(data=rows))
    assert reading.frame.rows() == [tuple(rows[3]), (2, None, *rows[5][2:])]
    assert (reading.names, reading.lines) == (rows[2], [4, 6])


def test_workbook_text_cells_follow_the_decimal_mark(read, workbook):
    assert read(workbook(data=[["a", "b"], ["1,5", "1.234"]])).frame.row(0) == (1.5, 1234)
    assert read(workbook(data=[["a", "b"], ["1,5", 1.234], [2, "?"]])).frame.row(0) == (1.5, 1.234)


def test_sheets(read, workbook):
    path = workbook(
        notes=[["See the data"]], data=[["y"], *[[1]] * 20], empty=[], more=[["z"], [2]]
    )
    assert read(path).names == ["y"]
    assert read(path, sheet="MORE").columns == read(path, sheet="4").columns == {"z": [2]}
    assert "sheet 'empty' is empty" in read(path, sheet="empty").error
    assert "no sheet 'x', only 'notes', 'data'" in read(path, sheet="x").error
    assert "damaged workbook" in read(path.read_bytes()[:500]).error


def test_a_sheet_has_its_preamble_repeated_header_and_notes_skipped(read, workbook):
    names = ["day", "a", "y"]
    rows = [[date(2024, 1, day), day / 2, day] for day in range(1, 9)]
    top = [["Report"], ["Station", "Oxford"], ["Height", 63], [], names, [None, "mm", "kg"]]
    notes = [[], ["Source: our own gauges"], ["Revised", date(2024, 2, 1)]]
    reading = read(workbook(data=[*top, *rows[:4], names, *rows[4:], *notes]))
    assert (reading.error, reading.names) == (None, names)
    assert reading.frame.rows() == list(map(tuple, rows))
    assert "Skipped rows 17 to 18: notes below" in reading.said
    assert "row 6, column 'day'" in read(workbook(data=[names, *rows[:4], ["End"], *rows])).error


def test_durations_in_a_sheet(read, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["took", "y"])
        sheet.write_column(1, 0, [0.5, 1.25, 70], book.add_format({"num_format": "[h]:mm:ss"}))
        sheet.write_column(1, 1, [1, 2, 3])
    assert read(tmp_path / "book").columns["took"] == [43_200, 108_000, 70 * 86_400]


def with_cells(path, places):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([["x", "y"], [1, 2], [3, 4]]):
            sheet.write_row(number, 0, row)
        for place in places:
            sheet.write(place, "stray")
    return path


@pytest.mark.parametrize("place", ["XFD1048576", "ZZ50000", "B1048576"])
def test_a_far_cell_is_skipped(read, tmp_path, place):
    reading = read(with_cells(tmp_path / "book", [place]))
    assert reading.columns == {"x": [1, 3], "y": [2, 4]}
    assert f"Skipped cell {place}" in reading.said


def test_a_nearer_stray_cell_makes_no_row_and_no_column(read, tmp_path):
    reading = read(with_cells(tmp_path / "book", ["Z900"]))
    assert reading.columns == {"x": [1, 3], "y": [2, 4]}
    assert (reading.names, reading.lines) == (["x", "y"], [2, 3])
    assert "Skipped 1 cell beside the table" in reading.said


def test_many_far_cells_are_refused(read, tmp_path):
    path = with_cells(tmp_path / "book", [f"XFD{row}000" for row in range(1, 99)])
    assert "scattered as far as XFD98000" in read(path).error


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.usefixtures("small_blocks")
def test_json_array(read, indent, encoding):
    records = [{"s": "é}, {]", "at": {"x": n}, "y": n / 4} for n in range(50)]
    reading = read(json.dumps(records, indent=indent, ensure_ascii=False).encode(encoding))
    assert reading.frame.rows() == [("é}, {]", n, n / 4) for n in range(50)]
    assert reading.places[-1].endswith("record 50")


def test_a_json_array_may_be_longer_than_a_line(read, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", 100_000)
    assert read(json.dumps([{"s": "x" * 1000}] * 1500)).frame.height == 1500


@pytest.mark.parametrize(
    ("end", "message"),
    [
        (", 5]", "record 3 has '5]' where an object"),
        (', {"y": }]', "record 3 is not one whole JSON object"),
        (', {"y": "x"}]', "record 3, column 'y'"),
        ("", "cut short"),
    ],
)
def test_bad_json_array(read, end, message):
    reading = read('[{"y": 1}, {"y": 2}' + end)
    assert message in reading.error
    assert reading.frame["y"].to_list() == [1, 2]


@pytest.mark.parametrize("write", [pl.DataFrame.write_ipc, pl.DataFrame.write_ipc_stream])
def test_arrow(read, write):
    frame, file = pl.DataFrame({"s": ["a", None], "y": [1.5, 2]}), io.BytesIO()
    write(frame, file, compression="zstd")
    for data in file.getvalue(), gzip.compress(file.getvalue()):
        assert read(data).frame.equals(frame)
    assert "damaged or incomplete Arrow" in read(file.getvalue()[:-40]).error


@pytest.mark.parametrize(
    "frequency", ["Y", "Y-JUN", "Q", "Q-MAR", "M", "2M", "W", "W-WED", "D", "h", "min", "s"]
)
def test_a_period_is_its_start(read, frequency):
    periods = pd.period_range("1969-12-25", periods=30, freq=frequency)
    column = read(pd.DataFrame({"at": periods}).to_parquet()).frame["at"]
    assert column.cast(pl.Datetime).to_list() == list(periods.start_time)
    assert column.dtype == (pl.Datetime if frequency.islower() else pl.Date)


@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, pd.DataFrame.to_feather])
@pytest.mark.parametrize("zone", ["+05:30", "-03:30", "+02:00", "Asia/Tokyo"])
def test_a_fixed_offset_keeps_the_clock(read, tmp_path, write, zone):
    write(pd.DataFrame({"at": [pd.Timestamp("2024-01-31 12:00", tz=zone)]}), tmp_path / "t")
    assert read(tmp_path / "t").columns == {"at": [datetime(2024, 1, 31, 12)]}


@pytest.mark.usefixtures("small_blocks")
def test_libsvm_leaves_out_zeros(read):
    reading = read("# made\n" + "+1 2:0.5 # why\n-1\n0 2:1\n" * 40 + "2.5 1:1e-3 70:-4\n")
    assert reading.names == ["label", "feature_1", "feature_2", "feature_70"]
    rows = [(1, 0, 0.5, 0), (-1, 0, 0, 0), (0, 0, 1, 0)] * 40 + [(2.5, 0.001, 0, -4)]
    assert (reading.frame.rows(), reading.lines) == (rows, list(range(2, 123)))


def test_libsvm_has_zeros_for_an_input_that_it_never_mentions(read):
    columns = read("1 qid:3 1:2\n", kinds={"feature_9": Kind.NUMBER}).columns
    assert columns == {"label": [1], "feature_1": [2], "qid": ["3"], "feature_9": [0]}


@pytest.mark.parametrize("bad", ["1 2:x", "1 2:1 2:3", "2:1"])
def test_bad_libsvm(read, bad):
    reading = read(f"1 1:2\n2 1:3\n{bad}\n3 1:4\n")
    assert f"line 3 is {bad!r}, not a label" in reading.error
    assert reading.frame.height == 2


@pytest.mark.parametrize("row", ["7 10:30 11:45", "7 | 10:30 | 2", "7|New York|2", "7 | a b | 2"])
def test_tables_that_resemble_sparse_formats(read, row):
    assert read(f"{row}\n{row}\n").frame.shape == (2, 3)


def numpy_file():
    np.save(file := io.BytesIO(), np.eye(2))
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("0 | price:.23 sqft:.25\n1 2 'second | price:.18\n", "Vowpal Wabbit"),
        ("1.5 |f a:1 b:2\n2.5 |f a:2 b:3\n", "Vowpal Wabbit"),
        ("1 | 1:0.5 2:0.25\n", "Vowpal Wabbit"),
        ("-1 |words the cat\n", "Vowpal Wabbit"),
        (b"MATLAB 5.0 MAT-file, Platform: posix".ljust(128) + bytes(9), "MATLAB"),
        (b"\x89HDF\r\n\x1a\n" + bytes(99), "HDF5"),
        (numpy_file(), "NumPy"),
        (pickle.dumps({"a": [1, 2]}), "pickle"),
        (gzip.compress(b"X\n\0\0\0\3" + bytes(99)), "R data"),
        (gzip.compress(b"a.csv".ljust(257, b"\0") + b"ustar\0" + bytes(999)), "tar"),
        (b"\x28\xb5\x2f\xfd" + bytes(9), "Zstandard"),
        ("<!DOCTYPE html>\n<html>\n", "HTML"),
    ],
    ids=range(12),
)
def test_a_known_format_is_refused_by_its_name(read, content, name):
    assert name in read(content).error.partition(": ")[2]
