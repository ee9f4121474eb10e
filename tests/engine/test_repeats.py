"""What the Forest learns about numbers that recur exactly."""

from collections import defaultdict

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from adaptree import Delayed, Forest
from adaptree.engine import repeats
from adaptree.inputs.kinds import CATEGORY, NUMBER
from adaptree.simd.compiling import Kernel


def naive(X, residuals, size):
    """Nothing is hashed or rounded, and no value is ever displaced."""
    means, counts, found = defaultdict(float), defaultdict(int), []
    weights, evidence = np.zeros((2, X.shape[1]))
    for t, row in enumerate(X):
        known = np.array([means[key] for key in enumerate(row)])
        parts = np.where(weights > 0.15, weights * known, 0)
        found.append(parts.sum())
        errors = np.clip(residuals[t] - parts.sum(), -5 * size, 5 * size) + parts
        evidence = 0.9995 * evidence + (known / size) ** 2
        weights += known * (errors - weights * known) / size**2 / (evidence + 80)
        for key in enumerate(row):
            if t and key[1] != X[t - 1, key[0]]:
                counts[key] = min(counts[key] + 1, 31)
                means[key] += (errors[key[0]] - means[key]) / (counts[key] + 2)
    return found


def run(state, X, residuals, found, novelty):
    for row in range(len(X)):
        found[row] = repeats.sum_repeats(state, X, row, row, novelty)
        repeats.learn_repeats(state, X, row, row, residuals[row] - found[row], 0.5, 1.0)


RUN = Kernel(run, cache=False)


def test_the_steps_are_those_of_the_naive_version():
    random, found = np.random.default_rng(0), np.empty(2000)
    X = random.integers(0, 25, (2000, 3)) / 10
    residuals = np.sin(70 * X[:, 0]) + np.cos(50 * X[:, 2]) + 0.5 * random.normal(size=2000)
    RUN(repeats.new_repeats([NUMBER, CATEGORY, NUMBER]), X, residuals, found, np.zeros(8))
    assert_allclose(found, naive(X[:, ::2], residuals, 0.5), atol=0.01)


def test_values_that_never_recur_add_nothing_and_soon_cost_nothing():
    random, found = np.random.default_rng(0), np.empty(3000)
    state, X = repeats.new_repeats([NUMBER] * 3), random.normal(size=(3000, 3))
    RUN(state, X, random.normal(size=3000), found, np.zeros(4))
    assert_array_equal(found, 0)
    assert np.count_nonzero(state.entries["key"]) < 3 * 2 * repeats.PATIENCE


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("start", [0, repeats.TRIAL_CYCLE - 5000])
def test_shops_that_come_as_numbers_each_get_their_level(seed, start):
    random, rows = np.random.default_rng(seed), start + 20_000
    shops, x = random.integers(0, 300, rows), random.normal(size=rows)
    levels = random.normal(size=300)[shops] * (np.arange(rows) >= start)
    y = levels + x + 0.3 * random.normal(size=rows)
    errors = Forest().run(np.c_[1000 + 7 * shops, x], y) - y
    assert np.mean(errors[-3000:] ** 2) < 2 * 0.3**2


@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_function_of_whole_numbers_is_still_right_between_them(seed):
    random, model = np.random.default_rng(seed), Forest()
    x = random.integers(0, 20, 5000)
    model.learn(x[:, None], np.sqrt(x + 5) + 0.05 * random.normal(size=5000))
    between = np.arange(19) + 0.5
    assert_allclose(model.predict(between[:, None]), np.sqrt(between + 5), atol=0.08)


@pytest.mark.parametrize("seed", range(3))
def test_light_rows_hardly_count(seed):
    random = np.random.default_rng(seed)
    x, shops, bad = random.normal(size=20_000), *random.integers(0, [[50], [3]], (2, 20_000))
    levels, lies = random.normal(size=(2, 50))[:, shops]
    y = x + levels + 0.3 * random.normal(size=20_000)
    found = Forest().run(np.c_[x, shops], y + 5 * lies * (bad == 0), np.where(bad, 1, 0.001))
    assert np.mean((found - y)[10_000:] ** 2) < 0.4


@pytest.mark.parametrize("kind", [int, str])
@pytest.mark.parametrize("delay", [24, 200])
def test_late_intervals_do_not_count_on_ids_that_are_short_lived(delay, kind):
    def covered(seed):
        random, rows = np.random.default_rng(seed), np.arange(15_000)
        ids = random.permutation(2000)[rows // 10 + random.integers(0, 10, 15_000)]
        x, noise = random.normal(size=(2, 15_000))
        y = x + random.normal(size=2000)[ids] + 0.3 * noise
        _, lower, upper = Delayed(delay=delay).run_interval({"x": x, "id": ids.astype(kind)}, y)
        return np.mean(((lower <= y) & (y <= upper))[5000:])

    assert 0.88 < np.mean([covered(seed) for seed in range(3)]) < 0.94
