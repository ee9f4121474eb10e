"""One row at a time takes a fast path, with the bits of the general one."""

import datetime as dt

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from adaptree import DAT, Delayed, Forest, Lagged, PerKey
from adaptree.base.model import Model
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
    rows, y = mixed_rows(300)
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
