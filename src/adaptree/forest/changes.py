"""Noticing an abrupt change, and making the online member unsure again.

A Kalman step takes larger errors for more noise, and so would learn slowest just after a change. A
CUSUM of the squared errors finds a spell of large ones. It is a change only if they also correlate
with the predictions, since mere noise does not.
"""

import math
from typing import Any

import numpy as np

from adaptree.forest.kalman import loosen_kalman
from adaptree.forest.members import ONLINE, Members
from adaptree.forest.trees import bound_covariances
from adaptree.simd.compiling import rare_step, step
from adaptree.simd.lane_math import minimum
from adaptree.simd.lanes import LANES, load, store
from adaptree.simd.vectors import clamp

# In usual squared errors: the most that a row counts for, its allowance, and the sum that alarms.
LARGEST, ALLOWANCE, ALARM = 6.0, 2.5, 40.0
SIGNIFICANT = 2.75  # Standard errors of the correlation.
LOOSENING = 10.0  # The factor on the variances at each alarm. A large change gives several.

# `products` and `squares` are of the errors times the predictions, since the spell began.
WATCH = np.dtype([(name, np.float64) for name in ("excess", "usual", "products", "squares")])
Watch = Any
"""One record of dtype WATCH."""


@step
def has_changed(watch: Watch, prediction: float, error: float, noise: float) -> bool:
    """`noise` is the recent mean squared error."""
    if watch.excess == 0:
        watch.usual, watch.products, watch.squares = noise, 0.0, 0.0
    watch.excess = max(watch.excess + min(error * error / watch.usual, LARGEST) - ALLOWANCE, 0.0)
    product = clamp(prediction, 2.0) * error
    watch.products += product
    watch.squares += product * product
    if watch.excess < ALARM:
        return False
    watch.excess, watch.usual = ALARM / 4, 2 * watch.usual
    return abs(watch.products) > SIGNIFICANT * math.sqrt(watch.squares)


@rare_step
def loosen(members: Members) -> None:
    """The replayed member is left as it is, in case the old state of things comes back."""
    trees, warps = members.trees, members.warps
    bundles, variances = members.ensemble.outputs.shape[1], warps.amplitude_variances
    for vector in range(bundles * trees.covariances[0].size // LANES):
        store(trees.covariances, vector, load(trees.covariances, vector) * LOOSENING)
    for bundle in range(bundles):
        bound_covariances(trees, bundle, members.counts[ONLINE].slots)
        for j in range(members.counts[ONLINE].slots - 1):
            looser = load(variances, (bundle, j)) * LOOSENING
            store(variances, (bundle, j), minimum(looser, load(warps.amplitude_priors, bundle)))
    loosen_kalman(members.linear, ONLINE, LOOSENING)
    loosen_kalman(members.mixer, ONLINE, LOOSENING)
