"""Advancing over a batch in pieces: where columns join, and around rows that are refused."""

from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise

from adaptree.base.protocol import Batch, Result, Stateful, all_or_nothing
from adaptree.errors import RowError
from adaptree.inputs.columns import Columns

ROWS_PER_CALL = 1 << 16  # Python sees Ctrl-C only between calls.
RETRY_ROWS = 64  # After a fault the model gets few rows at first, in case more faults follow.


def in_pieces(
    model: Stateful,
    batch: Batch,
    advance: Callable[[Batch], Result],
    joins: Mapping[int, Columns],
    may_fail: bool,
    size: int = ROWS_PER_CALL,
) -> Result:
    """The model's result, from an `advance` that takes at most `size` rows of known columns.

    `joins` has the columns from each row at which some join. `may_fail` says whether `advance`
    can raise for a row after it has learned those before.
    """
    count = len(batch)
    if not joins and count <= (1 if may_fail and batch.learning else size):
        return advance(batch)
    result, cuts = Result.blank(batch), sorted({*range(0, count, size), *joins, count})
    with all_or_nothing(*[model] * (batch.learning and (may_fail or len(cuts) > 2))):
        for start, stop in pairwise(cuts):
            piece, first = batch.take(slice(start, stop)), None
            try:
                if start in joins:
                    # Columns join by being learned, so their first row is predicted without them.
                    if model.rows_seen:
                        first = model.advance(piece.take(slice(1)).but(learning=False))
                    model.widen(joins[start])
                result.put(slice(start, stop), advance(piece))
            except RowError as error:
                raise error.at(None if error.row is None else start + error.row) from None
            if first:
                result.put(slice(start, start + 1), first)
    return result


def past_faults(model: Stateful, batch: Batch) -> Iterator[tuple[slice, Result | RowError]]:
    """Each run of good rows with its result, and each refused row with its fault, in order.

    A fault that names no row is that of the first one waiting.
    """
    start, size = 0, len(batch)
    while start < len(batch):
        part = slice(start, min(start + size, len(batch)))
        try:
            result = model.advance(batch.take(part))
        except RowError as error:
            if error.row:  # The call was undone, so first redo the rows before.
                size = error.row
                continue
            yield slice(start, start + 1), error
            start, size = start + 1, RETRY_ROWS
        else:
            yield part, result
            start, size = part.stop, 2 * size
