import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from scipy.sparse import csr_array
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import adaptree
from adaptree import DAT, DFT, DivergenceError, Forest, Lagged
from adaptree.sklearn import Regressor
from tests.models import curved, fingerprint

ORDER_MATTERS = {
    f"check_sample_weight_equivalence_on_{form}_data": "a row twice is not one of twice the weight"
    for form in ("dense", "sparse")
}


@parametrize_with_checks(
    [Regressor(), Regressor(DAT())], expected_failed_checks=lambda _: ORDER_MATTERS
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_partial_fit_is_the_models_own_stream():
    X, y = curved()
    w = np.arange(len(y)) % 3
    model, regressor = Forest(), Regressor()
    model.learn(X, y, w)
    for part in slice(1), slice(1, 100), slice(100, None):
        regressor.partial_fit(X[part], y[part], w[part])
    assert fingerprint(regressor.model_) == fingerprint(model)


def test_fit_starts_afresh_and_partial_fit_from_the_given_model():
    X, y = curved()
    model = DAT()
    model.learn(X, y)
    assert Regressor(model, passes=3).fit(X, y).model_.rows_seen == 3 * len(y)
    assert Regressor(model).partial_fit(X, y).model_.rows_seen == 2 * len(y)
    assert model.rows_seen == len(y)


def test_fit_copes_with_a_sorted_table():
    X, y = curved(2000)
    order = np.argsort(y)
    assert Regressor().fit(X[order], y[order]).score(*curved(seed=1)) > 0.95


def test_fit_makes_more_passes_where_they_help():
    X, y = curved(200)
    once, chosen = (Regressor(DAT(), passes=passes).fit(X, y) for passes in (1, None))
    assert chosen.passes_ > 1
    assert chosen.model_.rows_seen == chosen.passes_ * len(y)
    assert chosen.score(*curved(seed=1)) > once.score(*curved(seed=1))


@pytest.mark.parametrize("library", [pd, pl])
def test_frames_may_hold_text_and_gaps(library):
    X, y = curved(600)
    gappy = np.where(X[:, 1] > 1, np.nan, X[:, 1])
    frame = library.DataFrame({"x": X[:, 0], "gappy": gappy, "side": ["a", "b"] * 300})
    y = X[:, 0] + np.tile([0, 5], 300)
    regressor = Regressor().fit(frame, y)
    assert regressor.score(frame, y) > 0.98
    assert regressor.model_.columns == {"gappy": "number", "side": "category", "x": "number"}


def test_each_pass_counts_a_row_once_in_the_effects_of_categories():
    frame = pd.DataFrame({"id": np.arange(300).astype(str)})
    model = Regressor(passes=4).fit(frame, curved()[1]).model_
    evidence = model.snapshot().arrays["stream.effects.entries"][..., 1]
    # One row gives less than the square of its factor, which is 1 for a level and at most 2.
    assert np.median(evidence[evidence > 0]) < 1
    assert evidence.max() < 4


def test_an_array_may_follow_a_frame():
    X, y = curved()
    frame = pd.DataFrame(X, columns=["c", "a", "b"])
    regressor = Regressor(passes=1).fit(frame, y)
    with pytest.warns(UserWarning, match="feature names"):
        assert_array_equal(regressor.predict(X), regressor.predict(frame))


@pytest.mark.parametrize("model", [None, DFT()])
def test_a_grid_search_reaches_the_models_options_in_a_pipeline(model):
    pipeline = make_pipeline(StandardScaler(), Regressor(model, passes=2))
    search = GridSearchCV(pipeline, {"regressor__model__depth": [0, 4]}, cv=2).fit(*curved(600))
    assert len(set(search.cv_results_["mean_test_score"])) == 2
    assert search.best_estimator_[-1].model_.depth == search.best_params_["regressor__model__depth"]
    assert pipeline[-1].model is model


def test_a_model_and_its_options_can_be_set_together():
    regressor = clone(Regressor().set_params(model__depth=5, model=DFT()))
    assert repr(regressor.model) == repr(DFT(depth=5))
    assert regressor.get_params()["model__depth"] == 5
    with pytest.raises(ValueError, match="no option 'trees'"):
        regressor.set_params(model__trees=2)


def test_it_serves_several_targets():
    X, y = curved(500)
    Y = np.column_stack([y, X[:, 1] ** 2])
    assert MultiOutputRegressor(Regressor()).fit(X, Y).score(X, Y) > 0.9
    streaming = MultiOutputRegressor(Regressor())
    streaming.partial_fit(X, Y)
    assert streaming.score(X, Y) > 0.9


def test_errors_name_the_callers_row():
    X, y = curved()
    X[17] = 1e30
    with pytest.raises(DivergenceError, match="row 17:"):
        Regressor(DAT(learning_rate=0.01, scale=False), passes=2).fit(X, y)


@pytest.mark.parametrize("params", [{"model": Lagged(DAT())}, {"model": "dat"}, {"passes": 0}])
def test_bad_parameters_are_named(params):
    with pytest.raises(ValueError, match=f"{next(iter(params))} must be"):
        Regressor(**params).fit(*curved())


@pytest.mark.parametrize("form", [np.asarray, csr_array])
def test_a_table_of_duplicated_rows_is_fitted_as_the_table_itself(form):
    X, y = curved()
    once, often = (Regressor().fit(form(X.repeat(n, axis=0)), y.repeat(n)) for n in (1, 4))
    assert_array_equal(often.predict(X), once.predict(X))


@pytest.mark.parametrize(("jitter", "coarsen"), [(1e-3, np.asarray), (0, np.sign)])
def test_near_copies_and_copies_with_common_targets_are_held_out_together(
    jitter, coarsen, monkeypatch
):
    learned, learn = [], adaptree.sklearn._learn
    monkeypatch.setattr(adaptree.sklearn, "_learn", lambda *a: learned.append(a[-1]) or learn(*a))
    X, y = (values.repeat(4, axis=0) for values in curved())
    Regressor(DAT()).fit(X + jitter * curved(len(X))[0], coarsen(y))
    assert 0.8 < len(learned[0]) / len(y) < 0.9
    assert set(np.bincount(learned[0] // 4)) == {0, 4}


@pytest.mark.parametrize("form", [lambda rows: rows, list, lambda rows: rows.astype(int)])
def test_a_masked_cell_is_missing(form):
    X, y = curved()
    masked = form(np.ma.masked_equal([[1, 1, -9999.0]], -9999))
    regressor = Regressor().partial_fit(X, y)
    assert regressor.predict(masked) == regressor.predict([[1, 1, np.nan]])
    hidden = np.ma.masked_all(len(y))
    for outcomes, message in ([hidden], "y contains NaN"), ([y, hidden], "weight must be"):
        with pytest.raises(ValueError, match=message):
            regressor.fit(X, *outcomes)


def test_a_refused_fit_changes_nothing():
    X, y = curved()
    frame, regressor = pd.DataFrame(X, columns=["a", "b", "c"]), Regressor(passes=1)
    with pytest.raises(ValueError, match="NaN"):
        regressor.partial_fit(frame, y * np.nan)
    assert vars(regressor) == vars(Regressor(passes=1))
    before = regressor.fit(frame, y).predict(frame)
    with pytest.raises(ValueError, match="NaN"):
        regressor.fit(frame[["c", "a"]], y * np.nan)
    assert_array_equal(regressor.predict(frame), before)
