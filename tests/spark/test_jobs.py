"""Batch jobs and mistakes, on real Spark with two executor processes."""

import re
import shutil

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from polars.testing import assert_frame_equal

import adaptree
from adaptree import DAT, Delayed, Forecaster, Lagged, PerKey
from adaptree.base.wrapper import Wrapper
from benchmarks.spark import ROLES, start_stream, why_not, write_parts
from tests.models import curved, fingerprint
from tests.spark.frames import (
    ANSWERS,
    FEATURES,
    ROOT,
    assert_same_models,
    fetch,
    fleet_run,
    output,
    send,
)

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(why_not() is not None, reason=f"Spark {why_not()}"),
]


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


def test_tied_rows_get_the_same_order_however_they_arrive(spark, table):
    days = table.with_columns(day=pl.col("when").dt.date())
    frames = send(spark, days), send(spark, days.reverse()).repartition(3)
    runs = [adaptree.spark.run(frame, DAT(), **ROLES | {"order_by": "day"}) for frame in frames]
    assert_frame_equal(*(fetch(predictions) for predictions, _ in runs), check_exact=True)


def test_noise_cannot_be_predicted_from_the_order_of_tied_rows(spark, tmp_path):
    random = np.random.default_rng(0)
    y, flag = random.poisson(3, 4000), random.random(4000) < 0.5
    rows = pl.DataFrame({"sensor": 0, "step": np.arange(4000) // 200, "flag": flag, "y": y})
    found = fetch(adaptree.spark.run(send(spark, rows), **ROLES)[0])
    assert 0.97 < ((found["prediction"] - found["y"]) ** 2).mean() / y.var() < 1.1
    write_parts(rows, tmp_path / "rows", 2)
    start_stream(spark, tmp_path / "rows", tmp_path, None).awaitTermination()
    assert_array_equal(output(spark, tmp_path)["prediction"].sort(), found["prediction"].sort())


@pytest.mark.parametrize("day", ["2024-03-10", "2024-11-03", "1969-04-27"])
def test_timestamps_without_a_zone_never_meet_the_sessions(spark, configure, day):
    configure("spark.sql.session.timeZone", "America/New_York")
    times = np.datetime64(day, "us") + np.arange(24) * 900_000_000 + 1_500_001
    rows = pl.DataFrame({"sensor": 0, "step": times, "when": times, "y": curved(24)[1]})
    write = "timestamp_ntz'{0}', timestamp_ntz'{0}', double({1})".format
    values = ", ".join(f"(0, {write(*row)})" for row in rows["step", "y"].rows())
    frame = spark.sql(f"select * from values {values} as rows(sensor, step, `when`, y)")
    for model in Lagged(DAT()), adaptree.Forecaster(horizon=2):
        found = fetch(adaptree.spark.run(frame, model, **ROLES)[0])
        expected = model.run(rows[["when"]], rows["y"], time=times if model.takes_times else None)
        assert_array_equal(found["prediction"], expected)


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
