"""Errors and coverage on generated series of many kinds, and on the public ones."""

import numpy as np
import pandas as pd
import pytest

import adaptree
from benchmarks import forecasts
from benchmarks.common import geometric_mean

DAYS = pd.date_range("2020-01-01", periods=900)
T = np.arange(len(DAYS))
WEEK = np.array([3.0, 1, 0, 1, 2, -3, -4])[T % 7]
HORIZON = 14


def trend(random):
    return 0.5 * T + 3 * WEEK, random.normal(size=len(T))


def multiplicative(random):
    mean = np.exp(T / 200) * (1 + 0.2 * WEEK)
    return mean, 0.03 * mean * random.normal(size=len(T))


def counts(random):
    mean = 1 + 0.2 * WEEK
    return mean, random.poisson(mean) - mean


def white_noise(random):
    return np.full(len(T), -50.0), random.standard_t(4, len(T))


def gaps(random):
    mean, noise = trend(random)
    return mean, np.where(random.random(len(T)) < 0.3, np.nan, noise)


def backtest(y, X=None, first=400, every=3):
    """The truth, and the forecasts with their bounds, by origin and step."""
    origins = range(first, len(T) - HORIZON, every)
    forecaster, start, results = adaptree.Forecaster(HORIZON), 0, []
    X = pd.DataFrame(X, index=DAYS)
    for origin in origins:
        forecaster.learn(X[start:origin], y[start:origin])
        start = origin
        results.append(forecaster.forecast(X[origin : origin + HORIZON])[1:])
    steps = np.add.outer(origins, range(HORIZON))
    return steps, *np.transpose(results, (1, 0, 2))


def rms(errors):
    return np.sqrt(np.nanmean(errors**2))


@pytest.mark.parametrize("kind", [trend, multiplicative, counts, white_noise, gaps])
def test_the_error_is_near_the_noise_and_the_intervals_cover(kind):
    ratios, covered = [], []
    for seed in range(3):
        mean, noise = kind(np.random.default_rng(seed))
        steps, predictions, lower, upper = backtest(y := mean + noise)
        ratios.append(rms(y[steps] - predictions) / rms(noise[steps]))
        inside = (lower <= y[steps]) & (y[steps] <= upper)
        covered.append(np.where(np.isnan(y[steps]), np.nan, inside))
        assert kind is not counts or lower.min() == 0
    assert np.mean(ratios) < 1.15
    first, *_, last = np.nanmean(covered, (0, 1))
    assert 0.85 <= min(first, last) <= max(first, last) <= 0.95


def test_a_random_walk_is_left_where_it_is_with_intervals_that_widen():
    ratios, covered = [], []
    for seed in range(5):
        y = np.random.default_rng(seed).normal(size=len(T)).cumsum()
        steps, predictions, lower, upper = backtest(y)
        ratios.append(rms(y[steps] - predictions) / rms(y[steps] - y[steps[:, :1] - 1]))
        covered.append((lower <= y[steps]) & (y[steps] <= upper))
        assert 2.5 < np.mean((upper - lower)[:, -1]) / np.mean((upper - lower)[:, 0]) < 5.5
    assert np.mean(ratios) < 1.05
    assert 0.85 <= np.min(np.mean(covered, (0, 1))) <= np.max(np.mean(covered, (0, 1))) <= 0.95


@pytest.mark.parametrize("kind", ["number", "text", "both ways"])
def test_known_columns_are_used(kind):
    random = np.random.default_rng(0)
    offer, heat = random.random(len(T)) < 0.15, random.normal(size=len(T))
    column = {"number": offer, "text": np.where(offer, "sale", None), "both ways": heat}[kind]
    effect = 10 * np.abs(heat) if kind == "both ways" else 20 * offer
    y = 100 + 3 * WEEK + effect + random.normal(size=len(T))
    steps, predictions, _, _ = backtest(y, {"known": column})
    assert rms(y[steps] - predictions) < 1.5


@pytest.mark.parametrize("months", [12, 13, 15, 18, 24, 36, 48])
@pytest.mark.parametrize("slope", [0, 1])
def test_a_short_record_is_never_much_worse_than_the_last_season(months, slope):
    errors, t = [], np.arange(months + 12)
    for seed in range(20):
        random = np.random.default_rng(seed)
        y = 200 + slope * t + 20 * random.normal(size=12)[t % 12] + 3 * random.normal(size=len(t))
        forecaster = adaptree.Forecaster(12)
        forecaster.learn(None, y[:months], time=pd.period_range("2020", periods=months, freq="M"))
        errors.append(np.abs([forecaster.forecast().prediction, y[-24:-12]] - y[-12:]))
    ours, last_season = np.mean(errors, (0, 2))
    assert ours < (1.2 if months < 36 else 1.0) * last_season


def test_its_own_account_of_its_errors_is_true():
    y = np.random.default_rng(0).normal(size=len(T)).cumsum() + 3 * WEEK
    steps, predictions, _, _ = backtest(y, first=200, every=1)
    forecaster = adaptree.Forecaster(HORIZON)
    forecaster.learn(None, y, time=DAYS)
    found, repeated = forecaster.summary(), y[steps[:, :1] - 7 + np.arange(HORIZON) % 7]
    for claimed, values in (found.error, predictions), (found.last_season_error, repeated):
        assert claimed.mean() == pytest.approx(np.abs(y[steps] - values).mean(), rel=0.1)


@pytest.mark.slow
def test_the_public_series(data_dir):
    scores = {}
    for name, task in forecasts.load_tasks(data_dir).items():
        scores[name] = task.score([result.prediction for result in forecasts.ours(task)])
    best_peers = [0.744, 0.860, 0.724, 0.844, 0.581, 0.471]
    assert (np.array(list(scores.values())) < 1.05 * np.array(best_peers)).all(), scores
    assert geometric_mean(scores.values()) < 0.64


def test_one_wild_value_does_not_echo_for_years():
    y = 100 + 3 * WEEK + np.random.default_rng(0).normal(size=len(T))
    y[200] = 1e6
    steps, predictions, _, _ = backtest(y)
    assert rms(y[steps] - predictions) < 1.5
