"""Sparse inputs, and gaps that are real."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from river import feature_extraction, preprocessing
from scipy import sparse

from adaptree import DAT, Forest, LinearFilter
from adaptree.river import Regressor
from tests.models import curved

ROWS = 5000


def late_error(predictions, y):
    return np.mean((predictions - y)[-1000:] ** 2) / y.var()


def counts_of_words(vocabulary, length):
    """The noise is 0.0016 of the target's variance."""
    random = np.random.default_rng(0)
    counts = random.multinomial(length, [1 / vocabulary] * vocabulary, ROWS).astype(float)
    y = counts @ random.normal(size=vocabulary)
    return counts, y + 0.04 * y.std() * random.normal(size=ROWS)


def as_texts(counts):
    return [" ".join(f"w{word} " * int(n) for word, n in enumerate(row) if n) for row in counts]


def through(pipeline, rows, y):
    predictions = []
    for x, target in zip(rows, y, strict=True):
        predictions.append(pipeline.predict_one(x))
        pipeline.learn_one(x, target)
    return np.array(predictions)


@pytest.mark.parametrize("model", [Forest, LinearFilter])
@pytest.mark.parametrize(("vocabulary", "length"), [(8, 8), (40, 5), (150, 6)])
def test_zeros_may_be_left_out(model, vocabulary, length):
    counts, y = counts_of_words(vocabulary, length)
    for X in np.where(counts > 0, counts, np.nan), sparse.csr_array(counts):
        assert late_error(model().run(X, y), y) < 0.004


@pytest.mark.parametrize("hashed", [False, True])
def test_rivers_bag_of_words(hashed):
    counts, y = counts_of_words(40, 5)
    words = feature_extraction.BagOfWords()
    words = words | preprocessing.FeatureHasher(seed=0) if hashed else words
    assert late_error(through(words | Regressor(), as_texts(counts), y), y) < 0.002


def test_rivers_batches_of_words_teach_what_its_rows_do():
    counts, y = counts_of_words(10, 8)
    texts = as_texts(counts[:300])
    batches, rows = (feature_extraction.BagOfWords() | Regressor(DAT()) for _ in range(2))
    batches.learn_many(pd.Series(texts), pd.Series(y[:300]))
    through(rows, texts, y[:300])
    assert_array_equal(batches.predict_many(pd.Series(texts)), list(map(rows.predict_one, texts)))


@pytest.mark.parametrize("levels", [2, 8])
def test_rivers_one_hot_inputs_can_change_a_slope(levels):
    random = np.random.default_rng(0)
    x, kind = random.normal(size=ROWS), random.integers(levels, size=ROWS)
    y = (kind - levels / 2 + 0.5) * x + kind % 2
    encoder, rows = preprocessing.OneHotEncoder(drop_zeros=True), []
    for value, level in zip(x, kind, strict=True):
        encoder.learn_one({"kind": level})
        rows.append({"x": value} | encoder.transform_one({"kind": level}))
    assert late_error(Forest().run(rows, y), y) < 0.01


@pytest.mark.parametrize("model", [Forest, LinearFilter])
@pytest.mark.parametrize("share", [0.05, 0.3, 0.8])
@pytest.mark.parametrize("centre", [0.5, 1000])
def test_random_gaps_are_as_good_as_the_mean(model, share, centre):
    random = np.random.default_rng(0)
    X = centre + random.uniform(-0.5, 0.5, (ROWS, 2))
    y, gaps = X.sum(axis=1) + 0.05 * random.normal(size=ROWS), random.random(ROWS) < share
    X[gaps, 1] = centre
    best = late_error(model().run(X, y), y)
    X[gaps, 1] = np.nan
    assert late_error(model().run(X, y), y) < 1.03 * best


@pytest.mark.parametrize("model", [Forest, DAT, LinearFilter])
def test_a_gap_can_be_a_signal(model):
    X, _ = curved(ROWS)
    gaps = np.random.default_rng(1).random(ROWS) < 0.2
    y = X[:, 0] + np.where(gaps, 3, X[:, 1])
    X[gaps, 1] = np.nan
    assert late_error(model().run(X + 50, y), y) < 0.01


def test_without_scaling_a_gap_is_exactly_zero():
    counts, y = counts_of_words(8, 3)
    counts[0] = 1
    model = DAT(learning_rate=0.001, scale=False)
    assert_array_equal(
        model.clone().run(np.where(counts > 0, counts, np.nan), y), model.run(counts, y)
    )
