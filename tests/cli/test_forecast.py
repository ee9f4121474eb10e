import re
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import adaptree

FORECAST = "forecast sales.csv --target sales --horizon 7"
NUMBERS = ["prediction", "lower", "upper"]


@pytest.fixture
def sales(cli):
    """The rows of sales.csv."""
    random, days = np.random.default_rng(0), pd.date_range("2023-01-02", periods=300)
    offer = (random.random(300) < 0.2).astype(int)
    y = 100 + 5 * days.day_of_week + 30 * offer + random.normal(size=300)
    frame = pd.DataFrame({"day": days, "offer": offer, "visits": 2 * y.values, "sales": y})
    frame.to_csv("sales.csv", index=False)
    return frame


def test_it_writes_what_the_library_forecasts_and_says_how_it_did(cli, sales):
    result = cli(FORECAST, "--interval", 0.8)
    forecaster = adaptree.Forecaster(7)
    forecaster.learn(None, sales["sales"], time=sales["day"])
    assert result.csv().columns == ["time", *NUMBERS, "day"]
    assert result.csv()["time"].to_list() == list(
        pd.date_range("2023-10-29", periods=7).astype(str)
    )
    assert_array_equal(result.csv()[NUMBERS].to_numpy().T, forecaster.forecast(coverage=0.8)[1:])
    assert "Left out offer, visits" in result.err
    assert "The step is 1 day" in result.err
    ratio = forecaster.summary().error.mean() / forecaster.summary().last_season_error.mean()
    assert re.search(rf"Repeating the last season(.|\n)*\nall .* {ratio:.2f}\n", result.err)


@pytest.mark.parametrize("order", ["newest first", "shuffled", "two files"])
def test_rows_are_put_in_order(cli, sales, order):
    expected, more = cli(FORECAST), []
    if order == "two files":
        sales[:100].to_csv(*(more := ["early.csv"]), index=False)
    shuffled = sales.sample(frac=1, random_state=0)
    rows = {"newest first": sales[::-1], "shuffled": shuffled, "two files": sales[100:]}[order]
    rows.to_csv("sales.csv", index=False)
    result = cli(FORECAST, *more)
    assert result.out == expected.out
    assert ("were sorted" in result.err, "were sorted" in expected.err) == (True, False)


def test_blank_rows_at_the_end_give_the_known_future(cli, sales):
    truth = sales["sales"][-9:-2].to_numpy().copy()
    sales.loc[291:, ["sales", "visits"]] = np.nan
    sales.to_csv("sales.csv", index=False)
    result = cli(FORECAST)
    assert "The future of offer is taken as known" in result.err
    assert "Left out visits" in result.err
    assert sales["offer"][-9:-2].any()
    assert result.csv()["time"][0] == "2023-10-20"
    assert_allclose(result.csv()["prediction"], truth, atol=4)

    sales.drop(index=[292, 293]).to_csv("sales.csv", index=False)
    with_holes = cli(FORECAST)
    assert "no value at 2 future steps" in with_holes.err
    assert with_holes.csv()[3:].equals(result.csv()[3:])


def test_features_choose_the_known_columns(cli, sales):
    result = cli(FORECAST, "--features", "offer", "--json")
    assert result.json()["known"] == ["offer"]
    assert "no value at 7 future steps" in result.err


def spelled(pattern, name="a"):
    return lambda day: {name: day.dt.strftime(pattern)}


def seconds(day):
    return day.to_numpy().astype("M8[s]").astype(int)


@pytest.mark.parametrize(
    ("step", "is_found", "spell"),
    [
        ("D", False, lambda day: {"a": seconds(day)}),
        ("D", True, lambda day: {"timestamp": 1000 * seconds(day)}),
        ("D", True, spelled("%Y%m%d", "date")),
        ("D", True, spelled("%d/%m/%Y")),
        ("D", True, spelled("%d %b %Y")),
        ("D", True, spelled("%Y-%m-%dT%H:%M:%SZ")),
        ("D", False, lambda day: {"a": day.dt.year, "b": day.dt.month, "c": day.dt.day}),
        ("D", True, lambda day: {"Year": day.dt.year, "Month": day.dt.month, "Day": day.dt.day}),
        ("D", False, lambda day: {"a": day - pd.Timedelta(days=1), "b": 24}),
        ("D", True, lambda day: {"a": day, "b": "00:00:00"}),
        ("D", True, lambda day: {"date": (day - pd.Timestamp("1899-12-30")).dt.days}),
        ("W-MON", True, spelled("%G-W%V")),
        ("W-MON", False, spelled("%G%V")),
        ("W-MON", True, lambda day: dict(day.dt.isocalendar()[["year", "week"]])),
        ("MS", True, spelled("%Y%m", "month")),
        ("MS", True, spelled("%B %Y")),
        ("MS", True, lambda day: {"year": day.dt.year, "month": day.dt.month}),
        ("MS", True, lambda day: {"year": day.dt.year, "month": day.dt.strftime("%b")}),
        ("QS", True, lambda day: {"period": 10 * day.dt.year + day.dt.quarter}),
        ("QS", True, lambda day: {"year": day.dt.year, "quarter": day.dt.quarter}),
    ],
)
def test_the_time_may_be_spelled_in_many_ways_and_is_written_back_so(cli, step, is_found, spell):
    day = pd.Series(pd.date_range("2019-11-04", periods=67, freq=step))
    columns = spell(day)
    rows = pd.DataFrame(columns).assign(y=np.arange(67) % 5)
    rows[:60][::-1].to_csv("y.csv", index=False)
    time = [] if is_found else ["--time", ",".join(columns)]
    result = cli("forecast y.csv --target y --horizon 7", *time)
    assert result.csv()["time"].to_list() == list(day[60:].astype(str))
    written = [line.split(",", 4)[4] for line in result.out.splitlines()]
    assert written == rows[60:].drop(columns="y").to_csv(index=False).splitlines()


@pytest.mark.parametrize(
    ("pattern", "wrong"),
    [("%Y%m%d", 20230230), ("%Y%m%d", 20230132), ("%Y%m%d", 22050301), ("%Y%m%d%H", 2023023000)],
)
def test_an_impossible_day_among_numbers_is_refused_by_its_line(cli, sales, pattern, wrong):
    sales["day"] = sales["day"].dt.strftime(pattern).astype(int)
    sales.loc[40, "day"] = wrong
    sales.to_csv("sales.csv", index=False)
    assert (
        "line 42, column 'day': there is no such date" in cli(FORECAST, "--time", "day").refusal()
    )


def test_counts_of_the_size_of_a_spreadsheets_dates_can_stay_numbers(cli):
    pd.DataFrame({"date": range(45000, 45030), "y": 1}).to_csv("y.csv", index=False)
    line = "forecast y.csv --target y --horizon 1"
    assert cli(line).csv()["time"][0] == "2023-04-14"
    assert cli(line, "--numbers", "date", "--save", "model").csv()["time"][0] == 45030
    assert cli(line, "--resume", "model", "--continue").csv()["time"][0] == 45030


@pytest.mark.parametrize(("first", "step"), [(45_000, 1), (34_200, 30), (200_101, 1)])
def test_a_count_stays_a_count(cli, first, step):
    pd.DataFrame({"time": first + step * np.arange(60), "y": 1}).to_csv("y.csv", index=False)
    assert cli("forecast y.csv --target y --horizon 1").csv()["time"][0] == first + 60 * step


def test_a_few_later_weeks_are_not_taken_for_months(cli):
    weeks = pd.date_range("2023-01-02", periods=55, freq="W-MON").strftime("%G%V")
    rows, line = pd.DataFrame({"period": weeks, "y": 1}), "forecast y.csv --target y --horizon 1"
    rows[:52].to_csv("y.csv", index=False)
    assert cli(line, "--save", "model").status == 0
    rows[52:].to_csv("y.csv", index=False)
    assert cli(line, "--resume", "model").csv()["period"][0] == 202404


def test_a_word_matters_only_in_a_column_that_is_used(cli, sales):
    expected = cli(FORECAST).out
    sales = sales.astype({"visits": object, "day": str})
    sales.loc[[250, 260], "visits"] = "calm"
    sales.to_csv("sales.csv", index=False)
    assert cli(FORECAST).out == expected
    assert "line 252, column 'visits'" in cli(FORECAST, "--features", "visits").refusal()
    sales.assign(sales=sales["sales"][:-1]).to_csv("sales.csv", index=False)
    assert "line 252, column 'visits'" in cli(FORECAST).refusal()
    sales.loc[280, "day"] = "soon"
    sales.to_csv("sales.csv", index=False)
    assert "line 282, column 'day'" in cli(FORECAST).refusal()


def test_a_marker_is_named_in_the_report_too(cli, sales):
    sales.loc[::40, "sales"] = -999
    sales.to_csv("sales.csv", index=False)
    assert "add --missing=-999" in cli(FORECAST, "--report", "out.html").err
    assert "add --missing=-999" in Path("out.html").read_text("utf-8")
    assert "Warning" not in cli(FORECAST, "--missing=-999").err


def test_years_and_row_numbers_stay_numbers(cli):
    pd.DataFrame({"Year": range(1990, 2020), "y": range(30)}).to_csv("y.csv", index=False)
    for more, first in ("", 2020), ("--ignore Year", 30):
        result = cli(f"forecast y.csv --target y --horizon 2 {more}").csv()
        assert result["time"].to_list() == [first, first + 1]
        assert_allclose(result["prediction"], [30, 31], atol=0.2)


def test_resuming_gives_what_one_run_does(cli, sales):
    expected = cli(FORECAST).out
    sales[:200].to_csv("old.csv", index=False)
    sales[200:].to_csv("new.csv", index=False)
    assert cli("forecast old.csv --target sales --horizon 7 --save model").status == 0
    assert cli("forecast new.csv --resume model").out == expected
    assert cli(FORECAST, "--resume", "model", "--continue", "--save", "model").out == expected
    assert "line 2: its time, 2023-01-02, is before 2023-10-28" in (
        cli("forecast old.csv --resume model").refusal()
    )
    assert "add --continue" in cli("forecast old.csv --resume model").refusal()
    assert (
        "not learned 'offer'" in cli("forecast new.csv --resume model --features offer").refusal()
    )
    assert "season" in cli("inspect model").out.split("phase in 7")[1].splitlines()[0]
    assert "cannot change horizon" in cli("forecast new.csv --resume model --horizon 3").refusal()

    Path("later.csv").write_text("day\n2023-10-30\n2023-11-04\n")
    predictions = cli("predict model later.csv").csv()["prediction"]
    assert_array_equal(predictions, adaptree.load("model").forecast().prediction[[1, 6]])


def test_a_step_may_be_spelled_another_way_on_resuming(cli, sales):
    expected = cli(FORECAST, "--step", "1d", "--save", "model").out
    assert cli(FORECAST, "--step", "24h", "--resume", "model", "--continue").out == expected
    assert "cannot change step" in cli(FORECAST, "--step", "2d", "--resume", "model").refusal()


def test_continuing_learns_further_rows_of_the_latest_time(cli, sales):
    more = pd.concat([sales, sales[-1:].assign(sales=500)])
    assert cli(FORECAST, "--save", "model").status == 0
    more.to_csv("sales.csv", index=False)
    assert cli(FORECAST, "--resume", "model", "--continue").out == cli(FORECAST).out


def test_times_with_a_zone_are_written_with_it(cli):
    times = pd.date_range("2024-10-20", periods=243, freq="h", tz="Europe/Berlin")
    pd.DataFrame({"at": times, "y": times.hour})[:240].to_parquet("y.parquet")
    assert cli("forecast y.parquet --target y --horizon 3 --predictions out.parquet").status == 0
    assert pd.read_parquet("out.parquet")["at"].tolist() == times[240:].tolist()


def test_each_key_is_a_series_of_its_own(cli, sales):
    alone = cli(FORECAST).csv()
    assert "--key" not in cli(FORECAST).err
    parts = (
        sales.assign(shop="a"),
        sales[:-3].assign(shop="007", sales=5),
        sales[:1].assign(shop="c"),
    )
    parts[2]["sales"] = np.nan
    pd.concat(parts).sort_values("day").to_csv("sales.csv", index=False)
    assert "name their column with --key" in cli(FORECAST).err
    result = cli(FORECAST, "--key", "shop", "--ignore", "offer,visits", "--save", "model")
    frame = result.csv()
    assert frame.filter(key="a").drop("key", "shop").equals(alone)
    assert frame.filter(key="007").row(0) == ("2023-10-26", 5, 5, 5, "007", "2023-10-26", "007")
    assert "c had no target" in result.err
    assert cli("forecast sales.csv --resume model --continue").out == result.out


def test_other_outputs(cli, sales):
    expected = cli(FORECAST).csv()
    result = cli(FORECAST, "--json", "--predictions", "out.parquet", "--seasons", "7").json()
    assert [row["time"] for row in result["forecast"]] == expected["time"].to_list()
    assert (result["series"][0]["seasons"], len(result["error"])) == ([7], 7)
    assert pl.read_parquet("out.parquet").schema["time"] == pl.Datetime("us")
    weekly = cli(FORECAST, "--step", "1w", "--bounds", "0,200", "--predictions", "out.csv")
    assert "The step is 1 week" in weekly.out
    assert pl.read_csv("out.csv")["time"][:2].to_list() == ["2023-10-30", "2023-11-06"]


@pytest.mark.parametrize("rows", [1, 3, 300])
@pytest.mark.parametrize("horizon", [1, 30])
def test_the_report_draws_the_history_and_the_fan(cli, sales, rows, horizon):
    sales[:rows].assign(shop="<b>").to_csv("sales.csv", index=False)
    assert cli(FORECAST, "--horizon", horizon, "--key", "shop", "--report", "out.html").status == 0
    page = Path("out.html").read_text("utf-8")
    assert page.count("<polygon") == (2 if rows == 300 else 0)
    assert "<polyline" in page
    assert not re.search(r"<b>|\bnan\b", page)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("forecast sales.csv --target sales", "--horizon N"),
        ("forecast sales.csv --horizon 3", "--target"),
        (f"{FORECAST} --time dya", "Did you mean"),
        (f"{FORECAST} --time offer,visits", "--time takes"),
        (f"{FORECAST} --step soon", "--step must be"),
        (f"{FORECAST} --seasons weekly", "--seasons must be"),
        (f"{FORECAST} --bounds 0,50", "line 2: the target is"),
        (f"{FORECAST} --continue", "needs --resume"),
        (f"{FORECAST} --max-keys 5", "needs --key"),
        (f"{FORECAST} --report sales.csv", "would overwrite"),
        (f"{FORECAST} --resume plain", "is no forecaster"),
        ("forecast holes.csv --target y --horizon 1", "line 3: the time is missing"),
        ("forecast blank.csv --target y --horizon 1", "no row with a value of 'y'"),
    ],
)
def test_mistakes_are_named(cli, sales, line, message):
    adaptree.DAT().save("plain")
    Path("holes.csv").write_text("day,y\n2024-01-01,1\n,2\n2024-01-03,3\n")
    Path("blank.csv").write_text("day,y\n2024-01-01,\n2024-01-02,\n")
    assert message in cli(line).refusal()
