"""Forecasts from rolling origins beside MLForecast, and M4's hourly series.

A series is put on its regular grid, with repeated times averaged, and cut to its last 20,000 steps.
At each of 100 origins in its second half, a forecaster has seen all earlier steps and forecasts a
day ahead, or 14 days of a daily series. It is told the future of any further columns.
"""

import copy
import time
from collections.abc import Callable, Iterable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import holidays
import numpy as np
import pandas as pd

import adaptree
from benchmarks.common import NO_DATA, ROWS, geometric_mean, print_table

ORIGINS, COVERAGE_ORIGINS = 100, 1000
REFIT_EVERY = 10  # Origins, for the peers that are fitted in batch.
HOLIDAYS = {
    "california_births": "US-CA",
    "chicago_ridership": "US-IL",
    "pjm_comed_load": "US-IL",
    "victoria_demand": "AU-VIC",
}
M4_HORIZON, M4_SEASONS = 48, [24, 168]


class Task:
    def __init__(self, path: Path, origins: int) -> None:
        frame = pd.read_parquet(path).groupby("time").mean()
        step = frame.index.to_series().diff().median()
        frame = frame.asfreq(step).tail(ROWS)
        self.y, self.known = frame["target"].to_numpy(), frame.drop(columns="target")
        self.filled = frame["target"].ffill().bfill().to_numpy()  # For the peers.
        day = pd.Timedelta(days=1) // step
        self.horizon, self.seasons = (day, [day, 7 * day]) if day > 1 else (14, [7])
        choices = np.arange(len(self.y) // 2, len(self.y) - self.horizon)
        self.origins = np.sort(np.random.RandomState(0).choice(choices, origins, replace=False))
        self.truth = self.y[np.add.outer(self.origins, range(self.horizon))]

    def score(self, forecasts: Iterable[np.ndarray]) -> float:
        """The mean absolute error over that of repeating the last season."""
        ours, baseline = np.array(list(forecasts)), np.array(list(last_season(self)))
        return float(np.nanmean(abs(ours - self.truth)) / np.nanmean(abs(baseline - self.truth)))


def load_tasks(data: Path, origins: int = ORIGINS) -> dict[str, Task]:
    return {path.stem: Task(path, origins) for path in sorted(data.glob("series/*.parquet"))}


def last_season(task: Task) -> Iterator[np.ndarray]:
    for origin in task.origins:
        yield np.resize(task.filled[origin - task.seasons[0] : origin], task.horizon)


def ours(task: Task, **options: Any) -> Iterator[Any]:
    forecaster, seen = adaptree.Forecaster(horizon=task.horizon, **options), 0
    for origin in task.origins:
        forecaster.learn(task.known[seen:origin], task.y[seen:origin])
        seen = origin
        yield forecaster.forecast(task.known[origin : origin + task.horizon])


def mlforecast(task: Task) -> Iterator[np.ndarray]:
    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast

    short, long = task.seasons[0], task.seasons[-1]
    lags = {*range(1, min(short, 24) + 1), short, short + 1, 2 * short, long, long + 1, 2 * long}
    calendar, frequency = ["hour", "minute", "dayofweek", "dayofyear"], task.known.index.freqstr
    table = task.known.ffill().assign(unique_id=0, y=task.filled).rename_axis("ds").reset_index()
    for number, origin in enumerate(task.origins):
        if number % REFIT_EVERY == 0:
            trees = LGBMRegressor(n_jobs=1, verbose=-1)
            model = MLForecast(trees, frequency, sorted(lags), date_features=calendar)
            model.fit(table[:origin], static_features=[])
        future = table[origin : origin + task.horizon].drop(columns="y")
        given = {"X_df": future} if len(task.known.columns) else {}
        result = model.predict(task.horizon, new_df=table[origin - 3 * long : origin], **given)
        yield result.iloc[:, -1].to_numpy()


def timed(task: Task, forecast: Callable[[Task], Iterable[np.ndarray]]) -> tuple[float, float]:
    start = time.process_time()
    forecasts = list(forecast(task))
    seconds = time.process_time() - start
    return task.score(forecasts), seconds


def rolling(data: Path) -> None:
    tasks = load_tasks(data)
    forecasters = {"Forecaster": lambda task: (result.prediction for result in ours(task))}
    if find_spec("mlforecast"):
        forecasters["MLForecast"] = mlforecast
    else:
        print("\nMLForecast is left out: it needs the packages mlforecast and lightgbm.")
    for forecast in forecasters.values():  # Imports and compiling are not timed.
        next(iter(forecast(next(iter(tasks.values())))))
    results = np.array([[timed(task, f) for f in forecasters.values()] for task in tasks.values()])
    scores, seconds = results.transpose(2, 0, 1)
    for title, values, name, total in (
        ("Mean absolute error over the last season's", scores, "Geometric mean", geometric_mean),
        ("Seconds to learn and forecast", seconds, "All", sum),
    ):
        table = [[series, *row] for series, row in zip(tasks, values.tolist(), strict=True)]
        table.append([name, *(float(total(column)) for column in values.T)])
        if len(forecasters) > 1:
            table = [[*row, row[1] / row[2]] for row in table]
        print_table(title, ["Series", *forecasters, "Ratio"][: len(table[0])], table)


def covered(truth: np.ndarray, results: Iterable[Any]) -> list[str]:
    """At the first step, the last, and all."""
    lower, upper = np.transpose([(result.lower, result.upper) for result in results], (1, 0, 2))
    inside = np.where(np.isnan(truth), np.nan, (lower <= truth) & (truth <= upper))
    return [f"{np.nanmean(part):.1%}" for part in (inside[:, 0], inside[:, -1], inside)]


def m4_hourly(data: Path) -> list[str]:
    """Prints the competition's two measures, and returns the coverage."""
    train, test = (
        [y.to_numpy() for _, y in pd.read_parquet(path).groupby("series")["target"]]
        for path in (data / "m4_hourly/train.parquet", data / "m4_hourly/test.parquet")
    )
    truth, day = np.array(test), M4_SEASONS[0]
    scales = np.array([[np.mean(abs(y[day:] - y[:-day]))] for y in train])

    def forecast(y: np.ndarray, seasons: list[int] | None) -> Any:
        forecaster = adaptree.Forecaster(horizon=M4_HORIZON, seasons=seasons)
        forecaster.learn(None, y)
        return forecaster.forecast()

    results = [forecast(y, M4_SEASONS) for y in train]
    methods = {
        "Forecaster, given the seasons": [result.prediction for result in results],
        "Forecaster, finding them": [forecast(y, None).prediction for y in train],
        "Repeating the last day": [np.resize(y[-day:], M4_HORIZON) for y in train],
    }
    table = []
    for name, values in methods.items():
        errors = abs(truth - values)
        smape = np.mean(200 * errors / (abs(truth) + np.abs(values)))
        table.append([name, float(smape), float(np.mean(errors / scales))])
    print_table(f"M4's {len(train)} hourly series", ["Method", "sMAPE", "MASE"], table)
    return covered(truth, results)


def with_holidays(tasks: dict[str, Task]) -> None:
    """Victoria's columns are left out, since one of them tells its holidays."""
    table = []
    for name, region in HOLIDAYS.items():
        task = copy.copy(tasks[name])
        task.known = task.known[[]]
        both = [[r.prediction for r in ours(task, holidays=code)] for code in (None, region)]
        country, subdivision = region.split("-")
        calendar, days = holidays.country_holidays(country, subdivision), task.known.index.date
        is_off = np.array([day in calendar for day in days])
        is_off = is_off[np.add.outer(task.origins, range(task.horizon))]
        without, given = (np.nanmean(abs(each - task.truth)[is_off]) for each in both)
        table.append([name, region, *map(task.score, both), float(given / without)])
    header = ["Series", "Region", "Without", "With holidays", "Ratio of errors on holidays"]
    print_table("Public holidays", header, table)


def main(data: Path | None) -> None:
    if data is None:
        return print(NO_DATA)
    rolling(data)
    tasks = load_tasks(data, COVERAGE_ORIGINS)
    table = [[name, *covered(task.truth, ours(task))] for name, task in tasks.items()]
    table.append(["M4 hourly", *m4_hourly(data)])
    print_table("Coverage of 90% intervals", ["Series", "First step", "Last step", "All"], table)
    with_holidays(tasks)
