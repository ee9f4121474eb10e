"""On real Spark, with two executor processes."""

import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from polars.testing import assert_frame_equal

import adaptree
from adaptree import DAT, Forest, Lagged, PerKey
from benchmarks.spark import ROLES, local_spark, start_stream, why_not, write_parts
from tests.models import curved, fingerprint

pytestmark = pytest.mark.skipif(why_not() is not None, reason=f"Spark {why_not()}")

ROOT = Path(__file__).parents[2]
ROWS = 1200
ANSWERS = ["prediction", "lower", "upper"]
FEATURES = ["a.b", "count", "flag", "kind", "when"]


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    for model in Forest(), DAT():  # Compiled here once, and not by each executor.
        model.predict_one([])
    with local_spark(tmp_path_factory.mktemp("spark")) as session:
        # A key's rows then come in several chunks.
        session.conf.set("spark.sql.execution.arrow.maxRecordsPerBatch", 16)
        session.conf.set("spark.sql.session.timeZone", "UTC")
        yield session


@pytest.fixture(scope="module")
def table():
    X, y = curved(ROWS)
    random = np.random.default_rng(0)
    X[random.random(X.shape) < 0.05] = y[random.random(ROWS) < 0.05] = np.nan
    columns = {
        "sensor": random.choice(list("pqrst"), ROWS),
        "step": np.arange(ROWS),
        "a.b": X[:, 0],
        "count": pl.Series(X[:, 1] * 3).cast(pl.Int32, strict=False),
        "flag": X[:, 2] > 0,
        "kind": [(None, "u", "v")[i] for i in random.integers(3, size=ROWS)],
        "when": np.datetime64("2024-03-01", "us") + np.arange(ROWS) * 1234_567_891,
        "w": random.choice([0, 0.5, 1, 2], ROWS),
        "y": y,
    }
    return pl.DataFrame(columns).fill_nan(None).cast({"when": pl.Datetime("us", "UTC")})


def shuffled(table):
    return table.sample(fraction=1, shuffle=True, seed=0)


def send(spark, table):
    return spark.createDataFrame(shuffled(table).to_arrow())


def fetch(frame):
    return pl.DataFrame(frame.toArrow()).sort("step")


def output(spark, folder):
    return fetch(spark.read.parquet(str(folder / "output")))


def fleet_run(model, table, **options):
    fleet = PerKey(model)
    rows = table["sensor"], table[FEATURES], table["y"], table["w"]
    return fleet, np.column_stack(fleet.run_interval(*rows, **options))


def assert_same_models(models, fleet):
    found = adaptree.spark.collect_models(models)
    assert sorted(found) == sorted(fleet)
    assert all(fingerprint(found[key]) == fingerprint(fleet[key]) for key in fleet)
    return found


@pytest.mark.parametrize("model", [None, Lagged(DAT(), target_lags=2, input_lags=1)])
def test_a_batch_equals_per_key_and_its_models_travel(spark, table, model, tmp_path):
    past, future = table[:1000], table[1000:].drop("y")
    fleet, expected = fleet_run(model, past, coverage=0.8)
    predictions, models = adaptree.spark.run(
        send(spark, past), model, **ROLES, weight="w", coverage=0.8
    )
    found = fetch(predictions)
    assert_frame_equal(found[past.columns], past)
    assert_array_equal(found[ANSWERS], expected)
    assert found["problem"].is_null().all()

    models.write.parquet(str(tmp_path / "models"))
    models = spark.read.parquet(str(tmp_path / "models"))
    ahead = adaptree.spark.predict(models, send(spark, future), key="sensor", order_by="step")
    assert_same_models(models, fleet).save(tmp_path / "fleet")
    expected = adaptree.load(tmp_path / "fleet").predict(future["sensor"], future)
    assert_array_equal(fetch(ahead)["prediction"], expected)
    assert_array_equal(fleet.predict(future["sensor"], future), expected)


def test_columns_come_back_exactly_even_in_a_repeated_hour(spark, tmp_path):
    frame = spark.sql("""
        select id as step, 9007199254740993 as sensor, double(id * id) as y,
            timestamp_seconds(1729987200 + id * 900) as moment,
            if(id = 1, null, 9007199254740993 + id) as big,
            if(id = 1, null, if(id = 2, double('nan'), 0.5)) as `x``y`,
            if(id = 1, null, date '0001-01-01') as day, if(id = 1, null, id > 3) as key,
            if(id = 1, null, timestamp_ntz '9999-12-31 23:59:59.999999') as never,
            if(id = 1, null, 1.25bd) as price, array(id) as list, struct(id) as record
        from range(8)
    """)
    spark.conf.set("spark.sql.session.timeZone", "Europe/Berlin")
    try:
        options = ROLES | {"order_by": "moment", "features": ["moment", "price", "day", "never"]}
        predictions, models = adaptree.spark.run(frame, DAT(), **options)
        found, given = fetch(predictions), fetch(frame)
        assert list(adaptree.spark.collect_models(models)) == [9007199254740993]
        frame.coalesce(1).write.parquet(str(tmp_path / "rows"))
        start_stream(spark, tmp_path / "rows", tmp_path, DAT(), **options).awaitTermination()
        assert_frame_equal(output(spark, tmp_path), found, check_exact=True)
    finally:
        spark.conf.set("spark.sql.session.timeZone", "UTC")
    assert_frame_equal(found[given.columns], given, check_exact=True)
    local = given.with_columns(pl.col("moment").dt.convert_time_zone("Europe/Berlin"))
    assert local["moment"].dt.hour().to_list() == [2] * 8
    inputs = local.select("moment", "day", "never", pl.col("price").cast(float))
    assert_array_equal(found["prediction"], DAT().run(inputs, given["y"]))


def test_rows_without_a_usable_model_are_reported(spark, table):
    _, models = adaptree.spark.run(send(spark, table), DAT(), **ROLES, features=["a.b"])
    spoiled = spark.createDataFrame([("s", b"junk")], "key string, model binary")
    models = models.where("key < 'r'").union(models.where("key = 'q'")).union(spoiled)
    found = fetch(adaptree.spark.predict(models, send(spark, table[:99]), key="sensor"))
    assert dict(found["sensor", "problem"].unique().rows()) == {
        "p": None,
        "q": "its key has 2 models",
        "r": "its key has no models",
        "s": "its key's model is not a saved adaptree model",
        "t": "its key has no models",
    }
    assert_array_equal(found["prediction"].is_null(), found["sensor"] != "p")


@pytest.mark.parametrize(
    ("keys", "depths", "message"), [("aa", [1, 1], "more than one"), ("ab", [1, 2], "same options")]
)
def test_models_that_make_no_fleet_are_refused(spark, keys, depths, message):
    rows = [(key, fingerprint(DAT(depth=depth))) for key, depth in zip(keys, depths, strict=True)]
    with pytest.raises(ValueError, match=message):
        adaptree.spark.collect_models(spark.createDataFrame(rows, "key string, model binary"))


def test_a_stream_reports_bad_late_and_diverged_rows_and_goes_on(spark, tmp_path):
    model = Lagged(DAT(learning_rate=0.01, scale=False), target_lags=1)
    X, y = curved(200, inputs=1)
    good = pl.DataFrame({"sensor": "good", "step": range(200), "x": X[:, 0], "y": y, "w": 1.0})
    wild = good.with_columns(sensor=pl.lit("wild"), x=pl.col("x") * 1e4)
    good[10, "x"], good[20, "y"], good[30, "w"] = np.inf, -np.inf, -1.0
    strays = [(None, 1000, 0, 0, 1), ("good", None, 0, 0, 1), ("good", 50, 0, 0, 1)]
    strays = pl.DataFrame(strays, good.schema, orient="row")
    rows = pl.concat([good[:101], wild[:101], strays, wild[101:], good[101:]])
    write_parts(rows, tmp_path / "rows", 2)
    start_stream(spark, tmp_path / "rows", tmp_path, model, weight="w").awaitTermination()

    found = output(spark, tmp_path)
    assert len(found) == len(rows)
    assert_array_equal(found["prediction"].is_null(), found["problem"].is_not_null())
    assert "diverged" in found.filter(sensor="wild")["problem"][-1]
    others = found.filter(pl.col("sensor").ne_missing("wild"))
    assert dict(others.drop_nulls("problem")["step", "problem"].rows()) == {
        None: "its place in the order is missing",
        10: "the column 'x' is infinite",
        20: "the target is infinite",
        30: "the weight must be 0 or more",
        50: "it came after later rows of its key, and a Lagged model cannot go back in time",
        1000: "the key is missing",
    }
    X[10], y[20], usable = np.nan, np.nan, ~np.isin(np.arange(200), [10, 20, 30])
    expected = model.run({"x": X[:, 0]}, y, usable)[usable]
    assert_array_equal(others["prediction"].drop_nulls(), expected)


def test_a_late_row_is_learned_when_it_comes(spark, table, tmp_path):
    arriving = pl.concat([table[600:], table[:600]])
    write_parts(arriving, tmp_path / "rows", 2)
    start_stream(spark, tmp_path / "rows", tmp_path, DAT(), weight="w").awaitTermination()
    expected = fleet_run(DAT(), arriving)[1][:, 0]
    assert_array_equal(output(spark, tmp_path)["prediction"], np.roll(expected, 600))


DOOMED_QUERY = """
import sys
from pathlib import Path
from benchmarks.spark import local_spark, start_stream

folder = Path(sys.argv[1])
with local_spark(folder, "local[2]") as spark:
    start_stream(spark, folder / "rows", folder, None, weight="w", coverage=0.9).awaitTermination()
"""


@pytest.mark.skipif(os.name == "nt", reason="needs process groups")
def test_a_killed_query_goes_on_as_if_unbroken(spark, table, tmp_path):
    parts = 6
    write_parts(
        pl.concat(map(shuffled, table.iter_slices(ROWS // parts))), tmp_path / "rows", parts
    )
    checkpoint = tmp_path / "checkpoint"
    command = [sys.executable, "-c", DOOMED_QUERY, tmp_path]
    with subprocess.Popen(command, cwd=ROOT, start_new_session=True) as doomed:
        try:
            # The worst moment: some keys have stored the third micro-batch, which is not committed.
            deadline = time.monotonic() + 300
            while not list(checkpoint.glob("state/0/[01]/3.delta")):
                assert doomed.poll() is None, "the query ended before it could be killed"
                assert time.monotonic() < deadline
                time.sleep(0.005)
        finally:
            if doomed.poll() is None:
                os.killpg(doomed.pid, signal.SIGKILL)
    assert 2 <= len(list(checkpoint.glob("commits/[0-9]"))) < parts

    query = start_stream(spark, tmp_path / "rows", tmp_path, None, weight="w", coverage=0.9)
    query.awaitTermination()
    fleet, expected = fleet_run(None, table)
    found = output(spark, tmp_path)
    assert_frame_equal(found[table.columns], table)
    assert_array_equal(found[ANSWERS], expected)
    assert_same_models(adaptree.spark.read_models(spark, checkpoint), fleet)


def test_tied_rows_get_the_same_order_however_they_arrive(spark, table):
    days = table.with_columns(day=pl.col("when").dt.date())
    frames = send(spark, days), send(spark, days.reverse()).repartition(3)
    runs = [adaptree.spark.run(frame, DAT(), **ROLES | {"order_by": "day"}) for frame in frames]
    assert_frame_equal(*(fetch(predictions) for predictions, _ in runs), check_exact=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "Y"}, "target: there is no column 'Y'"),
        ({"target": None}, "target: there is no column None"),
        ({"order_by": None}, "order_by: there is no column None"),
        ({"target": "sensor"}, "target: the column 'sensor' cannot be string"),
        ({"key": "y"}, "key: the column 'y' cannot be double"),
        ({"features": None}, "features: the column 'list' cannot be array"),
        ({"features": ["y"]}, "without the target"),
        ({"coverage": 90}, "coverage"),
        ({"coverage": 0.9}, "two columns 'lower'"),
        ({"model": PerKey(DAT())}, "model must be"),
    ],
)
def test_mistakes_are_explained_before_any_job_starts(spark, options, message):
    frame = spark.sql("select 'a' sensor, 1 step, 1d y, array(1) list, 0 lower")
    with pytest.raises(ValueError, match=message):
        adaptree.spark.run(frame, **ROLES | {"features": []} | options)


def test_batches_and_streams_are_not_mixed_up(spark):
    batch, stream = spark.range(1), spark.readStream.format("rate").load()
    with pytest.raises(ValueError, match=r"use adaptree\.spark\.run_stream"):
        adaptree.spark.run(stream, **ROLES)
    with pytest.raises(ValueError, match="not streaming"):
        adaptree.spark.run_stream(batch, **ROLES)
    with pytest.raises(ValueError, match="foreachBatch"):
        adaptree.spark.predict(batch, stream, key="value")
    with pytest.raises(ValueError, match="columns key and model"):
        adaptree.spark.predict(batch, batch, key="id")


def test_the_manuals_example_runs(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = (ROOT / "docs" / "spark.md").read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    assert_same_models(names["streamed"], names["fleet"])
