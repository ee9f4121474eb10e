"""A slice through a model along two inputs, and the regions in which it is nearly one plane.

It is measured from predictions alone, so it means the same for a tree, a forest and a filter.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from adaptree.base.model import Model

GRID = 64
SLOPE_STEP = 0.1  # In cells. Short, so that few differences straddle the edge of a region.
MAX_REGIONS = 6
UNEXPLAINED_SLOPE = 0.1  # Regions are added until they leave only this share of the squared slope.
ROUNDS = 15
BORDER_CELLS = 2  # A steep strip no wider than this is a border between regions.


class Slice(NamedTuple):
    """Predictions over a grid of one or two inputs, while the others keep a typical value."""

    names: list[str]
    ticks: list[np.ndarray]  # The grid along each input.
    seen: np.ndarray  # (inputs, rows): recent rows, to show where the data lies.
    predictions: np.ndarray  # (second input, first input)
    slopes: np.ndarray  # (inputs, second input, first input)


class Regions(NamedTuple):
    of_cell: np.ndarray
    slopes: np.ndarray  # (regions, inputs), the largest region first.


def slice_model(model: Model, ranked_columns: list[str | int]) -> Slice | None:
    """Along the first two of these columns that are numbers and vary. None if none does."""
    recent = model.sampled_rows()
    names, sample = recent.names, recent.values
    present = [column[~np.isnan(column)] for column in sample.T]
    places = [names.index(name) for name in ranked_columns if model.columns[name] == "number"]
    places = [place for place in places if len(np.unique(present[place])) > 1][:2]
    if not places:
        return None
    # The middle value and not the median, which for a category could be none of them.
    typical = [np.sort(values)[len(values) // 2] if len(values) else np.nan for values in present]
    ticks = [np.linspace(present[place].min(), present[place].max(), GRID) for place in places]
    grids = np.meshgrid(*ticks)

    def predict(shifted: int = 0, by: float = 0.0) -> np.ndarray:
        rows = np.tile(typical, (grids[0].size, 1))
        rows[:, places] = np.column_stack([grid.ravel() for grid in grids])
        rows[:, places[shifted]] += by
        return model.predict(recent._replace(values=rows)).reshape(grids[0].shape)

    centre, slopes = predict(), []
    for axis, own_ticks in enumerate(ticks):
        step = SLOPE_STEP * np.ptp(own_ticks) / GRID
        ahead, behind = predict(axis, step) - centre, centre - predict(axis, -step)
        # Where the model jumps on one side, the other side has the slope.
        slopes.append(np.where(abs(ahead) < abs(behind), ahead, behind) / step)
    seen = sample[:, places]
    seen = seen[~np.isnan(seen).any(axis=1)].T
    return Slice([str(names[place]) for place in places], ticks, seen, centre, np.array(slopes))


def find_regions(view: Slice) -> Regions:
    """Group the cells by their slopes, with k-means, into as few regions as will do."""
    spans = np.array([np.ptp(ticks) for ticks in view.ticks])
    padded = np.pad(view.slopes, [(0, 0), *[(BORDER_CELLS, BORDER_CELLS)] * 2], "reflect")
    windows = sliding_window_view(padded, (1, 2 * BORDER_CELLS + 1, 2 * BORDER_CELLS + 1))
    slopes = np.median(windows, axis=(3, 4, 5)).reshape(len(spans), -1).T
    points = slopes * spans  # In the target's units, so that both inputs count alike.
    points /= np.abs(points).max() or 1.0
    labels = np.zeros(len(points), int)
    for _ in range(MAX_REGIONS - 1):
        offsets = points - _means(points, labels)[labels]
        if np.sum(offsets**2) <= UNEXPLAINED_SLOPE * np.sum(points**2):
            break
        # Split the loosest region along its widest axis, and then let all of them settle.
        loosest = labels == np.bincount(labels, np.sum(offsets**2, axis=1)).argmax()
        widest = offsets[loosest].var(axis=0).argmax()
        labels[loosest & (offsets[:, widest] > 0)] = labels.max() + 1
        for _ in range(ROUNDS):
            distances = np.sum((points[:, None] - _means(points, labels)) ** 2, axis=2)
            labels = np.unique(distances.argmin(axis=1), return_inverse=True)[1]
    labels = np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]
    return Regions(labels.reshape(view.predictions.shape), _means(slopes, labels))


def _means(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return np.array([points[labels == label].mean(axis=0) for label in range(labels.max() + 1)])
