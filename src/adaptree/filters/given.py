"""Arrays that the user gives with a column for each input: centres, and the trees' splits."""

from typing import Any

import numpy as np

from adaptree.errors import InputError
from adaptree.inputs.columns import Columns


def check_matrix(given: Any, wanted: str) -> np.ndarray:
    """A read-only copy. `wanted` is the error's message."""
    try:
        matrix = np.array(given, np.float64)
    except (TypeError, ValueError):
        raise ValueError(wanted) from None
    if matrix.ndim != 2 or not matrix.size or not np.isfinite(matrix).all():
        raise ValueError(f"{wanted}; the shape given is {matrix.shape}")
    matrix.flags.writeable = False
    return matrix


def by_input(given: np.ndarray, columns: Columns, option: str) -> np.ndarray:
    """The columns of a user's array, in the order of the model's inputs."""
    inputs = columns.inputs
    by_position = columns.width is not None and inputs == columns.names
    count = columns.width if by_position else len(inputs)
    # Were a named column let in late, the others would have taken its coefficients until then.
    if inputs and count != given.shape[1]:
        raise InputError(
            f"{option} is for {given.shape[1]} inputs, but the data has {count}"
            + ("" if by_position else f" with a value so far: {inputs!r:.200}")
        )
    return given[:, np.array(inputs, int)] if by_position else given[:, : len(inputs)]
