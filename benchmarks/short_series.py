"""Many short series, and one row at a time, beside StatsForecast's AutoETS if it is installed."""

import pickle
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import adaptree
from benchmarks.common import print_table, race

KEYS, ROWS, HORIZON = 600, 200, 14
SINGLE_ROWS = 1000


def shops() -> np.ndarray:
    """Daily sales by shop and day, with a weekly pattern and a level that wanders."""
    random, days = np.random.default_rng(0), np.arange(ROWS + HORIZON)
    levels = random.normal(4, 1, (KEYS, 1)) + random.normal(0, 0.01, (KEYS, len(days))).cumsum(1)
    return random.poisson(np.exp(levels + random.normal(0, 0.2, (KEYS, 7))[:, days % 7])).astype(
        float
    )


def fleet(y: np.ndarray) -> adaptree.PerKey:
    model = adaptree.PerKey(adaptree.Forecaster(HORIZON), threads=1)
    days = np.tile(pd.date_range("2024-01-01", periods=ROWS), len(y))
    model.learn(np.arange(len(y)).repeat(ROWS), None, y.ravel(), time=days)
    return model


def ours(y: np.ndarray) -> list[np.ndarray]:
    return [member.forecast().prediction for member in fleet(y).values()]


def auto_ets(y: np.ndarray) -> list[np.ndarray]:
    from statsforecast.models import AutoETS

    return [AutoETS(season_length=7).forecast(each, HORIZON, level=[90])["mean"] for each in y]


def many_series() -> None:
    (past, truth), table = np.split(shops(), [ROWS], axis=1), []
    methods = {"Forecaster": ours} | ({"AutoETS": auto_ets} if find_spec("statsforecast") else {})
    scales = np.abs(past[:, 7:] - past[:, :-7]).mean(1, keepdims=True)
    for name, forecast in methods.items():
        forecast(past[:2])  # Imports and compiling are not timed.
        start = time.process_time()
        errors = np.abs(forecast(past) - truth) / scales
        table.append([name, float(errors.mean()), 1e3 * (time.process_time() - start) / KEYS])
    print_table(f"{KEYS} series of {ROWS} days", ["Method", "MASE", "Milliseconds for each"], table)
    print(f"\nEach forecaster takes {len(pickle.dumps(fleet(past[:1])[0])) / 1e3:.0f} kB.")


def single_rows() -> None:
    random, table = np.random.default_rng(0), []
    for frequency, horizon in ("h", 1), ("h", 24), ("D", 14):
        forecaster, times = (
            adaptree.Forecaster(horizon),
            pd.date_range("2000", periods=16_000, freq=frequency),
        )
        y = 100 + random.normal(size=len(times))
        forecaster.learn(None, y[:5000], time=times[:5000])
        rows = zip(times[5000:].to_pydatetime(), y[5000:].tolist(), strict=True)

        def go(forecasts: bool, forecaster=forecaster, rows=rows) -> None:
            for _, (when, target) in zip(range(SINGLE_ROWS), rows, strict=False):
                forecaster.learn_one(None, target, time=when)
                if forecasts:
                    forecaster.forecast()

        best = race({False: lambda: go(False), True: lambda: go(True)})
        table.append([frequency, horizon, *(1e6 * each / SINGLE_ROWS for each in best.values())])
    print_table(
        "Microseconds for a row", ["Step", "Horizon", "learn_one", "With a forecast"], table
    )


def main(data: Path | None) -> None:
    many_series()
    single_rows()
