"""`aggregate="sum"`."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.models import fingerprint


def receipts(seed, days, a_day):
    """Between 9 and 18 o'clock, with skewed amounts whose mean is 10."""
    random = np.random.default_rng(seed)
    day = np.repeat(np.arange(days), random.poisson(a_day, days))
    seconds = np.sort(86400 * day + random.integers(9 * 3600, 18 * 3600, len(day)))
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s")
    return times, random.exponential(10, len(day))


def test_rows_are_added_up_and_an_absent_step_is_0(new):
    days, random = pd.date_range("2024-01-01", periods=300), np.random.default_rng(0)
    counts = random.poisson(1, 300)
    counts[[0, -1]] = 1
    by_rows, by_days = new(7, aggregate="sum"), new(7, aggregate="sum")
    by_rows.learn(None, np.ones(counts.sum()), time=days.repeat(counts))
    by_days.learn(None, counts, time=days)
    for found, expected in zip(by_rows.forecast(), by_days.forecast(), strict=True):
        assert_array_equal(found, expected)
    assert (by_rows.summary().gaps, by_rows.rows_seen) == (0, counts.sum())


@pytest.mark.parametrize("step", [None, "1d"])
@pytest.mark.parametrize("a_day", [0.1, 0.5, 2, 30])
def test_forecasts_add_up_to_true_totals(new, a_day, step):
    ratios = []
    for seed in range(8):
        times, y = receipts(seed, 400, a_day)
        forecaster = new(28, aggregate="sum", step=step)
        forecaster.learn(None, y, time=times)
        assert (forecaster.summary().step, forecaster.rows_skipped) == ("1 day", 0)
        ratios.append(forecaster.forecast().prediction.mean() / (10 * a_day))
    assert np.mean(ratios) == pytest.approx(1, abs=0.12)
    assert 0.4 < min(ratios) <= max(ratios) < 1.8


@pytest.mark.parametrize(("step", "length"), [("1w", 7), ("1mo", 30.4)])
@pytest.mark.parametrize("days", range(600, 607))
def test_an_incomplete_step_is_not_learned_as_a_low_one(new, days, step, length):
    times, forecaster = (
        pd.date_range("2024-01-06", periods=days),
        new(3, aggregate="sum", step=step),
    )
    forecaster.learn(None, 100 + np.random.default_rng(0).normal(size=days), time=times)
    result = forecaster.forecast()
    assert_allclose(result.prediction, 100 * length, rtol=0.01 if step == "1w" else 0.05)
    assert times[-1] < result.time[0] <= times[-1] + pd.Timedelta(days=length + 1)


@pytest.mark.parametrize(
    ("times", "step", "following"),
    [
        (["2024-03-01 13:58"], None, "2024-03-02"),
        (["2024-03-01 13:58"], "1w", "2024-03-04"),
        (["2024-03-05"], "1mo", "2024-04-01"),
        (["2024-02-02", "2024-03-01"], None, "2024-03-02"),
        (["2024-02-02", "2024-03-01"], "1w", "2024-03-04"),
        (["2024-02-23", "2024-03-01"], "1w", "2024-03-08"),
    ],
)
def test_a_few_receipts_do_not_move_the_start_of_a_step(new, times, step, following):
    forecaster = new(1, aggregate="sum", step=step)
    forecaster.learn(None, np.ones(len(times)), time=pd.to_datetime(times))
    result = forecaster.forecast()
    assert result.time[0] == np.datetime64(following)
    assert 0 <= result.prediction[0] <= 1


def test_a_complete_last_step_counts_and_half_a_day_does_not(new):
    times, y = receipts(0, 60, 200)
    half, doubled = times < "2024-02-26 12:00", np.where(times >= "2024-02-26", 2 * y, y)
    for targets, rows, low, high in (
        (y, half, 1850, 2150),
        (doubled, times < "2024-02-27", 2100, 4000),
    ):
        forecaster = new(1, aggregate="sum", step="1d")
        forecaster.learn(None, targets[rows], time=times[rows])
        assert low < forecaster.forecast().prediction[0] < high


def test_a_blank_target_is_unknown_and_a_closed_day_is_no_step(new):
    days = pd.date_range("2024-01-01", periods=140)
    days = days[days.day_of_week < 6]
    y, forecaster = np.full(len(days), 50.0), new(6, aggregate="sum")
    y[[30, 31, 100, 117]] = np.nan
    forecaster.learn(None, y, time=days)
    assert (forecaster.summary().opening, forecaster.summary().gaps) == ("Monday to Saturday", 4)
    assert_allclose(forecaster.forecast().prediction, 50)


@pytest.mark.parametrize("a_day", [0.7, 40])
def test_cutting_and_saving_change_no_bit(new, a_day):
    times, y = receipts(1, 130, a_day)
    y[::17] = np.nan
    whole, pieces, found = new(5, aggregate="sum"), new(5, aggregate="sum"), []
    expected = whole.run(None, y, time=times)
    for part in np.array_split(np.arange(len(y)), 40):
        found.extend(pieces.run(None, y[part], time=times[part]))
        pieces = pickle.loads(pickle.dumps(pieces))
    assert_array_equal(found, expected)
    assert fingerprint(pieces) == fingerprint(whole)


def test_it_says_once_that_rows_are_averaged(new):
    days, forecaster = pd.date_range("2024-01-01", periods=140), new(2, step="1w")
    with pytest.warns(UserWarning, match="averaged.*aggregate=sum"):
        forecaster.learn(None, np.ones(70), time=days[:70])
    with warnings.catch_warnings(action="error"):
        forecaster.learn(None, np.ones(70), time=days[70:])
        new(2, step="1w", aggregate="sum").learn(None, np.ones(140), time=days)
        hours = pd.date_range("2023-10-20", periods=300, freq="h", tz="Europe/Berlin")
        new(2).learn(None, np.ones(300), time=hours)
