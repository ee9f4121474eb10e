"""Lags that are given as lists."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from adaptree import DAT, DFT, DivergenceError, Lagged
from adaptree.inputs.columns import Columns
from adaptree.inputs.kinds import NUMBER
from tests.lagged.test_lagged import plant
from tests.models import fingerprint

LISTS = [([1, 2, 7, 30], [5]), ([4, 9], []), ([1, 3], [1, 12])]


def gappy():
    u, y = plant(300)
    y[[40, 41, 42, 100, 107]] = y[250:] = np.nan
    return u, y


def by_hand(target_lags, input_lags, u, y):
    """A plain model, given each row's lags. A missing target gives way to its prediction."""
    model, past, predictions = DAT(), y.copy(), []
    sources = [(past, lag) for lag in target_lags] + [(u, lag) for lag in [0, *input_lags]]
    model.widen(Columns(tuple(range(len(sources))), (NUMBER,) * len(sources)))
    for t in range(len(y)):
        row = [values[t - lag] if t >= lag else np.nan for values, lag in sources]
        predictions.append(model.run([row], [y[t]])[0])
        past[t] = predictions[-1] if np.isnan(y[t]) else y[t]
    return predictions


@pytest.mark.parametrize(("target_lags", "input_lags"), LISTS)
def test_the_model_sees_just_those_lags_however_the_rows_are_cut(target_lags, input_lags):
    (u, y), found = gappy(), []
    signal = Lagged(DAT(), target_lags=target_lags, input_lags=input_lags)
    for part in slice(3), slice(3, 41), slice(41, 250):
        found.append(signal.run(u[part], y[part]))
        signal = pickle.loads(pickle.dumps(signal))
    found.append(signal.forecast(X=u[250:]))
    assert_array_equal(np.concatenate(found), by_hand(target_lags, input_lags, u, y))
    assert signal.local_model(u[250]).prediction == found[-1][0]


def test_a_full_list_is_the_same_as_its_length():
    listed = Lagged(DAT(), target_lags=np.array([3, 1, 2, 2]), input_lags=range(3))
    counted = Lagged(DAT(), target_lags=3, input_lags=2)
    assert_array_equal(listed.run(*gappy()), counted.run(*gappy()))
    assert (listed.target_lags, listed.input_lags) == ((1, 2, 3), (1, 2))
    assert listed.inputs == counted.inputs


def test_a_divergence_names_its_row_and_changes_nothing():
    signal = Lagged(DFT(learning_rate=0.001, scale=False), target_lags=[1, 3])
    (u, y), before = gappy(), fingerprint(signal)
    u[200:] *= 1e9
    with pytest.raises(DivergenceError, match=r"row 20\d"):
        signal.learn(u, y)
    assert fingerprint(signal) == before


@pytest.mark.parametrize("lags", [[0, 1], [1.5], [10_001], [[1]], "12"])
def test_a_bad_list_is_refused(lags):
    with pytest.raises(ValueError, match="target_lags"):
        Lagged(target_lags=lags)
