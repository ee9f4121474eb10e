import numpy as np
import polars as pl
import pytest

from adaptree import DAT, Forest
from benchmarks.spark import local_spark
from tests.models import curved
from tests.spark.frames import BATCH_SIZE, ROWS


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
