from collections import defaultdict

import numpy as np
import polars as pl
import pytest

from adaptree.evaluation.scores import FORECASTERS, Scores


def naive_guesses(y, predictions, keys):
    earlier, guesses = defaultdict(list), []
    for target, prediction, key in zip(y, predictions, keys, strict=True):
        past = earlier[key] or [prediction]
        guesses.append([prediction, np.mean(past), past[-1]])
        earlier[key].append(target)
    return np.transpose(guesses)


@pytest.mark.parametrize("keys", [1, 40])
@pytest.mark.parametrize("step", [7, 2500])
def test_scores_equal_those_of_a_plain_loop(keys, step):
    random = np.random.default_rng(0)
    names = pl.Series(random.integers(keys, size=2500)).cast(pl.String)
    y, predictions = 1e6 + random.normal(size=(2, 2500))
    scores = Scores()
    for part in (slice(start, start + step) for start in range(0, 2500, step)):
        scores.update(y[part], predictions[part], names[part] if keys > 1 else None)
    for name, errors in zip(FORECASTERS, naive_guesses(y, predictions, names) - y, strict=True):
        mse = np.mean(errors**2)
        expected = mse, np.mean(np.abs(errors)), 1 - mse / y.var(), np.mean(errors[-1000:] ** 2)
        assert scores.of(name) == pytest.approx(expected, abs=1e-6)


def test_coverage_leaves_out_unbounded_intervals():
    scores = Scores()
    assert scores.coverage is None
    scores.update_coverage(np.zeros(3), np.array([-np.inf, -1, 1]), np.array([np.inf, 1, 2]))
    assert scores.coverage == 0.5
