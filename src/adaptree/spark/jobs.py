"""The Spark jobs. Scheduling, checkpoints and recovery are all Spark's own."""

import math
from collections.abc import Sequence
from datetime import timedelta
from functools import partial
from os import PathLike, fspath
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sql
from pyspark.sql.streaming.state import GroupStateTimeout
from pyspark.sql.types import StructType

from adaptree.base.estimator import Estimator
from adaptree.base.wrapper import check_model
from adaptree.errors import check_number
from adaptree.inputs.columns import Columns
from adaptree.inputs.keys import check_key
from adaptree.spark import streams
from adaptree.spark.transport import Transport, plain_key
from adaptree.spark.worker import Load, learn_partition, predict_partition
from adaptree.storage.files import from_bytes, to_bytes
from adaptree.storage.snapshots import Functions, own_functions
from adaptree.wrappers.per_key import PerKey

BATCH_SIZE = "spark.sql.execution.arrow.maxRecordsPerBatch"
STATE_BYTES_PER_BATCH = 1 << 28  # An eighth of Arrow's limit, since a worker holds several copies.


def run(
    frame: DataFrame,
    model: Estimator | None = None,
    *,
    key: str,
    order_by: str,
    target: str,
    features: Sequence[str] | None = None,
    weight: str | None = None,
    coverage: float | None = None,
    quantiles: Sequence[float] | None = None,
    model_column: str | None = None,
) -> tuple[DataFrame, DataFrame]:
    """Predict each row and then learn from it, key by key. Returns the predictions and the models.

    The predictions are the frame's columns, `prediction`, `lower` and `upper` if a `coverage` is
    given, the array `quantiles` if their levels are, and `problem`, which says why a row was not
    used. The models are `key` and `model`, the bytes of a saved file. Both are lazy, and each does
    the learning when it is computed.

    Args:
        model: What each key's model starts as; None means `Forest()`.
        features: The input columns. None means all but those that the other options name.
        model_column: A further column of the predictions, with each key's model on its last row.
            The models are then read from it, so if the predictions are cached, one pass gives both.
    """
    if frame.isStreaming:
        raise ValueError("this frame is streaming: use adaptree.spark.run_stream")
    model, transport = check_model(model), Transport(frame, key, coverage, quantiles)
    transport.to_learn(order_by, target, features, weight)
    rows = _in_order(transport.rows(), "order", "tie")

    def learn(saving: bool) -> DataFrame:
        schema = transport.schema().add("model", "binary") if saving else transport.schema()
        return rows.mapInArrow(partial(learn_partition, transport.plan, model, saving), schema)

    if model_column is None:
        return transport.receive(learn(saving=False)), transport.models(learn(saving=True))
    transport.check_names(model_column)
    answers = learn(saving=True)
    predictions = transport.receive(answers, sql.col("model").alias(model_column))
    # From the predictions themselves, since Spark finds what is cached by its plan.
    return predictions, transport.models(predictions.toDF(*answers.columns))


def run_stream(
    frame: DataFrame,
    model: Estimator | None = None,
    *,
    key: str,
    order_by: str,
    target: str,
    features: Sequence[str] | None = None,
    weight: str | None = None,
    coverage: float | None = None,
    quantiles: Sequence[float] | None = None,
    timeout: timedelta | float | None = None,
) -> DataFrame:
    """As `run`, on a streaming frame. Returns the predictions, to be written in append mode.

    The models are kept in Spark's state store, from which `read_models` takes them. Each
    micro-batch is sorted by `order_by`. A row that comes later still is learned when it comes,
    unless the model cannot go back in time, as with `Lagged`: then it is reported as a problem.

    A key that has had no row for `timeout`, a timedelta or seconds, loses its model.
    """
    if not frame.isStreaming:
        raise ValueError("this frame is not streaming: use adaptree.spark.run")
    model, transport = check_model(model), Transport(frame, key, coverage, quantiles)
    transport.to_learn(order_by, target, features, weight)
    milliseconds, expiry = None, GroupStateTimeout.NoTimeout
    if timeout is not None:
        seconds = timeout.total_seconds() if isinstance(timeout, timedelta) else timeout
        milliseconds = math.ceil(1000 * check_number("timeout", seconds, 0, 1e12))
        expiry = GroupStateTimeout.ProcessingTimeTimeout
    rows = transport.rows()
    _limit_batches(frame.sparkSession, _largest_state(model, transport.columns()))

    packed = StructType([rows.schema["key"]]).add("parcel", "binary")
    load = _loader(own_functions(model.snapshot().description))
    learn = partial(streams.learn_key, transport.plan, model, load, milliseconds)
    answers = (
        rows.mapInArrow(streams.pack_rows, packed)
        .groupBy("key")
        .applyInPandasWithState(learn, "parcel binary", "model binary", "append", expiry)
        .mapInArrow(streams.unpack_rows, transport.schema())
    )
    return transport.receive(answers)


def predict(
    models: DataFrame,
    frame: DataFrame,
    *,
    key: str,
    order_by: str | None = None,
    coverage: float | None = None,
    quantiles: Sequence[float] | None = None,
    delay: float | str | None = None,
    functions: Functions = (),
) -> DataFrame:
    """Predict each row with its key's model, learning nothing. The columns are as from `run`.

    `Lagged` models and forecasters run freely along each key's rows, and need `order_by`. `delay`
    is as in a model's `predict`: a number of rows, or the name of a column that has one for each
    row. `functions` is as in `adaptree.load`.
    """
    if frame.isStreaming:
        raise ValueError("this frame is streaming: call predict from its foreachBatch")
    transport = Transport(frame, key, coverage, quantiles)
    transport.to_predict(order_by, delay)
    rows = transport.rows()
    key_type = rows.schema["key"].dataType
    models = _check_models(models).select(
        plain_key(sql.col("key").try_cast(key_type), key_type).alias("key"),
        sql.ifnull("model", sql.lit(b"")).alias("model"),
    )
    both = rows.unionByName(models, allowMissingColumns=True)
    both = _in_order(both, sql.isnull("model"), *([] if order_by is None else ["order", "tie"]))
    answer = partial(predict_partition, transport.plan, _loader(functions))
    return transport.receive(both.mapInArrow(answer, transport.schema()))


def read_models(spark: SparkSession, checkpoint: str | PathLike[str]) -> DataFrame:
    """The models of a `run_stream` query, as of the last micro-batch in its checkpoint."""
    state = spark.read.format("statestore").load(fspath(checkpoint))
    expand = sql.udf(streams.expand, "binary", useArrow=False)  # Arrow's batches hold too many.
    return state.select("key.key", expand("value.groupState.model").alias("model"))


def collect_models(models: DataFrame, *, functions: Functions = ()) -> PerKey:
    """The models as a fleet on the driver. Once saved, it loads on a machine without Spark."""
    members: dict[Any, Estimator] = {}
    load = _loader(functions)
    for key, saved in _check_models(models).toLocalIterator():
        if key in members:
            raise ValueError(f"the key {key!r} has more than one model")
        source = f"the model of the key {key!r}"
        members[check_key(key)] = load(bytes(saved or b""), source)[0]
    if len({to_bytes(model.clone()) for model in members.values()}) != 1:
        raise ValueError("a fleet needs one or more models, all of one kind and the same options")
    fleet = PerKey(next(iter(members.values())).clone())
    fleet.max_keys = max(fleet.max_keys, len(members))
    fleet.adopt(members)
    return fleet


def _loader(functions: Functions) -> Load:
    return partial(from_bytes, functions=list(functions), blanks={})


def _check_models(models: DataFrame) -> DataFrame:
    types = {name.lower(): dtype for name, dtype in models.dtypes}
    if "key" not in types or types.get("model") != "binary":
        raise ValueError(f"models must have the columns key and model, not {models.columns}")
    return models.select("key", "model")


def _in_order(rows: DataFrame, *within_key: Any) -> DataFrame:
    return rows.repartition("key").sortWithinPartitions("key", *within_key)


def _largest_state(model: Estimator, columns: Columns) -> int:
    """The bytes of a key's model, once it has all the columns and has stopped growing."""
    wide = model.clone()
    wide.widen(columns)
    return max(len(to_bytes(each)) + each.bytes_to_grow for each in (wide, model))


def _limit_batches(spark: SparkSession, state_size: int) -> None:
    """Spark batches states by count, not by bytes, and has no setting for one query alone."""
    most = max(STATE_BYTES_PER_BATCH // state_size, 1)
    if not 0 < int(spark.conf.get(BATCH_SIZE) or 0) <= most:
        spark.conf.set(BATCH_SIZE, most)
