"""Moving the tests' rows to Spark and back."""

from pathlib import Path

import numpy as np
import polars as pl

import adaptree
from adaptree import PerKey
from tests.models import fingerprint

ROOT = Path(__file__).parents[2]
ROWS = 1200
BATCH_SIZE = "spark.sql.execution.arrow.maxRecordsPerBatch"
ANSWERS = ["prediction", "lower", "upper"]
FEATURES = ["a.b", "count", "flag", "kind", "when"]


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
