"""The experiments that compare the methods' errors: on generated streams, and on public data."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from adaptree.paper import settings, streams
from adaptree.paper.datasets import Unavailable
from adaptree.paper.results import Bars, Cell, ExperimentPlan, Findings, Lines, Panel, ResultTable
from adaptree.paper.settings import Setting, squared_errors, to_unit_range
from adaptree.paper.streams import Data

EARLY_ROWS = 1000
CURVE_POINTS = 200
IN_UNIT_RANGE = "on data scaled to [-1, 1]"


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
