import gzip
import json
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import polars as pl
import pytest
import xlsxwriter

from adaptree.tables import Kind, parquet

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


def test_a_json_array_gets_advice(read):
    assert "one JSON array" in read('[\n {"y": 1}\n]').error


def test_parquet_types(read, tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "BATCH_CELLS", 8)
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
