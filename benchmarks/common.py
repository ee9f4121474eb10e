"""What the benchmarks share: the scoring rule, data, timing and tables."""

import re
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

ROWS, WARM_UP = 20_000, 100
NO_DATA = "Skipped: this needs the public data sets, given with --data DIR."
MANUAL: list[Path] = []  # Pages in which each table replaces the one below a comment of its title.

Stream = tuple[np.ndarray, np.ndarray]


def score(y: np.ndarray, predictions: np.ndarray) -> float:
    """Mean squared error over the target's variance, leaving out the first blind guesses."""
    scored = slice(WARM_UP, ROWS)
    return float(np.mean((y - predictions)[scored] ** 2) / np.var(y[scored]))


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def load(path: Path, rows: int | None = ROWS) -> Stream:
    """The inputs and the target, which is the last column."""
    table = np.loadtxt(path, delimiter=",", skiprows=1, max_rows=rows, ndmin=2)
    return table[:, :-1].copy(), table[:, -1].copy()


def load_streams(data: Path) -> dict[str, Stream]:
    return {path.stem: load(path) for path in sorted((data / "streams").glob("*.csv"))}


def generate(rows: int, inputs: int = 8, seed: int = 0) -> Stream:
    """A noisy nonlinear function of the first three inputs."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, inputs))
    return X, np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] + 0.3 * random.normal(size=rows)


def generate_dense(rows: int, inputs: int = 8) -> Stream:
    """For timing. Every input matters, so that no model gains by leaving some out."""
    X, y = generate(rows, inputs)
    return X, y + X.sum(axis=1)


def friedman(rows: int, seed: int, change: int) -> Stream:
    """Friedman's first function of five inputs, plus noise. At `change`, five others take over."""
    random = np.random.default_rng(seed)
    X = random.uniform(size=(rows, 10))
    a, b, c, d, e = np.vstack([X[:change, :5], X[change:, 5:]]).T
    signal = 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e
    return X, signal + random.normal(size=rows)


def running_moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the deviation of each prefix of the rows."""
    shifted = (values - values[0]).T
    counts = np.arange(1, len(values) + 1)
    mean, square = shifted.cumsum(-1) / counts, (shifted**2).cumsum(-1) / counts
    return mean.T + values[0], np.sqrt((square - mean**2).clip(0)).T


def standardised(
    run: Callable[[np.ndarray, np.ndarray], np.ndarray], X: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """A peer's predictions when its inputs and target are scaled with running statistics."""

    def scale(values: np.ndarray) -> np.ndarray:
        mean, deviation = running_moments(values)
        return np.divide(values - mean, deviation, np.zeros(values.shape), where=deviation > 0)

    predictions = run(scale(X).clip(-6, 6), scale(y))
    mean, deviation = running_moments(y)
    return np.append(0.0, mean[:-1] + deviation[:-1] * predictions[1:])


def race(jobs: Mapping[Any, Callable[[], Any]], rounds: int = 5) -> dict[Any, float]:
    """Each job's best time in seconds."""
    return {name: min(seconds) for name, seconds in laps(jobs, rounds).items()}


def laps(jobs: Mapping[Any, Callable[[], Any]], rounds: int) -> dict[Any, list[float]]:
    """Each job's times in seconds. They take turns, so that a slow spell hits them all."""
    seconds: dict[Any, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            seconds[name].append(time.perf_counter() - start)
    return seconds


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    def show(cell: Any) -> str:
        if not isinstance(cell, float):
            return str(cell)
        return f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:#.3g}"

    lines = [header, ["---"] * len(header), *rows]
    table = "".join(f"| {' | '.join(map(show, line))} |\n" for line in lines)
    print(f"\n### {title}\n\n{table}", end="", flush=True)
    mark = f"<!-- {title} -->\n\n"
    for page in MANUAL:
        before, found, after = page.read_text("utf-8").partition(mark)
        if found:
            page.write_text(before + mark + table + re.sub(r"\A(\|.*\n)*", "", after), "utf-8")
