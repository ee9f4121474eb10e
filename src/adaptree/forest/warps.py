"""Each tree's own view of each input: z = volume * (x + a learned piecewise-linear bend).

The bend lets a shallow tree follow a sharp effect of one input, such as the hour, and the volume
lets it turn down inputs that do not matter. Both take part in the tree's Kalman step, with a
variance for each number and no covariances.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.core.compiling import step
from adaptree.core.lanes import (
    Vector,
    aligned_zeros,
    broadcast,
    load,
    maximum,
    minimum,
    repeat,
    store,
)
from adaptree.core.vectors import unsigned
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

    bend_priors: np.ndarray  # By bundle and grid.
    volume_priors: np.ndarray  # By bundle.
    knots: np.ndarray  # Scratch, by slot and grid: the knot below the value.
    nearness: np.ndarray  # Scratch, by slot and corner.

    @property
    def LEARNED(self) -> tuple[str, ...]:
        return ("bends", "bend_variances", "volumes", "volume_variances")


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
        bends=bends,
        bend_variances=variances,
        volumes=volumes,
        volume_variances=volume_variances,
        bend_priors=np.stack([coarse, fine], axis=1),
        volume_priors=volume_priors,
        knots=np.zeros((slots, 2), np.int64),
        nearness=np.zeros((slots, CORNERS), np.float32),
    )


@step
def locate(warps: Warps, slot: int, value: float) -> None:
    """Find the knots around an input's value."""
    along = min(0.5 + 0.5 * value / math.sqrt(GRID_WIDTH**2 + value * value), 1 - 1e-9)
    at = unsigned(slot)
    for grid, first, intervals in (0, 0, COARSE), (1, COARSE + 1, FINE):
        below = int(along * intervals)
        warps.knots[at, grid] = first + below
        warps.nearness[at, 2 * grid] = 1 - (along * intervals - below)
        warps.nearness[at, 2 * grid + 1] = along * intervals - below


@step
def _corner(warps: Warps, bundle: int, slot: int, corner: int) -> tuple[Any, Vector]:
    """Where one of the knots around the value is, and its share of the value."""
    knot = warps.knots[unsigned(slot), corner >> 1] + (corner & 1)
    return (bundle, slot, knot), repeat(warps.nearness, (slot, corner))


@step
def warp(warps: Warps, bundle: int, slot: int, value: float) -> Vector:
    bent = broadcast(np.float32(value))
    for corner in range(CORNERS):
        at, nearness = _corner(warps, bundle, slot, corner)
        bent += load(warps.bends, at) * nearness
    return load(warps.volumes, (bundle, slot)) * bent


@step
def warp_variance(warps: Warps, bundle: int, slot: int, z: Vector) -> Vector:
    """How uncertain z is."""
    bend, volume = broadcast(np.float32(0)), load(warps.volumes, (bundle, slot))
    for corner in range(CORNERS):
        at, nearness = _corner(warps, bundle, slot, corner)
        bend += nearness * nearness * load(warps.bend_variances, at)
    return volume * volume * bend + z * z * load(warps.volume_variances, (bundle, slot))


@step
def correct_warp(
    warps: Warps, bundle: int, slot: int, z: Vector, pull: Vector, shrink: Vector, noise: Vector
) -> None:
    """With h the tree's slope in z and S the error's variance: pull = h e / S, shrink = h^2 / S."""
    volume = load(warps.volumes, (bundle, slot))
    bend_pull, bend_shrink, drift = volume * pull, volume * volume * shrink, noise * BEND_DRIFT
    for corner in range(CORNERS):
        at, nearness = _corner(warps, bundle, slot, corner)
        variance = load(warps.bend_variances, at)
        prior, gain = load(warps.bend_priors, (bundle, corner >> 1)), variance * nearness
        store(warps.bends, at, load(warps.bends, at) + gain * bend_pull)
        variance = variance + prior * drift * nearness - gain * gain * bend_shrink
        store(warps.bend_variances, at, minimum(abs(variance), prior))

    variance = load(warps.volume_variances, (bundle, slot))
    prior, gain = load(warps.volume_priors, bundle), variance * z
    volume += volume * minimum(maximum(gain * pull, -LARGEST_VOLUME_STEP), LARGEST_VOLUME_STEP)
    store(warps.volumes, (bundle, slot), minimum(maximum(volume, QUIETEST), LOUDEST))
    variance += prior * VOLUME_DRIFT - gain * gain * shrink
    store(warps.volume_variances, (bundle, slot), minimum(abs(variance), prior))
