"""A row as the store keeps it: one vector of floats. Its layout is part of the store's format."""

from collections.abc import Sequence

import numpy as np

# What was answered, and what was known then. These are NaN for a row that was never predicted.
PREDICTION, LOWER, UPPER, RUNNING_MEAN, ERROR_SCALE, LEARNED_BEFORE, COVERAGE = range(7)
TARGET, WEIGHT, LABEL_TIME = range(7, 10)  # NaN while the row waits.
FIRST_CELL = 10  # From here on, the inputs, in the order of the store's columns.

FLOAT = np.dtype("<f8")
NAN = np.array(np.nan, FLOAT).tobytes()


def new_records(cells: np.ndarray) -> np.ndarray:
    records = np.full((len(cells), FIRST_CELL + cells.shape[1]), np.nan, FLOAT)
    records[:, FIRST_CELL:] = cells
    return records


def to_blobs(records: np.ndarray) -> list[bytes]:
    return records.view(f"V{records.shape[1] * FLOAT.itemsize}").ravel().tolist()


def from_blobs(blobs: Sequence[bytes], cells: int) -> np.ndarray:
    """Columns that joined after a record was written are missing in it."""
    size = (FIRST_CELL + cells) * FLOAT.itemsize
    data = bytearray().join(blobs)
    if len(data) != size * len(blobs):
        data = bytearray().join(b + NAN * ((size - len(b)) // FLOAT.itemsize) for b in blobs)
    return np.frombuffer(data, FLOAT).reshape(len(blobs), FIRST_CELL + cells)
