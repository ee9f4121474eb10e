"""A small streaming query, whose checkpoint is kept as release 3020f72 left it.

It was recorded with that release's src/ on the path and PySpark 4.0.0, since Spark reads the
checkpoints of its earlier versions only: python -m tests.spark.record
"""

import shutil
import tempfile
from pathlib import Path

import adaptree
from benchmarks.spark import ROLES, local_spark

ARCHIVE = Path(__file__).with_name("checkpoint-1.zip")
ROWS_PER_BATCH, BATCHES = 100, 3


def source(rows):
    """The key cannot be null, and one row of each micro-batch is older than all the others."""
    return rows.selectExpr(
        "ifnull(value % 2, 0) as sensor",
        f"timestamp_seconds(if(value % {ROWS_PER_BATCH} = 0, -value, value)) as step",
        "sin(value) as x",
        "3 * sin(value) + value % 2 as y",
        "value",
    )


def new_model():
    return adaptree.Lagged(adaptree.Forest(), target_lags=1)


def run_one_batch(spark, checkpoint, sink):
    """The source is one whose offsets name no files."""
    rows = spark.readStream.format("rate-micro-batch").option("rowsPerBatch", ROWS_PER_BATCH).load()
    answers = adaptree.spark.run_stream(source(rows), new_model(), **ROLES, features=["x"])
    writer = answers.writeStream.foreachBatch(sink).option("checkpointLocation", str(checkpoint))
    writer.trigger(once=True).start().awaitTermination()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, local_spark(Path(name), "local[2]") as spark:
        checkpoint = Path(name, "checkpoint")
        for _ in range(BATCHES):
            run_one_batch(spark, checkpoint, lambda answers, _: answers.collect())
        # As after a crash: the last micro-batch has stored its models, and is not committed.
        for path in checkpoint.glob(f"commits/*{BATCHES - 1}*"):
            path.unlink()
        shutil.make_archive(str(ARCHIVE.with_suffix("")), "zip", checkpoint)
