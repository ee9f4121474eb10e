"""What the filters and the trees share: checks of their options, and the normalised LMS step.

References:
    Nagumo and Noda (1967). A learning method for system identification. IEEE Transactions on
        Automatic Control 12(3).
"""

from typing import Any

import numpy as np

from adaptree.errors import InputError, check_number
from adaptree.inputs.columns import Columns
from adaptree.simd.compiling import step

FINAL_STEP = 0.1  # It adds about 5% to the error, and keeps up with a drifting stream.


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


def check_rate(rate: Any) -> float | None:
    return None if rate is None else check_number("learning_rate", rate, above=0)


@step
def normalised_rate(size: float, weight: float, leverage: float) -> float:
    """The rate at which a step with this leverage on the prediction never overshoots."""
    return size * weight / ((1 + size * weight) * leverage)


@step
def annealed_step(coefficients: int, rows: float) -> float:
    """The size of a normalised step: like that of least squares at first, and never 0."""
    return FINAL_STEP + coefficients / (1 + abs(rows))
