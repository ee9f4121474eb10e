"""The paper's generated streams, and the best that a tree's regions can do on them in hindsight.

Each stream returns the inputs X, of two columns, and the targets y.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from adaptree.errors import InputError, check_integer

NOISE_VARIANCE = 0.1
MAX_ROWS = 10**9
TRANSIENT = 1000  # Steps that a chaotic system is given to settle on its attractor.

Data = tuple[np.ndarray, np.ndarray]

# The true splits, in heap order, as (slope, slope, offset). Each is 0 or more on its second child.
MATCHED = ((1, 0, 0), (0, 1, 0), (0, 1, 0))
MISMATCHED = ((4, -1, -0.5), (1, 2, 1), (1, 1, -1))
THIRD_ORDER = (
    (4, -1, -0.5),
    *((-1, -2, -0.5), (1, 1, -1)),
    *((-1, 0, -0.5), (0, -1, -0.5), (1, 0, -0.5), (0, 1, -0.5)),
)


def matched(rows: int = 50_000, seed: int = 0) -> Data:
    """Four linear pieces on the four quadrants, which are the trees' starting regions."""
    return _piecewise(MATCHED, (1, -1, -1, 1), rows, seed)


def mismatched(rows: int = 50_000, seed: int = 0) -> Data:
    """Four linear pieces, whose borders are turned and shifted away from the starting ones."""
    return _piecewise(MISMATCHED, (1, -1, -1, 1), rows, seed)


def first_order(rows: int = 50_000, seed: int = 0) -> Data:
    """Two linear pieces: a tree of depth 2 is deeper than it needs to be."""
    return _piecewise(MISMATCHED[:1], (-1, 1), rows, seed)


def third_order(rows: int = 50_000, seed: int = 0) -> Data:
    """Eight linear pieces: a tree of depth 2 is too shallow."""
    return _piecewise(THIRD_ORDER, (1, -1, 1, -1, -1, 1, -1, 1), rows, seed)


def henon(rows: int = 50_000, seed: int = 0) -> Data:
    """The Henon map, y[t] = 1 - 1.4 y[t-1]^2 + 0.3 y[t-2], from its last two values."""
    signal = _generator(rows, seed).uniform(-0.1, 0.1, 2).tolist()
    for _ in range(TRANSIENT + rows):
        signal.append(1 - 1.4 * signal[-1] * signal[-1] + 0.3 * signal[-2])
    kept = np.array(signal[TRANSIENT:])
    return np.column_stack([kept[1:-1], kept[:-2]]), kept[2:]


def lorenz(rows: int = 50_000, seed: int = 0) -> Data:
    """The Lorenz attractor, in Euler steps of 0.01: its x, from its y and z at the same time."""
    x, y, z = _generator(rows, seed).uniform(0.5, 1.5, 3).tolist()
    sigma, rho, beta, dt = 10, 28, 8 / 3, 0.01
    states = []
    for _ in range(TRANSIENT + rows):
        dx, dy, dz = sigma * (y - x), x * (rho - z) - y, x * y - beta * z
        x, y, z = x + dx * dt, y + dy * dt, z + dz * dt
        states.append((x, y, z))
    kept = np.array(states)[TRANSIENT:]
    return kept[:, 1:].copy(), kept[:, 0].copy()


def _piecewise(
    splits: Sequence[Sequence[float]], signs: Sequence[int], rows: int, seed: int
) -> Data:
    """x1 + x2 with its leaf's sign, plus noise. More rows only add to the end of the stream."""
    draws = _generator(rows, seed).normal(size=(rows, 3))
    X, noise = draws[:, :2].copy(), math.sqrt(NOISE_VARIANCE) * draws[:, 2]
    return X, np.array(signs)[leaves(np.array(splits), X)] * X.sum(axis=1) + noise


def _generator(rows: int, seed: int) -> np.random.Generator:
    check_integer("rows", rows, 0, MAX_ROWS)
    return np.random.default_rng(check_integer("seed", seed, 0, 2**64 - 1))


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
