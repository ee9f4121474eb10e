"""`predict_one` and `learn_one`, beside River's scaler and linear regression."""

import datetime as dt
from collections.abc import Callable
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import numpy as np
from river import compose, linear_model, preprocessing

from adaptree import Delayed, Forecaster, Forest, Lagged, PerKey, river
from benchmarks.common import generate_dense, laps, print_table
from benchmarks.peers import as_dicts

ROWS, ROUNDS, KEYS = 1000, 40, 4
START = dt.datetime(2024, 1, 1)


def linear() -> Any:
    return preprocessing.StandardScaler() | linear_model.LinearRegression()


def with_encoders() -> Any:
    """River must be told how to read the text and the date."""

    def numbers(x: dict[str, Any]) -> dict[str, float]:
        found = {name: value for name, value in x.items() if name not in ("shop", "when")}
        return found | {"hour": x["when"].hour, "weekday": x["when"].weekday()}

    scaled = compose.FuncTransformer(numbers) | preprocessing.StandardScaler()
    one_hot = compose.Select("shop") | preprocessing.OneHotEncoder(drop_zeros=True)
    return (scaled + one_hot) | linear_model.LinearRegression()


def stepper(model: Any, rows: list[Any], y: list[float], count: int) -> Callable[[], None]:
    """Each call takes the model through `count` more rows."""
    keys = [(key,) for key in range(KEYS)] if isinstance(model, PerKey) else [()]
    stream = zip(cycle(keys), cycle(rows), cycle(y))

    def go_on() -> None:
        for key, x, target in islice(stream, count):
            model.predict_one(*key, x)
            model.learn_one(*key, x, target)

    return go_on


def main(data: Path | None, count: int = ROWS) -> None:
    X, targets = generate_dense(ROUNDS * count)
    numbers, y = as_dicts(X), targets.tolist()
    mixed = [
        x | {"shop": f"shop {row % 20}", "when": START + dt.timedelta(hours=row)}
        for row, x in enumerate(numbers)
    ]
    gappy = [dict(list(x.items())[row % 2 :]) for row, x in enumerate(numbers)]
    step = partial(stepper, y=y, count=count)
    peers = {"linear": step(linear(), numbers), "encoders": step(with_encoders(), mixed)}
    ours = {
        "8 numbers": step(Forest(), numbers),
        "The same, with gaps": step(Forest(), gappy),
        "The same, with a text and a date": step(Forest(), mixed),
        "river.Regressor": step(river.Regressor(), numbers),
        "Lagged(target_lags=4)": step(Lagged(target_lags=4), numbers),
        "Delayed(delay=24)": step(Delayed(delay=24), numbers),
        f"PerKey, {KEYS} keys": step(PerKey(), numbers),
        "Forecaster(horizon=1)": step(Forecaster(horizon=1), numbers),
    }
    slowest = {"Forecaster(horizon=1)": ours.pop("Forecaster(horizon=1)")}
    ours["River, with encoders for the text and the date"] = peers.pop("encoders")
    table = []
    for jobs, rounds in (ours, ROUNDS), (slowest, ROUNDS // 8):
        seconds = laps(peers | jobs, rounds)
        for name in jobs:  # A round is short beside the machine's slow spells.
            ratio = np.median(np.divide(seconds["linear"], seconds[name]))
            table.append([name, 1e6 * np.median(seconds[name]) / count, ratio])
    header = ["Case", "µs a row", "Times as fast as River on 8 numbers"]
    print_table("A prediction and a step of learning, with a Forest", header, table)
