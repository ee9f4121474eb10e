"""PerKey: its speed beside a single model, its gain from a second thread, and its memory."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import adaptree
from adaptree import Forest
from adaptree.base.threads import ROWS_PER_THREAD, share
from benchmarks.common import generate, print_table, race

KEYS, ROWS_PER_KEY = 1000, 1000
MANY_KEYS, ROWS_TO_FILL = 10_000, 300  # By then a model has written to all of its arrays.


def speed(keys: Any) -> list[Any]:
    """From an empty fleet, so that making the models is timed too."""
    X, y = generate(len(keys))
    halves = slice(len(y) // 2), slice(len(y) // 2, None)
    seconds = race(
        {
            "single": lambda: Forest().run(X, y),
            1: lambda: adaptree.PerKey(threads=1).run(keys, X, y),
            2: lambda: adaptree.PerKey(threads=2).run(keys, X, y),
            "pair": lambda: share(lambda half: Forest().run(X[half], y[half]), halves, 2),
        },
        rounds=4,
    )
    rates = [len(keys) / seconds[job] for job in ("single", 1, 2)]
    return [*rates, seconds[1] / seconds[2], seconds["single"] / seconds["pair"]]


def predicting() -> list[float]:
    (X, y), model = generate(KEYS * ROWS_PER_KEY), Forest()
    model.learn(X[:20_000], y[:20_000])
    parts = np.array_split(X, len(X) // ROWS_PER_THREAD + 1)  # Too short to be shared.
    jobs = {1: lambda: [model.predict(part) for part in parts], 2: lambda: model.predict(X)}
    one, every = race(jobs).values()
    return [len(X) / one, len(X) / every, one / every]


def resident_megabytes() -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmRSS")) * 1024 / 1e6


def fleet_megabytes(name: str) -> float:
    """How much the process grows. Give it a process of its own, with no freed memory to reuse."""
    model, (X, y) = getattr(adaptree, name)(), generate(ROWS_TO_FILL)
    model.clone().learn(X, y)
    fleet, before = adaptree.PerKey(model), resident_megabytes()
    for key in range(MANY_KEYS):
        fleet.learn(np.full(len(y), key), X, y)
    return resident_megabytes() - before


def main(data: Path | None) -> None:
    numbers = np.tile(np.arange(KEYS), ROWS_PER_KEY)
    names = [f"sensor-{number}" for number in range(KEYS)] * ROWS_PER_KEY
    print_table(
        f"Rows per second: {KEYS:,} interleaved keys of {ROWS_PER_KEY:,} rows, 8 inputs",
        ["Keys", "One Forest", "One thread", "Two threads", "Two / one", "Two Forests / one"],
        [["Whole numbers", *speed(numbers)], ["Text", *speed(names)]],
    )
    header = ["One thread", "All cores", "Ratio"]
    print_table("Rows per second of a Forest's `predict`", header, [predicting()])
    if not Path("/proc/self/status").exists():
        return print("Skipped: the memory is measured only on Linux.")
    context, models = multiprocessing.get_context("spawn"), ["DAT", "Forest"]
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        sizes = zip(models, pool.map(fleet_megabytes, models), strict=True)
        print_table(f"Memory of {MANY_KEYS:,} keys, 8 inputs", ["Model", "MB"], sizes)
