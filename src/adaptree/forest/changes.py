"""Detecting an abrupt change by Page's CUSUM, and answering it with covariance inflation.

A Kalman step takes larger errors for more noise, and so would learn slowest just after a change. A
CUSUM of the squared errors finds a spell of large ones. It is a change only if they also correlate
with the predictions, since mere noise does not.

References
    Page (1954), Continuous inspection schemes, Biometrika 41.
"""

import math
from typing import Any

import numpy as np

from adaptree.forest.kalman import inflate_covariance
from adaptree.forest.members import ONLINE, Members
from adaptree.forest.trees import bound_covariances
from adaptree.simd.compiling import rare_step, step
from adaptree.simd.lane_math import minimum
from adaptree.simd.lanes import LANES, load, store
from adaptree.simd.vectors import clamp

# In usual squared errors: the most that a row counts for, its allowance, and the sum that alarms.
LARGEST, ALLOWANCE, ALARM = 6.0, 2.5, 40.0
SIGNIFICANT = 2.75  # Standard errors of the correlation.
INFLATION = 10.0  # The factor on the variances at each alarm. A large change gives several.

# `products` and `squares` are of the errors times the predictions, since the spell began.
CUSUM = np.dtype([(name, np.float64) for name in ("excess", "usual", "products", "squares")])
Cusum = Any
"""One record of dtype CUSUM."""


@step
def cusum_detects_change(cusum: Cusum, prediction: float, error: float, noise: float) -> bool:
    """`noise` is the recent mean squared error."""
    if cusum.excess == 0:
        cusum.usual, cusum.products, cusum.squares = noise, 0.0, 0.0
    cusum.excess = max(cusum.excess + min(error * error / cusum.usual, LARGEST) - ALLOWANCE, 0.0)
    product = clamp(prediction, 2.0) * error
    cusum.products += product
    cusum.squares += product * product
    if cusum.excess < ALARM:
        return False
    cusum.excess, cusum.usual = ALARM / 4, 2 * cusum.usual
    return abs(cusum.products) > SIGNIFICANT * math.sqrt(cusum.squares)


@rare_step
def inflate_variances(members: Members) -> None:
    """The replayed member is left as it is, in case the old state of things comes back."""
    trees, warps = members.trees, members.warps
    bundles, variances = members.ensemble.outputs.shape[1], warps.amplitude_variances
    for vector in range(bundles * trees.covariances[0].size // LANES):
        store(trees.covariances, vector, load(trees.covariances, vector) * INFLATION)
    for bundle in range(bundles):
        bound_covariances(trees, bundle, members.counts[ONLINE].slots)
        for j in range(members.counts[ONLINE].slots - 1):
            inflated = load(variances, (bundle, j)) * INFLATION
            store(variances, (bundle, j), minimum(inflated, load(warps.amplitude_priors, bundle)))
    inflate_covariance(members.linear, ONLINE, INFLATION)
    inflate_covariance(members.mixer, ONLINE, INFLATION)
