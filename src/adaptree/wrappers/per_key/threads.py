"""Sharing the keys of a call among threads."""

from collections.abc import Mapping

import numpy as np

from adaptree.base.protocol import Batch, Result, Stateful
from adaptree.base.threads import share, usable_cores
from adaptree.errors import RowError
from adaptree.inputs.keys import Key

# With less work than this, threads would only queue for the interpreter.
THREADED_ROWS, THREADED_ROWS_PER_KEY = 4000, 200


def advance_each(
    models: Mapping[Key, Stateful],
    groups: Mapping[Key, np.ndarray],
    batch: Batch,
    result: Result,
    threads: int | None,
) -> None:
    """Give each model its rows."""
    threads = threads or usable_cores()
    batch = batch.but(threads=threads if len(models) == 1 else 1)

    def advance(key: Key) -> None:
        index = groups[key]
        try:
            result.put(index, models[key].advance(batch.take(index)))
        except RowError as error:
            problem = f"for the key {key!r}, {error.problem}"
            raise type(error)(problem, int(index[error.row or 0]), error.column) from None

    sizes = {key: len(groups[key]) for key in models}
    if sum(sizes.values()) < max(THREADED_ROWS, THREADED_ROWS_PER_KEY * len(models)):
        threads = 1
    # The longest first, so that the threads finish together.
    share(advance, sorted(models, key=lambda key: -sizes[key]), threads)
