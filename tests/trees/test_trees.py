import numpy as np
import pytest
from numpy.testing import assert_allclose

from adaptree import DAT, DFT, DivergenceError
from tests.models import curved, fingerprint
from tests.naive.trees import FLOOR, NaiveTree

both = pytest.mark.parametrize("kind", [DFT, DAT])


@both
@pytest.mark.parametrize("depth", range(5))
def test_it_equals_the_mixture_of_listed_partitions(kind, depth):
    X, y = curved(400, inputs=5)
    w = np.random.default_rng(1).uniform(0.5, 1.5, len(y))
    rate = 0.005 if depth < 4 else 0.0002
    naive = NaiveTree(depth, 5, rate, 0.1, soft=kind is DAT)
    model = kind(depth=depth, learning_rate=rate, initial_weight=0.1, scale=False)
    expected = [naive.step(*row) for row in zip(X, y, w, strict=True)]
    assert_allclose(model.run(X, y, w), expected, rtol=0, atol=1e-9)
    assert_allclose(model.hyperplanes(), naive.planes, atol=1e-9)
    assert list(model.partition_weights()) == list(map(tuple, naive.partitions))
    assert_allclose(list(model.partition_weights().values()), naive.weights, atol=1e-9)


def test_the_splits_step_along_the_gradient_where_the_cap_does_not_bind():
    rate, x, y = 0.002, np.array([3.1, -2.8]), 5.0
    model = DAT(learning_rate=rate, scale=False)
    model.learn(*curved(200, inputs=2))
    planes, before = model._engine.state.planes, model.hyperplanes()
    gradient = np.zeros_like(before)
    for node, j in np.ndindex(gradient.shape):
        place = node, (j + 1) % 3  # The kernel keeps the offset first.
        ends = []
        for change in 1e-6, -2e-6, 1e-6:
            planes[place] += change
            ends.append(model.predict_one(x))
        gradient[node, j] = (ends[0] - ends[1]) / 2e-6
    gates = FLOOR + (1 - 2 * FLOOR) / (1 + np.exp(before @ [*x, 1]))
    assert (gates * (1 - gates) < 10 * FLOOR * (1 - FLOOR)).all()
    # The paper takes s (1 - s) for the separator's slope, which is exact only when s+ is 0.
    exact_slopes = (gates - FLOOR) * (1 - FLOOR - gates) / (1 - 2 * FLOOR)
    step = rate / (FLOOR * (1 - FLOOR)) * (y - model.predict_one(x)) * gradient
    model.learn_one(x, y)
    expected = step * (gates * (1 - gates) / exact_slopes)[:, None]
    assert_allclose(model.hyperplanes() - before, expected, rtol=1e-5)


@both
@pytest.mark.parametrize("depth", [0, 1, 5, 8, 12])
def test_the_default_step_is_stable_on_raw_data(kind, depth):
    X, y = curved(1500, inputs=6)
    errors = kind(depth=depth).run(X * 1e4 + 1e6, y * 300, np.exp(3 * X[:, 1])) / 300 - y
    assert np.mean(errors[500:] ** 2) < 0.8 * y.var()


@both
@pytest.mark.parametrize("depth", [2, 12])
def test_divergence_names_the_row_and_the_remedy_and_is_undone(kind, depth):
    X, y = curved()
    model = kind(depth=depth, learning_rate=50.0, scale=False)
    model.learn(X[:1], y[:1])
    before = fingerprint(model)
    with pytest.raises(DivergenceError, match=r"row \d+: .*smaller learning_rate"):
        model.run(X, y)
    assert fingerprint(model) == before


def test_hyperplanes_and_region_models_are_in_the_users_units():
    X, y = curved(2000)
    X, y = X * [10, 0.1, 3] + [100, -5, 0], 7 * y + 40
    model = DFT(depth=3)
    model.learn(X, y)
    extended = np.column_stack([X, np.ones(len(X))])
    nodes = np.zeros(len(X), int)
    for _ in range(3):
        nodes = 2 * nodes + 1 + ((model.hyperplanes()[nodes] * extended).sum(axis=1) >= 0)
    assert_allclose((model.region_models()[nodes - 7] * extended).sum(axis=1), model.predict(X))


@pytest.mark.parametrize("rate", [None, 0.01])
def test_partition_weights_give_the_prediction(rate):
    X, y = curved(500, inputs=2)
    model = DAT(learning_rate=rate, scale=False)
    model.learn(X, y)
    naive = NaiveTree(2, 2, 0, 0, soft=True)
    naive.planes, naive.models = model.hyperplanes(), model._engine.state.models[:, [1, 2, 0]]
    x = np.append(X[0], 1)
    found = naive.outputs(x, naive.gates(x)) @ list(model.partition_weights().values())
    assert found == pytest.approx(model.predict_one(X[0]))


def test_a_users_splits_are_in_raw_units_and_follow_positions():
    X, _ = curved(3000, inputs=2)
    X = 50 + 10 * X
    X[0, 0] = np.nan  # So the second column joins first.
    y = np.where(X[:, 0] >= 55, 1.0, -1.0)
    errors = DFT(depth=1, splits=[[1, 0, -55]]).run(X, y) - y
    assert np.mean(errors[-500:] ** 2) < 0.01 * y.var()
    with pytest.raises(ValueError, match="splits is for 1 inputs, but the data has 2"):
        DFT(depth=1, splits=[[1, -55]]).run(X, y)


@pytest.mark.parametrize(
    "options",
    [
        {"depth": 13},
        {"depth": 2.5},
        {"learning_rate": 0},
        {"learning_rate": np.nan},
        {"initial_weight": "big"},
        {"splits": "other"},
        {"splits": [[1, 0]]},
        {"scale": "yes"},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        DAT(**options)


@both
@pytest.mark.parametrize("depth", [2, 5, 8])
def test_it_beats_the_running_mean_on_every_public_stream(kind, depth, streams):
    for name, (X, y) in streams.items():
        running_mean = np.r_[0, np.cumsum(y)[:-1] / np.arange(1, len(y))]
        error = np.mean((kind(depth=depth).run(X, y) - y) ** 2)
        assert error < np.mean((running_mean - y) ** 2), name
