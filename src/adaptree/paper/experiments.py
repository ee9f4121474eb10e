"""Every experiment by name, in the paper's order, and the writing of what it yields."""

import csv
from collections.abc import Callable
from pathlib import Path

from adaptree.paper import costs, errors, figures, partitions, theorems
from adaptree.paper.results import ExperimentPlan, Findings

EXPERIMENTS: dict[str, Callable[[ExperimentPlan], Findings]] = {
    "regret": theorems.regret,
    "steady-state": theorems.steady_state,
    "table1": costs.table_i,
    "matched": partitions.matched,
    "mismatched": partitions.mismatched,
    "overfitting": errors.overfitting,
    "underfitting": errors.underfitting,
    "henon": errors.henon,
    "lorenz": errors.lorenz,
    "california": errors.california,
    "table2": errors.table_ii,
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
