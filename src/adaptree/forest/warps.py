"""Each tree's own view of each input: z = volume * (x + a learned piecewise-linear bend).

The bend lets a shallow tree follow a sharp effect of one input, such as the hour, and the volume
lets it turn down inputs that do not matter. Both take part in the tree's Kalman step, with a
variance for each number and no covariances.
"""

import math
from typing import NamedTuple

import numpy as np

from adaptree.core.compiling import step
from adaptree.core.lane_math import maximum, minimum
from adaptree.core.lanes import LANES, Vector, aligned_zeros, broadcast, item, load, store
from adaptree.forest.temperaments import bundles, trait

COARSE, FINE = 8, 40  # Intervals of the two grids whose bends add up. The coarse one learns first.
FINE_PRIOR = 0.08  # Beside the coarse grid's.
GRID_WIDTH = 2.0  # The grids cover the whole line, and are densest within this many spreads.
BEND_DRIFT = VOLUME_DRIFT = 1e-5  # In priors, for each row.
LARGEST_VOLUME_STEP = 0.2
QUIETEST, LOUDEST = 0.02, 20.0  # An input that was turned down must be able to come back.
HEIGHT, VARIANCE = range(2)
CORNERS = 4  # The knots around a value: two on each grid.


class Warps(NamedTuple):
    """The first axes are the bundle of 8 trees and the input; the last is the lane."""

    bends: np.ndarray  # By knot, on both grids: its height and its variance, in one cache line.
    volumes: np.ndarray
    volume_variances: np.ndarray  # Of the logarithm.

    bend_priors: np.ndarray  # By bundle and grid.
    volume_priors: np.ndarray  # By bundle.
    knots: np.ndarray  # Scratch, by grid and input: where the knot below the value lies.
    nearness: np.ndarray  # Scratch, by corner and input.

    @property
    def LEARNED(self) -> tuple[str, ...]:
        return ("bends", "volumes", "volume_variances")


def new_warps(inputs: int, trees: int) -> Warps:
    shape = bundles(trees), inputs
    bends = aligned_zeros((*shape, 2 * (COARSE + FINE + 2), LANES), np.float32)
    variances = bends[:, :, VARIANCE::2]
    volumes, volume_variances = aligned_zeros((2, *shape, LANES), np.float32)
    coarse, volume_priors = trait("bend prior", trees), trait("volume prior", trees)
    fine = FINE_PRIOR * coarse
    variances[:, :, : COARSE + 1] = coarse[:, None, None]
    variances[:, :, COARSE + 1 :] = fine[:, None, None]
    volumes[:], volume_variances[:] = 1, volume_priors[:, None]
    return Warps(
        bends=bends,
        volumes=volumes,
        volume_variances=volume_variances,
        bend_priors=np.stack([coarse, fine], axis=1),
        volume_priors=volume_priors,
        knots=np.zeros((2, inputs + LANES), np.int32),
        nearness=np.zeros((CORNERS, inputs + LANES), np.float32),
    )


@step
def locate(warps: Warps, first: int, values: Vector) -> None:
    """Find the knots around the values of 8 inputs."""
    along = minimum(0.5 + 0.5 * values / math.sqrt(GRID_WIDTH**2 + values * values), 0.999)
    for grid, start, intervals in (0, 0, COARSE), (1, COARSE + 1, FINE):
        below = np.floor(along * intervals)
        store(warps.knots, (grid, first), 2 * (start + below))
        store(warps.nearness, (2 * grid, first), 1 - (along * intervals - below))
        store(warps.nearness, (2 * grid + 1, first), along * intervals - below)


@step
def _corner(warps: Warps, j: int, corner: int) -> tuple[int, Vector]:
    """Where one of the knots around the value lies, and its share of the value."""
    knot = item(warps.knots, (corner >> 1, j)) + 2 * (corner & 1)
    return knot, broadcast(item(warps.nearness, (corner, j)))


@step
def warp(warps: Warps, bundle: int, j: int, value: float) -> Vector:
    bent = broadcast(value)
    for corner in range(CORNERS):
        knot, nearness = _corner(warps, j, corner)
        bent += load(warps.bends, (bundle, j, knot + HEIGHT)) * nearness
    return load(warps.volumes, (bundle, j)) * bent


@step
def warp_variance(warps: Warps, bundle: int, j: int, z: Vector) -> Vector:
    """How uncertain z is."""
    bend, volume = broadcast(np.float32(0)), load(warps.volumes, (bundle, j))
    for corner in range(CORNERS):
        knot, nearness = _corner(warps, j, corner)
        bend += nearness * nearness * load(warps.bends, (bundle, j, knot + VARIANCE))
    return volume * volume * bend + z * z * load(warps.volume_variances, (bundle, j))


@step
def correct_warp(
    warps: Warps, bundle: int, j: int, z: Vector, pull: Vector, shrink: Vector, noise: Vector
) -> None:
    """With h the tree's slope in z and S the error's variance: pull = h e / S, shrink = h^2 / S."""
    volume = load(warps.volumes, (bundle, j))
    bend_pull, bend_shrink, drift = volume * pull, volume * volume * shrink, noise * BEND_DRIFT
    for corner in range(CORNERS):
        knot, nearness = _corner(warps, j, corner)
        height_at, variance_at = (bundle, j, knot + HEIGHT), (bundle, j, knot + VARIANCE)
        variance = load(warps.bends, variance_at)
        prior, gain = load(warps.bend_priors, (bundle, corner >> 1)), variance * nearness
        store(warps.bends, height_at, load(warps.bends, height_at) + gain * bend_pull)
        variance = variance + prior * drift * nearness - gain * gain * bend_shrink
        store(warps.bends, variance_at, minimum(abs(variance), prior))

    variance = load(warps.volume_variances, (bundle, j))
    prior, gain = load(warps.volume_priors, bundle), variance * z
    volume += volume * minimum(maximum(gain * pull, -LARGEST_VOLUME_STEP), LARGEST_VOLUME_STEP)
    store(warps.volumes, (bundle, j), minimum(maximum(volume, QUIETEST), LOUDEST))
    variance += prior * VOLUME_DRIFT - gain * gain * shrink
    store(warps.volume_variances, (bundle, j), minimum(abs(variance), prior))
