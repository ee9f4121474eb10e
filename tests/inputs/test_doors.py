"""One table gives the same predictions however it is passed."""

import datetime as dt
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from adaptree import DAT, Delayed, Lagged, PerKey, river, sklearn
from adaptree.cli.app import execute
from adaptree.inputs import sparse as blocks
from benchmarks.spark import local_spark, why_not
from tests.models import curved, fingerprint

ROWS = 150


def gappy(values, dtype=None, every=7):
    column = pd.Series(values, dtype=dtype)
    return column.mask(column.index % every == 3)


def cycle(*values):
    return [values[i * i % 11 % len(values)] for i in range(ROWS)]


X, Y = curved(ROWS)
MOMENTS = pd.date_range("2024-03-28 01:02:03.000004", periods=ROWS, freq="173min")
COLUMNS = {
    "float": gappy(X[:, 0]),
    "float32": gappy(X[:, 0], "float32"),
    "nullable float": gappy(X[:, 0], "Float64"),
    "integer": pd.Series(cycle(1, 5, -3)),
    "nullable integer": gappy(cycle(1, 5, -3), "Int64"),
    "arrow integer": gappy(cycle(1, 5, -3), "int32[pyarrow]"),
    "boolean": pd.Series(cycle(True, False)),
    "nullable boolean": gappy(cycle(True, False), "boolean"),
    "arrow boolean": gappy(cycle(True, False), "bool[pyarrow]"),
    "decimal": gappy(cycle(Decimal("0.10"), Decimal("7.35"))),
    "arrow decimal": gappy(
        cycle(Decimal("0.10"), Decimal("7.35")), pd.ArrowDtype(pa.decimal128(5, 2))
    ),
    "text": gappy(cycle("1", "1.0", "süd")),
    "arrow text": gappy(cycle("a", "b"), pd.ArrowDtype(pa.string())),
    "text category": gappy(cycle("a", "b", "c"), "category"),
    "integer category": gappy(cycle(10, 20, -30), "category"),
    "float category": gappy(cycle(10.0, 0.1, 2.5), "category"),
    "boolean category": gappy(cycle(True, False), "category"),
    "bins": gappy(pd.cut(X[:, 0], [-9, 0, 1, 9])),
    "moment": gappy(MOMENTS),
    "nanoseconds": gappy(MOMENTS.as_unit("ns") + pd.Timedelta(789)),
    "zoned moment": gappy(MOMENTS.tz_localize("UTC").tz_convert("Europe/Vienna")),
    "arrow moment": gappy(
        MOMENTS.tz_localize("Asia/Tokyo"),
        "timestamp[us, tz=Asia/Tokyo][pyarrow]",
    ),
    "date": gappy(MOMENTS.date),
    "arrow date": gappy(MOMENTS.date, "date32[pyarrow]"),
    "period": gappy(MOMENTS.to_period("D")),
    "time": gappy(MOMENTS.time),
    "duration": gappy(MOMENTS - MOMENTS[9]),
    "arrow duration": gappy(MOMENTS - MOMENTS[9], "duration[us][pyarrow]"),
}
FRAMES = {
    "columns": lambda frame: dict(frame.items()),
    "bare columns": lambda frame: {name: column.array for name, column in frame.items()},
    "arrow": pa.Table.from_pandas,
    "arrow arrays": lambda frame: {name: pa.array(column) for name, column in frame.items()},
    "polars": pl.from_pandas,
}
ROWS_OF = {
    "iloc": lambda frame: [frame.iloc[i] for i in range(len(frame))],
    "iterrows": lambda frame: [row for _, row in frame.iterrows()],
    "itertuples": lambda frame: list(frame.itertuples()),
    "to_dict": lambda frame: frame.to_dict("records"),
    "objects": lambda frame: [dict(zip(frame, row, strict=True)) for row in frame.to_numpy()],
    "scalars": lambda frame: [{n: frame[n].array[i] for n in frame} for i in range(len(frame))],
}


@pytest.fixture(params=COLUMNS)
def frame(request):
    return pd.DataFrame({"a": X[:, 2], "b": COLUMNS[request.param]})


@pytest.mark.parametrize("door", FRAMES)
def test_each_type_reads_the_same_in_every_frame(frame, door):
    if door == "polars" and frame["b"].dtype == "category" and "a" not in set(frame["b"]):
        pytest.skip("Polars has only categories of text")
    if door == "polars" and frame["b"].dtype == "period[D]" and not hasattr(pl, "Extension"):
        pytest.skip("this version of Polars cannot hold periods")
    model, other = DAT(), DAT()
    assert_array_equal(other.run(FRAMES[door](frame), Y), model.run(frame, Y))
    assert_array_equal(model.predict(FRAMES[door](frame)), model.predict(frame))


@pytest.mark.parametrize("door", ROWS_OF)
def test_each_type_reads_the_same_in_a_row_of_the_frame(frame, door):
    whole, model, rows = DAT(), DAT(), ROWS_OF[door](frame)
    expected = whole.run(frame, Y)
    model.learn(frame[:3], Y[:3])  # It has no gap, so its types may be narrower.
    for row, y, prediction in zip(rows[3:], Y[3:], expected[3:], strict=True):
        assert model.predict_one(row) == prediction
        model.learn_one(row, y)
    assert_array_equal(model.predict(rows), whole.predict(frame))


def test_a_period_is_the_date_on_which_it_starts():
    months = pd.period_range("2020-01", periods=ROWS, freq="M")
    assert_array_equal(DAT().run({"b": months}, Y), DAT().run({"b": months.to_timestamp()}, Y))


def test_an_enum_is_its_text():
    text = pl.DataFrame({"b": cycle("a", None, "c")})
    assert_array_equal(DAT().run(text.cast(pl.Enum(["c", "a"])), Y), DAT().run(text, Y))


@pytest.mark.parametrize(
    "wrap", [lambda m: m, lambda m: Lagged(m, input_lags=1), lambda m: Delayed(m, delay=2)]
)
def test_a_numbered_category_is_known_beside_a_gap_and_as_a_bare_number(wrap):
    ids = cycle(10, 20, 30)
    model = wrap(DAT())
    model.learn(pd.DataFrame({"id": pd.Categorical(ids)}), ids)
    found = model.predict(pd.DataFrame({"id": pd.Series([30, None]).astype("category")}))[0]
    assert found == model.predict_one({"id": 30}) == model.predict_one({"id": np.float32(30)})
    assert found > model.predict_one({"id": 40}) + 2 > model.predict_one({"id": 10}) + 4


def test_a_number_is_refused_where_it_cannot_be_a_label():
    model = DAT()
    model.learn(pd.DataFrame({"town": ["Graz"], "id": pd.Categorical([2**60])}), [1])
    with pytest.raises(ValueError, match="column 'town': it has held text"):
        model.predict_one({"town": 3})
    with pytest.raises(ValueError, match=r"column 'id'.*as text"):
        model.predict_one({"id": 2**60})


def test_named_tuples_are_sequences_to_a_new_model_and_refused_if_renamed():
    frame = pd.DataFrame(X, columns=["c", "b b", "a"])
    assert_array_equal(DAT().run(frame.itertuples(index=False), Y), DAT().run(X, Y))
    model = DAT()
    model.learn(frame, Y)
    with pytest.raises(ValueError, match="renamed"):
        model.predict_one(next(frame.itertuples()))


@pytest.fixture(scope="module")
def table():
    """Its columns are in the order of their names, as an array's are."""
    names = "float", "nullable integer", "boolean", "text category", "moment"
    table = pd.DataFrame({"abcde"[i]: COLUMNS[name] for i, name in enumerate(names)})
    return table.assign(d=table["d"].astype("str").where(table["d"].notna())), DAT().run(table, Y)


def test_the_table_as_an_array(table):
    assert_array_equal(DAT().run(table[0].to_numpy(), Y), table[1])


def test_the_table_through_the_adapters(table):
    frame, expected = table
    stream, batches, found = river.Regressor(DAT()), sklearn.Regressor(DAT()), []
    for row, y in zip(frame[:-1].to_dict("records"), Y, strict=False):
        found.append(stream.predict_one(row))
        stream.learn_one(row, y)
    assert_array_equal(found, expected[:-1])
    assert stream.predict_many(frame[-1:]).item() == expected[-1]
    assert batches.partial_fit(frame[:-1], Y[:-1]).predict(frame[-1:]) == expected[-1]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "jsonl"])
def test_the_table_as_a_file(table, suffix, tmp_path):
    frame, path, out = table[0].assign(y=Y), tmp_path / f"t.{suffix}", tmp_path / "out.csv"
    if suffix == "jsonl":
        rows = pl.from_pandas(frame).to_dicts()
        path.write_text("\n".join(json.dumps(row, default=dt.datetime.isoformat) for row in rows))
    else:
        getattr(frame, f"to_{suffix}")(path, index=False)
    assert not execute(
        ["run", str(path), "--target", "y", "--model", "dat", "--predictions", str(out)]
    )
    assert_allclose(pl.read_csv(out)["prediction"], table[1], rtol=1e-12)


@pytest.mark.skipif(why_not() is not None, reason=f"Spark {why_not()}")
@pytest.mark.slow
def test_the_table_through_spark(table, tmp_path):
    from adaptree import spark

    frame = pl.from_pandas(table[0].assign(y=Y, key=1, step=range(ROWS)))
    with local_spark(tmp_path) as session:
        session.conf.set("spark.sql.session.timeZone", "UTC")
        sent = session.createDataFrame(frame.to_arrow())
        found = spark.run(sent, DAT(), key="key", target="y", order_by="step")[0].toArrow()
    assert_array_equal(found.sort_by("step")["prediction"], table[1])


@pytest.mark.parametrize(
    "form", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array, sparse.dok_array]
)
def test_a_sparse_matrix_is_its_dense_form_a_block_at_a_time(form, monkeypatch):
    monkeypatch.setattr(blocks, "CELLS_PER_BLOCK", 100)
    dense, keys = np.where(X > 0.5, X, 0), cycle("p", "q")
    model = DAT()
    assert_array_equal(model.run(form(dense), Y), DAT().run(dense, Y))
    assert_array_equal(model.predict(form(dense)), model.predict(dense))
    assert model.predict_one(form(dense[1:2])) == model.predict_one(dense[1])
    assert_array_equal(*(PerKey(DAT()).run(keys, each, Y) for each in (form(dense), dense)))
    assert_array_equal(*(Lagged(DAT()).run(each, Y) for each in (form(dense), dense)))
    fits = (sklearn.Regressor(DAT()).fit(each, Y).predict(each) for each in (form(dense), dense))
    assert_array_equal(*fits)


def test_a_fault_in_a_late_block_names_its_row_and_changes_nothing(monkeypatch):
    monkeypatch.setattr(blocks, "CELLS_PER_BLOCK", 100)
    model, wild = DAT(bounds=(-9, 9)), X.copy()
    before, wild[140, 1] = fingerprint(model), np.inf
    with pytest.raises(ValueError, match="row 140, column 1: infinity"):
        model.learn(sparse.csr_array(wild), Y)
    with pytest.raises(ValueError, match="row 149: the target"):
        model.learn(sparse.csr_array(X), [*Y[:-1], 10])
    assert fingerprint(model) == before
