"""The paper's experiments on costs, errors and partitions, and the writing of what they yield."""

import csv
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

import adaptree
from adaptree.base.model import Model
from adaptree.paper import figures, settings, streams, theorems
from adaptree.paper.datasets import Unavailable
from adaptree.paper.results import (
    Bars,
    Cell,
    ExperimentPlan,
    Findings,
    Lines,
    Panel,
    RegionPlot,
    ResultTable,
)
from adaptree.paper.settings import Setting, squared_errors, to_unit_range
from adaptree.paper.streams import Data, leaves

WIDTHS, DEPTHS = (2, 8, 32), (2, 4, 6)
USUAL_WIDTH, USUAL_DEPTH = 8, 2
TRIAL_ROWS = 200
SECONDS = 0.01  # Of one timing: long beside the cost of a call.
REPEATS = 9  # The quickest counts, since other programs can only slow one down.

EARLY_ROWS = 1000
CURVE_POINTS = 200
IN_UNIT_RANGE = "on data scaled to [-1, 1]"

REGION_TIMES = (0, 1000, 2000, 5000, 20_000, 50_000)
WEIGHT_POINTS = 200


class TimedMethod(NamedTuple):
    kind: str
    published: str | None
    options: dict[str, Any]
    at_depth: Callable[[int], dict[str, Any]] | None = None


def _depth(depth: int) -> dict[str, Any]:
    return {"depth": depth}


TIMED_METHODS = {
    "DFT": TimedMethod("DFT", "m d 2^d", {}, _depth),
    "DAT": TimedMethod("DAT", "m 4^d", {}, _depth),
    "CTW": TimedMethod("CTW", "m d", {}, _depth),
    "GKR": TimedMethod("GaussianKernelRegressor", "m 2^d", {}, lambda depth: {"centres": 2**depth}),
    "LF": TimedMethod("LinearFilter", None, {}),
    "VF": TimedMethod("VolterraFilter", "m^r", {}),
    "B-SAF": TimedMethod("SplineFilter", "m r^2", {"basis": "b-spline"}),
    "CR-SAF": TimedMethod("SplineFilter", "m r^2", {"basis": "catmull-rom"}),
    "FNF": TimedMethod("FourierFilter", "(m r)^r", {}),
    "EMFNF": TimedMethod("EvenMirrorFourierFilter", "m^r", {}),
    "Forest": TimedMethod("Forest", None, {}, _depth),
}


def table_i(plan: ExperimentPlan) -> Findings:
    """With the normalised step, since the paper's rate diverges in deep trees."""
    rows: list[list[Cell]] = []
    by_width, by_depth = {}, {}
    for name, method in TIMED_METHODS.items():
        widths = [_nanoseconds(method, m, USUAL_DEPTH, plan.rows) for m in WIDTHS]
        by_width[name] = np.array(WIDTHS), np.array(widths)
        deeper: list[Any] = [None] * len(DEPTHS[1:])
        if method.at_depth:
            deeper = [_nanoseconds(method, USUAL_WIDTH, d, plan.rows) for d in DEPTHS[1:]]
            by_depth[name] = (
                np.array(DEPTHS),
                np.array([widths[WIDTHS.index(USUAL_WIDTH)], *deeper]),
            )
        rows.append([name, method.published, *widths, *deeper])
    header = ["method", "paper's order", *(f"m = {m}" for m in WIDTHS)]
    header += [f"d = {d}" for d in DEPTHS[1:]]
    title = f"Table I: nanoseconds a row, by default at m = {USUAL_WIDTH}, d = {USUAL_DEPTH}, r = 2"
    unit = "nanoseconds a row"
    panels = [
        Lines(f"Cost at depth {USUAL_DEPTH} and order 2", "inputs", unit, by_width, "log", "log"),
        Lines(f"Cost with {USUAL_WIDTH} inputs", "depth", unit, by_depth, "linear", "log"),
    ]
    return Findings({"table1": ResultTable(title, header, rows)}, {"table1": [[*panels]]})


def _nanoseconds(method: TimedMethod, inputs: int, depth: int, most_rows: int) -> int:
    options = method.options | (method.at_depth(depth) if method.at_depth else {})
    model: Model = getattr(adaptree, method.kind)(scale=False, **options)
    X = np.random.default_rng(0).uniform(-1, 1, (most_rows, inputs))
    y = X[:, 0] * X[:, 1]

    def seconds_a_row(rows: int) -> float:
        start = perf_counter()
        done = len(model.run(X[:rows], y[:rows]))
        return (perf_counter() - start) / done

    seconds_a_row(TRIAL_ROWS)  # This one compiles and allocates.
    rows = max(int(SECONDS / seconds_a_row(TRIAL_ROWS)), TRIAL_ROWS)
    return round(1e9 * min(seconds_a_row(rows) for _ in range(REPEATS)))


def compare(
    name: str, title: str, setting: Setting, trials: Iterable[Data], others: Sequence[str] = ()
) -> Findings:
    """A table and a figure of each method's error, averaged over the trials."""
    trials = list(trials)
    rows = len(trials[0][1])
    times = np.unique(np.geomspace(min(100, rows), rows, CURVE_POINTS).round().astype(int))
    table: list[list[Cell]] = []
    curves = {}
    for method in "Forest", *setting.rates, *others:
        errors = np.array([squared_errors(method, setting, X, y) for X, y in trials])
        mean = errors.mean(axis=0)
        parts = mean, mean[:EARLY_ROWS], mean[-rows // 10 :], errors.mean(axis=1).max()
        table.append([method, *(_cell(part.mean()) for part in parts)])
        if not np.isnan(mean[0]):
            curves[method] = times, np.cumsum(mean)[times - 1] / times
    header = ["method", "all rows", f"first {EARLY_ROWS:,}", "last tenth", "worst trial"]
    if len(trials) == 1:
        header, table = header[:-1], [row[:-1] for row in table]
    else:
        title += f", {len(trials)} trials"
    final = {method: float(curve[-1]) for method, (_, curve) in curves.items()}
    panels: list[Panel] = [
        Lines(title, "rows", "mean squared error so far", curves, "log", "log"),
        Bars(f"After {rows:,} rows", "mean squared error", final, published={}),
    ]
    return Findings(
        {name: ResultTable(f"{title}: mean squared error", header, table)}, {name: [panels]}
    )


def piecewise(
    name: str,
    title: str,
    setting: Setting,
    stream: Callable[[int, int], Data],
    plan: ExperimentPlan,
) -> Findings:
    trials = (stream(plan.rows, seed) for seed in range(plan.trials))
    return compare(name, title, setting, trials, others=["OBR"])


def overfitting(plan: ExperimentPlan) -> Findings:
    title = "Overfitting: 2 regions, trees of depth 2"
    return piecewise("overfitting", title, settings.FITTING, streams.first_order, plan)


def underfitting(plan: ExperimentPlan) -> Findings:
    title = "Underfitting: 8 regions, trees of depth 2"
    return piecewise("underfitting", title, settings.FITTING, streams.third_order, plan)


def henon(plan: ExperimentPlan) -> Findings:
    trials = (_scaled(streams.henon(plan.rows, seed)) for seed in range(plan.trials))
    return compare("henon", f"Henon map, {IN_UNIT_RANGE}", settings.HENON, trials)


def lorenz(plan: ExperimentPlan) -> Findings:
    trials = (_scaled(streams.lorenz(plan.rows, seed)) for seed in range(plan.trials))
    return compare("lorenz", f"Lorenz attractor, {IN_UNIT_RANGE}", settings.LORENZ, trials)


def california(plan: ExperimentPlan) -> Findings:
    try:
        data = _scaled(plan.datasets.load("california_housing"))
    except Unavailable as reason:
        return Findings(skipped={"california_housing": str(reason)})
    title = f"California housing, {IN_UNIT_RANGE}"
    return compare("california", title, settings.CALIFORNIA, [data])


def table_ii(plan: ExperimentPlan) -> Findings:
    outcome, methods = Findings(), [*settings.TABLE_II_METHODS, "Forest"]
    table: list[list[Cell]] = []
    panels: list[Panel] = []
    for name, (rate, published) in settings.TABLE_II.items():
        try:
            X, y = _scaled(plan.datasets.load(name))
        except Unavailable as reason:
            outcome.skipped[name] = str(reason)
            continue
        setting = settings.table_ii_setting(rate)
        measured = {m: float(squared_errors(m, setting, X, y).mean()) for m in methods}
        table += [[name, "paper", *published, None], [name, "here", *map(_cell, measured.values())]]
        by_method = dict(zip(settings.TABLE_II_METHODS, published, strict=True))
        panels.append(Bars(name, f"mean squared error, {IN_UNIT_RANGE}", measured, by_method))
    if table:
        title = f"Table II: mean squared error {IN_UNIT_RANGE}"
        outcome.tables["table2"] = ResultTable(title, ["data", "source", *methods], table)
        outcome.figures["table2"] = [panels[:2], panels[2:]] if len(panels) == 4 else [panels]
    return outcome


def _scaled(data: Data) -> Data:
    return to_unit_range(data[0]), to_unit_range(data[1])


def _cell(error: float) -> Cell:
    return "diverged" if np.isnan(error) else float(error)


def matched(plan: ExperimentPlan) -> Findings:
    outcome = piecewise("matched", "Matched partitions", settings.MATCHED, streams.matched, plan)
    trials = [streams.matched(plan.rows, seed) for seed in range(plan.trials)]
    times = _even_times(plan)

    def mean_history(method: str, read: Callable[[Model], Iterable[float]]) -> np.ndarray:
        histories = [_follow(method, settings.MATCHED, data, times) for data in trials]
        return np.mean([[list(read(model)) for model in each] for each in histories], axis=0)

    def partition_weights(model: Model) -> Iterable[float]:
        return list(model.partition_weights().values())

    fresh = settings.new_model("DFT", settings.MATCHED)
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
        model = settings.new_model("DAT", setting)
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
) -> Iterator[Model]:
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


EXPERIMENTS: dict[str, Callable[[ExperimentPlan], Findings]] = {
    "regret": theorems.regret,
    "steady-state": theorems.steady_state,
    "table1": table_i,
    "matched": matched,
    "mismatched": mismatched,
    "overfitting": overfitting,
    "underfitting": underfitting,
    "henon": henon,
    "lorenz": lorenz,
    "california": california,
    "table2": table_ii,
}


def write(outcome: Findings, folder: Path) -> list[Path]:
    """Each table as CSV and each figure as PNG. Returns their paths."""
    paths = []
    for name, table in outcome.tables.items():
        paths.append(folder / f"{name}.csv")
        with paths[-1].open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([table.header, *table.rows])
    for name, panels in outcome.figures.items():
        paths.append(folder / f"{name}.png")
        figures.draw(panels).savefig(paths[-1])
    return paths
