"""On real Spark, with two executor processes."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from polars.testing import assert_frame_equal

import adaptree
from adaptree import DAT, Delayed, Forecaster, Forest, Lagged, PerKey
from adaptree.base.wrapper import Wrapper
from benchmarks.spark import ROLES, local_spark, start_stream, why_not, write_parts
from tests.models import curved, fingerprint
from tests.spark import record

pytestmark = pytest.mark.skipif(why_not() is not None, reason=f"Spark {why_not()}")

ROOT = Path(__file__).parents[2]
ROWS = 1200
BATCH_SIZE = "spark.sql.execution.arrow.maxRecordsPerBatch"
ANSWERS = ["prediction", "lower", "upper"]
FEATURES = ["a.b", "count", "flag", "kind", "when"]


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    for model in Forest(), DAT():  # Compiled here once, and not by each executor.
        model.predict_one([])
    with local_spark(tmp_path_factory.mktemp("spark")) as session:
        session.conf.set(BATCH_SIZE, 16)  # A key's rows then come in several batches.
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


@pytest.fixture
def configure(spark):
    """Changes a setting of the session for one test."""
    before = {}

    def change(name, value):
        before.setdefault(name, spark.conf.get(name))
        spark.conf.set(name, value)

    yield change
    for name, value in before.items():
        spark.conf.set(name, value)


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


def test_any_wrapper_works_with_quantiles_and_delays(spark, table, tmp_path):
    class Clocked(Wrapper):
        """Adds each row's time and delay to the answers of its model."""

        def advance(self, batch):
            predictions, quantiles = result = self.model.advance(batch)
            predictions += batch.times + (batch.delays if len(batch.delays) else 0)
            quantiles += batch.times[:, None]
            return result

    inner, levels = Delayed(DAT(), delay=3), [0.2, 0.5, 0.7]
    options = {"weight": "w", "features": FEATURES, "quantiles": levels, "coverage": 0.6}
    fleet, steps = PerKey(inner), table["step"].to_numpy()
    rows = table["sensor"], table[FEATURES]
    expected, quantiles = fleet.run_quantiles(*rows, table["y"], table["w"], levels=[*levels, 0.8])
    predictions, models = adaptree.spark.run(send(spark, table), Clocked(inner), **ROLES | options)
    write_parts(table, tmp_path / "rows", 2)
    start_stream(spark, tmp_path / "rows", tmp_path, Clocked(inner), **options).awaitTermination()
    for found in fetch(predictions), output(spark, tmp_path):
        assert_array_equal(found["prediction"], expected + steps)
        assert_array_equal(found["quantiles"].to_list(), quantiles[:, :3] + steps[:, None])
        assert_array_equal(found["lower", "upper"], quantiles[:, [0, 3]] + steps[:, None])

    frame = send(spark, table.with_columns(wait=pl.col("step") - 1))
    options = {"key": "sensor", "order_by": "step", "quantiles": levels, "functions": [Clocked]}
    for delay, delays in (24, 24), ("wait", (steps - 1).clip(0)):
        found = fetch(adaptree.spark.predict(models, frame, delay=delay, **options))
        expected = fleet.predict(*rows, delay=delays) + (steps + delays)
        quantiles = fleet.predict_quantiles(*rows, levels, delay=delays) + steps[:, None]
        assert_array_equal(found["prediction"][1:], expected[1:])
        assert_array_equal(found["quantiles"][1:].to_list(), quantiles[1:])
    assert found["quantiles", "problem"].row(0) == (None, "the delay must be 0 or more")


def test_a_forecaster_learns_and_forecasts_by_the_clock(spark, tmp_path):
    days = np.repeat(np.delete(np.arange(75), [40, 41, 71, 72]), 2)  # Absent days are gaps.
    y = 10.0 * (days % 7) + np.tile([0, 100], len(days) // 2)
    rows = pl.DataFrame({"sensor": y >= 100, "step": np.datetime64("2024-01-01") + days, "y": y})
    rows, model = rows.cast({"sensor": int}), Forecaster(horizon=5, model=DAT())
    past, future = rows[:-6], rows[-6:]
    fleet = {key: model.clone() for key in (0, 1)}
    for key, forecaster in fleet.items():
        own = past.filter(sensor=key)
        forecaster.learn(None, own["y"], time=own["step"])

    write_parts(past, tmp_path / "rows", 2)
    start_stream(spark, tmp_path / "rows", tmp_path, model).awaitTermination()
    assert_same_models(adaptree.spark.read_models(spark, tmp_path / "checkpoint"), fleet)
    models = adaptree.spark.run(send(spark, past), model, **ROLES)[1]
    asked = send(spark, pl.concat([past[:1], future]))
    found = fetch(
        adaptree.spark.predict(models, asked, key="sensor", order_by="step", coverage=0.9)
    )
    assert "rows must be in order of time" in found["problem"][0]
    for key, forecaster in fleet.items():
        own, expected = found[1:].filter(sensor=key), forecaster.forecast()
        assert_array_equal(own[ANSWERS], np.column_stack(expected[1:])[[0, 3, 4]])
        assert (own["prediction"] - own["y"]).abs().max() < 5


def test_cached_predictions_give_the_models_without_a_second_pass(spark, table, tmp_path):
    write_parts(table, tmp_path / "rows", 1)
    frame = spark.read.parquet(str(tmp_path / "rows"))
    predictions, models = adaptree.spark.run(frame, DAT(), **ROLES, weight="w", model_column="m")
    found = fetch(predictions.cache())
    shutil.rmtree(tmp_path / "rows")
    fleet, expected = fleet_run(DAT(), table)
    assert_same_models(models, fleet)
    predictions.unpersist()
    assert_array_equal(found["prediction"], expected[:, 0])
    assert_array_equal(found["m"].is_not_null(), table["sensor"].is_last_distinct())


def test_columns_come_back_exactly_even_in_a_repeated_hour(spark, configure, tmp_path):
    from pyspark.ml.functions import array_to_vector

    configure("spark.sql.session.timeZone", "Europe/Berlin")
    spark.sql("""
        select id as step, 9007199254740993 as sensor, double(id * id) as y,
            timestamp_seconds(1729987200 + id * 900) as moment,
            if(id = 1, null, 9007199254740993 + id) as big,
            if(id = 1, null, if(id = 2, double('nan'), 0.5)) as `x``y`,
            if(id = 1, null, date '0001-01-01') as day, if(id = 1, null, id > 3) as key,
            if(id = 1, null, timestamp_ntz '9999-12-31 23:59:59.999999') as never,
            if(id = 1, null, 1.25bd) as price, make_dt_interval(int(id)) as wait,
            array(double('nan'), null) as list, string(x'ff') as text,
            struct(moment, text, `x``y`, big) as record, map(text, list) as pairs,
            array(make_ym_interval(1, int(id))) as terms, array(y, double('nan')) as pair
        from range(8)
    """).withColumn("vector", array_to_vector("pair")).withMetadata(
        "big", {"comment": "kept"}
    ).coalesce(1).write.parquet(str(tmp_path / "rows"))
    frame = spark.read.parquet(str(tmp_path / "rows"))
    features = ["moment", "price", "day", "never", "wait", "key"]
    options = ROLES | {"order_by": "moment", "features": features}
    predictions, models = adaptree.spark.run(frame, DAT(), **options)
    start_stream(spark, tmp_path / "rows", tmp_path, DAT(), **options).awaitTermination()
    streamed = spark.read.parquet(str(tmp_path / "output"))
    ahead = adaptree.spark.predict(models, frame, key="sensor")

    def contents(rows):
        """Compared within Spark, since Python cannot hold all of these values."""
        columns = [rows[f"`{name.replace('`', '``')}`"] for name in frame.columns]
        hashes = (f"xxhash64(c{i})" for i, name in enumerate(frame.columns) if name != "pairs")
        numbered = rows.select(*columns).toDF(*(f"c{i}" for i in range(len(columns))))
        return sorted(numbered.selectExpr("hex(string(struct(*)))", *hashes).collect())

    for found in predictions, streamed, ahead:
        assert found.schema[: len(frame.columns)] == frame.schema
        assert contents(found) == contents(frame)
    given = fetch(frame.select("step", "y", *features))
    local = given.with_columns(pl.col("moment").dt.convert_time_zone("Europe/Berlin"))
    assert local["moment"].dt.hour().to_list() == [2] * 8
    expected = DAT().run(local[features].cast({"price": float}), given["y"])
    for found in predictions, streamed:
        assert_array_equal(fetch(found.select("step", "prediction"))["prediction"], expected)
    assert list(adaptree.spark.collect_models(models)) == [9007199254740993]


def test_columns_that_arrow_refuses_come_back_too(spark):
    frame = spark.sql("""
        select 1 sensor, 1 step, 1d y, make_interval(1, 2, 0, 3) span, array() nothing,
            struct(1 a, 2 a) twins
    """)
    found = adaptree.spark.run(frame, DAT(), **ROLES, features=[])[0].select(*frame.columns)
    assert found.dtypes == frame.dtypes
    assert len({rows.selectExpr("string(struct(*))").first() for rows in (found, frame)}) == 1


def test_names_are_matched_as_spark_matches_them(spark, configure):
    frame = spark.sql("select 'a' sensor, id step, id % 10 speed, 10d * speed y from range(200)")
    roles = {role: name.upper() for role, name in ROLES.items()}
    fleet = adaptree.spark.collect_models(adaptree.spark.run(frame, DAT(), **roles)[1])
    assert list(fleet.columns) == ["speed"]
    expected = [fleet["a"].predict_one({"speed": 9})]
    models = spark.createDataFrame([("a", fingerprint(fleet["a"]))], "Key string, Model binary")
    planned = spark.sql("select 'a' Sensor, 1 step, 9 Speed, 90 y")
    predicted = adaptree.spark.predict(models, planned, key="sensor")
    for found in predicted, adaptree.spark.run(planned, fleet["a"], **ROLES)[0]:
        assert fetch(found)["prediction"].to_list() == expected
    configure("spark.sql.caseSensitive", True)
    with pytest.raises(ValueError, match="key: there is no column 'SENSOR'"):
        adaptree.spark.run(frame, **roles)


def test_a_decimal_order_is_exact_and_keys_are_compared_as_bytes(spark, tmp_path):
    frame = spark.sql("""
        select if(id % 2 = 0, 'a', 'A') as sensor, sin(id) as y,
            cast(1700000000000000000 + id as decimal(28, 2)) as step
        from range(60)
    """)
    given, model = fetch(frame), Lagged(DAT())
    expected = PerKey(model).run(given["sensor"], None, given["y"])
    collated = frame.selectExpr("sensor collate utf8_lcase as sensor", "y", "step")
    found = adaptree.spark.run(collated, model, **ROLES)[0].drop("sensor")
    assert_array_equal(fetch(found)["prediction"], expected)
    write_parts(pl.concat([given[:31].reverse(), given[31:], given[26]]), tmp_path / "rows", 2)
    start_stream(spark, tmp_path / "rows", tmp_path, model).awaitTermination()
    found = output(spark, tmp_path)
    assert_array_equal(found["prediction"].drop_nulls(), expected)
    assert found.drop_nulls("problem")["step"].to_list() == [given[26, "step"]]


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
from datetime import timedelta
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


def test_a_checkpoint_of_the_first_release_resumes(spark, tmp_path):
    shutil.unpack_archive(record.ARCHIVE, tmp_path)
    fleet = adaptree.spark.collect_models(adaptree.spark.read_models(spark, tmp_path))
    assert fleet.rows_seen == 199  # Two micro-batches, of which the second had a late row.

    batches = []
    for _ in range(2):  # The one that was not committed, and a new one.
        record.run_one_batch(spark, tmp_path, lambda answers, _: batches.append(fetch(answers)))
    found = pl.concat(batches)
    assert sorted(found["value"]) == list(range(200, 400))
    assert found.drop_nulls("problem")["value"].to_list() == [200, 300]
    found = found.drop_nulls("prediction")
    assert_array_equal(found["prediction"], fleet.run(found["sensor"], found[["x"]], found["y"]))
    assert_same_models(adaptree.spark.read_models(spark, tmp_path), fleet)


def test_a_key_without_rows_expires(spark, configure, table, tmp_path):
    configure("spark.sql.streaming.noDataMicroBatches.enabled", False)
    rows = table[:60].with_columns(sensor=pl.Series(["both", "early"] * 10 + ["both"] * 40))
    write_parts(rows, tmp_path / "rows", 2)
    for timeout, keys in (timedelta(hours=1), ["both", "early"]), (0.001, ["both"]):
        folder = tmp_path / str(len(keys))
        start_stream(spark, tmp_path / "rows", folder, DAT(), timeout=timeout).awaitTermination()
        models = adaptree.spark.read_models(spark, folder / "checkpoint")
        assert sorted(row.key for row in models.collect()) == keys
        assert output(spark, folder)["step"].to_list() == list(range(60))


def test_large_models_get_batches_that_arrow_can_hold(spark, configure):
    texts = [f"string(value) as text{number}" for number in range(12)]
    rates = spark.readStream.format("rate").load()
    frame = rates.selectExpr("value sensor", "value step", "1d y", *texts)
    model = Forest()
    model.learn_one({text.split()[-1]: "a" for text in texts}, 1.0)
    size = len(fingerprint(model))
    for given in 10_000, 0:
        configure(BATCH_SIZE, given)
        adaptree.spark.run_stream(frame, **ROLES)
        assert 2**27 < int(spark.conf.get(BATCH_SIZE)) * size < 2**29
    configure(BATCH_SIZE, 3)
    adaptree.spark.run_stream(frame, **ROLES)
    assert spark.conf.get(BATCH_SIZE) == "3"


def test_tied_rows_get_the_same_order_however_they_arrive(spark, table):
    days = table.with_columns(day=pl.col("when").dt.date())
    frames = send(spark, days), send(spark, days.reverse()).repartition(3)
    runs = [adaptree.spark.run(frame, DAT(), **ROLES | {"order_by": "day"}) for frame in frames]
    assert_frame_equal(*(fetch(predictions) for predictions, _ in runs), check_exact=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "z"}, "target: there is no column 'z'"),
        ({"target": None}, "target: there is no column None"),
        ({"order_by": None}, "order_by: there is no column None"),
        ({"target": "sensor"}, "target: the column 'sensor' cannot be string"),
        ({"key": "y"}, "key: the column 'y' cannot be double"),
        ({"features": None}, "features: the column 'list' cannot be array"),
        ({"features": ["y"]}, "without the target"),
        ({"coverage": 90}, "coverage"),
        ({"coverage": 0.9}, "two columns 'lower'"),
        ({"model_column": "Step"}, "two columns 'Step'"),
        ({"quantiles": [0.5, 1]}, "below 1"),
        ({"model": PerKey(DAT())}, "model must be"),
    ],
)
def test_mistakes_are_explained_before_any_job_starts(spark, options, message):
    frame = spark.sql("select 'a' sensor, 1 step, 1d y, array(1) list, 0 Lower")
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
    with pytest.raises(ValueError, match="delay must be 0 or more"):
        adaptree.spark.predict(batch, batch, key="id", delay=-1)
    with pytest.raises(ValueError, match="timeout must be a finite number above 0"):
        adaptree.spark.run_stream(stream, key="value", order_by="value", target="value", timeout=0)


def test_the_manuals_example_runs(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = (ROOT / "docs" / "spark.md").read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    assert_same_models(names["streamed"], names["fleet"])
