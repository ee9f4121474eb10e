"""One model for each key, on Spark's batch and streaming DataFrames. See docs/spark.md."""

from adaptree.errors import needs_extra

with needs_extra("spark"):
    from adaptree.spark.jobs import collect_models, predict, read_models, run, run_stream

__all__ = ["collect_models", "predict", "read_models", "run", "run_stream"]
