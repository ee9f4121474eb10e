"""The compiled steps against slow, obvious versions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from adaptree.forecaster import experts, mixer, smoothing
from adaptree.forecaster.clock import find_clock
from adaptree.simd.compiling import Kernel
from tests.naive import forecaster as naive

update_bank, forecast_parts = (
    Kernel(smoothing.update_bank, cache=False),
    Kernel(smoothing.forecast_parts, cache=False),
)


def parts_after(bank, values, steps, first=0):
    for t, value in enumerate(values):
        update_bank(bank, np.array([value]), first + t, 0, t, t)
    parts = np.zeros((1, len(bank.smoothers) * smoothing.PARTS))
    forecast_parts(bank, steps, len(values) - 1, parts)
    return parts.reshape(-1, smoothing.PARTS)


@pytest.mark.parametrize("steps", [1, 5, 6, 33])
def test_the_smoothers_match_their_definition(steps):
    values = np.random.default_rng(steps).normal(size=150).cumsum()
    bank = smoothing.new_bank((5, 15), 1)
    parts = parts_after(bank, values, steps)
    plain = [n for n, s in enumerate(bank.smoothers) if s["parent"] < 0 and s["rate"] > 0]
    assert len(plain) == 6
    for number in plain:
        season, rate = int(bank.smoothers[number]["season"]), bank.smoothers[number]["rate"]
        expected = naive.forecast_parts(values, season, rate, smoothing.LEVEL_RATES, steps)
        assert_allclose(parts[number], expected, atol=1e-10)


def test_a_chained_smoother_adds_a_season_that_is_no_multiple():
    random, t = np.random.default_rng(0), np.arange(1210)
    values = random.normal(size=4)[t % 4] + random.normal(size=11)[t % 11]
    parts = [parts_after(smoothing.new_bank((4, 11), 1), values[:1200], n) for n in range(1, 11)]
    changes = np.array(parts)[..., smoothing.CHANGE].T
    missed = np.abs(changes - (values[1200:] - values[1199])).mean(axis=1)
    assert missed[:5].min() > 0.3 > 5 * missed[5:].max()


@pytest.mark.parametrize("year", [2023, 2024, 2025])
def test_the_year_keeps_to_the_dates_across_leap_days(year):
    days = np.arange("2015-06-01", f"{year}-12-20", dtype="M8[D]")
    christmas = np.array([str(day).endswith("12-25") for day in days], float)
    seconds = days.astype(float) * 86400
    first = int(find_clock(seconds, None).locate(seconds)[0][0])
    changes = [
        parts_after(smoothing.new_bank((365.25,), 1), christmas, steps, first)[3, smoothing.CHANGE]
        for steps in (5, 6, 7)
    ]
    assert_allclose(changes, [0, 1, 0], atol=1e-9)


def test_the_ridge_regression_tracks_the_exact_solution():
    random = np.random.default_rng(0)
    X = random.normal(size=(3000, 8)) * [1, 1, 1, 5, 5, 1, 1e6, 1e-6]
    X[:, 1] += X[:, 0]
    errors = random.standard_t(2, 3000)
    targets = X @ [1, -1, 0, 0.5, 0.1, 2, 1e-6, 2e6] + errors
    state, learn = experts.new_ridge(2, 6, 8), Kernel(experts.update_ridge, cache=False)
    for row in zip(X, targets, errors, strict=True):
        learn(state, 1, 4, *row, True)
    expected = naive.ridge(X, targets, errors, 4, 6, experts)
    assert_allclose(state.coefficients[1] * X.std(0), expected * X.std(0), atol=0.002)
    assert not state.coefficients[0].any()


def test_weights_are_a_power_of_the_losses_and_an_untested_band_borrows_them():
    state = mixer.new_weights(2, 3, rate=0.01, power=2.0)
    for _ in range(300):
        mixer.score(state, 0, np.array([1.0, -2.0, 4.0]), 0.0)
    mixer.update_weights(state, np.array([1, 2]))
    assert_allclose(state.values, [np.array([16, 4, 1]) / 21] * 2)


def test_quantiles_are_those_of_the_errors():
    errors = np.random.default_rng(0).exponential(size=8000) - 1
    state = mixer.new_intervals(1, 1)
    record = Kernel(mixer.record_error, cache=False)
    for error in errors:
        record(state, 0, 1, 0, 3 * error, 3.0)
    levels = [0.05, 0.5, 0.8, 0.95]
    found = [mixer.quantile(state, 0, 1, level) for level in levels]
    assert_allclose(found, np.quantile(errors, levels), atol=0.08)
