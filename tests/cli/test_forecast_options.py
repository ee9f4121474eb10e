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
