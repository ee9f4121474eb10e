"""Streams that break other online learners."""

import numpy as np
import pytest

from adaptree import Forest
from adaptree.paper import mismatched
from benchmarks.common import ROWS, generate, geometric_mean, score

X, Y = generate(8000, inputs=4)  # The noise's variance is 0.09, and the signal's 1.5.


def squared_errors(X, y, w=None):
    return (Forest().run(X, y, w) - y) ** 2


@pytest.fixture(scope="module")
def clean():
    return squared_errors(X, Y)


def test_it_finds_the_papers_mismatched_regions_and_follows_a_change_of_sign():
    X, y = mismatched(50_000, 0)
    assert squared_errors(X, y).mean() <= 0.16
    y[25_000:] *= -1
    errors = squared_errors(X, y)
    assert errors[28_000:30_000].mean() <= 1.5 * errors[23_000:25_000].mean()


def test_units_offsets_and_a_constant_column_do_not_matter(clean):
    odd_units = np.insert(X * [1e-3, 1, 1e6, 1], 1, 7.0, axis=1)
    for errors in (
        squared_errors(odd_units, Y),
        squared_errors(X + 1e9, Y),
        squared_errors(X, 1e6 * Y + 1e9) / 1e12,
    ):
        assert errors[100:].mean() == pytest.approx(clean[100:].mean(), rel=0.05)


@pytest.mark.parametrize("wild", [300, 1e20, 1e200])
@pytest.mark.parametrize("row", [0, 2, 50, 3000])
@pytest.mark.parametrize("column", [0, -1])
def test_a_wild_value_is_soon_forgotten(clean, wild, row, column):
    table, later = np.column_stack([X, Y]), slice(row + 1000, row + 2000)
    table[row, column] = wild
    errors = Forest().run(table[:, :-1], table[:, -1])[later] - Y[later]
    assert np.mean(errors**2) < 1.5 * clean[later].mean()


def test_a_flag_that_rises_late_causes_no_spike_and_is_learned(clean):
    flag = np.arange(len(Y)) >= 1000
    errors = squared_errors(np.column_stack([X, flag]), Y)
    assert errors[1000:1050].mean() < 1.5 * clean[1000:1050].mean()
    flag &= X[:, 3] > 0
    errors = squared_errors(np.column_stack([X[:, :3], flag]), Y + 3 * flag)
    assert errors[2000:3000].mean() < 1.5 * clean[2000:3000].mean()


@pytest.mark.parametrize("lead", [0, 1000])
def test_it_learns_after_half_a_million_rows_of_zeros(clean, lead):
    model = Forest()
    model.learn(X[:lead], Y[:lead])
    model.learn(np.zeros((500_000, 4)), np.zeros(500_000))
    assert np.mean((model.run(X, Y) - Y)[2000:] ** 2) < 1.2 * clean[2000:].mean()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("inputs", ["noise", "time", "constant"])
def test_an_endless_trend_is_followed(sign, inputs):
    t = np.arange(150_000.0)
    x = {"noise": np.random.default_rng(0).normal(size=len(t)), "time": t, "constant": 0 * t}
    lags = np.sqrt(squared_errors(x[inputs][:, None], sign * t))[1000:]
    assert np.mean(lags**2) < 5**2
    assert (lags < 0.02 * t[1000:]).all()


@pytest.mark.parametrize(
    ("shift", "factor"), [(5, 1), (1e3, 1), (1e12, 1), (0, 10), (0, 1e3), (0, 0.1), (0, 1e-3)]
)
def test_a_lasting_change_in_the_target_is_learned(clean, shift, factor):
    errors = squared_errors(X, np.r_[Y[:4000], shift + factor * Y[4000:]]) / factor**2
    assert errors[5500:].mean() < 1.5 * clean[5500:].mean()


@pytest.mark.parametrize(("shift", "factor"), [(100, 1), (0, 10), (0, 1e3), (0, 0.01), (0, 1e-6)])
def test_a_lasting_change_in_the_inputs_is_learned(clean, shift, factor):
    errors = squared_errors(np.r_[X[:4000], shift + factor * X[4000:]], Y)
    assert errors[5500:].mean() < 1.5 * clean[5500:].mean()


def test_rare_real_spikes_are_learned_in_full():
    flag = np.random.default_rng(1).random(len(Y)) < 0.01
    assert squared_errors(np.column_stack([X, flag]), Y + 100 * flag)[4000:].mean() < 0.5


@pytest.mark.parametrize("x", [np.arange(21.0), *X[:21].T, 1e6 + X[21:42, 0]])
def test_twenty_rows_teach_a_line(x):
    assert Forest().run(x[:, None], x)[-1] == pytest.approx(x[-1], abs=0.03 * x.std())


@pytest.mark.parametrize("weights", [[1e-300], [1e12], [1e-300, 1, 1e12], [5e-324, 1.7e308]])
def test_extreme_weights_leave_it_finite_and_learning(weights):
    w = np.random.default_rng(0).choice(weights, len(Y))
    errors = squared_errors(X, Y, w)
    assert np.isfinite(errors).all()
    assert errors[-2000:].mean() < 0.3


def test_weights_settle_a_disagreement():
    heavy = np.random.default_rng(0).random(len(Y)) < 0.5
    predictions = Forest().run(X, heavy * 1.0, np.where(heavy, 9, 1))
    assert predictions[-2000:].mean() == pytest.approx(0.9, abs=0.03)


def test_duplicated_columns_do_no_harm(clean):
    assert squared_errors(np.hstack([X, X, X]), Y)[100:].mean() < 1.1 * clean[100:].mean()


def test_it_finds_the_few_inputs_that_matter_among_many():
    X, y = generate(6000, inputs=100)
    assert squared_errors(X, y)[-1000:].mean() < 0.25


def test_its_mean_error_on_the_public_streams(streams):
    scores = [score(y[:ROWS], Forest().run(X[:ROWS], y[:ROWS])) for X, y in streams.values()]
    assert geometric_mean(scores) <= 0.115


def test_the_tenth_change_of_level_is_learned_like_the_first():
    X, y = generate(22_000, inputs=4)
    assert squared_errors(X, y + 1e4 * (np.arange(len(y)) // 2000))[-1000:].mean() < 0.15


@pytest.mark.parametrize("column", [0, -1])
@pytest.mark.parametrize(("period", "length"), [(2000, 20), (500, 1)])
@pytest.mark.parametrize("jitter", [0, 1])
def test_recurring_faults_do_no_lasting_harm(column, period, length, jitter):
    X, y = generate(24_000, inputs=4)
    table, phase = np.column_stack([X, y]), np.arange(len(y)) % period
    table[phase < length, column] = -9999 + jitter * X[phase < length, 3]
    errors = Forest().run(table[:, :-1], table[:, -1]) - y
    assert np.mean(errors[phase > period // 2][-3000:] ** 2) < 0.15


def test_two_modes_that_an_input_tells_apart_come_to_share_a_scale():
    X, y = generate(24_000, inputs=4)
    on = np.arange(len(y)) // 500 % 2
    X[:, 3] = on * (1000 + X[:, 3])
    assert squared_errors(X, y + 100 * on)[-4000:].mean() < 0.3


@pytest.mark.parametrize("noise", [1e-4, 1e-15])
def test_events_far_above_a_quiet_baseline_are_learned(noise):
    on = np.random.default_rng(0).random(20_000) < 0.02
    model = Forest()
    model.learn(on[:, None], 1000 * on + noise * np.resize(Y, len(on)))
    assert model.predict([[0], [1]]) == pytest.approx([0, 1000], abs=10)


def test_a_heavy_tail_is_followed_as_far_as_it_goes():
    x = np.random.default_rng(0).lognormal(0, 1.5, 30_000)
    model = Forest()
    model.learn(x[:, None], 2 * x)
    assert model.predict([[30], [100], [200]]) == pytest.approx([60, 200, 400], rel=0.05)


def test_a_wild_target_in_a_constant_start_does_no_harm():
    y = np.r_[np.zeros(1000), Y[1000:]]
    clean = Forest().run(X, y)
    y[100] = 1e20
    assert Forest().run(X, y) == pytest.approx(clean)


def test_rows_of_negligible_weight_act_like_rows_of_none():
    light = np.arange(len(Y)) % 2 == 1
    errors = [squared_errors(X, Y + 1000 * light, np.where(light, w, 1)) for w in (1e-9, 0)]
    assert errors[0][~light][100:].mean() < 1.2 * errors[1][~light][100:].mean()


def test_many_categories_can_each_have_a_slope():
    random = np.random.default_rng(0)
    kinds, slopes, x = random.integers(20, size=20_000), random.normal(size=20), X[:, 0]
    x = np.resize(x, len(kinds))
    errors = squared_errors({"kind": kinds.astype(str), "x": x}, slopes[kinds] * x)
    assert errors[-5000:].mean() < 0.01


@pytest.mark.parametrize(
    "draw",
    [
        lambda random, mean: random.random(len(mean)) < mean,
        lambda random, mean: random.poisson(mean),
        lambda random, mean: random.exponential(mean),
    ],
    ids=["events", "counts", "amounts"],
)
def test_skewed_noise_does_not_bias_the_predictions(draw):
    X, _ = generate(40_000, inputs=4)
    mean = 0.4 / (1 + np.exp(1 - X[:, 0]))
    y = draw(np.random.default_rng(1), mean)
    assert Forest().run(X, y)[10_000:].mean() == pytest.approx(y[10_000:].mean(), rel=0.05)


@pytest.mark.parametrize(("threshold", "chance"), [(1.5, 0.4), (2.3, 1), (2.3, 0.5)])
def test_a_target_that_is_mostly_zero_is_not_taken_for_all_zero(threshold, chance):
    X, _ = generate(40_000, inputs=4)
    hot = X[:, 0] > threshold
    y = hot & (np.random.default_rng(1).random(len(X)) < chance)
    model = Forest()
    predictions = model.run(X, y)
    assert predictions[20_000:][hot[20_000:]].mean() > 0.7 * chance
    true_error = np.sqrt(np.mean((predictions - y)[-2000:] ** 2))
    assert model.recent_error == pytest.approx(true_error, rel=0.5)


@pytest.mark.parametrize("seed", range(8))
def test_an_exact_line_in_collinear_inputs_stays_exact(seed):
    random = np.random.default_rng(seed)
    x, side = random.normal(size=60_000), random.integers(2, size=60_000)
    model, y = Forest(), x + 5 * side
    errors = model.run({"x": x, "thrice": 3 * x, "side": side.astype(str)}, y) - y
    assert abs(errors[10_000:]).max() < 1e-3
    assert np.linalg.eigvalsh(model._engine.state.members.linear.covariance).min() > 0
