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

GIVEN_RATE_REMEDY = "use a smaller learning_rate, or None for a step that is always stable"
DAMAGE_REMEDY = "its state is damaged; go back to an earlier saved copy"
UNSCALED_REMEDY = "the values are too large to take as given; use scale=True"


class Piece(NamedTuple):
    """Some of a call's checked rows, with room for their results."""

    rows: Rows
    y: np.ndarray  # Empty if nothing is to be learned.
    w: np.ndarray  # Empty if all are 1.
    predictions: np.ndarray
    margins: np.ndarray  # Empty if the coverage is 0.
    coverage: float
    first_row: int = 0

    @classmethod
    def of(cls, rows: Rows, y: np.ndarray, w: np.ndarray, coverage: float) -> "Piece":
        count = len(rows.values)
        return cls(rows, y, w, np.empty(count), np.empty(count) if coverage else NOTHING, coverage)

    def cut(self, start: int, stop: int) -> "Piece":
        part = slice(start, stop)
        y, w, predictions, margins = (array[part] for array in self[1:5])
        return Piece(self.rows.take(part), y, w, predictions, margins, self.coverage, start)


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

    @property
    def may_diverge(self) -> bool:
        return self.stream.given_rate or not self.stream.scaled

    def widened(self, columns: Columns, allocate: "Allocate") -> "Learner":
        """A copy with further columns. Every array grows only at its far ends."""
        wider = allocate(columns)
        arrays = wider.arrays()
        for name, array in self.arrays().items():
            arrays[name][tuple(map(slice, array.shape))] = array
        return wider

    def fed(self, piece: Piece) -> "Learner":
        self.run(self.columns.arrange(piece.rows), piece)
        return self

    def run(self, X: np.ndarray, piece: Piece, feedback: Feedback = NO_FEEDBACK) -> None:
        """Call the kernel, with the piece's rows laid out as X."""
        _, y, w, predictions, margins, coverage, first_row = piece
        stream, state = self.stream, self.state
        row = self.kernel(stream, state, X, y, w, predictions, margins, coverage, feedback)
        if row >= 0:
            remedy = DAMAGE_REMEDY if stream.scaled else UNSCALED_REMEDY
            remedy = GIVEN_RATE_REMEDY if stream.given_rate else remedy
            raise DivergenceError(f"the model has diverged: {remedy}", first_row + row)


Allocate = Callable[[Columns], Learner]


def _learned(name: str, part: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(part, np.ndarray):
        yield name, part
    else:
        for field in part.LEARNED:
            yield from _learned(f"{name}.{field}", getattr(part, field))


def _plain(array: np.ndarray) -> np.ndarray:
    """A record's fields share one type, so they can be one more axis."""
    return array[..., None].view(array.dtype[0].base) if array.dtype.names else array
