"""One row at a time takes a fast path, with the bits of the general one."""

import datetime as dt

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from adaptree import DAT, Delayed, Forest, Lagged, PerKey
from adaptree.base.model import Model
from adaptree.inputs.values import clock_seconds, seconds
from tests.inputs.test_inputs import mixed_rows
from tests.models import curved, fingerprint

MAKERS = {
    "forest": Forest,
    "dat": DAT,
    "lagged": lambda: Lagged(DAT(), target_lags=2),
    "far lags": lambda: Lagged(DAT(), target_lags=[1, 5], input_lags=[2]),
    "delayed": lambda: Delayed(Forest(), delay=3),
}


@pytest.mark.parametrize("absent", [False, True])
@pytest.mark.parametrize("name", MAKERS)
def test_mixed_rows_with_gaps_take_it_and_give_the_same_bits(name, absent, monkeypatch):
    rows, y = mixed_rows(240)  # A row at which a Forest grows takes the general path.
    if absent:
        rows = [{name: value for name, value in row.items() if value is not None} for row in rows]
    else:
        rows = [row | {"price": 1, "wait": 2.0, "day": row["when"]} for row in rows]
    whole, model, found = MAKERS[name](), MAKERS[name](), []
    expected = whole.run(rows, y)
    for place, (row, target) in enumerate(zip(rows, y, strict=True)):
        if place == 40:
            monkeypatch.delattr(Model, "advance")
        found.append(model.predict_one(row))
        model.learn_one(row, target)
    assert_array_equal(found, expected)
    assert fingerprint(model) == fingerprint(whole)


def test_every_model_gives_the_same_bits(make):
    (X, y), model, found = curved(100), make(), []
    for row, target in zip(X, y, strict=True):
        found.append(model.predict_one(row))
        model.learn_one(row, target)
    assert_array_equal(found, make().run(X, y))


def test_the_models_of_a_fleet_are_each_bound_to_their_own_arrays():
    rows, y = mixed_rows(600)
    keys, whole, fleet = [row % 3 for row in range(600)], PerKey(DAT()), PerKey(DAT())
    whole.learn(keys, rows, y)
    for key, row, target in zip(keys, rows, y, strict=True):
        fleet.learn_one(key, row, target)
    assert fingerprint(fleet) == fingerprint(whole)


@pytest.mark.parametrize(
    ("change", "y", "message"),
    [
        ({"a": np.inf}, 1, "column 'a': infinity"),
        ({"a": np.inf, "b": np.nan}, 1, "column 'a': infinity"),
        ({"a": np.inf, "b": -np.inf}, 1, "column 'a': infinity"),
        ({"a": "1"}, 1, "column 'a': it has held numbers"),
        ({"a": np.ones(1)}, 1, "column 'a': expected a number"),
        ({"town": 1.0}, 1, "column 'town': it has held text"),
        ({"when": dt.time(1)}, 1, "column 'when': it has held dates"),
        ({}, np.inf, "infinity"),
        ({}, np.nan, "target is missing"),
        ({}, 10**400, "infinity"),
    ],
)
def test_it_lets_no_bad_row_through(change, y, message):
    model, row = DAT(), {"a": 1.0, "b": 2, "town": "Graz", "when": dt.datetime(2024, 1, 1)}
    for target in range(60):
        model.learn_one(row, target)
    before = fingerprint(model)
    with pytest.raises(ValueError, match=message):
        model.learn_one(row | change, y)
    assert fingerprint(model) == before


BETWEEN = {
    "another row": lambda model, X, y: model.predict_one(X[0]),
    "many rows": lambda model, X, y: model.predict(X[:3]),
    "learning": lambda model, X, y: model.learn(X[:3], y[:3]),
    "one learned": lambda model, X, y: model.learn_one(X[1], y[1]),
    "the same, late": lambda model, X, y: model.predict_one(X[-1], delay=4),
    "the same, learned": lambda model, X, y: model.learn_one(X[-1], y[-1]),
    "a restore": lambda model, X, y: model.restore(model.snapshot()),
}


@pytest.mark.parametrize("between", BETWEEN)
def test_a_prediction_is_reused_only_while_it_holds(between):
    (X, y), models = curved(200), (Forest(), Forest())
    for model in models:
        model.learn(X, y)
        model.learn_one(X[0], y[0])
    models[0].predict_one(X[-1])
    for model in models:
        BETWEEN[between](model, X, y)
    models[0].learn_one(X[-1], 3.0)
    models[1].learn(X[-1:], [3.0])
    assert fingerprint(models[0]) == fingerprint(models[1])


def test_a_long_queue_slides_on_through_copies_and_batches():
    (X, y), model = curved(700), Delayed(delay=100)
    for row in range(700):
        if row % 250 == 249:
            model = model.spawn()
        model.learn_one(X[row], y[row]) if row % 300 else model.learn([X[row]], [y[row]])
    (whole := Delayed(delay=100)).learn(X, y)
    assert fingerprint(model) == fingerprint(whole)


def test_a_cell_that_changes_after_its_prediction_is_learned_as_it_now_is():
    models, cell = (Forest(), Forest()), np.array(1.0)
    for model in models:
        model.learn_one([0.0], 1.0)
    models[0].predict_one([cell])
    cell[...] = -2
    for model in models:
        model.learn_one([cell], 3.0)
    assert fingerprint(models[0]) == fingerprint(models[1])


def test_copies_of_a_signal_do_not_share_their_lags():
    (X, y), model = curved(30), Lagged(DAT(), target_lags=2, input_lags=1)
    model.learn(X, y)
    twin, before = model.spawn(), fingerprint(model)
    twin.learn_one(X[0], 5.0)
    assert fingerprint(model) == before != fingerprint(twin)


@given(st.datetimes())
def test_one_moment_has_the_seconds_that_it_has_in_an_array(moment):
    for each in moment, moment.replace(microsecond=0):
        assert clock_seconds(each) == seconds(np.array([each], "M8[us]"))[0]
