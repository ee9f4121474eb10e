import re
import shlex
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import adaptree

RUN = "run data.csv --target y --json"
ROWS = 3000


@pytest.fixture
def random():
    return np.random.default_rng(0)


def hints(result):
    assert result.status == 0, result.err
    return [line for line in result.err.splitlines() if line.startswith(("Hint", "Warning"))]


def follow(cli, columns, option):
    """The one hint must end in this option, which must end it. Returns both errors."""
    pl.DataFrame(columns, nan_to_null=True).write_csv("data.csv")
    before = cli(RUN)
    [hint] = hints(before)
    assert hint.endswith(f" {option}.")
    after = cli(RUN, "--save", "model", *shlex.split(option))
    assert hints(after) == []
    return before.json()["mse"], after.json()["mse"]


@pytest.mark.parametrize(("stores", "limit"), [(50, 4.5), (200, 12.5)])
def test_whole_numbers_that_are_ids(cli, random, stores, limit):
    """Either way a store's first rows are guesses, and with 200 stores they are more."""
    store, price, hour = (
        random.integers(stores, size=ROWS),
        random.random(ROWS),
        np.arange(ROWS) % 24,
    )
    y = (
        30 * random.random(stores)[store]
        - 5 * price
        + 4 * np.sin(hour / 4)
        + random.normal(size=ROWS)
    )
    columns = {"store no": 1000 + store, "price": price, "hour": hour, "y": y}
    before, after = follow(cli, columns, "--categories 'store no'")
    assert after < min(limit, 0.7 * before)


@pytest.mark.parametrize(("column", "marker"), [("x", -200), ("y", -999), ("x", 9999.9)])
def test_a_marker_of_missing_values(cli, random, column, marker):
    x = random.normal(20, 5, ROWS)
    columns = {"x": x, "y": x + random.normal(size=ROWS)}
    columns[column][::50] = marker
    follow(cli, columns, f"--missing={marker}")


@pytest.mark.parametrize("unit", [1, 1000])
def test_times_since_the_epoch(cli, random, unit):
    seconds = 1_700_000_000 + np.cumsum(random.integers(3600, 86400, ROWS))
    y = 10 * np.sin(seconds / 86400 * 2 * np.pi) + random.normal(size=ROWS)
    before, after = follow(cli, {"when": seconds * unit, "y": y}, "--timestamps when")
    assert after < before / 10
    expected = adaptree.load("model").predict_one({"when": seconds[0].astype("M8[s]")})
    assert cli("predict model data.csv --delay 0").csv()["prediction"][0] == expected


@pytest.mark.parametrize("rule", [np.add, np.subtract, np.multiply])
def test_inputs_that_give_the_target_away(cli, random, rule):
    a, b, c = random.integers(1, 9000, (3, ROWS)) / 100
    columns = {"a": a, "b": b, "c": c, "constant": 1, "y": rule(a, b).round(2)}
    columns["b"] = np.where(np.arange(ROWS) % 40, b, np.nan)
    follow(cli, columns, "--ignore a,b")


def test_published_streams_get_no_hint(cli, data_dir):
    for path in sorted((data_dir / "streams").glob("*.csv")):
        target = pl.read_csv(path, n_rows=0, infer_schema=False).columns[-1]
        assert hints(cli("run --target", target, path)) == [], path.name


def test_the_marker_of_a_published_file(cli, data_dir):
    result = cli("run --target co(gt)", data_dir / "messy" / "AirQualityUCI.csv")
    assert [hint.split()[-1] for hint in hints(result)] == ["--missing=-200."]


@pytest.mark.parametrize("options", ["", "--key k", "--lags 1"])
def test_predict_names_categories_that_were_never_learned(cli, options):
    known = ["North East", "south", "Westminster Abbey", "shop 11"]
    pl.DataFrame({"k": 1, "region": known * 5, "sky": "Mars", "y": range(20)}).write_csv("data.csv")
    cli(f"{RUN} --model dat --save model {options}")
    assert hints(cli("predict model data.csv")) == []
    for typed, meant in (
        ("north_east", "North East"),
        ("SOUHT", "south"),
        ("Westminister Abby", "Westminster Abbey"),
        ("shop 12", None),
        ("Mars", None),
    ):
        pl.DataFrame({"k": 1, "region": [typed, typed, *known], "sky": "Mars"}).write_csv("new.csv")
        [warning] = hints(cli("predict model new.csv"))
        assert "in 2 rows, column 'region'" in warning
        assert re.search(r"missing: (.*)\. Mend", warning)[1] == (
            f"{typed!r} (did you mean {meant!r}?)" if meant else repr(typed)
        )


@pytest.mark.parametrize("options", ["", "--ignore day", "--key k"])
@pytest.mark.parametrize(
    ("days", "warning"),
    [
        (range(400), None),
        ([round(30.4 * month) for month in range(400)], None),
        (range(400, 0, -1), "run backwards in 399 of 399 steps, first at data.csv: line 3"),
        (
            [*range(300), *range(303, 403)],
            "by 4 days at data.csv: line 302 where the usual step is 1 day",
        ),
    ],
)
def test_lags_need_dates_that_go_on_evenly(cli, random, options, days, warning):
    days = np.datetime64("2024-01-01") + np.array(days)
    frame = pl.DataFrame({"day": days, "k": "a", "y": random.normal(size=400)})
    second_key = frame.with_columns(k=pl.lit("b"))
    pl.concat([frame, second_key] if "--key" in options and not warning else [frame]).write_csv(
        "data.csv"
    )
    found = hints(cli(f"{RUN} --model dat --lags 2 {options}"))
    assert [warning in line for line in found] == [True] * bool(warning)
    assert hints(cli(f"{RUN} --model dat")) == []


def test_an_ignored_column_of_bad_dates_stops_nothing(cli):
    Path("data.csv").write_text("day,y\n2024-01-01,1\n2024-01-02,2\nsoon,3\n")
    assert cli(f"{RUN} --model dat --lags 1 --ignore day").json()["rows"] == 3


@pytest.mark.parametrize("order", ["rising", "falling", "in groups", "ratings"])
def test_a_file_that_is_sorted_by_its_target(cli, random, order):
    x = random.normal(size=ROWS)
    rows = pl.DataFrame({"g": x > 0, "x": x, "y": x + random.normal(size=ROWS)})
    rows = rows.with_columns(pl.col("y").round(0 if order == "ratings" else 3))
    rows = rows.sort(["g", "y"] if order == "in groups" else "y", descending=order == "falling")
    rows.write_csv("data.csv")
    result = cli(RUN, "--report", "out.html")
    assert "sorted by the target" in hints(result)[0]
    assert "sorted by the target" in Path("out.html").read_text("utf-8")
    assert "--lags" not in result.err


def test_a_target_that_grows_with_the_dates_is_not_sorted(cli, random):
    days = np.datetime64("2020-01-01") + np.arange(ROWS)
    pl.DataFrame({"day": days, "y": random.random(ROWS).cumsum()}).write_csv("data.csv")
    assert hints(cli(RUN)) == []
