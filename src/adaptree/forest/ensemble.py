"""The trees taken together: how they differ, their mean, and their errors.

Each tree learns partly from the error of the mean, which is negative correlation learning.

References
    Liu and Yao (1999), Ensemble learning via negative correlation, Neural Networks 12(10).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.forest.kalman import NOISE_FLOOR, NOISE_SHARE, PLAUSIBLE_SQUARE
from adaptree.simd.compiling import step
from adaptree.simd.lane_math import greatest, least, maximum, minimum, total, where
from adaptree.simd.lanes import LANE_NUMBERS, LANES, Vector, broadcast, load, store

COOPERATION = 1 / 3  # The part of a tree's error that is the forest's, so they share the work.
STRAY_LIMIT = 3.0  # How far a tree's output may be from the others', in root mean square errors.

# The 8 trees of a bundle try unlike combinations, so that some of them suit any stream.
# A prior is a variance at the start. A drift is what a row adds to it, in priors times the noise.
_HYPERPARAMETERS = {
    "model prior": [0.003, 0.5, 0.02, 2, 0.8, 0.07, 2, 0.5],
    "split prior": [60, 5, 15, 15, 4, 25, 15, 50],
    "amplitude prior": [0.008, 0.2, 0.02, 0.1, 0.015, 0.01, 0.003, 0.04],
    "bend prior": [0, 12, 0, 0, 25, 0, 0.3, 100],  # Unbent trees keep slanted borders straight.
    "split drift": [1e-6, 1e-6, 5e-4, 2e-4, 1.5e-3, 6e-4, 1e-6, 1e-5],
    "model drift": [1e-4, 8e-6, 6e-5, 5e-5, 1e-3, 6e-4, 5e-5, 2e-2],
    "level drift": [3e-5, 5e-5, 5e-5, 1e-2, 1e-3, 1e-3, 3e-2, 0.5],
}


def hyperparameter(name: str, bundles: int) -> np.ndarray:
    """Its value in each lane of each bundle."""
    return np.array([_HYPERPARAMETERS[name]] * bundles, np.float32)


def bundles(trees: int) -> int:
    return -(-trees // LANES)


class Ensemble(NamedTuple):
    """The arrays are by member, bundle and lane."""

    noise: np.ndarray  # Each tree's recent mean squared error.
    trees: int
    outputs: np.ndarray  # Scratch.

    def saved(self) -> dict[str, Any]:
        return {"noise": self.noise}


def new_ensemble(trees: int, members: int) -> Ensemble:
    shape = members, bundles(trees), LANES
    return Ensemble(np.ones(shape, np.float32), trees, np.zeros(shape, np.float32))


@step
def in_use(trees: int, bundle: int) -> Vector:
    """The lanes that hold a tree. Those of the last bundle may be spare."""
    return load(LANE_NUMBERS, 0) < trees - bundle * LANES


@step
def robust_mean(ensemble: Ensemble, member: int, experts: np.ndarray) -> float:
    """The trees' mean, with their distances from it in `experts`. A stray one is reined in."""
    outputs, trees = ensemble.outputs[member], ensemble.trees
    sums = noises = deviations = broadcast(np.float32(0))
    lowest, highest = sums + math.inf, sums - math.inf
    for bundle in range(len(outputs)):
        used, output = in_use(trees, bundle), load(outputs, bundle)
        sums += where(used, output, 0.0)
        noises += where(used, load(ensemble.noise, (member, bundle)), 0.0)
        lowest = minimum(lowest, where(used, output, math.inf))
        highest = maximum(highest, where(used, output, -math.inf))
    low, high = -math.inf, math.inf
    if trees > 2:
        centre = (total(sums) - least(lowest) - greatest(highest)) * (1 / (trees - 2))
        limit = STRAY_LIMIT * math.sqrt(total(noises) * (1 / trees))
        low, high = centre - limit, centre + limit
    for bundle in range(len(outputs)):
        clipped = minimum(maximum(load(outputs, bundle), low), high)
        deviations += where(in_use(trees, bundle), clipped, 0.0)
    mean = total(deviations) * np.float32(1 / trees)
    for bundle in range(len(outputs)):
        clipped = minimum(maximum(load(outputs, bundle), low), high)
        store(experts, bundle * LANES, where(in_use(trees, bundle), clipped - mean, 0.0))
    return mean


@step
def errors(ensemble: Ensemble, member: int, bundle: int, target: float, mean: float) -> Vector:
    outputs = load(ensemble.outputs, (member, bundle))
    return target - outputs + COOPERATION * (outputs - mean)


@step
def surprise(ensemble: Ensemble, member: int, target: float, mean: float) -> float:
    """The mean of the trees' squared errors over their noise."""
    surprises = broadcast(np.float32(0))
    for bundle in range(ensemble.outputs.shape[1]):
        error = errors(ensemble, member, bundle, target, mean)
        ratios = error * error / load(ensemble.noise, (member, bundle))
        surprises += where(in_use(ensemble.trees, bundle), ratios, 0.0)
    return total(surprises) * (1 / ensemble.trees)


@step
def follow_noises(
    ensemble: Ensemble, member: int, target: float, mean: float, rate: float, outlier: float
) -> None:
    for bundle in range(ensemble.outputs.shape[1]):
        error = errors(ensemble, member, bundle, target, mean)
        noise = load(ensemble.noise, (member, bundle))
        largest = maximum(NOISE_SHARE * outlier * noise, PLAUSIBLE_SQUARE)
        noise += rate * (minimum(error * error, largest) - noise)
        store(ensemble.noise, (member, bundle), maximum(noise, NOISE_FLOOR))
