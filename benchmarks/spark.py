"""Spark on this machine: rows per second beside PerKey, and the size of a key's state."""

import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import adaptree
from benchmarks.common import generate, print_table, race

KEYS, ROWS, MICRO_BATCHES = 200, 200_000, 2
TWO_EXECUTORS = "local-cluster[2,1,1024]"
LOOPBACK = "127.0.0.1"
ROLES: dict[str, Any] = {"key": "sensor", "order_by": "step", "target": "y"}


def why_not() -> str | None:
    """The reason that Spark cannot run here, if there is one."""
    if find_spec("pyspark") is None:
        return "needs PySpark: python3 dev.py install spark"
    home = os.environ.get("JAVA_HOME")
    return (
        None if shutil.which(f"{home}/bin/java" if home else "java") else "needs Java 17 or later"
    )


@contextmanager
def local_spark(folder: Path, master: str = TWO_EXECUTORS) -> Iterator[Any]:
    """A session that only this machine can reach. Its processes end with the block."""
    import pyspark
    from pyspark.sql import SparkSession

    environment = {
        "SPARK_HOME": str(Path(pyspark.__file__).parent),
        "SPARK_SCALA_VERSION": "2.13",
        "SPARK_LOCAL_IP": LOOPBACK,
        "SPARK_LOCAL_HOSTNAME": LOOPBACK,
        "PYSPARK_PYTHON": sys.executable,
    }
    settings: dict[str, Any] = {
        "spark.master": master,
        "spark.driver.host": LOOPBACK,
        "spark.driver.bindAddress": LOOPBACK,
        "spark.ui.enabled": False,
        "spark.ui.showConsoleProgress": False,
        "spark.log.level": "ERROR",
        "spark.local.dir": str(folder / "scratch"),
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        "spark.sql.shuffle.partitions": 2,
        "spark.sql.adaptive.enabled": False,  # It would merge small partitions onto one executor.
    }
    with mock.patch.dict(os.environ, environment):
        session = SparkSession.builder.config(map=settings).getOrCreate()
        gateway: Any = pyspark.SparkContext._gateway
        try:
            yield session
        finally:
            session.stop()
            gateway.shutdown()
            gateway.proc.stdin.close()  # The JVM outlives its session, until its input ends.
            gateway.proc.wait()
            pyspark.SparkContext._gateway = pyspark.SparkContext._jvm = None


def write_parts(table: Any, folder: Path, parts: int) -> None:
    """A Polars frame as Parquet files, dated so that a stream takes them in order."""
    folder.mkdir()
    for number, part in enumerate(table.iter_slices(-(-len(table) // parts))):
        part.write_parquet(path := folder / f"{number}.parquet")
        os.utime(path, (date := time.time() - 100 + number, date))


def start_stream(spark: Any, source: Path, folder: Path, model: Any, **options: Any) -> Any:
    """Learn from one file in each micro-batch, with the output and the checkpoint in `folder`."""
    files = spark.readStream.schema(spark.read.parquet(str(source)).schema)
    rows = files.option("maxFilesPerTrigger", 1).parquet(str(source))
    writer = adaptree.spark.run_stream(rows, model, **ROLES | options).writeStream
    writer = writer.option("checkpointLocation", str(folder / "checkpoint"))
    return writer.trigger(availableNow=True).start(str(folder / "output"), "parquet")


def measure(spark: Any, folder: Path, model: Any, keys: np.ndarray, *stream: Any) -> list[Any]:
    name = type(model).__name__
    frame = spark.read.parquet(str(folder / "rows"))
    predictions, models = adaptree.spark.run(frame, model, **ROLES)
    jobs = {
        "fleet": lambda: adaptree.PerKey(model, threads=2).run(keys, *stream),
        "batch": lambda: predictions.write.save(format="noop", mode="overwrite"),
    }
    seconds = race(jobs, rounds=2)
    start = time.perf_counter()
    start_stream(spark, folder / "rows", folder / name, model).awaitTermination()
    seconds["stream"] = time.perf_counter() - start
    state = models.selectExpr("avg(length(model))").first()[0] / 1000
    shares = [seconds["fleet"] / seconds[job] for job in ("batch", "stream")]
    return [name, *(ROWS / each for each in seconds.values()), *shares, state]


def main(data: Path | None) -> None:
    if reason := why_not():
        return print(f"Skipped: this {reason}.")
    import polars as pl

    (X, y), steps = generate(ROWS), np.arange(ROWS)
    table = pl.DataFrame(X).with_columns(sensor=steps % KEYS, step=steps, y=y)
    with tempfile.TemporaryDirectory() as name, local_spark(folder := Path(name)) as spark:
        write_parts(table, folder / "rows", MICRO_BATCHES)
        models = adaptree.Forest(), adaptree.DAT()
        results = [measure(spark, folder, model, steps % KEYS, X, y) for model in models]
    print_table(
        f"Rows per second on two executors: {KEYS:,} keys, {ROWS:,} rows of {X.shape[1]} inputs, "
        f"streamed in {MICRO_BATCHES} micro-batches",
        ["Model", "PerKey", "Batch", "Stream", "Batch / PerKey", "Stream / PerKey", "KB per key"],
        results,
    )
