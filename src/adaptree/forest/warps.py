"""Each tree's own view of each input: z = volume * (x + a learned piecewise-linear bend).

The bend lets a shallow tree follow a sharp effect of one input, such as the hour, and the volume
lets it turn down inputs that do not matter. Both take part in the tree's Kalman step, with a
variance for each number and no covariances.
"""

import math
from typing import NamedTuple

import numpy as np

from adaptree.core.compiling import step
from adaptree.core.lanes import Vector, aligned_zeros, load, maximum, minimum, store
from adaptree.forest.temperaments import LANES, bundles, trait

COARSE, FINE = 8, 40  # Intervals of the two grids whose bends add up. The coarse one learns first.
FINE_PRIOR = 0.06  # Beside the coarse grid's.
GRID_WIDTH = 2.0  # The grids cover the whole line, and are densest within this many spreads.
BEND_DRIFT = VOLUME_DRIFT = 1e-5  # In priors, for each row.
LARGEST_VOLUME_STEP = 0.2
QUIETEST, LOUDEST = 0.02, 20.0  # An input that was turned down must be able to come back.
CORNERS = 4  # The knots around a value: two on each grid.


class Warps(NamedTuple):
    """The first axes are the bundle of 8 trees and the slot; the last is the lane."""

    bends: np.ndarray  # By knot, on both grids.
    bend_variances: np.ndarray
    volumes: np.ndarray
    volume_variances: np.ndarray  # Of the logarithm.

    bend_priors: np.ndarray  # By bundle and corner.
    volume_priors: np.ndarray  # By bundle.
    knots: np.ndarray  # Scratch, by slot and corner.
    nearness: np.ndarray  # Scratch: each of those knots' share of the value.

    LEARNED = ("bends", "bend_variances", "volumes", "volume_variances")  # type: ignore[misc]


def new_warps(slots: int, trees: int) -> Warps:
    shape = bundles(trees), slots
    bends, variances = aligned_zeros((2, *shape, COARSE + FINE + 2, LANES), np.float32)
    volumes, volume_variances = aligned_zeros((2, *shape, LANES), np.float32)
    coarse, volume_priors = trait("bend prior", trees), trait("volume prior", trees)
    fine = FINE_PRIOR * coarse
    variances[:, :, : COARSE + 1] = coarse[:, None, None]
    variances[:, :, COARSE + 1 :] = fine[:, None, None]
    volumes[:], volume_variances[:] = 1, volume_priors[:, None]
    return Warps(
        *(bends, variances, volumes, volume_variances),
        bend_priors=np.stack([coarse, coarse, fine, fine], axis=1),
        volume_priors=volume_priors,
        knots=np.zeros((slots, CORNERS), np.int64),
        nearness=np.zeros((slots, CORNERS), np.float32),
    )


@step
def locate(warps: Warps, slot: int, value: float) -> None:
    """Find the knots around an input's value."""
    along = min(0.5 + 0.5 * value / math.sqrt(GRID_WIDTH**2 + value * value), 1 - 1e-9)
    for corner, first, intervals in (0, 0, COARSE), (2, COARSE + 1, FINE):
        below = int(along * intervals)
        past = along * intervals - below
        warps.knots[slot, corner], warps.nearness[slot, corner] = first + below, 1 - past
        warps.knots[slot, corner + 1], warps.nearness[slot, corner + 1] = first + below + 1, past


@step
def warp(warps: Warps, bundle: int, slot: int, value: float) -> Vector:
    bent = value + load(warps.bends, (bundle, slot, warps.knots[slot, 0])) * warps.nearness[slot, 0]
    for corner in range(1, CORNERS):
        bend = load(warps.bends, (bundle, slot, warps.knots[slot, corner]))
        bent += bend * warps.nearness[slot, corner]
    return load(warps.volumes, (bundle, slot)) * bent


@step
def warp_variance(warps: Warps, bundle: int, slot: int, z: Vector) -> Vector:
    """How uncertain z is."""
    variance = z * z * load(warps.volume_variances, (bundle, slot))
    volume = load(warps.volumes, (bundle, slot))
    for corner in range(CORNERS):
        slope = volume * warps.nearness[slot, corner]
        at = bundle, slot, warps.knots[slot, corner]
        variance += slope * slope * load(warps.bend_variances, at)
    return variance


@step
def correct_warp(
    warps: Warps, bundle: int, slot: int, z: Vector, pull: Vector, shrink: Vector, noise: Vector
) -> None:
    """With h the tree's slope in z and S the error's variance: pull = h e / S, shrink = h^2 / S."""
    volume = load(warps.volumes, (bundle, slot))
    for corner in range(CORNERS):
        at, nearness = (bundle, slot, warps.knots[slot, corner]), warps.nearness[slot, corner]
        variance, prior = load(warps.bend_variances, at), load(warps.bend_priors, (bundle, corner))
        gain = variance * (volume * nearness)
        store(warps.bends, at, load(warps.bends, at) + gain * pull)
        variance += prior * (noise * BEND_DRIFT * nearness) - gain * gain * shrink
        store(warps.bend_variances, at, minimum(abs(variance), prior))

    variance, prior = (
        load(warps.volume_variances, (bundle, slot)),
        load(warps.volume_priors, bundle),
    )
    gain = variance * z
    volume += volume * minimum(maximum(gain * pull, -LARGEST_VOLUME_STEP), LARGEST_VOLUME_STEP)
    store(warps.volumes, (bundle, slot), minimum(maximum(volume, QUIETEST), LOUDEST))
    variance += prior * VOLUME_DRIFT - gain * gain * shrink
    store(warps.volume_variances, (bundle, slot), minimum(abs(variance), prior))
