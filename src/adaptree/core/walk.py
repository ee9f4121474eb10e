"""A call's rows on their way through a kernel: in pieces, with new columns joining on the way."""

from collections.abc import Mapping
from typing import Protocol, Self, TypeVar

from adaptree.core.columns import Columns
from adaptree.core.learner import Allocate, Learner, Piece
from adaptree.core.rows import NOTHING

ROWS_PER_CALL = 1 << 16  # Python sees Ctrl-C only between calls.


class Walker(Protocol):
    """A learner, or a learner behind something that makes its rows."""

    def fed(self, piece: Piece) -> Self:
        """What to go on with, once the piece has been predicted and learned."""

    def widened(self, columns: Columns, allocate: Allocate) -> Self:
        """A copy with further columns."""


AnyWalker = TypeVar("AnyWalker", bound=Walker)


def walk(
    walker: AnyWalker,
    learner: Learner,
    whole: Piece,
    joins: Mapping[int, Columns],
    allocate: Allocate,
    rows_per_call: int = ROWS_PER_CALL,
) -> AnyWalker:
    """Returns what to go on with. If it stops halfway, the walker's `learner` is unchanged."""
    count = len(whole.predictions)
    if count == 1 and not joins:  # One row that fails has changed nothing.
        return walker.fed(whole)

    may_stop = joins or learner.may_diverge or count > rows_per_call  # The last by Ctrl-C.
    before = learner.copy_arrays() if may_stop and len(whole.y) else None
    cuts = sorted({*range(0, count, rows_per_call), *joins, count})
    try:
        for piece in map(whole.cut, cuts, cuts[1:]):
            if piece.first_row in joins:
                # Columns join by being learned, so their first row is predicted without them.
                first = Piece.of(piece.rows.take(slice(1)), NOTHING, NOTHING, 0.0)
                walker.fed(first._replace(first_row=piece.first_row))
                walker = walker.widened(joins[piece.first_row], allocate).fed(piece)
                piece.predictions[0] = first.predictions[0]
            else:
                walker = walker.fed(piece)
    except BaseException:
        if before is not None:
            learner.fill(before)
        raise
    return walker
