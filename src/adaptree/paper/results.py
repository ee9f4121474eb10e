"""What an experiment is given, and what it yields. Figures are plain data until they are drawn."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from adaptree.paper.datasets import Datasets

Cell = str | int | float | None


class ExperimentPlan(NamedTuple):
    datasets: Datasets
    rows: int = 50_000  # Of each generated stream. The paper gives it only for the mismatched one.
    trials: int = 10  # Their seeds count from 0.


class ResultTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[Cell]]

    def records(self) -> list[dict[str, Cell]]:
        return [dict(zip(self.header, row, strict=True)) for row in self.rows]


class Lines(NamedTuple):
    """A panel of curves, each with its name and its (x, y)."""

    title: str
    x_label: str
    y_label: str
    curves: dict[str, tuple[np.ndarray, np.ndarray]]
    x_scale: str = "linear"
    y_scale: str = "linear"


class Bars(NamedTuple):
    """A panel with a bar for each method, and a mark where the paper has a figure."""

    title: str
    x_label: str
    measured: dict[str, float]
    published: dict[str, float]


class RegionPlot(NamedTuple):
    """A panel of the plane, as a tree of hyperplanes cuts it and as the stream's own tree does."""

    title: str
    planes: np.ndarray
    truth: np.ndarray


Panel = Lines | Bars | RegionPlot


@dataclass
class Findings:
    """Tables and figures by the names of their files. A figure is rows of panels."""

    tables: dict[str, ResultTable] = field(default_factory=dict)
    figures: dict[str, list[list[Panel]]] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)  # Why, by data set.
