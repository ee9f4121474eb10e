"""Spark on this machine, beside the first release and beside PerKey.

`python -m benchmarks.spark PART...` measures only some parts.
"""

import argparse
import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import adaptree
from benchmarks.common import generate, print_table, race
from benchmarks.release import FIRST_RELEASE, ROOT, TODAY, importing_from, release_source


class Job(NamedTuple):
    keys: int
    rows: int  # Of each key.
    files: int = 2  # A stream takes one in each micro-batch.
    streaming: bool = False
    idle: int = 0  # Further keys, which had rows only before the timing began.

    def __str__(self) -> str:
        how = f"Stream of {self.files} micro-batches" if self.streaming else "Batch"
        idle = f", beside {self.idle:,} idle keys" if self.idle else ""
        return f"{how}: {self.keys:,} keys of {self.rows:,} rows{idle}"


PARTS = {
    "batch": [Job(200, 1000), Job(1000, 20)],
    "stream": [Job(200, 1000, streaming=True), Job(1000, 20, streaming=True)],
    "idle": [Job(10, 100, files=5, streaming=True, idle=1000)],
    "large": [Job(200, 100_000, files=20)],
}
# Java compiles Spark's code as it runs, which would take more time than a small job does.
WARM_UP = [Job(20, 20_000), Job(50, 2000, files=4, streaming=True)]
SHORT = 10**6  # Rows. A batch of fewer is run three times, and the best time counts.
TWO_EXECUTORS = "local-cluster[2,1,1024]"
BATCH_SIZE = "spark.sql.execution.arrow.maxRecordsPerBatch"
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


def write_rows(job: Job, folder: Path) -> None:
    """The rows of the keys take turns, as they would in a log."""
    import polars as pl

    folder.mkdir()
    size = job.keys * job.rows // job.files
    for number in range(-bool(job.idle), job.files):
        keys, count = (job.keys, size) if number >= 0 else (job.keys + job.idle,) * 2
        (X, y), steps = generate(count, seed=number + 1), number * count + np.arange(count)
        table = pl.DataFrame(X).with_columns(sensor=steps % keys, step=steps, y=y)
        table.write_parquet(path := folder / f"{number}.parquet", compression="uncompressed")
        os.utime(path, (date := time.time() - 100 + number, date))


def processor_seconds() -> float:
    """Those of this process and its descendants. Only Linux tells them."""
    parents, ticks = {}, {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            fields, process = path.read_text().rpartition(")")[2].split(), int(path.parent.name)
            parents[process], ticks[process] = int(fields[1]), sum(map(int, fields[11:15]))

    def total(process: int) -> int:
        return ticks[process] + sum(total(child) for child in parents if parents[child] == process)

    return total(os.getpid()) / os.sysconf("SC_CLK_TCK") if ticks else math.nan


def timed(work: Callable[[], Any]) -> tuple[float, float]:
    clock, processor = time.perf_counter(), processor_seconds()
    work()
    return time.perf_counter() - clock, processor_seconds() - processor


def measure(spark: Any, model: Any, job: Job, rows: Path, folder: Path) -> tuple[float, float]:
    """Seconds on the clock, and of processor time."""
    if not job.streaming:
        predictions, _ = adaptree.spark.run(spark.read.parquet(str(rows)), model, **ROLES)
        write = predictions.write.format("noop").mode("overwrite").save
        return min(timed(write) for _ in range(3 if job.keys * job.rows < SHORT else 1))

    def stream() -> None:
        start_stream(spark, folder / "rows", folder, model).awaitTermination()
        spark.conf.unset(BATCH_SIZE)  # `run_stream` lowers it, which would slow the next job.

    if job.idle:
        shutil.copytree(rows, folder / "rows", ignore=shutil.ignore_patterns("[0-9]*"))
        stream()
    shutil.copytree(rows, folder / "rows", dirs_exist_ok=True)
    return timed(stream)


def measure_all(kind: str, jobs: list[Any], rows: str, results: str) -> None:
    """In a process of its own, which imports one version of adaptree."""
    model = getattr(adaptree, kind)()
    model.predict_one([])  # Compiled here once, and not by each executor.
    with tempfile.TemporaryDirectory() as name, local_spark(folder := Path(name)) as spark:
        seconds = [
            measure(spark, model, Job(*job), Path(rows, str(number)), folder / str(number))
            for number, job in enumerate(jobs)
        ]
    Path(results).write_text(json.dumps(seconds))


def measure_version(source: Path, kind: str, jobs: list[Job], rows: Path) -> np.ndarray:
    results = rows / "results.json"
    arguments = kind, list(map(tuple, jobs)), str(rows), str(results)
    command = [sys.executable, "-c", f"from benchmarks.spark import *; measure_all{arguments}"]
    subprocess.run(command, cwd=ROOT, env=importing_from(source), check=True)
    return np.array(json.loads(results.read_text()))


def fleet_seconds(kind: str, rows: Path) -> float:
    """`PerKey` on two threads, with the rows already in memory."""
    import polars as pl

    table, model = pl.read_parquet(rows / "[0-9]*.parquet").sort("step"), getattr(adaptree, kind)()
    X = table.drop(*ROLES.values()).to_numpy(order="c")
    given = table["sensor"].to_numpy(), X, table["y"].to_numpy()
    jobs = {"fleet": lambda: adaptree.PerKey(model, threads=2).run(*given)}
    return race(jobs, rounds=2 if len(table) < SHORT else 1)["fleet"]


def main(data: Path | None = None, parts: Any = PARTS, kind: str = "Forest") -> None:
    if reason := why_not():
        return print(f"Skipped: this {reason}.")
    jobs = [job for part in parts for job in PARTS[part]]
    jobs = [job for job in WARM_UP if not job.streaming or any(j.streaming for j in jobs)] + jobs
    table = []
    with tempfile.TemporaryDirectory() as name, release_source(FIRST_RELEASE) as release:
        for number, job in enumerate(jobs):
            write_rows(job, Path(name, str(number)))
        now, before = (measure_version(path, kind, jobs, Path(name)) for path in (TODAY, release))
        for number, job in enumerate(jobs):
            if job not in WARM_UP:
                seconds, fleet = now[number, 0], fleet_seconds(kind, Path(name, str(number)))
                speeds = job.keys * job.rows / seconds, fleet / seconds
                table.append([job, seconds, *speeds, *before[number] / now[number]])
    print_table(
        f"{kind} on two executors, with 8 inputs. Times include starting the query.",
        [
            "Job",
            "Seconds",
            "Rows per second",
            "Speed / PerKey's",
            f"Speed / {FIRST_RELEASE}'s",
            "The same, by processor time",
        ],
        table,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--model", default="Forest", help="the name of its class")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    main(parts=arguments.parts or PARTS, kind=arguments.model)
