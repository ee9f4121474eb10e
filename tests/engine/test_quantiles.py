import numpy as np
import pytest
from numpy.testing import assert_array_equal

from adaptree import DAT, Delayed, Forest
from adaptree.engine import quantiles
from adaptree.simd.compiling import Kernel
from benchmarks.common import ROWS, geometric_mean
from benchmarks.intervals import interval_scores
from tests.models import curved
from tests.naive.quantiles import NaiveCalibrator


def hits(model, X, y, coverage=0.9):
    _, lower, upper = model.run_interval(X, y, coverage=coverage)
    return (lower <= y) & (y <= upper)


@pytest.mark.parametrize("noise", [0.01, 100])
def test_every_model_covers_nine_in_ten(make, noise):
    assert 0.88 <= hits(make(), *curved(5000, noise=noise)).mean() <= 0.92


@pytest.mark.parametrize("coverage", [0.05, 0.5, 0.75, 0.93, 0.99])
@pytest.mark.parametrize("noise", ["normal", "uniform", "standard_cauchy"])
def test_any_coverage_is_met_whatever_the_noise(coverage, noise):
    X, y = curved(20_000, noise=0)
    y += getattr(np.random.default_rng(1), noise)(size=len(y))
    found = hits(DAT(), X, y, coverage)[2000:].mean()
    assert found == pytest.approx(coverage, abs=min(0.02, (1 - coverage) / 2))


@pytest.mark.parametrize(("before", "after"), [(0.01, 100), (100, 0.01), (0.3, 3), (3, 0.3)])
def test_it_covers_again_soon_after_the_noise_changes(before, after):
    X, y = curved(7000, noise=np.repeat([before, after], [4000, 3000]))
    assert 0.88 <= hits(Forest(), X, y)[4500:].mean() <= 0.92


def test_too_few_errors_give_no_bounds():
    X, y = curved(50)
    model = DAT()
    _, lower, upper = model.run_interval(X, y)
    assert np.isposinf(upper[:9]).all()
    assert np.isfinite(upper - lower)[12:].all()
    assert_array_equal(model.predict_interval(X[:1], 0.99), [[-np.inf], [np.inf]])


def test_a_run_gives_each_row_the_interval_from_before_it():
    X, y = curved(100)
    model = DAT()
    _, *bounds = DAT().run_interval(X, y, coverage=0.8)
    model.learn(X[:-1], y[:-1])
    assert_array_equal(model.predict_interval(X[-1:], 0.8), np.array(bounds)[:, -1:])


def test_more_coverage_is_never_narrower():
    X, y = curved(300)
    model = DAT()
    model.learn(X, y)
    uppers = [model.predict_interval(X[:1], c)[1][0] for c in np.linspace(0.01, 0.99, 99)]
    assert uppers == sorted(uppers)


def test_it_covers_nine_in_ten_on_every_public_stream(streams):
    for name, (X, y) in streams.items():
        # A lower bound of 0 cannot miss a target of 0, and is no wider for that.
        most = 0.95 if np.mean(y == 0) > 0.5 else 0.92
        assert 0.88 <= hits(Forest(), X, y).mean() <= most, name


def fifths(predictions, found):
    return [part.mean() for part in np.array_split(found[np.argsort(predictions)], 5)]


def test_the_public_streams_get_tight_intervals_that_hold_in_each_fifth(streams):
    scores = []
    for name, (X, y) in streams.items():
        scores.append(
            found := interval_scores(y[:ROWS], *Forest().run_interval(X[:ROWS], y[:ROWS]))
        )
        assert found.worst_fifth >= 0.83, name
    assert geometric_mean(found.score for found in scores) <= 1.16


def _follow(calibrator, X, novelty, predictions, errors, weights, chances, found):
    burst = 0.0
    for row in range(len(X)):
        place = quantiles.place_row(calibrator, X[row], novelty[row], predictions[row], burst)
        for j in range(len(chances)):
            found[row, j] = quantiles.error_quantile(
                calibrator.tables[0], place, 0.7, 1e6, chances[j]
            )
        factor = quantiles.calibrate(
            calibrator,
            X[row],
            novelty[row],
            predictions[row],
            errors[row],
            weights[row],
            0.7,
            burst,
        )
        burst = quantiles.root_excess(errors[row], 0.7 * factor)


def test_it_equals_the_naive_calibrator():
    (X, y), random = curved(600, inputs=8), np.random.default_rng(1)
    X[:, 7], chances = 0, np.array([0.001, 0.05, 0.33, 0.48, 0.5, 0.7, 0.96])
    errors = np.exp(X[:, 1] / 2) * (random.exponential(size=600) - 1)
    novelty, w = random.choice([0, 0.3, 1], X.shape, p=[0.9, 0.05, 0.05]), random.uniform(0, 3, 600)
    found, naive, burst = np.empty((600, len(chances))), NaiveCalibrator(8), 0.0
    Kernel(_follow, cache=False)(
        quantiles.new_calibrator(8), X, novelty, y, errors, w, chances, found
    )
    for row, x in enumerate(X):
        expected = naive.quantiles(x, novelty[row], y[row], 0.7, burst, chances)
        assert found[row] == pytest.approx(expected, rel=1e-3, abs=1e-4)
        burst = naive.learn(x, novelty[row], y[row], errors[row], w[row], 0.7, burst)


def unfamiliar_stream(kind, seed, rows=12_000):
    """The inputs, the target, and which rows the model knows less about."""
    random = np.random.default_rng(seed)
    a, b, odd = random.uniform(0, 10, rows), random.normal(size=rows), random.random(rows) < 0.05
    y, effects = 2 * a + random.normal(size=rows), random.normal(0, 10, rows + 100)
    ids = np.where(odd, 100 + np.arange(rows), random.integers(0, 20, rows))
    if kind == "gap":
        return {"a": a, "b": np.where(odd, np.nan, b)}, y + 10 * b, odd
    texts = [None if kind == "no category" and i >= 100 else f"s{i}" for i in ids]
    return {"a": a, "id": ids if kind == "new number" else texts}, y + effects[ids], odd


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["new category", "no category", "new number", "gap"])
def test_the_interval_widens_where_less_is_known(kind, seed):
    X, y, odd = unfamiliar_stream(kind, seed)
    for model in Forest(), Delayed(delay=50):
        found = hits(model, X, y)[4000:]
        assert found[odd[4000:]].mean() > 0.8
        assert 0.87 < found[~odd[4000:]].mean() < 0.95


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", [Forest, DAT])
def test_weights_reach_the_quantiles(kind, seed):
    """Nine zeros in ten are dropped, and the rest weigh 10."""
    random, model = np.random.default_rng(seed), kind()
    x, y = random.random((40_000, 1)), (random.random(40_000) < 0.1) * random.gamma(4, 25, 40_000)
    kept = (y > 0) | (random.random(40_000) < 0.1)
    model.learn(x[kept], y[kept], np.where(y > 0, 1.0, 10.0)[kept])
    [(median, third, top)] = model.predict_quantiles([[0.5]], [0.5, 0.75, 0.95])
    assert median < 10
    assert third < 25
    assert top == pytest.approx(np.quantile(y, 0.95), rel=0.4)


@pytest.mark.parametrize("kind", [Forest, DAT])
def test_the_width_follows_an_input_that_moves_only_the_noise(kind):
    random = np.random.default_rng(0)
    X = random.uniform(-1, 1, (20_000, 2))
    y = X[:, 0] + np.exp(X[:, 1]) * random.normal(size=len(X))
    assert min(fifths(X[2000:, 1], hits(kind(), X, y)[2000:])) > 0.86


@pytest.mark.parametrize("seed", range(3))
def test_the_busiest_tenth_of_counts_is_covered_and_no_bound_is_negative(seed):
    X, _ = curved(20_000, seed=seed)
    y = np.random.default_rng(seed + 10).poisson(np.exp(1 + X[:, 0]))
    predictions, lower, upper = (part[500:] for part in Forest().run_interval(X, y))
    busy = predictions > np.quantile(predictions, 0.9)
    assert ((lower <= y[500:]) & (y[500:] <= upper))[busy].mean() > 0.83
    assert min(lower.min(), predictions.min()) >= 0


def test_skewed_noise_gets_its_own_median_and_tail_across_x():
    by_draw = []
    for seed in range(7):
        random = np.random.default_rng(seed)
        x = random.uniform(1, 10, (20_000, 1))
        y = x[:, 0] * random.exponential(size=len(x))
        found = Forest().run_quantiles(x, y, levels=[0.5, 0.9])[1]
        misses = abs(found / (x * -np.log([0.5, 0.1])) - 1)[5000:][np.argsort(x[5000:, 0])]
        by_draw.append([np.median(part, axis=0) for part in np.array_split(misses, 9)])
    assert (np.median(by_draw, axis=0) < 0.15).all()


@pytest.mark.parametrize("delay", [0, 3, np.inf])
def test_quantiles_never_cross_and_an_interval_is_two_of_them(make, delay):
    X, y = curved(400)
    model, levels = make(), np.linspace(0.001, 0.999, 51)
    found = model.run_quantiles(X, np.exp(y), levels=levels)[1]
    for table in found, model.predict_quantiles(X, levels, delay=delay):
        assert (table[:, 1:] >= table[:, :-1]).all()
    pair = model.predict_quantiles(X, [0.95, 0.05], delay=delay)
    assert_array_equal(pair.T[::-1], model.predict_interval(X, delay=delay))


@pytest.mark.parametrize("levels", [0.5, [], [0, 0.5], [0.5, 1], ["a"], [np.nan], [[0.5]]])
def test_bad_levels_are_named(levels):
    with pytest.raises(ValueError, match="levels must"):
        DAT().predict_quantiles([[1]], levels)


def test_a_mature_model_follows_a_change_in_the_shape_of_the_noise():
    X, y = curved(80_000, noise=0)
    random = np.random.default_rng(1)
    y += np.r_[random.normal(size=30_000), random.exponential(size=50_000) - 1]
    quantiles = DAT().run_quantiles(X, y, levels=[0.05, 0.5, 0.95])[1]
    below = (y[:, None] < quantiles)[50_000:].mean(axis=0)
    assert below == pytest.approx([0.05, 0.5, 0.95], abs=0.015)
