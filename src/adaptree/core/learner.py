"""The arrays of one model, and the calls into its kernel. `Model` adds the checks and the lock."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from adaptree.core.columns import Columns
from adaptree.core.compiling import Kernel
from adaptree.core.driver import NO_FEEDBACK, Feedback, Stream
from adaptree.core.errors import DivergenceError
from adaptree.core.rows import NOTHING, Rows
from adaptree.core.saving import Arrays

ROWS_PER_CALL = 1 << 16  # Python sees Ctrl-C only between calls.
GIVEN_RATE_REMEDY = "use a smaller learning_rate, or None for a step that is always stable"
UNSCALED_REMEDY = "the values are too large to take as given; use scale=True"


class Learner(NamedTuple):
    """A model's state for one set of columns. When columns join, a wider one takes over."""

    columns: Columns
    stream: Stream
    state: Any  # A named tuple, whose attribute LEARNED names the parts that learning changes.
    kernel: Kernel

    def learned(self) -> Arrays:
        """All that learning changes. The other arrays are constants or scratch."""
        return dict([*_learned("stream", self.stream), *_learned("model", self.state)])

    def arrays(self) -> Arrays:
        """Views of those, as they are saved."""
        return {name: _plain(array) for name, array in self.learned().items()}

    def copy_arrays(self) -> Arrays:
        return {name: array.copy() for name, array in self.arrays().items()}

    def fill(self, arrays: Arrays) -> None:
        """Take on saved arrays, once sure that a kernel can be given them."""
        own = self.arrays()
        if own.keys() != arrays.keys():
            raise ValueError(f"its arrays are {sorted(arrays)}, and should be {sorted(own)}")
        for name, array in own.items():
            given = arrays[name]
            if (given.shape, given.dtype) != (array.shape, array.dtype):
                raise ValueError(
                    f"its array {name} is {given.dtype}{list(given.shape)}, "
                    f"and should be {array.dtype}{list(array.shape)}"
                )
            array[...] = given

    def inherit(self, narrower: "Learner") -> None:
        """Take on what was learned with fewer inputs. Every array grows only at its far ends."""
        own = self.arrays()
        for name, array in narrower.arrays().items():
            own[name][tuple(map(slice, array.shape))] = array

    def run(
        self,
        X: np.ndarray,
        y: np.ndarray,
        w: np.ndarray,
        predictions: np.ndarray,
        margins: np.ndarray,
        coverage: float,
        first_row: int = 0,
        feedback: Feedback = NO_FEEDBACK,
    ) -> None:
        stream, state = self.stream, self.state
        row = self.kernel(stream, state, X, y, w, predictions, margins, coverage, feedback)
        if row >= 0:
            remedy = GIVEN_RATE_REMEDY if stream.given_rate else UNSCALED_REMEDY
            raise DivergenceError(f"the model has diverged: {remedy}", first_row + row)


def advance(
    learner: Learner,
    allocate: Callable[[Columns], Learner],
    rows: Rows,
    y: np.ndarray,
    w: np.ndarray,
    coverage: float,
) -> tuple[Learner, np.ndarray, np.ndarray]:
    """Predict the rows, and learn those with a target. If this raises, `learner` is unchanged.

    Returns the learner to go on with, the predictions, and the margins if `coverage` is not 0.
    """
    count = len(rows.values)
    predictions, margins = np.empty(count), np.empty(count) if coverage else NOTHING
    growth = []
    if not learner.columns.are(rows):
        learner.columns.check(rows)
        growth = learner.columns.growth(rows, y, w)
    if count == 1 and not growth:
        learner.run(learner.columns.arrange(rows), y, w, predictions, margins, coverage)
        return learner, predictions, margins

    may_fail = growth or learner.stream.given_rate or not learner.stream.scaled
    before = learner.copy_arrays() if may_fail and len(y) else None
    current, joins = learner, dict(growth)
    cuts = sorted({*range(0, count, ROWS_PER_CALL), *joins, count})
    try:
        for part in map(slice, cuts, cuts[1:]):
            if part.start in joins:
                # Columns join by being learned, so their first row is predicted without them.
                X = current.columns.arrange(rows.take(slice(part.start, part.start + 1)))
                before_joining = np.empty(1)
                current.run(X, NOTHING, NOTHING, before_joining, NOTHING, 0.0, part.start)
                current, narrower = allocate(joins[part.start]), current
                current.inherit(narrower)
            X = current.columns.arrange(rows.take(part))
            current.run(X, y[part], w[part], predictions[part], margins[part], coverage, part.start)
            if part.start in joins:
                predictions[part.start] = before_joining[0]
    except BaseException:
        if before is not None:
            learner.fill(before)
        raise
    return current, predictions, margins


def _learned(name: str, part: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(part, np.ndarray):
        yield name, part
    else:
        for field in part.LEARNED:
            yield from _learned(f"{name}.{field}", getattr(part, field))


def _plain(array: np.ndarray) -> np.ndarray:
    """A record's fields share one type, so they can be one more axis."""
    return array[..., None].view(array.dtype[0]) if array.dtype.names else array
