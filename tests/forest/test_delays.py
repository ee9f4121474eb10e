"""Labels that come late, or never."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from adaptree import DAT, Delayed, Forest, Lagged, river
from benchmarks.common import ROWS, generate, geometric_mean
from benchmarks.delays import STREAMS, delayed, frozen, lightgbm_scores
from tests.test_saved_files import AFTER, examples, opened

SEEDS = range(4)


def wandering(seed, persistence, rows=12_000):
    """A lasting function of the inputs, and a level that passes."""
    X, y = generate(rows, inputs=4, seed=seed)
    level, steps = 0.0, np.random.default_rng(seed + 100).normal(size=rows)
    for row in range(rows):
        level = persistence * level + steps[row] * np.sqrt(max(1 - persistence**2, 1e-3))
        y[row] += level
    return X, y


@pytest.mark.parametrize("persistence", [0, 0.9, 0.99, 0.999, 1])
def test_intervals_cover_at_every_delay(persistence):
    streams = [wandering(seed, persistence) for seed in SEEDS]
    for delay in 3, 24, 168:
        assert (
            0.86 < np.mean([delayed(Forest(), *stream, delay).covered for stream in streams]) < 0.95
        )
    assert 0.8 < np.mean([frozen(Forest(), *stream).covered for stream in streams]) < 0.97


def test_a_level_that_has_passed_is_not_trusted():
    # The best possible errors are 1.09 of a variance of 2.6, and twice that with a stale level.
    streams = [wandering(seed, 0.95) for seed in SEEDS]
    assert np.mean([delayed(Forest(), *stream, 168).error for stream in streams]) < 0.5
    assert np.mean([frozen(Forest(), *stream).error for stream in streams]) < 0.5


@pytest.mark.slow
def test_its_errors_on_the_public_streams(streams, data_dir):
    peer, found = lightgbm_scores(data_dir), {"delay-24": [], "delay-168": [], "frozen": []}
    for name in STREAMS:
        X, y = (part[:ROWS] for part in streams[name])
        for seed in SEEDS:
            model = Forest(seed=seed)
            scores = delayed(model, X, y, 24), delayed(model, X, y, 168), frozen(model, X, y)
            for task, score, least in zip(found, scores, (0.85, 0.85, 0.8), strict=True):
                found[task].append(score.error / peer[name, task])
                assert least <= score.covered <= 0.97, (name, task)
    assert np.all(np.array([*map(geometric_mean, found.values())]) <= [0.85, 0.95, 1.0])


@pytest.mark.parametrize("model", [DAT(), Forest(delays=False)], ids=repr)
def test_a_model_that_has_measured_no_delay_gives_no_bounds(model):
    X, y = wandering(0, 0.9, 1000)
    (model := model.clone()).learn(X, y)
    assert_array_equal(model.predict(X, delay=50), model.predict(X))
    assert_array_equal(model.predict_interval(X[:1], delay=1), [[-np.inf], [np.inf]])
    assert model.error_by_delay() == {}


def test_long_after_is_bounded_only_if_the_errors_have_stopped_growing():
    steady, trend, (X, y) = Forest(), Forest(), wandering(0, 0)
    steady.learn(X, y)
    trend.learn(X, y + np.arange(len(y)))
    assert np.isfinite(steady.predict_interval(X[:5], delay=np.inf)).all()
    assert np.isinf(trend.predict_interval(X[:5], delay=np.inf)).all()


def test_a_rows_answer_depends_on_its_own_delay_alone():
    (X, y), model = wandering(0, 0.9, 2000), Forest()
    model.learn(X, y)
    delays = [0, 1, 2.5, 100, np.inf]
    alone = [model.predict_one(x, delay=delay) for x, delay in zip(X, delays, strict=False)]
    assert_array_equal(model.predict(X[:5], delay=delays), alone)
    adapter = river.Regressor(model, delay=100)
    assert adapter.predict_one(dict(enumerate(X[3]))) == alone[3] != model.predict_one(X[3])


@pytest.mark.parametrize("delay", [-1, np.nan, "a", [1, 2], [1, -1, 1], [[1]] * 3, True])
def test_a_bad_delay_is_named(delay):
    with pytest.raises(ValueError, match="delay must be"):
        Forest().predict([[1]] * 3, delay=delay)


def test_a_signal_runs_freely_through_a_delay():
    signal = Lagged(target_lags=3)
    signal.learn(None, np.sin(np.arange(500) / 5))
    ahead = signal.forecast(12)
    assert_array_equal(signal.predict([{}] * 3, delay=[4, 5, 11]), ahead[[4, 5, 11]])
    assert_array_equal(signal.predict([{}] * 2, delay=7), ahead[7:9])
    assert np.isinf(signal.predict_interval([{}], delay=np.inf)).all()


@pytest.mark.parametrize(("persistence", "warned"), [(0, 0), (0.99, 1)])
def test_many_intervals_with_no_delay_get_one_warning_if_it_matters(persistence, warned):
    (X, y), model = wandering(0, persistence), Forest()
    model.learn(X, y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.predict_interval(X[:1])
        model.predict_interval(X, delay=0)
        assert not caught
        model.predict_interval(X[:300])
        model.predict_interval(X[:300])
    assert [warning.filename for warning in caught] == [__file__] * warned


@pytest.mark.parametrize("name", ["forest", "dat"])
def test_a_model_of_version_1_answers_as_it_did_and_says_so(name):
    model = opened(f"version-1/{name}")
    rows, _ = examples(model, AFTER)
    with pytest.warns(UserWarning, match="knows nothing of delays"):
        assert_array_equal(model.predict_interval(rows, delay=9), model.predict_interval(rows))
    model.learn(*examples(model, range(100, 600)))
    with warnings.catch_warnings(action="error"):
        assert (
            model.predict_interval(rows, delay=9)[1][0]
            != model.predict_interval(rows, delay=0)[1][0]
        )


def test_delayed_predicts_for_the_rows_that_wait():
    (X, y), late = wandering(0, 0.9, 1000), Delayed(delay=24)
    late.learn(X, y)
    assert_array_equal(late.predict_interval(X, delay=2), late.model.predict_interval(X, delay=26))


def test_a_signal_keeps_to_a_delay_when_it_is_given_targets():
    signal = Lagged(target_lags=3)
    signal.learn(None, np.sin(np.arange(500) / 5))
    assert signal.predict(None, [0.0], delay=11) == signal.forecast(12)[11]
    assert np.isinf(signal.predict_interval(None, y=[0.0], delay=11)).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_quiet_start_does_not_inflate_the_errors_at_a_delay(seed):
    (X, y), model = wandering(seed, 0, 6000), Forest()
    y[:300] *= 1e-3
    model.learn(X, y)
    assert max(model.error_by_delay().values()) < 2 * model.recent_error


@pytest.mark.parametrize("seed", SEEDS)
def test_a_clean_plane_stays_exact_one_row_late(seed):
    X, _ = generate(6000, inputs=3, seed=seed)
    assert abs(Delayed(delay=1).run(X, X @ [1, 2, 3]) - X @ [1, 2, 3])[3000:].mean() < 3e-3
