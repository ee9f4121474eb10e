"""A linear model that may drift, learned by Kalman steps in float64."""

import math
from typing import NamedTuple

import numpy as np

from adaptree.core.compiling import rare_step, step
from adaptree.core.lanes import aligned_zeros, broadcast, load, repeat, store
from adaptree.core.vectors import STRIDE, inner, padded

GROUP = 32  # Covariances are kept within groups of inputs, so the cost is linear in the width.
NOISE_RATE = 0.004
LARGEST_SURPRISE = 100.0  # One squared error raises the noise as at most this many usual ones.
NOISE_FLOOR = 1e-12


class Kalman(NamedTuple):
    weights: np.ndarray
    covariance: np.ndarray  # Row i holds the covariances of weight i with those of its group.
    noise: np.ndarray  # One number: the recent mean squared error.
    gain: np.ndarray
    prior: float

    @property
    def LEARNED(self) -> tuple[str, ...]:
        return ("weights", "covariance", "noise")


def new_kalman(inputs: int, prior: float) -> Kalman:
    size = padded(inputs)
    covariance = aligned_zeros((size, min(size, GROUP)))
    covariance[np.arange(size), np.arange(size) % GROUP] = prior
    return Kalman(aligned_zeros((size,)), covariance, np.ones(1), aligned_zeros((size,)), prior)


@step
def noise_rate(rows: int, weight: float) -> float:
    """Thrice that of a plain mean at first, since the first errors soon say little."""
    return max(3 / (rows + 4), NOISE_RATE) * min(weight, 1.0)


@rare_step
def correct(
    model: Kalman,
    x: np.ndarray,
    error: float,
    weight: float,
    rate: float,
    drift: float,
    caution: float,
) -> None:
    """One step. An error is taken to have a variance of at least `caution` times its square."""
    covariance, gain = model.covariance, model.gain
    noise, square = model.noise[0], error * error
    noise = max(noise + rate * (min(square, LARGEST_SURPRISE * noise) - noise), NOISE_FLOOR)
    model.noise[0] = noise
    for j in range(0, len(x), STRIDE):
        start, column = j & -GROUP, j & (GROUP - 1)
        even = odd = broadcast(0.0)
        for i in range(start, min(start + GROUP, len(x)), 2):
            even += load(covariance, (i, column)) * repeat(x, i)
            odd += load(covariance, (i + 1, column)) * repeat(x, i + 1)
        store(gain, j, even + odd)
    root = 1 / math.sqrt(max(noise, caution * square) / weight + abs(inner(gain, x)))
    for j in range(0, len(x), STRIDE):
        # Each factor of the outer product takes one root, so the covariance stays symmetric.
        scaled = load(gain, j) * root
        store(gain, j, scaled)
        store(model.weights, j, load(model.weights, j) + scaled * (error * root))
    for j in range(0, len(x), STRIDE):
        start, column, scaled = j & -GROUP, j & (GROUP - 1), load(gain, j)
        for i in range(start, min(start + GROUP, len(x))):
            store(covariance, (i, column), load(covariance, (i, column)) - scaled * repeat(gain, i))
    for i in range(len(x)):
        if covariance[i, i & (GROUP - 1)] < model.prior:  # Else an idle input's grows for ever.
            covariance[i, i & (GROUP - 1)] += drift
