"""A linear model that may drift, learned by Kalman steps in float64."""

from typing import Any, NamedTuple

import numpy as np

from adaptree.engine.intervals import PLAUSIBLE
from adaptree.simd.compiling import rare_step, step
from adaptree.simd.lanes import aligned_zeros, broadcast, item, load, store
from adaptree.simd.vectors import STRIDE, inner

TILE = 3 * STRIDE  # Columns taken at once: all of them, for the mixer and for up to 11 inputs.
SPAN = 3 * TILE  # Covariances are kept within groups of inputs, so the cost is linear in the width.
NOISE_RATE = 0.004
# One squared error raises the noise as at most so many usual ones, unless it is within the target's
# own range. Rare events would else be taken for faults, and a target that is mostly 0 for all 0.
LARGEST_SURPRISE, PLAUSIBLE_SQUARE = 10.0, PLAUSIBLE**2
CAUTION = 0.005  # An error is taken to have a variance of at least this times its square.
NOISE_FLOOR = 1e-12
# With no noise and collinear inputs, rounding would make a covariance indefinite, and then it runs
# away. This share of the diagonal comes with each drift, and is more than rounding has taken.
JITTER = 1e-12


class Kalman(NamedTuple):
    weights: np.ndarray
    covariance: np.ndarray  # Row i holds the covariances of weight i with those of its group.
    noise: np.ndarray  # One number: the recent mean squared error.
    gain: np.ndarray  # Scratch.
    prior: float

    def saved(self) -> dict[str, Any]:
        return {"weights": self.weights, "covariance": self.covariance, "noise": self.noise}


def new_kalman(inputs: int, prior: float) -> Kalman:
    size = -(-inputs // TILE) * TILE
    covariance = aligned_zeros((size, min(size, SPAN)))
    covariance[np.arange(size), np.arange(size) % SPAN] = prior
    return Kalman(aligned_zeros((size,)), covariance, np.ones(1), aligned_zeros((size,)), prior)


@step
def noise_rate(rows: int, weight: float) -> float:
    """Thrice that of a plain mean at first, since the first errors soon say little."""
    return max(3 / (rows + 4), NOISE_RATE) * min(weight, 1.0)


@step
def follow_noise(model: Kalman, error: float, rate: float) -> None:
    noise = model.noise[0]
    noise += rate * (min(error * error, max(LARGEST_SURPRISE * noise, PLAUSIBLE_SQUARE)) - noise)
    model.noise[0] = max(noise, NOISE_FLOOR)


@step
def _place(j: int) -> tuple[int, int]:
    """The first weight of weight j's group, and j's column."""
    return j - j % SPAN, j % SPAN


@step
def correct(model: Kalman, x: np.ndarray, error: float, weight: float) -> None:
    covariance, gain = model.covariance, model.gain
    for j in range(0, len(x), TILE):
        start, column = _place(j)
        a = b = c = broadcast(0.0)
        for i in range(start, min(start + SPAN, len(x))):
            a += load(covariance, (i, column)) * item(x, i)
            b += load(covariance, (i, column + STRIDE)) * item(x, i)
            c += load(covariance, (i, column + 2 * STRIDE)) * item(x, i)
        store(gain, j, a)
        store(gain, j + STRIDE, b)
        store(gain, j + 2 * STRIDE, c)
    noise = max(model.noise[0], CAUTION * error * error)
    precision = weight / (noise + weight * abs(inner(x, gain)))
    for j in range(0, len(x), STRIDE):
        store(model.weights, j, load(model.weights, j) + precision * error * load(gain, j))
    for j in range(0, len(x), TILE):
        start, column = _place(j)
        gains = load(gain, j), load(gain, j + STRIDE), load(gain, j + 2 * STRIDE)
        for i in range(start, min(start + SPAN, len(x))):
            factor = item(gain, i)
            for part in range(len(gains)):
                # The gains' product comes first, so that the covariance stays symmetric.
                at = i, column + part * STRIDE
                store(covariance, at, load(covariance, at) - precision * (gains[part] * factor))


@rare_step
def add_drift(model: Kalman, drift: float) -> None:
    covariance = model.covariance
    for i in range(len(covariance)):
        covariance[i, i % SPAN] *= 1 + JITTER
        if covariance[i, i % SPAN] < model.prior:  # Else an idle input's grows for ever.
            covariance[i, i % SPAN] += drift
