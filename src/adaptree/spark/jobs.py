"""The Spark jobs. Scheduling, checkpoints and recovery are all Spark's own."""

from collections.abc import Iterable, Iterator, Sequence
from os import PathLike, fspath
from typing import Any

import pandas as pd
import pyarrow  # noqa: F401  Spark needs it too, and would say so only later.
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sql
from pyspark.sql.streaming.state import GroupState, GroupStateTimeout
from pyspark.sql.types import BinaryType, StructType

from adaptree.base.estimator import Estimator
from adaptree.base.wrapper import check_model
from adaptree.inputs.keys import check_key
from adaptree.spark.transport import Transport
from adaptree.spark.worker import learn_key, predict_key
from adaptree.storage.files import from_bytes, to_bytes
from adaptree.storage.snapshots import Functions
from adaptree.wrappers.per_key import PerKey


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
) -> tuple[DataFrame, DataFrame]:
    """Predict each row and then learn from it, key by key. Returns the predictions and the models.

    The predictions are the frame's columns, `prediction`, `lower` and `upper` if a `coverage` is
    given, and `problem`, which says why a row was not used. The models are `key` and `model`, the
    bytes of a saved file. Both are lazy, and each does the learning when it is computed.

    Args:
        model: What each key's model starts as; None means `Forest()`.
        features: The input columns. None means all but those that the other options name.
    """
    if frame.isStreaming:
        raise ValueError("this frame is streaming: use adaptree.spark.run_stream")
    model = check_model(model)
    transport = Transport(frame, key, order_by, target, features, weight, coverage)
    plan, sent = transport.plan, transport.sent

    def predictions(rows: pd.DataFrame) -> pd.DataFrame:
        return learn_key(plan, model, rows)[0]

    def trained(rows: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({"key": [rows["key"][0]], "model": [learn_key(plan, model, rows)[1]]})

    models_schema = StructType([sent.schema["key"]]).add("model", BinaryType())
    return (
        transport.receive(sent.groupBy("key").applyInPandas(predictions, transport.schema)),
        sent.dropna(subset="key").groupBy("key").applyInPandas(trained, models_schema),
    )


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
) -> DataFrame:
    """As `run`, on a streaming frame. Returns the predictions, to be written in append mode.

    The models are kept in Spark's state store, from which `read_models` takes them. Each
    micro-batch is sorted by `order_by`. A row that comes later still is learned when it comes,
    unless the model is `Lagged`, which cannot go back in time: then it is reported as a problem.
    """
    if not frame.isStreaming:
        raise ValueError("this frame is not streaming: use adaptree.spark.run")
    model = check_model(model)
    transport = Transport(frame, key, order_by, target, features, weight, coverage)
    plan = transport.plan

    def step(_: Any, chunks: Iterable[pd.DataFrame], state: GroupState) -> Iterator[pd.DataFrame]:
        rows = pd.concat(chunks, ignore_index=True)
        answers, saved = learn_key(plan, model, rows, bytes(state.get[0]) if state.exists else None)
        if saved is not None:
            state.update((saved,))
        yield answers

    answers = transport.sent.groupBy("key").applyInPandasWithState(
        step, transport.schema, "model binary", "append", GroupStateTimeout.NoTimeout
    )
    return transport.receive(answers)


def predict(
    models: DataFrame,
    frame: DataFrame,
    *,
    key: str,
    order_by: str | None = None,
    coverage: float | None = None,
    functions: Functions = (),
) -> DataFrame:
    """Predict each row with its key's model, learning nothing. The columns are as from `run`.

    `Lagged` models run freely along each key's rows, and need `order_by`. `functions` is as in
    `adaptree.load`.
    """
    if frame.isStreaming:
        raise ValueError("this frame is streaming: call predict from its foreachBatch")
    transport = Transport(frame, key, order_by, coverage=coverage, learning=False)
    plan, functions = transport.plan, list(functions)
    key_type = transport.sent.schema["key"].dataType
    models = _check_models(models).select(sql.col("key").try_cast(key_type).alias("key"), "model")

    def answer(rows: pd.DataFrame, found: pd.DataFrame) -> pd.DataFrame:
        return predict_key(plan, rows, list(found["model"]), functions)

    groups = transport.sent.groupBy("key").cogroup(models.groupBy("key"))
    return transport.receive(groups.applyInPandas(answer, transport.schema))


def read_models(spark: SparkSession, checkpoint: str | PathLike[str]) -> DataFrame:
    """The models of a `run_stream` query, as of the last micro-batch in its checkpoint."""
    state = spark.read.format("statestore").load(fspath(checkpoint))
    return state.select("key.key", "value.groupState.model")


def collect_models(models: DataFrame, *, functions: Functions = ()) -> PerKey:
    """The models as a fleet on the driver. Once saved, it loads on a machine without Spark."""
    members: dict[Any, Estimator] = {}
    functions = list(functions)
    for key, saved in _check_models(models).toLocalIterator():
        if key in members:
            raise ValueError(f"the key {key!r} has more than one model")
        source = f"the model of the key {key!r}"
        members[check_key(key)] = from_bytes(bytes(saved or b""), source, functions)[0]
    if len({to_bytes(model.clone()) for model in members.values()}) != 1:
        raise ValueError("a fleet needs one or more models, all of one kind and the same options")
    fleet = PerKey(next(iter(members.values())).clone())
    fleet.max_keys = max(fleet.max_keys, len(members))
    fleet.adopt(members)
    return fleet


def _check_models(models: DataFrame) -> DataFrame:
    if "key" not in models.columns or ("model", "binary") not in models.dtypes:
        raise ValueError(f"models must have the columns key and model, not {models.columns}")
    return models.select("key", "model")
