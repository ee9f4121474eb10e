"""What a model misses about each number that recurs exactly.

A column of numbers may hold codes, such as a shop's, or settings that each lasted for a spell. No
smooth function follows those. So each column keeps the mean error on its frequent values, and
learns a weight for that mean. In most columns the weight stays near 0, and they are passed over.

References
    Misra and Gries (1982), Finding repeated elements, Science of Computer Programming 2(2).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from adaptree.engine.effects import mix
from adaptree.engine.encoding import places_in_x
from adaptree.engine.residuals import GOLDEN
from adaptree.inputs.kinds import NUMBER
from adaptree.simd.compiling import shared_step, step
from adaptree.simd.vectors import clamp, unsigned

# A value has one bucket, where it wears down the rarest and then takes its place.
BUCKETS, BUCKET_SIZE = 256, 4
COUNTS, TAGS = 32, 1023  # A count and a tag share 15 bits.
MEAN_UNIT, LARGEST_MEAN = 4096.0, 7.9  # Steps in a standard deviation of the target, and its range.
SHRINKAGE = 2.0  # Imagined rows with no error, from which each mean starts.
LARGEST_ERROR = 5.0  # In typical errors.
WEIGHT_PRIOR, WEIGHT_FADE = 80.0, 0.9995  # The first is evidence for 0, in typical squared errors.
USEFUL = 0.15  # A column of less weight adds nothing, and learns only during trials.
TRIAL_ROWS, TRIAL_CYCLE = 4096, 32_768
PATIENCE, REWARD = 256, 32  # A trial ends after so many rows, and so many more for each repeat.

ENTRY = np.dtype([("key", np.int16), ("mean", np.int16)])
COLUMN = np.dtype([(name, np.float64) for name in ("weight", "evidence", "last", "repeats")])
FOUND = np.dtype(
    [("place", np.int64), ("tag", np.int64), ("count", np.int64), ("mean", np.float64)]
)


class Repeats(NamedTuple):
    entries: np.ndarray  # By column and place.
    columns: np.ndarray
    numeric: np.ndarray  # Which columns hold numbers.
    places: np.ndarray  # Theirs in x.
    found: np.ndarray  # Scratch, by column. A tag of 0 says that it was passed over.

    def saved(self) -> dict[str, Any]:
        return {"entries": self.entries, "columns": self.columns}


def new_repeats(kinds: Sequence[int]) -> Repeats:
    numeric = np.flatnonzero(np.equal(kinds, NUMBER))
    entries = np.zeros((len(numeric), BUCKETS * BUCKET_SIZE), ENTRY)
    columns = np.zeros(len(numeric), COLUMN)
    columns["last"] = math.nan
    return Repeats(
        entries, columns, numeric, places_in_x(kinds)[numeric], np.zeros(len(numeric), FOUND)
    )


@step
def sum_repeats(repeats: Repeats, X: np.ndarray, row: int, rows: int, novelty: np.ndarray) -> float:
    """What the row's values add to a scaled prediction. The rarer one is, the more novel."""
    added, tried = 0.0, rows % TRIAL_CYCLE
    for j in range(len(repeats.numeric)):
        column, found = repeats.columns[j], repeats.found[j]
        weight, found.tag = column.weight, 0
        if weight > USEFUL or tried < min(PATIENCE + REWARD * column.repeats, TRIAL_ROWS):
            _look_up(repeats, j, X[row, unsigned(repeats.numeric[j])])
            if weight > USEFUL:
                added += weight * found.mean
                novelty[repeats.places[j]] = 1 / (1 + found.count)
    return added


@shared_step
def _look_up(repeats: Repeats, j: int, value: float) -> None:
    """Find the value's place, or else that of the one that it would displace."""
    found, code = repeats.found[j], mix(mix(int(np.float64(value + 0.0).view(np.int64))))
    found.tag, found.mean = (code >> 32) % TAGS + 1 if value == value else 0, 0.0
    found.count = 0
    start, least = code % BUCKETS * BUCKET_SIZE, COUNTS
    for place in range(start, start + BUCKET_SIZE):
        entry = repeats.entries[j, unsigned(place)]
        if entry.key // COUNTS == found.tag:
            found.place, found.mean = place, entry.mean * (1 / MEAN_UNIT)
            found.count = entry.key % COUNTS
            return
        if entry.key % COUNTS < least:
            found.place, least = place, entry.key % COUNTS


@step
def learn_repeats(
    repeats: Repeats, X: np.ndarray, row: int, rows: int, error: float, size: float, weight: float
) -> None:
    """Learn the scaled error on the row last summed. `size` is that of a typical one.

    Counts are whole, so a row of less weight than 1 counts in that share of the cases.
    """
    error, counts = clamp(error, LARGEST_ERROR * size), weight >= 1 or rows * GOLDEN % 1 < weight
    for j in range(len(repeats.numeric)):
        if rows % TRIAL_CYCLE == 0:
            repeats.columns[j].repeats = 0.0
        if counts and repeats.found[j].tag:
            _learn_column(repeats, j, X[row, unsigned(repeats.numeric[j])], error, size)


@shared_step
def _learn_column(repeats: Repeats, j: int, value: float, error: float, size: float) -> None:
    column, found = repeats.columns[j], repeats.found[j]
    error += column.weight * found.mean if column.weight > USEFUL else 0.0
    gain = found.mean / (size * size)
    column.evidence = WEIGHT_FADE * column.evidence + gain * found.mean + 1e-30
    change = gain * (error - column.weight * found.mean) / (column.evidence + WEIGHT_PRIOR)
    column.weight = clamp(column.weight + change, 2.0)
    # A run of one value counts once. Its errors are alike for being recent, which is not news here.
    is_fresh, column.last = abs(value - column.last) > 0, value
    if is_fresh:
        entry = repeats.entries[j, found.place]
        count = entry.key % COUNTS
        if entry.key // COUNTS != found.tag:
            if count > 1:
                entry.key -= 1
                return
            count = 0
        column.repeats += count > 0
        count = min(count + 1, COUNTS - 1)
        mean = clamp(found.mean + (error - found.mean) / (count + SHRINKAGE), LARGEST_MEAN)
        entry.key, entry.mean = found.tag * COUNTS + count, int(np.rint(MEAN_UNIT * mean))
