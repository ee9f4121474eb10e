"""`holidays=`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import adaptree
from adaptree.forecaster import holidays as calendars
from tests.models import fingerprint

holidays = pytest.importorskip("holidays")


def shop(code="DE", subdivision=None, end="2024-04-07", count=480):
    """It sells 60 less on a holiday. The last 14 days hold Good Friday and Easter Monday."""
    days = pd.date_range(end=end, periods=count)
    calendar = holidays.country_holidays(code, subdiv=subdivision)
    off = np.array([day in calendar and day.weekday() < 5 for day in days])
    noise = np.random.default_rng(0).normal(size=len(days))
    return pd.Series(100 + 5 * days.day_of_week - 60 * off + noise, days)


@pytest.mark.parametrize(
    ("code", "y"),
    [("DE", ("DE",)), ("us-ca", ("US", "CA")), ("DE-BY", ("DE", "BY", "2024-06-02"))],
)
def test_a_holiday_that_has_moved_is_found(code, y):
    y, errors = shop(*y), []
    for region in code, None:
        forecaster = adaptree.Forecaster(14, holidays=region)
        forecaster.learn(None, y[:-14])
        errors.append(np.abs(forecaster.forecast().prediction - y[-14:]).max())
    assert errors[0] < 8
    assert errors[1] > 40


def test_a_week_counts_its_holidays(new):
    y, forecaster = shop(count=1500), new(2, holidays="DE", step="1w", aggregate="sum")
    forecaster.learn(None, y[:-14])
    assert_allclose(forecaster.forecast().prediction, [y[-14:-7].sum(), y[-7:].sum()], atol=25)


def test_a_saved_model_keeps_its_calendar(new, monkeypatch):
    y, forecaster = shop(), new(14, holidays="DE")
    forecaster.learn(None, y[:200])
    saved = pickle.dumps(forecaster)
    forecaster.learn(None, y[200:260])  # Here it learns all of its rows afresh.
    expected = forecaster.forecast()
    monkeypatch.setattr(calendars, "_look_up", lambda code, year: ())
    loaded = pickle.loads(saved)
    loaded.learn(None, y[200:260])
    assert_array_equal(loaded.forecast()[1:], expected[1:])


def test_rows_one_at_a_time_and_further_columns_give_the_same_bits(new):
    y, whole, by_rows = shop(), new(7, holidays="DE"), new(7, holidays="DE")
    X = pd.DataFrame({"holiday": np.where(np.arange(480) > 300, y.index.day, np.nan)}, y.index)
    whole.learn(X, y)
    for row, (time, target) in zip(X.to_dict("records"), y.items(), strict=True):
        by_rows.learn_one(row, target, time=time)
    assert fingerprint(by_rows) == fingerprint(whole)
    assert whole.columns == {"holiday": "number"}


@pytest.mark.parametrize("code", ["XX", "US-ZZ", "", 49, ["DE"]], ids=str)
def test_an_unknown_region_is_refused(code):
    with pytest.raises(ValueError, match="holidays= must be a country's code"):
        adaptree.Forecaster(3, holidays=code)


@pytest.mark.parametrize("time", [None, [1, 2]])
def test_holidays_need_dates(new, time):
    with pytest.raises(ValueError, match="needs each row's date"):
        new(3, holidays="DE").learn(None, [1, 2], time=time)
