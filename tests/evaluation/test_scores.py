from collections import defaultdict

import numpy as np
import polars as pl
import pytest

from adaptree.evaluation.scores import FORECASTERS, Baselines, Scores


def naive_guesses(y, keys, delay):
    earlier, guesses = defaultdict(list), []
    for target, key in zip(y, keys, strict=True):
        arrived = earlier[key][: max(len(earlier[key]) - delay, 0)]
        labels = [label for label in arrived if label == label] or [np.nan]
        guesses.append([np.mean(labels), labels[-1]])
        earlier[key].append(target)
    return np.transpose(guesses)


@pytest.mark.parametrize("delay", [0, 1, 10])
@pytest.mark.parametrize("keys", [1, 20])
@pytest.mark.parametrize("step", [7, 700])
def test_baselines_equal_those_of_a_plain_loop(keys, step, delay):
    random = np.random.default_rng(0)
    names = pl.Series(random.integers(keys, size=700)).cast(pl.String)
    y = np.where(random.random(700) < 0.2, np.nan, 1e6 + random.normal(size=700))
    baselines, parts = Baselines(delay), (slice(at, at + step) for at in range(0, 700, step))
    guesses = [baselines.run(y[part], names[part] if keys > 1 else None) for part in parts]
    np.testing.assert_allclose(np.hstack(guesses), naive_guesses(y, names, delay), 0, 1e-6)


@pytest.mark.parametrize("step", [7, 2500])
def test_scores_equal_those_of_all_rows_at_once(step):
    y, *all_errors = np.random.default_rng(0).normal(size=(4, 2500))
    y, scores = y + 1e6, Scores()
    for part in (slice(start, start + step) for start in range(0, 2500, step)):
        scores.update(y[part], np.array(all_errors)[:, part], np.isnan(y[part]))
    for name, errors in zip(FORECASTERS, all_errors, strict=True):
        mse = np.mean(errors**2)
        expected = mse, np.mean(np.abs(errors)), 1 - mse / y.var(), np.mean(errors[-1000:] ** 2)
        assert scores.of(name) == pytest.approx(expected, abs=1e-6)


def test_coverage_leaves_out_unbounded_intervals():
    scores = Scores()
    assert scores.coverage is None
    scores.update_coverage(np.zeros(3), np.array([-np.inf, -1, 1]), np.array([np.inf, 1, 2]))
    assert scores.coverage == 0.5
