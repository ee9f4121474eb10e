import copy
import datetime as dt
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import adaptree
from adaptree import DAT, Forest, Lagged, PerKey
from adaptree.base.wrapper import Wrapper
from adaptree.storage import files
from adaptree.wrappers import per_key
from tests.models import curved, fingerprint

ROWS = 200
seeds = st.integers(0, 2**16)


@pytest.fixture(autouse=True, scope="module")
def crowded():
    """Small batches use threads too."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(per_key, "THREADED_ROWS", 0)
        patch.setattr(per_key, "THREADED_ROWS_PER_KEY", 0)
        yield


MEMBERS = {
    "forest": Forest,
    "given rate": lambda: DAT(learning_rate=0.001),
    "lagged": lambda: Lagged(DAT(), target_lags=2, input_lags=1),
}


@pytest.fixture(params=MEMBERS, scope="module")
def make_member(request):
    return MEMBERS[request.param]


def untidy(seed):
    """Interleaved keys, whose rows have gaps, a category and a column that only some keys have."""
    X, y = curved(ROWS, seed=seed)
    random = np.random.default_rng(seed)
    keys = [("a", "b", "7", 7, -1, "é")[i] for i in random.integers(6, size=ROWS)]
    rows = [{"b": b, "a": a, "kind": "xyz"[int(c) % 3]} for a, b, c in X.tolist()]
    for key, row in zip(keys, rows, strict=True):
        row["b"] = None if random.random() < 0.2 else row["b"]
        row.update({"own": row["a"] ** 2} if key == "a" else {})
    y[random.random(ROWS) < 0.1] = np.nan
    return keys, rows, y, random.choice([0, 0.5, 1, 1, 2], ROWS)


@given(seed=seeds, cuts=st.lists(st.integers(0, ROWS), max_size=3), threads=st.integers(1, 4))
def test_each_key_is_a_separate_model_bit_for_bit(make_member, seed, cuts, threads):
    keys, rows, y, w = untidy(seed)
    fleet = PerKey(make_member(), threads=threads)
    edges = [0, *sorted(cuts), ROWS]
    parts = map(slice, edges, edges[1:])
    found = np.hstack([fleet.run_interval(keys[p], rows[p], y[p], w[p]) for p in parts])
    predictions, bounds = fleet.predict(keys, rows), np.array(fleet.predict_interval(keys, rows))
    assert list(fleet) == list(dict.fromkeys(keys))
    for key, member in fleet.items():
        own = [row for row in range(ROWS) if keys[row] == key]
        alone, X = make_member(), [rows[row] for row in own]
        assert_array_equal(found[:, own], alone.run_interval(X, y[own], w[own]))
        assert_array_equal(predictions[own], alone.predict(X))
        assert_array_equal(bounds[:, own], alone.predict_interval(X))
        assert fingerprint(member) == fingerprint(alone)
    assert fleet.rows_seen == np.sum(~np.isnan(y) & (w > 0))
    assert fleet.rows_skipped == np.sum(np.isnan(y) & (w > 0))


def test_one_row_at_a_time_gives_the_same_bits(make_member):
    keys, rows, y, w = untidy(0)
    y = np.nan_to_num(y)
    fleet, whole, found = PerKey(make_member()), PerKey(make_member()), []
    for key, row, target, weight in zip(keys, rows, y, w, strict=True):
        found.append(fleet.predict_one(key, row))
        fleet.learn_one(key, row, target, weight)
    assert_array_equal(found, whole.run(keys, rows, y, w))
    assert fingerprint(fleet) == fingerprint(whole)


def test_signals_need_no_inputs():
    waves = np.sin(np.arange(200)[:, None] / [2, 3])
    fleet, alone = PerKey(Lagged(DAT(), target_lags=2)), Lagged(DAT(), target_lags=2)
    fleet.learn(["fast", "slow"] * 200, None, waves.ravel())
    alone.learn(None, waves[:, 1])
    assert_array_equal(fleet["slow"].forecast(steps=5), alone.forecast(steps=5))
    assert_array_equal(fleet.predict(["slow"] * 5, None), alone.forecast(steps=5))


def test_an_unknown_key_creates_nothing():
    fleet = PerKey(DAT())
    assert fleet.predict(["new"], [[1.0]]) == fleet.predict_one("new", [1.0]) == 0
    assert_array_equal(fleet.predict_interval(["new"], [[1.0]]), [[-np.inf], [np.inf]])
    assert "new" not in fleet
    with pytest.raises(KeyError):
        fleet["new"]
    assert len(fleet) == 0


def test_keys_start_from_a_model_that_has_learned(make):
    model, (X, y) = make(), curved()
    model.learn({"a": X[:, 0]}, y)
    fleet, X = PerKey(model), {"a": X[:, 0], "new": X[:, 2]}
    assert_array_equal(fleet.predict([1] * len(y), X), model.predict(X))
    assert_array_equal(fleet.run([1] * len(y), X, -y), model.run(X, -y))
    assert fleet.model.rows_seen == len(y)
    assert fleet.clone().model.rows_seen == len(fleet.clone()) == 0


def test_a_dropped_key_starts_afresh():
    fleet = PerKey(DAT())
    fleet.learn([1, 2], [[0.0], [0.0]], [5, 6])
    del fleet[1]
    assert list(fleet) == [2]
    assert_array_equal(fleet.run([1, 2], [[0.0], [0.0]], [5, 6]), [0, 6])


@pytest.mark.parametrize("form", [list, tuple, iter, np.array, pd.Series, pl.Series, pa.array])
@pytest.mark.parametrize("names", [["b", "a", "c"], [2, 0, 1], [2**60, -5, 2**60 + 1], [2.0, 0, 1]])
def test_keys_may_come_in_any_form(form, names):
    X, y = curved(30)
    fleet = PerKey(DAT())
    found = fleet.run(form(names * 10), X, y)
    assert_array_equal(found, PerKey(DAT()).run([0, 1, 2] * 10, X, y))
    assert list(fleet) == names
    assert {type(key) for key in fleet} <= {str, int}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["a", None, "b"], "row 1: the key is missing"),
        (pd.Series([1, 2, None], dtype="Int64"), "row 2: the key is missing"),
        (pl.Series([1, None, 2]), "row 1: the key is missing"),
        (np.array([1, np.nan, 2]), "row 1: the key is missing"),
        ([1, 1.5, 2], "row 1: a key must be"),
        ([1, 2, [3]], "row 2: a key must be"),
        ([dt.date(2024, 1, 1)] * 3, "row 0: a key must be"),
        (np.zeros(3, "M8[ns]"), "row 0: a key must be"),
        (np.zeros(3, "m8[ns]"), "row 0: a key must be"),
        ("abc", "one key for each row"),
        (np.zeros((3, 1)), "one key for each row"),
        (pl.DataFrame({"key": [1, 2, 3]}), "one key for each row"),
        ([1, 2], "3 rows but 2 keys"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        PerKey(DAT()).learn(keys, *curved(3))


def test_the_limit_on_keys_refuses_and_can_be_raised():
    fleet = PerKey(DAT(), max_keys=2)
    with pytest.raises(ValueError, match=r"row 3: the key 'c' .* max_keys=2"):
        fleet.learn(list("abac"), *curved(4))
    assert len(fleet) == 0
    fleet.learn(list("abab"), *curved(4))
    with pytest.raises(ValueError, match="max_keys=2"):
        fleet.learn_one("c", [1, 2, 3], 1)
    fleet.max_keys, fleet.threads = 3, 1
    fleet.learn_one("c", [1, 2, 3], 1)
    assert fleet.options == {"threads": 1, "max_keys": 3}
    with pytest.raises(ValueError, match="threads"):
        fleet.threads = 0


@pytest.mark.parametrize("threads", [1, 3])
def test_a_refused_batch_names_the_callers_row_and_changes_nothing(make_member, threads):
    fleet = PerKey(make_member(), threads=threads)
    fleet.learn(["text"], {"a": ["word"]}, [1])
    fleet.learn(["numbers", "other"], [{"a": 1.0}, {"b": 1.0}], [1, 2])
    before = fingerprint(fleet)
    keys = ["numbers", "new", "text", "other", "text"]
    with pytest.raises(ValueError, match="row 4, column 'a': for the key 'text', it has held text"):
        fleet.learn(keys, {"a": [1, 2, None, 4, 5]}, range(5))
    with pytest.raises(ValueError, match="by name"):
        fleet.learn_one("other", [1.0], 1)
    assert fingerprint(fleet) == before


@pytest.mark.parametrize("wrap", [lambda model: model, Lagged])
def test_the_earliest_divergence_is_reported_and_changes_nothing(wrap):
    X, y = curved(300)
    keys = np.arange(300) % 3
    fleet = PerKey(wrap(DAT(learning_rate=0.01, scale=False)), threads=2)
    fleet.learn(keys, X, y)
    before, alone = fingerprint(fleet), copy.deepcopy(fleet[2])
    X[2::3] *= 1e3
    X[150::3] *= 1e3
    with pytest.raises(adaptree.DivergenceError) as own:
        alone.learn(X[2::3], y[2::3])
    with pytest.raises(adaptree.DivergenceError, match="key 2") as found:
        fleet.learn(keys, X, y)
    assert found.value.row == 2 + 3 * own.value.row
    assert fingerprint(fleet) == before


@pytest.mark.parametrize("how", ["file", "pickle", "deepcopy"])
@pytest.mark.parametrize("stop", [0, 8, 100])
def test_a_copy_goes_on_bit_for_bit(make_member, how, stop, tmp_path):
    columns = untidy(0)
    fleet = PerKey(make_member(), threads=2, max_keys=9)
    fleet.learn(*(column[:stop] for column in columns))
    if how == "file":
        fleet.save(tmp_path / "fleet")
        twin = adaptree.load(tmp_path / "fleet")
    else:
        twin = pickle.loads(pickle.dumps(fleet)) if how == "pickle" else copy.deepcopy(fleet)
    assert_array_equal(*(f.run(*(column[stop:] for column in columns)) for f in (fleet, twin)))
    assert fingerprint(twin) == fingerprint(fleet)


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("stacks", lambda array: array[:2]),
        ("0/stream.scales", lambda array: array[:2]),
        ("0/model.counts", lambda array: array - [9, 0, 0, 0, 0, 0]),
        ("0/stream.scales", lambda array: array[..., :2].copy()),
        ("0/model.slots", lambda array: array + 1000),
    ],
)
def test_a_file_whose_parts_do_not_fit_is_refused(name, spoil, tmp_path, monkeypatch):
    fleet = PerKey(Forest())
    fleet.learn([1, 2, 3], *curved(3))
    snapshot = fleet.snapshot()
    snapshot.arrays[name] = spoil(snapshot.arrays[name])
    monkeypatch.setattr(fleet, "snapshot", lambda: snapshot)
    (tmp_path / "fleet").write_bytes(files.to_bytes(fleet))
    with pytest.raises(ValueError, match="cannot be loaded"):
        adaptree.load(tmp_path / "fleet")


def test_threads_take_turns_at_the_fleet_and_at_its_models(make):
    X, y = curved(1000)
    fleet, alone = PerKey(make(), threads=2), make()
    every_key = np.repeat(np.arange(4), 1000), np.tile(X, (4, 1)), np.tile(y, 4)
    fleet.learn(*every_key)
    with ThreadPoolExecutor(4) as pool:
        jobs = [pool.submit(fleet.learn, *every_key) for _ in range(2)]
        jobs += [pool.submit(fleet[key].learn, X, y) for key in [0, 2, 1, 3] * 2]
    assert all(job.result() is None for job in jobs)
    alone.learn(np.tile(X, (5, 1)), np.tile(y, 5))
    assert {fingerprint(model) for model in fleet.values()} == {fingerprint(alone)}


MISSED = pytest.mark.xfail(strict=True, reason="its quantiles and gaps take it past 10 kB")


@pytest.mark.parametrize("limit", [12_500, pytest.param(10_000, marks=MISSED)])
def test_a_dat_of_eight_inputs_is_small(limit):
    X, y = curved(2000, inputs=8)
    fleet = PerKey(DAT())
    fleet.learn_one(0, X[0], y[0])
    tracemalloc.start()
    fleet.learn(np.arange(2000) % 500, X, y)
    size = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert size / 500 < limit


class Growing(Wrapper):
    """Its description stays the same while an array gets longer."""

    def __init__(self, model):
        super().__init__(model.clone())

    def snapshot(self):
        snapshot = super().snapshot()
        snapshot.arrays["rows"] = np.arange(self.rows_seen)
        return snapshot

    def restore(self, snapshot):
        super().restore(snapshot)
        assert_array_equal(snapshot.arrays["rows"], np.arange(self.rows_seen))


def test_members_may_differ_in_the_shapes_of_their_arrays():
    fleet = PerKey(Growing(DAT()))
    fleet.learn(list("abbcddeee"), *curved(9))
    assert len(fleet.snapshot().description["stacks"]) == 3
    assert fingerprint(pickle.loads(pickle.dumps(fleet))) == fingerprint(fleet)


@pytest.mark.parametrize("wrap", [lambda model: model, Lagged])
@pytest.mark.parametrize("names", ["abc", None])
def test_no_model_is_copied_for_columns_that_its_own_rows_leave_empty(wrap, names, monkeypatch):
    X = np.array([[1, np.nan, np.nan], [2, 3, np.nan]])
    fleet, X = PerKey(wrap(DAT())), pd.DataFrame(X, columns=list(names)) if names else X
    fleet.learn([0, 1], X, [1, 2])
    copied, snapshot = [], DAT.snapshot
    monkeypatch.setattr(DAT, "snapshot", lambda model: copied.append(model) or snapshot(model))
    fleet.learn([0, 1], X, [1, 2])
    assert not copied
    fleet.learn([1, 0], X, [1, 2])  # A column joins the key 0.
    assert len(copied) == 1
