"""The range of each column that a model has learned, and warnings for rows far outside it."""

from collections.abc import Container, Iterator

import numpy as np

from adaptree.engine.encoding import places_in_x
from adaptree.inputs.columns import Columns
from adaptree.inputs.kinds import NUMBER
from adaptree.inputs.rows import Name
from adaptree.simd.compiling import step
from adaptree.simd.lane_math import bits, maximum, minimum, where
from adaptree.simd.lanes import aligned_zeros, load, load_where, store
from adaptree.simd.vectors import STRIDE, padded

FEWEST_ROWS = 100  # Fewer say little of a range, or of how much a column varies.
FAR = 3.0  # Spans outside the range.
OTHER_UNIT = 100.0  # A change by this factor is more than moving on, or than a quiet spell.
UNLIKELY = 1e-3  # The chance of so many gaps in a row, below which a column is taken to have gone.

# A record holds four columns. `extensions` counts the values that widened the range.
_FIELDS = "least", "greatest", "extensions", "gaps"
RANGES = np.dtype([(name, np.float64, STRIDE) for name in _FIELDS])
_LANES = np.arange(float(STRIDE))


def new_ranges(columns: int) -> np.ndarray:
    ranges = aligned_zeros((padded(columns) // STRIDE,), RANGES)
    ranges["least"], ranges["greatest"] = np.inf, -np.inf
    return ranges


@step
def follow_ranges(ranges: np.ndarray, X: np.ndarray, row: int) -> None:
    for group in range(len(ranges)):
        own, used = ranges[group], load(_LANES, 0) < X.shape[1] - STRIDE * group
        values = load_where(X, (row, STRIDE * group), used)
        least, greatest = load(own.least, 0), load(own.greatest, 0)
        if bits(used & ~((values >= least) & (greatest >= values))):
            is_outside = (values < least) | (values > greatest)
            store(own.least, 0, minimum(values, least))
            store(own.greatest, 0, maximum(values, greatest))
            store(own.extensions, 0, load(own.extensions, 0) + where(is_outside, 1.0, 0.0))
            store(own.gaps, 0, load(own.gaps, 0) + where(used & ~(values == values), 1.0, 0.0))


class Familiar:
    """What a model knows of its columns, from which it tells the rows that are unlike those."""

    def __init__(
        self, ranges: np.ndarray, rows: float, scales: np.ndarray, columns: Columns
    ) -> None:
        self._names, count = columns.names, len(columns.names)
        least, greatest, extensions, gaps = (ranges[n].ravel()[:count] for n in _FIELDS)
        places = places_in_x(columns.kinds)
        changes, means, stds = (scales[n].ravel()[places] for n in ("changes", "mean", "std"))
        is_known = (greatest >= least) & (rows - gaps >= FEWEST_ROWS)
        self._is_number = np.equal(columns.kinds, NUMBER)
        self._least, self._greatest = least, greatest
        self._gap_shares = np.where(is_known, gaps / max(rows, 1), 1.0)
        with np.errstate(all="ignore"):
            has_range, span = is_known & self._is_number & (greatest > least), greatest - least
            low, high = least - FAR * span, greatest + FAR * span
            # Most changes of a counter or a year widen its range, and few of any other column's.
            moves_on = 4 * extensions >= np.where(changes, changes, rows)  # Unscaled, it has none.
            far_low = np.where(
                least > 0, least / OTHER_UNIT, least * OTHER_UNIT - span * OTHER_UNIT
            )
            far_high = np.where(greatest < 0, greatest / OTHER_UNIT, (greatest + span) * OTHER_UNIT)
            low = np.where(moves_on, np.minimum(low, far_low), low)
            has_tail = (changes > 0) & (greatest - means > 5 * (means - least))
            high = np.where(moves_on | has_tail, far_high, high)
            self._low, self._high = np.where(has_range, [low, high], [[-np.inf], [np.inf]])
            self._small = np.where(has_range, np.minimum(span, stds) / OTHER_UNIT, 0.0)

    def limits(self, left_out: Container[Name]) -> list[tuple[int, float, float, bool]]:
        """For single rows: each column's place, its limits, and whether it must have a value."""
        columns = zip(
            self._low.tolist(),
            self._high.tolist(),
            (self._gap_shares < UNLIKELY).tolist(),
            strict=True,
        )
        return [(j, *limits) for j, limits in enumerate(columns) if self._names[j] not in left_out]

    def warnings(self, X: np.ndarray) -> Iterator[tuple[Name, str]]:
        low, high = np.fmin.reduce(X), np.fmax.reduce(X)
        is_small = (len(X) >= FEWEST_ROWS) & (high > low) & (np.maximum(-low, high) < self._small)
        with np.errstate(under="ignore"):
            is_gone = np.isnan(low) & (self._gap_shares ** len(X) < UNLIKELY)
        for j in np.flatnonzero(is_gone | is_small | (low < self._low) | (high > self._high)):
            name, learned = self._names[j], f"from {self._least[j]:.6g} to {self._greatest[j]:.6g}"
            if is_gone[j]:
                problem = (
                    f"is missing, though {1 - self._gap_shares[j]:.0%} of the learned rows had it"
                )
                problem += f", {learned}" * bool(self._is_number[j])
            else:
                found = f"runs from {low[j]:.6g} to" if high[j] > low[j] else "is"
                problem = f"{found} {high[j]:.6g} here, but the model learned it {learned}"
            question = "Has it been renamed?" if is_gone[j] else "Has its unit changed?"
            yield name, f"the column {name!r} {problem}, so predictions may be far off. {question}"
