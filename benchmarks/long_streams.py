"""A frozen Forest's error over LightGBM's, where it must go on learning and must not forget."""

import time
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import adaptree
from benchmarks.common import NO_DATA, generate_dense, geometric_mean, print_table

ORDERED = [
    *("streams/air_quality_co", "streams/bike_hourly", "streams/california_housing"),
    *("streams/gas_turbine_nox", "streams/metro_traffic", "tables/births", "tables/hotel_rates"),
    *("tables/texas_house_prices", "series/california_births", "series/chicago_ridership"),
    *("series/pjm_comed_load", "series/victoria_demand"),
]
# These were out of view while most constants were chosen. See docs/forest.md.
HELD_OUT = {"kegg_directed", "arm", *(Path(name).name for name in ORDERED[1::3])}

Stream = tuple[Any, np.ndarray]


def read(path: Path, rows: int | None = None) -> Stream:
    is_csv = path.suffix == ".csv"
    table = pl.read_csv(path, infer_schema_length=None) if is_csv else pl.read_parquet(path)
    *inputs, target = table.columns
    table = table.drop_nulls(target)[:rows]
    return table.select(inputs), table[target].cast(pl.Float64).to_numpy()


def arm(rows: int = 1_000_000) -> Stream:
    """The distance from the tip of a flat arm with six joints to a point."""
    random = np.random.default_rng(0)
    joints = random.uniform(-1.2, 1.2, (rows, 6))
    angles = joints.cumsum(axis=1)
    distance = np.hypot(np.cos(angles).sum(axis=1) - 1, np.sin(angles).sum(axis=1) - 2)
    return joints, distance + 0.05 * random.normal(size=rows)


def long_streams(data: Path) -> Iterator[tuple[str, Stream]]:
    for path in *sorted((data / "long").iterdir()), data / "streams/protein_casp.csv":
        yield path.stem, read(path)
    yield "arm", arm()


def lightgbm_scores(data: Path, task: str) -> dict[str, float]:
    recorded = pl.read_csv(data / "long-scores.tsv", separator="\t")
    return dict(recorded.filter(task=task, peer="lightgbm").select("stream", "score").iter_rows())


def long_ratios(data: Path, seed: int = 0) -> dict[str, float]:
    """It learns the first 90% of the rows, and predicts the rest as if long after."""
    peer, ratios = lightgbm_scores(data, "long"), {}
    for name, (X, y) in long_streams(data):
        model, cut = adaptree.Forest(seed=seed), len(y) * 9 // 10
        model.learn(X[:cut], y[:cut])
        errors = model.predict(X[cut:], delay=np.inf) - y[cut:]
        ratios[name] = np.mean(errors**2) / y.var() / peer[name]
    return ratios


def ordered_ratios(data: Path, seed: int = 0) -> dict[str, float]:
    """It learns the first 50%, 60%, ... 90% of the rows, and each time predicts the next 10%."""
    peer, ratios = lightgbm_scores(data, "ordered"), {}
    for path in (next(data.glob(f"{name}.*")) for name in ORDERED):
        (X, y), model, errors = read(path, 100_000), adaptree.Forest(seed=seed), []
        for start, stop in pairwise(len(y) * tenth // 10 for tenth in range(5, 11)):
            model.learn(X[model.rows_seen : start], y[model.rows_seen : start])
            found = model.predict(X[start:stop], delay=np.arange(stop - start))
            errors.append(np.mean((found - y[start:stop]) ** 2))
        ratios[path.stem] = np.mean(errors) / y.var() / peer[path.stem]
    return ratios


def pauses(rows: int = 1_000_000) -> None:
    (X, y), model, seconds = generate_dense(rows), adaptree.Forest(), np.empty(rows)
    model.clone().learn(X[:9], y[:9])
    for row, target in enumerate(y.tolist()):
        x, start = X[row].tolist(), time.perf_counter()
        model.learn_one(x, target)
        seconds[row] = time.perf_counter() - start
    found = [*1e6 * np.quantile(seconds, [0.5, 0.9999, 1])]
    print_table(
        f"µs for each of {rows:,} calls of `learn_one`", ["Median", "99.99%", "Slowest"], [found]
    )


def main(data: Path | None) -> None:
    pauses()
    if data is None:
        return print(NO_DATA)
    for title, measure in ("Long streams", long_ratios), ("Ordered streams", ordered_ratios):
        runs = [measure(data, seed) for seed in range(5)]
        groups = {name + " (held out)" * (name in HELD_OUT): [name] for name in runs[0]}
        groups["Geometric mean, in view"] = sorted(runs[0].keys() - HELD_OUT)
        groups["Geometric mean, held out"] = sorted(runs[0].keys() & HELD_OUT)
        groups["Geometric mean"] = list(runs[0])
        table = []
        for label, names in groups.items():
            found = [geometric_mean(run[name] for name in names) for run in runs]
            table.append([label, found[0], min(found), max(found)])
        print_table(title, ["Stream", "Error over LightGBM's", "Best of 5 seeds", "Worst"], table)
