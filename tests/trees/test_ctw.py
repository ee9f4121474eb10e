import numpy as np
import pytest
from numpy.testing import assert_allclose

from adaptree import CTW, DivergenceError, paper
from tests.models import curved
from tests.naive.trees import NaiveCTW


@pytest.mark.parametrize("depth", range(5))
@pytest.mark.parametrize("bound", [0.1, 3.0])
def test_it_equals_exponential_weights_on_listed_partitions(depth, bound):
    X, y = curved(400, inputs=5)
    w = np.random.default_rng(1).uniform(0.5, 1.5, len(y))
    naive = NaiveCTW(depth, 5, 0.05, bound)
    expected = [naive.step(*row) for row in zip(X, y, w, strict=True)]
    model = CTW(depth=depth, learning_rate=0.05, bound=bound, scale=False)
    assert_allclose(model.run(X, y, w), expected, rtol=0, atol=1e-9)
    assert_allclose(list(model.partition_weights().values()), naive.posterior(), atol=1e-9)


def test_it_loses_little_more_than_its_best_partition():
    X, y = paper.matched(3000)
    bound = abs(y).max()
    naive = NaiveCTW(2, 2, 0.02, bound)
    for row in zip(X, y, strict=True):
        naive.step(*row)
    loss = np.sum((CTW(learning_rate=0.02, bound=bound, scale=False).run(X, y) - y) ** 2)
    assert loss <= np.min(naive.losses - 2 * naive.a * naive.log_prior)


@pytest.mark.parametrize("depth", [0, 5, 12])
def test_the_default_step_is_stable_on_raw_data(depth):
    X, y = curved(1500, inputs=6)
    errors = CTW(depth=depth).run(X * 1e4 + 1e6, y * 300) / 300 - y
    assert np.mean(errors[500:] ** 2) < 0.4 * y.var()


def test_divergence_is_reported():
    with pytest.raises(DivergenceError, match="smaller learning_rate"):
        CTW(learning_rate=50.0).run(*curved())


@pytest.mark.parametrize("options", [{"bound": 0}, {"depth": -1}, {"learning_rate": "fast"}])
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        CTW(**options)
