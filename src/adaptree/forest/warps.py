"""Each tree's own view of each input: z = amplitude * (x + a learned piecewise-linear bend).

The bend lets a shallow tree follow a sharp effect of one input, such as the hour, and the amplitude
lets it turn down inputs that do not matter. Both take part in the tree's Kalman step, with a
variance for each number and no covariances.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adaptree.forest.ensemble import hyperparameter
from adaptree.simd.compiling import step
from adaptree.simd.lane_math import maximum, minimum
from adaptree.simd.lanes import LANES, Vector, aligned_zeros, broadcast, item, load, store

COARSE, FINE = 8, 40  # Intervals of the two grids whose bends add up. The coarse one learns first.
FINE_PRIOR = 0.08  # Beside the coarse grid's.
GRID_WIDTH = 2.0  # The grids cover the whole line, most densely within so many deviations.
BEND_DRIFT = AMPLITUDE_DRIFT = 1e-5  # In priors, for each row.
LEAST_AMPLITUDE, MOST_AMPLITUDE = 0.02, 20.0  # An input that was turned down may come back.
CORNERS = 4  # The knots around a value: two on each grid.


class Warps(NamedTuple):
    """The first axes are the bundle of 8 trees and the input; the last is the lane."""

    heights: np.ndarray  # Of the bend, by knot, on both grids.
    height_variances: np.ndarray
    amplitudes: np.ndarray
    amplitude_variances: np.ndarray  # Of the logarithm.

    bend_priors: np.ndarray  # By bundle and grid.
    amplitude_priors: np.ndarray  # By bundle.
    knots: np.ndarray  # Scratch, by grid and input: where the knot below the value lies.
    nearness: np.ndarray  # Scratch, by corner and input.

    def saved(self) -> dict[str, Any]:
        return {
            "heights": self.heights,
            "height_variances": self.height_variances,
            "volumes": self.amplitudes,
            "volume_variances": self.amplitude_variances,
        }


def new_warps(inputs: int, learning: int, every: int) -> Warps:
    """Of `every` bundle, the first `learning` have variances too."""
    knots = COARSE + FINE + 2
    variances = aligned_zeros((learning, inputs, knots, LANES), np.float32)
    amplitudes = aligned_zeros((every, inputs, LANES), np.float32)
    amplitude_variances = aligned_zeros((learning, inputs, LANES), np.float32)
    coarse = hyperparameter("bend prior", learning)
    fine, amplitude_priors = FINE_PRIOR * coarse, hyperparameter("amplitude prior", learning)
    variances[:, :, : COARSE + 1] = coarse[:, None, None]
    variances[:, :, COARSE + 1 :] = fine[:, None, None]
    amplitudes[:], amplitude_variances[:] = 1, amplitude_priors[:, None]
    return Warps(
        heights=aligned_zeros((every, inputs, knots, LANES), np.float32),
        height_variances=variances,
        amplitudes=amplitudes,
        amplitude_variances=amplitude_variances,
        bend_priors=np.stack([coarse, fine], axis=1),
        amplitude_priors=amplitude_priors,
        knots=np.zeros((2, inputs + LANES), np.int32),
        nearness=np.zeros((CORNERS, inputs + LANES), np.float32),
    )


@step
def locate(warps: Warps, first: int, values: Vector) -> None:
    """Find the knots around the values of 8 inputs."""
    along = minimum(0.5 + 0.5 * values / math.sqrt(GRID_WIDTH**2 + values * values), 0.999)
    for grid, start, intervals in (0, 0, COARSE), (1, COARSE + 1, FINE):
        below = np.floor(along * intervals)
        store(warps.knots, (grid, first), start + below)
        store(warps.nearness, (2 * grid, first), 1 - (along * intervals - below))
        store(warps.nearness, (2 * grid + 1, first), along * intervals - below)


@step
def _corner(warps: Warps, j: int, corner: int) -> tuple[int, Vector]:
    """Where one of the knots around the value lies, and its share of the value."""
    knot = item(warps.knots, (corner >> 1, j)) + (corner & 1)
    return knot, broadcast(item(warps.nearness, (corner, j)))


@step
def warp(warps: Warps, bundle: int, j: int, value: float) -> Vector:
    bent = broadcast(value)
    for corner in range(CORNERS):
        knot, nearness = _corner(warps, j, corner)
        bent += load(warps.heights, (bundle, j, knot)) * nearness
    return load(warps.amplitudes, (bundle, j)) * bent


@step
def warp_variance(warps: Warps, bundle: int, j: int, z: Vector) -> Vector:
    """How uncertain z is."""
    bend, amplitude = broadcast(np.float32(0)), load(warps.amplitudes, (bundle, j))
    for corner in range(CORNERS):
        knot, nearness = _corner(warps, j, corner)
        bend += nearness * nearness * load(warps.height_variances, (bundle, j, knot))
    return amplitude * amplitude * bend + z * z * load(warps.amplitude_variances, (bundle, j))


@step
def correct_warp(
    warps: Warps, bundle: int, j: int, z: Vector, pull: Vector, shrink: Vector, noise: Vector
) -> None:
    """With h the tree's slope in z and S the error's variance: pull = h e / S, shrink = h^2 / S."""
    amplitude = load(warps.amplitudes, (bundle, j))
    bend_pull, bend_shrink, drift = (
        amplitude * pull,
        amplitude * amplitude * shrink,
        noise * BEND_DRIFT,
    )
    for corner in range(CORNERS):
        knot, nearness = _corner(warps, j, corner)
        at = bundle, j, knot
        variance = load(warps.height_variances, at)
        prior, gain = load(warps.bend_priors, (bundle, corner >> 1)), variance * nearness
        store(warps.heights, at, load(warps.heights, at) + gain * bend_pull)
        variance = variance + prior * drift * nearness - gain * gain * bend_shrink
        store(warps.height_variances, at, minimum(abs(variance), prior))

    variance = load(warps.amplitude_variances, (bundle, j))
    prior, gain = load(warps.amplitude_priors, bundle), variance * z
    amplitude += amplitude * gain * pull
    store(
        warps.amplitudes, (bundle, j), minimum(maximum(amplitude, LEAST_AMPLITUDE), MOST_AMPLITUDE)
    )
    variance += prior * AMPLITUDE_DRIFT - gain * gain * shrink
    store(warps.amplitude_variances, (bundle, j), minimum(abs(variance), prior))
