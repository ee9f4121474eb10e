"""The further steps of a model that measures itself at delays, and those of one that does not."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from adaptree.simd.compiling import step


@step
def _unchanged(state: Any, prediction: float, delay: float) -> float:
    return prediction


@step
def _unbounded(state: Any, x: np.ndarray, prediction: float, delay: float, chance: float) -> float:
    return math.copysign(math.inf, chance - 0.5) if chance != 0.5 else 0.0


@step
def _untested(state: Any, loop: Any, truth: float, error: float) -> None:
    pass


@step
def _ignored(state: Any, scales: np.ndarray) -> None:
    pass


class LateSteps(NamedTuple):
    predict: Callable[..., float] = _unchanged  # Amends the prediction, for a delay above 0.
    quantile: Callable[..., float] = _unbounded  # Of its error.
    before_update: Callable[..., None] = _ignored
    after_update: Callable[..., None] = _untested  # The truth is in the user's units.


NO_LATE_STEPS = LateSteps()
