import bz2
import csv
import gzip
import io
import lzma
import random

import pytest

from adaptree.tables import Kind, delimited, source
from adaptree.tables.base import MAX_COLUMNS, MAX_LINE_BYTES

PLAIN = "town,size,y\nKöln,1.5,10\nSão Paulo,,2000.25\nBern,-3,30\n"
COLUMNS = {"town": ["Köln", "São Paulo", "Bern"], "size": [1.5, None, -3], "y": [10, 2000.25, 30]}
HEADER, BODY = PLAIN.split("\n", 1)
SPELLINGS = {
    "plain": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 unmarked": PLAIN.encode("utf-16-be"),
    "utf-32": PLAIN.encode("utf-32"),
    "windows-1252": PLAIN.encode("cp1252"),
    "one windows byte": PLAIN.encode().replace("ö".encode(), b"\xf6"),
    "split accents": PLAIN.replace("ö", "o\u0308"),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "cr crlf": PLAIN.replace("\n", "\r\r\n"),
    "no last line end": PLAIN.rstrip(),
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", "|"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "thousands": PLAIN.replace("2000.25", '"2,000.25"'),
    "thousands points": PLAIN.replace(",", ";").replace(".", ",").replace("2000", "2.000"),
    "quoted": '"town","size","y"\n"Köln","1.5","10"\n"São Paulo","","2000.25"\n"Bern","-3","30"\n',
    "spaces": PLAIN.replace(",", " , ").replace("\n", " \n"),
    "space and quote": PLAIN.replace(",10", ', "10"'),
    "aligned": ' town  size y\nKöln\t1.5   10 \n"São Paulo" NA 2000.25\n  Bern -3 30\n',
    "empty rows": PLAIN.replace("\nB", "\n\n  \n,,\nB") + ",,\n\n",
    "trailing columns": PLAIN.replace("\n", ",,\n"),
    "trailing in the data only": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "trailing in the header only": f"{HEADER},\n{BODY}",
    "title": "Towns of 2024\n\n" + PLAIN,
    "padded title": "Towns,,\nExported,2024-01-05,\n,,\n" + PLAIN,
    "groups": "Where,What,What\n" + PLAIN,
    "comments": "# made by a tool, today, here\n" + PLAIN + "# end\n",
    "commented header": "# " + PLAIN,
    "units": f"{HEADER}\n,km²,people\n{BODY}",
    "totals": PLAIN + "Total,-1.5,2040.25\n",
    "sep line": "sep=;\n" + PLAIN.replace(",", ";"),
    "NA": PLAIN.replace(",,", ",NA,"),
    "?": PLAIN.replace(",,", ",?,"),
    "null": PLAIN.replace(",,", ",null,"),
    "NaN": PLAIN.replace(",,", ",NaN,"),
    "gzip": gzip.compress(PLAIN.encode()),
    "two gzips": gzip.compress(PLAIN[:20].encode()) + gzip.compress(PLAIN[20:].encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
}


def numbered(rows, header="a,y\n"):
    return header + "".join(f"{n},{n % 7}\n" for n in range(rows))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_reads_the_same(read, spelling):
    assert read(SPELLINGS[spelling]).columns == COLUMNS


@pytest.mark.parametrize(
    "spelling", ["utf-16", "crlf", "cr", "cr crlf", "windows-1252", "two gzips", "xz"]
)
def test_block_ends_may_fall_anywhere(read, monkeypatch, spelling):
    monkeypatch.setattr(source, "BLOCK_BYTES", 5)
    reading = read(SPELLINGS[spelling])
    assert (reading.columns, reading.lines) == (COLUMNS, [2, 3, 4])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.usefixtures("small_blocks")
def test_agrees_with_what_the_csv_module_wrote(read, seed):
    choose = random.Random(seed).choice
    texts = ["a", "b", "c", "d,e", 'six" pipe', "two\nlines", None]
    rows = [[n, choose(texts), choose([0.5, 2, 1e-9, None]), choose(texts)] for n in range(300)]
    file = io.StringIO()
    csv.writer(file).writerows([["n", "s", "x", "t"], *rows])
    one_line = [[c.replace("\n", " ") if isinstance(c, str) else c for c in row] for row in rows]
    reading = read(file.getvalue())
    assert reading.frame.select("n", "s", "x", "t").rows() == list(map(tuple, one_line))
    starts = enumerate(file.getvalue().splitlines(), 1)
    assert reading.lines == [line for line, text in starts if text[0].isdigit()]


@pytest.mark.parametrize(
    ("spelling", "note"),
    [
        ("padded title", "Skipped lines 1 to 2: text above"),
        ("units", "Skipped line 2: units"),
        ("totals", "Skipped line 5: totals"),
        ("empty rows", "Skipped 5 empty rows"),
        ("comments", "Skipped 1 comment line"),
        ("windows-1252", "--encoding"),
        ("decimal commas", "number, decimal comma: size, y"),
    ],
)
def test_what_is_skipped_or_assumed_is_said(read, spelling, note):
    assert note in read(SPELLINGS[spelling]).said


def test_empty_lines_keep_their_numbers(read):
    reading = read("a,y\n1,2\n\n\n3,4\n\n")
    assert (reading.lines, reading.notes[-1]) == ([2, 5], "Skipped 3 empty rows.")


def test_total_is_data_where_it_is_a_category(read):
    assert len(read("area,y\nTotal,3\nNorth,1\nTotal,4\n").lines) == 3


@pytest.mark.parametrize(
    ("text", "names", "first_line"),
    [
        ("1,2\n3,4\n", ["column_1", "column_2"], 1),
        ("a,2\nb,4\n", ["column_1", "column_2"], 1),
        ("Title\n1,2,3\n3,4,5\n", ["column_1", "column_2", "column_3"], 2),
        ("1,,,5\n1,2,3,4\n1,2,3,4\n", [f"column_{n}" for n in (1, 2, 3, 4)], 1),
        ("1,5;2,5\n3,5;4,5\n", ["column_1", "column_2"], 1),
        ("x,x,,x_2\n1,2,3,4\n", ["x", "x_3", "column_3", "x_2"], 2),
        (",y\n0,2\n1,4\n", ["column_1", "y"], 2),
        ("#,y\n0,2\n1,4\n", ["#", "y"], 2),
        ("# a y\n1 2\n3 4\n", ["a", "y"], 2),
        ('"a" "y"\n"1" 5 6\n"2" 7 8\n', ["column_1", "a", "y"], 2),
        ("y,400,402\n1,2,3\n4,5,6\n", ["y", "400", "402"], 2),
        ("y\n1\n2\n", ["y"], 2),
        ("*,^a.*$\n1.5,\nNA,x\n", ["*", "^a.*$"], 2),
        ("wind speed\n1\n2\n", ["wind speed"], 2),
        ("at time,y\n2024-01-01 08:00,1\n2024-01-01 09:00,2\n", ["at time", "y"], 2),
        ("a,b\nx,y\nz,w\n", ["a", "b"], 2),
        ('1.5  2\t"a b"\n2.5  3\t"c"\n', ["column_1", "column_2", "column_3"], 1),
    ],
)
def test_header_is_found(read, text, names, first_line):
    reading = read(text)
    assert (reading.error, reading.names, reading.lines[0]) == (None, names, first_line)


def test_options_override_detection(read):
    assert read("1,2\n3,4\n", header=True).columns == {"1": [3], "2": [4]}
    assert read("1,2\nm,s\n3,4\n", header=True).columns == {"1": [3], "2": [4]}
    assert read("a,b\nx,y\n", header=False).columns["column_1"] == ["a", "x"]
    assert read("a,b\n1,2\nx,y\n3,4\n", skip_lines=2).columns == {"x": [3], "y": [4]}
    assert read("a:y\n1:2\n", delimiter=":").columns == {"a": [1], "y": [2]}
    assert read("город,y\nдд,2\n".encode("cp1251"), encoding="cp1251").names[0] == "город"


def test_a_header_alone_has_names_and_no_rows(read):
    reading = read("a,y\n")
    assert (reading.error, reading.names, reading.lines) == (None, ["a", "y"], [])


def test_rows_count_even_if_no_column_in_use_has_a_value(read):
    reading = read("a,y\nNA,1\nNA,2\n", only=["a"])
    assert (reading.columns, reading.lines) == ({}, [2, 3])


def test_one_column_keeps_its_gaps(read):
    assert read('y\n1\n""\nNA\n\n4\n\n \n').columns == {"y": [1, None, None, None, 4]}
    assert read("y\r\r\n1\r\r\n2\r\r\n").columns == {"y": [1, 2]}


@pytest.mark.usefixtures("small_blocks")
def test_gaps_of_one_column_outlast_a_block(read):
    reading = read("y\n" + "1\n" * 200 + "\n" * 600 + "2\n" * 300 + "\n" * 600)
    assert reading.columns == {"y": [1] * 200 + [None] * 600 + [2] * 300}
    assert reading.lines == list(range(2, 1102))


def test_one_column_is_not_split_at_its_decimal_comma(read):
    assert read("y\n1,5\n2,5\n3,25\n", decimal=",").columns == {"y": [1.5, 2.5, 3.25]}
    assert read("y\n1\n2\n3,25\n", decimal=",").columns == {"y": [1, 2, 3.25]}
    assert read("a,y\n1,5\n", decimal=",").columns == {"a": [1], "y": [5]}


@pytest.mark.parametrize("before", [1, 400])
@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ("1", "has 1 field, but the table has 2"),
        ("1,2,3", "has 3 fields, but the table has 2"),
        ("oops,2", "column 'a': 'oops' is not a number"),
        ("1,1e999", "column 'y': the number is infinite"),
        ('1,"2', "opens a quote that is never closed"),
        ('1,"2\n3,"4', "opens a quote that is not closed properly"),
    ],
)
@pytest.mark.usefixtures("small_blocks")
def test_a_bad_row_is_named_after_all_rows_above_it_are_given(read, before, bad, message):
    reading = read(numbered(before) + bad + "\n" + numbered(5, header=""))
    assert f"line {before + 2}" in reading.error
    assert message in reading.error
    assert reading.frame["a"].to_list() == list(range(before))


def test_a_stray_word_in_the_first_row_is_not_taken_for_units(read):
    assert "line 2, column 'y'" in read("a,y\nx,oops\ny,1\nz,2\n").error


def test_the_earliest_bad_cell_is_the_one_reported(read):
    assert "line 3, column 'y'" in read("a,y\n1,2\n2,inf\n3,x\nx,4\n5,5\n").error


def test_short_and_long_rows_do_not_cancel_out(read):
    assert (
        "line 4 has 2 fields" in read("a,b,y\n1,2,3\n1,2,3\n1,2\n1,2,3,4\n1,2,3\n", only="a").error
    )


@pytest.mark.usefixtures("small_blocks")
def test_unused_columns_cause_no_errors(read):
    text = numbered(200) + "oops,1\n"
    assert list(read(text, ignore=["a"]).columns) == ["y"]
    assert list(read(text, only=["y"]).columns) == ["y"]
    assert read(text, kinds={"a": Kind.CATEGORY}).columns["a"][-2:] == ["199", "oops"]


def test_a_cut_gzip_gives_its_whole_rows_and_then_an_error(read):
    reading = read(gzip.compress(numbered(5000).encode())[:-2000])
    assert "cut short" in reading.error
    assert 1000 < reading.frame.height < 5000
    assert reading.frame.rows() == [(n, n % 7) for n in range(reading.frame.height)]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"", {}, "it is empty"),
        (b"\n \n", {}, "it is empty"),
        (random.Random(0).randbytes(2000), {}, "it is not a table"),
        (b"\x1f\x8b" + bytes(range(99)), {}, "compressed data is damaged"),
        (b"a,y\n1,2\n" + b"1" * (MAX_LINE_BYTES + 1) + b"\n", {}, "line 3 is longer than 1 MiB"),
        (b"1," * MAX_COLUMNS + b"1\n", {}, "10,001 columns, and the limit is 10,000"),
        (b"a,y\n1,2\n\xff,3\n", {"encoding": "utf-8"}, "line 3 is not utf-8 text"),
        (b"a,y\n1,2\n", {"encoding": "hex"}, "--encoding hex is not known"),
    ],
    ids=range(8),
)
def test_refusals(read, content, options, message):
    assert message in read(content, **options).error


def test_missing_file_and_folder(read, tmp_path):
    assert "no such file" in read(tmp_path / "absent.csv").error
    assert "folder or an archive with no file" in read(tmp_path).error


@pytest.mark.usefixtures("small_blocks")
def test_clean_rows_are_never_split_in_python(read, monkeypatch):
    monkeypatch.delattr(delimited.DelimitedReader, "_careful_batches")
    assert read("town,N,day\n" + "Isle of Man,NA,2024-01-31\nRom,2,\n" * 200).frame.height == 400
