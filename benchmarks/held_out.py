"""Tables in no order: the scikit-learn adapter's `fit` beside gradient boosting."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import NO_DATA, geometric_mean, load_streams, print_table

HELD_OUT_SHARE = 0.25


def measure(estimator: Any, split: list[np.ndarray]) -> tuple[float, float]:
    """The held-out MSE over the variance, and the seconds that fitting took."""
    X, held_out_X, y, held_out_y = split
    start = time.perf_counter()
    estimator.fit(X, y)
    seconds = time.perf_counter() - start
    return 1 - estimator.score(held_out_X, held_out_y), seconds


def main(data: Path | None) -> None:
    if data is None:
        return print(NO_DATA)
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.model_selection import train_test_split
    from threadpoolctl import threadpool_limits

    from adaptree.sklearn import Regressor

    table = []
    for name, (X, y) in load_streams(data).items():
        split = train_test_split(X, y, test_size=HELD_OUT_SHARE, random_state=0)
        once, _ = measure(Regressor(passes=1), split)  # First, so that compiling is not timed.
        ours, our_seconds = measure(regressor := Regressor(), split)
        with threadpool_limits(1):
            peer, peer_seconds = measure(HistGradientBoostingRegressor(random_state=0), split)
        ratios = ours / peer, our_seconds / peer_seconds
        table.append([name, regressor.passes_, once, ours, peer, *ratios])
    means = [geometric_mean(column) for column in list(zip(*table, strict=True))[2:]]
    print_table(
        "Held-out MSE over variance, beside HistGradientBoostingRegressor on one core",
        ["Stream", "Passes", "One pass", "fit", "Boosting", "fit / boosting", "Time ratio"],
        [*table, ["Geometric mean", "", *means]],
    )
