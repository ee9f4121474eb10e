"""Streaming jobs on real Spark, with two executor processes."""

import os
import shutil
import signal
import subprocess
import sys
import time
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from polars.testing import assert_frame_equal

import adaptree
from adaptree import DAT, Forest, Lagged
from benchmarks.spark import ROLES, start_stream, why_not, write_parts
from tests.models import curved, fingerprint
from tests.spark import record
from tests.spark.frames import (
    ANSWERS,
    BATCH_SIZE,
    ROOT,
    ROWS,
    assert_same_models,
    fetch,
    fleet_run,
    output,
    shuffled,
)

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(why_not() is not None, reason=f"Spark {why_not()}"),
]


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
    size = len(fingerprint(model)) + model.bytes_to_grow
    for given in 10_000, 0:
        configure(BATCH_SIZE, given)
        adaptree.spark.run_stream(frame, **ROLES)
        assert 2**27 < int(spark.conf.get(BATCH_SIZE)) * size < 2**29
    configure(BATCH_SIZE, 3)
    adaptree.spark.run_stream(frame, **ROLES)
    assert spark.conf.get(BATCH_SIZE) == "3"
