"""Populations, prices and bytes. A model may be saved at any row, so each is tried at many."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from adaptree import DAT, Forest, LinearFilter
from adaptree.forest import relative
from adaptree.simd.compiling import Kernel

SEEDS = range(4)


def heavy(kind, seed, rows):
    """The inputs, the target and its mean."""
    random = np.random.default_rng(seed)
    x, other = np.exp(random.normal(16, 2.5, (2, rows)))
    z, noise = random.normal(size=(2, rows))
    if kind == "power":
        x = random.pareto(1.1, rows) + 1
        mean = 3 * x**0.9 * np.exp(0.3 * z)
        return np.c_[x, z], mean * np.exp(0.2 * noise - 0.02), mean
    x *= {"signed": np.sign(z), "zeros": z > -0.5}.get(kind, 1)
    mean = {"sum": x + 2 * other, "losses": -x}.get(kind, 1.012 * x)
    return np.c_[x, other, z], mean * (1 + 0.01 * noise), mean


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("delays", [True, False])
@pytest.mark.parametrize(
    ("kind", "first", "limit"),
    [
        *((kind, 200, 0.01) for kind in ("share", "sum", "signed", "losses", "zeros")),
        ("power", 1000, 0.25),
    ],
)
def test_it_is_right_wherever_it_stops(kind, first, limit, delays, seed):
    (X, y, mean), model = heavy(kind, seed, 2500), Forest(delays=delays)
    for stop in *range(first, first + 200), *range(first + 200, 2000, 50):
        model.learn(X[model.rows_seen : stop], y[model.rows_seen : stop])
        later = 2000 + np.flatnonzero(abs(mean[2000:]) < abs(mean[:stop]).max())
        assert np.mean((model.predict(X[later]) - mean[later]) ** 2) < limit * mean[later].var()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", [Forest, DAT, LinearFilter])
def test_a_large_last_row_does_not_make_every_prediction_the_same(kind, seed):
    (X, y, _), model = heavy("share", seed, 260), kind()
    model.learn(X[:, :1], y)
    model.learn(np.full((2, 1), 1e7), [1e7] * 2)  # So that the large row is a lone one.
    model.learn_one([30 * X[:, 0].max()], 30 * y.max())
    small, large = model.predict([[1e5], [X[:, 0].max()]])
    assert small < large / 2


@pytest.mark.parametrize("seed", SEEDS)
def test_predictions_of_a_power_add_up_and_its_intervals_hold(seed):
    X, y, mean = heavy("power", seed, 20_000)
    found, lower, upper = (part[2000:] for part in Forest().run_interval(X, y))
    usual = mean[2000:] < np.quantile(mean, 0.999)
    assert found[usual].sum() == pytest.approx(mean[2000:][usual].sum(), rel=0.03)
    assert 0.88 < np.mean((lower <= y[2000:]) & (y[2000:] <= upper)) < 0.92


def _follow(state, raw, y, found):
    for row in range(len(y)):
        relative.predict_relative(state, raw[row], raw[row], 0)
        found[row, 0], found[row, 1] = state.outputs[0].logarithm, state.outputs[0].means[1]
        relative.learn_relative(state, raw[row], y[row], y[row], 0.0, 1.0, 1.0)


def test_both_regressions_come_near_their_batch_solutions():
    random = np.random.default_rng(0)
    raw = np.c_[np.ones(3000), random.lognormal(0, 1, (3000, 2)), np.zeros(3000)]
    noise, found, follow = (
        0.05 * random.normal(size=3000),
        np.empty((3000, 2)),
        Kernel(_follow, cache=False),
    )
    for column, y in enumerate(
        [raw[:, 1] ** 0.7 / raw[:, 2] * np.exp(noise), (raw @ [1, 2, 3, 0]) * (1 + noise)]
    ):
        follow(relative.new_relative(2, True), raw, y, found)
        X, target = (
            (raw[:, :3], y / y[0])
            if column
            else (np.c_[raw[:, 0], np.log(raw[:, 1:3])], np.log(y / y[0]))
        )
        roots = 1 / target if column else np.ones(3000)
        batch = X @ np.linalg.lstsq(X * roots[:, None], target * roots)[0]
        assert_allclose((found[:, column] * roots)[-500:], (batch * roots)[-500:], atol=0.03)


@pytest.mark.parametrize("seed", SEEDS)
def test_one_faulty_input_gives_no_wild_prediction(seed):
    random, model = np.random.default_rng(seed), Forest()
    X = random.uniform(10, 20, (1500, 3))
    model.learn(X, X @ [1, 2, 3] + 0.1 * random.normal(size=1500))
    with pytest.warns(UserWarning, match="is 999999"):
        assert model.predict_one([999_999, 15, 15]) < 400


def test_wild_cells_never_stop_it():
    for seed in range(150):
        random = np.random.default_rng(seed)
        X = random.lognormal(0, 2, (600, 3))
        y = 1.01 * X[:, 0] + seed % 2 * X[:, 1]
        for cells in X.reshape(-1), y:
            places = random.integers(0, len(cells) if seed % 3 else 10, 5)
            cells[places] = random.choice([-1, 1], 5) * 10 ** random.uniform(-30, 30, 5)
        assert np.isfinite(Forest(depth=1).run(X, y)).all()
