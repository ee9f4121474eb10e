import numpy as np
import pytest

from adaptree import DFT, Forest
from tests.models import curved

UNITS = np.array([1e-3, 50, 2e4])


def test_the_local_model_agrees_with_finite_differences(make):
    X, y = curved(3000)
    model, x = make(), np.array([0.4, -0.7, 1.1]) * UNITS + 5
    model.learn(X * UNITS + 5, 30 * y)
    local = model.local_model(x)
    steps = 0.2 * model._scale("std")[1:] if isinstance(model, Forest) else 0.015 * UNITS
    rise = model.predict(x + np.diag(steps)) - model.predict(x - np.diag(steps))
    expected = rise / (2 * steps) * UNITS
    slopes = np.array(list(local.slopes.values()))
    assert slopes * UNITS == pytest.approx(expected, abs=0.3)  # The true slopes are 30, 0 and 30.
    assert local.intercept + slopes @ x == pytest.approx(model.predict_one(x))


def test_the_forests_slopes_are_near_the_true_ones_everywhere():
    X = np.random.default_rng(0).uniform(0, 100, size=(2300, 2))
    model = Forest()
    model.learn(X[:2000], np.hypot(*X[:2000].T))
    for x in X[2000:].clip(10, 90):
        slopes = list(model.local_model(x).slopes.values())
        assert slopes == pytest.approx(x / np.hypot(*x), abs=0.2)


def test_the_local_model_of_a_hard_tree_is_its_regions_model():
    model = DFT(depth=1, splits=[[0, 0, 1, 0]])
    model.learn(*curved(1000))
    local = model.local_model([0.5, 0.5, 1])
    assert [*local.slopes.values(), local.intercept] == pytest.approx(model.region_models()[1])


def test_importance_ranks_the_columns():
    X, _ = curved(3000)
    shops = np.where(X[:, 2] > 0, "big", "small")
    model = Forest()
    model.learn({"x": X[:, 0], "idle": X[:, 1], "shop": shops}, X[:, 0] + 4.0 * (shops == "big"))
    importance = model.importance()
    assert list(importance) == ["shop", "x", "idle"]
    _, shop, x = model._engine.loop.sample.T  # The shares are those within these few rows.
    variances = np.array([np.var(4.0 * (shop == shop[0])), x.var(), 0])
    assert list(importance.values()) == pytest.approx(variances / variances.sum(), abs=0.05)
    assert model.columns == {"idle": "number", "shop": "category", "x": "number"}
    assert list(model.local_model({"x": 1, "shop": "big"}).slopes) == ["x"]


def test_the_recent_error_is_in_the_targets_units():
    X, y = curved(8000, noise=0.5)
    model = Forest()
    assert (model.recent_error, model.importance()) == (None, {})
    model.learn(X, 1000 * y)
    assert model.recent_error == pytest.approx(500, rel=0.1)
