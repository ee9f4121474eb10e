import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from river import checks, evaluate, feature_extraction, metrics, preprocessing, utils

from adaptree import DAT, Forest, Lagged
from adaptree.river import Regressor
from tests.models import curved, fingerprint


def stream(rows=400):
    X, y = curved(rows)
    return [dict(zip("abc", x, strict=True)) for x in X.tolist()], y.tolist()


@pytest.mark.parametrize("model", [None, DAT()])
def test_rivers_own_checks(model):
    regressor = Regressor(model)
    assert not regressor._unit_test_skips()
    checks.check_estimator(regressor)


@pytest.mark.parametrize("model", [Forest(), Lagged(DAT(), target_lags=2)])
def test_a_progressive_score_is_that_of_run_with_the_weights_passed_on(model):
    rows, y = stream()
    w = np.arange(len(y)) % 3
    weighted = [(x, target, {"w": weight}) for x, target, weight in zip(rows, y, w, strict=True)]
    regressor, alone = Regressor(model), model.clone()
    evaluate.progressive_val_score(weighted, regressor, metrics.MAE())
    alone.learn(rows, y, w)
    assert fingerprint(regressor.model_) == fingerprint(alone)
    assert model.rows_seen == regressor.clone().model_.rows_seen == 0


def test_labels_may_be_delayed():
    rows, y = stream()
    found = evaluate.progressive_val_score(
        zip(rows, y, strict=True), Regressor(), metrics.MAE(), delay=10
    )
    model, errors = Forest(), []
    for row, x in enumerate(rows):
        if row >= 10:
            model.learn_one(rows[row - 10], y[row - 10])
        errors.append(abs(model.predict_one(x) - y[row]))
    assert found.get() == pytest.approx(np.mean(errors))


def test_it_ends_a_pipeline():
    rows, y = stream(1500)
    pipeline = preprocessing.StandardScaler() | Regressor()
    found = evaluate.progressive_val_score(zip(rows, y, strict=True), pipeline, metrics.R2())
    assert found.get() > 0.9
    pipeline.learn_many(pd.DataFrame(rows), pd.Series(y))
    assert np.mean((pipeline.predict_many(pd.DataFrame(rows)) - y) ** 2) < 0.1 * np.var(y)


def test_mini_batches_keep_their_library_and_index():
    rows, y = stream()
    frame, regressor = pd.DataFrame(rows, index=range(5, 405)), Regressor()
    regressor.learn_many(frame, pd.Series(y), w=pd.Series([2.0] * 400))
    assert regressor.predict_many(frame).index.equals(frame.index)
    found = regressor.predict_many(pl.DataFrame(rows))
    assert isinstance(found, pl.Series)
    assert_array_equal(found, [regressor.predict_one(x) for x in rows])


TEXTS, STARS = ["good food", "cold food", "good view", "cold room"], [5.0, 1.0, 4.0, 2.0]
needs_polars_in_river = pytest.mark.skipif(
    not hasattr(utils, "dataframe"), reason="this River takes only pandas"
)


@needs_polars_in_river
@pytest.mark.parametrize("kind", [feature_extraction.BagOfWords, feature_extraction.TFIDF])
@pytest.mark.parametrize("longest", [1, 2])
def test_words_learned_in_polars_batches_are_zero_where_they_are_absent(kind, longest):
    pipeline = kind(ngram_range=(1, longest)) | Regressor()
    for _ in range(2):
        pipeline.learn_many(pl.Series(TEXTS * 50), pl.Series(STARS * 50))
    assert_allclose([pipeline.predict_one(text) for text in TEXTS], STARS, atol=0.3)
    for library in pl, pd:
        assert_allclose(pipeline.predict_many(library.Series(TEXTS[1:3])), STARS[1:3], atol=0.3)


@needs_polars_in_river
def test_so_are_one_hot_columns():
    pipeline = preprocessing.OneHotEncoder(drop_zeros=True) | Regressor()
    pipeline.learn_many(pl.DataFrame({"text": TEXTS * 50}), pl.Series(STARS * 50))
    assert_allclose([pipeline.predict_one({"text": text}) for text in TEXTS], STARS, atol=0.3)


def test_other_absent_columns_and_explicit_gaps_stay_missing():
    X, y = curved()
    frame, regressor = pl.DataFrame({"a": X[:, 0] + 9, "flag": X[:, 2] > 0}), Regressor()
    regressor.learn_many(frame, y)
    assert regressor.predict_one({"flag": None}) == regressor.model_.predict_one({})


def test_an_array_with_zeros_is_learned_as_the_model_would_learn_it():
    X, y, regressor, alone = np.eye(3), [1, 2, 3], Regressor(DAT()), DAT()
    for _ in range(2):
        regressor.learn_many(X, y)
        alone.learn(X, y)
    assert regressor.predict_one([1, 0, 0]) == alone.predict_one([1, 0, 0])
