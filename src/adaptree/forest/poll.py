"""The trees' outputs taken together: their mean, their errors, and how surprising those are."""

import math
from typing import NamedTuple

import numpy as np

from adaptree.core.compiling import step
from adaptree.core.lane_math import greatest, least, maximum, minimum, total, where
from adaptree.core.lanes import LANE_NUMBERS, LANES, Vector, broadcast, load, store
from adaptree.forest.kalman import LARGEST_SURPRISE, PLAUSIBLE_SQUARE
from adaptree.forest.temperaments import bundles

LOYALTY = 1 / 3  # The part of a tree's error that is the forest's, so the trees share out the work.
LEASH = 3.0  # How far a tree's say may be from the others', in root mean square errors.
TREE_NOISE_FLOOR = 1e-5  # With less, a tree bends to fit every row, and strays on the next odd one.


class Poll(NamedTuple):
    """The arrays are by bundle and lane."""

    noise: np.ndarray  # Each tree's recent mean squared error.
    trees: int
    outputs: np.ndarray  # Scratch.

    @property
    def LEARNED(self) -> tuple[str, ...]:
        return ("noise",)


def new_poll(trees: int) -> Poll:
    shape = bundles(trees), LANES
    return Poll(np.ones(shape, np.float32), trees, np.zeros(shape, np.float32))


@step
def in_use(trees: int, bundle: int) -> Vector:
    """The lanes that hold a tree. Those of the last bundle may be spare."""
    return load(LANE_NUMBERS, 0) < trees - bundle * LANES


@step
def vote(poll: Poll, opinions: np.ndarray) -> float:
    """The trees' mean, with their distances from it in `opinions`. A stray one is reined in."""
    outputs, trees = poll.outputs, poll.trees
    sums = noises = says = broadcast(np.float32(0))
    lowest, highest = sums + math.inf, sums - math.inf
    for bundle in range(len(outputs)):
        used, output = in_use(trees, bundle), load(outputs, bundle)
        sums += where(used, output, 0.0)
        noises += where(used, load(poll.noise, bundle), 0.0)
        lowest = minimum(lowest, where(used, output, math.inf))
        highest = maximum(highest, where(used, output, -math.inf))
    low, high = -math.inf, math.inf
    if trees > 2:
        centre = (total(sums) - least(lowest) - greatest(highest)) * (1 / (trees - 2))
        leash = LEASH * math.sqrt(total(noises) * (1 / trees))
        low, high = centre - leash, centre + leash
    for bundle in range(len(outputs)):
        say = minimum(maximum(load(outputs, bundle), low), high)
        says += where(in_use(trees, bundle), say, 0.0)
    mean = total(says) * np.float32(1 / trees)
    for bundle in range(len(outputs)):
        say = minimum(maximum(load(outputs, bundle), low), high)
        store(opinions, bundle * LANES, where(in_use(trees, bundle), say - mean, 0.0))
    return mean


@step
def errors(poll: Poll, bundle: int, target: float, mean: float) -> Vector:
    outputs = load(poll.outputs, bundle)
    return target - outputs + LOYALTY * (outputs - mean)


@step
def surprise(poll: Poll, target: float, mean: float, rate: float) -> float:
    """The mean of the trees' squared errors over their noise, which then follows them."""
    surprises = broadcast(np.float32(0))
    for bundle in range(len(poll.outputs)):
        error, noise = errors(poll, bundle, target, mean), load(poll.noise, bundle)
        surprises += where(in_use(poll.trees, bundle), error * error / noise, 0.0)
        largest = maximum(LARGEST_SURPRISE * noise, PLAUSIBLE_SQUARE)
        noise += rate * (minimum(error * error, largest) - noise)
        store(poll.noise, bundle, maximum(noise, TREE_NOISE_FLOOR))
    return total(surprises) * (1 / poll.trees)
