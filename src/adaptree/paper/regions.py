"""The regions of a tree of hyperplanes, and the best linear model for each in hindsight."""

from typing import Any

import numpy as np

from adaptree.errors import InputError


def leaves(planes: np.ndarray, X: np.ndarray) -> np.ndarray:
    """The leaf of each row, counted from 0. `planes` are as a tree's `hyperplanes`."""
    nodes = np.zeros(len(X), int)
    for _ in range(len(planes).bit_length()):
        nodes = 2 * nodes + 1 + ((planes[nodes, :-1] * X).sum(axis=1) + planes[nodes, -1] >= 0)
    return nodes - len(planes)


def optimal_batch(X: Any, y: Any, splits: Any) -> np.ndarray:
    """The predictions of least squares in each region of `splits`, fitted to all of its rows.

    It is the paper's OBR: what a tree with these splits could at best settle on.

    >>> X = np.array([[-2.0], [-1.0], [1.0], [2.0]])
    >>> optimal_batch(X, abs(X[:, 0]), splits=[[1, 0]]).round(6)
    array([2., 1., 1., 2.])
    """
    X, y, planes = (np.asarray(given, np.float64) for given in (X, y, splits))
    if X.ndim != 2 or y.shape != X.shape[:1]:
        raise ValueError(f"X must have a row for each of y, but they are {X.shape} and {y.shape}")
    is_tree = planes.shape[1:] == (X.shape[1] + 1,) and (len(planes) + 1).bit_count() == 1
    if not is_tree or not np.isfinite(planes).all():
        raise ValueError(f"splits must be 2 ** depth - 1 rows of {X.shape[1] + 1} finite numbers")
    for row, column in np.argwhere(~np.isfinite(np.column_stack([X, y])))[:1].tolist():
        place = column if column < X.shape[1] else "target"
        raise InputError("least squares needs a finite number", row, place)

    predictions, found = np.empty(len(y)), leaves(planes, X)
    for leaf in np.unique(found):
        inside = found == leaf
        centred, level = X[inside] - X[inside].mean(axis=0), y[inside].mean()
        centred /= np.where(centred.any(axis=0), abs(centred).max(axis=0), 1.0)
        predictions[inside] = level + centred @ np.linalg.lstsq(centred, y[inside] - level)[0]
    return predictions
