from datetime import date, datetime, time

import pytest

from adaptree.tables import Kind


def table(*cells):
    return "n;v\n" + "".join(f"{n};{cell}\n" for n, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "12"], [1234.5, 12]),
        (["1.234,5", "2.000"], [1234.5, 2000]),
        (["1\u00a0234,5", "1 000"], [1234.5, 1000]),
        (["1'234.5", "12,34,567"], [1234.5, 1234567]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1,234", "0,125"], [1.234, 0.125]),
        (["1.234", "0.125"], [1.234, 0.125]),
        (["1.200.000.000", "1.200.100.150"], [1.2e9, 1_200_100_150]),
        (["1,5e3", "2E-1"], [1500, 0.2]),
        (["\u22121.5", "(2.5)", "3.5-", "+4", "\uff15"], [-1.5, -2.5, -3.5, 4, 5]),
        (["$1,200.50", "-$3", "4"], [1200.5, -3, 4]),
        (["12,5 kg", "3 kg"], [12.5, 3]),
        (["12%", "-", "None", "3.5%"], [12, None, None, 3.5]),
        (["08", "23"], [8, 23]),
        (["00123", "12345"], ["00123", "12345"]),
        (["3B", "4B"], ["3B", "4B"]),
        (["1.2.3", "1.2.4"], ["1.2.3", "1.2.4"]),
        (["None", "NA", "a\u00a0 b"], ["None", None, "a b"]),
        (["TRUE", "false", ""], [True, False, None]),
        (["18.00.00", "09.30.00"], [time(18), time(9, 30)]),
        (["8:05", "12:30 AM", "1:00:01.5pm"], [time(8, 5), time(0, 30), time(13, 0, 1, 500000)]),
        (["2024-03", "2024-04"], [date(2024, 3, 1), date(2024, 4, 1)]),
        (["23:00", "24:00"], [time(23), time(0)]),
        (
            ["2024-12-31 23:00", "2024-12-31 24:00"],
            [datetime(2024, 12, 31, 23), datetime(2025, 1, 1)],
        ),
        (["31/01/2024 24:00:00", "20240131:2400"], [datetime(2024, 2, 1)] * 2),
        (["2024013123", "2024013124"], [datetime(2024, 1, 31, 23), datetime(2024, 2, 1)]),
        (["20240131", "20240201"], [20240131, 20240201]),
        (["2024013123", "2024019923"], [2024013123, 2024019923]),
        (["Dec-99", "Jan-00", "Jan-00"], [date(1999, 12, 1), date(2000, 1, 1), date(2000, 1, 1)]),
        (["Jan-30", "Jan-31", "Feb-01"], ["Jan-30", "Jan-31", "Feb-01"]),
        (["23:30:00", "26:00:30.5", "100:00"], [84600, 93630.5, 360000]),
        (["0 days 01:00:00", "1 day, 0:00:01", "-1 days +23:00:00"], [3600, 86401, -3600]),
        (["1", "#DIV/0!", "#VALUE!", "#WERT!", "Err:502", "#####"], [1, *[None] * 5]),
        (["red", "#REF!", "#red"], ["red", None, "#red"]),
        (["8.4*", "---", "50.1#", "***", ".."], [8.4, None, 50.1, None, None]),
        (["*", "***"], ["*", "***"]),
        (["01.02.2024"], [date(2024, 2, 1)]),
    ],
)
def test_values(read, cells, values):
    assert read(table(*cells)).columns["v"] == values


@pytest.mark.parametrize(
    "spelling",
    [
        *["2024-01-31", "2024/1/31", "31/01/2024", "1/31/2024", "31.01.24", "31-Jan-24"],
        *["31JAN2024", "31jan24", "2024-Jan-31"],
        *["31 January 2024", "Jan 31, 2024", "Wed, 31 Jan 2024"],
    ],
)
def test_dates(read, spelling):
    assert read(table(spelling)).columns["v"] == [date(2024, 1, 31)]


@pytest.mark.parametrize(
    "spelling",
    [
        *["2024-01-31 20:05:00", "2024-01-31T20:05", "2024-01-31T20:05:00.000Z"],
        *["2024-01-31 20:05:00+02:00", "1/31/2024 8:05 PM", "31/01/2024 20.05.00"],
        *["2024-01-31 20:05 EST", "2024-01-31 20:05:00 CEST", "1/31/2024 8:05 PM PST"],
        *["2024-01-31 20:05 UTC+1", "2024-01-31 20:05:00 +0100 CET", "2024-01-31 20:05 (GMT)"],
        *["2024-01-31T20:05+01:00[Europe/Paris]", "2024-01-31 20:05 America/New_York"],
        *["Wed Jan 31 20:05:00 2024", "Wed Jan 31 20:05:00 EST 2024", "31/Jan/2024:20:05:00 +0100"],
        *[
            "20240131:2005",
            "20240131T2005",
            "20240131T200500Z",
            "20240131_200500",
            "20240131 20:05",
        ],
        *["202401312005", "20240131200500", "20240131-200500.000", "31JAN2024:20:05:00"],
        *["2024-01-31 2005", "20240131T200500+0100"],
    ],
)
def test_moments_keep_the_clock_as_written(read, spelling):
    assert read(table(spelling)).columns["v"] == [datetime(2024, 1, 31, 20, 5)]


@pytest.mark.parametrize(
    "spelling",
    [
        *["Apr-24", "Apr 24", "APR-2024", "April 2024", "Apr2024", "2024 APR", "2024-Apr"],
        *["04/2024", "2024M04", "2024Q2", "2024-Q2", "2024 Q2", "Q2 2024"],
    ],
)
def test_a_month_or_a_quarter_is_its_first_day(read, spelling):
    assert read(table(spelling)).columns["v"] == [date(2024, 4, 1)]
    assert read(f"v,y\n{spelling},1\n").columns["v"] == [date(2024, 4, 1)]


@pytest.mark.usefixtures("small_blocks")
def test_a_stopwatch_may_pass_24_hours_late(read):
    reading = read(table(*(f"{n // 6}:{n % 6}0:00" for n in range(200))))
    assert reading.columns["v"] == [600 * n for n in range(200)]
    assert "durations in seconds" in reading.said


def test_a_given_kind_reads_short_durations_and_compact_days(read):
    assert read(table("1:00:00"), kinds={"v": Kind.NUMBER}).columns["v"] == [3600]
    assert read(table("20240131"), kinds={"v": Kind.DATE}).columns["v"] == [date(2024, 1, 31)]


def test_doubts_name_the_option_that_settles_them(read):
    days = table("01/02/2024", "01/03/2024")
    assert "line 2, column 'v': '01/02/2024' may have the day or the month" in read(days).error
    assert "--date-order" in read(days).error
    assert read(days, date_order="mdy").columns["v"][0] == date(2024, 1, 2)
    assert read(table("24/02/01"), date_order="ymd").columns["v"] == [date(2024, 2, 1)]
    commas = table("7", "1,234")
    assert "line 3, column 'v': the comma in '1,234'" in read(commas).error
    assert read(commas, decimal=",").columns["v"] == [7, 1.234]
    assert read(commas, decimal=".").columns["v"] == [7, 1234]


@pytest.mark.usefixtures("small_blocks")
def test_points_are_in_doubt_only_between_semicolons(read):
    points = table(*["7"] * 200, "1.500", "2.000")
    assert "line 202, column 'v': the point in '1.500'" in read(points).error
    assert "--decimal" in read(table("1.500")).error
    assert read(points, decimal=",").columns["v"][-2:] == [1500, 2000]
    for delimiter in ",\t |":
        assert read(points.replace(";", delimiter)).columns["v"][-2:] == [1.5, 2]
    assert read(table(*["1.500"] * 200, "0.125")).columns["v"][0] == 1.5
    assert read(table(*["1.500"] * 200, "0,5")).columns["v"][0] == 1500


def test_ip_addresses_are_categories_and_show_no_decimal_mark(read):
    columns = read("ip,v\n192.168.100.100,1.500\n192.168.100.101,2.250\n").columns
    assert columns == {"ip": ["192.168.100.100", "192.168.100.101"], "v": [1.5, 2.25]}


def test_other_columns_settle_the_decimal_mark(read):
    assert read("a;b\n1,5;1.234\n").columns == {"a": [1.5], "b": [1234]}
    assert read("a;b\n1.5;1,234\n").columns == {"a": [1.5], "b": [1234]}


@pytest.mark.usefixtures("small_blocks")
def test_later_rows_settle_doubts(read):
    assert read(table(*["01/02/2024"] * 200, "13/02/2024")).columns["v"][0] == date(2024, 2, 1)
    assert read(table(*["1,234"] * 200, "1,5")).columns["v"][0] == 1.234


@pytest.mark.parametrize("decimal", ["2.5", "2,5"])
def test_a_decimal_after_100_000_integers(read, decimal):
    assert read(table(*["1" + " " * 50] * 100_000, decimal)).columns["v"][-2:] == [1, 2.5]


@pytest.mark.usefixtures("small_blocks")
def test_a_column_that_starts_empty_is_announced_when_it_fills(read):
    reading = read(table(*[""] * 200, "red"))
    assert reading.columns["v"] == [None] * 200 + ["red"]
    assert "empty so far: v" in reading.said
    assert "category (found after line" in reading.said


@pytest.mark.parametrize(
    ("usual", "stray"),
    [
        ("1.5", "2,5"),
        ("2,5", "1.5"),
        ("1.5", "1,23,4"),
        ("3 kg", "3 lb"),
        ("true", "maybe"),
        ("2024-01-31", "2024-02-30"),
        ("2024-01-31", "2024-01-31 08:00"),
        ("31/01/2024", "01/31/2024"),
        ("08:00", "25:00"),
        ("2024-01-31 08:00", "2024-01-31 24:30"),
        ("2024-01-31 08:00", "2024-01-31 08:00 oops"),
        ("30:00:00", "30:61:00"),
    ],
)
@pytest.mark.usefixtures("small_blocks")
def test_a_column_never_changes_its_kind_or_spelling(read, usual, stray):
    reading = read(table(*[usual] * 150, stray))
    assert f"line 152, column 'v': {stray!r} is not" in reading.error
    assert reading.frame.height == 150


@pytest.mark.usefixtures("small_blocks")
def test_sentinels_match_by_value_and_by_word(read):
    cells = ["-200", "1,5", "-200,0", "broken", "inf"] * 40
    reading = read(table(*cells), missing=["-200", "Broken", "inf"])
    assert reading.columns["v"] == [None, 1.5, None, None, None] * 40


def test_kinds_can_be_given(read):
    assert read(table("045", "270"), kinds={"v": Kind.NUMBER}).columns["v"] == [45, 270]
    assert read(table("NA", " 7", ""), kinds={"v": Kind.KEY}).columns["v"] == ["NA", "7", None]


@pytest.mark.parametrize(
    ("text", "start"),
    [
        ("2024-W05", "2024-01-29"),
        ("2020W53", "2020-12-28"),
        ("2025-W01-3", "2025-01-01"),
        ("2024-01-01/2024-01-07", "2024-01-01"),
        ("13.01.2024 23:00 - 14.01.2024 00:00", "2024-01-13 23:00:00"),
        ("13/01/2024 23:00:00 (CET) - 13/01/2024 23:15:00 (CET)", "2024-01-13 23:00:00"),
        ("2024-01-13 08:00 - 09:00", "2024-01-13 08:00:00"),
    ],
)
def test_a_week_or_a_range_is_its_start(read, text, start):
    assert str(read(f"when,y\n{text},1\n{text},2\n").columns["when"][0]) == start


def test_a_week_that_the_year_lacks_is_refused(read):
    assert "line 4" in read("week,y\n2024-W51,1\n2024-W52,1\n2024-W53,1\n").error
