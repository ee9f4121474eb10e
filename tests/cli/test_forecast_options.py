"""What `forecast` passes on to the Forecaster, and what it makes of the answers."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import adaptree

FORECAST = "forecast sales.csv --target sales --horizon 4"


@pytest.fixture
def receipts(cli):
    random, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=140)
    days = days.repeat(np.append(random.poisson(3, 139), 3))
    rows = pd.DataFrame({"date": days, "sales": random.integers(1, 4, len(days))})
    rows.to_csv("sales.csv", index=False)
    return rows


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%Y%m%d"])
def test_receipts_are_added_up(cli, receipts, spelling):
    receipts.to_csv("sales.csv", index=False, date_format=spelling)
    result = cli(f"{FORECAST} --step 1w --aggregate sum --report out.html")
    forecaster = adaptree.Forecaster(4, step="1w", aggregate="sum")
    forecaster.learn(None, receipts["sales"], time=receipts["date"])
    assert_array_equal(result.csv()["prediction"], forecaster.forecast().prediction)
    assert "averaged" not in result.err
    history = re.search(
        r'<polyline points="([^"]*)"[^>]*#1c1c1c', Path("out.html").read_text("utf-8")
    )
    assert len(history[1].split()) == 20


def test_it_says_when_rows_are_averaged(cli, receipts):
    receipts.groupby("date").sum().to_csv("sales.csv")
    assert "--aggregate sum" in cli(FORECAST, "--step", "1w").err


def test_holidays(cli, receipts):
    pytest.importorskip("holidays")
    assert cli(FORECAST, "--holidays", "DE", "--save", "model").status == 0
    assert adaptree.load("model").holidays == "DE"
    assert "cannot change holidays" in cli(f"{FORECAST} --holidays FR --resume model").refusal()
    assert "Atlantis" in cli(FORECAST, "--holidays", "Atlantis").refusal()


def test_a_mistyped_year_is_refused_by_its_line(cli, receipts):
    days = receipts.groupby("date").sum().reset_index().astype(str)
    days.loc[60, "date"] = "2204-03-01"
    days.to_csv("sales.csv", index=False)
    assert "line 62" in cli(FORECAST).refusal()


@pytest.fixture
def shops(cli):
    """Each sells 10 a day. One is closed on Sundays, when the file ends, and two have stopped."""
    days = pd.date_range("2023-01-02", "2024-06-30")
    sold = {"open": days, "weekdays": days[days.day_of_week < 6]}
    sold |= {"stopped": days[:-60], "long gone": days[:40]}
    rows = pd.concat(pd.DataFrame({"date": d, "shop": s, "sales": 10}) for s, d in sold.items())
    rows.to_csv("sales.csv", index=False)
    return rows


@pytest.mark.parametrize(("step", "total"), [("1d", 10), ("1w", 70)])
def test_a_key_whose_receipts_end_early_has_sold_nothing_since(cli, shops, step, total):
    result = cli(f"{FORECAST} --key shop --aggregate sum --step {step} --report out.html")
    first = result.csv().to_pandas().groupby("shop").first()
    assert set(first["time"]) == {"2024-07-01"}
    assert first["prediction"]["open"] == pytest.approx(total)
    assert first["prediction"][["stopped", "long gone"]].max() < total / 4
    assert re.search("the rows of long gone(,| and) stopped end before", result.err)


def test_a_blank_after_a_keys_receipts_is_unknown(cli, shops):
    blank = pd.DataFrame({"date": [pd.Timestamp("2024-05-02")], "shop": "stopped"})
    pd.concat([shops, blank]).to_csv("sales.csv", index=False)
    first = cli(f"{FORECAST} --key shop --aggregate sum").csv().filter(shop="stopped")[0]
    assert (first["time"][0], first["prediction"][0]) == ("2024-05-02", pytest.approx(10))


def test_receipts_that_come_in_a_later_file_replace_those_zeros(cli, shops):
    line = f"{FORECAST} --key shop --aggregate sum"
    expected = cli(line).out
    is_late = (shops["shop"] == "open") & (shops["date"] > "2024-06-20")
    shops[~is_late].to_csv("sales.csv", index=False)
    assert cli(line, "--save", "model").status == 0
    shops.to_csv("sales.csv", index=False)
    assert cli(line, "--resume", "model", "--continue").out == expected


@pytest.mark.parametrize("typo", ["2024-12-05", "2204-01-05"])
def test_one_keys_mistyped_date_gives_the_others_no_zeros(cli, shops, typo):
    line = f"{FORECAST} --key shop --aggregate sum"
    expected = cli(line).csv()
    stray = pd.DataFrame({"date": [pd.Timestamp(typo)], "shop": "new", "sales": 1})
    pd.concat([shops, stray]).to_csv("sales.csv", index=False)
    result = cli(line)
    assert result.csv().filter(shop="open").equals(expected.filter(shop="open"))
    assert f"the rows run to {typo}" in result.err
