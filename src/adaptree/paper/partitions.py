"""The matched and mismatched streams, for which the paper also shows what the trees learn."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from adaptree.paper import settings, streams
from adaptree.paper.errors import piecewise
from adaptree.paper.regions import leaves
from adaptree.paper.results import (
    Cell,
    ExperimentPlan,
    Findings,
    Lines,
    Panel,
    RegionPlot,
    ResultTable,
)
from adaptree.paper.streams import Data

REGION_TIMES = (0, 1000, 2000, 5000, 20_000, 50_000)
WEIGHT_POINTS = 200


def matched(plan: ExperimentPlan) -> Findings:
    outcome = piecewise("matched", "Matched partitions", settings.MATCHED, streams.matched, plan)
    trials = [streams.matched(plan.rows, seed) for seed in range(plan.trials)]
    times = _even_times(plan)

    def mean_history(method: str, read: Callable[[Any], Iterable[float]]) -> np.ndarray:
        histories = [_follow(method, settings.MATCHED, data, times) for data in trials]
        return np.mean([[list(read(model)) for model in each] for each in histories], axis=0)

    def partition_weights(model: Any) -> Iterable[float]:
        return list(model.partition_weights().values())

    fresh: Any = settings.new_model("DFT", settings.MATCHED)
    names = [" | ".join(map(_label, regions)) for regions in fresh.partition_weights()]
    dft, ctw = (mean_history(method, partition_weights) for method in ("DFT", "CTW"))
    rows: list[list[Cell]] = [
        *map(list, zip(names, dft[-1].tolist(), ctw[-1].tolist(), strict=True))
    ]
    rows.append(["sum", float(dft[-1].sum()), float(ctw[-1].sum())])
    title = f"partition weights, mean of {plan.trials} trials"
    header = ["regions", "DFT", "CTW"]
    outcome.tables["matched-weights"] = ResultTable(
        f"Matched partitions: final {title}", header, rows
    )

    curves = {name: (times, weights) for name, weights in zip(names, dft.T, strict=True)}
    nodes = mean_history("DFT", lambda model: model.node_weights())
    outcome.figures["matched-weights"] = [
        [
            Lines(f"DFT: {title}", "rows", "weight", curves),
            _node_panel(f"DFT: node weights, mean of {plan.trials} trials", times, nodes),
        ]
    ]
    return outcome


def mismatched(plan: ExperimentPlan) -> Findings:
    """Trials differ much, since DAT can settle on wrong splits. So each one is reported."""
    setting, truth = settings.MISMATCHED, np.array(streams.MISMATCHED)
    outcome = piecewise("mismatched", "Mismatched partitions", setting, streams.mismatched, plan)
    trials = [streams.mismatched(plan.rows, seed) for seed in range(plan.trials)]
    rows: list[list[Cell]] = []
    errors = []
    for seed, (X, y) in enumerate(trials):
        model: Any = settings.new_model("DAT", setting)
        errors.append(float(np.mean((model.run(X, y) - y) ** 2)))
        handed = float(np.mean((model.to_dft().run(X, y) - y) ** 2))
        rows.append([seed, errors[-1], _purity(model.hyperplanes(), truth, X), handed])
    header = ["seed", "error", "rows in the right region", "error of a DFT on those splits"]
    outcome.tables["mismatched-trials"] = ResultTable(
        "Mismatched partitions: DAT by trial", header, rows
    )

    ranked = np.argsort(errors)
    median, worst = int(ranked[(len(ranked) - 1) // 2]), int(ranked[-1])
    times = _even_times(plan)
    outcome.figures["mismatched-weights"] = [[]]
    for method in "DFT", "DAT":
        history = [m.node_weights() for m in _follow(method, setting, trials[median], times)]
        title = f"{method}: node weights, seed {median}"
        outcome.figures["mismatched-weights"][0].append(_node_panel(title, times, history))
    outcome.figures["mismatched-regions"] = [
        _region_panels(f"{rank} trial", trials[seed], truth)
        for rank, seed in (("median", median), ("worst", worst))
    ]
    return outcome


def _follow(
    method: str, setting: settings.Setting, data: Data, times: Iterable[int]
) -> Iterator[Any]:
    """One model, as it is after each number of rows."""
    (X, y), done = data, 0
    model = settings.new_model(method, setting, abs(y).max())
    for time in times:
        model.learn(X[done:time], y[done:time])
        done = time
        yield model


def _region_panels(title: str, data: Data, truth: np.ndarray) -> list[Panel]:
    times = [time for time in REGION_TIMES if time <= len(data[1])]
    # A model has splits only once it has inputs. Its first row cannot move them, since v = 0.
    history = _follow("DAT", settings.MISMATCHED, data, [max(time, 1) for time in times])
    return [
        RegionPlot(f"{title}, t = {time:,}", model.hyperplanes(), truth)
        for time, model in zip(times, history, strict=True)
    ]


def _purity(planes: np.ndarray, truth: np.ndarray, X: np.ndarray) -> float:
    """The share of rows whose true region is the commonest one in their learned region."""
    counts = np.zeros((len(planes) + 1, len(truth) + 1))
    np.add.at(counts, (leaves(planes, X), leaves(truth, X)), 1)
    return float(counts.max(axis=1).sum() / len(X))


def _node_panel(title: str, times: np.ndarray, history: Any) -> Lines:
    curves = {_label(node): (times, weights) for node, weights in enumerate(np.transpose(history))}
    return Lines(title, "rows", "weight", curves)


def _even_times(plan: ExperimentPlan) -> np.ndarray:
    return np.linspace(0, plan.rows, WEIGHT_POINTS + 1).astype(int)


def _label(node: int) -> str:
    """The paper's name for a node: the turns that lead to it."""
    return f"{node + 1:b}"[1:] or "root"
