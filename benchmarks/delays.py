"""Error and coverage when labels come late or never, with a picture of error against delay."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import adaptree
from benchmarks.common import NO_DATA, geometric_mean, load, print_table, running_moments

STREAMS = ("air_quality_co", "bike_hourly", "gas_turbine_nox", "metro_traffic", "elevators")
FIRST = 1000
DELAYS = (0, 1, 4, 24, 168, 672)
PICTURE = Path(__file__).parent.parent / "docs" / "error-against-delay.png"


class LateScores(NamedTuple):
    error: float  # The mean square, over the target's variance.
    covered: float


def late_error(y: np.ndarray, predictions: np.ndarray) -> float:
    return float(np.mean((y - predictions)[FIRST:] ** 2) / np.var(y[FIRST:]))


def delayed(model: Any, X: np.ndarray, y: np.ndarray, delay: int) -> LateScores:
    predictions, lower, upper = adaptree.Delayed(model, delay=delay).run_interval(X, y)
    return LateScores(late_error(y, predictions), _covered(y, lower, upper)[FIRST:].mean())


def frozen(model: Any, X: np.ndarray, y: np.ndarray) -> LateScores:
    """It learns the first 50%, 60%, ... 90% of the rows, and each time predicts the next 10%."""
    model, errors, covered = model.clone(), [], []
    for start, stop in pairwise(len(y) * tenth // 10 for tenth in range(5, 11)):
        model.learn(X[model.rows_seen : start], y[model.rows_seen : start])
        rows, truth, delay = X[start:stop], y[start:stop], np.arange(stop - start)
        errors.append(np.mean((model.predict(rows, delay=delay) - truth) ** 2))
        covered.append(_covered(truth, *model.predict_interval(rows, delay=delay)).mean())
    return LateScores(np.mean(errors) / np.var(y), float(np.mean(covered)))


def _covered(y: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """An unbounded interval earns nothing."""
    return (lower <= y) & (y <= upper) & np.isfinite(upper)


def lightgbm_scores(data: Path) -> dict[tuple[str, str], float]:
    """As recorded, by stream and task."""
    lines = (data / "late-scores.tsv").read_text().splitlines()[1:]
    return {(stream, task): float(score) for stream, task, score in map(str.split, lines)}


def lightgbm(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Refitted whenever the rows have grown by 5%."""
    from lightgbm import LGBMRegressor

    predictions = np.zeros((len(DELAYS), len(y)))
    for place, delay in enumerate(DELAYS):
        start = FIRST
        while start < len(y):
            stop, known = int(start * 1.05), slice(start - delay)
            model = LGBMRegressor(n_jobs=1, verbose=-1).fit(X[known], y[known])
            predictions[place, start:stop], start = model.predict(X[start:stop]), stop
    return predictions


def online_peer(
    X: np.ndarray, y: np.ndarray, predict: Callable[[Any], float], learn: Callable[..., Any]
) -> np.ndarray:
    """One pass serves every delay. Rows are standardised by the moments of those learned."""
    (centres, scales), (means, stds) = running_moments(X), running_moments(y)
    scales, predictions = np.where(scales > 0, scales, np.inf), np.zeros((len(DELAYS), len(y)))
    for last in range(len(y)):
        asked = [(place, last + 1 + d) for place, d in enumerate(DELAYS) if last + 1 + d < len(y)]
        rows = (X[[last, *(row for _, row in asked)]] - centres[last]) / scales[last]
        own, *later = rows.clip(-6, 6).tolist()
        learn(own, (y[last] - means[last]) / (stds[last] or 1.0))
        for (place, row), x in zip(asked, later, strict=True):
            predictions[place, row] = means[last] + stds[last] * predict(x)
    return predictions


def river(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    from river import forest

    model = forest.ARFRegressor(seed=0)
    return online_peer(
        X,
        y,
        lambda x: model.predict_one(dict(enumerate(x))),
        lambda x, target: model.learn_one(dict(enumerate(x)), target),
    )


def vowpal_wabbit(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    from vowpalwabbit import Workspace

    def line(x: Sequence[float]) -> str:
        return "| " + " ".join(f"f{j}:{value}" for j, value in enumerate(x))

    model = Workspace("--nn 16 --inpass --quiet")
    return online_peer(
        X, y, lambda x: model.predict(line(x)), lambda x, target: model.learn(f"{target} {line(x)}")
    )


def forest(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.array([adaptree.Delayed(delay=delay).run(X, y) for delay in DELAYS])


def draw(curves: dict[str, np.ndarray]) -> None:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(7, 3.8), layout="constrained").subplots()
    for name, errors in curves.items():
        axes.plot(errors, marker="o", label=name, linewidth=3 if "adaptree" in name else 1.3)
    axes.set_xticks(range(len(DELAYS)), map(str, DELAYS))
    axes.set(xlabel="Rows by which each label is late", ylabel="MSE over variance", ylim=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    axes.figure.savefig(PICTURE, dpi=110)


def main(data: Path | None) -> None:
    if data is None:
        return print(NO_DATA)
    streams, peer = {s: load(data / "streams" / f"{s}.csv") for s in STREAMS}, lightgbm_scores(data)
    table = []
    for task, delay in ("delay-24", 24), ("delay-168", 168), ("frozen", None):
        ratios, covered = np.zeros((2, 10, len(streams)))
        for seed in range(10):
            for place, (name, stream) in enumerate(streams.items()):
                model = adaptree.Forest(seed=seed)
                found = delayed(model, *stream, delay) if delay else frozen(model, *stream)
                ratios[seed, place], covered[seed, place] = (
                    found.error / peer[name, task],
                    found.covered,
                )
        means = [*map(geometric_mean, ratios)]
        coverage = f"{covered[0].min():.1%} to {covered[0].max():.1%}"
        table.append(
            [task, *ratios[0], means[0], f"{min(means):.2f} to {max(means):.2f}", coverage]
        )
    header = ["Task", *STREAMS, "Geometric mean", "Over 10 seeds", "90% intervals cover"]
    print_table("The Forest's error over LightGBM's", header, table)

    models = {
        "adaptree Forest": forest,
        "LightGBM, refitted": lightgbm,
        "River ARF": river,
        "Vowpal Wabbit --nn 16": vowpal_wabbit,
    }
    curves = {}
    for name, run in models.items():
        errors = [[late_error(y, found) for found in run(X, y)] for X, y in streams.values()]
        curves[name] = np.array([*map(geometric_mean, np.transpose(errors))])
    print_table(
        "Error by delay", ["Model", *map(str, DELAYS)], [[n, *c] for n, c in curves.items()]
    )
    draw(curves)
