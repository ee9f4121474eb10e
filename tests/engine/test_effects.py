"""What the Forest learns about each category from its own errors."""

import math
from collections import defaultdict

import numpy as np
import pytest
from numpy.testing import assert_allclose

from adaptree import Forest
from adaptree.engine import effects
from adaptree.inputs.kinds import CATEGORY, DATETIME, NUMBER
from adaptree.simd.compiling import Kernel

ROWS = 10_000


def naive(rows, predictions, residuals, weights):
    """Each row is a category, a day and a number. Nothing is hashed, or ever displaced."""
    evidence, totals, noise, found = defaultdict(float), defaultdict(float), 0.0, []
    shrinkage, pace = defaultdict(lambda: 9 / 0.05), defaultdict(lambda: 1e-3)
    for t, (shop, day, x) in enumerate(rows):
        factors = {"level": 1, "quick": 1, "share": np.clip(predictions[t], -2, 2), "slope": x}
        keys = {"shop": shop, "day": day}
        terms = {((k, name), keys[k]): f for k in keys for name, f in factors.items()}
        terms[("both", "level"), (shop, day)] = 1
        terms = {term: f for term, f in terms.items() if not np.isnan(term[1]).any()}
        variances = {term: 1 / (evidence[term] + shrinkage[term[0]]) for term in terms}
        parts = {term: totals[term] * variances[term] * f for term, f in terms.items()}
        found.append(sum(parts.values()))
        error = residuals[t] - found[-1]
        spread = 1 / weights[t] + sum(variances[term] * f * f for term, f in terms.items())
        noise += max(3 / (t + 3), 0.01) * (error**2 / spread - noise)
        for term, f in terms.items():
            kind, others = term[0], spread - variances[term] * f * f
            fade = 0.8 if kind[1] == "quick" else 0.9995
            evidence[term] = fade * evidence[term] + f * f / others
            totals[term] = fade * totals[term] + f * (error + parts[term]) / others
            slope = error / (noise * spread) * parts[term] * variances[term] * shrinkage[kind]
            pace[kind] = 0.9995 * pace[kind] + slope**2
            half = 0.15 * slope / math.sqrt(pace[kind])
            shrinkage[kind] = min(shrinkage[kind] * (1 - half) / (1 + half), 30 * 9 / 0.05)
    return found


def run(state, kinds, X, x, predictions, residuals, weights, found):
    for row in range(len(X)):
        x[11] = X[row, 2]
        found[row] = effects.sum_effects(state, kinds, X, row, x, predictions[row], 0.0)
        effects.learn_effects(state, residuals[row], weights[row])


def test_the_steps_are_those_of_the_naive_version():
    random, found = np.random.default_rng(0), np.empty(400)
    shops, days = random.integers(1, 6, (2, 400)).astype(float)
    x, predictions, weights = random.uniform([-3, -3, 0.5], 3, (400, 3)).T.copy()
    residuals = np.sin(shops * days) + (shops - 3) * x + random.normal(size=400)
    shops[::9] = np.nan
    kinds, X = np.array([CATEGORY, DATETIME, NUMBER]), np.c_[shops, days * 86400 + 99, x]
    outcomes = predictions, residuals, weights
    Kernel(run, cache=False)(effects.new_effects(kinds), kinds, X, np.zeros(12), *outcomes, found)
    assert_allclose(found, naive(np.c_[shops, days, x], *outcomes), atol=1e-3)


@pytest.mark.parametrize("truth", ["slopes", "pairs", "ids"])
def test_it_learns_what_a_few_inputs_cannot_say(truth):
    random = np.random.default_rng(0)
    count = {"slopes": 100, "pairs": 15, "ids": 400}[truth]
    (u, v), x = random.integers(count, size=(2, ROWS)), random.normal(size=ROWS)
    table = random.normal(size=(count, count))
    y = {"slopes": table[0, u] * x, "pairs": table[u, v], "ids": table[0, u] + table[1, v]}[truth]
    y = y + np.sin(2 * x)
    errors = Forest().run({"u": u.astype(str), "v": v.astype(str), "x": x}, y) - y
    assert np.mean(errors[-2000:] ** 2) < 0.01 * y.var()


def test_categories_that_mean_nothing_bias_no_total_of_rare_events():
    random = np.random.default_rng(0)
    y, (u, v) = 1.0 * (random.random(5 * ROWS) < 0.02), random.integers(50, size=(2, 5 * ROWS))
    predictions = Forest().run({"u": u.astype(str), "v": v.astype(str)}, y)
    assert predictions.mean() == pytest.approx(y.mean(), rel=0.05)
    assert np.mean((predictions - y)[ROWS:] ** 2) < 1.02 * y.var()
