"""Speed inside one process, on one thread."""

import pickle
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from river import linear_model, preprocessing

from adaptree import DAT, DFT, Forest
from benchmarks.common import generate_dense, print_table, race
from benchmarks.peers import VOWPAL_FLAGS, as_dicts, drive_vowpal, installed_peers, write_vowpal

ROWS, YOUNG_ROWS, SLOW_ROWS, ROUNDS = 500_000, 20_000, 2000, 8
PAPER: dict[str, Any] = {"learning_rate": 0.001, "scale": False}


def microseconds(jobs: dict[Any, Any], rows: int, inputs: int = 8) -> dict[Any, float]:
    """A row's time for each job, which is a model of ours or a Vowpal Wabbit peer's name."""
    X, y = generate_dense(rows, inputs)
    with tempfile.TemporaryDirectory() as folder:
        write_vowpal(path := Path(folder, "rows.vw"), X, y)

        def run(job: Any) -> Any:
            if isinstance(job, str):
                return drive_vowpal(path, VOWPAL_FLAGS[job])
            return job.clone().run(X, y)

        seconds = race({name: partial(run, job) for name, job in jobs.items()}, ROUNDS)
    return {name: 1e6 * each / rows for name, each in seconds.items()}


def slow_peer_microseconds(name: str) -> float:
    job = partial(installed_peers()[name], *generate_dense(SLOW_ROWS))
    return 1e6 * race({name: job}, rounds=2)[name] / SLOW_ROWS


def beside_peers() -> None:
    trees = {
        "DAT, the paper's rule": DAT(**PAPER),
        "DFT, the paper's rule": DFT(**PAPER),
        "DAT, defaults": DAT(),
        "DFT, defaults": DFT(),
    }
    forest, table = {"Forest": Forest(), "Forest(delays=False)": Forest(delays=False)}, []
    for models, peer, inputs in (
        (forest, "vw-nn", 8),
        (forest, "vw-nn", 32),
        (trees, "vw-linear", 8),
    ):
        times = microseconds(models | {peer: peer}, ROWS, inputs)
        table += [[m, inputs, times[m], peer, times[peer], times[peer] / times[m]] for m in models]
    ours, theirs = table[0][2], slow_peer_microseconds("river-arf")
    table.append(["Forest", 8, ours, "river-arf", theirs, theirs / ours])
    header = ["Model", "Inputs", "µs a row", "Peer", "Its µs a row", "Times as fast"]
    print_table("`run`", header, table)


def growth() -> None:
    table = []
    for kind, low, high in (DAT, 4, 8), (DFT, 5, 10):
        small, large = microseconds({d: kind(depth=d) for d in (low, high)}, 30_000).values()
        table.append([f"{kind.__name__}: time at depth {high} over depth {low}", large / small])
    X, y = generate_dense(ROWS)
    jobs = {rows: lambda n=rows: Forest().run(X[:n], y[:n]) for rows in (YOUNG_ROWS, ROWS)}
    young, old = (seconds / rows for rows, seconds in race(jobs, ROUNDS).items())
    table.append([f"Forest: time a row in {YOUNG_ROWS:,} rows over {ROWS:,}", young / old])
    times, sizes = {}, {}
    for inputs in 8, 100, 1000:
        model, (X, y) = Forest(), generate_dense(3000, inputs)
        times[inputs] = race({0: partial(model.learn, X, y)})[0]
        sizes[inputs] = len(pickle.dumps(model))
    table += [
        ["Forest: time for 1,000 inputs over 100", times[1000] / times[100]],
        ["Forest: state for 1,000 inputs over 100", sizes[1000] / sizes[100]],
        ["Forest: state for 8 inputs, in kB", sizes[8] / 1000],
    ]
    print_table("Growth with depth, age and width", ["", "Measured"], table)


def latency() -> None:
    X, y = generate_dense(50_000)
    models = {
        "Forest": Forest(),
        "River's scaler and linear regression": (
            preprocessing.StandardScaler() | linear_model.LinearRegression()
        ),
    }
    rows, taken = list(zip(as_dicts(X), y.tolist(), strict=True)), {name: [] for name in models}
    for first in range(0, len(rows), 1000):
        for name, model in models.items():
            for x, target in rows[first : first + 1000]:
                start = time.perf_counter()
                model.predict_one(x)
                model.learn_one(x, target)
                taken[name].append(1e6 * (time.perf_counter() - start))
    table = [[name, *np.percentile(times, [50, 99])] for name, times in taken.items()]
    table.append(["Ratio", *np.divide(table[0][1:], table[1][1:])])
    header = ["Model", "Median µs", "99th percentile µs"]
    print_table("`predict_one` and `learn_one` on a dict of 8 inputs", header, table)


def main(data: Path | None) -> None:
    beside_peers()
    growth()
    latency()
