"""The intervals' score and coverage beside LightGBM's, and probabilities beside River's."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

import adaptree
from benchmarks.common import NO_DATA, Stream, geometric_mean, load_streams, print_table

FIRST, GROWTH, LEVELS = 500, 1.1, (0.05, 0.95)
CLASSIFIED_ROWS = 5000  # River's forest takes milliseconds for each.


class IntervalScores(NamedTuple):
    score: float
    covered: float
    worst_fifth: float


def interval_scores(y: np.ndarray, *answers: np.ndarray) -> IntervalScores:
    """From predictions and their 90% bounds. The score is the width plus 20 times any miss."""
    y, predictions, lower, upper = (part[FIRST:] for part in (y, *answers))
    misses = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    fifths = np.array_split((misses == 0)[np.argsort(predictions, kind="stable")], 5)
    score = np.mean(upper - lower + 20 * misses) / y.std()
    return IntervalScores(score, np.mean(misses == 0), min(part.mean() for part in fifths))


def blocks(rows: int) -> list[slice]:
    starts = [FIRST]
    while starts[-1] < rows:
        starts.append(int(starts[-1] * GROWTH))
    return list(map(slice, starts, starts[1:]))


def lightgbm(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Quantile regression, refitted on all rows whenever they have grown by 10%."""
    from lightgbm import LGBMRegressor

    bounds = np.zeros((2, len(y)))
    for block in blocks(len(y)):
        for side, level in enumerate(LEVELS):
            model = LGBMRegressor(objective="quantile", alpha=level, n_jobs=1, verbose=-1)
            bounds[side, block] = model.fit(X[: block.start], y[: block.start]).predict(X[block])
    return np.sort(bounds, axis=0)


def by_stream(streams: dict[str, Stream]) -> None:
    table = []
    for name, (X, y) in streams.items():
        ours = interval_scores(y, *adaptree.Forest().run_interval(X, y))
        others = [interval_scores(y, *adaptree.DAT().run_interval(X, y)).score]
        others.append(interval_scores(y, y, *lightgbm(X, y)).score)
        table.append([name, 100 * ours.covered, 100 * ours.worst_fifth, ours.score, *others])
    scores = np.array([row[3:] for row in table])
    table.append(["Geometric mean", "", "", *map(geometric_mean, scores.T)])
    header = ["Stream", "Covered, %", "In the worst fifth", "Forest", "DAT", "LightGBM"]
    print_table("The 90% interval score", header, table)


def skewed_noise() -> None:
    grid, levels, misses = np.linspace(1.5, 9.5, 9), np.array([0.5, 0.9]), []
    for seed in range(10):
        random = np.random.default_rng(seed)
        x, model = random.uniform(1, 10, (20_000, 1)), adaptree.Forest()
        model.learn(x, x[:, 0] * random.exponential(size=len(x)))
        found = model.predict_quantiles(grid[:, None], levels) / np.outer(grid, -np.log1p(-levels))
        misses.append(100 * abs(found - 1).max(axis=0))
    table = [
        [level, np.median(m), m.max()]
        for level, m in zip(levels, np.transpose(misses), strict=True)
    ]
    header = ["Level", "Largest miss across x, %: median of 10 draws", "Worst draw"]
    print_table("y = x times exponential noise", header, table)


def probabilities(streams: dict[str, Stream]) -> None:
    from river import forest, linear_model, preprocessing

    peers = {
        "Logistic regression": lambda: (
            preprocessing.StandardScaler() | linear_model.LogisticRegression()
        ),
        "ARF": lambda: forest.ARFClassifier(seed=0),
    }
    scores = []
    for X, values in streams.values():
        X, y = X[:CLASSIFIED_ROWS], values[:CLASSIFIED_ROWS] > np.median(values[:CLASSIFIED_ROWS])
        found = [adaptree.Forest(bounds=(0, 1)).run(X, y)]
        for make in peers.values():
            model, chances = make(), []
            for row, label in zip(map(dict, map(enumerate, X.tolist())), y.tolist(), strict=True):
                chances.append(model.predict_proba_one(row).get(True, 0.0))
                model.learn_one(row, label)
            found.append(np.array(chances))
        scores.append([np.mean((p - y)[100:] ** 2) for p in found])
    wins = np.bincount(np.argmin(scores, axis=1), minlength=3)
    table = zip(["Forest", *peers], map(geometric_mean, np.transpose(scores)), wins, strict=True)
    print_table("Is the target above its median?", ["Model", "Brier score", "Best on"], table)


def main(data: Path | None) -> None:
    skewed_noise()
    if data is None:
        return print(NO_DATA)
    by_stream(streams := load_streams(data))
    probabilities(streams)
