"""Small files in the shapes that loggers, weather services, banks and spreadsheets publish."""

from typing import NamedTuple

import pytest


class File(NamedTuple):
    above: str
    row: str  # With `{d}` for a day and `{y}` for a number.
    names: str | int  # Joined by bars, or how many columns there are without a header.
    below: str = ""

    def rows(self, count):
        return [self.row.format(d=f"{n % 28 + 1:02}", y=n + 0.5) + "\n" for n in range(count)]


PROSE = "".join(
    f"{code} = Daily mean of quantity {n} (in 0.1 units), see the manual{', ja' * (n % 3)}\n"
    for n, code in enumerate(["FG", "TG", "RH", "SQ", "PG"] * 16)
)
COMMENTS = "# These data are made freely available, to all\n#\n# Contact: our office\n" * 60
STAMP = "2024-01-{d} 08:00:00"
FILES = {
    "logger": File(
        '"TOA5","ridge","CR300"\n"TIMESTAMP","RECORD","AirT","RH"\n"TS","RN","Deg C","%"\n'
        '"","","Avg","Smp"\n',
        f'"{STAMP}",7,"NAN",{{y}}',
        "TIMESTAMP|RECORD|AirT|RH",
    ),
    "logger, wider first line": File(
        '"TOA5","ridge","CR1000","1234","Std.32","CPU:a.CR1","5678","Hourly"\n'
        '"TIMESTAMP","RECORD","RH"\n"TS","RN","%"\n"","","Smp"\n',
        f'"{STAMP}",7,{{y}}',
        "TIMESTAMP|RECORD|RH",
    ),
    "logger, first line as wide": File(
        '"TOA5","ridge","CR1000","1234"\n"TIMESTAMP","RECORD","T","RH"\n'
        '"TS","RN","Volts","percent"\n"","","Avg","Smp"\n',
        f'"{STAMP}",7,1,{{y}}',
        "TIMESTAMP|RECORD|T|RH",
    ),
    "logger, first line of as many words": File(
        '"TOA5","ridge","CR300"\n"TIMESTAMP","RECORD","RH"\n"TS","RN","%"\n"","","Smp"\n',
        f'"{STAMP}",7,{{y}}',
        "TIMESTAMP|RECORD|RH",
    ),
    "logger with events": File(
        '"Plot Title: 1001"\n"#","Date Time, GMT-05:00","Temp, °F","Stopped","End Of File"\n',
        "1,01/13/24 08:{d}:00 AM,{y}",
        "#|Date Time, GMT-05:00|Temp, °F|Stopped|End Of File",
    ),
    "prices": File(
        "Price,Close,Open\nTicker,XYZ,XYZ\nDate,,\n", "2024-01-{d},{y},1", "Date|Close|Open"
    ),
    "one price": File("Price,Close\nTicker,XYZ\nDate,\n", "2024-01-{d},{y}", "Date|Close"),
    "prices of two tickers": File(
        "Price,Close,Close,Open,Open\nTicker,A,B,A,B\nDate,,,,\n",
        "2024-01-{d} 00:00:00-05:00,{y},1,2,3",
        "Date|Close A|Close B|Open A|Open B",
    ),
    "prices by ticker": File(
        "Ticker,A,A\nPrice,Close,Open\nDate,,\n", "2024-01-{d},{y},1", "Date|Close|Open"
    ),
    "central bank": File(
        'Data Source: our warehouse\n,EXR.D.USD\n,"Reference rate, US dollar"\n'
        "Collection:,Average\nPeriod\\Unit:,[US dollar ]\n",
        "2024-01-{d},{y}",
        "column_1|EXR.D.USD",
    ),
    "central bank, with settings": File(
        '"",RATE,RATE_FLAGS\n"",Reference rate,\nDecimals,4,\nunit,USD,\n'
        "last update,2024-02-01 16:00:00,\n",
        "2024-01-{d},{y},",
        "column_1|RATE|RATE_FLAGS",
        '"",General: rates are fixed at noon.,\n',
    ),
    "central bank, names last": File(
        '"Series Description","Yield at 10 years"\n"Unit:","Percent"\n"Multiplier:","1"\n'
        '"Currency:","NA"\n"Time Period","Y10"\n',
        "2024-01-{d},{y}",
        "Time Period|Y10",
    ),
    "statistics office": File(
        '"Title","CPI"\n"CDID","D7BT"\n"PreUnit",""\n"Release date","17-01-2024"\n'
        '"Important notes",\n',
        '"19{d} JAN","{y}"',
        "Title|CPI",
    ),
    "series as text": File(
        "Title:               Unemployment Rate\nSeries ID:           RATE\n"
        "Date Range:          1948-01-01 to 2024-01-01\n"
        "Notes:               The rate is the share of those\n"
        "                     without work.\n\nDATE        VALUE\n",
        "2024-01-{d}  {y}",
        "DATE|VALUE",
    ),
    "solar series": File(
        "Latitude (decimal degrees):\t45.000\nLongitude (decimal degrees):\t8.000\n"
        "Elevation (m):\t250\n"
        "Radiation database:\tSAT2\n\n\nSlope: 0 deg. \nAzimuth: 0 deg. \ntime,G(i),T2m\n",
        "202001{d}:0010,{y},1.0",
        "time|G(i)|T2m",
        "\nG(i): Global irradiance (W/m2)\nT2m: 2-m air temperature (degree Celsius)\n\n\n"
        "Solar (c) The Union, 2001-2024\n",
    ),
    "solar year": File(
        "Latitude (decimal degrees): 45.000\nmonth,year\n"
        + "".join(f"{month},2015\n" for month in range(1, 13))
        + "time(UTC),T2m,RH,G(h),WS10m\n",
        "202001{d}:0000,{y},80.5,0.0,1.25",
        "time(UTC)|T2m|RH|G(h)|WS10m",
        "\nT2m: 2-m air temperature\n",
    ),
    "building weather": File(
        "LOCATION,Denver,CO,USA,TMY3,725650,39.83,-104.65,-7.0,1650.0\n"
        "DESIGN CONDITIONS,1,Handbook,,Heating" + ",-1.5" * 60 + "\nTYPICAL/EXTREME PERIODS,0\n"
        "GROUND TEMPERATURES,1,.5,,," + ",2.5" * 12 + "\nHOLIDAYS/DAYLIGHT SAVINGS,No,0,0,0\n"
        'COMMENTS 1,Made by us; see notes\nCOMMENTS 2, -- "soil"\n'
        "DATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31\n",
        "1999,1,{d},24,0,?9?9E0,{y}" + ",7" * 28,
        35,
    ),
    "station": File(
        "Oxford\nLocation: 450900E 207200N, Lat 51.761 Lon -1.262, 63 metres amsl\n"
        "Estimates are marked with a star.\nMissing data (more than 2 days) is marked by  ---.\n"
        "   yyyy  mm   tmax    af    rain     sun\n              degC  days      mm   hours\n",
        "   1853  {d}   {y}     4    62.8*    ---",
        "yyyy|mm|tmax|af|rain|sun",
        "Site closed\n",
    ),
    "institute": File(
        f"SOURCE: THE INSTITUTE\n\n{PROSE}\n# STN,YYYYMMDD,   FG,   TG\n\n",
        "  260,202401{d},     ,  {y}",
        "STN|YYYYMMDD|FG|TG",
    ),
    "institute, all comments": File(
        "# STN  LON(east)  LAT(north)\n# 260: 5.180 52.100\n# TG : mean, in 0.1 C, daily\n"
        "# STN,YYYYMMDD,   TG\n#\n",
        "  260,202401{d},  {y}",
        "STN|YYYYMMDD|TG",
    ),
    "long comments": File(COMMENTS + "year,month,mean\n", "2024,{d},{y}", "year|month|mean"),
    "comments like names": File(
        "# year mean\n#\n# in parts per million\n# more notes here\n", "2000 {d} 1.5 {y}", 4
    ),
    "a sentence like names": File("# Mauna Loa monthly\n# values in ppm\n", "2000 {d} {y}", 3),
    "names split over comments": File(
        "# Mauna Loa Observatory record\n#\n#    decimal  monthly\n#    date  average\n",
        "2000 {d} 1.5 {y}",
        4,
    ),
    "commented names and units": File(
        "# A run\n# t depth y\n# s m kg\n#----\n", "{d} 1 {y}", "t|depth|y"
    ),
    "percent comments": File(
        "% Made by us\n%\n% year month anomaly\n", "2000 {d} {y}", "year|month|anomaly"
    ),
    "buoy": File("#YY  MM DD WSPD\n#yr  mo dy m/s\n", "2024 01 {d} {y}", "#YY|MM|DD|WSPD"),
    "river gauge": File(
        "# Provisional data\n#\nagency\tdatetime\tflow\tcode\n5s\t20d\t14n\t10s\n",
        "USGS\t2024-01-{d}\t{y}\tA",
        "agency|datetime|flow|code",
    ),
    "a small table above": File(
        "latitude,longitude,elevation\n52.5,13.4,38.0\n\ntime,temp (°C),rain\n",
        "2024-01-{d}T00:00,{y},0",
        "time|temp (°C)|rain",
    ),
    "settings above": File(
        "Source,Location ID,City,Zone\nSAT,1234,-,-7\nYear,Month,Day,GHI\n",
        "2024,1,{d},{y}",
        "Year|Month|Day|GHI",
    ),
    "a marked preamble": File(
        "-BEGIN HEADER-\nDates (month/day/year): 01/01/2024 through 01/31/2024\n"
        "T2M  Temperature at 2 Meters (C)\n-END HEADER-\nYEAR,DY,T2M\n",
        "2024,{d},{y}",
        "YEAR|DY|T2M",
    ),
    "pairs above two columns": File(
        "Station,Oxford\nHeight,63\nOwner,Us\ndate,rain\n", "2024-01-{d},{y}", "date|rain"
    ),
    "a range above": File(" 1948 2024\n", " 19{d} {y} 1 2 3 4", 6, " Index of the ocean\n"),
    "underlined names": File("id   y\n---  -----\n", "{d}  {y}", "id|y", "\n(8 rows affected)\n"),
    "names with blanks": File("day  wind speed\n", "{d}  {y}", "day|wind speed"),
    "more names than cells": File("day y flag\n", "{d} {y}", "day|y|flag"),
    "padded export": File(
        "Sales report,,\n"
        + "".join(f"Filter {n}:,all,\n" for n in "abcdefghij")
        + ",,\nShop,Units,y\n",
        "North,{d},{y}",
        "Shop|Units|y",
        "Total,9,9\n,,\nSource: our tills,,\nUnaudited,,\n",
    ),
    "note that touches": File("shop;y\n", "North;{y}", "shop|y", "* estimated;\n"),
    "summary rows": File("day,y\n", "2024-01-{d},{y}", "day|y", "Mean,4\nMax,7.5\n"),
    "dated note": File("a,y\n", "{d},{y}", "a|y", "\nDownloaded,2024-01-05\n"),
    "a quote in the title": File('"Station north\ntime,y\n', '"08:{d}",{y}', "time|y"),
    "a word after a gap": File("shop,y\n", "North,{y}", "shop|y", ",\nUnaudited,\n"),
    "dashes for units": File("town,a,y\n,-,-\n", "Bern,{d},{y}", "town|a|y"),
    "end mark": File("a,b,y\n", "{d},1,{y}", "a|b|y", "END\n"),
    "one column": File(
        "Counts of sunspots\nSource: a telescope\n\ny\n", "{y}", "y", "\nCounted by hand\n"
    ),
}


@pytest.mark.parametrize("count", [8, 700])
@pytest.mark.parametrize("name", FILES)
def test_the_table_is_found_and_the_rest_is_said(read, monkeypatch, name, count):
    monkeypatch.setattr("adaptree.tables.source.BLOCK_BYTES", 4096)
    file = FILES[name]
    reading = read(file.above + "".join(file.rows(count)) + file.below)
    names = file.names
    names = (
        names.split("|") if isinstance(names, str) else [f"column_{n + 1}" for n in range(names)]
    )
    assert (reading.error, reading.names) == (None, names)
    first = file.above.count("\n") + 1
    assert reading.lines == list(range(first, first + count))
    assert [n + 0.5 for n in range(count)] in reading.columns.values()
    assert ("Skipped" in reading.said) == (first > 2 or bool(file.below))
    assert ("below the table" in reading.said) == bool(file.below)


@pytest.mark.parametrize("bad", ["oops", "Source: not here"])
@pytest.mark.parametrize("name", FILES)
def test_text_inside_the_data_stops_the_run(read, name, bad):
    file = FILES[name]
    rows = file.rows(12)
    reading = read(file.above + "".join([*rows[:6], f"{bad}\n", *rows[6:]]) + file.below)
    assert f"line {file.above.count(chr(10)) + 7}" in reading.error
    assert reading.frame.height == 6


@pytest.mark.parametrize(
    "name",
    [
        "logger",
        "logger, wider first line",
        "prices",
        "buoy",
        "river gauge",
        "solar series",
        "long comments",
        "institute, all comments",
        "dated note",
        "station",
    ],
)
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_joined_files(read, name, mark):
    file = FILES[name]
    reading = read((mark + file.above + "".join(file.rows(8)) + file.below) * 3)
    assert [n + 0.5 for n in range(8)] * 3 in reading.columns.values()
    assert "Skipped 2 repeated headers" in reading.said


@pytest.mark.usefixtures("small_blocks")
def test_a_repeated_header_never_becomes_a_category(read):
    assert read(("a,b\n" + "x,y\n" * 100) * 2).frame.rows() == [("x", "y")] * 200


@pytest.mark.parametrize(
    "last", ["7,1", "7", "oops,1,2", "7,oops,2", "7,1,2,3", "b,a,y\n1,2,3", "\nmonthly\n1,2\n3,4"]
)
def test_a_bad_last_row_is_not_a_note(read, last):
    reading = read("a,b,y\n" + "1,2,3\n" * 20 + last + "\n")
    assert f"line {22 + last.startswith(chr(10))}" in reading.error


@pytest.mark.parametrize("last", ["Bern", "Bern,oops,oops", "Bern,1"])
def test_nor_is_one_that_starts_with_text(read, last):
    assert "line 22" in read("town,b,y\n" + "Köln,2,3\n" * 20 + last + "\n").error


@pytest.mark.parametrize(
    "top", ["1,,3\nx,y,z\n", "oops,2,3\n", "1,oops,3\n4,5,6\n\nx,2,z\n", "1,2\n"]
)
def test_nor_is_a_bad_first_row_part_of_the_header(read, top):
    assert "line" in read("a,b,y\n" + top + "1,2,3\n" * 20).error


@pytest.mark.parametrize("last", ["Isle of Man,,", "Note: 1,2,x", ",,Re: the plan", "# 5,2,x"])
def test_a_last_row_that_can_be_read_is_data(read, last):
    assert read("town,y,remark\n" + "Köln,2,x\n" * 20 + last + "\n").frame.height == 21


def test_rows_of_markers_at_the_top_are_data(read):
    text = "town,a,y\nKöln,ND,ND\nBern,ND,ND\n" + "Rom,1,2\n" * 5
    assert read(text, missing=["ND"]).frame.height == 7
    assert "line 2" in read(text + "Rom,ND,2\n").error


def test_names_without_cells_are_missing_until_a_row_has_them(read):
    reading = read("a,y,flag\n1,2\n3,4\n5,6,late\n7,8\n9\n1,2\n")
    assert reading.frame["flag"].to_list() == [None, None, "late", None]
    assert "The header has 3 names, and the rows have 2" in reading.said
    assert "line 6 has 1 field" in reading.error


def test_remarks_after_an_aligned_row(read):
    reading = read("mm sun\n" + "1 2.5\n" * 5 + "2 3.5#  Provisional\n3 4.5 6\n")
    assert reading.frame["sun"].to_list() == [2.5] * 5 + [3.5]
    assert "line 8 has 3 fields" in reading.error
    assert read("mm sun\n" + "1 ---\n" * 5 + "2 3.5 P\n").columns["sun"][-1] == 3.5
    assert "line 7" in read("y street\n" + "1 Elm\n" * 5 + "2 12 Elm\n").error
    assert "remark after the last column of 1 row" in read("a y\n1 2\n1 2\n1 2 P\n").said


def test_a_comment_as_wide_as_the_data(read):
    reading = read("a,y\n1,2\n# paused, restarted\n#N/A,4\n5,6\n")
    assert reading.frame.rows() == [(1, 2), (None, 4), (5, 6)]
    assert "Skipped 1 comment line" in reading.said


@pytest.mark.parametrize(
    ("name", "cells", "kind"),
    [
        ("time", ["2024-03-24 00:00:00", "2024-03-24 01:00:00"], "date and time"),
        ("local time", ["3/24/2024 1:00 PM", "3/24/2024 2:00 PM"], "date and time, month first"),
        (None, ["2024-03-24 00:00", "2024-03-24 01:00"], "date and time"),
        ("day", ["24 Mar 2024", "25 Mar 2024"], "date"),
        ("day", ["Mar 24, 2024", "Mar 25, 2024"], "date"),
        ("month", ["Mar 2024", "Apr 2024"], "date"),
        ("clock", ["1:00 PM", "2:00 AM"], "time of day"),
        ("city", ["New York", "San Jose", "Paris", "Rio de Janeiro"], "category"),
        ("home town", ["New York", "Paris", "San Jose"], "category"),
        ("mass", ["12 kg", "13.5 kg"], "number, in kg"),
        ("count", ["1 200", "1 300", "950"], "number"),
    ],
)
def test_one_column_whose_values_hold_blanks(read, name, cells, kind):
    reading = read("\n".join([name] * bool(name) + cells * 3))
    assert (reading.error, reading.frame.height) == (None, 3 * len(cells))
    assert reading.notes[1:] == [f"  {kind}: {name or 'column_1'}"]


@pytest.mark.parametrize(
    "text", ["date time\n2024-03-24 00:00\n", "2024-03-24 12.50\n", "Title\n1 200\n2 300\n"]
)
def test_two_columns_that_could_be_one(read, text):
    assert read(text).frame.width == 2


@pytest.mark.parametrize("title", ["", '"Source","Made up",\n\n"Updated","2024-01-25",\n\n'])
def test_a_header_of_years(read, title):
    rows = "".join(f"land {n},L{n},{n}5,{n}6,{n}7,\n" for n in range(1, 9))
    reading = read(f"{title}name,code,2021,2022,2023,\n{rows}")
    assert reading.names == ["name", "code", "2021", "2022", "2023"]
    assert reading.columns["2023"][:2] == [17, 27]


def test_rows_of_years_are_data(read):
    assert read("".join(f"job,{2000 + n},{2003 + n}\n" for n in range(9))).frame.height == 9


@pytest.mark.parametrize("header", ["x\tforce\tspeed", "X_Value\tforce\tspeed\tComment"])
def test_a_leading_tab_is_an_empty_cell(read, header):
    reading = read(f"{header}\n" + "".join(f"\t{n}.5\t{n}.25\n" for n in range(8)))
    assert (reading.columns["force"][0], reading.columns["speed"][0]) == (0.5, 0.25)
