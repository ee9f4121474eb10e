"""Weights for a set of opinions, in each band of steps, by their past absolute errors."""

import math
from typing import NamedTuple

import numpy as np

from adaptree.simd.compiling import rare_step, step

SIZE_RATE = 0.01
LARGEST_LOSS = 3.0  # One test counts for at most this many typical ones.
POOLING = 20.0  # A band's record counts as much as all bands' after so many tests for each step.


class Weights(NamedTuple):
    losses: np.ndarray  # (bands, opinions): recent errors, over the typical one.
    tests: np.ndarray  # By band.
    sizes: np.ndarray  # By band: the typical error.
    values: np.ndarray  # (bands, opinions). Each row sums to 1.
    logs: np.ndarray  # Scratch, with one more row for all bands together.
    rate: float  # At which losses are forgotten.
    sharpness: float  # A weight is the loss to minus this power, once there are many tests.

    def saved(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in ("losses", "tests", "sizes", "values")}


def new_weights(bands: int, opinions: int, rate: float, sharpness: float) -> Weights:
    losses, values = np.zeros((bands, opinions)), np.full((bands, opinions), 1 / opinions)
    logs = np.zeros((bands + 1, opinions))
    return Weights(losses, np.zeros(bands), np.zeros(bands), values, logs, rate, sharpness)


@rare_step
def score(weights: Weights, band: int, opinions: np.ndarray, truth: float) -> None:
    total = 0.0
    for opinion in range(len(opinions)):
        total += abs(truth - opinions[opinion])
    if total == 0:
        return
    weights.tests[band] += 1
    tests, mean = weights.tests[band], total / len(opinions)
    weights.sizes[band] += max(1 / tests, SIZE_RATE) * (mean - weights.sizes[band])
    unit, losses = 1 / max(weights.sizes[band], mean / LARGEST_LOSS), weights.losses[band]
    rate = max(2 / (tests + 1), weights.rate)  # The first tests say least about what comes.
    for opinion in range(len(opinions)):
        losses[opinion] += rate * (abs(truth - opinions[opinion]) * unit - losses[opinion])


@rare_step
def reweigh(weights: Weights, band_ends: np.ndarray) -> None:
    """A band with few tests leans on the others. Few tests in all leave the weights even."""
    bands, opinions = weights.losses.shape
    logs, tests = weights.logs, 0.0
    for opinion in range(opinions):
        logs[bands, opinion] = 0.0
    for band in range(bands):
        tests += weights.tests[band]
        for opinion in range(opinions):
            logs[band, opinion] = math.log(weights.losses[band, opinion] + 1e-9)
            logs[bands, opinion] += weights.tests[band] * logs[band, opinion]
    power = weights.sharpness * min(math.sqrt(weights.tests[0]) / 15, 1.0)
    for band in range(bands):
        own = weights.tests[band] / (weights.tests[band] + POOLING * band_ends[band])
        least, total = math.inf, 0.0
        for opinion in range(opinions):
            shared = logs[bands, opinion] / max(tests, 1.0)
            logs[band, opinion] = shared + own * (logs[band, opinion] - shared)
            least = min(least, logs[band, opinion])
        for opinion in range(opinions):
            weights.values[band, opinion] = math.exp(power * (least - logs[band, opinion]))
            total += weights.values[band, opinion]
        for opinion in range(opinions):
            weights.values[band, opinion] /= total


@rare_step
def start_afresh(weights: Weights) -> None:
    """Let the next tests outweigh all earlier ones."""
    for band in range(len(weights.tests)):
        weights.tests[band] = min(weights.tests[band], 1.0)


@rare_step
def combine(weights: np.ndarray, opinions: np.ndarray) -> float:
    """Measured from the first opinion, so that equal ones give just that."""
    total = 0.0
    for opinion in range(1, len(opinions)):
        total += weights[opinion] * (opinions[opinion] - opinions[0])
    return opinions[0] + total


@step
def is_time_to_reweigh(steps: float) -> bool:
    """It is costly, and after the first tests the weights move slowly."""
    return steps < 200 or steps % 8 == 0
