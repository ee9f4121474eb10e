"""Streams that break other online learners. Each bound holds for all of several draws."""

from functools import cache

import numpy as np
import pytest

from adaptree import Forest
from adaptree.paper import mismatched
from benchmarks.common import ROWS, generate, geometric_mean, score

SEEDS = range(5)


def squared_errors(X, y, w=None):
    return (Forest().run(X, y, w) - y) ** 2


class Draw:
    """The noise's variance is 0.09, and the signal's 1.5."""

    def __init__(self, seed):
        self.seed, (self.X, self.y) = seed, generate(8000, inputs=4, seed=seed)
        self.clean = squared_errors(self.X, self.y)

    @property
    def random(self):
        return np.random.default_rng(self.seed + 100)

    def longer(self, rows, inputs=4):
        return generate(rows, inputs, self.seed)

    def beside_clean(self, errors, start, stop=None):
        return errors[start:stop].mean() / self.clean[start:stop].mean()


@cache
def draws():
    return [Draw(seed) for seed in SEEDS]


def over_draws(measure):
    return np.array([measure(draw) for draw in draws()])


def worst(measure):
    return over_draws(measure).max(axis=0)


def test_it_finds_the_papers_mismatched_regions_and_follows_a_change_of_sign():
    def measure(draw):
        X, y = mismatched(50_000, draw.seed)
        error = squared_errors(X, y).mean()
        y[25_000:] *= -1
        errors = squared_errors(X, y)
        return error, errors[28_000:30_000].mean() / errors[23_000:25_000].mean()

    assert (worst(measure) <= [0.16, 1.5]).all()


def test_units_offsets_and_a_constant_column_do_not_matter():
    def measure(draw):
        X, y = draw.X, draw.y
        odd_units = np.insert(X * [1e-3, 1, 1e6, 1], 1, 7.0, axis=1)
        found = [squared_errors(odd_units, y), squared_errors(X + 1e9, y)]
        found.append(squared_errors(X, 1e6 * y + 1e9) / 1e12)
        return [draw.beside_clean(errors, 100) for errors in found]

    assert over_draws(measure) == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("wild", [300, 1e20, 1e200])
@pytest.mark.parametrize("row", [0, 2, 50, 3000])
@pytest.mark.parametrize("column", [0, -1])
def test_a_wild_value_is_soon_forgotten(wild, row, column):
    for draw in draws():
        table = np.column_stack([draw.X, draw.y])[: row + 2000]
        table[row, column] = wild
        errors = Forest().run(table[:, :-1], table[:, -1]) - draw.y[: len(table)]
        assert draw.beside_clean(errors.clip(-1e9, 1e9) ** 2, row + 1000, row + 2000) < 1.5


def test_a_flag_that_rises_late_causes_no_spike_and_is_learned():
    def measure(draw):
        X, y, flag = draw.X, draw.y, np.arange(len(draw.y)) >= 1000
        idle = squared_errors(np.column_stack([X, flag]), y)
        flag &= X[:, 3] > 0
        telling = squared_errors(np.column_stack([X[:, :3], flag]), y + 3 * flag)
        return draw.beside_clean(idle, 1000, 1050), draw.beside_clean(telling, 2000, 3000)

    assert (worst(measure) < 1.5).all()


@pytest.mark.parametrize("lead", [0, 1000])
def test_it_learns_after_half_a_million_rows_of_zeros(lead):
    def measure(draw):
        model = Forest()
        model.learn(draw.X[:lead], draw.y[:lead])
        model.learn(np.zeros((500_000, 4)), np.zeros(500_000))
        return draw.beside_clean((model.run(draw.X, draw.y) - draw.y) ** 2, 2000)

    assert worst(measure) < 1.2


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("inputs", ["noise", "time", "constant"])
def test_an_endless_trend_is_followed(sign, inputs):
    def measure(draw):
        t = np.arange(150_000.0)
        x = {"noise": draw.random.normal(size=len(t)), "time": t, "constant": 0 * t}[inputs]
        lags = abs(Forest(seed=draw.seed).run(x[:, None], sign * t) - sign * t)[1000:]
        return np.sqrt(np.mean(lags**2)), np.max(lags / t[1000:])

    found = over_draws(measure)
    assert (np.median(found, axis=0) < [5, 0.02]).all()
    assert (found < [5, 0.06]).all()


@pytest.mark.parametrize(
    ("shift", "factor"), [(5, 1), (1e3, 1), (1e12, 1), (0, 10), (0, 1e3), (0, 0.1), (0, 1e-3)]
)
def test_a_lasting_change_in_the_target_is_learned(shift, factor):
    def measure(draw):
        y = np.r_[draw.y[:4000], shift + factor * draw.y[4000:]]
        return draw.beside_clean(squared_errors(draw.X, y) / factor**2, 5500)

    assert worst(measure) < 1.5


@pytest.mark.parametrize(("shift", "factor"), [(100, 1), (0, 10), (0, 1e3), (0, 0.01), (0, 1e-6)])
def test_a_lasting_change_in_the_inputs_is_learned(shift, factor):
    def measure(draw):
        X = np.r_[draw.X[:4000], shift + factor * draw.X[4000:]]
        return draw.beside_clean(squared_errors(X, draw.y), 5500)

    assert worst(measure) < 1.5


def test_rare_real_spikes_are_learned_in_full():
    def measure(draw):
        flag = draw.random.random(len(draw.y)) < 0.01
        return squared_errors(np.column_stack([draw.X, flag]), draw.y + 100 * flag)[4000:].mean()

    assert worst(measure) < 0.5


def test_twenty_rows_teach_a_line():
    def measure(draw):
        lines = np.arange(21.0), *draw.X[:21].T, 1e6 + draw.X[21:42, 0]
        return [abs(Forest().run(x[:, None], x)[-1] - x[-1]) / x.std() for x in lines]

    assert (worst(measure) < 0.03).all()


@pytest.mark.parametrize("weights", [[1e-300], [1e12], [1e-300, 1, 1e12], [5e-324, 1.7e308]])
def test_extreme_weights_leave_it_finite_and_learning(weights):
    for draw in draws():
        errors = squared_errors(draw.X, draw.y, draw.random.choice(weights, len(draw.y)))
        assert np.isfinite(errors).all()
        assert errors[-2000:].mean() < 0.3


def test_weights_settle_a_disagreement():
    def measure(draw):
        heavy = draw.random.random(len(draw.y)) < 0.5
        return Forest().run(draw.X, heavy * 1.0, np.where(heavy, 9, 1))[-2000:].mean()

    assert over_draws(measure) == pytest.approx(0.9, abs=0.03)


def test_duplicated_columns_do_no_harm():
    assert worst(lambda d: d.beside_clean(squared_errors(np.tile(d.X, 3), d.y), 100)) < 1.1


def test_it_finds_the_few_inputs_that_matter_among_many():
    assert worst(lambda draw: squared_errors(*draw.longer(6000, 100))[-1000:].mean()) < 0.25


@pytest.mark.slow
def test_its_mean_error_on_the_public_streams(streams):
    def measure(draw):
        model = Forest(seed=draw.seed)
        runs = ((y[:ROWS], model.clone().run(X[:ROWS], y[:ROWS])) for X, y in streams.values())
        return geometric_mean(score(*run) for run in runs)

    assert worst(measure) <= 0.086


def test_the_tenth_change_of_level_is_learned_like_the_first():
    def measure(draw):
        X, y = draw.longer(22_000)
        return squared_errors(X, y + 1e4 * (np.arange(len(y)) // 2000))[-1000:].mean()

    assert worst(measure) < 0.15


@pytest.mark.parametrize("column", [0, -1])
@pytest.mark.parametrize(("period", "length"), [(2000, 20), (500, 1)])
@pytest.mark.parametrize("jitter", [0, 1])
def test_recurring_faults_do_no_lasting_harm(column, period, length, jitter):
    def measure(draw):
        X, y = draw.longer(24_000)
        table, phase = np.column_stack([X, y]), np.arange(len(y)) % period
        table[phase < length, column] = -9999 + jitter * X[phase < length, 3]
        errors = Forest().run(table[:, :-1], table[:, -1]) - y
        return np.mean(errors[phase > period // 2][-3000:] ** 2)

    found = over_draws(measure)
    assert np.median(found) < 0.15
    assert found.max() < 0.17


def test_two_modes_that_an_input_tells_apart_come_to_share_a_scale():
    def measure(draw):
        X, y = draw.longer(24_000)
        on = np.arange(len(y)) // 500 % 2
        X[:, 3] = on * (1000 + X[:, 3])
        return squared_errors(X, y + 100 * on)[-4000:].mean()

    assert worst(measure) < 0.3


@pytest.mark.parametrize("noise", [1e-4, 1e-15])
def test_events_far_above_a_quiet_baseline_are_learned(noise):
    def measure(draw):
        on, model = draw.random.random(20_000) < 0.02, Forest()
        model.learn(on[:, None], 1000 * on + noise * np.resize(draw.y, len(on)))
        return abs(model.predict([[0], [1]]) - [0, 1000])

    assert (worst(measure) < 10).all()


def test_a_heavy_tail_is_followed_as_far_as_it_goes():
    for draw in draws():
        x, model = draw.random.lognormal(0, 1.5, 30_000), Forest()
        model.learn(x[:, None], 2 * x)
        assert model.predict([[30], [100], [200]]) == pytest.approx([60, 200, 400], rel=0.05)


def test_a_wild_target_in_a_constant_start_does_no_harm():
    for draw in draws():
        y = np.r_[np.zeros(1000), draw.y[1000:]]
        clean = Forest().run(draw.X, y)
        y[100] = 1e20
        assert Forest().run(draw.X, y) == pytest.approx(clean)


def test_rows_of_negligible_weight_act_like_rows_of_none():
    def measure(draw):
        light = np.arange(len(draw.y)) % 2 == 1
        y = draw.y + 1000 * light
        errors = [squared_errors(draw.X, y, np.where(light, w, 1)) for w in (1e-9, 0)]
        return errors[0][~light][100:].mean() / errors[1][~light][100:].mean()

    assert worst(measure) < 1.2


def test_many_categories_can_each_have_a_slope():
    def measure(draw):
        random, x = draw.random, np.resize(draw.X[:, 0], 20_000)
        kinds, slopes = random.integers(20, size=len(x)), random.normal(size=20)
        return squared_errors({"kind": kinds.astype(str), "x": x}, slopes[kinds] * x)[-5000:].mean()

    assert worst(measure) < 0.01


@pytest.mark.parametrize(
    "sample",
    [
        lambda random, mean: random.random(len(mean)) < mean,
        lambda random, mean: random.poisson(mean),
        lambda random, mean: random.exponential(mean),
    ],
    ids=["events", "counts", "amounts"],
)
def test_skewed_noise_does_not_bias_the_predictions(sample):
    for draw in draws():
        X, _ = draw.longer(40_000)
        y = sample(draw.random, 0.4 / (1 + np.exp(1 - X[:, 0])))
        assert Forest().run(X, y)[10_000:].mean() == pytest.approx(y[10_000:].mean(), rel=0.05)


@pytest.mark.parametrize(("threshold", "chance"), [(1.5, 0.4), (2.3, 1), (2.3, 0.5)])
def test_a_target_that_is_mostly_zero_is_not_taken_for_all_zero(threshold, chance):
    def measure(draw):
        (X, _), model = draw.longer(40_000), Forest()
        hot = X[:, 0] > threshold
        y = hot & (draw.random.random(len(X)) < chance)
        predictions = model.run(X, y)
        true_error = np.sqrt(np.mean((predictions - y)[-1000:] ** 2))
        return predictions[20_000:][hot[20_000:]].mean(), abs(model.recent_error / true_error - 1)

    found, misses = over_draws(measure).T
    assert found.min() > 0.7 * chance
    assert misses.max() < 0.5


@pytest.mark.parametrize("seed", range(8))
def test_an_exact_line_in_collinear_inputs_stays_exact(seed):
    random = np.random.default_rng(seed)
    x, side = random.normal(size=60_000), random.integers(2, size=60_000)
    model, y = Forest(), x + 5 * side
    errors = model.run({"x": x, "thrice": 3 * x, "side": side.astype(str)}, y) - y
    assert abs(errors[10_000:]).max() < 1e-3
    assert np.linalg.eigvalsh(model._engine.state.members.linear.covariance).min() > 0


def test_a_wide_model_follows_far_inputs_only_once_it_has_many_rows():
    def reach(draw):
        X = draw.random.normal(size=(30_000, 60))
        y, model, found = X[:, 0] + 0.5 * draw.random.normal(size=(61, 30_000))[-1], Forest(), []
        for part in slice(300), slice(300, None):
            model.learn(X[part], y[part])
            found.append(model.predict_one(7 * np.eye(60)[0]))
        return found

    young, old = over_draws(reach).T
    assert 1.5 < young.min() <= young.max() < 3.5
    assert np.median(old) > 5
    assert old.min() > 3.5


def test_a_skewed_input_among_many_is_followed_into_its_tail():
    def error(draw):
        random = draw.random
        X = random.lognormal(size=(4000, 15))
        return squared_errors(X, 3 * X[:, 0] + random.normal(size=4000))[500:].mean()

    assert worst(error) < 2
