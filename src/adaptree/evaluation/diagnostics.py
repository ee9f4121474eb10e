"""A random sample of a stream's rows, and signs in it that a column is not what it seems."""

import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from adaptree.base.model import Model
from adaptree.errors import RowError
from adaptree.inputs.kinds import CATEGORY, MISSING
from adaptree.inputs.rows import Rows
from adaptree.inputs.times import TIME_NAME

Numbers = Mapping[str, np.ndarray]

FEWEST_ROWS = 30
FEWEST_VALUES = 8  # With fewer distinct values, no one of them stands out and none is rough.
MARKER = re.compile(r"-?(9{2,}(\.9+)?|9\.9+e\+\d+|3276[78]|65535|214748364[78])|-\d0*|-?1e\+\d+")
MARKER_GAP = 0.5  # Its distance from the other values, over their range.
SECONDS = 6e8, 2.5e9  # The years 1989 to 2049.
EXACT = 1e-3  # What rounding may leave unexplained, in the target's standard deviations.
MOST_LEAKS, WIDEST = 4, 300
ID_SHARE = 0.1  # Of the variance of the target, that jumps from one whole number to the next.
MOST_TRIALS = 3
ID_GAIN = 0.8  # The root mean square error must fall to this share.

MAX_CELLS = 2_000_000


def markers(columns: Numbers) -> dict[float, list[str]]:
    """Codes such as -999 that recur at one end of a column, with the columns that have each."""
    found = defaultdict(list)
    for name, column in columns.items():
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        for end, rest in (
            ((0, values[1:]), (-1, values[:-1])) if len(values) > FEWEST_VALUES else ()
        ):
            value = float(values[end])
            if counts[end] > 1 and MARKER.fullmatch(f"{value:.15g}"):
                is_far = abs(rest[end] - value) > MARKER_GAP * np.ptp(rest)
                if is_far or (value <= -99 and rest[0] >= 0):
                    found[value].append(name)
    return found


def timestamps(columns: Numbers) -> list[str]:
    """Columns of the size of a recent time since 1970 that are named so, or that keep rising."""
    found = []
    for name, column in columns.items():
        values = column[~np.isnan(column)]
        if len(values) < 2 or not np.ptp(values):
            continue
        low, high = values.min(), values.max()
        fits = any(SECONDS[0] < low / 1e3**n and high / 1e3**n < SECONDS[1] for n in range(4))
        rises = len(values) >= FEWEST_VALUES and (np.diff(values) >= 0).all()
        if fits and (rises or TIME_NAME.search(name)):
            found.append(name)
    return found


@np.errstate(all="ignore")
def leaks(columns: Numbers, y: np.ndarray) -> list[str]:
    """A few columns of which the target is a weighted sum, or a product."""
    for transform in np.asarray, np.log:
        target = transform(y)
        known = np.isfinite(target)
        inputs = {name: transform(column[known]) for name, column in columns.items()}
        inputs = {n: x for n, x in inputs.items() if np.isfinite(x).sum() > 0.9 * len(x)}
        if not 0 < len(inputs) <= WIDEST:
            continue
        table = np.column_stack([*inputs.values(), target[known]])
        table = table[np.isfinite(table).all(axis=1)]
        if len(table) < FEWEST_ROWS + len(inputs) or not 0 < table[:, -1].std() < np.inf:
            continue
        table = np.nan_to_num((table - table.mean(axis=0)) / table.std(axis=0), posinf=0, neginf=0)
        if 0 < len(needed := _needed(table.T @ table / len(table))) <= MOST_LEAKS:
            return [list(inputs)[place] for place in needed]
    return []


def _needed(correlations: np.ndarray) -> list[int]:
    """The inputs that an exact fit of the last column cannot do without. Empty if none is exact."""

    def fit(places: list[int]) -> tuple[np.ndarray, bool]:
        inputs, with_target = correlations[np.ix_(places, places)], correlations[places, -1]
        weights = np.linalg.lstsq(inputs, with_target, rcond=1e-12)[0]
        return weights, 1 - weights @ with_target < EXACT**2

    weights, is_exact = fit(list(range(len(correlations) - 1)))
    places = [int(place) for place in np.argsort(abs(weights)) if abs(weights[place]) > EXACT]
    for place in places if is_exact else ():
        if len(places) > 1 and fit(fewer := [other for other in places if other != place])[1]:
            places = fewer
    return sorted(places) if is_exact else []


class Trial(NamedTuple):
    """The sample, on which a new model can be tried with some columns read another way."""

    model: Model
    columns: Mapping[Any, np.ndarray]
    kinds: Mapping[Any, int]
    y: np.ndarray

    def error_with(self, categories: Collection[str]) -> float:
        columns, kinds = dict(self.columns), dict(self.kinds)
        for name in categories:
            codes = 1.0 + np.unique(columns[name], return_inverse=True)[1]
            columns[name], kinds[name] = np.where(np.isnan(columns[name]), np.nan, codes), CATEGORY
        in_order = tuple(kinds.get(name, MISSING) for name in columns)
        rows = Rows(tuple(columns), in_order, np.column_stack(list(columns.values())), False)
        try:
            return self.error_of(self.model.clone().run(rows, self.y))
        except RowError:
            return np.inf

    def error_of(self, predictions: np.ndarray) -> float:
        """Without the first guesses, which are blind either way."""
        errors = (predictions - self.y)[~np.isnan(self.y)]
        return float(np.sqrt(np.mean(errors[FEWEST_VALUES:] ** 2)))


@np.errstate(all="ignore")
def ids(trial: Trial, names: list[str], predictions: np.ndarray) -> list[str]:
    """Columns of whole numbers that, read as categories, do much better than the run did."""
    shares = {name: _rough_share(trial.columns[name], trial.y) for name in names}
    suspects = sorted((n for n in names if shares[n] > ID_SHARE), key=lambda n: -shares[n])
    found: list[str] = []
    least = trial.error_of(predictions) if suspects else 0.0
    for name in suspects[:MOST_TRIALS]:
        if (error := trial.error_with([*found, name])) < ID_GAIN * least:
            found, least = [*found, name], error
    return found


def _rough_share(column: np.ndarray, y: np.ndarray) -> float:
    """The share of the target's variance that lies in jumps between neighbouring whole numbers."""
    known = ~np.isnan(column + y)
    values, y = column[known], y[known]
    if len(y) < FEWEST_ROWS or (values != np.round(values)).any():
        return 0.0
    _, groups, counts = np.unique(values, return_inverse=True, return_counts=True)
    if not FEWEST_VALUES <= len(counts) <= len(y) / 2:
        return 0.0
    means = np.bincount(groups, y) / counts
    noise = np.sum((y - means[groups]) ** 2) / (len(y) - len(counts))
    weights = 1 / (1 / counts[1:] + 1 / counts[:-1])
    jumps = np.sum(weights * np.diff(means) ** 2 - noise) / (2 * weights.sum())
    # Along a smooth curve, such as that of the hour, neighbours are alike.
    return float(jumps / y.var()) if jumps > (y.var() - noise) / 2 else 0.0


class RowSample:
    """The rows whose numbers have the lowest hashes, so the cutting into batches does not show."""

    def __init__(self, size: int) -> None:
        self._size, self._highest = size, np.uint64(2**64 - 1)
        self._parts: list[tuple[np.ndarray, Mapping[Hashable, np.ndarray]]] = []
        self._count = 0

    def add(self, numbers: np.ndarray, columns: Mapping[Hashable, np.ndarray]) -> None:
        self._size = min(self._size, MAX_CELLS // len(columns))
        rows = np.flatnonzero(_hashed(numbers) <= self._highest)
        if len(rows):
            self._parts.append((numbers[rows], {name: c[rows] for name, c in columns.items()}))
            self._count += len(rows)
        if self._count > 2 * self._size:
            self._parts, self._count = [self._lowest(self._size)], self._size
            self._highest = _hashed(self._parts[0][0]).max()

    def columns(self, size: int | None = None) -> dict[Hashable, np.ndarray]:
        """In the stream's order, with NaN where a row lacked the column."""
        return self._lowest(min(size or self._size, self._size))[1] if self._parts else {}

    def _lowest(self, size: int) -> tuple[np.ndarray, dict[Hashable, np.ndarray]]:
        def joined(name: Hashable) -> np.ndarray:
            return np.concatenate(
                [c[name] if name in c else np.full(len(n), np.nan) for n, c in self._parts]
            )

        numbers = np.concatenate([numbers for numbers, _ in self._parts])
        rows = np.sort(np.argsort(_hashed(numbers))[:size])
        names = dict.fromkeys(name for _, columns in self._parts for name in columns)
        return numbers[rows], {name: joined(name)[rows] for name in names}


def _hashed(numbers: np.ndarray) -> np.ndarray:
    """Mixed well enough that no cycle in the data lines up with it."""
    bits = numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return (bits ^ bits >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9)
