"""How a column that is not a plain number becomes several inputs.

By now every value is one float: a timestamp is its local time in seconds, a category is a hash
of its text, and a missing value is NaN.

References
    Micci-Barreca (2001), A preprocessing scheme for high-cardinality categorical attributes in
        classification and prediction problems, SIGKDD Explorations 3(1): target encoding.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from adaptree.inputs.kinds import CATEGORY, DATETIME, NUMBER, PARTS
from adaptree.inputs.labels import recode, spell
from adaptree.inputs.times import DAY
from adaptree.simd.compiling import shared_step, step

_WIDTHS = np.array([len(parts) for parts in PARTS])

YEAR = 365.2425 * DAY
_EPOCH_WEEKDAY = 3  # 1 January 1970 was a Thursday.

# A column remembers this many categories. Each has one bucket, where it displaces the rarest.
BUCKETS, BUCKET_SIZE = 2048, 4
CODES = 61  # Odd, so that the bits tell apart categories with the same code, or with near ones.
CATEGORY_MEMORY = 200.0  # Rows of a category over which its mean target forgets.
ENTRY = np.dtype([(name, np.float64) for name in ("code", "count", "mean", "arrival")])


def places_in_x(kinds: Sequence[int]) -> np.ndarray:
    """Where each column's first input lies."""
    return np.cumsum([1, *_WIDTHS[list(kinds)]])[:-1]


def spell_labels(
    kinds: Sequence[int], categories: np.ndarray, X: np.ndarray, copy: bool
) -> np.ndarray:
    """X with a hash for each label that is a number: see `inputs.labels`."""
    columns = [column for column, kind in enumerate(kinds) if kind == CATEGORY]
    codes = X[:, columns]
    for table in np.flatnonzero((codes > np.floor(codes)).any(axis=0)):
        X, copy = X.copy() if copy else X, False
        X[:, columns[table]] = recode(codes[:, table], partial(spell_label, categories[table]))
    return X


def spell_label(table: np.ndarray, code: float) -> float:
    def is_known(code: float) -> bool:
        start = int(code) % BUCKETS * BUCKET_SIZE
        return code in table["code"][start : start + BUCKET_SIZE].tolist()

    return spell(code, is_known)


@shared_step
def expand(
    kinds: np.ndarray,
    categories: np.ndarray,
    X: np.ndarray,
    row: int,
    inputs: np.ndarray,
    novelty: np.ndarray,
) -> None:
    """Write the inputs of X[row] from inputs[1] on, and the novelty of its categories."""
    at, table = 1, 0
    for column in range(len(kinds)):
        kind, value = kinds[column], X[row, column]
        if kind == NUMBER:
            inputs[at] = value
        elif kind == CATEGORY:
            novelty[at] = 1 / (1 + _expand_category(categories, table, value, inputs, at))
            table += 1
        else:
            days, turn = value / DAY, 2 * math.pi
            whole_days = np.floor(days)
            inputs[at] = (value - whole_days * DAY) / 3600
            inputs[at + 1] = math.sin(turn / 24 * inputs[at])
            inputs[at + 2] = math.cos(turn / 24 * inputs[at])
            if kind == DATETIME:
                inputs[at + 3] = (whole_days + _EPOCH_WEEKDAY) % 7
                inputs[at + 4] = math.sin(turn / YEAR * value)
                inputs[at + 5] = math.cos(turn / YEAR * value)
        at += _WIDTHS[kind]


@step
def _expand_category(
    categories: np.ndarray, table: int, code: float, inputs: np.ndarray, at: int
) -> float:
    """The mean of its earlier targets, and three numbers that tell it apart. Returns its count."""
    for part in range(_WIDTHS[CATEGORY]):
        inputs[at + part] = math.nan
    if not math.isnan(code):
        entry = categories[table, _find(categories, table, code)]
        if entry.code == code:
            inputs[at] = entry.mean
            arrival = int(entry.arrival)
            inputs[at + 1], inputs[at + 2] = arrival & 1, (arrival >> 1) & 1
            inputs[at + 3] = arrival % CODES
            return entry.count
    return 0.0


@step
def _find(categories: np.ndarray, table: int, code: float) -> int:
    """The place of a category, or else of the one that it would displace."""
    start = rarest = int(code) % BUCKETS * BUCKET_SIZE
    for place in range(start, start + BUCKET_SIZE):
        if categories[table, place].code == code:
            return place
        if categories[table, place].count < categories[table, rarest].count:
            rarest = place
    return rarest


@shared_step
def learn_categories(
    kinds: np.ndarray,
    categories: np.ndarray,
    arrivals: np.ndarray,
    X: np.ndarray,
    row: int,
    target: float,
) -> None:
    table = -1
    for column in range(len(kinds)):
        table += kinds[column] == CATEGORY
        code = X[row, column]
        if kinds[column] == CATEGORY and not math.isnan(code):
            entry = categories[table, _find(categories, table, code)]
            if entry.code != code:
                entry.code, entry.count, entry.mean, entry.arrival = code, 0.0, 0.0, arrivals[table]
                arrivals[table] += 1
            entry.count += 1
            # Starting from one imagined row at the centre keeps rare categories near it.
            entry.mean += (target - entry.mean) / min(entry.count + 1, CATEGORY_MEMORY)
