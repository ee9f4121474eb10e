"""Records as businesses keep them: rare sales, lockdowns, blanks and columns that hardly vary."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import adaptree
from tests.forecaster import awkward
from tests.models import fingerprint

SEEDS = range(100, 112)


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


@pytest.mark.slow
@pytest.mark.parametrize("kind", awkward.KINDS)
def test_forecasts_of_awkward_series_are_plausible_and_intervals_roughly_hold(kind):
    held = []
    for seed in SEEDS:
        horizon, times, mean, y = awkward.generate(kind, seed)
        forecaster = adaptree.Forecaster(horizon)
        forecaster.learn(None, y[:-horizon], time=times[:-horizon])
        (_, prediction, lower, upper), mean = forecaster.forecast(), mean[-horizon:]
        is_rare = kind in (awkward.rare_sales, awkward.spikes_on_a_constant)
        # A rare sale is of 5 on average, and of 8 at most.
        error, width = (0.6, 16) if is_rare else (0.2 * mean.mean(), mean.mean())
        assert np.abs(prediction - mean).mean() < error, seed
        assert ((lower <= prediction) & (prediction <= upper)).all(), seed
        # A lasting shift is among the few errors of a monthly record, and might come again.
        assert (upper - lower).mean() < width * (4 if kind is awkward.level_shift else 1), seed
        held.append(np.mean((lower <= y[-horizon:]) & (y[-horizon:] <= upper)))
    assert np.mean(held) > 0.8
    assert min(held) >= 0.4


@pytest.mark.parametrize("days", [[40, 98, 151, 222, 291, 344, 399], [399]])
def test_a_rare_sale_on_the_last_day_is_not_the_new_level(new, days):
    y, forecaster = np.zeros(400), new(28)
    y[days] = 5
    forecaster.learn(None, y, time=pd.date_range("2023-01-01", periods=400))
    result = forecaster.forecast()
    assert 0.5 < result.prediction.sum() < 5
    assert not result.lower.any()


def test_zeros_that_keep_to_a_season_are_still_forecast(new):
    times = pd.date_range("2024-01-01", periods=744, freq="h")
    sun = np.sin(2 * np.pi * (times.hour.to_numpy() - 6.5) / 24).clip(0)
    forecaster = new(24)
    forecaster.learn(None, (sun * (1 + 0.1 * noise(744)))[:720], time=times[:720])
    result = forecaster.forecast()
    assert_allclose(result.prediction, sun[720:], atol=0.08)
    assert result.lower[12] > 0.6


def locked_down(months):
    times = pd.date_range("2012-01-01", periods=months + 12, freq="MS")
    usual = 1000 + 200 * np.sin(2 * np.pi * times.month.to_numpy() / 12)
    closed = (times >= "2020-04") & (times < "2020-08")
    return times, usual, closed, np.where(closed, 20, usual + 20 * noise(len(times)))


@pytest.mark.parametrize("months", [105, 110, 150])
def test_a_lockdown_is_not_repeated_and_leaves_the_intervals_narrow(new, months):
    (times, usual, _, y), forecaster, by_rows = locked_down(months), new(12), new(12)
    forecaster.learn(None, y[:months], time=times[:months])
    result = forecaster.forecast()
    assert_allclose(result.prediction, usual[months:], atol=50)
    assert (result.upper - result.lower).max() < 200
    assert forecaster.rows_seen == months
    for time, target in zip(times[:months], y, strict=False):
        by_rows.learn_one(None, target, time=time)
    assert fingerprint(by_rows) == fingerprint(forecaster)


def test_an_episode_that_a_known_column_explains_is_learned(new):
    (times, _, closed, y), forecaster = locked_down(130), new(12)
    forecaster.learn({"closed": closed}, y, time=times)
    assert forecaster.summary().gaps == 0


@pytest.mark.parametrize("second", [10.0, np.nextafter(9.99, 10)])
@pytest.mark.parametrize("seed", [0, 1, 5])
def test_a_column_that_has_hardly_varied_is_not_extrapolated(second, seed):
    days = pd.date_range("2023-01-01", periods=790)
    X = pd.DataFrame({"price": np.repeat([9.99, second, 10.99], [400, 331, 59])}, index=days)
    y = 100 + 5 * days.day_of_week.to_numpy() + 5 * noise(790, seed)
    forecaster, start = adaptree.Forecaster(14), 0
    for origin in range(731, 776):  # Nor once the new price is among the rows.
        forecaster.learn(X[start:origin], y[start:origin])
        start, future = origin, slice(origin, origin + 14)
        assert_allclose(forecaster.forecast(X[future]).prediction, y[future], atol=35)


@pytest.mark.parametrize("case", ["one offer", "several offers", "sold out"])
def test_being_blank_is_information(case):
    random = np.random.default_rng(2)
    rare = random.random(407) < 0.15
    rare[400:] = [0, 0, 1, 0, 1, 0, 0]
    value = np.full(407, 20.0) if case == "one offer" else random.choice([10.0, 20, 30], 407)
    column = np.where(rare != (case == "sold out"), value, np.nan)
    y = 100 + 2.5 * np.nan_to_num(column) + noise(407)
    X = pd.DataFrame({"x": column}, index=pd.date_range("2024-01-01", periods=407))
    forecaster = adaptree.Forecaster(7)
    forecaster.learn(X[:400], y[:400])
    assert_allclose(forecaster.forecast(X[400:]).prediction, y[400:], atol=6)


def test_a_lower_bound_takes_the_place_of_the_floor_at_0(new):
    for bounds, expected in ((-100, 200), -15), ((None, 200), 0):
        forecaster = new(20, bounds=bounds)
        forecaster.learn(None, np.arange(100.0, 4, -1) + 0.1 * noise(96))
        assert forecaster.forecast().prediction[-1] == pytest.approx(expected, abs=1)


@pytest.mark.parametrize("shift", range(0, 7, 2))
def test_no_day_at_the_edge_of_a_lockdown_comes_back(new, shift):
    days = pd.date_range("2017-01-01", "2021-06-28")
    usual = 1000 + 200 * np.sin(2 * np.pi * np.arange(len(days)) / 365.25)
    y = usual + 20 * np.random.default_rng(shift).normal(size=len(days))
    y[1169 + shift : 1261 + shift] *= 0.1
    forecaster = new(120)
    forecaster.learn(None, y[:-120], time=days[:-120])
    assert np.abs(forecaster.forecast().prediction - usual[-120:]).max() < 80


def test_a_short_series_with_a_known_column_is_small():
    price, y = np.random.default_rng(0).normal(size=(2, 200))
    forecaster = adaptree.Forecaster(14)
    forecaster.learn({"price": price}, y, time=pd.date_range("2024-01-01", periods=200))
    assert len(pickle.dumps(forecaster)) < 250_000
