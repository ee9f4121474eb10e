"""A linear model that may drift, learned by Kalman steps in float64: one for each member.

References
    Kalman (1960), A new approach to linear filtering and prediction problems, Journal of Basic
        Engineering 82(1).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.engine.residuals import PLAUSIBLE
from adaptree.simd.compiling import rare_step, step
from adaptree.simd.lanes import aligned_zeros, broadcast, item, load, store
from adaptree.simd.vectors import STRIDE, inner

TILE = 3 * STRIDE  # Columns taken at once: all of them, for the mixer and for up to 11 inputs.
SPAN = 3 * TILE  # Covariances are kept within groups of inputs, so the cost is linear in the width.
NOISE_RATE, LEAST_NOISE_RATE = 0.004, 0.0015
# A squared error past this many usual ones is an outlier, and counts for less. The limit rises as
# such errors recur, and falls back over some thousands of rows.
OUTLIER, OUTLIER_HEADROOM, OUTLIER_MEMORY = 200.0, 4.0, 2000.0
EVENT = 0.5  # A smaller error is no event, but a flaw of the fit, and has the first limit.
# One squared error raises the noise by at most this share of that limit, unless it is within the
# target's own range. Else a target that is mostly 0 would be taken for all 0.
NOISE_SHARE, PLAUSIBLE_SQUARE = 0.05, PLAUSIBLE**2
NOISE_FLOOR = 1e-12
# With no noise and collinear inputs, rounding would make a covariance indefinite, and then it runs
# away. This share of the diagonal comes with each drift, and is more than rounding has taken.
JITTER = 1e-12


class Kalman(NamedTuple):
    weights: np.ndarray
    covariance: np.ndarray  # Row i holds the covariances of weight i with those of its group.
    noise: np.ndarray  # The recent mean squared error.
    gain: np.ndarray  # Scratch.
    prior: float

    def saved(self) -> dict[str, Any]:
        return {"weights": self.weights, "covariance": self.covariance, "noise": self.noise}


def new_kalman(inputs: int, prior: float, learners: int, members: int) -> Kalman:
    size = -(-inputs // TILE) * TILE
    covariance = aligned_zeros((learners, size, min(size, SPAN)))
    covariance[:, np.arange(size), np.arange(size) % SPAN] = prior
    weights = aligned_zeros((members, size))
    return Kalman(weights, covariance, np.ones(learners), aligned_zeros((size,)), prior)


@step
def noise_rate(rows: int, weight: float, outlier: float) -> float:
    """Thrice that of a plain mean at first, since the first errors soon say little.

    Where events are very rare it is lower, so that the noise does not sink in each lull.
    """
    return max(3 / (rows + 4), min(NOISE_RATE, OUTLIER_HEADROOM / outlier), LEAST_NOISE_RATE) * min(
        weight, 1.0
    )


@step
def follow_outliers(limit: float, error: float, noise: float) -> float:
    ratio = min(error * error / noise, limit, OUTLIER_MEMORY) if abs(error) > EVENT else 0.0
    return max(limit * (1 - 1 / OUTLIER_MEMORY), OUTLIER_HEADROOM * ratio, OUTLIER)


@step
def follow_noise(model: Kalman, member: int, error: float, rate: float, outlier: float) -> None:
    noise = model.noise[member]
    noise += rate * (
        min(error * error, max(NOISE_SHARE * outlier * noise, PLAUSIBLE_SQUARE)) - noise
    )
    model.noise[member] = max(noise, NOISE_FLOOR)


@step
def _place(j: int) -> tuple[int, int]:
    """The first weight of weight j's group, and j's column."""
    return j - j % SPAN, j % SPAN


@step
def correct(
    model: Kalman, member: int, x: np.ndarray, error: float, weight: float, inverse_outlier: float
) -> None:
    """The error is taken to have a variance of at least `inverse_outlier` times its square."""
    weights, covariance, gain = model.weights[member], model.covariance[member], model.gain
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
    noise = max(model.noise[member], inverse_outlier * error * error)
    precision = weight / (noise + weight * abs(inner(x, gain)))
    for j in range(0, len(x), STRIDE):
        store(weights, j, load(weights, j) + precision * error * load(gain, j))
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
def add_drift(model: Kalman, member: int, drift: float) -> None:
    covariance = model.covariance[member]
    for i in range(len(covariance)):
        covariance[i, i % SPAN] *= 1 + JITTER
        if covariance[i, i % SPAN] < model.prior:  # Else an idle input's grows for ever.
            covariance[i, i % SPAN] += drift


@rare_step
def inflate_covariance(model: Kalman, member: int, factor: float) -> None:
    """Multiply each variance by the factor, up to the prior. The correlations stay."""
    covariance = model.covariance[member]
    for i in range(len(covariance)):
        model.gain[i] = math.sqrt(min(factor, max(model.prior / covariance[i, i % SPAN], 1.0)))
    for i in range(len(covariance)):
        start, _ = _place(i)
        for j in range(start, min(start + SPAN, len(covariance))):
            covariance[i, j - start] *= model.gain[i] * model.gain[j]
