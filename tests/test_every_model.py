"""What holds for every model."""

import copy
import datetime as dt
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import adaptree
from tests.models import curved, fingerprint

ROWS = 120
seeds = st.integers(0, 2**16)


def untidy(seed):
    """Named rows with gaps, a category and late columns; targets with gaps; weights with zeros."""
    X, y = curved(ROWS, seed=seed)
    random = np.random.default_rng(seed)
    rows = [{"b": b, "a": a, "kind": "xyz"[int(c) % 3], "late": c} for a, b, c in X.tolist()]
    for name in "a", "kind", "late":
        for row in rows[: random.integers(ROWS // 2)]:
            del row[name]
    for row in random.choice(rows, 10):
        row["b"] = None
    y[random.random(ROWS) < 0.1] = np.nan
    return rows, y, random.choice([0, 0.5, 1, 1, 2], ROWS)


def trained(make):
    model = make()
    model.learn(*curved())
    return model


@given(seed=seeds, cuts=st.lists(st.integers(0, ROWS), max_size=6))
def test_any_cutting_into_calls_gives_the_same_bits(make, seed, cuts):
    rows, y, w = untidy(seed)
    whole, pieces = make(), make()
    expected = whole.run(rows, y, w)
    edges = [0, *sorted(cuts), ROWS]
    found = [pieces.run(rows[part], y[part], w[part]) for part in map(slice, edges, edges[1:])]
    assert_array_equal(np.concatenate(found), expected)
    assert fingerprint(pieces) == fingerprint(whole)


@given(seed=seeds)
def test_one_row_at_a_time_gives_the_same_bits(make, seed):
    rows, y, w = untidy(seed)
    model, found = make(), []
    for row, target, weight in zip(rows, y, w, strict=True):
        found.append(model.predict_one(row))
        if not np.isnan(target):
            model.learn_one(row, target, weight)
    assert_array_equal(found, make().run(rows, y, w))


@given(seed=seeds)
def test_predicting_changes_nothing(make, seed):
    rows, y, w = untidy(seed)
    model, undisturbed = make(), make()
    for part in slice(40), slice(40, None):
        before = fingerprint(model)
        model.predict(rows)
        model.predict_one({"never seen": "text", "a": 1e30})
        model.predict_interval(rows)
        model.importance()
        assert fingerprint(model) == before
        assert_array_equal(*(m.run(rows[part], y[part], w[part]) for m in (model, undisturbed)))


@given(seed=seeds)
def test_a_weight_of_zero_changes_nothing(make, seed):
    rows, y, w = untidy(seed)
    model, without = make(), make()
    model.learn(rows, y, w)
    model.learn_one({"new": 1e9}, -1e9, w=0)
    without.learn([row for row, weight in zip(rows, w, strict=True) if weight], y[w > 0], w[w > 0])
    assert fingerprint(model) == fingerprint(without)


@given(row=st.integers(0, 19), fault=st.sampled_from(["input", "target", "weight", "text"]))
def test_a_refused_batch_names_its_row_and_changes_nothing(make, row, fault):
    model = trained(make)
    before = fingerprint(model)
    X, y = (values.tolist() for values in curved(20, seed=1))
    w = [1.0] * 20
    if fault in ("input", "text"):
        X[row][1] = -np.inf if fault == "input" else "oops"
    else:
        (y if fault == "target" else w)[row] = np.inf
    with pytest.raises(ValueError, match=r"row \d" if fault == "text" else f"row {row}\\b"):
        model.run(X, y, w)
    with pytest.raises(ValueError, match="column 1" if fault in ("input", "text") else fault):
        model.learn_one(X[row], y[row], w[row])
    assert fingerprint(model) == before


@pytest.mark.parametrize("how", ["file", "pickle", "deepcopy"])
@pytest.mark.parametrize("stop", [0, 30, 90])
def test_a_copy_goes_on_bit_for_bit(make, how, stop, tmp_path):
    rows, y, w = untidy(0)
    model = make()
    model.learn(rows[:stop], y[:stop], w[:stop])
    if how == "file":
        model.save(tmp_path / "model")
        twin = adaptree.load(tmp_path / "model")
    else:
        twin = pickle.loads(pickle.dumps(model)) if how == "pickle" else copy.deepcopy(model)
    assert_array_equal(*(m.run_interval(rows[stop:], y[stop:], w[stop:]) for m in (model, twin)))
    assert fingerprint(twin) == fingerprint(model)


def test_it_predicts_zero_before_learning(make):
    assert make().predict_one({"a": 3.0, "when": dt.date(2020, 1, 1)}) == 0
    assert_array_equal(make().predict(np.ones((2, 5))), [0, 0])


def test_without_scaling_the_errors_sizes_stay_finite(make):
    (model := make().clone(scale=False)).learn(*curved(5))
    assert np.isfinite(model.snapshot().arrays["stream.errors"]).all()


def test_it_learns(make):
    X, y = curved(6000)
    errors = make().run(X, y) - y
    assert np.mean(errors[-1000:] ** 2) < 0.4 * y.var()


def test_it_learns_the_level_with_no_inputs(make):
    y = 50 + np.random.default_rng(0).normal(size=500)
    assert make().run([{}] * 500, y)[-1] == pytest.approx(50, abs=1)


def test_the_units_do_not_matter(make):
    X, y = curved(3000)
    plain = np.mean((make().run(X, y) - y)[100:] ** 2)
    found = make().run(X * [1e-3, 1, 1e6] + [0, 1e9, 0], 1e6 * y + 1e9)
    assert np.mean(((found - 1e9) / 1e6 - y)[100:] ** 2) == pytest.approx(plain, rel=0.05)


@pytest.mark.parametrize("wild", [1e20, -1e200, 1.7e308])
@pytest.mark.parametrize("row", [0, 1, 10, 1500])
@pytest.mark.parametrize("place", ["input", "target"])
def test_one_wild_value_does_no_lasting_harm(make, wild, row, place):
    X, y = curved(row + 2000, noise=0.3)
    clean = np.mean((make().run(X, y) - y)[-1000:] ** 2)
    (X[:, 0] if place == "input" else y)[row] = wild
    predictions = make().run(X, y)
    assert np.isfinite(predictions).all()
    assert np.mean((predictions - y)[-1000:] ** 2) < 1.5 * clean


def test_read_only_and_strided_arrays_are_taken(make):
    X, y = curved()
    expected = make().run(X, y)
    X.flags.writeable = y.flags.writeable = False
    assert_array_equal(make().run(X, y), expected)
    assert_array_equal(make().run(np.asfortranarray(X), np.repeat(y, 2)[::2]), expected)


def test_threads_take_turns(make):
    X, y = curved(500)
    shared, alone = make(), make()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: shared.learn(X, y), range(8)))
    alone.learn(np.tile(X, (8, 1)), np.tile(y, 8))
    assert fingerprint(shared) == fingerprint(alone)


def test_too_many_inputs_are_refused(make):
    model = make()
    with pytest.raises(ValueError, match="at most"):
        model.learn(np.ones((2, model._max_inputs + 1)), [1, 2])
    assert model.columns == {}
