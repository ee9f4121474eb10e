"""The size of a gradient step: the rate that the user gives, or a normalised one."""

from typing import Any

from adaptree.errors import check_number
from adaptree.simd.compiling import step

LASTING_STEP = 0.1  # It adds about 5% to the error, and keeps up with a drifting stream.


def check_rate(rate: Any) -> float | None:
    return None if rate is None else check_number("learning_rate", rate, above=0)


@step
def normalised(size: float, weight: float, leverage: float) -> float:
    """The rate at which a step with this leverage on the prediction never overshoots."""
    return size * weight / ((1 + size * weight) * leverage)


@step
def settling(coefficients: int, rows: float) -> float:
    """The size of a normalised step: like that of least squares at first, and never 0."""
    return LASTING_STEP + coefficients / (1 + abs(rows))
