"""The workers' part alone, which needs no Java, with chunks far smaller than Spark's."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from adaptree import DAT, Delayed, Forecaster, Forest, Lagged, PerKey
from adaptree.inputs.columns import Columns
from adaptree.inputs.kinds import NUMBER
from adaptree.storage.files import from_bytes
from tests.models import curved, fingerprint

pytest.importorskip("pyspark", reason="needs PySpark: python3 dev.py install spark")

import pyarrow as pa

from adaptree.spark import jobs, streams, worker

PLAN = worker.Plan(("order",), {"x": "x"}, np.empty(0), np.empty(0), ignore_case=True)
KEYS = np.repeat(["a", "b", "c", "d"], [70, 1, 9, 40])  # Two of them end where a batch does.
X, Y = curved(len(KEYS), inputs=1)
TABLE = pa.table({"key": KEYS, "order": range(len(KEYS)), "x": X[:, 0], "target": Y})


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(worker, "CHUNK_BYTES", 1)
    monkeypatch.setattr(streams, "PARCEL_BYTES", 100)


def through(work, *arguments, table):
    return pa.Table.from_batches(work(*arguments, iter(table.to_batches(10))))


@pytest.mark.parametrize("model", [DAT(), Lagged(DAT())])
def test_a_key_may_span_chunks(model):
    fleet = PerKey(model)
    found = through(worker.learn_partition, PLAN, model, True, table=TABLE)
    assert_array_equal(found["prediction"], fleet.run(KEYS, {"x": X[:, 0]}, Y))
    assert found["model"].drop_null().to_pylist() == list(map(fingerprint, fleet.values()))

    models = pa.table({"key": list(fleet), "model": found["model"].drop_null()})
    both = pa.concat_tables([models, TABLE.drop_columns("target")], promote_options="default")
    found = through(worker.predict_partition, PLAN, from_bytes, table=both.sort_by("key"))
    assert_array_equal(found["prediction"], fleet.predict(KEYS, {"x": X[:, 0]}))


def test_a_refused_target_keeps_its_place_among_the_lags():
    model, y = Lagged(DAT(bounds=(-50, 50))), np.where(np.arange(70) == 30, 99, Y[:70])
    table = TABLE[:70].set_column(3, "target", pa.array(y))
    found = through(worker.learn_partition, PLAN, model, False, table=table)
    assert np.flatnonzero(found["problem"].is_valid()).tolist() == [30]
    x, good = X[:70, 0].copy(), y < 50
    x[30] = y[30] = np.nan
    assert_array_equal(found["prediction"].drop_null(), model.run({"x": x}, y, good)[good])


def test_parcels_are_small_and_hold_one_key_each():
    mixed = TABLE.take(np.random.default_rng(0).permutation(len(TABLE)))
    packed = pa.Table.from_batches(streams.pack_rows(iter(mixed.to_batches())))
    parts = [through(streams.unpack_rows, table=packed[i : i + 1]) for i in range(len(packed))]
    assert [set(part["key"].to_pylist()) for part in parts] == [{k.as_py()} for k in packed["key"]]
    assert max(map(len, parts)) == 4
    assert pa.concat_tables(parts).sort_by("order") == TABLE


def test_equal_rows_that_tie_come_in_no_runs_however_they_are_cut():
    random = np.random.default_rng(0)
    day, y = np.arange(2000) // 205, random.integers(2, size=2000)
    columns = {"key": day // 5, "order": day, "tie": 2 * day + y, "x": y, "target": 1.0 * y}
    table, plan = pa.table(columns).sort_by("tie"), PLAN._replace(carried=("order", "x"))
    found = through(worker.learn_partition, plan, DAT(), False, table=table)
    assert found.select(plan.carried) == worker.shuffle_ties(table).select(plan.carried)
    assert_array_equal(found["order"], day)
    assert 0.45 < np.mean(np.diff(found["x"]) != 0) < 0.55


@pytest.mark.slow
@pytest.mark.parametrize("model", [Forest(), Lagged(), Delayed(DAT(), delay=50_000)], ids=repr)
def test_no_state_outgrows_the_size_by_which_batches_are_limited(model):
    limit = jobs._largest_state(model, Columns((0, 1, 2), (NUMBER,) * 3))
    X, y = curved(300_000)
    model.learn(X, y)
    assert limit / 2 < len(fingerprint(model)) < 1.01 * limit


def test_nor_does_a_forecaster():
    model, hours = Forecaster(horizon=5), np.arange(6000)
    limit = jobs._largest_state(model, Columns((), ()))
    model.learn(None, np.sin(hours / 4), time=hours.astype("M8[h]"))
    assert limit / 2 < len(fingerprint(model)) < 1.01 * limit
