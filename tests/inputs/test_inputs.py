"""Values as people have them."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from adaptree import DAT, Forest
from adaptree.engine import encoding
from tests.models import curved, fingerprint

START = dt.datetime(2021, 3, 1)


def mixed_rows(count=200):
    X, y = curved(count)
    rows = [
        {
            "size": a if i % 7 else None,
            "count": int(3 * c),
            "shop": ["north", "süd", None][i % 3],
            "open": b > 0 if i % 11 else None,
            "when": START + dt.timedelta(minutes=97 * i) if i % 13 else None,
            "day": START.date() + dt.timedelta(days=i) if i % 5 else None,
            "clock": dt.time(i % 24, 30),
            "wait": dt.timedelta(seconds=i % 9),
            "price": Decimal(i % 4) / 4,
        }
        for i, (a, b, c) in enumerate(X.tolist())
    ]
    return rows, y


CONTAINERS = {
    "pandas": pd.DataFrame,
    "pandas, nullable": lambda rows: pd.DataFrame(rows).convert_dtypes(),
    "pandas, categorical": lambda rows: pd.DataFrame(rows).astype({"shop": "category"}),
    "polars": pl.DataFrame,
    "polars, categorical": lambda rows: pl.DataFrame(rows).cast({"shop": pl.Categorical}),
    "arrow": pa.Table.from_pylist,
    "arrow batch": pa.RecordBatch.from_pylist,
    "columns": lambda rows: {name: [row[name] for row in rows] for name in rows[0]},
    "reversed": lambda rows: [dict(reversed(row.items())) for row in rows],
    "absent": lambda rows: [{k: v for k, v in row.items() if v is not None} for row in rows],
    "nan": lambda rows: [{k: np.nan if v is None else v for k, v in r.items()} for r in rows],
    "generator": iter,
}


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
def test_every_container_gives_the_same_bits(container):
    rows, y = mixed_rows()
    assert_array_equal(DAT().run(container(rows), y), DAT().run(rows, y))


@pytest.mark.parametrize(
    "container", [list, pd.Series, pl.Series, pa.array, pd.DataFrame, lambda y: y[:, None]]
)
def test_every_container_of_targets_gives_the_same_bits(container):
    X, y = curved()
    y[5] = np.nan
    assert_array_equal(DAT().run(X, container(y)), DAT().run(X, y))


@pytest.mark.parametrize("form", [list, tuple, np.array, pd.Series, lambda x: dict(enumerate(x))])
def test_every_form_of_one_row_gives_the_same_bits(form):
    X, y = curved()
    X[0, 0] = X[9, 1] = np.nan
    model = DAT()
    model.learn(X[:1], y[:1])
    for row, target in zip(X[1:], y[1:], strict=True):
        model.learn_one(form(row), target)
    whole = DAT()
    whole.learn(X, y)
    assert fingerprint(model) == fingerprint(whole)


def test_a_column_that_joins_has_no_say_in_that_rows_prediction():
    rows, y = [{"a": 1.0}, {"a": 2.0}, {"a": 1.5, "b": -9.0}], [1.0, 2.0, 3.0]
    model = DAT(scale=False)
    model.learn(rows[:2], y[:2])
    assert DAT(scale=False).run(rows, y)[2] == model.predict_one(rows[2])


def test_a_zoned_time_counts_on_its_own_clock():
    rows, y = mixed_rows()
    plain = pd.DataFrame(rows)[["when"]]
    zoned = plain.assign(when=plain["when"].dt.tz_localize("Asia/Tokyo"))
    expected = DAT().run(plain, y)
    for form in zoned, pl.from_pandas(zoned), zoned.to_dict("records"):
        assert_array_equal(DAT().run(form, y), expected)


def test_a_moment_gives_its_hour_weekday_and_season():
    model = DAT(scale=False)
    model.learn_one({"when": dt.datetime(1969, 12, 28, 18)}, 1.0)  # A Sunday, before the epoch.
    parts = dict(zip(model.inputs, model._engine.loop.raw[1:], strict=False))
    assert (parts["when: hour"], parts["when: weekday"]) == (18, 6)
    assert_allclose([parts["when: day sine"], parts["when: year cosine"]], [-1, 1], atol=0.01)


def test_it_learns_from_the_time_of_day_and_the_weekday():
    hours = np.random.default_rng(0).integers(0, 24 * 700, 4000)
    moments = [START + dt.timedelta(hours=int(hour)) for hour in hours]
    y = np.array([float(9 <= m.hour < 17 and m.weekday() < 5) for m in moments])
    errors = Forest().run({"when": moments}, y) - y
    assert np.mean(errors[-1000:] ** 2) < 0.1 * y.var()


def test_categories_are_learned_also_where_they_only_change_a_slope():
    X, _ = curved(4000)
    random = np.random.default_rng(1)
    shops, signs = random.integers(0, 50, 4000), random.integers(0, 2, 4000)
    y = random.normal(size=50)[shops] + X[:, 0] * (2 * signs - 1)
    columns = {"x": X[:, 0], "shop": shops.astype(str), "sign": signs.astype(str)}
    model = Forest()
    assert np.mean((model.run(columns, y) - y)[-1000:] ** 2) < 0.05 * y.var()
    assert abs(model.predict_one({"x": 0.0, "shop": "never seen", "sign": "0"})) < 1


def test_distinct_ids_take_bounded_memory_and_leak_nothing():
    count = 10 * encoding.BUCKETS * encoding.BUCKET_SIZE
    y = np.random.default_rng(0).normal(size=count)
    ids = [f"id{i}" if i % 50 else "regular" for i in range(count)]
    y[::50] += 10
    model = Forest(memory=512)
    model.learn({"id": ids[:9]}, y[:9])
    size = len(fingerprint(model))
    errors = model.run({"id": ids}, y) - y
    assert len(fingerprint(model)) == size
    assert 0.97 < np.mean(errors[count // 2 :] ** 2) < 1.3  # The noise, and no less.


def test_an_input_may_come_late_and_vanish():
    X, y = curved(4500)
    rows = [{"a": a, "c": c} for a, _, c in X.tolist()]
    for row in rows[:1500] + rows[3000:]:
        del row["a"]
    squares = (Forest().run(rows, y) - y) ** 2
    assert squares[2500:3000].mean() < 0.03
    assert squares[3000:].mean() < 1.2  # The variance of what is no longer seen is 1.


def test_a_row_with_no_target_is_predicted_and_counted():
    X, y = curved()
    y[100:110] = np.nan
    model, without = DAT(), DAT()
    predictions = model.run(X[:110], y[:110])
    without.learn(X[:100], y[:100])
    assert_array_equal(predictions[100:], without.predict(X[100:110]))
    assert (model.rows_seen, model.rows_skipped) == (100, 10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.learn_one({"a": 1}, None), "target is missing"),
        (lambda m: m.learn_one({"a": 1}, np.nan), "target is missing"),
        (lambda m: m.learn_one({"a": 1}, "3"), "target must be a number"),
        (lambda m: m.learn_one({"a": 1}, 1, w=-1), "weight must be 0 or more"),
        (lambda m: m.learn_one({"a": 1}, 1, w=np.nan), "weight must be 0 or more"),
        (lambda m: m.learn_one({"a": "1.5"}, 1), "column 'a': it has held numbers"),
        (lambda m: m.learn_one({"a": 10**400}, 1), "column 'a': infinity"),
        (lambda m: m.learn_one({"a": [1]}, 1), "column 'a': expected a number.* not list"),
        (lambda m: m.learn_one({"a": 1j}, 1), "column 'a': expected a number.* not complex"),
        (lambda m: m.predict_one({"a": np.inf}), "column 'a': infinity"),
        (lambda m: m.predict_one([1.0]), "knows its inputs by name"),
        (lambda m: m.predict_one(3.0), "a mapping or a flat sequence"),
        (lambda m: m.predict(np.ones(3)), "reshape"),
        (lambda m: m.predict({"a": 1.0}), "for one row use"),
        (lambda m: m.predict([[1, 2], [3]]), "row 1: it has 1 values"),
        (lambda m: m.predict(pl.LazyFrame({"a": [1]})), "collect"),
        (lambda m: m.predict(pd.DataFrame([[1, 2]], columns=["a", "a"])), "column 'a': two"),
        (lambda m: m.learn(pl.DataFrame({"b": [1.0, np.inf]}), [1, 2]), "row 1, column 'b'"),
        (lambda m: m.learn({"a": [1, 2]}, [1]), "2 rows but 1 targets"),
        (lambda m: m.learn({"a": [1, 2]}, None), "one target for each row"),
        (lambda m: m.predict_interval({"a": [1]}, coverage=90), "coverage"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, message):
    model = DAT()
    model.learn({"a": [1, 2, 3]}, [1, 2, 3])
    before = fingerprint(model)
    with pytest.raises(ValueError, match=message):
        call(model)
    assert fingerprint(model) == before


@pytest.mark.parametrize(("row", "message"), [([1, 2], "expected 3"), ({"a": 1}, "by position")])
def test_rows_by_position_must_keep_their_length(row, message):
    model = DAT()
    model.learn(*curved())
    with pytest.raises(ValueError, match=message):
        model.predict_one(row)


def test_options_are_read_only_attributes():
    model = DAT(depth=3)
    with pytest.raises(AttributeError, match="clone"):
        model.depth = 4
    assert (model.depth, model.clone(depth=4).depth) == (3, 4)


def test_a_frame_with_numbered_columns_fixes_the_length_of_arrays():
    X, y = curved()
    model = DAT()
    model.learn(pd.DataFrame(X), y)
    assert_array_equal(model.predict(X), model.predict(pd.DataFrame(X)))
    with pytest.raises(ValueError, match="expected 3"):
        model.predict(X[:, :2])


def test_a_list_of_series_is_matched_by_name():
    X, y = curved(50)
    frame = pd.DataFrame(X, columns=["c", "a", "b"])
    assert_array_equal(DAT().run([row for _, row in frame.iterrows()], y), DAT().run(frame, y))


def test_a_declared_category_is_one_whatever_it_holds():
    model = DAT()
    model.learn(
        pd.DataFrame({"id": pd.Categorical([1, None, 2]), "bin": pd.cut([1, 5, 9], 2)}), [1, 2, 3]
    )
    model.learn(pl.DataFrame({"wide": pl.Series([1], dtype=pl.Int128)}), [1])
    assert model.columns == {"bin": "category", "id": "category", "wide": "number"}


def test_text_in_a_column_of_dates_is_refused_with_a_remedy():
    model = Forest()
    model.learn_one({"day": np.datetime64("2024-01-31")}, 1)
    with pytest.raises(ValueError, match=r"column 'day'.*parse it first"):
        model.predict_one({"day": "2024-02-01"})
